"""How many kits of each arm a trial will need."""

import math

from caraway.design import Design
from caraway.simulation.results import KitsToPack
from caraway.simulation.scenario import Scenario
from caraway.stats.linalg import Array


def kits_needed(scenario: Scenario, design: Design, mean: Array, most: Array) -> list[KitsToPack] | None:
    """From each arm's mean share of patients, and the share that 97.5% of trials stay within, both (K,).

    Every site holds a full shelf to the end, as it may not run out of any arm.
    """
    if not design.kits:
        return None
    kits = scenario.patients * scenario.kits_per_patient
    sites = max(len(design.sites), 1)
    needs = []
    for arm, share, high_share in zip(design.arms, mean, most, strict=True):
        handed_out = math.ceil(kits * high_share - 1e-9)
        at_sites = sites * _most_on_a_shelf(design, arm)
        needed = handed_out + at_sites
        needs.append(
            KitsToPack(arm=arm, expected=kits * share, handed_out=handed_out, at_sites=at_sites, needed=needed)
        )
    return needs


def _most_on_a_shelf(design: Design, arm: str) -> int:
    """An adaptive rule may end up leaning wholly toward any arm."""
    assert design.kits
    shares = dict.fromkeys(design.arms, 0.0) | {arm: 1.0} if design.adapts else design.planned_shares
    return design.kits.share_out(design.shelf_size, {}, shares)[arm]
