"""What the default search finds, and how long it takes on all cores: python -m benchmarks.tuning"""

import time
from pathlib import Path

import caraway
from benchmarks.pages import percent, publish, table
from caraway.formats.documents import read_document

FOUR_ARMS = read_document(Path(__file__).parent.parent / "examples" / "four_arms.toml")
TWO_ARMS = {
    "patients": 400,
    "design": {**FOUR_ARMS["design"], "id": "two-arms", "arms": ["control", "new"]},
    "truth": {"control": {"means": 0.4}, "new": {"means": 0.55}},
}
REPLICATES = 4000


def afresh(scenario, design):
    """By `simulate`, with a seed that the search did not have."""
    result = caraway.simulate({**scenario, "design": design}, REPLICATES, seed=2)
    failures = scenario["patients"] * (1 - result["response"]["mean"])
    return [percent(result["any_rejection"]["design_based"]), f"{failures:.0f}"]


def searches():
    rows = []
    for name, scenario in {"Four arms, one at 60%": FOUR_ARMS, "40% against 55%": TWO_ARMS}.items():
        start = time.perf_counter()
        tuning = caraway.tune(scenario, seed=1)
        took = f"{time.perf_counter() - start:.0f} s for {tuning['trials']:,} trials"
        worth = "worth it" if tuning["worth_adapting"] else "not worth it"
        rows += [
            [name, "Equal allocation", *afresh(scenario, tuning["equal_allocation"]["design"]), ""],
            ["", "Default", *afresh(scenario, scenario["design"]), ""],
            ["", "Recommended", *afresh(scenario, tuning["recommended"]["design"]), f"{took}; {worth}"],
        ]
    return table(["Scenario", "Design", "Power, %", "Failures", "The search"], rows)


if __name__ == "__main__":
    publish([searches])
