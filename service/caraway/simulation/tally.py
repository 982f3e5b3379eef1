"""Running summaries with their Monte Carlo errors, in memory that does not grow with the replicates."""

import math
from typing import Any, NamedTuple

import numpy as np

from caraway.stats.linalg import Array

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
FEWEST_STEPS = 2000
MOST_STEPS = 4000


class MomentSummary(NamedTuple):
    """Each has the shape of one replicate's measure."""

    mean: Array
    mc_error: Array
    sd: Array
    sd_mc_error: Array
    #: How many replicates had a value.
    replicates: Array


class QuantileSummary(NamedTuple):
    """Each has the quantile as its last axis."""

    quantiles: Array
    mc_error: Array


class Moments:
    """Of each element of a measure, over the replicates in which it has a value."""

    def __init__(self) -> None:
        self._origin: Any = None
        self._sums: Any = 0.0

    @np.errstate(all="ignore")
    def add(self, values: Array) -> None:
        """`values` is (B, …), and NaN where a replicate has none."""
        present = ~np.isnan(values)
        if self._origin is None:
            # Sums of powers about a point near the mean keep their digits.
            self._origin = np.nan_to_num(values.sum(axis=0, where=present) / present.sum(axis=0))
        deviations = values - self._origin
        self._sums += np.stack([(deviations**power).sum(axis=0, where=present) for power in range(5)])

    @np.errstate(all="ignore")
    def summary(self) -> MomentSummary:
        """Over R replicates with central moments μ₂ and μ₄, s² = μ₂ R/(R − 1).

        The mean's error is s/√R. By the delta method, that of s is √((μ₄ − μ₂²)/R)/(2s).
        """
        count = self._sums[0]
        _, m1, m2, m3, m4 = self._sums / count
        second = np.maximum(m2 - m1**2, 0.0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        sd = np.sqrt(second * count / (count - 1))
        sd_error = np.where(sd == 0, 0.0, np.sqrt(np.maximum(fourth - second**2, 0.0) / count) / (2 * sd))
        return MomentSummary(self._origin + m1, sd / np.sqrt(count), sd, sd_error, count)


class Histogram:
    """Of proportions. Up to 4,000 patients the grid holds every multiple of 1/patients, so quantiles are exact."""

    def __init__(self, patients: int) -> None:
        self._steps = patients * math.ceil(FEWEST_STEPS / patients) if patients <= MOST_STEPS else MOST_STEPS
        self._counts: Any = None

    def add(self, values: Array) -> None:
        """`values` is (B, …), and NaN where a replicate has none."""
        if self._counts is None:
            self._counts = np.zeros((*values.shape[1:], self._steps + 1), int)
        present = np.nonzero(~np.isnan(values))
        steps = np.rint(values[present] * self._steps).astype(int)
        np.add.at(self._counts, (*present[1:], steps), 1)

    @np.errstate(all="ignore")
    def summary(self) -> QuantileSummary:
        """Over R replicates, the error of the quantile Q(p) is (Q(p + e) − Q(p − e))/2, with e = √(p(1 − p)/R)."""
        below = self._counts.cumsum(axis=-1)
        total = below[..., -1:]

        def quantiles(levels: Array) -> Array:
            ranks = np.clip(levels * total, 1, np.maximum(total, 1))
            steps = (below[..., None, :] < ranks[..., None]).sum(axis=-1)
            return np.where(total > 0, steps / self._steps, np.nan)

        levels = np.array(QUANTILES)
        error = np.sqrt(levels * (1 - levels) / total)
        return QuantileSummary(quantiles(levels), (quantiles(levels + error) - quantiles(levels - error)) / 2)
