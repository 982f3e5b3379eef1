"""A trial with letters for its arms, for a committee that would rather not know which is which.

With two arms either may be A, so everything is worked out again with A in the control's place. With more, A is the
control, as every comparison shows, and the others are shuffled.
"""

import hashlib
from dataclasses import replace
from string import ascii_uppercase
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.errors import Invalid
from caraway.report.analysis import Snapshot
from caraway.report.schedule import deviation
from caraway.stats.cohort import Cohort

OPPOSITE_DECISIONS = {"arm_better": "arm_worse", "arm_worse": "arm_better"}
#: Of a look's comparison. They stay as they are when its two arms change places.
SYMMETRIC_FIELDS = ("std_error", "overall_p_value")


def order(design: Design, key: str) -> list[int]:
    """The arms that A, B and so on stand for. `key` must be unknown to the report's readers, and never change."""

    def lot(arm: int) -> bytes:
        return hashlib.sha256(f"arm code {key} {arm}".encode()).digest()

    shuffled = sorted(range(len(design.first_arms)), key=lot)
    if len(shuffled) == 2:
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
    looks = [_look(look, letters, withheld) for look in snapshot.looks]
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


def _look(look: dict[str, Any], letters: dict[str, str], withheld: bool) -> dict[str, Any]:
    rows = [] if withheld else [_row(row, letters) for row in look["comparisons"]]
    # A reason is free text, and may name an arm.
    return {**look, "reason": None, "comparisons": sorted(rows, key=lambda row: row["arm"])}


def _row(row: dict[str, Any], letters: dict[str, str]) -> dict[str, Any]:
    if len(letters) == 2:
        # Conditional power is of benefit to the arm that is not the control.
        row = {name: value for name, value in row.items() if "power" not in name}
    row = {**row, "arm": letters[row["arm"]], "versus": letters[row["versus"]]}
    return row if row["versus"] == "A" else _turned(row)


def _turned(row: dict[str, Any]) -> dict[str, Any]:
    """The comparison the other way round: differences change sign, ratios invert, and intervals' ends change places."""
    turned = {**row, "arm": row["versus"], "versus": row["arm"]}
    turned["decision"] = OPPOSITE_DECISIONS.get(row["decision"], row["decision"])
    for name, value in row.items():
        if not isinstance(value, float) or name in SYMMETRIC_FIELDS:
            continue
        counterpart = name.replace("lower", "upper") if "lower" in name else name.replace("upper", "lower")
        if "hazard_ratio" in name:
            turned[counterpart] = 1 / value if value else None
        else:
            # A plain minus would make −0.0 of 0, which would tell that the row was turned.
            turned[counterpart] = 0.0 - value
    return turned
