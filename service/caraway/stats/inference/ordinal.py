"""Two arms on an ordinal scale, with each patient weighted by their chance."""

from collections.abc import Sequence

import numpy as np

from caraway.stats.inference.weighting import Pair, difference
from caraway.stats.linalg import Array


def distributions(pair: Pair, level: Array, levels: int) -> Array:
    """Each arm's share at each level (2, B, L), for level numbers (B, n) from 0."""
    return np.stack([np.vecdot(pair.weight, level == place) for place in range(levels)], axis=-1)


@np.errstate(all="ignore")
def win_probability(pair: Pair, level: Array, levels: int, cells: Sequence[Array]) -> tuple[Array, Array]:
    """W = P(higher on the arm) + P(tie)/2, and its standard error, each (B,).

    A patient's part in the error is the share of the other arm that they beat, less its mean (DeLong's placements).
    """
    shares = distributions(pair, level, levels)
    beaten = np.take_along_axis((shares.cumsum(axis=-1) - shares / 2)[::-1], level[None], axis=-1)
    wins = np.vecdot(pair.weight, beaten)
    residual = (beaten - wins[..., None]) * pair.observed
    leverage = 1 / pair.responses[..., None]
    placements = difference(pair, wins, np.zeros_like(residual), residual, leverage, cells, adjust=False)
    return placements.means[1], placements.std_error
