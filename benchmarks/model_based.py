"""Why the model-based intervals are liberal even when the model is right: python -m benchmarks.model_based"""

import numpy as np

import caraway
from benchmarks.pages import percent, publish, table
from benchmarks.scenarios import scenario

REPLICATES = 10_000

#: The family, and the control's coefficients.
RESPONSES = {
    "Binary, 20%": ("binomial", (-1.55, 0.4, 0.2)),
    "Binary, 50%": ("binomial", (-0.1, 0.4, 0.2)),
    "Binary, 80%": ("binomial", (1.35, 0.4, 0.2)),
    "Normal": ("gaussian", (0.0, 0.4, 0.2)),
    "Counts": ("poisson", (0.3, 0.2, 0.1)),
    "Censored times": ("exponential", (0.0, 0.2, 0.1)),
}
REMEDIES = {
    "Complete randomisation": {"allocation": {"rule": "complete"}},
    "`floor` 0.1": {"allocation": {"floor": 0.1}},
    "`floor` 0.3": {"allocation": {"floor": 0.3}},
    "`strength` 0.5": {"allocation": {"strength": 0.5}},
    "`burn_in` 60": {"burn_in": 60},
}


def world(name, n, change=(0, 0, 0), **more):
    family, control = RESPONSES[name]
    made = scenario(family, [control, np.add(control, change).tolist()], n, **more)
    return {**made, "censoring": {"follow_up": 1}} if family == "exponential" else made


def seed_of(name, n):
    return 10 * n + list(RESPONSES).index(name)


def bias():
    rows = []
    for name in RESPONSES:
        change = (0.2, 0.6, 0) if name.startswith("Binary") else (0.1, 0.3, 0)
        effect = caraway.simulate(world(name, 500, change), REPLICATES, seed_of(name, 1))["effects"][0]
        biases = (f"{effect[key]['mean']:.4f} ({effect[key]['mc_error']:.4f})" for key in ("raw_bias", "bias"))
        rows.append([name, f"{effect['truth']:.4f}", *biases, percent(effect["coverage"])])
    return table(["Response", "True effect", "Bias, raw", "Bias, standardised", "Coverage"], rows)


def remedies():
    alternatives = [{"id": f"remedy{index}", **changes} for index, changes in enumerate(REMEDIES.values())]
    result = caraway.simulate(world("Binary, 20%", 500, alternatives=alternatives), REPLICATES, seed=1)
    rows = []
    for name, design in zip(["Default", *REMEDIES], [result, *result["alternatives"]], strict=True):
        effect = design["effects"][0]
        rates = map(percent, (effect["rejection"]["score"], effect["rejection"]["wald"], effect["coverage"]))
        rows.append([name, f"{design['allocation']['sd'][0]:.3f}", *rates])
    return table(["Design", "SD of N/n", "Score", "Wald", "Coverage"], rows)


if __name__ == "__main__":
    publish([bias, remedies])
