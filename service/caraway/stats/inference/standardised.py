"""Standardised effects: each arm's mean over the same patients, against the control's.

The raw difference of arm means is biased by the design, since arms get different patients.
"""

from dataclasses import dataclass

import numpy as np

from caraway.stats.distributions import critical_value, t_to_z
from caraway.stats.linalg import Array, transpose
from caraway.stats.models.covariance import Covariance
from caraway.stats.models.model import Fit, Model


@dataclass(frozen=True)
class Contrast:
    """Each later arm against the control, (B, K − 1); NaN where it cannot be estimated."""

    estimate: Array
    std_error: Array
    freedom: Array

    def of(self, columns: list[int]) -> "Contrast":
        return Contrast(self.estimate[:, columns], self.std_error[:, columns], self.freedom[:, columns])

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
        gradient = (model.family.link.slope(eta) * self._share) @ x
        loadings = (gradient[:, :, None, :] @ covariance.theta)[:, :, 0]
        self._loadings = np.where(covariance.known[:, :, None], loadings, np.nan)

    def difference(self) -> Contrast:
        return self._against_control(self.means, np.ones_like(self.means))

    def log_ratio(self) -> Contrast:
        positive = np.where(self.means > 0, self.means, np.nan)
        return self._against_control(np.log(positive), 1 / positive)

    def _against_control(self, values: Array, slope: Array) -> Contrast:
        """The delta-method variance, plus that of the per-patient differences over n.

        `values` (B, K) are a function of the means, and `slope` is its derivative there.
        """
        loadings = self._loadings * slope[:, :, None]
        loadings = loadings[:, 1:] - loadings[:, :1]
        deviation = (self._fitted - self.means[:, :, None]) * slope[:, :, None]
        between = ((deviation[:, 1:] - deviation[:, :1]) ** 2 * self._share).sum(axis=2) / self._size
        error = np.sqrt((loadings**2).sum(axis=2) + between)
        error[error < 1e-14 * np.abs(self.means * slope).max(axis=1, keepdims=True)] = 0.0  # only rounding is left
        return Contrast(values[:, 1:] - values[:, :1], error, self._covariance.pooled_freedom(loadings))
