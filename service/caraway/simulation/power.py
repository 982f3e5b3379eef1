"""Power and sample size in the limit, under a design's monitoring plan."""

import math
from functools import cached_property

import numpy as np

from caraway.design.monitoring import LEAST_GAP
from caraway.formats.nullable import Number, Part
from caraway.simulation.theory import Theory
from caraway.stats.inference.boundaries import Looks
from caraway.stats.inference.standardised import Standardised
from caraway.stats.linalg import Array

#: Power is 1 long before this drift.
LARGEST_DRIFT = 25.0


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


def model_based(theory: Theory) -> list[EffectPlan]:
    """The Wald test of the standardised difference."""
    world = theory.world
    design = theory.design
    means = Standardised(design.adjusting_model, theory.fit, theory.covariance, world.points.x[None], world.mass[None])
    difference = means.difference()
    null = design.null
    if null and design.response.kind.compares_hazards:
        null = np.nan  # a margin for the hazard ratio says nothing of a difference of means
    return _Sizing(theory).plans(difference.estimate[0], difference.std_error[0], null)


def design_based(theory: Theory) -> list[EffectPlan]:
    effects, variances = theory.outcome.design_based_limit(theory.world, theory.chances)
    return _Sizing(theory).plans(effects, np.sqrt(variances), theory.design.null)


class _Sizing:
    """Turns an effect Δ, whose estimate from n patients has the standard error σ/√n, into power and sample size.

    The drift of a trial of n, which is the mean of z at the planned information, is δ√n. Here δ = (Δ − Δ₀)/(σ√t),
    signed so that benefit is positive; Δ₀ is the null, and t the information fraction at which the trial ends. If the
    boundaries need a drift θ for the wanted power, the trial needs (θ/δ)² patients.
    """

    def __init__(self, theory: Theory) -> None:
        self._design = theory.design
        self._scenario = theory.world.scenario
        self._boundaries = theory.design.boundaries
        self._events_per_patient = theory.outcome.events_per_patient(theory.world, theory.chances)
        # Looks count responses against the planned patients, so those that never come leave the last short of 1.
        self._end = 1 - self._scenario.missing if self._events_per_patient is None else 1.0
        self._looks = self._looks_until(self._end)
        one_look = (self._boundaries.look((), self._end, True),)
        self._drift_needed = self._boundaries.drift_for(self._looks, self._scenario.wanted_power)
        self._drift_needed_without_looks = self._boundaries.drift_for(one_look, self._scenario.wanted_power)
        self._either_way = self._boundaries.sides == 2 and not self._boundaries.beta

    def plans(self, effects: Array, sigmas: Array, null: float) -> list[EffectPlan]:
        """From each later arm's Δ and σ, both (K − 1,)."""
        arms = self._design.arms[1:]
        return [self._plan(arm, effect, sigma, null) for arm, effect, sigma in zip(arms, effects, sigmas, strict=True)]

    def _plan(self, arm: str, effect: float, sigma: float, null: float) -> EffectPlan:
        delta = self._design.direction * (effect - null) / sigma / math.sqrt(self._end)
        if self._either_way:
            delta = abs(delta)
        needed = _patients_for(self._drift_needed, delta)
        expected = None
        events = None
        if needed is not None:
            expected = needed * self._boundaries.expected_fraction(self._looks, self._drift_needed) / self._end
        if needed and self._events_per_patient is not None:
            events = math.ceil(needed * self._events_per_patient)
        return EffectPlan(
            arm=arm,
            versus=self._design.arms[0],
            difference=effect,
            std_error=sigma / math.sqrt(self._scenario.patients),
            power=self._power(delta),
            patients_needed=needed,
            patients_needed_without_looks=_patients_for(self._drift_needed_without_looks, delta),
            expected_patients=expected,
            events_needed=events,
        )

    def _power(self, delta: float) -> float:
        """With the scenario's patients."""
        size, looks = self._as_given
        drift = np.clip(delta * math.sqrt(size), -LARGEST_DRIFT, LARGEST_DRIFT)
        power = self._boundaries.power(looks, drift)
        if self._either_way:
            power += self._boundaries.power(looks, -drift)
        return min(power, 1.0)

    @cached_property
    def _as_given(self) -> tuple[float, Looks]:
        """The patients who would bring the planned information, and the looks that the scenario's patients reach."""
        monitoring = self._design.monitoring
        patients = self._scenario.patients
        if self._events_per_patient is None or not monitoring.max_events or monitoring.looks is None:
            return patients, self._looks
        # Such a trial ends at its planned events, or short of them if its patients have fewer.
        size = monitoring.max_events / self._events_per_patient
        return size, self._looks_until(min(1.0, patients / size))

    def _looks_until(self, end: float) -> Looks:
        fractions = [fraction for fraction in self._scenario.schedule(self._design) if fraction < end - LEAST_GAP / 2]
        interim = self._boundaries.following((), fractions)[:-1]
        return (*interim, self._boundaries.look(interim, end, True))


def _patients_for(drift: float, delta: float) -> int | None:
    """None where the effect is nil, unknown or on the wrong side."""
    return math.ceil((drift / delta) ** 2) if delta > 1e-6 * drift else None
