"""Augmented inverse-probability weighting: a model removes noise, and the chances keep the answer right."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caraway.stats.inference.weighting import MOST_LEVERAGE, Difference, Pair, difference, total, widened_for_skew
from caraway.stats.linalg import Array


class Predictions(NamedTuple):
    """A working model of the two arms, each (2, B, n)."""

    #: m, the mean at unit exposure; NaN where the model has none.
    means: Array
    leverage: Array


class Residuals(NamedTuple):
    """Each (2, B, n), and 0 for a patient who has no part in it."""

    fitted: Array  # m
    residual: Array  # r
    leverage: Array  # h


@dataclass(frozen=True)
class Augmented:
    """μ̂ = mean(m) + mean(r/q) for each arm, where r = O(y − tm)/t̄ for exposures t."""

    pair: Pair
    y: Array  # (B, n)
    exposure: Array | None  # (B, n)
    predictions: Predictions
    #: The least and greatest response at unit exposure, each (B, 1). No mean may lie outside them.
    bounds: tuple[Array, Array]
    cells: Sequence[Array]
    allows_for_skew: bool = False

    def within(self, members: Array) -> "Augmented":
        return Augmented(
            self.pair.within(members),
            self.y.take(members, -1),
            None if self.exposure is None else self.exposure.take(members, -1),
            Predictions(*(values.take(members, -1) for values in self.predictions)),
            self.bounds,
            [cell.take(members, -1) for cell in self.cells],
            self.allows_for_skew,
        )

    @cached_property
    def _typical_exposure(self) -> Array | float:
        return 1.0 if self.exposure is None else np.vecdot(self.pair.weight, self.exposure)[..., None]

    @property
    def relative_exposure(self) -> Array | float:
        """t/t̄ on each patient's own arm, (B, n)."""
        if self.exposure is None:
            return 1.0
        return self.exposure * (self.pair.observed / self._typical_exposure).sum(axis=0)

    @cached_property
    def residuals(self) -> Residuals:
        pair = self.pair
        fitted, leverage = self.predictions
        typical = self._typical_exposure
        exposure = 1.0 if self.exposure is None else self.exposure
        fitted = np.where(pair.included, np.clip(fitted, *self.bounds), 0.0)
        predicts = np.isfinite(total(fitted) + total(leverage))
        if not predicts.all():
            mean = np.vecdot(pair.weight, self.y)[..., None] / typical
            fitted = np.where(predicts, fitted, mean * pair.included)
            leverage = np.where(predicts, leverage, 1 / pair.responses[..., None])
        residual = np.where(pair.observed, (self.y - exposure * fitted) / typical, 0.0)
        return Residuals(fitted, residual, np.minimum(leverage, MOST_LEVERAGE))

    @cached_property
    @np.errstate(all="ignore")
    def difference(self) -> Difference:
        pair = self.pair
        fitted, residual, leverage = self.residuals
        mean = total(fitted) / pair.patients
        correction = np.vecdot(pair.weight, residual)[..., None]
        between = fitted - mean * pair.included
        centred = residual - correction * pair.observed
        unguarded = difference(pair, (mean + correction)[..., 0], between, centred, leverage, self.cells, adjust=True)
        return self._guarded(widened_for_skew(unguarded) if self.allows_for_skew else unguarded)

    def _guarded(self, unguarded: Difference) -> Difference:
        """Keep the means within the data's range, and allow for arms whose responses do not vary."""
        pair = self.pair
        lowest, highest = self.bounds
        means = np.clip(unguarded.means, lowest[:, 0], highest[:, 0])
        rates = self.y if self.exposure is None else self.y / self.exposure
        first = np.take_along_axis(rates[None], pair.observed.argmax(axis=2)[..., None], axis=2)
        constant = ~(pair.observed & (rates != first)).any(axis=2)
        first = first[..., 0]
        # An arm whose responses are all 0 has a mean near 0 that is all the model's doing.
        has_ratio = ((means > 0) & ~(constant & (first == 0))).all(axis=0) & ~constant.all(axis=0)
        # Where neither arm varies the residuals say nothing. If they differ, take the spread of both together.
        least = np.abs(first[1] - first[0]) / np.sqrt(pair.responses.sum(axis=0))
        floored = np.where((least > 0) & pair.enough, np.fmax(unguarded.std_error, least), np.nan)
        std_error = np.where(constant.all(axis=0), floored, unguarded.std_error)
        log_ratio_error = np.where(has_ratio, unguarded.log_ratio_error, np.nan)
        return Difference(means, std_error, log_ratio_error, unguarded.influence)


def bounds_of(values: Array, responded: Array) -> tuple[Array, Array]:
    return (
        np.where(responded, values, np.inf).min(axis=1, keepdims=True, initial=np.inf),
        np.where(responded, values, -np.inf).max(axis=1, keepdims=True, initial=-np.inf),
    )
