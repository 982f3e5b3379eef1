"""Design-based comparisons of two arms at a time. docs/explanation/comparisons.md gives the formulas."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from caraway.stats.allocation.rules import Rule
from caraway.stats.cohort import Cohort, Question
from caraway.stats.inference.augmented import Augmented, Predictions, bounds_of
from caraway.stats.inference.censoring import Uncensored
from caraway.stats.inference.factors import cell_numbers
from caraway.stats.inference.heterogeneity import heterogeneity
from caraway.stats.inference.losses import Weights
from caraway.stats.inference.survival import Survival, distinct_times
from caraway.stats.inference.weighting import Difference, Pair
from caraway.stats.linalg import Array, apply, cross, orthonormal, pseudo_inverse, transpose
from caraway.stats.models.diagnostics import leverage
from caraway.stats.models.families import Family
from caraway.stats.models.model import Fit
from caraway.stats.models.samples import Samples

#: A fit with fewer responses than this for each parameter leaves residuals that say too little of the spread.
RESPONSES_PER_PARAMETER = 2
#: A subgroup's follow-up seldom lasts quite as long as the whole trial's.
CARRIED_IN_SUBGROUPS = 0.1


class ArmContrast(ABC):
    """One arm against another, among the patients to whom both were open."""

    def __init__(self, cohort: Cohort, question: Question) -> None:
        self.cohort = cohort
        self.question = question
        self.pair = Pair.of(cohort, question)

    @property
    @abstractmethod
    def tested(self) -> Augmented:
        """What z and the test of heterogeneity compare."""

    @property
    @abstractmethod
    def difference(self) -> Difference:
        """The estimate."""

    @abstractmethod
    def within(self, members: Array) -> tuple[Pair, Difference]:
        """The estimate from some of the patients alone, who are given by their indices."""

    @property
    def z(self) -> Array:
        """Positive where the arm's responses are the larger, (B,). `Evidence.z` makes the test's statistic of it."""
        return self.tested.difference.z

    def is_constant(self, side: int) -> bool:
        """For one trial: whether all the responses on one side of the pair are the same."""
        observed = self.pair.observed[side, 0]
        first = observed.argmax()
        return not any(
            (observed & (values != values[first])).any() for values in (self.cohort.y[0], self.cohort.extra[0])
        )

    @cached_property
    def basis(self) -> Array:
        """The terms made orthonormal over the comparison's patients, (B, d, n)."""
        return orthonormal(transpose(self.cohort.x), self.pair.included)

    @property
    def heterogeneity_p_value(self) -> Array:
        if self.cohort.x.shape[2] == 1:
            return np.full(self.cohort.replicates, np.nan)
        return np.where(np.isfinite(self.z), heterogeneity(self.tested, self.basis).p_value, np.nan)


class MeanComparison(ArmContrast):
    """Of means, risks or rates, with the arms' own fits as the working model."""

    def __init__(
        self, cohort: Cohort, question: Question, predictions: Predictions, family: Family, cells: list[Array]
    ) -> None:
        super().__init__(cohort, question)
        exposed = family.extra == "exposure"
        exposure = cohort.extra if exposed else None
        rates = cohort.y / cohort.extra if exposed else cohort.y
        bounds = bounds_of(rates, cohort.responded)
        # A subgroup is small, and a binary response's skew follows from its mean, which the pooled variance allows for.
        allows_for_skew = question.subgroup is not None and family.name != "binomial"
        self._means = Augmented(self.pair, cohort.y, exposure, predictions, bounds, cells, allows_for_skew)

    @property
    def tested(self) -> Augmented:
        return self._means

    @property
    def difference(self) -> Difference:
        return self._means.difference

    @np.errstate(all="ignore")
    def within(self, members: Array) -> tuple[Pair, Difference]:
        part = self._means.within(members)
        return part.pair, part.difference


class SurvivalContrast(ArmContrast):
    """Restricted means as the estimate, and the log-rank test adjusted for the covariates. No model of the times."""

    def __init__(
        self,
        cohort: Cohort,
        question: Question,
        times: tuple[Array, Array],
        horizon: float | None,
        cells: list[Array],
        beyond_terms: list[Array],
        uncensored: Uncensored | None,
    ) -> None:
        """`times` is what `distinct_times` gives."""
        super().__init__(cohort, question)
        self.survival = Survival(self.pair, *times, cohort.extra, cells, uncensored)
        self._horizon = horizon
        self._beyond_terms = beyond_terms

    @cached_property
    def followed_to(self) -> Array:
        """The time up to which both arms have a patient at risk, (B,). The data say nothing of later times."""
        longest = self.survival.longest.min(axis=0)
        return np.where(longest > 0, longest, np.nan)

    @cached_property
    def horizon(self) -> Array:
        return np.full_like(self.followed_to, self._horizon) if self._horizon else self.followed_to

    @cached_property
    def difference(self) -> Difference:
        if self.question.subgroup is None:
            return self.survival.restricted_means(self.horizon)
        return self.survival.restricted_means(self.horizon, CARRIED_IN_SUBGROUPS)

    @cached_property
    def log_hazard_ratio(self) -> tuple[Array, Array]:
        return self.survival.log_hazard_ratio()

    def within(self, members: Array) -> tuple[Pair, Difference]:
        part = self.survival.within(members)
        return part.pair, part.restricted_means(self.horizon, CARRIED_IN_SUBGROUPS)

    @cached_property
    @np.errstate(all="ignore")
    def tested(self) -> Augmented:
        scores = self.survival.log_rank_scores()
        observed = self.pair.observed
        lines = Predictions(*np.stack([_least_squares(self.basis, scores, on_arm) for on_arm in observed], axis=1))
        return Augmented(
            self.pair, scores, None, lines, bounds_of(scores, observed[0] | observed[1]), self._beyond_terms
        )


def _least_squares(basis: Array, y: Array, observed: Array) -> tuple[Array, Array]:
    """Fitted values Xᵀ(X₀X₀ᵀ)⁺X₀y and leverages diag(X₀ᵀ(X₀X₀ᵀ)⁺X₀), each (B, n).

    X is the `basis` (B, d, n), and X₀ its `observed` columns. The fit is NaN unless it predicts for all whom X spans.
    """
    rows = basis * observed[:, None]
    gram = cross(rows, rows)
    rank = basis.any(axis=2).sum(axis=1)
    inverse = pseudo_inverse(gram)
    full_rank = (inverse * gram).sum(axis=(1, 2)) > rank - 0.5
    predicts = full_rank & (observed.sum(axis=1) >= RESPONSES_PER_PARAMETER * rank)
    fitted = (apply(inverse, apply(rows, y))[:, None] @ basis)[:, 0]
    leverages = ((inverse @ rows) * rows).sum(axis=1)
    return np.where(predicts[:, None], fitted, np.nan), leverages


def balanced_cells(rule: Rule, cohort: Cohort, beyond_terms: bool) -> list[Array]:
    """With `beyond_terms`, not a categorical covariate on its own, which a model in the terms has allowed for."""
    names = rule.layout.factors
    balanced = list(rule.balanced)
    if beyond_terms:
        balanced = [factors for factors in balanced if len(factors) > 1 or names[factors[0]] == "site"]
    return [cell_numbers(cohort.levels, factors) for factors in balanced]


def compare_times(
    rule: Rule, weights: Weights, questions: Sequence[Question], horizon: float | None, tolerance: float
) -> list[ArmContrast]:
    """Times that differ by no more than the share `tolerance` are tied, with each other and with the horizon."""
    cohort = weights.cohort
    time = cohort.y
    if horizon:
        time = np.where(np.abs(time - horizon) <= tolerance * horizon, horizon, time)
    times = distinct_times(time, tolerance)
    cells = balanced_cells(rule, cohort, beyond_terms=False)
    beyond_terms = balanced_cells(rule, cohort, beyond_terms=True)
    return [
        SurvivalContrast(cohort, question, times, horizon, cells, beyond_terms, weights.uncensored)
        for question in questions
    ]


@np.errstate(all="ignore")
def compare_means(
    rule: Rule, cohort: Cohort, questions: Sequence[Question], samples: Samples, fit: Fit
) -> list[ArmContrast]:
    """`samples` and `fit` are those of the cohort's responses."""
    model = samples.model
    rows = samples.rows()
    determined = (rows.count >= RESPONSES_PER_PARAMETER * rows.rank).reshape(-1, 1, model.groups)[..., model.group]
    fitted = model.family.link.mean(model.predictors(fit, cohort.x))
    means = np.moveaxis(np.where(determined, fitted, np.nan), 2, 0)  # (K, B, n)
    leverages = samples.unpack(leverage(samples, fit), cohort.size)
    cells = balanced_cells(rule, cohort, beyond_terms=True)
    comparisons: list[ArmContrast] = []
    for question in questions:
        by_arm = np.stack([np.where(cohort.arm == side, leverages, 0.0) for side in question.sides])
        predictions = Predictions(means[question.sides], by_arm)
        comparisons.append(MeanComparison(cohort, question, predictions, model.family, cells))
    return comparisons
