"""What dropping an arm or closing a subgroup does to the analysis, in words for whoever decides it."""

from collections.abc import Iterator

from caraway.design import Design
from caraway.design.amendment import Changes
from caraway.design.fields import fold, listing
from caraway.design.openings import Openings


def of_dropping_the_control(design: Design, subgroup: str | None = None) -> str:
    where = f" in the subgroup {subgroup}" if subgroup else ""
    return (
        f"Once {design.arms[0]}, the control, is dropped{where}, the plan's looks learn nothing from later patients"
        f"{' there' if subgroup else ''}, so its tests keep only the power that the earlier ones give them. The report "
        "then compares the other arms in pairs, but outside the plan's error control."
    )


def of_stopping_in_a_subgroup(design: Design) -> str:
    consequence = "That retires its test in everyone"
    if not design.monitoring.everyone:
        consequence = "Its comparison in everyone can then support no claim"
    return (
        f"An arm that stops in a subgroup gets its later patients from the others alone. {consequence}, as the results "
        "chose who is in it. Its tests in the other subgroups go on."
    )


def of_amendment(changes: Changes, after: Openings) -> Iterator[str]:
    """They follow from what was asked, so a retry is told them too."""
    design = after.design
    names = [subgroup.name for subgroup in design.subgroups or ()]
    subgroup = next((name for name in names if fold(name) == fold(changes.subgroup or "")), None)
    if design.has_control and fold(design.arms[0]) in map(fold, changes.drop_arms):
        yield of_dropping_the_control(design, subgroup)
    if subgroup or changes.close_subgroups:
        yield of_stopping_in_a_subgroup(design)
    short_of_arms = [name for name in after.closed_subgroups if name not in after.closures.closed]
    if changes.drop_arms and short_of_arms:
        yield f"With under two arms left, these subgroups take no more patients: {listing(short_of_arms)}."
