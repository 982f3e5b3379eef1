"""Score tests for adding one variable to a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from caraway.stats.cohort import Cohort, Question
from caraway.stats.distributions import t_to_z
from caraway.stats.linalg import Array, solve
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import FIRTH, MLE, UNFITTED, Fit, Model
from caraway.stats.models.samples import OVERLAPPING, Samples


class AddedVariables:
    """Score tests of per-row variables (S, n) against one fit.

    A variable is first made orthogonal to the terms, so the test holds at a Firth fit too.
    """

    def __init__(self, samples: Samples, fit: Fit, by_follow_up: bool = True) -> None:
        """Without `by_follow_up`, the robust variance's floor is that of the looks of method 1."""
        self.samples = samples
        self.fit = fit
        self._by_follow_up = by_follow_up
        self.rows = samples.rows()
        eta = samples.predictors(fit)
        rows = self.rows
        self.score = rows.family.derivatives(eta, rows.y, rows.extra)[0] * rows.present
        self.weight = rows.family.weight(eta, rows.y, rows.extra) * rows.present
        self._information = rows.gram(self.weight) + rows.filler

    def test(self, values: Array, robust: bool) -> tuple[Array, Array]:
        """The score and its variance in each sample (S,); NaN where there is none.

        With r what a weighted regression on the terms leaves of `values`, the score is Σ uᵢrᵢ/φ, for row scores u.
        Its variance is Σ wᵢrᵢ²/φ, for their weights w, or if `robust` at least Σ(uᵢrᵢ)²/φ².
        """
        rows = self.rows
        score = self.score
        weight = self.weight
        explained = solve(self._information, rows.z @ (weight * values)[:, :, None])[:, :, 0]
        residual = values - rows.project(explained)
        dispersion = self.fit.dispersion.ravel()
        information = (weight * residual**2).sum(axis=1)
        variance = information * dispersion
        if robust:
            # A small arm with no events has tiny scores, so the robust variance is kept from falling below the pooled.
            variance = np.maximum(((score * residual) ** 2).sum(axis=1), information * self._pooled_dispersion)
        usable = (self.fit.estimator.ravel() != UNFITTED) & (information > 1e-10 * (weight * values**2).sum(axis=1))
        return np.where(usable, (score * residual).sum(axis=1) / dispersion, np.nan), variance / dispersion**2

    @cached_property
    def _pooled_dispersion(self) -> Array:
        """Pearson's χ²/df, with each patient counted by their follow-up: an event in a very short one has no bound."""
        rows = self.rows
        weight = self.weight
        lengths = {"event": weight, "exposure": rows.extra} if self._by_follow_up else {}
        follow_up = lengths.get(rows.family.extra or "", 1.0) * rows.present
        mean = rows.total(np.where(weight > 0, self.score**2 * (follow_up / weight), 0.0)) / follow_up.sum(axis=1)
        pearson = mean * rows.count / np.maximum(rows.count - rows.rank, 1)
        return np.where(self.fit.estimator.ravel() == FIRTH, np.maximum(pearson, 1.0), pearson)


@np.errstate(all="ignore")
def compare_arms(
    model: Model, cohort: Cohort, questions: Sequence[Question], fit: Fit | None = None, by_follow_up: bool = True
) -> Array:
    """z (B, questions) for "the two arms are alike", positive where the arm's responses exceed the pooled fit.

    One model is fitted to the two arms' concurrent patients together, and the arm's indicator is the added variable.
    The arms' own `fit` to the cohort, if at hand, only saves time.
    """
    pooled = replace(model, arms=1, common=False, keeps_errors=False)
    z = np.empty((cohort.replicates, len(questions)))
    as_one_arm = cohort.seen_with(arm=np.zeros_like(cohort.arm))
    for column, question in enumerate(questions):
        pair = cohort.responded & np.isin(cohort.arm, question.sides)
        concurrent = pair & cohort.concurrent(question)
        samples = Samples(pooled, as_one_arm, concurrent)
        same_data = fit is not None and not model.common and np.array_equal(pair, concurrent)
        start = _pooled_start(samples, fit, question.sides) if fit and same_data else None
        added = AddedVariables(samples, fit_all(samples, start), by_follow_up)
        score, variance = added.test(samples.pack(cohort.arm == question.arm), model.sandwich)
        statistic = score / np.sqrt(variance)
        if model.family.estimates_dispersion and not model.sandwich:
            # φ̂ under the null holds the tested contrast. Taking it out gives the linear model's exact t.
            freedom = samples.count - samples.rows().rank - 1.0
            statistic = t_to_z(statistic * np.sqrt(freedom / np.maximum(freedom + 1 - statistic**2, 0.0)), freedom)
        z[:, column] = statistic
    return z if model.family.link.increasing else -z


def _pooled_start(samples: Samples, fit: Fit, pair: list[int]) -> Fit:
    """Where both arms have a full-rank MLE, so have the two together, and it lies near their average."""
    regular = (fit.estimator[:, pair] == MLE).all(axis=1) & ~fit.null[:, pair].any(axis=(1, 2, 3))
    samples.separation[regular] = OVERLAPPING
    start = Fit.empty(len(regular), 1, samples.model.parameters)
    start.coefficients[:, 0] = fit.coefficients[:, pair].mean(axis=1)
    start.estimator[regular] = MLE
    return start
