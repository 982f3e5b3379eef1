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
    """P_k = ∫ f_k Π_{j≠k} F_j over the last axis, by Gauss–Legendre panels. It is 0 for an arm that is not `among`."""
    arms = mean.shape[-1]
    if among is None and arms == 2:
        return special.ndtr((mean - mean[..., ::-1]) / np.hypot(error, error[..., ::-1]))
    inside = np.broadcast_to(True if among is None else among, mean.shape).reshape(-1, arms)
    centre, spread = (np.where(inside, each.reshape(-1, arms), 1.0) for each in (mean, error))
    found = np.empty_like(centre)
    step = max(1, BLOCK // (arms * arms * EDGES.size * NODES.size))
    for start in range(0, len(found), step):
        rows = slice(start, start + step)
        found[rows] = _integrate(centre[rows, :, None], spread[rows, :, None], inside[rows, :, None])
    return found.reshape(mean.shape)


def _integrate(mean: Array, error: Array, inside: Array) -> Array:
    edges = np.sort((mean + error * EDGES).reshape(len(mean), -1), axis=1)
    half = np.diff(edges)[:, :, None] / 2
    points = (edges[:, :-1, None] + half * (1 + NODES)).reshape(len(mean), 1, -1)
    z = (points - mean) / error
    below = np.where(inside, np.maximum(special.ndtr(z), 1e-300), 1.0)
    everyone = below.prod(axis=1, keepdims=True) * (half * WEIGHTS).reshape(points.shape)
    chance = (np.exp(-z * z / 2) / below * everyone).sum(axis=2) * (inside / error)[:, :, 0]
    return chance / chance.sum(axis=1, keepdims=True)
