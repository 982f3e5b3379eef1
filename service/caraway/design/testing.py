"""From a design to the hypotheses that its plan tests, and the comparisons that its report shows."""

from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

from caraway.design.fields import nested
from caraway.design.hypotheses import Hypothesis, LookSeries
from caraway.design.platform import AddedArm
from caraway.stats.cohort import Question

if TYPE_CHECKING:
    from caraway.design.trial import Design


def check_plan(design: "Design") -> None:
    """Refuse what subgroups, or the lack of a control, leave without a meaning."""
    monitoring = design.monitoring
    if monitoring.everyone is False and not design.subgroups:
        raise nested("monitoring.everyone", "cannot be false without subgroups, as nothing would be tested")
    if design.has_control:
        return
    needs_a_control = {
        "monitoring.margin": monitoring.margin,
        "monitoring.sides": monitoring.sides == 1,
        "monitoring.futility": monitoring.futility,
        "allocation.control_share": design.allocation.control_share,
        "subgroups": design.subgroups,
        "added_arms": design.added_arms,
    }
    reasons = {
        "monitoring.sides": "must be 2 with `control: false`, as either arm of a pair may be the better",
        "subgroups": "need a control: with `control: false`, the plan finds the best arm for everyone alone",
        "added_arms": "need a control: with `control: false`, all of alpha is shared among the first arms' pairs",
    }
    for setting, is_used in needs_a_control.items():
        if is_used:
            raise nested(setting, reasons.get(setting, "is about the control, and `control: false` says there is none"))


def comparisons(design: "Design") -> list[Hypothesis]:
    """Each later arm against the control, or with no control every pair, in everyone."""
    first = design.first_arms
    pairs = list(combinations(first, 2))
    if design.has_control:
        pairs = pairs[: len(first) - 1]
    compared = sharing_alpha(design, pairs)
    for arm in design.added_arms or ():
        compared += sharing_alpha(design, [(first[0], arm.name)], arm)
    return compared


def sharing_alpha(design: "Design", pairs: list[tuple[str, str]], added: AddedArm | None = None) -> list[Hypothesis]:
    """For pairs of a comparator and an arm, in everyone."""
    return [
        Hypothesis(
            arm=arm,
            comparator=comparator,
            subgroup=None,
            question=Question(design.arms.index(arm), design.arms.index(comparator)),
            two_sided_alpha=design.monitoring.as_two_sided(_alpha(design, added)) / len(pairs),
            planned_patients=(added or design).max_patients,
            share=1.0,
            added=bool(added),
        )
        for comparator, arm in pairs
    ]


def by_subgroup(design: "Design", compared: list[Hypothesis]) -> list[Hypothesis]:
    """Comparisons in everyone, as the plan tests them: subgroup by subgroup, and last in everyone if it says so."""
    if not design.subgroups:
        return compared
    partition = design.partition
    tested = [in_subgroup(design, overall, place) for place in range(len(partition.names)) for overall in compared]
    if design.monitoring.everyone:
        weight = 1 - sum(partition.weights)
        tested += [replace(overall, two_sided_alpha=overall.two_sided_alpha * weight) for overall in compared]
    return tested


def in_subgroup(design: "Design", overall: Hypothesis, place: int) -> Hypothesis:
    partition = design.partition
    return replace(
        overall,
        subgroup=partition.names[place],
        question=overall.question._replace(subgroup=place),
        two_sided_alpha=overall.two_sided_alpha * partition.weights[place],
        share=partition.shares[place],
    )


def look_series(design: "Design", added: AddedArm | None) -> LookSeries:
    """That of an added arm, or of the first arms."""
    arms = [added.name] if added else design.first_arms
    hypotheses = by_subgroup(design, [overall for overall in design.comparisons if overall.arm in arms])
    counts_events = design.response.kind.size_field == "max_events"
    return LookSeries(
        added_arm=added.name if added else None,
        hypotheses=tuple(hypotheses),
        alpha=_alpha(design, added),
        boundaries=design.monitoring.boundaries(hypotheses[0].two_sided_alpha),
        outcome=design.response.kind,
        planned_information=(added or design.monitoring).max_events
        if counts_events
        else (added or design).max_patients,
        opened_after=added.after if added else 0,
    )


def _alpha(design: "Design", added: AddedArm | None) -> float:
    return (added and added.alpha) or design.monitoring.alpha
