"""Power and sample size in the limit, under a design's monitoring plan."""

import math

import numpy as np

from caraway.design.monitoring import LEAST_GAP
from caraway.formats.nullable import Number, Part
from caraway.simulation.hazards import log_hazard_ratios
from caraway.simulation.theory import Theory
from caraway.stats.inference.boundaries import Boundaries, Looks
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
    one = Standardised(design.model, theory.fit, theory.covariance, world.points.x[None], world.mass[None]).difference()
    # A margin for the hazard ratio says nothing of a difference of means.
    null = np.nan if design.censored and design.null else design.null
    return _plans(theory, one.estimate[0], one.std_error[0], null)


def design_based(theory: Theory) -> list[EffectPlan]:
    """The variances of stats.inference.weighting in the limit. For censored times, those of the hazard ratio."""
    world = theory.world
    design = theory.design
    pi = theory.chances
    mass = world.mass
    seen = 1 - world.scenario.missing
    if design.censored:
        events = world.events()
        total = mass @ events
        weighted = mass @ (events / pi)
        variance = 4 * (weighted[1:] + weighted[0]) / (total[1:] + total[0]) ** 2 / seen
        return _plans(theory, -log_hazard_ratios(world), np.sqrt(variance), design.null)
    family = design.model.family
    eta = world.truth.predictors(world.points.x)
    exposure = world.points.exposure[:, None]
    noise = (family.link.slope(eta) * exposure / (mass @ exposure)) ** 2 / family.weight(eta, world.means, exposure)
    noise = noise * world.truth.dispersion / seen
    gaps = world.means[:, 1:] - world.means[:, :1]
    own = mass @ ((gaps - mass @ gaps) ** 2 + noise[:, 1:] / pi[:, 1:] + noise[:, :1] / pi[:, :1])
    pooled = mass @ (noise[:, 1:] / pi[:, :1] + noise[:, :1] / pi[:, 1:])
    return _plans(theory, mass @ gaps, np.sqrt(np.maximum(own, pooled)), design.null)


def _ending_at(plan: Boundaries, schedule: list[float], end: float) -> Looks:
    interim = plan.following((), [each for each in schedule if each < end - LEAST_GAP / 2])[:-1]
    return (*interim, plan.look(interim, end, True))


def _plans(theory: Theory, differences: Array, errors: Array, null: float) -> list[EffectPlan]:
    """`errors` are for one patient."""
    world = theory.world
    design = theory.design
    scenario = theory.world.scenario
    plan = design.boundaries
    n = scenario.patients
    # Looks count responses against the planned patients, so those that never come leave the last short of 1.
    end = 1.0 if design.censored else 1 - scenario.missing
    looks = _ending_at(plan, scenario.schedule(design), end)
    drifts = [plan.drift_for(each, scenario.wanted_power) for each in (looks, (plan.look((), end, True),))]
    either_way = plan.sides == 2 and not plan.beta
    events = (
        (1 - scenario.missing) * world.mass @ (theory.chances * world.events()).sum(axis=1) if design.censored else 0
    )
    given = looks
    size = float(n)
    if design.monitoring.max_events and design.monitoring.looks is not None:
        # Such a trial ends at its planned events, or short of them if its patients have fewer.
        size = design.monitoring.max_events / events
        given = _ending_at(plan, scenario.schedule(design), min(1.0, n / size))
    plans = []
    for arm, difference, error in zip(design.arms[1:], differences, errors, strict=True):
        shift = design.direction * (difference - null) / error / math.sqrt(end)
        shift = abs(shift) if either_way else shift
        drift = np.clip(shift * math.sqrt(size), -LARGEST_DRIFT, LARGEST_DRIFT)
        needed, fixed = (math.ceil((each / shift) ** 2) if shift > 1e-6 * each else None for each in drifts)
        effect = EffectPlan.of(
            arm=arm,
            versus=design.arms[0],
            difference=difference,
            std_error=error / math.sqrt(n),
            power=min(plan.power(given, drift) + either_way * plan.power(given, -drift), 1.0),
            patients_needed=needed,
            patients_needed_without_looks=fixed,
            expected_patients=needed and needed * plan.expected_fraction(looks, drifts[0]) / end,
            events_needed=math.ceil(needed * events) if needed and design.censored else None,
        )
        plans.append(effect)
    return plans
