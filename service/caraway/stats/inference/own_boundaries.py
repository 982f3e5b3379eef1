"""Efficacy boundaries for many tests at once, each with its own alpha, information and times of spending.

It is the recursion of `paths` under the null, on a grid coarse enough for thousands of simulated trials.
"""

import math

import numpy as np
from scipy import special

from caraway.stats.inference.boundaries import UNREACHABLE
from caraway.stats.inference.paths import REACH
from caraway.stats.linalg import Array

#: A look whose information has grown by less than this share takes the place of the one before it.
LEAST_GROWTH = 1e-4
#: Paths further below than this z add nothing that counts to a one-sided test's crossings.
DEPTH = 5.5
#: A panel of Gauss and Legendre's rule spans at most so many standard deviations of a step between looks.
PANEL_WIDTH = 3.0
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
#: Of the kernels that are in memory at once.
MOST_ENTRIES = 250_000


def spent_by(spending: str, error: Array, times: Array) -> Array:
    """`boundaries.spent` for arrays."""
    if spending == "pocock":
        partial = error * np.log1p((math.e - 1) * times)
    else:
        partial = 2 * special.ndtr(special.ndtri(error / 2) / np.sqrt(times))
    return np.where(times >= 1, error, partial)


def counted_looks(fractions: Array) -> tuple[Array, Array]:
    """Each look's information (N, L), which a correction cannot lower, and whether the look counts.

    One with no test, which has NaN, does not. Nor does one that is followed by another on the same information: that
    tests the same z against a boundary that is no higher.
    """
    highest = np.fmax.accumulate(fractions, axis=1)
    counts = fractions > 0
    following = np.full(len(fractions), np.inf)
    for look in reversed(range(fractions.shape[1])):
        counts[:, look] &= following > highest[:, look] * (1 + LEAST_GROWTH)
        following = np.where(counts[:, look], highest[:, look], following)
    return highest, counts


@np.errstate(all="ignore")
def own_boundaries(spending: str, sides: int, alpha: Array, fractions: Array, times: Array) -> Array:
    """For N tests at L looks, (N, L), with NaN at a look that does not count.

    `alpha` (N,) is in one tail. `fractions` set the correlations between the looks, and may pass 1. Alpha is spent at
    the `times`, of which the final look's is 1.
    """
    fractions, counts = counted_looks(fractions)
    totals = spent_by(spending, alpha[:, None], np.fmax.accumulate(times, axis=1))
    boundaries = np.full(fractions.shape, np.nan)
    lengths = counts.sum(axis=1)
    for length in np.unique(lengths[lengths > 0]):
        chosen = counts & (lengths == length)[:, None]
        tests = np.hstack([fractions[chosen].reshape(-1, length), totals[chosen].reshape(-1, length)])
        distinct, place = np.unique(tests, axis=0, return_inverse=True)
        boundaries[chosen] = _solve(sides, *np.hsplit(distinct, 2))[place.ravel()].ravel()
    return boundaries


def _quantile(tail: Array) -> Array:
    return np.minimum(-special.ndtri(np.maximum(tail, 0)), UNREACHABLE)


def _solve(sides: int, fractions: Array, totals: Array) -> Array:
    """For tests whose looks all count. Each gets the grid that it needs itself, whatever others are in the batch."""
    highest = _quantile(np.diff(totals, prepend=0))
    if fractions.shape[1] == 1:
        return highest
    steps = np.diff(fractions, prepend=0)
    shortest = np.sqrt(np.minimum(steps[:, :-1], steps[:, 1:]) / fractions[:, :-1])
    lower, upper = _ends(sides, highest[:, :-1])
    needed = ((upper - lower) / shortest).max(axis=1) / PANEL_WIDTH
    # Few sizes make large groups.
    panels = np.ceil(1.3 ** np.ceil(np.log(np.maximum(needed, 2)) / math.log(1.3))).astype(int)
    boundaries = np.empty_like(fractions)
    for size in np.unique(panels):
        alike = np.flatnonzero(panels == size)
        at_once = max(MOST_ENTRIES // (size * len(NODES)) ** 2, 1)
        for rows in np.split(alike, range(at_once, len(alike), at_once)):
            boundaries[rows] = _recurse(sides, fractions[rows], totals[rows], size)
    return boundaries


def _ends(sides: int, boundary: Array) -> tuple[Array, Array]:
    """The z between which paths are carried on."""
    upper = np.minimum(boundary, REACH)
    return (-upper if sides == 2 else np.full_like(upper, -DEPTH)), upper


def _recurse(sides: int, fractions: Array, totals: Array, panels: int) -> Array:
    unit_points = ((np.arange(panels)[:, None] + (NODES + 1) / 2) / panels).ravel()
    unit_weights = np.tile(WEIGHTS / 2, panels) / panels
    new = np.diff(totals, prepend=0)
    steps = np.diff(fractions, prepend=0)
    boundaries = _quantile(new)
    # The paths that are still going, as masses at values of z.
    points = np.zeros((len(fractions), 1))
    mass = np.ones_like(points)
    for look in range(fractions.shape[1]):
        # From each point, the next z is normal with this centre and spread.
        spread = np.sqrt(steps[:, look] / fractions[:, look])[:, None]
        centres = points * np.sqrt(1 - spread**2)
        if look:
            boundaries[:, look] = _crossing_point(centres, spread, mass, new[:, look], totals[:, look])
        if look + 1 < fractions.shape[1]:
            lower, upper = _ends(sides, boundaries[:, look, None])
            points = lower + (upper - lower) * unit_points
            mass = (upper - lower) * unit_weights * _density(points / spread, centres / spread, mass) / spread
    return boundaries


def _density(points: Array, centres: Array, mass: Array) -> Array:
    """Of mixtures of standard normals, (N, points)."""
    parts = []
    for block in np.array_split(points, points.size * centres.shape[1] // (2 * MOST_ENTRIES) + 1, axis=1):
        kernel = block[:, :, None] - centres[:, None, :]
        kernel *= kernel
        kernel *= -0.5
        # The floor keeps exp out of its slow path for underflow.
        np.exp(np.maximum(kernel, -200, out=kernel), out=kernel)
        parts.append(np.einsum("npc,nc->np", kernel, mass))
    return np.hstack(parts) / math.sqrt(2 * math.pi)


def _crossing_point(centres: Array, spread: Array, mass: Array, new: Array, total: Array) -> Array:
    """The z past which the mixture has the alpha that is `new`.

    It lies between the boundaries of one look that spends the total, and one that spends only what is new. The tail's
    logarithm is concave, so Newton's steps from above never pass the root.
    """
    low = _quantile(total)
    high = _quantile(new)
    z = high.copy()
    going = np.flatnonzero((high - low > 1e-9) & (low <= REACH - 2) & (new > 0))
    # Many steps past the last centre, the tail would underflow.
    z[going] = np.clip(centres[:, -1] + 12 * spread[:, 0], low, high)[going]
    for _ in range(100):
        if not going.size:
            break
        distance = (centres[going] - z[going, None]) / spread[going]
        tail = (mass[going] * special.ndtr(distance)).sum(axis=1)
        density = (mass[going] * np.exp(-0.5 * distance**2)).sum(axis=1) / (spread[going, 0] * math.sqrt(2 * math.pi))
        step = np.nan_to_num(np.log(tail / new[going]) * tail / density)
        moved = np.clip(z[going] + step, low[going], high[going])
        is_settled = np.abs(moved - z[going]) < 1e-9
        z[going] = moved
        going = going[~is_settled]
    return z
