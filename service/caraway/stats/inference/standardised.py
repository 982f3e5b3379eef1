"""Standardised effects: each arm's mean over the same patients, against another's.

The raw difference of arm means is biased by the design, since arms get different patients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from caraway.stats.cohort import Question, against_control
from caraway.stats.distributions import critical_value, t_to_z
from caraway.stats.linalg import Array, transpose
from caraway.stats.models.covariance import Covariance
from caraway.stats.models.model import Fit, Model


@dataclass(frozen=True)
class Contrast:
    """Arms against their comparators, (B, questions); NaN where it cannot be estimated."""

    estimate: Array
    std_error: Array
    freedom: Array

    @property
    def margin(self) -> Array:
        return critical_value(self.freedom) * self.std_error

    @property
    def z(self) -> Array:
        return t_to_z(np.where(self.std_error > 0, self.estimate / self.std_error, np.nan), self.freedom)


class Standardised:
    """Means at unit exposure over patients x (B, n, d).

    `mass` (B, n) gives each patient's weight, and sums to the number of patients that the variance should count.
    """

    def __init__(self, model: Model, fit: Fit, covariance: Covariance, x: Array, mass: Array | None = None) -> None:
        mass = np.ones(x.shape[:2]) if mass is None else mass
        self._covariance = covariance
        self._size = mass.sum(axis=1, keepdims=True)
        self._share = (mass / self._size)[:, None, :]
        eta = np.where(self._share > 0, transpose(model.predictors(fit, x)), 1.0)
        self._fitted = model.family.link.mean(eta)  # (B, K, n)
        self.means = np.where(self._size > 0, (self._fitted * self._share).sum(axis=2), np.nan)
        gradient = (model.family.link.slope(eta) * self._share) @ model.own(x)
        loadings = (gradient[:, :, None, :] @ covariance.theta)[:, :, 0]
        self._loadings = np.where(covariance.known[:, :, None], loadings, np.nan)

    def difference(self, questions: Sequence[Question] | None = None) -> Contrast:
        """By default, of each later arm from the first."""
        return self._contrast(self.means, np.ones_like(self.means), questions)

    def log_ratio(self, questions: Sequence[Question] | None = None) -> Contrast:
        positive = np.where(self.means > 0, self.means, np.nan)
        return self._contrast(np.log(positive), 1 / positive, questions)

    def _contrast(self, values: Array, slope: Array, questions: Sequence[Question] | None) -> Contrast:
        """The delta-method variance, plus that of the per-patient differences over n.

        `values` (B, K) are a function of the means, and `slope` is its derivative there.
        """
        comparators, arms = np.transpose([question.sides for question in questions or against_control(values.shape[1])])
        loadings = self._loadings * slope[:, :, None]
        loadings = loadings[:, arms] - loadings[:, comparators]
        deviation = (self._fitted - self.means[:, :, None]) * slope[:, :, None]
        between = ((deviation[:, arms] - deviation[:, comparators]) ** 2 * self._share).sum(axis=2) / self._size
        error = np.sqrt((loadings**2).sum(axis=2) + between)
        error[error < 1e-14 * np.abs(self.means * slope).max(axis=1, keepdims=True)] = 0.0  # only rounding is left
        return Contrast(values[:, arms] - values[:, comparators], error, self._covariance.pooled_freedom(loadings))
