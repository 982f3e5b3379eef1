"""Power and sample size in the limit, under a design's monitoring plan."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from caraway.design.hypotheses import Hypothesis
from caraway.design.monitoring import LEAST_GAP
from caraway.formats.nullable import Number, Part
from caraway.simulation.limits import LimitingEffect
from caraway.simulation.theory import Theory
from caraway.stats.inference import tails
from caraway.stats.inference.boundaries import Boundaries, Looks, Taken
from caraway.stats.inference.paths import REACH
from caraway.stats.inference.weighting import LEAST_IN_A_SUBGROUP

#: Power is 1 long before this drift.
LARGEST_DRIFT = 25.0
#: An effect that would need more patients than this is nil, but for rounding.
MOST_PATIENTS = 1e12


class EffectPlan(Part):
    arm: str
    versus: str
    difference: Number
    """In `comparisons` of censored times, minus the log hazard ratio."""
    std_error: Number
    power: Number
    """At the scenario's size, with the looks allowed for, futility obeyed, and alpha split over the comparisons."""
    patients_needed: int | None
    """The most that a trial with the wanted power would enrol; null if no size gives that power."""
    patients_needed_without_looks: int | None
    expected_patients: Number
    """Where a trial of `patients_needed` stops on average, if responses come at once."""
    events_needed: int | None
    """For censored times: those among `patients_needed`."""


class Schedule:
    """When a design's looks fall, as fractions of the planned information."""

    def __init__(self, theory: Theory) -> None:
        self._design = theory.design
        self._scenario = theory.world.scenario
        #: None where information is counted in responses.
        self.events_per_patient = theory.outcome.events_per_patient(theory.world, theory.chances)
        responding = 1 - self._scenario.missing
        #: Looks count responses against the planned patients, so those that never come leave the last short of 1.
        self.end = responding if self.events_per_patient is None else 1.0
        #: Responses for each patient of the planned size, by the time of the planned information.
        self.responses = responding / self.end
        self.fractions = self._until(self.end)

    @cached_property
    def as_given(self) -> tuple[float, list[float]]:
        """The patients who would bring the planned information, and the looks that the scenario's patients reach."""
        monitoring = self._design.monitoring
        patients = self._scenario.patients
        if self.events_per_patient is None or not monitoring.max_events or monitoring.looks is None:
            return patients, self.fractions
        # Such a trial ends at its planned events, or short of them if its patients have fewer.
        size = monitoring.max_events / self.events_per_patient
        return size, self._until(min(1.0, patients / size))

    def events_among(self, patients: int | None) -> int | None:
        return math.ceil(patients * self.events_per_patient) if patients and self.events_per_patient else None

    def _until(self, end: float) -> list[float]:
        interim = [fraction for fraction in self._scenario.schedule(self._design) if fraction < end - LEAST_GAP / 2]
        return [*interim, end]


class Sizing:
    """Turns an effect Δ, whose estimate from n patients has the standard error σ/√n, into power and sample size.

    The drift of a trial of n, which is the mean of z at the planned information, is δ√n. Here δ = (Δ − Δ₀)/(σ√t),
    signed so that benefit is positive; Δ₀ is the null, and t the information fraction at which the trial ends.

    A test of z* crosses a boundary c just when z crosses c/√(1 − c²/m), for the two arms' m responses at that look. So
    the boundaries of z depend on n, and the size for the wanted power is found by a search.
    """

    def __init__(self, theory: Theory, schedule: Schedule, hypothesis: Hypothesis, limit: LimitingEffect) -> None:
        self._theory = theory
        self._schedule = schedule
        self._hypothesis = hypothesis
        self._limit = limit
        self._boundaries = theory.design.monitoring.boundaries(hypothesis.two_sided_alpha)
        self._either_way = self._boundaries.sides == 2 and not self._boundaries.beta
        delta = np.divide(theory.design.direction * (limit.effect - limit.null), limit.sigma * math.sqrt(schedule.end))
        self.delta = float(abs(delta) if self._either_way else delta)

    def plan(self) -> EffectPlan:
        schedule = self._schedule
        needed = self._patients_for(schedule.fractions)
        has_looks = len(schedule.fractions) > 1
        return EffectPlan(
            arm=self._hypothesis.arm,
            versus=self._hypothesis.comparator,
            difference=self._limit.effect,
            std_error=self._limit.sigma / math.sqrt(self._theory.world.scenario.patients),
            power=self._power_as_given(),
            patients_needed=needed,
            patients_needed_without_looks=self._patients_for([schedule.end]) if has_looks else needed,
            expected_patients=self._expected_patients(needed) if needed else None,
            events_needed=schedule.events_among(needed),
        )

    def looks(self, size: float, fractions: list[float]) -> Looks:
        """The boundaries of z in a trial of that planned size, at each of the looks that has a test."""
        responses = size * self._schedule.responses * np.array(self._limit.on_each_arm)
        if self._hypothesis.subgroup is None:
            looks = _looks_at(self._boundaries, tuple(fractions))
        else:
            looks = self._looks_in_subgroup([at for at in fractions if at * responses.min() >= LEAST_IN_A_SUBGROUP])
        if not self._limit.is_tempered:
            return looks
        return tuple(_for_plain_z(look, look.fraction * responses.sum()) for look in looks)

    def _looks_in_subgroup(self, fractions: list[float]) -> Looks:
        """A subgroup that fills more slowly than was planned spends its alpha more slowly too. Futility is z ≤ 0."""
        if not fractions:
            return ()
        efficacy_alone = Boundaries(self._boundaries.alpha, self._boundaries.spending, self._boundaries.sides)
        looks = _looks_at(efficacy_alone, tuple(self._pace * fraction for fraction in fractions))
        futility = 0.0 if self._boundaries.beta else -math.inf
        return tuple(Taken(fraction, look.efficacy, futility) for fraction, look in zip(fractions, looks, strict=True))

    @cached_property
    def _pace(self) -> float:
        """The subgroup's true part of the information over its planned part, or 1 if that is less."""
        theory = self._theory
        question = self._hypothesis.question
        members = theory.world.members(question.subgroup)
        part = theory.world.mass[members].sum()
        if events := self._schedule.events_per_patient:
            # With no chance of any arm, those outside the subgroup add no events.
            part = (theory.outcome.events_per_patient(theory.world, theory.chances * members[:, None]) or 0.0) / events
        return min(1.0, float(part) / self._hypothesis.share)

    def _power(self, size: float, fractions: list[float], sign: int = 1) -> float:
        looks = _within_reach(self.looks(size, fractions))
        drift = np.clip(sign * self.delta * math.sqrt(size), -LARGEST_DRIFT, LARGEST_DRIFT)
        return self._boundaries.power(looks, drift) if looks else 0.0

    def _power_as_given(self) -> float:
        if math.isnan(self.delta):
            return math.nan
        signs = (1, -1) if self._either_way else (1,)
        return min(sum(self._power(*self._schedule.as_given, sign) for sign in signs), 1.0)

    def _patients_for(self, fractions: list[float]) -> int | None:
        """None where the effect is nil, unknown or on the wrong side."""
        wanted = self._theory.world.scenario.wanted_power
        drift = _drift_for(self._boundaries, tuple(fractions), wanted)
        if not self.delta > drift / math.sqrt(MOST_PATIENTS):
            return None
        plain_size = (drift / self.delta) ** 2
        if self._hypothesis.subgroup is None and not self._limit.is_tempered:
            return math.ceil(plain_size)
        return least_size(lambda size: self._power(size, fractions) - wanted, plain_size)

    def _expected_patients(self, size: int) -> float:
        looks = _within_reach(self.looks(size, self._schedule.fractions))
        drift = min(self.delta * math.sqrt(size), LARGEST_DRIFT)
        return size * self._boundaries.expected_fraction(looks, drift) / self._schedule.end


def least_size(surplus: Callable[[float], float], guess: float) -> int | None:
    """The least number of patients at which a rising function is not negative; None if there is none."""
    from scipy.optimize import brentq  # slow to import

    surplus = lru_cache(surplus)
    low = high = max(guess, 1.0)
    step = 0.1
    while surplus(high) < 0:
        if high > MOST_PATIENTS:
            return None
        low = high
        high *= 1 + step
        step *= 2
    while surplus(low) >= 0:
        if low <= 1:
            return 1
        high = low
        low /= 1 + step
        step *= 2
    size = math.ceil(brentq(surplus, low, high, xtol=0.01))
    # The function can jump, as it does at a subgroup's least size, and the root may then lie just short of the jump.
    return size if surplus(size) >= 0 else size + 1


@lru_cache(1024)
def _looks_at(boundaries: Boundaries, fractions: tuple[float, ...]) -> Looks:
    """The last is the final one."""
    interim = boundaries.following((), fractions[:-1])[:-1]
    return (*interim, boundaries.look(interim, fractions[-1], True))


@lru_cache(1024)
def _drift_for(boundaries: Boundaries, fractions: tuple[float, ...], power: float) -> float:
    return boundaries.drift_for(_looks_at(boundaries, fractions), power)


def _for_plain_z(look: Taken, responses: float) -> Taken:
    bounds = tails.reach(np.array([look.efficacy, look.futility]), np.array(responses))
    return Taken(look.fraction, *bounds.tolist())


def _within_reach(looks: Looks) -> Looks:
    """`Paths` loses those that go past its reach. They would cross later anyway, so they count as crossing there.

    If the last boundary is out of reach too, the trial is too small to find anything, and there are no looks.
    """
    if not looks or looks[-1].efficacy > REACH:
        return ()
    return tuple(Taken(look.fraction, min(look.efficacy, REACH), min(look.futility, REACH)) for look in looks)
