"""What each simulated trial yields. Every measure leads with the replicate axis, and is NaN where it has no value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import special

from caraway.design import Design
from caraway.simulation.estimands import Estimands
from caraway.simulation.finished import Finished, Replay, Trials
from caraway.simulation.inputs import NEVER, with_stops
from caraway.simulation.learned import learned_rule_measures
from caraway.simulation.looks import Measures as Measures
from caraway.simulation.looks import Monitored
from caraway.simulation.runner import Inputs, run
from caraway.simulation.scenario import Scenario
from caraway.simulation.timeline import Timeline, for_analysis
from caraway.stats.allocation.randomiser import BURN_IN, FALLBACK, Randomiser
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.cohort import Cohort
from caraway.stats.distributions import critical_value, normal_critical_value, two_sided
from caraway.stats.inference.design_based import SurvivalContrast
from caraway.stats.inference.sequences import anytime_multiplier
from caraway.stats.inference.standardised import Standardised
from caraway.stats.inference.statistics import Evidence
from caraway.stats.inference.wald import arms_agree
from caraway.stats.linalg import Array
from caraway.stats.models.fitted import Fitted
from caraway.stats.models.model import FIRTH


@dataclass(frozen=True)
class Targets:
    """What the trials are measured against."""

    scenario: Scenario
    theta: Array  # (K, d)
    estimands: Estimands
    strata: Sequence[dict[str, str]]
    #: Of the truth, where the scenario names several.
    name: str | None = None


@np.errstate(all="ignore")
def measure(targets: Targets, design: Design, inputs: Inputs) -> Measures:
    """Run the trials, and measure them."""
    scenario = targets.scenario
    readings = []

    def read(randomiser: Randomiser) -> None:
        cohort = Timeline(design, inputs, for_analysis(inputs, randomiser.cohort)).after_last_patient()
        evidence = design.evidence(cohort, start=randomiser.fit)
        readings.append(_misses(targets, design, evidence, inputs))

    trials = run(scenario, design, inputs, read)
    measures = _joined([_everything(targets, design, *part) for part in trials.in_parts(inputs)])
    if scenario.read_every:
        for missed in readings:
            measures["anytime_missed"] |= missed[:, 0].T
            measures["nominal_missed"] |= missed[:, 1].T
    if scenario.has_looks:
        measures = _with_stops_heeded(targets, design, inputs, trials, measures)
    return {name: np.where(np.isfinite(values), values, np.nan) for name, values in measures.items()}


@np.errstate(all="ignore")
def conclusions(targets: Targets, design: Design, inputs: Inputs) -> Measures:
    """Only what the trials conclude and how their patients fare, under the names that a plan with looks gives them."""
    trials = run(targets.scenario, design, inputs)
    if targets.scenario.has_looks:
        return _obeying(targets, design, inputs, trials)
    return _joined([_concluded_at_the_end(design, *part) for part in trials.in_parts(inputs)])


def _joined(parts: Sequence[Measures]) -> Measures:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _everything(targets: Targets, design: Design, inputs: Inputs, trials: Finished) -> Measures:
    """Of trials that were run to the end, with no heed to any look."""
    scenario = targets.scenario
    evidence = design.evidence(trials.cohort, start=trials.fit)
    measures = _allocation(targets, design, inputs, trials)
    measures |= _coefficients(targets, design, inputs, trials, evidence)
    measures |= _model_based(targets, design, evidence)
    measures |= _design_based(targets, design, evidence, inputs)
    if scenario.read_every:
        missed = _misses(targets, design, evidence, inputs)
        measures |= {"anytime_missed": missed[:, 0].T, "nominal_missed": missed[:, 1].T}
    if scenario.has_looks:
        monitored = Monitored(design, evidence, inputs, targets.estimands)
        measures |= _until_stopping(design, monitored, trials.cohort) | monitored.ignoring_futility()
    return measures | learned_rule_measures(scenario, design, inputs, trials)


def _concluded_at_the_end(design: Design, inputs: Inputs, trials: Finished) -> Measures:
    cohort = trials.cohort
    z = design.evidence(cohort, start=trials.fit).z(design.monitoring.statistic, design.null)
    p, alpha = _p_values(z, design)
    crossed = design.adjusted(p) <= alpha
    return {
        "arm_crossed": crossed,
        "crossed_for_benefit": crossed & (design.direction * z > 0),
        "true_mean_until_stopping": _benefit(design, inputs, cohort, np.ones_like(cohort.responded))["true_mean"],
        "sample_size": np.full(cohort.replicates, cohort.size),
    }


def _until_stopping(design: Design, monitored: Monitored, cohort: Cohort) -> Measures:
    """With the `stops` that the looks call for, which are for `_with_stops_heeded` to take out."""
    measures, stops = monitored.obeyed()
    enrolled = np.arange(cohort.size) < measures["sample_size"][:, None]
    benefit = _benefit(design, monitored.inputs, cohort, enrolled)
    return measures | {f"{name}_until_stopping": values for name, values in benefit.items()} | {"stops": stops}


def _obeying(targets: Targets, design: Design, inputs: Inputs, trials: Trials) -> Measures:
    """Only the measures of trials that do as their looks say."""
    parts = []
    for their_inputs, finished in trials.in_parts(inputs):
        evidence = design.evidence(finished.cohort, start=finished.fit)
        monitored = Monitored(design, evidence, their_inputs, targets.estimands)
        parts.append(_until_stopping(design, monitored, finished.cohort))
    return _with_stops_heeded(targets, design, inputs, trials, _joined(parts))


def _with_stops_heeded(
    targets: Targets, design: Design, inputs: Inputs, trials: Trials, measures: Measures
) -> Measures:
    """A trial in which a look stops an arm is run again with that stop, and is then the same up to that look.

    Only its first such look counts, as the later ones saw patients whom it would not have had.
    """
    wanted = measures.pop("stops")
    unheeded = np.where(wanted < inputs.stops, wanted, NEVER)
    first = unheeded.min(axis=(1, 2), keepdims=True)
    again = np.flatnonzero(first < NEVER)
    if not len(again):
        return measures
    stops = np.where(unheeded == first, np.minimum(unheeded, inputs.stops), inputs.stops)
    inputs = with_stops(inputs.take(again), stops[again])
    trials = run(targets.scenario, design, inputs, replay=Replay(trials, again, until=first.ravel()[again]))
    for name, values in _obeying(targets, design, inputs, trials).items():
        measures[name][again] = values
    return measures


def _benefit(design: Design, inputs: Inputs, cohort: Cohort, enrolled: Array) -> Measures:
    benefit = inputs.means * design.direction
    responded = cohort.responded & enrolled
    given = np.take_along_axis(benefit, cohort.arm[:, :, None], axis=2)[:, :, 0]
    on_offer = cohort.chance > 0
    if (inputs.stops < NEVER).any():
        # Or a trial that gave up the best arm would be none the worse for it.
        on_offer |= inputs.stopped & eligible(inputs.barred, np.arange(len(design.arms)))
    best_open = reduce(np.maximum, np.moveaxis(np.where(on_offer, benefit, -np.inf), 2, 0))
    measures: Measures = {
        "best_arm": (given == best_open).mean(axis=1, where=enrolled),
        "true_mean": design.direction * given.mean(axis=1, where=enrolled),
        "response": (cohort.y * responded).sum(axis=1) / responded.sum(axis=1),
    }
    if outcomes := [inputs.responses(name).given(cohort.arm) for name in inputs.population.scenario.outcomes]:
        weights = [enrolled & (own.arrival != NEVER) for own in outcomes]
        means = [np.vecdot(own.y, weight) / weight.sum(axis=1) for own, weight in zip(outcomes, weights, strict=True)]
        measures["outcome"] = np.stack(means, axis=1)
    return measures


def _allocation(targets: Targets, design: Design, inputs: Inputs, trials: Finished) -> Measures:
    cohort = trials.cohort
    arms = len(design.arms)
    by_stratum = np.empty((cohort.replicates, len(targets.strata), arms))
    for index, stratum in enumerate(targets.strata):
        code = [design.factors[name].index(level) for name, level in stratum.items()]
        counts = cohort.by_arm((inputs.levels[:, :, : len(code)] == code).all(axis=2), arms)
        by_stratum[:, index] = counts / counts.sum(axis=1, keepdims=True)
    fallback = trials.phase == FALLBACK
    return {
        "allocation": cohort.by_arm(np.ones(cohort.arm.shape), arms) / cohort.size,
        "stratum_allocation": by_stratum,
        **_benefit(design, inputs, cohort, np.ones_like(cohort.responded)),
        "responses_in_time": trials.responses_in_time / cohort.size,
        "burn_in": (trials.phase == BURN_IN).mean(axis=1),
        "firth_patients": trials.used_firth.mean(axis=1),
        "firth_trials": trials.used_firth.any(axis=1),
        "fallback_patients": fallback.mean(axis=1),
        "fallback_trials": fallback.any(axis=1),
    }


def _coefficients(targets: Targets, design: Design, inputs: Inputs, trials: Finished, evidence: Evidence) -> Measures:
    """As in a report, they are of the model that allocates, and so of the outcome that steers."""
    allocating = evidence.fitted
    if design.model is not evidence.model or targets.scenario.unknown:
        allocating = Fitted(design.model, trials.steering, start=trials.fit)
    outcome = design.allocation.outcome
    truth = inputs.population.truth_of(outcome).theta if outcome else targets.theta
    theta = design.model.coefficients(allocating.fit)
    margin = critical_value(allocating.covariance.freedom)[:, :, None] * allocating.covariance.standard_errors()
    return {
        "firth_at_end": (allocating.fit.estimator == FIRTH).any(axis=1),
        "coefficient": theta,
        "coefficient_covered": _within(theta - design.model.own(truth), margin),
    }


def _model_based(targets: Targets, design: Design, evidence: Evidence) -> Measures:
    """By the model that has every term."""
    model = evidence.model
    kind = design.response.kind
    cohort = evidence.cohort
    fit = evidence.fit
    spread = evidence.covariance
    effect = Standardised(model, fit, spread, cohort.x).difference(evidence.questions)
    comparators, arms = np.transpose([question.sides for question in evidence.questions])
    # Over patients, exposure or events, whichever the family's mean is per.
    per = cohort.responded * (cohort.extra if kind.extra_field else 1.0)
    raw: Array = cohort.by_arm(cohort.y * cohort.responded, model.arms) / cohort.by_arm(per, model.arms)
    wald_z = replace(effect, estimate=effect.estimate - design.null).z
    measures: Measures = {
        "effect": effect.estimate,
        "effect_std_error": effect.std_error,
        "effect_covered": _within(effect.estimate - targets.estimands.effects, effect.margin),
        "raw_difference": raw.take(arms, axis=1) - raw.take(comparators, axis=1),
        # Neither can test a margin for the hazard ratio, and the score test can test none.
        **_test("wald", wald_z, design, blind_to_margins=kind.compares_hazards),
        **_test("score", evidence.score_z, design, blind_to_margins=True),
    }
    if model.has_interaction:
        p = arms_agree(model, fit, spread, slopes_only=True).p_value
        measures["interaction_rejected"] = p <= design.monitoring.two_sided_alpha
    elif any(other.adjusting_model().has_interaction for other in targets.scenario.designs):
        measures["interaction_rejected"] = np.full(cohort.replicates, np.nan)  # designs share one table's columns
    return measures


def _design_based(targets: Targets, design: Design, evidence: Evidence, inputs: Inputs) -> Measures:
    alpha = design.monitoring.two_sided_alpha
    rows = []
    for comparison in evidence.comparisons:
        difference = comparison.difference
        truth = targets.estimands.of(comparison, inputs.shift)
        error = difference.estimate - truth
        reach = evidence.reach(comparison.pair, normal_critical_value(alpha))
        row = {
            "comparison": difference.estimate,
            "comparison_std_error": difference.std_error,
            "comparison_truth": truth,
            "comparison_error": error,
            "comparison_covered": _within(error, reach * difference.std_error),
        }
        if len(design.terms) > 1:
            row["heterogeneity_rejected"] = comparison.heterogeneity_p_value <= alpha
        if isinstance(comparison, SurvivalContrast):
            log_ratio, std_error = comparison.log_hazard_ratio
            row["hazard_ratio_rejected"] = np.abs(log_ratio) > reach * std_error
        rows.append(row)
    measures = {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]}
    return measures | _test("design_based", evidence.z("design_based", design.null), design)


def _misses(targets: Targets, design: Design, evidence: Evidence, inputs: Inputs) -> Array:
    """Whether the any-time and the nominal interval miss now, (comparisons, 2, B). Both wait for the first to exist."""
    misses = []
    critical = normal_critical_value(design.monitoring.two_sided_alpha)
    for hypothesis, comparison in zip(design.comparisons, evidence.comparisons, strict=True):
        truth = targets.estimands.of(comparison, inputs.shift[:, : evidence.cohort.size])
        distance = np.abs(comparison.difference.estimate - truth) / comparison.difference.std_error
        anytime = anytime_multiplier(comparison.pair, hypothesis.planned_patients, hypothesis.two_sided_alpha)
        nominal = np.where(np.isnan(anytime), np.nan, critical)
        misses.append([distance > evidence.reach(comparison.pair, each) for each in (anytime, nominal)])
    return np.array(misses)


def _p_values(z: Array, design: Design) -> tuple[Array, Array]:
    """With the plan's sides, and the alpha that each is held to."""
    p = special.ndtr(-design.direction * z) if design.monitoring.sides == 1 else two_sided(z)
    return p, np.array([design.series_of(hypothesis.arm).alpha for hypothesis in design.comparisons])


def _test(name: str, z: Array, design: Design, blind_to_margins: bool = False) -> Measures:
    """Of the plan's hypotheses, once and at the end."""
    p, alpha = _p_values(z, design)
    any_rejected = np.any(design.adjusted(p) <= alpha, axis=1)
    measures = {f"{name}_z": z, f"{name}_rejected": p <= alpha, f"{name}_any": any_rejected}
    if blind_to_margins and design.null:
        return {key: np.full(values.shape, np.nan) for key, values in measures.items()}
    return measures


def _within(error: Array, margin: Array) -> Array:
    """An unbounded interval covers."""
    return np.where(np.isfinite(error) & ~np.isnan(margin), np.abs(error) <= margin, np.nan)
