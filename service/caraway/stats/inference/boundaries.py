"""Two-sided group sequential boundaries by Lan and DeMets' alpha spending."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from caraway.stats.linalg import Array

#: The z at which a tail probability underflows. A very early look gets this boundary.
UNREACHABLE = 37.5
#: The density is carried this many standard deviations out.
REACH = 9.0


def spent(spending: str, alpha: float, fraction: float) -> float:
    """Cumulative alpha over both tails, each of which spends α/2 by the function."""
    if fraction >= 1:
        return alpha
    if spending == "pocock":
        return alpha * math.log1p((math.e - 1) * fraction)
    return float(4 * special.ndtr(special.ndtri(alpha / 4) / math.sqrt(fraction)))


def next_boundary(
    spending: str, alpha: float, earlier: Sequence[tuple[float, float]], fraction: float, final: bool
) -> float:
    """The z boundary at an information fraction, given the earlier looks' fractions and boundaries.

    A fraction past 1 spends no more, but still sets the correlation with earlier looks.
    """
    from scipy.optimize import brentq  # slow to import and seldom needed

    total = alpha if final else spent(spending, alpha, fraction)
    if earlier and fraction <= earlier[-1][0]:
        # A final look on the last look's information is that look with a lower boundary.
        earlier, fraction = earlier[:-1], earlier[-1][0]
    left = total - (spent(spending, alpha, earlier[-1][0]) if earlier else 0.0)
    # The boundary lies between those of one look that spends everything so far, and one that spends only what is new.
    low, high = (min(float(-special.ndtri(each / 2)), UNREACHABLE) for each in (total, left))
    if high - low < 1e-9 or low > REACH - 2:
        return high
    points, mass = _continuing(earlier, fraction)
    step = math.sqrt(fraction - earlier[-1][0])

    def excess(z: float) -> float:
        return float(2 * mass @ special.ndtr((points - z * math.sqrt(fraction)) / step)) - left

    if excess(low) <= 0 or excess(high) >= 0:
        return low if excess(low) <= 0 else high
    return float(brentq(excess, low, high, xtol=1e-10))


def _continuing(looks: Sequence[tuple[float, float]], following: float) -> tuple[Array, Array]:
    """Simpson points and masses of the Brownian motion at the last look, over the paths that crossed no boundary."""
    steps = np.sqrt(np.diff([0.0, *(fraction for fraction, _ in looks), following]))
    points, mass = np.zeros(1), np.ones(1)
    for index, (fraction, boundary) in enumerate(looks):
        edge, step = min(boundary, REACH) * math.sqrt(fraction), steps[index]
        panels = int(np.clip(8 * edge / min(step, steps[index + 1]), 150, 6000))
        grid, width = np.linspace(-edge, edge, 2 * panels + 1, retstep=True)
        simpson = np.r_[1, np.tile([4, 2], panels)[:-1], 1] * width / 3
        blocks = np.array_split(grid, len(grid) // 500 + 1)
        density = np.concatenate([np.exp(-0.5 * ((block[:, None] - points) / step) ** 2) @ mass for block in blocks])
        points, mass = grid, simpson * density / (step * math.sqrt(2 * math.pi))
    return points, mass
