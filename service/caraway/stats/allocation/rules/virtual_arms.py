"""Minimisation in an unequal ratio, by way of equal virtual arms (Kuznetsova and Tymofyeyev, 2012).

A ratio of 1:3 is four virtual arms, three of which give the second treatment. Minimisation treats the four alike, so
before any draw is known each patient has a quarter's chance of each, wherever they stand in the sequence.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from caraway.stats.cohort import widen
from caraway.stats.linalg import Array

#: With more, a level would need very many patients before it was balanced at all.
MAX_VIRTUAL_ARMS = 32


def whole_ratio(weights: Sequence[float]) -> list[int] | None:
    """In lowest terms, so 1.5 : 1 is 3 : 2. None if that makes too many virtual arms."""
    shares = [weight / sum(weights) for weight in weights]
    fractions = [Fraction(share).limit_denominator(MAX_VIRTUAL_ARMS) for share in shares]
    total = math.lcm(*(fraction.denominator for fraction in fractions))
    if total > MAX_VIRTUAL_ARMS or not all(map(math.isclose, fractions, shares)):
        return None
    return [int(fraction * total) for fraction in fractions]


class VirtualArms:
    """Their counts in B trials. A patient's `levels` (B, F) have a column for each of the `factor_weights`."""

    def __init__(self, ratio: Sequence[int], factor_weights: Sequence[float], coin: float) -> None:
        #: The arm that each virtual arm gives, as its place in the ratio, (V,).
        self._arm = np.repeat(np.arange(len(ratio)), ratio)
        self._first_of_arm = self._arm.searchsorted(np.arange(len(ratio)))
        self._factor_weights = np.array(factor_weights)[:, None]
        self._factors = np.arange(len(factor_weights))
        # Among the fewer arms that a patient may get, a weak coin is at worst a fair one.
        self._coin = max(coin, 1 / len(self._arm))
        #: The patients so far, (B, F, levels, V).
        self._counts = np.zeros((0, len(factor_weights), 1, len(self._arm)), np.int32)

    def probabilities(self, levels: Array) -> Array:
        """Of the real arms, (B, K)."""
        self._make_room(levels)
        return np.add.reduceat(self._chances(levels), self._first_of_arm, axis=1)

    def record(self, levels: Array, arm: Array, draw: Array, governed: Array) -> None:
        """Count m patients, each array (B, m, …). The `draw` picks among their arm's virtual arms, by their chances."""
        self._make_room(levels)
        trials = np.arange(len(levels))[:, None]
        gives_their_arm = arm[:, :, None] == self._arm
        for patient in np.flatnonzero(governed.any(axis=0)):
            own_levels = levels[:, patient]
            cumulative = (self._chances(own_levels) * gives_their_arm[:, patient]).cumsum(axis=1)
            joined = (cumulative > draw[:, patient, None] * cumulative[:, -1:]).argmax(axis=1)
            self._counts[trials, self._factors, own_levels, joined[:, None]] += governed[:, patient, None]

    def _chances(self, levels: Array) -> Array:
        """Of the virtual arms, (B, V). The least filled gets the coin's probability, and a tie is broken evenly."""
        trials = np.arange(len(levels))[:, None]
        filled = (self._counts[trials, self._factors, levels] * self._factor_weights).sum(axis=1)
        is_least = filled <= filled.min(axis=1, keepdims=True) * (1 + 1e-12)
        otherwise = (1 - self._coin) / (len(self._arm) - 1)
        return otherwise + is_least * ((self._coin - otherwise) / is_least.sum(axis=1, keepdims=True))

    def _make_room(self, levels: Array) -> None:
        for axis, size in ((0, len(levels)), (2, levels.max() + 1)):
            if size > self._counts.shape[axis]:
                self._counts = widen(self._counts, axis, size)
