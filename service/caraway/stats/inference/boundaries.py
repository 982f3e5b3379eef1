"""A monitoring plan's boundaries: Lan and DeMets' alpha spending, and non-binding beta spending for futility.

Everything here is on the scale where larger is better. docs/explanation/comparisons.md gives the formulas.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from caraway.stats.inference.paths import REACH, Paths, Stage

#: The z at which a tail probability underflows. A very early look gets this boundary.
UNREACHABLE = 37.5


def spent(spending: str, error: float, fraction: float) -> float:
    """How much of one tail's error has been spent by an information fraction t.

    Pocock's kind spends error × ln(1 + (e − 1)t), and O'Brien and Fleming's 2Φ(Φ⁻¹(error/2)/√t).
    """
    if fraction >= 1:
        return error
    if spending == "pocock":
        return error * math.log1p((math.e - 1) * fraction)
    return float(2 * special.ndtr(special.ndtri(error / 2) / math.sqrt(fraction)))


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """Or the end nearer to it."""
    from scipy.optimize import brentq  # slow to import and seldom needed

    if rising(low) >= 0:
        return low
    if rising(high) <= 0:
        return high
    return float(brentq(rising, low, high, xtol=1e-10))


def _quantile(tail: float) -> float:
    return min(float(-special.ndtri(tail)), UNREACHABLE)


class Taken(NamedTuple):
    """A look, with its boundaries."""

    fraction: float
    efficacy: float
    futility: float = -math.inf


Looks = tuple[Taken, ...]


@dataclass(frozen=True)
class Boundaries:
    """For one comparison. It holds only settings, so that what follows from them can be cached."""

    #: In one tail.
    alpha: float
    spending: str = "obrien_fleming"
    sides: int = 2
    #: The planned fractions before the last look.
    schedule: tuple[float, ...] = ()
    #: The type II error that futility spends, if there is a futility boundary.
    beta: float | None = None
    beta_spending: str = "obrien_fleming"

    def stages(self, looks: Sequence[Taken], obeyed: bool = False) -> list[Stage]:
        """Futility does not bind, so it counts only where it is said to be `obeyed`."""
        stages = []
        for look in looks:
            harm = -look.efficacy if self.sides == 2 else -math.inf
            stages.append(Stage(look.fraction, look.efficacy, max(look.futility, harm) if obeyed else harm))
        return stages

    def look(self, earlier: Looks, fraction: float, final: bool) -> Taken:
        """A fraction past 1 spends no more, but still sets the correlation with earlier looks."""
        return _look(self, earlier, fraction, final, self.drift)

    def following(self, earlier: Looks, fractions: Sequence[float]) -> Looks:
        """The earlier looks, then interim ones at these fractions, then the final one at full information."""
        return _following(self, earlier, fractions, self.drift)

    @property
    def drift(self) -> float | None:
        """The mean of the last z at which the two boundaries meet there (Pampallona, Tsiatis and Kim)."""
        return _meeting_drift(self) if self.beta else None

    def power(self, looks: Looks, drift: float) -> float:
        """Of crossing for benefit, with futility obeyed. The last of the looks is the final one."""
        *interim, last = looks
        paths = Paths(self.stages(interim, obeyed=True), last.fraction)
        return float(np.clip(paths.as_extreme(last.efficacy, last.fraction, drift), 0, 1))

    def drift_for(self, looks: Looks, power: float) -> float:
        return _root(lambda drift: self.power(looks, drift) - power, 0.0, 2 * REACH / math.sqrt(looks[-1].fraction))

    def expected_fraction(self, looks: Looks, drift: float) -> float:
        """The information at which a trial stops, on average."""
        *interim, last = looks
        paths = Paths(self.stages(interim, obeyed=True), last.fraction)
        stopping = np.add(paths.crossings(drift), paths.crossings(drift, -1))
        return float(last.fraction - stopping @ [last.fraction - look.fraction for look in interim])


def conditional_power(z: float, fraction: float, later: Sequence[Taken], drift: float) -> float:
    """The chance of crossing for benefit at one of the later looks, with futility ignored.

    W = z√t goes on from where it is as a Brownian motion with that `drift`. So a later boundary c at fraction t′ is one
    of (c√t′ − z√t)/√(t′ − t) for a new trial at t′ − t.
    """
    steps = [look.fraction - fraction for look in later]
    *interim, last = (
        Stage(step, (look.efficacy * math.sqrt(look.fraction) - z * math.sqrt(fraction)) / math.sqrt(step))
        for step, look in zip(steps, later, strict=True)
    )
    # Only a drift this large can take the paths past the usual reach.
    reach = min(REACH + abs(drift), 30.0)
    return float(np.clip(Paths(interim, last.fraction, reach).as_extreme(last.upper, last.fraction, drift), 0, 1))


@lru_cache(4096)
def _efficacy(plan: Boundaries, earlier: Looks, fraction: float, final: bool) -> float:
    """The z past which, under the null, paths that have crossed no earlier boundary spend the alpha that is new."""
    total = plan.alpha if final else spent(plan.spending, plan.alpha, fraction)
    if earlier and fraction <= earlier[-1].fraction:
        # A final look on the last look's information is that look with a lower boundary.
        fraction = earlier[-1].fraction
        earlier = earlier[:-1]
    left = total - (spent(plan.spending, plan.alpha, earlier[-1].fraction) if earlier else 0.0)
    # The boundary lies between those of one look that spends everything so far, and one that spends only what is new.
    low = _quantile(total)
    high = _quantile(left)
    if high - low < 1e-9 or low > REACH - 2:
        return high
    paths = Paths(plan.stages(earlier), fraction)
    return _root(lambda z: left - float(paths.beyond(z, fraction)), low, high)


@lru_cache(4096)
def _look(plan: Boundaries, earlier: Looks, fraction: float, final: bool, drift: float | None) -> Taken:
    """The futility boundary is the z below which, at the `drift`, paths still going spend the beta that is new."""
    # Futility does not bind, and without it more calls share a cached boundary.
    efficacy_alone = tuple(Taken(look.fraction, look.efficacy) for look in earlier)
    efficacy = _efficacy(plan, efficacy_alone, fraction, final)
    if final or plan.beta is None or drift is None:
        return Taken(fraction, efficacy)
    before = spent(plan.beta_spending, plan.beta, earlier[-1].fraction) if earlier else 0.0
    now = spent(plan.beta_spending, plan.beta, fraction) if fraction else 0.0
    least = min(drift * math.sqrt(fraction) - _quantile(now - before), efficacy)
    if not earlier or now < 1e-12:
        return Taken(fraction, efficacy, least)
    paths = Paths([Stage(*look) for look in earlier], fraction)
    futility = _root(lambda z: float(paths.beyond(z, fraction, drift, -1)) - (now - before), least, efficacy)
    return Taken(fraction, efficacy, futility)


def _following(plan: Boundaries, looks: Looks, fractions: Sequence[float], drift: float | None) -> Looks:
    for fraction in fractions:
        looks += (_look(plan, looks, fraction, False, drift),)
    return (*looks, _look(plan, looks, 1.0, True, drift))


@lru_cache(256)
def _meeting_drift(plan: Boundaries) -> float:
    power = 1 - (plan.beta or 0.0)
    fixed = _quantile(plan.alpha) + float(special.ndtri(power))
    return _root(lambda drift: plan.power(_following(plan, (), plan.schedule, drift), drift) - power, fixed, 2 * fixed)
