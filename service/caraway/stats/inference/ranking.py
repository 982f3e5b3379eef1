"""Which arm is the best, as probabilities under a flat prior. They describe, and decide nothing."""

import numpy as np
from scipy import special

from caraway.stats.linalg import Array

#: Points of the integral. Its error is then about 0.0001.
POINTS = 8192
#: Their roots step a lattice that fills the cube evenly. There is one for each of 15 rivals.
PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47])


def all_below(limits: Array, correlation: Array) -> float:
    """P(Z_j < limits_j for every j), for standard normal Z (m,) with that correlation (m, m).

    Genz's (1992) separation of variables, on a fixed lattice so that a report is the same at every reading. The
    variables are taken in the order of their limits, which is more accurate and owes nothing to the order of the arms.
    """
    if len(limits) == 1:
        return float(special.ndtr(limits[0]))
    order = np.argsort(limits)
    limits = limits[order]
    root = np.linalg.cholesky(correlation[np.ix_(order, order)] + 1e-10 * np.eye(len(limits)))
    lattice = np.outer(np.arange(POINTS) + 0.5, np.sqrt(PRIMES[: len(limits)])) % 1
    # Folding makes the integrand periodic, on which a lattice does best.
    uniform = np.abs(2 * lattice - 1)
    drawn = np.zeros_like(uniform)
    chance = np.ones(POINTS)
    for j, limit in enumerate(limits):
        given_the_earlier = special.ndtr((limit - drawn[:, :j] @ root[j, :j]) / root[j, j])
        chance *= given_the_earlier
        drawn[:, j] = special.ndtri(np.clip(uniform[:, j] * given_the_earlier, 1e-300, 1 - 1e-16))
    return float(chance.mean())


def chances_of_the_top(z: Array, correlations: Array) -> Array:
    """Each of K arms' chance of having the largest mean, (K,). They are scaled to add up to 1.

    z (K, K) has arm a against arm b at [a, b], and `correlations` (K, K, K) that of z_ab with z_ac at [a, b, c].
    """
    arms = np.arange(len(z))
    chances = np.empty(len(z))
    for arm in arms:
        rivals = arms[arms != arm]
        chances[arm] = all_below(z[arm, rivals], correlations[arm][np.ix_(rivals, rivals)])
    return chances / chances.sum()
