"""How the trial's patients were allocated, and each change to that. `exclude` leaves nobody out of it."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from caraway.design import Design
from caraway.design.amendment import Changes
from caraway.design.fields import fold
from caraway.report.schema import AllocationChange, AllocationHistory
from caraway.report.snapshot import Snapshot
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.allocation.rules.winners import Urn
from caraway.stats.linalg import Array

#: An amendment as the ledger sums it up.
Amendment = dict[str, Any]


def allocation_history(snapshot: Snapshot) -> AllocationHistory:
    snapshot = snapshot.whole or snapshot
    design = snapshot.design
    phases = snapshot.phases
    by_the_rule = allocated_here(snapshot)[phases["burn_in"] :]
    chances = snapshot.cohort.chance[0, by_the_rule]
    of_open_arms = chances[chances > 0]
    return AllocationHistory.of(
        rule=design.allocation.rule,
        adaptive=design.adapts,
        outcome=design.allocation.outcome,
        settings=_disclosed(design.allocation.model_dump(exclude={"rule", "outcome"}), snapshot),
        steering_covariates=steering_covariates(snapshot),
        burn_in=design.burn_in if design.adapts else None,
        adapted_after=int(by_the_rule[0]) if design.adapts and len(by_the_rule) else None,
        fits=sum(1 for _ in groupby(filter(None, snapshot.past_fits.fits))),
        least_chance=of_open_arms.min() if len(of_open_arms) else None,
        greatest_chance=of_open_arms.max() if len(of_open_arms) else None,
        imported=phases["imported"],
        manual=phases["manual"],
        in_burn_in=phases["burn_in"],
        by_the_rule=phases["adaptive"] + phases["fixed"],
        by_the_fallback=phases["fallback"],
        changes=list(allocation_changes(snapshot)),
    )


def allocated_here(snapshot: Snapshot) -> Array:
    """The indices of the patients whom the service allocated. Imports end before the first of them."""
    not_by_hand = np.delete(np.arange(snapshot.cohort.size), snapshot.marked["manual"])
    return not_by_hand[snapshot.phases["imported"] :]


def steering_covariates(snapshot: Snapshot) -> list[str]:
    """Those by which an adaptive rule tells patients apart."""
    design = snapshot.design
    rule = snapshot.rule
    if not isinstance(rule, AdaptiveRule):
        return []
    # The urn knows only its factors.
    if isinstance(rule, Urn):
        return [rule.layout.factors[factor] for factor in rule.factors]
    return [covariate.name for covariate in design.covariates if covariate.steers is not False]


def allocation_changes(snapshot: Snapshot) -> Iterator[AllocationChange]:
    """Amendments are cumulative, so one that repeats an earlier one adds nothing."""
    so_far: list[dict[str, Any]] = []
    plans = [plan.model_dump() for plan in snapshot.allocation_plans]
    for amendment, (before, after) in zip(snapshot.amendments, pairwise(plans), strict=True):
        new = [step for step in _steps(amendment, snapshot.design) if step not in so_far]
        so_far += new
        if changed := [name for name in after if after[name] != before.get(name)]:
            settings = _disclosed({name: after[name] for name in changed}, snapshot)
            earlier = _disclosed({name: before[name] for name in changed if name in before}, snapshot)
            new.append({"kind": "settings", "settings": settings, "earlier_settings": earlier})
        for step in new:
            change = AllocationChange.of(
                ledger_position=amendment["ledger_position"],
                time=amendment["time"],
                after_patient=amendment["enrolled"],
                reason=amendment["reason"],
                **{"arm": None, "subgroup": None, "settings": {}, "earlier_settings": {}, **step},
            )
            # A reason is free text, and may name an arm.
            yield change.model_copy(update={"arm": None, "reason": None}) if snapshot.coded else change


def _steps(amendment: Amendment, design: Design) -> Iterator[dict[str, Any]]:
    """The arms that it adds, and all that stands dropped or closed after it."""
    if adding := amendment["changes"].get("add_arms"):
        names = {fold(arm.name) for arm in Changes.parse({"add_arms": adding}).add_arms}
        for arm in design.added_arms or ():
            if fold(arm.name) in names:
                yield {"kind": "arm_added", "arm": arm.name}
    for name in amendment["dropped_arms"]:
        yield {"kind": "arm_dropped", "arm": name}
    for subgroup, dropped in amendment.get("dropped_in_subgroups", {}).items():
        for name in dropped:
            yield {"kind": "arm_dropped", "arm": name, "subgroup": subgroup}
    for subgroup in amendment.get("closed_subgroups", ()):
        yield {"kind": "subgroup_closed", "subgroup": subgroup}


def _disclosed(settings: dict[str, Any], snapshot: Snapshot) -> dict[str, Any]:
    """A reader who knows the protocol's ratio could name the coded arms by it."""
    return {name: None if snapshot.coded and name == "weights" else value for name, value in settings.items()}
