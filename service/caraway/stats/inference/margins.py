"""The variance of a difference of risks that is tested against a margin.

An arm that has few events by chance looks both better and more certain than it is. Farrington and Manning take the
variance at the likeliest risks that differ by the margin, which has no such fault.
"""

import numpy as np

from caraway.stats.inference.weighting import Pair
from caraway.stats.linalg import Array

#: With this many of each response in both arms, the usual variance keeps the level.
ENOUGH_EVENTS = 20


def restricted_risks(risks: Array, sizes: Array, null: float) -> Array:
    """The control's and the arm's (2, B) that fit best while differing by `null`.

    With observed `risks` p̂ and `sizes` n, each (2, B), bisection finds where the score Σ n(p̂ − p)/(p(1 − p)) is 0.
    """
    offsets = np.array([[0.0], [null]])
    low = np.full(risks.shape[1], max(0.0, -null))
    high = np.full(risks.shape[1], min(1.0, 1 - null))
    for _ in range(45):
        tried = (low + high) / 2 + offsets
        rising = (sizes * (risks - tried) / (tried * (1 - tried))).sum(axis=0) > 0
        low = np.where(rising, tried[0], low)
        high = np.where(rising, high, tried[0])
    return tried


def _variance(risks: Array, sizes: Array) -> Array:
    return (risks * (1 - risks) / sizes).sum(axis=0)


@np.errstate(all="ignore")
def widened(std_error: Array, pair: Pair, y: Array, null: float) -> Array:
    """Where events are few, add what the restricted variance has over the observed one. Each is (B,)."""
    risks = np.vecdot(pair.weight, y)
    sizes = pair.effective_responses
    events = np.vecdot(pair.observed, y)
    observed = _variance(risks, sizes)
    restricted = _variance(restricted_risks(risks, sizes, null), sizes)
    few = pair.enough & (np.minimum(events, pair.responses - events).min(axis=0) < ENOUGH_EVENTS)
    # Where neither arm varies there is no other standard error.
    variance = np.where(observed < 1e-12, np.nan_to_num(std_error), std_error) ** 2
    return np.where(few, np.sqrt(variance + np.maximum(restricted - observed, 0)), std_error)
