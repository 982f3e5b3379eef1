"""The chance that each of some independent normal variables is the largest."""

import numpy as np
from scipy import special

from caraway.stats.linalg import Array, some

#: Panels end at these standard deviations from every mean, so a narrow density beside a wide one is still resolved.
EDGES = np.array([-6.0, -3.0, -1.0, 1.0, 3.0, 6.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Numbers that are worked on at a time.
BLOCK = 200_000

#: How far a rough chance P can be from the exact one: ROUGHNESS × P + NEGLIGIBLE.
ROUGHNESS = 1e-4
NEGLIGIBLE = 1e-20
#: It holds while no mean, with its error, lies more than so many of the least error from the greatest mean.
MOST_UNEVEN = 40
#: Beyond so many standard deviations, single precision would soon underflow.
FARTHEST = 11.0
TAIL_SCALE = 3.5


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


@np.errstate(all="ignore")
def rough_chance_of_being_best(mean: Array, error: Array, among: Array | None = None) -> Array:
    """`chance_of_being_best` to within `ROUGHNESS` times itself plus `NEGLIGIBLE`, and several times as fast.

    It is the same sum over the same points, in single precision. Where that would lose too many digits, as one density
    is far narrower than the range of them all, the result is the exact one.
    """
    arms = mean.shape[-1]
    if among is None and arms == 2:
        return chance_of_being_best(mean, error)
    # From here the arms' axis comes first, as NumPy is slow along a short last one.
    competes = np.broadcast_to(True if among is None else among, mean.shape).reshape(-1, arms).T.copy()
    centre = np.where(competes, mean.reshape(-1, arms).T.copy(), 1.0)
    spread = np.where(competes, error.reshape(-1, arms).T.copy(), 1.0)
    rivals = np.flatnonzero(competes.any(axis=1))
    offset = centre - np.where(competes, centre, -np.inf).max(axis=0)
    narrowest = np.where(competes, spread, np.inf).min(axis=0)
    widest = ((np.abs(offset) + spread) * competes).max(axis=0)

    chances = np.zeros_like(centre)
    singles = [values.astype(np.float32) for values in (offset / narrowest, spread / narrowest)]
    step = max(1, BLOCK // (2 * arms * arms * EDGES.size * NODES.size))
    for start in range(0, chances.shape[1], step):
        rows = slice(start, start + step)
        chances[rivals, rows] = _integrate_roughly(singles[0][:, rows], singles[1][:, rows], competes[:, rows], rivals)
    uneven = widest > MOST_UNEVEN * narrowest
    if some(uneven):
        chances.T[uneven] = chance_of_being_best(centre.T[uneven], spread.T[uneven], competes.T[uneven])
    return chances.T.reshape(mean.shape)


def _integrate_roughly(mean: Array, error: Array, competes: Array, rivals: Array) -> Array:
    """`_integrate` for arrays (K, m) in single precision. Only the arms that are `rivals` get a row of the result."""
    edges = (mean + error * EDGES.astype(np.float32)[:, None, None]).reshape(-1, mean.shape[1])
    edges.sort(axis=0)
    half_width = np.diff(edges, axis=0) / 2
    points = (edges[:-1] + half_width * (1 + NODES).astype(np.float32)[:, None, None]).reshape(-1, mean.shape[1])
    weights = (half_width * WEIGHTS.astype(np.float32)[:, None, None]).reshape(points.shape)
    # An arm that does not compete is put far below every point, where its F is 1.
    z = points - np.where(competes, mean, -np.inf)[rivals, None]
    z *= 1 / error[rivals, None]
    density, below = _normal_curves(z)
    weights *= below.prod(axis=0)
    density /= below
    chance = np.einsum("knm,nm->km", density, weights) * (competes / error)[rivals]
    return chance / chance.sum(axis=0)


def _normal_curves(z: Array) -> tuple[Array, Array]:
    """exp(−z²/2) and Φ(z), by arithmetic that NumPy runs on many numbers at once, and in place where it can."""
    distance = np.abs(z)
    np.minimum(distance, FARTHEST, out=distance)
    density = np.square(distance)
    density *= -0.5
    np.exp(density, out=density)
    distance += TAIL_SCALE
    t = np.divide(TAIL_SCALE, distance, out=distance)
    tail = t * TAIL_SERIES[-1]
    for coefficient in TAIL_SERIES[-2::-1]:
        tail += coefficient
        tail *= t
    tail *= density
    # The tail itself below the mean, and 1 less the tail above it.
    below = np.subtract(z > 0, tail, out=tail)
    return density, np.abs(below, out=below)


def _tail_series() -> list[float]:
    """The c_j of Φ(−z) ≈ exp(−z²/2) Σ c_j t^(j + 1), with t = s/(s + z), by interpolation at Chebyshev's points."""

    def series(t: Array) -> Array:
        z = TAIL_SCALE / t - TAIL_SCALE
        return special.erfcx(z / np.sqrt(2)) / (2 * t)

    fitted = np.polynomial.Chebyshev.interpolate(series, 7, [TAIL_SCALE / (TAIL_SCALE + FARTHEST), 1])
    return list(map(float, fitted.convert(kind=np.polynomial.Polynomial).coef))


TAIL_SERIES = _tail_series()
