"""The chances that a group sequential trial crosses its boundaries, by Armitage, McPherson and Rowe's recursion.

At information fraction t the statistic is z = W(t)/√t, where W is a Brownian motion with some drift. Larger is better.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from caraway.stats.linalg import Array

#: The density is carried this many standard deviations out.
REACH = 9.0


class Stage(NamedTuple):
    """A look. The trial goes on while z lies between its boundaries."""

    fraction: float
    upper: float
    lower: float = -math.inf


class Paths:
    """Those that go on through some looks. `following` is the earliest fraction after them that will be asked about.

    The density is carried once, with no drift. Any other is that times the likelihood ratio, exp(θw − θ²t/2).
    """

    def __init__(self, stages: Sequence[Stage], following: float, reach: float = REACH) -> None:
        self.stages = stages
        steps = np.sqrt(np.diff([0.0, *(stage.fraction for stage in stages), following]))
        points = np.zeros(1)
        mass = np.ones(1)
        #: At the start and after each look: the fraction, and Simpson's points and masses.
        self._at: list[tuple[float, Array, Array]] = [(0.0, points, mass)]
        for index, (fraction, upper, lower) in enumerate(stages):
            high = min(upper, reach) * math.sqrt(fraction)
            step = steps[index]
            low = min(max(lower, -reach) * math.sqrt(fraction), high)
            panels = int(np.clip(4 * (high - low) / min(step, steps[index + 1]), 150, 6000))
            grid, width = np.linspace(low, high, 2 * panels + 1, retstep=True)
            simpson = np.r_[1, np.tile([4, 2], panels)[:-1], 1] * width / 3
            blocks = np.array_split(grid, len(grid) // 500 + 1)
            kernels = (np.exp(-0.5 * ((block[:, None] - points) / step) ** 2) for block in blocks)
            density = np.concatenate([kernel @ mass for kernel in kernels])
            points = grid
            mass = simpson * density / (step * math.sqrt(2 * math.pi))
            self._at.append((fraction, points, mass))

    def beyond(
        self, z: Array | float, fraction: Array | float, drift: Array | float = 0.0, side: int = 1, after: int = -1
    ) -> Array:
        """The chance of going on through the first `after` looks, or all, and then lying on that side of z.

        From the points w and masses m at the last of them, at fraction s, it is
        Σ m exp(θw − θ²s/2) Φ(±(w + θ(t − s) − z√t)/√(t − s)). z, the fraction t and the drift θ are broadcast together.
        """
        start, points, mass = self._at[after]
        level, time, theta = (np.asarray(value)[..., None] for value in (z, fraction, drift))
        distance = (points + theta * (time - start) - level * np.sqrt(time)) / np.sqrt(time - start)
        return (np.exp(theta * (points - theta * start / 2)) * special.ndtr(side * distance)) @ mass

    def crossings(self, drift: Array | float = 0.0, side: int = 1) -> list[Array]:
        """The chance of first leaving at each look, on that side."""
        return [
            self.beyond(stage.upper if side > 0 else stage.lower, stage.fraction, drift, side, index)
            for index, stage in enumerate(self.stages)
        ]

    def as_extreme(self, z: Array | float, fraction: Array | float, drift: Array | float, side: int = 1) -> Array:
        """The chance of leaving on that side at one of the looks, or else lying beyond z at the next."""
        return sum(self.crossings(drift, side), self.beyond(z, fraction, drift, side))
