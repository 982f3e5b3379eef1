"""The boundaries that each hypothesis has had at a series' looks, and those that it has to come."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from caraway.design.hypotheses import Hypothesis
from caraway.design.openings import Openings
from caraway.report import schedule
from caraway.report.looks import Occasion
from caraway.report.stopping import RecordedLook, histories
from caraway.stats.inference.boundaries import Boundaries, Looks, Taken
from caraway.stats.inference.family import History, Looked, spending_times
from caraway.stats.inference.own_boundaries import counted_looks, own_boundaries
from caraway.stats.linalg import Array


class HypothesisCourse(NamedTuple):
    """What the advice on one hypothesis follows from."""

    plan: Boundaries
    earlier: Looks
    now: Taken
    #: The planned looks to come.
    later: Looks


def history_of(occasion: Occasion) -> History:
    """The looks on record, as they were taken. A later correction undoes none of their crossings."""
    hypotheses = len(occasion.series.hypotheses)
    history = History.empty(1, hypotheses)
    if not occasion.earlier:
        return history
    fractions = [[_tested_at(look, k) for k in range(hypotheses)] for look in occasion.earlier]
    for k, rows in enumerate(histories(occasion.earlier)):
        if first := next((row for row in rows if row["crossed"]), None):
            plan = occasion.series.boundaries
            history.rejected_at[0, k] = first["alpha"] / plan.sides if "alpha" in first else plan.alpha
    return history._replace(taken=np.array([schedule.boundaries_of(occasion.earlier)]), fractions=np.array([fractions]))


def _tested_at(look: RecordedLook, place: int) -> float:
    row = look["comparisons"][place]
    return math.nan if row["z"] is None else row.get("information_fraction", look["information_fraction"])


def _planned_ahead(occasion: Occasion) -> list[float]:
    """The trial's fractions at the interim looks to come."""
    so_far = [*(look["information_fraction"] for look in occasion.earlier), occasion.fraction]
    return schedule.pending(occasion.snapshot.design, so_far)


def shared_course(occasion: Occasion) -> HypothesisCourse:
    """That of every hypothesis, where there are no subgroups."""
    plan = occasion.series.boundaries
    earlier = schedule.boundaries_of(occasion.earlier)
    so_far = (*earlier, occasion.taken)
    later = () if occasion.final else plan.following(so_far, _planned_ahead(occasion))[len(so_far) :]
    return HypothesisCourse(plan, earlier, occasion.taken, later)


def own_courses(occasion: Occasion, looked: Looked) -> list[HypothesisCourse | None]:
    """With subgroups: each at the alpha that it has now, as if it always had. None if it has no test at this look."""
    ahead = np.array([] if occasion.final else [*_planned_ahead(occasion), 1.0])
    trial_fractions = np.r_[looked.history.taken[0, :, 0], ahead]
    courses: list[HypothesisCourse | None] = []
    for k, hypothesis in enumerate(occasion.series.hypotheses):
        if np.isnan(looked.boundary[0, k]):
            courses.append(None)
            continue
        plan = replace(occasion.series.boundaries, alpha=float(looked.alpha[0, k]), beta=None)
        so_far = looked.history.fractions[0, :, k]
        coming = np.nanmax(so_far) + _pace(occasion, hypothesis, so_far[-1]) * (ahead - occasion.fraction)
        *earlier, now = _looks(plan, so_far, trial_fractions, occasion.final)
        whole = _looks(plan, np.r_[so_far, coming], trial_fractions, True)
        later = tuple(look for look in whole if look.fraction > now.fraction)
        courses.append(HypothesisCourse(plan, tuple(earlier), now, later))
    return courses


def _looks(plan: Boundaries, fractions: Array, trial_fractions: Array, ends: bool) -> Sequence[Taken]:
    """Those that count. If it `ends`, the last is the final one."""
    times = spending_times(fractions[None], trial_fractions[None, : len(fractions)], np.array([ends]))
    efficacy = own_boundaries(plan.spending, plan.sides, np.array([plan.alpha]), fractions[None], times)
    information, counts = counted_looks(fractions[None])
    return list(map(Taken, information[counts].tolist(), efficacy[counts].tolist()))


def _pace(occasion: Occasion, hypothesis: Hypothesis, own_fraction: float) -> float:
    """How fast its fraction will grow beside the trial's, if the open subgroups go on filling as they have."""
    snapshot = occasion.snapshot
    design = snapshot.design
    closed = Openings(design, snapshot.dropped, snapshot.closures).closed_subgroups
    ended = [design.partition.names.index(name) for name in closed]
    if hypothesis.question.subgroup in ended:
        return 0.0
    information = occasion.series.information_by_patient(snapshot.counted())
    where_open = information[~np.isin(snapshot.cohort.subgroup, ended)].sum()
    return float(own_fraction * occasion.planned_information / max(where_open, 1))
