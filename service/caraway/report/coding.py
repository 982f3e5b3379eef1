"""A trial with letters for its arms, for a committee that would rather not know which is which.

With two arms either may be A, so everything is worked out again with A in the control's place. With more, A is the
control, as every comparison shows, and the others are shuffled. With no control, all are shuffled.
"""

import hashlib
from dataclasses import replace
from string import ascii_uppercase
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.design.subgroups import Closures
from caraway.errors import Invalid
from caraway.report.schedule import deviation
from caraway.report.snapshot import Snapshot
from caraway.stats.cohort import Cohort

OPPOSITE_DECISIONS = {"arm_better": "arm_worse", "arm_worse": "arm_better"}
#: Of a look's comparison. They stay as they are when its two arms change places.
SYMMETRIC_FIELDS = (
    *("std_error", "overall_p_value", "conditional_power"),
    *("information_fraction", "boundary", "boundary_probability", "alpha", "followed_to"),
)


def order(design: Design, key: str) -> list[int]:
    """The arms that A, B and so on stand for. `key` must be unknown to the report's readers, and never change."""

    def lot(arm: int) -> bytes:
        return hashlib.sha256(f"arm code {key} {arm}".encode()).digest()

    shuffled = sorted(range(len(design.first_arms)), key=lot)
    if len(shuffled) == 2 or not design.has_control:
        return shuffled
    return [0, *(arm for arm in shuffled if arm != 0)]


def codes(design: Design, key: str) -> dict[str, str]:
    return {letter: design.arms[arm] for letter, arm in zip(ascii_uppercase, order(design, key), strict=False)}


def coded(snapshot: Snapshot) -> Snapshot:
    design = snapshot.design
    if design.added_arms:
        raise Invalid.field(
            "coded", "cannot hide the arms once one has been added, as its fewer patients would name it"
        )
    arms = order(design, snapshot.key)
    letters = {arm: letter for letter, arm in codes(design, snapshot.key).items()}
    # Such a plan treats the control differently, so its findings would name it.
    withheld = len(arms) == 2 and bool(design.monitoring.sides == 1 or design.monitoring.futility)
    coded_design = _design(design, arms, withheld)
    dropped = sorted(letters[arm] for arm in snapshot.dropped)
    looks = [_look(look, design, letters, withheld) for look in snapshot.looks]
    if withheld:
        # Whether an early end was as the plan advised would name the control too.
        for index, look in enumerate(looks):
            look["deviation"] = deviation(coded_design, snapshot.first_planned, looks[:index], look)
    return replace(
        snapshot,
        design=coded_design,
        rule=coded_design.rule(dropped),
        cohort=_cohort(snapshot.cohort, arms),
        fit=None,
        past_fits=replace(snapshot.past_fits, arms=arms),
        dropped=dropped,
        closures=_closures(snapshot, letters),
        looks=looks,
        coded=True,
        findings_withheld=withheld,
    )


def _design(design: Design, arms: list[int], withheld: bool) -> Design:
    fields = design.model_dump()
    fields["arms"] = list(ascii_uppercase[: len(arms)])
    if weights := design.allocation.weights:
        fields["allocation"]["weights"] = [weights[arm] for arm in arms]
    if withheld:
        alpha = design.monitoring.two_sided_alpha
        fields["monitoring"] |= {"alpha": alpha, "sides": 2, "margin": None, "futility": None}
    return Design.model_validate(fields)


def _cohort(original: Cohort, arms: list[int]) -> Cohort:
    cohort = original.copy()
    place_of_arm = np.argsort(arms)
    cohort.arm[:] = place_of_arm[cohort.arm]
    cohort.chance[:] = cohort.chance[:, :, arms]
    # Each arm's bit moves to its new place.
    cohort.barred[:] = sum(((cohort.barred >> arm) & 1) << place for place, arm in enumerate(arms))
    return cohort


def _closures(snapshot: Snapshot, letters: dict[str, str]) -> Closures:
    closures = snapshot.closures
    names = [subgroup.name for subgroup in snapshot.design.subgroups or ()]
    if len(letters) == 2:
        # To drop one of two arms is to close the subgroup, and whoever dropped it would know its letter.
        return Closures(closed=[name for name in names if name in closures.closed or name in closures.dropped])
    dropped = {name: sorted(letters[arm] for arm in arms) for name, arms in closures.dropped.items()}
    return Closures(dropped, closures.closed)


def _look(look: dict[str, Any], design: Design, letters: dict[str, str], withheld: bool) -> dict[str, Any]:
    rows = [] if withheld else [_row(row, design, letters) for row in look["comparisons"]]
    subgroups = [row.get("subgroup") for row in rows]
    rows.sort(key=lambda row: (subgroups.index(row.get("subgroup")), row["versus"], row["arm"]))
    ranks = {rank: look.get(rank) and letters[look[rank]] for rank in ("best", "worst")}
    # A reason is free text, and may name an arm.
    return {**look, **ranks, "reason": None, "comparisons": rows}


def _row(row: dict[str, Any], design: Design, letters: dict[str, str]) -> dict[str, Any]:
    if len(letters) == 2 and design.has_control:
        # Conditional power is of benefit to the arm that is not the control.
        row = {name: value for name, value in row.items() if "power" not in name}
    row = {**row, "arm": letters[row["arm"]], "versus": letters[row["versus"]]}
    return row if row["versus"] < row["arm"] else _turned(row)


def _turned(row: dict[str, Any]) -> dict[str, Any]:
    """The comparison the other way round: differences change sign, ratios invert, and intervals' ends change places."""
    turned = {**row, "arm": row["versus"], "versus": row["arm"]}
    turned["decision"] = OPPOSITE_DECISIONS.get(row["decision"], row["decision"])
    for name, value in row.items():
        if not isinstance(value, float) or name in SYMMETRIC_FIELDS:
            continue
        counterpart = name.replace("lower", "upper") if "lower" in name else name.replace("upper", "lower")
        if name == "probability_better":
            turned[name] = 1 - value
        elif "hazard_ratio" in name:
            turned[counterpart] = 1 / value if value else None
        else:
            # A plain minus would make −0.0 of 0, which would tell that the row was turned.
            turned[counterpart] = 0.0 - value
    return turned
