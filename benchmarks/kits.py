"""What a site could deduce from its kits and shipments: python -m benchmarks.kits"""

from collections import Counter
from itertools import combinations, permutations

import numpy as np

from benchmarks.pages import publish, table
from caraway.design.kits import KitPlan
from caraway.supply.resupply import shortfall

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
    return list(shortfall(plan, {arm: held[arm] for arm in SHARES}, {}).elements())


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
        "The default: 4 of each arm, refilled after 2": KitPlan(),
        "3 of each arm, refilled after 2": KitPlan(stock_per_arm=3),
        "4 of each arm, refilled after 3": KitPlan(resupply_every=3),
        "3 of each arm, each replaced at once (refused)": KitPlan.model_construct(stock_per_arm=3, resupply_every=1),
    }
    rows = [[name, *(f"{100 * share:.1f}%" for share in deduced(plan, 300))] for name, plan in plans.items()]
    return table(["Resupply, over 300 simulated sites", "Pairs proved", "Pairs guessed rightly"], rows)


if __name__ == "__main__":
    publish("kits.md", [deductions])
