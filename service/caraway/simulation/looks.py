"""Simulated trials' planned looks. A look changes no allocation, so each is reconstructed from the finished trial."""

import math
from functools import lru_cache

import numpy as np

from caraway.design import Design
from caraway.simulation.runner import NEVER, follow_up_at
from caraway.simulation.scenario import Scenario
from caraway.stats.cohort import Cohort
from caraway.stats.inference.boundaries import next_boundary
from caraway.stats.linalg import Array

_boundary = lru_cache(4096)(next_boundary)


def take_looks(scenario: Scenario, design: Design, cohort: Cohort, arrival: Array, final_z: Array) -> dict[str, Array]:
    """Any crossing stops the trial."""
    size, n = arrival.shape
    planned = design.planned_information or n
    alpha, spending = design.alpha_per_comparison, design.monitoring.spending
    complete = arrival + cohort.y * scenario.accrual if scenario.accrual else arrival
    order = np.argsort(complete, axis=1, kind="stable")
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
        moment = np.take_along_axis(complete, np.take_along_axis(order, last, 1), 1)
        enrolled = np.minimum(moment, n - 1).astype(int) + 1
        known = {"responded": cohort.responded & (rank <= last)}
        if scenario.accrual:
            y, event = follow_up_at(moment, scenario.accrual, arrival, cohort.y, cohort.extra)
            responded = cohort.responded & (arrival < moment)
            known = {"responded": responded, "y": np.where(responded, y, 1.0), "extra": event}
        then = cohort.seen_with(chance=cohort.chance * (np.arange(n) < enrolled)[:, :, None], **known)
        z = design.evidence(then).z(design.monitoring.statistic)
        stopped[:, index] = reached & ~stopped.any(axis=1) & (np.abs(z) >= looks[-1][1]).any(axis=1)
        patients, taken = np.where(stopped[:, index], enrolled[:, 0], patients), taken + reached
    ends = zip(taken, np.maximum(information[:, -1], 1) / planned, strict=True)
    final = np.array([_boundary(spending, alpha, looks[:count], float(fraction), True) for count, fraction in ends])
    stopped[:, -1] = ~stopped.any(axis=1) & (np.abs(final_z) >= final[:, None]).any(axis=1)
    return {"crossed_at_look": stopped, "crossed": np.any(stopped, axis=1), "sample_size": patients}
