"""What the example's patients gain when an early outcome steers: python -m benchmarks.early_outcome"""

from pathlib import Path

import caraway
from benchmarks.pages import percent, publish, table
from caraway.formats.documents import read_document

REPLICATES = 4000
EXAMPLE = Path(__file__).parent.parent / "examples" / "early_outcome.toml"


def row(name, found, patients):
    def count(estimate):
        return f"{patients * estimate['mean']:.1f} ({patients * estimate['mc_error']:.1f})"

    liver = next(outcome for outcome in found["outcomes"] if outcome["name"] == "liver")
    power = found["comparisons"][0]["rejection"]
    return [name, percent(found["best_arm"]), count(found["response"]), count(liver), percent(power)]


def early_outcome():
    scenario = read_document(EXAMPLE)
    patients = scenario["patients"]
    truths = scenario.pop("truths")
    good = caraway.simulate(scenario, REPLICATES, 1, jobs=1)
    by_cure, blocks = good["alternatives"]
    cases = {"Nothing: permuted blocks": blocks, "Cure at 18 months": by_cure, "The culture, a good guide": good}
    for name in ("useless guide", "misleading guide"):
        alone = scenario | {
            "alternatives": [],
            "truth": {},
            "truths": {name: truths[name] | {"truth": scenario["truth"]}},
        }
        cases[f"The culture, a {name}"] = caraway.simulate(alone, REPLICATES, 1, jobs=1)
    rows = [row(name, found, patients) for name, found in cases.items()]
    return table(["What steers", "On the better arm, %", "Cured", "Liver injuries", "Power, %"], rows)


if __name__ == "__main__":
    publish([early_outcome])
