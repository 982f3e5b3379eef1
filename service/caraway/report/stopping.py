"""What the looks on record have settled, and so whether the plan itself advised an early end."""

from collections.abc import Sequence
from typing import Any

#: The body of a look's entry, without its report.
RecordedLook = dict[str, Any]
#: One of its comparisons.
RecordedRow = dict[str, Any]

#: A look within this much information of a planned one stands for it.
TOLERANCE = 0.1


def _crossings(looks: Sequence[RecordedLook]) -> set[tuple[str | None, ...]]:
    rows = [row for look in looks for row in look["comparisons"]]
    tests = {(row["arm"], row["versus"], row.get("subgroup")) for row in rows if row["crossed"]}
    return tests | {(rank, look[rank]) for look in looks for rank in ("best", "worst") if look.get(rank)}


def has_new_crossing(earlier: Sequence[RecordedLook], look: RecordedLook) -> bool:
    return bool(_crossings([look]) - _crossings(earlier))


def histories(looks: Sequence[RecordedLook]) -> list[tuple[RecordedRow, ...]]:
    """Each hypothesis's rows at the looks of one series."""
    return list(zip(*(look["comparisons"] for look in looks), strict=True))


def has_crossed(rows: Sequence[RecordedRow]) -> bool:
    return any(row["crossed"] for row in rows)


def was_futile(rows: Sequence[RecordedRow]) -> bool:
    return any(row["decision"] == "futile" for row in rows)


def as_advised(earlier: Sequence[RecordedLook], look: RecordedLook) -> bool:
    """Whether the plan itself said to stop, and ending early has won no crossing."""
    if not (earlier and look["comparisons"]):
        return False
    if any(row.get("subgroup") for row in look["comparisons"]):
        return _every_subgroup_has_ended(earlier, look)
    if has_new_crossing(earlier, look):
        return False
    if look.get("best_boundary") is not None:
        # One pair's crossing leaves open which arm is the best.
        return any(taken["best"] for taken in earlier)
    last_decisions = {row["decision"] for row in earlier[-1]["comparisons"]}
    return last_decisions == {"futile"} or bool(_crossings(earlier))


def _every_subgroup_has_ended(earlier: Sequence[RecordedLook], look: RecordedLook) -> bool:
    """A crossing in everyone ends them all."""
    by_subgroup: dict[str | None, list[tuple[RecordedRow, ...]]] = {}
    for rows in histories([*earlier, look]):
        by_subgroup.setdefault(rows[0]["subgroup"], []).append(rows)
    in_everyone = by_subgroup.pop(None, [])
    if any(map(_is_newly_crossed, in_everyone)):
        return False
    if any(map(has_crossed, in_everyone)) and not has_new_crossing(earlier, look):
        return True
    return all(map(_has_ended, by_subgroup.values()))


def _is_newly_crossed(rows: Sequence[RecordedRow]) -> bool:
    return rows[-1]["crossed"] and not has_crossed(rows[:-1])


def _has_ended(hypotheses: Sequence[Sequence[RecordedRow]]) -> bool:
    """One subgroup: it has reached its own planned size, or an arm had crossed in it, or every arm was given up."""
    information = max(rows[-1]["information_fraction"] for rows in hypotheses)
    if abs(information - 1) <= TOLERANCE + 1e-9:
        return True
    # An arm that was given up can be found harmful, which stopping did nothing to bring about.
    if any(_is_newly_crossed(rows) and not _is_harm_after_futility(rows) for rows in hypotheses):
        return False
    return any(has_crossed(rows[:-1]) for rows in hypotheses) or all(_is_given_up(rows[:-1]) for rows in hypotheses)


def _is_harm_after_futility(rows: Sequence[RecordedRow]) -> bool:
    return rows[-1]["decision"] == "arm_worse" and was_futile(rows)


def _is_given_up(rows: Sequence[RecordedRow]) -> bool:
    """Futile at the last look, or at an earlier one and stopped since. A stopped arm has no conditional power."""
    return rows[-1]["decision"] == "futile" or (was_futile(rows) and rows[-1]["conditional_power"] is None)


def crossed_after_being_cut_short(earlier: Sequence[RecordedLook], look: RecordedLook) -> list[RecordedRow]:
    """The final look's rows in subgroups that have crossed for the first time, well short of their information."""
    if not any(row.get("subgroup") for row in look["comparisons"]):
        return []
    return [
        rows[-1]
        for rows in histories([*earlier, look])
        if rows[-1]["subgroup"] and rows[-1]["information_fraction"] < 1 - TOLERANCE - 1e-9
        if _is_newly_crossed(rows) and not _is_harm_after_futility(rows)
    ]
