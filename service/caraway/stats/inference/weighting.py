"""What every design-based comparison is made of: two arms' patients weighted by their chances, and the variance.

Weighting by 1/chance undoes the adaptation, whatever model steered it. Arrays that lead with an axis of two hold the
comparator and then the arm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caraway.stats.cohort import Cohort, Question
from caraway.stats.inference.factors import Balance, allow_for_factors
from caraway.stats.linalg import Array

#: Fewer responses in an arm say nothing of its spread.
LEAST_RESPONSES = 3
#: A subgroup is often small when a boundary is far out, where the normal tails need more.
LEAST_IN_A_SUBGROUP = 10
MOST_LEVERAGE = 0.9
#: A skewness κ moves z by κ(2z² + 1)/6, in Edgeworth's expansion. At z = 2 that is this multiple of κz.
SKEW_ALLOWANCE = 0.75


def total(values: Array) -> Array:
    """Over patients, keeping their axis."""
    return values.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Pair:
    """An arm and its comparator, and the patients to whom both were open."""

    included: Array  # (B, n)
    responded: Array  # (B, n), on any arm
    observed: Array  # (2, B, n) O: included, on this arm, and with a response
    chance: Array  # (2, B, n) p, or 1 where not included
    #: On each arm, for there to be any estimate.
    least_responses: int = LEAST_RESPONSES

    @classmethod
    def of(cls, cohort: Cohort, question: Question) -> "Pair":
        included = cohort.concurrent(question)
        responded = included & cohort.responded
        observed = np.stack([responded & (cohort.arm == side) for side in question.sides])
        chance = np.stack([np.where(included, cohort.chance[:, :, side], 1.0) for side in question.sides])
        least = LEAST_RESPONSES if question.subgroup is None else LEAST_IN_A_SUBGROUP
        return cls(included, responded, observed, chance, least)

    def within(self, members: Array) -> "Pair":
        columns = (self.included, self.responded, self.observed, self.chance)
        included, responded, observed, chance = (column.take(members, -1) for column in columns)
        return Pair(included, responded, observed, chance, self.least_responses)

    @cached_property
    def patients(self) -> Array:
        """n, (B, 1)."""
        return np.count_nonzero(self.included, axis=-1)[:, None]

    @cached_property
    def responses(self) -> Array:
        """(2, B)."""
        return np.count_nonzero(self.observed, axis=-1)

    @cached_property
    def enough(self) -> Array:
        return self.responses.min(axis=0) >= self.least_responses

    @cached_property
    def inverse_chance(self) -> Array:
        """O/p, (2, B, n)."""
        return self.observed / self.chance

    @cached_property
    def q(self) -> Array:
        """p · mean(O/p): the chance of being on the arm and having a response."""
        return self.chance * (total(self.inverse_chance) / self.patients)

    @cached_property
    def weight(self) -> Array:
        """O/(nq), which sums to 1 over each arm."""
        return self.inverse_chance / total(self.inverse_chance)

    @property
    def effective_responses(self) -> Array:
        """Kish's effective sample size of each arm, (2, B)."""
        return 1 / np.vecdot(self.weight, self.weight)


class Difference(NamedTuple):
    """The arm's mean less the comparator's, (B,); NaN where it cannot be estimated."""

    means: Array  # (2, B)
    std_error: Array
    log_ratio_error: Array
    #: f/n, (2, B, n): each patient's part in each mean's error.
    influence: Array

    @property
    def estimate(self) -> Array:
        return self.means[1] - self.means[0]

    @property
    def z(self) -> Array:
        return self.estimate / self.std_error


def difference(
    pair: Pair, means: Array, between: Array, residual: Array, leverage: Array, cells: Sequence[Array], adjust: bool
) -> Difference:
    """The variance of two weighted `means` (2, B), from each patient's part in their errors.

    `between` is m − mean(m), `residual` is e, and `leverage` is h, each (2, B, n). With f = between + e/(q(1 − h)), the
    variance is the larger of Σ(f₁ − f₀)²/n² and Σe²/((1 − h)q₁q₀)/n². The first is right in the limit. The second pools
    the arms' spread, without which an arm that has few events by chance also gets a small variance.
    """
    n = pair.patients
    left = 1 - np.minimum(leverage, MOST_LEVERAGE)
    balance = allow_for_factors(pair.weight, residual, pair.included, cells, adjust) if cells else Balance()
    means = means - balance.shift
    within = pair.weight * residual * (np.sqrt(balance.design_effect) / left)
    influence = between / n + within
    unpooled = _sum_of_squares(influence[1] - influence[0])
    pooled = total(residual**2 / (left * (pair.q[0] * pair.q[1]))).sum(axis=0) * balance.design_effect / n**2
    variance = np.maximum(unpooled, pooled[:, 0])
    # The delta method, widened as the difference is, so that the two intervals tell one story.
    relative = influence / means[:, :, None]
    log_variance = _sum_of_squares(relative[1] - relative[0]) * variance / unpooled
    error = np.sqrt(variance)
    # A perfect fit leaves rounding error, which must not pass for a variance.
    usable = pair.enough & np.isfinite(error) & (pooled[:, 0] > 1e-26 * np.abs(means).max(axis=0) ** 2)
    return Difference(
        np.where(pair.enough, means, np.nan),
        np.where(usable, error, np.nan),
        np.where(usable & (means > 0).all(axis=0), np.sqrt(log_variance), np.nan),
        influence,
    )


def widened_for_skew(found: Difference) -> Difference:
    """With a standard error of at least (1 + ¾|κ|)√Σd², where d = (f₁ − f₀)/n and κ = Σd³/(Σd²)^1.5.

    A sample that misses a long tail has both a shifted mean and a small variance, so one side of z is too long.
    """
    parts = found.influence[1] - found.influence[0]
    variance = _sum_of_squares(parts)
    skewness = np.vecdot(parts**2, parts) / variance**1.5
    least = (1 + SKEW_ALLOWANCE * np.abs(skewness)) * np.sqrt(variance)
    widening = np.fmax(least / found.std_error, 1.0)
    return found._replace(std_error=found.std_error * widening, log_ratio_error=found.log_ratio_error * widening)


def _sum_of_squares(values: Array) -> Array:
    return np.vecdot(values, values)
