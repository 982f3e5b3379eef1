"""What a site could deduce from its kits and shipments: python -m benchmarks.kits"""

import tempfile
from collections import Counter, defaultdict
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.pages import publish, table
from caraway.design import Design
from caraway.design.kits import KitPlan
from caraway.supply.resupply import shortfall
from tests.support.api import ok, open_api
from tests.support.kits import ARMS, BODY, kit_list, resupply

SHARES, PATIENTS = {"a": 0.7, "b": 0.3}, 10


def watch(plan, rng):
    """What a site sees, as each patient's kit and the parcel that followed, and the patients' true arms."""
    shelf = dict(enumerate([arm for arm in SHARES for _ in range(plan.stock_per_arm)]))
    seen, arms, made = [], rng.choice(list(SHARES), PATIENTS, p=list(SHARES.values())).tolist(), len(shelf)
    for arm in arms:
        del shelf[kit := int(rng.choice([kit for kit in shelf if shelf[kit] == arm]))]
        parcel = dict(enumerate(_due(plan, shelf), made))
        shelf, made = shelf | parcel, made + len(parcel)
        seen.append((kit, list(parcel)))
    return seen, arms


def _due(plan, shelf):
    held = Counter(shelf.values())
    return list(
        shortfall(
            plan, 2 * plan.stock_per_arm, dict.fromkeys(SHARES, 0.5), {arm: held[arm] for arm in SHARES}, {}
        ).elements()
    )


def histories(plan, seen):
    """Each sequence of arms that fits, with its likelihood."""
    kits = range(2 * plan.stock_per_arm)
    worlds = [({kit: "ab"[kit in own] for kit in kits}, (), 1.0) for own in combinations(kits, plan.stock_per_arm)]
    for kit, parcel in seen:
        later = []
        for shelf, arms, weight in worlds:
            arm, left = shelf[kit], {other: each for other, each in shelf.items() if other != kit}
            orders = set(permutations(due := _due(plan, left)))
            weight *= SHARES[arm] / list(shelf.values()).count(arm) / len(orders)
            if len(due) == len(parcel):
                later += [(left | dict(zip(parcel, order, strict=True)), (*arms, arm), weight) for order in orders]
        worlds = later
    return np.array([arms for _, arms, _ in worlds]), np.array([weight for *_, weight in worlds])


def deduced(plan, sites, seed=0):
    """The shares of pairs that are proved, and that are guessed rightly."""
    rng, pairs, found = np.random.default_rng(seed), np.triu_indices(PATIENTS, 1), []
    for _ in range(sites):
        seen, arms = watch(plan, rng)
        fitting, weights = histories(plan, seen)
        same, truth = fitting[:, pairs[0]] == fitting[:, pairs[1]], np.equal.outer(arms, arms)[pairs]
        found.append([(same == same[0]).all(axis=0).mean(), ((weights @ same > weights.sum() / 2) == truth).mean()])
    return np.mean(found, axis=0)


def deductions():
    """Over 300 sites each."""
    plans = {
        "4 of each arm, refilled after 2": KitPlan(),
        "3 of each arm, refilled after 2": KitPlan(stock_per_arm=3),
        "4 of each arm, refilled after 3": KitPlan(resupply_every=3),
        "3 of each arm, each replaced at once (refused)": KitPlan.model_construct(stock_per_arm=3, resupply_every=1),
    }
    rows = [[name, *(f"{100 * share:.1f}%" for share in deduced(plan, 300))] for name, plan in plans.items()]
    return table(["Resupply, over 300 simulated sites", "Pairs proved", "Pairs guessed rightly"], rows)


class Seen(NamedTuple):
    #: By arm, how many patients came while each kit that was used lay on the shelf.
    waits: dict
    parcel_sizes: list
    #: Just after each parcel, by arm.
    shelves: list
    turned_away: int = 0


def waiting_auc(waits):
    """The chance that a kit of the one arm waited longer than one of the other, whichever way round is higher."""
    one, other = waits.values()
    auc = stats.mannwhitneyu(one, other).statistic / len(one) / len(other)
    return max(auc, 1 - auc)


def simulated_shelves(plan, size, stocked_for, used=None, sites=200, patients=400, delay=0):
    """The service's rule for resupply, at sites whose parcels arrive after `delay` more patients have come."""
    rng, used = np.random.default_rng(0), used or stocked_for
    waits, turned_away = defaultdict(list), 0
    for _ in range(sites):
        # Each kit is known by when it arrives.
        arrivals = {arm: [] for arm in used}
        for now, arm in enumerate(rng.choice(list(used), patients, p=list(used.values())).tolist()):
            held = {name: len(kits) for name, kits in arrivals.items()}
            for due in shortfall(plan, size, stocked_for, held, {}).elements():
                arrivals[due].append(now + delay if now else 0)
            on_shelf = {name: [kit for kit in kits if kit <= now] for name, kits in arrivals.items()}
            if not all(on_shelf.values()):
                turned_away += 1
                continue
            arrivals[arm].remove(arrived := on_shelf[arm][rng.integers(len(on_shelf[arm]))])
            waits[arm].append(now - arrived)
    return Seen(waits, [], [], turned_away)


def live_shelf(api, patients, success, allocation=None):
    """One site of a real trial, through the API, with the default kits and every parcel received at once."""
    rng, seen, arrived = np.random.default_rng(0), Seen(defaultdict(list), [], []), {}
    api.create(BODY, sites=None, covariates=[], allocation=allocation)
    ok(api.upload(kits := kit_list(ARMS, patients + 20), "kits"), 201)
    arm_of = dict(zip(kits.code, kits.arm, strict=True))
    for now in range(patients):
        for parcel in resupply(api):
            arrived |= dict.fromkeys(parcel, now)
            seen.parcel_sizes.append(len(parcel))
            seen.shelves.append(Counter(map(arm_of.get, arrived)))
        given = ok(api.post("patients", {"id": str(now)}), 201)
        seen.waits[given["arm"]].append(now - arrived.pop(given["kit"]))
        ok(api.respond(str(now), int(rng.random() < success[given["arm"]])), 201)
    return seen


def shelves():
    design = Design.parse({**BODY, "allocation": {"rule": "complete", "weights": [7, 3]}})
    plan, shares, even = design.kits, design.planned_shares, dict.fromkeys(ARMS, 0.5)
    steep = dict(zip(ARMS, (0.8, 0.2), strict=True))
    simulated = {
        "70:30, with 4 of each arm, for comparison": (plan, 8, even, shares),
        "70:30, with the default shelf of 10": (plan, 10, shares, shares),
        "80:20, with that shelf of 10": (plan, 10, steep, steep),
        "80:20, with `stock_per_arm` 8": (KitPlan(stock_per_arm=8), 16, steep, steep),
    }
    rows = []
    for name, setting in simulated.items():
        refusals = simulated_shelves(*setting, delay=2).turned_away / (200 * 400)
        rows.append([name, f"{waiting_auc(simulated_shelves(*setting).waits):.2f}", f"{100 * refusals:.1f}%"])
    live = {"a fixed ratio": {"rule": "complete", "weights": [7, 3]}, "the default adaptive rule": None}
    for name, allocation in live.items():
        with tempfile.TemporaryDirectory() as folder, open_api(f"sqlite:///{folder}/b.db") as api:
            waits = live_shelf(api, 3000, {"placebo": 0.35, "active": 0.7}, allocation).waits
        share = round(100 * max(map(len, waits.values())) / 3000)
        rows.append([f"The service under {name}, which gave {share}:{100 - share}", f"{waiting_auc(waits):.2f}", ""])
    return table(["Shelf", "AUC of the waiting time", "Turned away, if a parcel takes two patients"], rows)


if __name__ == "__main__":
    publish([shelves, deductions])
