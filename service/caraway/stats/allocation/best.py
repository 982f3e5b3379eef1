"""The chance that each of some independent normal variables is the largest."""

import numpy as np
from scipy import special

from caraway.stats.linalg import Array

#: Panels end at these standard deviations from every mean, so a narrow density beside a wide one is still resolved.
EDGES = np.array([-6.0, -3.0, -1.0, 1.0, 3.0, 6.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Numbers that are worked on at a time.
BLOCK = 200_000


@np.errstate(all="ignore")
def chance_of_being_best(mean: Array, error: Array, among: Array | None = None) -> Array:
    """P_k = ∫ f_k Π_{j≠k} F_j, for normal densities f and distribution functions F. Every array is (…, K).

    For two arms that is Φ((m_k − m_j)/√(s_k² + s_j²)), with means m and errors s. For more it is integrated by
    Gauss–Legendre panels to about 10⁻⁴, which needs no random numbers, so that `verify` can repeat it. It is 0 for an
    arm that is not `among`.
    """
    arms = mean.shape[-1]
    if among is None and arms == 2:
        return special.ndtr((mean - mean[..., ::-1]) / np.hypot(error, error[..., ::-1]))
    competes = np.broadcast_to(True if among is None else among, mean.shape).reshape(-1, arms)
    centre = np.where(competes, mean.reshape(-1, arms), 1.0)
    spread = np.where(competes, error.reshape(-1, arms), 1.0)
    chances = np.empty_like(centre)
    step = max(1, BLOCK // (arms * arms * EDGES.size * NODES.size))
    for start in range(0, len(chances), step):
        rows = slice(start, start + step)
        chances[rows] = _integrate(centre[rows, :, None], spread[rows, :, None], competes[rows, :, None])
    return chances.reshape(mean.shape)


def _integrate(mean: Array, error: Array, competes: Array) -> Array:
    """P (m, K) from arrays (m, K, 1), as ∫ (f_k/F_k) Π_j F_j, so that all arms share one product and one grid."""
    edges = np.sort((mean + error * EDGES).reshape(len(mean), -1), axis=1)
    half_width = np.diff(edges)[:, :, None] / 2
    points = (edges[:, :-1, None] + half_width * (1 + NODES)).reshape(len(mean), 1, -1)
    z = (points - mean) / error
    below = np.where(competes, np.maximum(special.ndtr(z), 1e-300), 1.0)
    all_below = below.prod(axis=1, keepdims=True) * (half_width * WEIGHTS).reshape(points.shape)
    chance = (np.exp(-z * z / 2) / below * all_below).sum(axis=2) * (competes / error)[:, :, 0]
    return chance / chance.sum(axis=1, keepdims=True)
