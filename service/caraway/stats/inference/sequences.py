"""Intervals that hold however often they are read."""

import math

import numpy as np

from caraway.stats.inference.weighting import Pair
from caraway.stats.linalg import Array

LEAST_RESPONSES = 20
#: The size of a trial that states none.
DEFAULT_SIZE = 500


@np.errstate(all="ignore")
def multiplier(responses: Array, planned_size: int | None, alpha: float) -> Array:
    """How many standard errors the asymptotic confidence sequence reaches (Waudby-Smith, Arbour, Sinha, Kennedy and
    Ramdas): √(2(u + 1)/u · ln(√(u + 1)/α)), with u = (m/M)(−2 ln α + ln(1 − 2 ln α)) after m responses.

    It is narrowest at m = M, which is half the planned size.
    """
    u = responses / ((planned_size or DEFAULT_SIZE) / 2) * (-2 * math.log(alpha) + math.log1p(-2 * math.log(alpha)))
    return np.sqrt(2 * (u + 1) / u * np.log(np.sqrt(u + 1) / alpha))


def anytime_multiplier(pair: Pair, planned_size: int | None, alpha: float) -> Array:
    """(B,); NaN while an arm has too few responses for the normal approximation."""
    reach = multiplier(pair.responded.sum(axis=1), planned_size, alpha)
    return np.where(pair.responses.min(axis=0) >= LEAST_RESPONSES, reach, np.nan)
