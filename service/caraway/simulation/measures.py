"""What each simulated trial yields. Every measure leads with the replicate axis, and is NaN where it has no value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from caraway.design import Design
from caraway.simulation.runner import NEVER, Inputs, Trials
from caraway.simulation.scenario import Scenario
from caraway.stats.allocation.randomiser import BURN_IN, FALLBACK
from caraway.stats.cohort import Cohort
from caraway.stats.distributions import critical_value, holm, two_sided
from caraway.stats.inference.boundaries import next_boundary
from caraway.stats.inference.score import compare_arms
from caraway.stats.inference.standardised import Standardised
from caraway.stats.inference.statistics import z_statistics
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import covariance
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import FIRTH
from caraway.stats.models.samples import Samples

Measures = dict[str, Array]


@dataclass(frozen=True)
class Targets:
    """What the trials are measured against."""

    scenario: Scenario
    effects: Array  # (K − 1,)
    strata: Sequence[dict[str, str]]


@np.errstate(all="ignore")
def measure(targets: Targets, design: Design, inputs: Inputs, trials: Trials) -> Measures:
    cohort = trials.randomiser.cohort
    found = _allocation(targets, design, inputs, trials) | _inference(targets, design, trials)
    if targets.scenario.looks:
        found |= _looks(targets.scenario, design, cohort, inputs.arrival, found[f"{design.monitoring.statistic}_z"])
    return {name: np.where(np.isfinite(values), values, np.nan) for name, values in found.items()}


def _allocation(targets: Targets, design: Design, inputs: Inputs, trials: Trials) -> Measures:
    cohort, arms = trials.randomiser.cohort, len(design.arms)
    benefit = inputs.means * (1 if design.response.better == "higher" else -1)
    given = np.take_along_axis(benefit, cohort.arm[:, :, None], axis=2)[:, :, 0]
    by_stratum = np.empty((cohort.replicates, len(targets.strata), arms))
    for index, stratum in enumerate(targets.strata):
        code = [design.factors[name].index(level) for name, level in stratum.items()]
        counts = cohort.by_arm((cohort.levels[:, :, : len(code)] == code).all(axis=2), arms)
        by_stratum[:, index] = counts / counts.sum(axis=1, keepdims=True)
    fallback = trials.phase == FALLBACK
    return {
        "allocation": trials.randomiser.enrolled / cohort.size,
        "stratum_allocation": by_stratum,
        "best_arm": (given == benefit.max(axis=2)).mean(axis=1),
        "response": (cohort.y * cohort.responded).sum(axis=1) / cohort.responded.sum(axis=1),
        "burn_in": (trials.phase == BURN_IN).mean(axis=1),
        "firth_patients": trials.used_firth.mean(axis=1),
        "firth_trials": trials.used_firth.any(axis=1),
        "fallback_patients": fallback.mean(axis=1),
        "fallback_trials": fallback.any(axis=1),
    }


def _inference(targets: Targets, design: Design, trials: Trials) -> Measures:
    model, cohort, alpha = design.model, trials.randomiser.cohort, design.monitoring.alpha
    samples = Samples(model, cohort)
    fit = fit_all(samples, trials.randomiser.fit)
    spread, theta = covariance(samples, fit), model.coefficients(fit)
    effect = Standardised(model, fit, spread, cohort.x).difference()
    # Over patients, exposure or events, whichever the family's mean is per.
    raw = cohort.by_arm(cohort.y * cohort.responded, model.arms) / cohort.by_arm(
        cohort.extra * cohort.responded, model.arms
    )
    margin = critical_value(spread.freedom)[:, :, None] * spread.standard_errors()
    found = {
        "firth_at_end": (fit.estimator == FIRTH).any(axis=1),
        "coefficient": theta,
        "coefficient_covered": _within(theta - targets.scenario.theta, margin),
        "effect": effect.estimate,
        "effect_std_error": effect.std_error,
        "effect_covered": _within(effect.estimate - targets.effects, effect.margin),
        "raw_difference": raw[:, 1:] - raw[:, :1],
    }
    for name, z in (("wald", effect.z), ("score", compare_arms(model, cohort, fit=fit))):
        p = two_sided(z)
        found |= {f"{name}_z": z, f"{name}_rejected": p <= alpha, f"{name}_any": (holm(p) <= alpha).any(axis=1)}
    return found


def _within(error: Array, margin: Array) -> Array:
    return np.where(np.isfinite(error + margin), np.abs(error) <= margin, np.nan)


def _looks(scenario: Scenario, design: Design, cohort: Cohort, arrival: Array, final_z: Array) -> Measures:
    """A look changes no allocation, so each is reconstructed from the finished trial. Any crossing stops the trial."""
    size, n = arrival.shape
    planned = design.planned_information or n
    alpha, spending = design.alpha_per_comparison, design.monitoring.spending
    order = np.argsort(arrival, axis=1, kind="stable")
    rank = np.argsort(order, axis=1)
    gained = (arrival != NEVER) * (cohort.extra if design.censored else 1)
    information = np.take_along_axis(gained, order, axis=1).cumsum(axis=1)
    stopped = np.zeros((size, len(scenario.interim_looks) + 1), bool)
    patients, taken = np.full(size, n), np.zeros(size, int)
    looks: tuple[tuple[float, float], ...] = ()
    for index, fraction in enumerate(scenario.interim_looks):
        needed = max(1, math.ceil(fraction * planned - 1e-9))
        if needed >= planned or (looks and needed / planned <= looks[-1][0]):
            continue
        looks += ((needed / planned, _boundary(spending, alpha, looks, needed / planned, False)),)
        reached, last = information[:, -1] >= needed, (information >= needed).argmax(axis=1)[:, None]
        enrolled = np.minimum(np.take_along_axis(arrival, np.take_along_axis(order, last, 1), 1), n - 1) + 1
        masks = np.arange(n) < enrolled, cohort.responded & (rank <= last)
        z = z_statistics(design.monitoring.statistic, design.model, cohort, *masks)
        stopped[:, index] = reached & ~stopped.any(axis=1) & (np.abs(z) >= looks[-1][1]).any(axis=1)
        patients, taken = np.where(stopped[:, index], enrolled[:, 0], patients), taken + reached
    ends = zip(taken, np.maximum(information[:, -1], 1) / planned, strict=True)
    final = np.array([_boundary(spending, alpha, looks[:count], float(fraction), True) for count, fraction in ends])
    stopped[:, -1] = ~stopped.any(axis=1) & (np.abs(final_z) >= final[:, None]).any(axis=1)
    return {"crossed_at_look": stopped, "crossed": np.any(stopped, axis=1), "sample_size": patients}


_boundary = lru_cache(4096)(next_boundary)
