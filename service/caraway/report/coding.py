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


def order(design: Design, key: str) -> list[int]:
    """The arms that A, B and so on stand for. `key` must be unknown to the report's readers, and never change."""
    shuffled = sorted(
        range(len(design.first_arms)), key=lambda k: hashlib.sha256(f"arm code {key} {k}".encode()).digest()
    )
    return shuffled if len(shuffled) == 2 else [0, *(k for k in shuffled if k)]


def codes(design: Design, key: str) -> dict[str, str]:
    return {letter: design.arms[k] for letter, k in zip(ascii_uppercase, order(design, key), strict=False)}


def coded(snapshot: Snapshot) -> Snapshot:
    if snapshot.design.added_arms:
        raise Invalid.field(
            "coded", "cannot hide the arms once one has been added, as its fewer patients would name it"
        )
    design = snapshot.design
    arms = order(snapshot.design, snapshot.key)
    letters = {arm: letter for letter, arm in codes(design, snapshot.key).items()}
    fields = {**design.model_dump(), "arms": list(letters.values())}
    if weights := fields["allocation"].get("weights"):
        fields["allocation"]["weights"] = [weights[k] for k in arms]
    monitoring = design.monitoring
    withheld = len(arms) == 2 and bool(monitoring.sides == 1 or monitoring.futility)
    if withheld:
        # Such a plan treats the control differently, so its findings would name it.
        fields["monitoring"] |= {"alpha": monitoring.two_sided_alpha, "sides": 2, "margin": None, "futility": None}
    renamed = Design.model_validate(fields)
    cohort = snapshot.cohort.copy()
    cohort.arm[:] = np.argsort(arms)[cohort.arm]
    cohort.chance[:] = cohort.chance[:, :, arms]
    cohort.barred[:] = sum((cohort.barred >> arm & 1) << place for place, arm in enumerate(arms))
    dropped = sorted(letters[arm] for arm in snapshot.dropped)
    looks = [_look(each, letters, withheld) for each in snapshot.looks]
    for index, look in enumerate(looks if withheld else ()):
        # Whether an early end was as the plan advised would name the control too.
        look["deviation"] = deviation(renamed, snapshot.first_planned, looks[:index], look)
    return replace(
        snapshot,
        design=renamed,
        rule=renamed.rule(dropped),
        cohort=cohort,
        fit=None,
        dropped=dropped,
        looks=looks,
        coded=True,
        findings_withheld=withheld,
    )


def _look(look: dict[str, Any], letters: dict[str, str], withheld: bool) -> dict[str, Any]:
    rows = [] if withheld else [_row(each, letters) for each in look["comparisons"]]
    # A reason is free text, and may name an arm.
    return {**look, "reason": None, "comparisons": sorted(rows, key=lambda row: row["arm"])}


def _row(row: dict[str, Any], letters: dict[str, str]) -> dict[str, Any]:
    arm = letters[row["arm"]]
    versus = letters[row["versus"]]
    # With two arms, conditional power is of benefit to the one that is not the control.
    kept = {name: value for name, value in row.items() if len(letters) > 2 or "power" not in name}
    if versus == "A":
        return {**kept, "arm": arm, "versus": versus}
    turned = {"arm": versus, "versus": arm}
    turned["decision"] = {"arm_better": "arm_worse", "arm_worse": "arm_better"}.get(row["decision"], row["decision"])
    for name, value in kept.items():
        if isinstance(value, float) and name not in ("std_error", "overall_p_value"):
            other = name.replace("lower", "upper") if "lower" in name else name.replace("upper", "lower")
            kept = {**kept, other: (1 / value if value else None) if "hazard_ratio" in name else 0.0 - value}
    return kept | turned
