"""Where a trial stands against its schedule of looks."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from caraway.design import Design
from caraway.design.monitoring import LEAST_GAP, needed_for
from caraway.ledger.state import TrialState
from caraway.stats.cohort import Cohort

#: A look within this much information of a planned one stands for it.
TOLERANCE = 0.1

Look = dict[str, Any]


class NextLook(NamedTuple):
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


def looks_at(arm: str | None, looks: Sequence[Look]) -> list[Look]:
    """Those at an added arm, or with None, at the arms with which the trial began."""
    return [each for each in looks if each.get("arm") == arm]


def information(design: Design, cohort: Cohort, arm: str | None = None) -> int:
    """Responses or events: in the whole trial, or among those who could have had an added arm and the control."""
    counted = cohort.responded & cohort.concurrent(design.arms.index(arm)) if arm else cohort.responded
    return int((counted * cohort.extra if design.censored else counted).sum())


def planned_information(design: Design, looks: Sequence[Look]) -> int | None:
    """Frozen at the first look: an amendment must not rewrite what has been spent."""
    return looks[0]["planned_information"] if looks else design.planned_information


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


def next_look(design: Design, looks: Sequence[Look], information: int, closed: bool) -> NextLook | None:
    planned = planned_information(design, looks)
    if design.monitoring.looks is None or planned is None or (looks and looks[-1]["final"]):
        return None
    # A trial that has been closed or made smaller will never reach what was planned.
    most = min(planned, information if closed else design.planned_information or planned)
    interim = pending(design, [each["information_fraction"] for each in looks])
    ahead = [*(count for each in interim if (count := needed_for(each, planned)) < most), most]
    # Of several that are overdue, only the last can still be taken.
    needs = max((count for count in ahead if count <= information), default=ahead[0])
    return NextLook(len(looks) + 1, needs == most, needs / planned, needs, information)


def next_looks(
    design: Design, looks: Sequence[Look], cohort: Cohort, closed: bool, dropped: Collection[str]
) -> list[NextLook]:
    """That of the first arms and that of each added arm, with any that are due first."""
    found = []
    for arm in (None, *(each for each in design.arms[len(design.first_arms) :] if each not in dropped)):
        if look := next_look(design.plan_of(arm), looks_at(arm, looks), information(design, cohort, arm), closed):
            found.append(look._replace(number=len(looks) + 1, arm=arm))
    return sorted(found, key=lambda look: not look.due)


def next_looks_of(state: TrialState) -> list[NextLook]:
    if state.design.monitoring.looks is None:
        return []
    closed = state.conduct.status == "closed"
    return next_looks(state.design, state.monitoring.looks, state.randomiser.cohort, closed, state.conduct.dropped)


def _share(fraction: float) -> str:
    return f"{100 * fraction:.1f}%".replace(".0%", "%")


def deviation(design: Design, first_planned: int | None, earlier: Sequence[Look], look: Look) -> str | None:
    """How a look departs from the plan. `first_planned` is the information that was planned before any patient."""
    fraction = look["information_fraction"]
    schedule = design.monitoring.looks
    if look["final"]:
        share = look["information"] / max(look["planned_information"], first_planned or 0)
        if share < 1 - TOLERANCE - 1e-9 and not _as_advised(earlier, look):
            planned = "planned information" if share == fraction else "information first planned"
            return (
                f"The final look came at {_share(share)} of the {planned}, and spent all the alpha that was left. Its "
                "boundary and p-value hold only if the choice to end did not depend on the results."
            )
        if earlier and look["information"] <= earlier[-1]["information"] and _wins(earlier, look):
            return (
                "The final look had no more information than the look before it, and crossed only because it spent "
                "all the alpha that was left. That holds only if the choice to end did not depend on the results."
            )
        if schedule is not None and fraction > 1 + TOLERANCE + 1e-9:
            return f"The final look came late, at {_share(fraction)} of the planned information."
    elif schedule is not None:
        left = pending(design, [each["information_fraction"] for each in earlier])
        if _stands_for(left, fraction) is None:
            plan = f"its next at {_share(left[0])}" if left else "no further interim look"
            return (
                f"This look came at {_share(fraction)} of the information, and the plan had {plan}. Its boundary holds "
                "only if its timing did not depend on the results."
            )
    return None


def _crossed(looks: Sequence[Look]) -> set[str]:
    return {each["arm"] for look in looks for each in look["comparisons"] if each["crossed"]}


def _wins(earlier: Sequence[Look], look: Look) -> bool:
    return not _crossed([look]) <= _crossed(earlier)


def _as_advised(earlier: Sequence[Look], look: Look) -> bool:
    """Whether the plan itself said to stop, and ending early has won no arm a crossing."""
    decisions = {each["decision"] for taken in earlier[-1:] for each in taken["comparisons"]}
    return (decisions == {"futile"} or bool(_crossed(earlier))) and not _wins(earlier, look)


def with_deviations(design: Design, first_planned: int | None, looks: Sequence[Look]) -> list[Look]:
    """Version 0.1.0 recorded none, and its early final looks need the mark no less."""
    return [
        look if look["method"] > 1 else {**look, "deviation": deviation(design, first_planned, looks[:index], look)}
        for index, look in enumerate(looks)
    ]
