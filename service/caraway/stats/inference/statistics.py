"""The z statistics that reports, looks and simulations act on, and the estimates and intervals that go with them."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from caraway.stats.allocation.rules import Rule
from caraway.stats.cohort import Cohort, Question
from caraway.stats.inference import tails
from caraway.stats.inference.design_based import ArmContrast, SurvivalContrast
from caraway.stats.inference.losses import Weights, WeightsForLoss
from caraway.stats.inference.margins import widened
from caraway.stats.inference.score import compare_arms
from caraway.stats.inference.standardised import Contrast, Standardised
from caraway.stats.inference.weighting import LEAST_IN_A_SUBGROUP, Difference, Pair
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import Covariance
from caraway.stats.models.fitted import Fitted
from caraway.stats.models.model import Fit, Model
from caraway.stats.models.samples import Samples


class ComparedOutcome(Protocol):
    """What the statistics ask of a kind of outcome."""

    is_proportion: ClassVar[bool]
    compares_hazards: ClassVar[bool]

    @property
    def largest_difference(self) -> float: ...

    def compare_arms(self, evidence: "Evidence", questions: Sequence[Question]) -> list[ArmContrast]: ...


class Findings(NamedTuple):
    """What a look decides on, each (B, questions) and positive where the arm's responses are the larger."""

    z: Array
    estimate: Array


class Evidence:
    """What B trials' data say, each part computed when it is first asked for. Results are (B, questions).

    `fit` and `start` are as in `Fitted`.

    An interval is its two ends, (2, B), at a `critical` value of the normal distribution. An end may be infinite.

    `verify` recomputes looks with this class, so what it gives must not change. A new formula goes in a subclass.
    """

    #: Censored times that differ by no more than this share are tied.
    time_tolerance: ClassVar[float] = 0.0
    weighting: ClassVar[type[Weights]] = Weights
    #: The responses that a stratum needs on each of two arms, for their comparison to have an interval.
    least_in_a_stratum: ClassVar[int] = 0

    def __init__(
        self,
        model: Model,
        outcome: ComparedOutcome,
        rule: Rule,
        cohort: Cohort,
        questions: Sequence[Question],
        horizon: float | None = None,
        fit: Fit | None = None,
        start: Fit | None = None,
    ) -> None:
        self.model = model
        self.outcome = outcome
        self.rule = rule
        self.cohort = cohort
        self.questions = tuple(questions)
        self.horizon = horizon
        self.fitted = Fitted(model, cohort, fit, start)
        # These three are shared with every `about`, so that nothing is worked out twice.
        self.weights = self.weighting(cohort)
        self._contrasts: dict[Question, ArmContrast] = {}
        self._score_z: dict[Question, Array] = {}

    def about(self, questions: Sequence[Question]) -> Self:
        """What the same data say to other questions."""
        if tuple(questions) == self.questions:
            return self
        other = copy.copy(self)
        other.questions = tuple(questions)
        vars(other).pop("concurrent_effects", None)
        return other

    @property
    def samples(self) -> Samples:
        return self.fitted.samples

    @property
    def fit(self) -> Fit:
        return self.fitted.fit

    @property
    def covariance(self) -> Covariance:
        return self.fitted.covariance

    @property
    def comparisons(self) -> list[ArmContrast]:
        self.prepare(self.questions)
        return [self._contrasts[question] for question in self.questions]

    def prepare(self, questions: Sequence[Question]) -> None:
        """Set up the comparisons of these questions. Those that are set up together share their predictions."""
        if new := [question for question in dict.fromkeys(questions) if question not in self._contrasts]:
            self._contrasts.update(zip(new, self.outcome.compare_arms(self, new), strict=True))

    @property
    def score_z(self) -> Array:
        self._test_scores()
        return self._where_enough(np.stack([self._score_z[question] for question in self.questions], axis=1))

    def _test_scores(self) -> None:
        if new := [question for question in self.questions if question not in self._score_z]:
            # The arms' own fit speeds the test up, but by less than it costs to make.
            z = compare_arms(self.model, self.cohort, new, self.fitted.fit_at_hand)
            self._score_z.update(zip(new, z.T, strict=True))

    @cached_property
    @np.errstate(all="ignore")
    def concurrent_effects(self) -> Contrast:
        """Standardised effects, each from a fit to the patients who could have had both arms."""
        columns = []
        by_patients: dict[bytes, Contrast] = {}
        for column, question in enumerate(self.questions):
            concurrent = self.cohort.concurrent(question)
            patients = concurrent.tobytes()
            if patients not in by_patients:
                by_patients[patients] = self._effects_among(concurrent)
            effects = by_patients[patients]
            columns.append([part[:, column] for part in (effects.estimate, effects.std_error, effects.freedom)])
        estimate, std_error, freedom = np.stack(columns, axis=-1)
        return Contrast(self._where_enough(estimate), std_error, freedom)

    def _effects_among(self, patients: Array) -> Contrast:
        cohort = self.cohort
        fitted = self.fitted
        if (cohort.responded & ~patients).any():
            fitted = Fitted(self.model, cohort.seen_with(responded=cohort.responded & patients))
        return Standardised(self.model, fitted.fit, fitted.covariance, cohort.x, patients).difference(self.questions)

    def _where_enough(self, values: Array) -> Array:
        """The model's statistics (B, questions), with none for a subgroup too small for a design-based one."""
        for column, question in enumerate(self.questions):
            if question.subgroup is not None:
                values[~Pair.of(self.cohort, question).enough, column] = np.nan
        return values

    @np.errstate(all="ignore")
    def z(self, statistic: str, null: float = 0.0) -> Array:
        """`null` is a value of the `tested_effect`. The score and log-rank tests know only 0."""
        if null:
            effect = self.tested_effect(statistic, null)
            return replace(effect, estimate=effect.estimate - null).z
        if statistic == "design_based":
            return np.stack([comparison.z for comparison in self.comparisons], axis=1)
        return self.score_z if statistic == "score" else self.concurrent_effects.z

    def findings(self, statistic: str, null: float) -> Findings:
        return Findings(self.z(statistic, null), self.effect(statistic).estimate)

    def effect(self, statistic: str, null: float = 0.0) -> Contrast:
        """The difference of means that goes with a statistic, and with a test of that `null`."""
        if statistic == "design_based":
            differences = [comparison.difference for comparison in self.comparisons]
            effect = _normal_contrast([(difference.estimate, difference.std_error) for difference in differences])
        else:
            effect = self.concurrent_effects
        if not (null and self.outcome.is_proportion):
            return effect
        errors = [
            widened(error, Pair.of(self.weights.cohort, question), self.cohort.y, null)
            for question, error in zip(self.questions, effect.std_error.T, strict=True)
        ]
        return replace(effect, std_error=np.stack(errors, axis=1))

    def tested_effect(self, statistic: str, null: float = 0.0) -> Contrast:
        """The same, but for the design-based test of censored times, minus the log hazard ratio."""
        if not (statistic == "design_based" and self.outcome.compares_hazards):
            return self.effect(statistic, null)
        by_arm = []
        for comparison in self.survival_comparisons:
            log_ratio, std_error = comparison.log_hazard_ratio
            by_arm.append((-log_ratio, std_error))
        return _normal_contrast(by_arm)

    @property
    def survival_comparisons(self) -> list[SurvivalContrast]:
        return [comparison for comparison in self.comparisons if isinstance(comparison, SurvivalContrast)]

    def tail_size(self, pair: Pair) -> Array:
        """The m of `tails` for a design-based comparison, (B,). An infinite one leaves z and its intervals normal."""
        return np.full(len(pair.included), np.inf)

    def tail_sizes(self, statistic: str) -> Array:
        """The same for each question. The model's statistics have their own allowance for small samples."""
        if statistic != "design_based":
            return np.full((self.cohort.replicates, len(self.questions)), np.inf)
        return np.stack([self.tail_size(comparison.pair) for comparison in self.comparisons], axis=1)

    def has_intervals(self, stratum: Pair) -> Array:
        """Whether a stratum is large enough for them, (B,)."""
        return stratum.responses.min(axis=0) >= self.least_in_a_stratum

    def reach(self, pair: Pair, critical: Array | float) -> Array:
        """How many standard errors a design-based interval reaches to each side, (B,)."""
        return tails.reach(critical, self.tail_size(pair))

    def difference_interval(self, pair: Pair, difference: Difference, critical: Array | float) -> Array:
        """Δ̂ ± reach · SE, cut to the differences that the outcome allows."""
        margin = self.reach(pair, critical) * difference.std_error
        return self._possible(_either_side(difference.estimate, margin))

    def ratio_interval(self, pair: Pair, log_ratio: Array, std_error: Array, critical: float) -> Array:
        """exp(log R ± reach · SE), where SE is that of log R."""
        return np.exp(_either_side(log_ratio, self.reach(pair, critical) * std_error))

    def chance_interval(self, pair: Pair, chance: Array, std_error: Array, critical: float) -> Array:
        """expit(logit W ± reach · SE/(W(1 − W))), which stays between 0 and 1."""
        margin = self.reach(pair, critical) * std_error / (chance * (1 - chance))
        return special.expit(_either_side(special.logit(chance), margin))

    def differences_at(self, moves: Array, statistic: str, null: float) -> Array:
        """For one trial: the differences that lie `moves` (M, questions) above the estimates, on the scale of z."""
        return self._possible(self._moved(self.effect(statistic, null), moves, statistic))

    def hazard_ratios_at(self, moves: Array, null: float) -> Array:
        """The same for the hazard ratio. A move is toward longer times, and so toward a lower ratio."""
        minus_log = self.tested_effect("design_based", null)
        return np.exp(-self._moved(minus_log, moves, "design_based"))

    def _moved(self, effect: Contrast, moves: Array, statistic: str) -> Array:
        return effect.estimate + tails.reach(moves, self.tail_sizes(statistic)) * effect.std_error

    def _possible(self, differences: Array) -> Array:
        largest = self.outcome.largest_difference
        return differences.clip(-largest, largest)


class TemperedEvidence(Evidence):
    """Design-based tests use z*, a margin for the hazard ratio has a score test, and rounding splits no tie.

    The weights allow for who is lost, and small strata have no intervals.

    `verify` recomputes looks with this class too.
    """

    time_tolerance = 1e-8
    weighting = WeightsForLoss
    least_in_a_stratum = LEAST_IN_A_SUBGROUP

    def tail_size(self, pair: Pair) -> Array:
        return pair.responses.sum(axis=0)

    def z(self, statistic: str, null: float = 0.0) -> Array:
        if statistic != "design_based":
            return super().z(statistic, null)
        if null and self.outcome.compares_hazards:
            # Its variance is taken under the null already, so it is not tempered.
            return np.stack([comparison.survival.score_z(-null) for comparison in self.survival_comparisons], axis=1)
        return tails.tempered(super().z(statistic, null), self.tail_sizes(statistic))

    def hazard_ratios_at(self, moves: Array, null: float) -> Array:
        """With a margin they invert its test, so that an interval excludes the margin just when the test does."""
        if not null:
            return super().hazard_ratios_at(moves, null)
        log_ratios = np.full(moves.shape, np.nan)
        for row, place in np.argwhere(~np.isnan(moves)):
            survival = self.survival_comparisons[place].survival
            log_ratios[row, place] = survival.log_ratio_at(-moves[row, place])[0]
        return np.exp(log_ratios)


#: What reports and simulations compute with. It is that of the newest of `report.methods`, and a test checks.
CURRENT_EVIDENCE: type[Evidence] = TemperedEvidence


def _either_side(centre: Array, margin: Array) -> Array:
    return np.array([centre - margin, centre + margin])


def _normal_contrast(by_arm: list[tuple[Array, Array]]) -> Contrast:
    """From each arm's estimate and standard error, (B,)."""
    estimate, std_error = np.stack(by_arm, axis=-1)
    return Contrast(estimate, std_error, np.full_like(estimate, np.inf))
