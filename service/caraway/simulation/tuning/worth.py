"""Whether adapting is worth it: what it spares the trial's patients, against how many more it needs."""

import math

import numpy as np
from scipy import special

from caraway.design import Design
from caraway.simulation.results import MonteCarloMean
from caraway.simulation.tuning.bench import Estimate, Score, estimate_of
from caraway.simulation.tuning.results import Adapting, TunedDesign
from caraway.stats.distributions import normal_critical_value
from caraway.stats.linalg import Array

#: Beyond this, a few simulated trials decide how far the power is from 1.
HIGHEST_POWER = 0.995
#: A smaller share of the failures is not worth the work of adapting.
LEAST_SPARED = 0.01
#: Monte Carlo errors by which a gain for patients must be clear.
CLEAR = 3.0


def _drift(design: Design, power: float) -> float:
    """The expected z at which a test of the design has that power. It grows as the root of the patients."""
    critical = normal_critical_value(design.hypotheses[0].two_sided_alpha)
    return critical + float(special.ndtri(np.clip(power, 1 - HIGHEST_POWER, HIGHEST_POWER)))


def size_ratio(design: Design, power: float, wanted: float) -> float:
    """How many times the patients would raise a power to the `wanted` one. NaN if it is too near to none."""
    if power <= 2 * design.hypotheses[0].two_sided_alpha:
        return math.nan
    return (_drift(design, wanted) / _drift(design, power)) ** 2


def failures(design: Design, score: Score) -> Array | None:
    """Those to be expected in each trial, given the arms that its patients got."""
    if not design.response.kind.is_proportion:
        return None
    mean = score.column("mean_response")
    return score.column("patients") * (1 - mean if design.direction > 0 else mean)


def as_mean(estimate: Estimate) -> MonteCarloMean:
    return MonteCarloMean(mean=estimate.mean, mc_error=estimate.mc_error)


def weigh(design: Design, tuned: TunedDesign, adaptive: Score, equal: Score) -> Adapting:
    """It is worth it if its patients clearly do better, and the same power costs nothing.

    For a binary response it may cost more patients, so long as the larger trial still has fewer failures in all.
    """
    power_gained = estimate_of(adaptive.column("finding") - equal.column("finding"))
    gained = estimate_of(design.direction * (adaptive.column("mean_response") - equal.column("mean_response")))
    ratio = size_ratio(design, adaptive.power.mean, equal.power.mean)
    # Doubt about the power counts against adapting.
    cost = size_ratio(design, adaptive.power.mean - power_gained.mc_error, equal.power.mean)
    is_worth_it = gained.moved(-CLEAR) > 0 and cost <= 1
    spared = None
    adaptive_failures = failures(design, adaptive)
    equal_failures = failures(design, equal)
    if adaptive_failures is not None and equal_failures is not None:
        spared = as_mean(estimate_of(equal_failures - adaptive_failures))
        share_spared = gained.mean * equal["patients"].mean / equal_failures.mean()
        is_worth_it = share_spared >= LEAST_SPARED and cost * (1 - share_spared) <= 1
    return Adapting.of(
        adaptive=tuned,
        power_gained=as_mean(power_gained),
        response_gained=as_mean(gained),
        failures_spared=spared,
        patients_for_the_same_power=ratio,
        is_worth_it=bool(is_worth_it),
    )
