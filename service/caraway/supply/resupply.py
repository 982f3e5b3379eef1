"""What to ship to each site.

Once a site has used `resupply_every` kits of any arms, every arm is filled up again. Neither the moment nor the size of
a shipment then depends on which arms were used.
"""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from caraway.design.kits import KitPlan
from caraway.ledger.kinds.kits import usable_after
from caraway.ledger.state import TrialState


class Proposal(NamedTuple):
    site: str | None
    kits: list[str]
    #: Arms of which the depot has too few. Nothing is proposed then, as the rest alone would tell.
    lacking: list[str]
    out_of_stock: bool


def shortfall(
    plan: KitPlan, held: Mapping[str, int], levels: Mapping[str, int], dropped: Collection[str] = ()
) -> Counter[str]:
    """By arm, or nothing if no resupply is due. `levels` are what the site held after its last shipment.

    A site that was given more than the plan says is kept at that, or its first shipment would be of one arm alone.
    """
    # Other kits may have been sent in a dropped arm's place, and then it is owed no more.
    least = {arm: 0 if arm in dropped and arm in levels else plan.stock_per_arm for arm in held}
    wanted = Counter({arm: max(least[arm], levels.get(arm, 0)) - count for arm, count in held.items()})
    if levels and not held.keys() <= levels.keys():
        # An added arm's kits must not come in a parcel of their own.
        wanted.update(dict.fromkeys(levels, plan.stock_per_arm))
    return +wanted if (+wanted).total() >= plan.resupply_every else Counter()


def needed_at(state: TrialState, site: str | None, day: str) -> Counter[str]:
    """A dropped arm is kept stocked too, so that the site sees no change."""
    assert state.design.kits
    held = {arm: state.kits.held(site, arm, usable_after(state, day)) for arm in state.design.arms}
    return shortfall(state.design.kits, held, state.kits.levels.get(site, {}), state.conduct.dropped)


def proposals(state: TrialState, day: str) -> Iterator[Proposal]:
    after, design = usable_after(state, day), state.design
    open_arms = [arm for arm in design.arms if arm not in state.conduct.dropped]
    # At random, and not the oldest first: the arm that is used most would reach the next lot alone.
    depot = {
        arm: sorted(
            state.kits.shelf("depot", None, arm).usable(after),
            key=lambda code: hashlib.sha256(f"{state.first_hash} {code}".encode()).digest(),
        )
        for arm in design.arms
    }
    sites: list[str | None] = [*design.sites] or [None]
    for site in sites:
        wanted = needed_at(state, site, day)
        for arm in state.conduct.dropped:
            if (missing := wanted[arm] - len(depot[arm])) > 0:
                wanted[arm] -= missing
                wanted.update(open_arms[index % len(open_arms)] for index in range(missing))
        if wanted and not state.sites[site].suspended:
            lacking = [arm for arm, count in wanted.items() if count > len(depot[arm])]
            chosen = [depot[arm].pop() for arm in wanted.elements() if not lacking]
            yield Proposal(site, sorted(chosen), lacking, not state.kits.has_each(site, open_arms, after))
