"""What to ship to each site.

Once a site has used `resupply_every` kits of any arms, its shelf is filled up again. Neither the moment nor the size of
a shipment then depends on which arms were used. The arms share the shelf as they are expected to be used, so that a
kit's wait there does not tell its arm. The shelf's size is fixed, so that it does not show the lean.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from caraway.design.kits import KitPlan
from caraway.design.openings import Openings
from caraway.design.subgroups import Closures
from caraway.ledger.kinds.kits import usable_after
from caraway.ledger.state import TrialState

#: An adaptive rule's expected use is the mean of the chances that so many of the latest patients had.
RECENT_PATIENTS = 40


class Proposal(NamedTuple):
    site: str | None
    kits: list[str]
    #: Arms of which the depot has too few. Nothing is proposed then, as the rest alone would tell.
    lacking: list[str]
    out_of_stock: bool


def shortfall(
    plan: KitPlan, size: int, shares: Mapping[str, float], held: Mapping[str, int], levels: Mapping[str, int]
) -> Counter[str]:
    """By arm, or nothing if no resupply is due.

    `shares` has the open arms, and `held` every arm. `levels` are what the site held after its last shipment.
    """
    # A dropped arm is kept as it was, so that the site sees no change.
    of_dropped_arms = Counter[str]()
    for arm in held:
        level = levels.get(arm, size // len(held))
        if arm not in shares and level > held[arm]:
            of_dropped_arms[arm] = level - held[arm]
    if levels and any(arm not in levels for arm in held):
        # An added arm's kits must not come in a parcel of their own.
        return Counter({arm: max(levels.get(arm, 0) - held[arm], 0) + plan.stock_per_arm for arm in held})
    # A site that was given more than the plan says is kept at that, or its first shipment would be of one arm alone.
    room = max(size, sum(levels.values())) - sum(held.values())
    lacking = sum(max(plan.least_per_arm - held[arm], 0) for arm in shares)
    if max(room, lacking) < plan.resupply_every:
        return Counter()
    to_share = max(room - of_dropped_arms.total(), lacking)
    return of_dropped_arms + plan.share_out(to_share, held, shares)


def expected_shares(state: TrialState) -> dict[str, float]:
    """Of the open arms."""
    design = state.design
    conduct = state.conduct
    shares = design.planned_shares if conduct.closures == Closures() else _planned_shares(conduct.openings)
    if design.adapts:
        recent = state.patients.all[-RECENT_PATIENTS:]
        chances = [
            patient.probabilities
            for patient in recent
            if patient.probabilities and conduct.allocates_as(patient.design_version)
        ]
        if chances:
            shares = dict(zip(design.arms, np.mean(chances, axis=0).tolist(), strict=True))
    return {arm: shares[arm] for arm in conduct.openings.open_arms}


def _planned_shares(openings: Openings) -> dict[str, float]:
    """The planned ratio among each subgroup's open arms, weighted by the subgroup's planned share of the patients."""
    design = openings.design
    partition = design.partition
    sizes: dict[str | None, float] = dict(zip(partition.names, partition.shares, strict=True))
    if not partition.holds_everyone:
        # Patients in no subgroup may come though none was planned.
        sizes[None] = max(1 - sum(partition.shares), 0.001)
    ratio = design.planned_shares
    use = dict.fromkeys(design.arms, 0.0)
    for subgroup, size in sizes.items():
        arms = openings.arms_in(subgroup)
        for arm in arms:
            use[arm] += size * ratio[arm] / sum(ratio[other] for other in arms)
    return {arm: share / sum(use.values()) for arm, share in use.items()}


def needed_at(state: TrialState, site: str | None) -> Counter[str]:
    design = state.design
    assert design.kits
    # By the first design, so that no amendment to the rule shows on the shelf.
    first = state.conduct.rules[0].design
    size = math.ceil(first.shelf_size * len(design.arms) / len(first.arms))
    after = usable_after(state, state.today)
    held = {arm: state.kits.held(site, arm, after) for arm in design.arms}
    return shortfall(design.kits, size, expected_shares(state), held, state.kits.levels.get(site, {}))


class Need(NamedTuple):
    site: str | None
    kits: Counter[str]
    out_of_stock: bool


class Demand(NamedTuple):
    """All that proposals are made from. It is quick to take, and they can then be made with the trial free."""

    needs: list[Need]
    #: The usable kits, by arm.
    depot: dict[str, list[str]]
    open_arms: list[str]
    #: What the order of the depot's kits follows from.
    key: str

    @classmethod
    def of(cls, state: TrialState) -> "Demand":
        design = state.design
        after = usable_after(state, state.today)
        open_arms = state.conduct.openings.open_arms
        sites: list[str | None] = [*design.sites] or [None]
        needs = []
        for site in sites:
            if state.sites[site].suspended:
                continue
            if wanted := needed_at(state, site):
                out_of_stock = not state.kits.has_each(site, open_arms, after)
                needs.append(Need(site, wanted, out_of_stock))
        depot = {}
        if needs:
            depot = {arm: state.kits.shelf("depot", None, arm).usable(after) for arm in design.arms}
        return cls(needs, depot, open_arms, state.first_hash)

    def _shuffled(self, codes: list[str]) -> list[str]:
        return sorted(codes, key=lambda code: hashlib.sha256(f"{self.key} {code}".encode()).digest())

    def proposals(self) -> Iterator[Proposal]:
        # At random, and not the oldest first: the arm that is used most would reach the next lot alone.
        depot = {arm: self._shuffled(codes) for arm, codes in self.depot.items()}
        dropped = [arm for arm in depot if arm not in self.open_arms]
        for site, wanted, out_of_stock in self.needs:
            for arm in dropped:
                missing = wanted[arm] - len(depot[arm])
                if missing > 0:
                    # The open arms make up the number, in turn.
                    wanted[arm] -= missing
                    wanted.update(self.open_arms[index % len(self.open_arms)] for index in range(missing))
            lacking = [arm for arm, codes in depot.items() if wanted[arm] > len(codes)]
            chosen = [] if lacking else [depot[arm].pop() for arm in wanted.elements()]
            yield Proposal(site, sorted(chosen), lacking, out_of_stock)
