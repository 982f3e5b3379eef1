"""A design-based statistic with tails no heavier than the normal's, and the intervals that agree with it.

A variance that is taken about the arms' own means is smallest just when they differ most by chance, so an estimate over
its standard error is too large far out. z* puts the difference back into the variance, as a score test does.
"""

import numpy as np

from caraway.stats.linalg import Array


@np.errstate(all="ignore")
def tempered(z: Array, responses: Array) -> Array:
    """z* = z/√(1 + z²/m), for the two arms' m `responses`. The arguments are broadcast together."""
    return z / np.hypot(1, z / np.sqrt(responses))


@np.errstate(all="ignore")
def reach(critical: Array | float, responses: Array) -> Array:
    """How many standard errors bring z* to c: c/√(1 − c²/m), which is infinite if c² ≥ m. It undoes `tempered`."""
    share = np.square(critical) / responses
    return np.where(share < 1, critical / np.sqrt(1 - share), critical * np.inf)
