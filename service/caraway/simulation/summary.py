"""One design's simulated trials, summarised beside the theory."""

from collections import defaultdict
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.design.hypotheses import Hypothesis
from caraway.errors import Invalid
from caraway.simulation import results
from caraway.simulation.expectations import Expectations
from caraway.simulation.kits import kits_needed
from caraway.simulation.lateness import lateness
from caraway.simulation.looks import ENDINGS, columns_of
from caraway.simulation.measures import Measures, Targets
from caraway.simulation.outcomes import simulated_outcome
from caraway.simulation.results import MonteCarloMean
from caraway.simulation.runner import learns_a_rule
from caraway.simulation.steering import lacks_true_terms
from caraway.simulation.tally import Histogram, Moments
from caraway.simulation.theory import Theory
from caraway.stats.allocation.proportions import after_burn_in, multinomial
from caraway.stats.linalg import Array

WRONG_MODEL = "the model that allocates lacks a covariate that has `steers: false` and truly matters"


class Summary:
    """Takes the measures a chunk of replicates at a time. `k` is a place among the design's `comparisons`."""

    def __init__(self, world: Expectations, targets: Targets, design: Design) -> None:
        self.world = world
        self.scenario = world.scenario
        self.estimands = targets.estimands
        self.design = design
        #: The same patients, with the outcome that steers as their response.
        self.steering = world.of_outcome(design.allocation.outcome)
        self._moments: dict[str, Moments] = defaultdict(Moments)
        self._histograms = {name: Histogram(self.scenario.patients) for name in ("allocation", "stratum_allocation")}

    def add(self, measures: Measures) -> None:
        for name, values in measures.items():
            self._moments[name].add(values)
        for name, histogram in self._histograms.items():
            histogram.add(measures[name])

    @np.errstate(all="ignore")
    def result(self) -> results.SimulatedDesign:
        design = self.design
        try:
            theory = Theory(self.world, design)
        except Invalid:
            theory = None  # the design's model is not the true one, which is a fair thing to simulate
        strata = [
            results.SimulatedStratum(
                covariates=levels, **self._shares("stratum_allocation", index), theory=self._theory(theory, members)
            )
            for index, (levels, members) in enumerate(self.world.strata)
        ]
        comparisons = range(len(design.comparisons))
        burn_in = self._mean("burn_in")
        in_time = self._mean("responses_in_time")
        return results.SimulatedDesign(
            design=design.id,
            rule=design.allocation.rule,
            allocation=results.SimulatedShares(**self._shares("allocation"), theory=self._theory(theory, None)),
            strata=strata,
            best_arm=self._mean("best_arm"),
            response=self._spread("response"),
            outcomes=self._outcomes("outcome"),
            burn_in=burn_in,
            responses_in_time=in_time,
            warnings=lateness(design, self.scenario.patients, burn_in.mean or 0.0, in_time.mean or 0.0),
            firth=results.FirthUse(
                trials=self._mean("firth_trials"),
                patients=self._mean("firth_patients"),
                at_end=self._mean("firth_at_end"),
            ),
            fallback=results.FallbackUse(
                trials=self._mean("fallback_trials"), patients=self._mean("fallback_patients")
            ),
            coefficients=self._coefficients(),
            comparisons=[self._comparison(k) for k in comparisons],
            effects=[self._effect(k) for k in comparisons],
            interaction_rejection=self._mean("interaction_rejected")
            if design.adjusting_model().has_interaction
            else None,
            any_rejection=results.FamilywiseRejections(
                design_based=self._mean("design_based_any"), score=self._mean("score_any"), wald=self._mean("wald_any")
            ),
            learned_rule=self._learned_rule() if learns_a_rule(design) else None,
            looks=self._looks() if self.scenario.has_looks else None,
            kits=self._kits(),
            wrong_model=WRONG_MODEL if lacks_true_terms(self.steering, design) else None,
        )

    def _mean(self, measure: str, *index: int, less: float = 0.0) -> MonteCarloMean:
        moments = self._moments[measure].summary()
        return MonteCarloMean(mean=moments.mean[index] - less, mc_error=moments.mc_error[index])

    def _if_measured(self, measure: str, *index: int) -> MonteCarloMean | None:
        return self._mean(measure, *index) if measure in self._moments else None

    def _spread(self, measure: str) -> results.MonteCarloSpread:
        moments = self._moments[measure].summary()
        return results.MonteCarloSpread(
            mean=moments.mean, mc_error=moments.mc_error, sd=moments.sd, sd_mc_error=moments.sd_mc_error
        )

    def _outcomes(self, measure: str) -> list[results.OutcomeMean] | None:
        means = [
            results.OutcomeMean(name=name, **dict(self._mean(measure, place)))
            for place, name in enumerate(self.scenario.outcomes)
        ]
        return means or None

    def _count(self, measure: str, *index: int) -> int:
        return int(self._moments[measure].summary().replicates[index])

    def _shares(self, measure: str, *index: int) -> dict[str, Any]:
        """The simulated fields of `SimulatedShares`."""
        moments = self._moments[measure].summary()
        histogram = self._histograms[measure].summary()
        return {
            "mean": moments.mean[index],
            "mc_error": moments.mc_error[index],
            "sd": moments.sd[index],
            "sd_mc_error": moments.sd_mc_error[index],
            "quantiles": histogram.quantiles[index],
            "quantiles_mc_error": histogram.mc_error[index],
        }

    def _theory(self, theory: Theory | None, members: Array | None) -> results.SharesInTheory | None:
        """For a stratum's `members`, or for everyone. With a share P of n patients, SD = √(diag Σ/(nP))."""
        if theory is None:
            return None
        limit = theory.overall if members is None else theory.stratum(members)
        patients = self.scenario.patients * limit.share
        burn_in = float(self._moments["burn_in"].summary().mean)
        mean, variance = after_burn_in(limit.target, multinomial(limit.target), limit.sigma2, burn_in, limit.share)
        stratified = self.design.adapts and self.design.rule().factors
        if theory.proportions.gamma or stratified or not theory.proportions.has_theory:
            # The allowance for the burn-in holds only for the plain rule.
            mean = np.full_like(mean, np.nan)
            variance = np.full_like(variance, np.nan)
        return results.SharesInTheory.of(
            share=limit.share,
            target=limit.target,
            sd=np.sqrt(np.diag(limit.sigma) / patients),
            mean_with_burn_in=mean,
            sd_with_burn_in=np.sqrt(np.diag(variance) / patients),
        )

    def _kits(self) -> list[results.KitsToPack] | None:
        mean = self._moments["allocation"].summary().mean
        most = self._histograms["allocation"].summary().quantiles[:, -1]
        return kits_needed(self.scenario, self.design, mean, most)

    def _coefficients(self) -> list[results.SimulatedCoefficient]:
        if self.steering.scenario.resampled or not simulated_outcome(self.steering.truth).has_true_coefficients:
            return []
        design = self.design
        has_truth = not lacks_true_terms(self.steering, design)
        theta = design.model.own(self.steering.truth.theta)
        no_figure = MonteCarloMean(mean=None, mc_error=None)
        return [
            results.SimulatedCoefficient(
                arm=design.arms[arm],
                term=design.steering_terms[term],
                truth=truth if has_truth else None,
                bias=self._mean("coefficient", arm, term, less=truth) if has_truth else no_figure,
                coverage=self._mean("coefficient_covered", arm, term) if has_truth else no_figure,
                estimated_in=self._count("coefficient_covered", arm, term),
            )
            for (arm, term), truth in np.ndenumerate(theta)
        ]

    def _contrast(self, hypothesis: Hypothesis) -> dict[str, Any]:
        """The fields of `SimulatedContrast`."""
        return {
            "arm": hypothesis.arm,
            "versus": hypothesis.comparator,
            "subgroup": hypothesis.subgroup,
            "rejection_is": "type_i_error" if self.estimands.is_null(self.design, hypothesis.question) else "power",
        }

    def _comparison(self, k: int) -> results.SimulatedComparison:
        log_ratios = self.estimands.log_hazard_ratios
        return results.SimulatedComparison(
            **self._contrast(self.design.comparisons[k]),
            truth=0.0 if self.estimands.no_effect[k] else self._mean("comparison_truth", k).mean,
            true_hazard_ratio=None if log_ratios is None else np.exp(log_ratios[k]),
            bias=self._mean("comparison_error", k),
            coverage=self._mean("comparison_covered", k),
            estimated_in=self._count("comparison_covered", k),
            rejection=self._mean("design_based_rejected", k),
            heterogeneity_rejection=self._if_measured("heterogeneity_rejected", k),
            hazard_ratio_rejection=self._if_measured("hazard_ratio_rejected", k),
            anytime_miss=self._if_measured("anytime_missed", k),
            nominal_miss=self._if_measured("nominal_missed", k),
        )

    def _effect(self, k: int) -> results.SimulatedEffect:
        truth = self.estimands.effects[k]
        return results.SimulatedEffect(
            **self._contrast(self.design.comparisons[k]),
            truth=0.0 if self.estimands.no_effect[k] else truth,
            bias=self._mean("effect", k, less=truth),
            raw_bias=self._mean("raw_difference", k, less=truth),
            coverage=self._mean("effect_covered", k),
            estimated_in=self._count("effect_covered", k),
            rejection=results.ModelRejections(
                score=self._mean("score_rejected", k), wald=self._mean("wald_rejected", k)
            ),
        )

    def _learned_rule(self) -> results.SimulatedLearnedRule:
        return results.SimulatedLearnedRule(
            coverage=self._mean("learned_rule_covered"), personalising_helps=self._mean("personalising_helps")
        )

    def _looks(self) -> results.SimulatedLooks:
        columns = list(zip(self.design.hypotheses, columns_of(self.scenario, self.design), strict=True))
        fractions = [*self.scenario.schedule(self.design), 1.0]
        return results.SimulatedLooks(
            statistic=self.design.monitoring.statistic,
            stopping=[self._stops_at(look, fraction) for look, fraction in enumerate(fractions)],
            endings=results.SimulatedEndings(**{ending: self._mean(f"ended_in_{ending}") for ending in ENDINGS}),
            rejection=self._mean("crossed"),
            rejection_ignoring_futility=self._mean("crossed_ignoring_futility"),
            sample_size=self._mean("sample_size"),
            best_arm=self._mean("best_arm_until_stopping"),
            response=self._mean("response_until_stopping"),
            outcomes=self._outcomes("outcome_until_stopping"),
            scale="minus_log_hazard_ratio" if self.estimands.on_hazard_scale(self.design) else "difference",
            comparisons=[self._at_stopping(hypothesis, column) for hypothesis, column in columns],
            familywise_error=self._mean("familywise_error"),
            familywise_error_ignoring_futility=self._mean("familywise_error_ignoring_futility"),
            hypotheses=[self._hypothesis(hypothesis, column) for hypothesis, column in columns],
            ranking=None if self.design.has_control else self._ranking(),
            wrong_best=self._if_measured("wrong_best"),
            wrong_worst=self._if_measured("wrong_worst"),
        )

    def _hypothesis(self, hypothesis: Hypothesis, column: int) -> results.SimulatedHypothesis:
        design = self.design
        return results.SimulatedHypothesis(
            **self._contrast(hypothesis),
            null_is_true=self.estimands.is_null(design, hypothesis.question),
            truth=design.direction * self.estimands.benefit(design, hypothesis.question) or 0.0,
            rejection=self._mean("arm_crossed", column),
            rejection_for_benefit=self._mean("crossed_for_benefit", column),
            futility=self._mean("found_futile", column),
        )

    def _ranking(self) -> list[results.SimulatedRank]:
        is_best, is_worst = self.estimands.extremes(self.design)
        return [
            results.SimulatedRank(
                arm=arm,
                is_best=bool(is_best[place]),
                is_worst=bool(is_worst[place]),
                best=self._mean("called_best", place),
                worst=self._mean("called_worst", place),
            )
            for place, arm in enumerate(self.design.arms)
        ]

    def _stops_at(self, look: int, fraction: float) -> results.StopsAtLook:
        crossed = self._mean("crossed_at_look", look)
        return results.StopsAtLook(
            information_fraction=fraction,
            mean=crossed.mean,
            mc_error=crossed.mc_error,
            futility=self._mean("futile_at_look", look),
        )

    def _at_stopping(self, hypothesis: Hypothesis, column: int) -> results.ComparisonAtStopping:
        return results.ComparisonAtStopping(
            **self._contrast(hypothesis),
            rejection=self._mean("arm_crossed", column),
            bias=self._mean("stopping_error", column),
            adjusted_bias=self._mean("adjusted_error", column),
            early_bias=self._mean("early_error", column),
            early_adjusted_bias=self._mean("early_adjusted_error", column),
            too_high=self._mean("stopping_too_high", column),
            adjusted_too_high=self._mean("adjusted_too_high", column),
            adjusted_coverage=self._mean("adjusted_covered", column),
        )
