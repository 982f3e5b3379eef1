"""Kit lists, and sites that hold them."""

import numpy as np
import pandas as pd

from tests.support.api import design, ok

ARMS = ["placebo", "active"]
BODY = design(arms=ARMS, sites=["north", "south"], kits={}, allocation={"rule": "complete"})


def kit_list(arms, each, seed=0, lot="L1", expiry="2099-06-30"):
    codes = np.random.default_rng(seed).choice(900_000, len(arms) * each, replace=False) + 100_000
    return pd.DataFrame(
        {"code": [f"K{code}" for code in codes], "arm": np.resize(arms, len(codes)), "lot": lot, "expiry": expiry}
    )


def deliver(api, site, codes):
    number = ok(api.post("shipments", {"site": site, "kits": list(codes)}), 201)["number"]
    return ok(api.post(f"shipments/{number}/receipt", {}))


def stock_up(api, kits, sites, each):
    """Import a list, and give every site so many of each arm."""
    ok(api.upload(kits, "kits"), 201)
    size = each * kits.arm.nunique()
    for index, site in enumerate(sites):
        deliver(api, site, kits.code[index * size : (index + 1) * size])
    return kits.set_index("code").arm


def stocked(api, each=4, **changes):
    """Create a trial with kits, and give every site so many of each arm. It gives each kit's arm."""
    made = api.create(BODY, **changes)
    return stock_up(api, kit_list(made["arms"], 60), made["sites"] or [None], each)


def statuses(api):
    return {kit["code"]: kit["status"] for kit in api.items("kits")}


def resupply(api):
    """Ship and receive all that is due."""
    return [deliver(api, each["site"], each["kits"])["kits"] for each in api.items("resupply") if each["kits"]]
