"""Inference after stopping, under Tsiatis, Rosner and Mehta's stage-wise ordering. Larger is better.

An outcome is the more extreme the earlier it crosses, and at one look the larger its z.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from caraway.stats.inference.paths import REACH, Paths, Stage
from caraway.stats.linalg import Array

#: Beyond it the likelihood ratio would overflow, and no tail that matters changes.
LARGEST_Z = 25.0


class StoppedTrials:
    """Of trials that went on through the `earlier` looks, and stopped with `z` at `fraction`."""

    def __init__(self, earlier: Sequence[Stage], z: Array, fraction: Array | float) -> None:
        # A final look on no new information takes the last look's place.
        earlier = [stage for stage in earlier if stage.fraction < np.min(fraction)]
        self._observed = z
        self._fraction = fraction
        self._first = not earlier
        self._z = np.clip(np.nan_to_num(z), -LARGEST_Z, LARGEST_Z) if earlier else z
        reach = REACH + np.abs(self._z).max(initial=0.0) if earlier else REACH
        self._paths = Paths(earlier, float(np.min(fraction)), reach)

    def tail(self, mean: Array | float, side: int = 1) -> Array:
        """The chance of an outcome at least as extreme, if z's mean at that fraction were `mean`."""
        chance = self._paths.as_extreme(self._z, self._fraction, mean / np.sqrt(self._fraction), side)
        return np.where(np.isfinite(self._observed), chance.clip(0, 1), np.nan)

    def p_value(self, sides: int) -> Array:
        upper = self.tail(0.0)
        if sides == 1:
            return upper
        return (2 * np.minimum(upper, self.tail(0.0, -1))).clip(max=1)

    @np.errstate(all="ignore")
    def correction(self, tail: float) -> Array:
        """What to add to the estimate, in standard errors, to get the value at which the outcome has that tail.

        One half gives the median-unbiased estimate.
        """
        target = special.ndtri(tail)
        side = 1 if tail <= 0.5 else -1
        if self._first:
            return np.where(np.isfinite(self._observed), target, np.nan)
        # On the probit scale the tail is nearly a line of slope 1, so secants soon end. Bisection is the safeguard.
        low = np.full(self._z.shape, -1e3)
        high = np.full(self._z.shape, 1e3)
        mean = self._z + target
        slope = 1.0
        last = None
        for _ in range(100):
            miss = np.nan_to_num(side * special.ndtri(self.tail(mean, side).clip(1e-14, 1 - 1e-14)) - target)
            going = np.abs(miss) > 1e-8
            if not going.any():
                break
            low = np.where(miss < 0, mean, low)
            high = np.where(miss < 0, high, mean)
            if last:
                last_mean, last_miss = last
                slope = np.nan_to_num((miss - last_miss) / (mean - last_mean), nan=1.0).clip(0.02, 2)
            last = (mean, miss)
            guess = mean - np.clip(miss / slope, -4, 4)
            guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
            mean = np.where(going, guess, mean)
        # Past a boundary the value has stopped following z. On a side with no boundary it still does.
        bounded = (self._observed > 0) | (self._paths.stages[0].lower > -np.inf)
        return mean - np.where(bounded | np.isnan(self._observed), self._observed, self._z)
