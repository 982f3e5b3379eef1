"""Where a trial stands against its schedule of looks."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.fields import listing
from caraway.design.hypotheses import LookSeries
from caraway.design.monitoring import LEAST_GAP, needed_for
from caraway.ledger.state import TrialState
from caraway.report.records import Records
from caraway.report.stopping import TOLERANCE, as_advised, crossed_after_being_cut_short, has_new_crossing
from caraway.report.stopping import RecordedLook as RecordedLook
from caraway.stats.cohort import Cohort
from caraway.stats.inference.boundaries import Looks, Taken


class PlannedLook(NamedTuple):
    """The next planned look."""

    number: int
    final: bool
    information_fraction: float
    #: Responses or events: those at which it falls, and those so far.
    needs: int
    information: int
    #: An added arm, whose looks are its own.
    arm: str | None = None

    @property
    def due(self) -> bool:
        return self.information >= self.needs


def looks_at(arm: str | None, looks: Sequence[RecordedLook]) -> list[RecordedLook]:
    """Those at an added arm, or with None, at the arms with which the trial began."""
    return [look for look in looks if look.get("arm") == arm]


def boundaries_of(looks: Sequence[RecordedLook]) -> Looks:
    def taken(look: RecordedLook) -> Taken:
        futility = look["futility_boundary"]
        return Taken(look["information_fraction"], look["boundary"], -math.inf if futility is None else futility)

    return tuple(map(taken, looks))


def planned_information(series: LookSeries, looks: Sequence[RecordedLook]) -> int | None:
    """Frozen at the first look: an amendment must not rewrite what has been spent."""
    return looks[0]["planned_information"] if looks else series.planned_information


def before_closing(state: TrialState, time: str) -> str:
    """Nothing can be entered after the closing, so no window or gap runs on past it."""
    return min(time, state.conduct.closed_at or time)


def counted_patients(design: Design, cohort: Cohort, dropped: Collection[str]) -> Cohort:
    """Those who inform the plan's looks. All its tests are against the control, so none do after that is dropped."""
    if not (design.has_control and design.arms[0] in dropped):
        return cohort
    with_control = np.flatnonzero(cohort.chance[0, :, 0])
    return cohort.copy(slice(with_control.max(initial=-1) + 1))


def _stands_for(pending: Sequence[float], fraction: float) -> float | None:
    nearest = min(pending, key=lambda planned: abs(planned - fraction), default=None)
    return nearest if nearest is not None and abs(nearest - fraction) <= TOLERANCE + 1e-9 else None


def pending(design: Design, fractions: Sequence[float]) -> list[float]:
    """The planned interim looks that looks at these fractions have neither stood for nor passed."""
    left = design.monitoring.looks or []
    for fraction in fractions:
        reached = max(fraction + LEAST_GAP / 2, _stands_for(left, fraction) or 0.0)
        left = [planned for planned in left if planned > reached]
    return left


def _next_look(
    design: Design,
    series: LookSeries,
    looks: Sequence[RecordedLook],
    cohort: Cohort,
    closed: bool,
    dropped: Collection[str],
) -> PlannedLook | None:
    earlier = looks_at(series.added_arm, looks)
    planned = planned_information(series, earlier)
    if design.monitoring.looks is None or planned is None or (earlier and earlier[-1]["final"]):
        return None
    counted = counted_patients(design, cohort, dropped)
    information = series.information(counted)
    # A trial that has been closed or made smaller will never reach what was planned.
    most = min(planned, information if closed else series.planned_information or planned)
    if counted is not cohort:
        # Nor will one whose control has been dropped, as no more patients count.
        most = min(most, int(series.patients(counted).sum()))
    fractions = pending(design, [look["information_fraction"] for look in earlier])
    counts = [needed_for(fraction, planned) for fraction in fractions]
    ahead = [*(count for count in counts if count < most), most]
    # Of several that are overdue, only the last can still be taken.
    needs = max((count for count in ahead if count <= information), default=ahead[0])
    return PlannedLook(len(looks) + 1, needs == most, needs / planned, needs, information, series.added_arm)


def next_looks(
    design: Design, looks: Sequence[RecordedLook], cohort: Cohort, closed: bool, dropped: Collection[str]
) -> list[PlannedLook]:
    """That of the first arms and that of each added arm, with any that are due first."""
    still_open = [series for series in design.look_series if series.added_arm not in dropped]
    coming = [_next_look(design, series, looks, cohort, closed, dropped) for series in still_open]
    return sorted(filter(None, coming), key=lambda look: not look.due)


def next_looks_of(state: TrialState) -> list[PlannedLook]:
    if state.design.monitoring.looks is None:
        return []
    response = state.design.response
    closed = state.conduct.status == "closed"
    cohort = state.caught_up_randomiser().cohort
    if state.patients.steering_outcome or response.window_days or response.visit_gap_days:
        records = Records.of(state.patients, state.design)
        cohort = records.settled(records.holding(cohort, None), response, before_closing(state, state.time))
    return next_looks(state.design, state.monitoring.looks, cohort, closed, state.conduct.dropped)


def ending_series(state: TrialState) -> list[str | None]:
    """The series whose next look is the final one, and is due. None stands for the first arms.

    A closed trial gets no more data, so that holds for all its unfinished series, with a schedule or without.
    """
    if state.conduct.status != "closed":
        return [look.arm for look in next_looks_of(state) if look.final and look.due]
    finished = {look.get("arm") for look in state.monitoring.looks if look["final"]}
    return [series.added_arm for series in state.design.look_series if series.added_arm not in finished]


def _share(fraction: float) -> str:
    return f"{100 * fraction:.1f}%".replace(".0%", "%")


def deviation(
    design: Design,
    first_planned: int | None,
    earlier: Sequence[RecordedLook],
    look: RecordedLook,
    is_stopped: Callable[[str, str], bool] = lambda arm, subgroup: False,
) -> str | None:
    """How a look departs from the plan.

    `first_planned` is the information that was planned before any patient. `is_stopped` is `Snapshot.is_stopped`.
    """
    if look["final"]:
        return _final_deviation(design, first_planned, earlier, look) or _cut_short(earlier, look, is_stopped)
    if design.monitoring.looks is None:
        return None
    fraction = look["information_fraction"]
    left = pending(design, [taken["information_fraction"] for taken in earlier])
    if _stands_for(left, fraction) is not None:
        return None
    plan = f"its next at {_share(left[0])}" if left else "no further interim look"
    return (
        f"This look came at {_share(fraction)} of the information, and the plan had {plan}. Its boundary holds "
        "only if its timing did not depend on the results."
    )


def _final_deviation(
    design: Design, first_planned: int | None, earlier: Sequence[RecordedLook], look: RecordedLook
) -> str | None:
    fraction = look["information_fraction"]
    share = look["information"] / max(look["planned_information"], first_planned or 0)
    if share < 1 - TOLERANCE - 1e-9 and not as_advised(earlier, look):
        planned = "planned information" if share == fraction else "information first planned"
        return (
            f"The final look came at {_share(share)} of the {planned}, and spent all the alpha that was left. Its "
            "boundary and p-value hold only if the choice to end did not depend on the results."
        )
    if earlier and look["information"] <= earlier[-1]["information"] and has_new_crossing(earlier, look):
        return (
            "The final look had no more information than the look before it, and crossed only because it spent "
            "all the alpha that was left. That holds only if the choice to end did not depend on the results."
        )
    if design.monitoring.looks is not None and fraction > 1 + TOLERANCE + 1e-9:
        return f"The final look came late, at {_share(fraction)} of the planned information."
    return None


def _cut_short(
    earlier: Sequence[RecordedLook], look: RecordedLook, is_stopped: Callable[[str, str], bool]
) -> str | None:
    """It names no arm, as a coded report shows it."""
    subgroups = [
        row["subgroup"]
        for row in crossed_after_being_cut_short(earlier, look)
        if is_stopped(row["arm"], row["subgroup"]) or is_stopped(row["versus"], row["subgroup"])
    ]
    if not subgroups:
        return None
    return (
        f"In {listing(dict.fromkeys(subgroups))}, a comparison that an amendment had stopped early crossed only at "
        "the final look, which spent all the alpha that was left. That holds only if the choice to stop it did not "
        "depend on the results."
    )


def with_deviations(design: Design, first_planned: int | None, looks: Sequence[RecordedLook]) -> list[RecordedLook]:
    """Version 1 of the methods recorded none, and its early final looks need the mark no less."""
    marked = list(looks)
    for index, look in enumerate(looks):
        if look["method"] == 1:
            marked[index] = {**look, "deviation": deviation(design, first_planned, looks[:index], look)}
    return marked
