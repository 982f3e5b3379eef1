"""How many kits of each arm a trial will need."""

import math
from typing import Any

from caraway.design import Design
from caraway.simulation.scenario import Scenario
from caraway.stats.linalg import Array


def kits_needed(scenario: Scenario, design: Design, mean: Array, most: Array) -> list[dict[str, Any]] | None:
    """From each arm's mean share of patients, and the share that 97.5% of trials stay within.

    Every site holds a full stock of every arm to the end, as it may not run out of one.
    """
    if not design.kits:
        return None
    each, stock = scenario.patients * scenario.kits_per_patient, design.kits.stock_per_arm * max(len(design.sites), 1)
    return [
        {"arm": arm, "expected": each * share, "handed_out": handed, "at_sites": stock, "needed": handed + stock}
        for arm, share, handed in zip(design.arms, mean, (math.ceil(each * x - 1e-9) for x in most), strict=True)
    ]
