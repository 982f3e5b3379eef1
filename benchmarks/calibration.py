"""Error rates and coverage by simulation: python -m benchmarks.calibration"""

from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

import caraway
from benchmarks.pages import percent, publish, table
from benchmarks.scenarios import scenario
from caraway.simulation.parallel import spread
from caraway.simulation.population import load
from caraway.simulation.rerandomisation import p_values
from caraway.simulation.runner import draw_inputs, run
from caraway.simulation.study import run_study
from caraway.stats.inference.statistics import z_statistics

REPLICATES, RERANDOMISED, RERANDOMISATIONS = 10_000, 2000, 19

#: Family, the control's coefficients, and the drift.
RESPONSES = {
    "Binary, 20%": ("binomial", (-1.55, 0.4, 0.2), 2),
    "Binary, 50%": ("binomial", (-0.1, 0.4, 0.2), 2),
    "Binary, 80%": ("binomial", (1.35, 0.4, 0.2), 2),
    "Normal": ("gaussian", (0.0, 0.4, 0.2), 1),
    "Counts": ("poisson", (0.3, 0.2, 0.1), 1),
    "Censored times": ("exponential", (0.0, 0.2, 0.1), 1),
}
RARE = {"Binary, 10%": ("binomial", (-2.35, 0.4, 0.2), 2), "Binary, 5%": ("binomial", (-3.1, 0.4, 0.2), 2)}
REMEDIES = {
    "Complete randomisation": {"allocation": {"rule": "complete"}},
    "`floor` 0.1": {"allocation": {"floor": 0.1}},
    "`floor` 0.3": {"allocation": {"floor": 0.3}},
    "`strength` 0.5": {"allocation": {"strength": 0.5}},
    "`burn_in` 60": {"burn_in": 60},
}


def world(name, n, change=(0, 0, 0), **more):
    family, control, _ = {**RESPONSES, **RARE}[name]
    made = scenario(
        family, [control, np.add(control, change).tolist()], n, {"update_every": 10 if n > 500 else 1}, **more
    )
    if family == "exponential":
        made["censoring"] = {"follow_up": 1}
        made["design"]["monitoring"] = {"max_events": int(0.6 * n)}
    return made


def seed_of(name, n):
    return 10 * n + [*RESPONSES, *RARE].index(name)


@cache
def no_effect(name, n):
    return caraway.simulate(world(name, n, looks=[1 / 3, 2 / 3]), REPLICATES, seed_of(name, n))


def events_per_arm(name, result):
    rate = result["response"]["mean"]
    if name.startswith("Binary"):
        rate = min(rate, 1 - rate)
    # Under a mean time near 1, the time observed and the chance of an event are about the same number.
    return "" if name == "Normal" else f"{rate * result['patients'] / 2:.0f}"


def size():
    rows = []
    for name, n in [*product(RESPONSES, (200, 500, 2000)), *product(RARE, (200, 500))]:
        result = no_effect(name, n)
        effect = result["effects"][0]
        rates = (
            effect["rejection"]["score"],
            result["looks"]["rejection"],
            effect["rejection"]["wald"],
            effect["coverage"],
        )
        rows.append([name, n, events_per_arm(name, result), *map(percent, rates)])
    return table(["Response", "n", "Events per arm", "Score, one look", "Score, three looks", "Wald", "Coverage"], rows)


def bias():
    rows = []
    for name in RESPONSES:
        change = (0.2, 0.6, 0) if name.startswith("Binary") else (0.1, 0.3, 0)
        effect = caraway.simulate(world(name, 500, change), REPLICATES, seed_of(name, 1))["effects"][0]
        biases = (f"{effect[key]['mean']:.4f} ({effect[key]['mc_error']:.4f})" for key in ("raw_bias", "bias"))
        rows.append([name, f"{effect['truth']:.4f}", *biases, percent(effect["coverage"])])
    return table(["Response", "True effect", "Bias, raw", "Bias, standardised", "Coverage"], rows)


def causes():
    rows = []
    for name in list(RESPONSES)[:3]:
        parts = []
        population, seed = load(world(name, 500)), seed_of(name, 500)
        run_study(population, REPLICATES, seed, observe=lambda *found, parts=parts: parts.append(found[-1][0]))
        effect, error, allocation, rejected = (
            np.concatenate([part[key] for part in parts])
            for key in ("effect", "effect_std_error", "allocation", "wald_rejected")
        )
        rejected, smaller = rejected[:, 0] == 1, 500 * allocation.min(axis=1)
        spreads = (f"{value:.4f}" for value in (effect.std(ddof=1), error.mean(), error[rejected].mean()))
        rows.append([name, *spreads, f"{smaller.mean():.0f}", f"{smaller[rejected].mean():.0f}"])
    return table(
        ["Response", "SD of the effect", "Mean SE", "Where Wald rejects", "Smaller arm", "Where Wald rejects"], rows
    )


def remedies():
    alternatives = [{"id": f"remedy{index}", **changes} for index, changes in enumerate(REMEDIES.values())]
    result = caraway.simulate(world("Binary, 20%", 500, alternatives=alternatives), REPLICATES, seed=1)
    rows = []
    for name, design in zip(["Default", *REMEDIES], [result, *result["alternatives"]], strict=True):
        effect = design["effects"][0]
        rates = map(percent, (effect["rejection"]["score"], effect["rejection"]["wald"], effect["coverage"]))
        rows.append([name, f"{design['allocation']['sd'][0]:.3f}", *rates])
    return table(["Design", "SD of N/n", "Score", "Wald", "Coverage"], rows)


def rerandomised_p_values(population, seed, chunk, count=RERANDOMISATIONS):
    """Run each trial, then run its design again on its own covariates, responses and order, with fresh draws."""
    design, inputs = population.scenario.design, draw_inputs(population, seed, chunk)
    trial = run(design, inputs).randomiser.cohort
    observed = {name: np.broadcast_to(getattr(trial, name)[:, :, None], inputs.y.shape) for name in ("y", "extra")}
    again = replace(inputs, **observed).take(np.repeat(np.arange(len(chunk)), count))
    draws = np.random.default_rng([seed, chunk.start]).random(again.draw.shape)
    z = z_statistics("score", design.model, run(design, replace(again, draw=draws)).randomiser.cohort)
    return p_values(z_statistics("score", design.model, trial), z.reshape(len(chunk), count, -1).swapaxes(0, 1))[:, 0]


def drift():
    rows = []
    for name, (_, _, amount) in RESPONSES.items():
        drifting, seed = world(name, 200, drift=amount), seed_of(name, 2)
        rejection = caraway.simulate(drifting, REPLICATES, seed)["effects"][0]["rejection"]
        chunks = (range(start, start + 50) for start in range(0, RERANDOMISED, 50))
        p = np.concatenate(list(spread(partial(rerandomised_p_values, load(drifting), seed), chunks, None, None)))
        rate = np.mean(p <= 0.05)
        exact = {"mean": rate, "mc_error": np.sqrt(rate * (1 - rate) / len(p))}
        rows.append([name, amount, *map(percent, (rejection["wald"], rejection["score"], exact))])
    return table(["Response", "Drift in η", "Wald", "Score", "Re-randomisation"], rows)


if __name__ == "__main__":
    publish("calibration.md", [size, bias, causes, remedies, drift])
