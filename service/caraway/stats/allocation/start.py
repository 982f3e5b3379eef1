"""The restricted start."""

import numpy as np

from caraway.stats.linalg import Array

URN_DEPTH = 3


def block_urn(counts: Array, burn_in: int, among: Array | bool = True) -> Array:
    """For counts (B, K) of the patients allocated so far. With a `burn_in`, the arms all reach it before any passes."""
    least = counts.min(axis=1, keepdims=True, where=among, initial=counts.max())
    ceiling = np.where(least < burn_in, np.minimum(least + URN_DEPTH, burn_in), least + URN_DEPTH)
    balls = np.maximum(ceiling - counts, 0) * among
    return balls / np.maximum(balls.sum(axis=1, keepdims=True), 1)
