"""Responses so far from the others that they may be a slip, or a code such as −99. It is never given an arm."""

import numpy as np

from caraway.stats.linalg import Array
from caraway.stats.models.families import Family

#: Fewer responses say too little of what is usual.
ENOUGH = 10
#: Interquartile ranges beyond a quartile. That is 7 SDs of a normal response, and 17 times an exponential one's mean.
SYMMETRIC = 5.0
SKEWED = 14.0


@np.errstate(all="ignore")
def fences(family: Family, values: Array) -> tuple[float, float]:
    """Below and above which a response stands out among `values` (n,), which hold it too.

    Each fence lies a multiple of the interquartile range beyond its quartile, as a slip hardly moves the quartiles.
    """
    if len(values) < ENOUGH or family.is_binary:
        return -np.inf, np.inf
    low, high = np.quantile(values, [0.25, 0.75])
    # Where most responses are one number, its size is the only scale that there is.
    spread = high - low or max(abs(high), 1.0)
    if family.name == "gaussian":
        return low - SYMMETRIC * spread, high + SYMMETRIC * spread
    if family.extra:
        # Counts and times start from 0, and bunch there or at the end of follow-up.
        least_step = 1.0 if family.extra == "exposure" else 0.0
        return -np.inf, high + SKEWED * max(spread, high / 2, least_step)
    # A positive response's lower fence is set on the log scale, so that it stays above 0.
    return low * (low / (low + spread)) ** (2 * SYMMETRIC), high + SKEWED * spread
