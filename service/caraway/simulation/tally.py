"""Running summaries with their Monte Carlo errors, in memory that does not grow with the replicates."""

from typing import Any

import numpy as np

from caraway.stats.linalg import Array

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


class Moments:
    """Of each element of a measure, over the replicates in which it has a value."""

    def __init__(self) -> None:
        self._origin: Any = None
        self._sums: Any = 0.0

    @np.errstate(all="ignore")
    def add(self, values: Array) -> None:
        known = ~np.isnan(values)
        if self._origin is None:
            # Sums of powers about a point near the mean keep their digits.
            self._origin = np.nan_to_num(values.sum(axis=0, where=known) / known.sum(axis=0))
        self._sums += np.stack([((values - self._origin) ** power).sum(axis=0, where=known) for power in range(5)])

    @np.errstate(all="ignore")
    def summary(self) -> dict[str, Array]:
        count = self._sums[0]
        _, m1, m2, m3, m4 = self._sums / count
        second = np.maximum(m2 - m1**2, 0.0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        sd = np.sqrt(second * count / (count - 1))
        sd_error = np.where(sd == 0, 0.0, np.sqrt(np.maximum(fourth - second**2, 0.0) / count) / (2 * sd))
        return {
            "mean": self._origin + m1,
            "mc_error": sd / np.sqrt(count),
            "sd": sd,
            "sd_mc_error": sd_error,
            "count": count,
        }


class Histogram:
    """Of proportions. The grid holds every multiple of 1/patients, and is no coarser than 1/2000."""

    def __init__(self, patients: int) -> None:
        self._steps = patients * -(-2000 // patients) if patients <= 4000 else 4000
        self._counts: Any = None

    def add(self, values: Array) -> None:
        if self._counts is None:
            self._counts = np.zeros((*values.shape[1:], self._steps + 1), int)
        known = np.nonzero(~np.isnan(values))
        np.add.at(self._counts, (*known[1:], np.rint(values[known] * self._steps).astype(int)), 1)

    @np.errstate(all="ignore")
    def summary(self) -> dict[str, Array]:
        """Each with the quantile as its last axis. The error is half the span of ± one binomial SE of the rank."""
        below = self._counts.cumsum(axis=-1)
        total = below[..., -1:]

        def at(levels: Array) -> Array:
            ranks = np.clip(levels * total, 1, np.maximum(total, 1))
            return np.where(total > 0, (below[..., None, :] < ranks[..., None]).sum(axis=-1) / self._steps, np.nan)

        levels = np.array(QUANTILES)
        error = np.sqrt(levels * (1 - levels) / total)
        return {"quantiles": at(levels), "quantiles_mc_error": (at(levels + error) - at(levels - error)) / 2}
