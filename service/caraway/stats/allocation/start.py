"""The restricted start."""

import numpy as np

from caraway.stats.linalg import Array

URN_DEPTH = 3


def block_urn(counts: Array, burn_in: int, among: Array | bool = True) -> Array:
    """Probabilities (B, K) over the arms `among`, for counts M_k (B, K) of the patients allocated so far.

    With M the least count, P(k) ∝ M + 3 − M_k, so no arm leads by more than 3, and fewer allocations are certain than
    in blocks of four. While M is below the `burn_in` m₀, P(k) ∝ min(M + 3, m₀) − M_k, so all reach it before any
    passes.
    """
    least = counts.min(axis=1, keepdims=True, where=among, initial=counts.max())
    ceiling = np.where(least < burn_in, np.minimum(least + URN_DEPTH, burn_in), least + URN_DEPTH)
    balls = np.maximum(ceiling - counts, 0) * among
    return balls / np.maximum(balls.sum(axis=1, keepdims=True), 1)
