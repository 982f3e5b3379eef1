"""Error rates and coverage by simulation: python -m benchmarks.calibration

The `cohorts` section needs CARAWAY_TEST_DATA, as the tests do.
"""

import os
import zlib
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

import caraway
from benchmarks.pages import DOCS, publish, table
from benchmarks.scenarios import scenario
from caraway.simulation.parallel import spread
from caraway.simulation.population import load
from caraway.simulation.rerandomisation import p_values
from caraway.simulation.runner import chunks, draw_inputs, run
from tests.support.trials import categorical, continuous

REPLICATES = 4000
SIZES = (200, 500)
TAIL_REPLICATES = 100_000
#: The normal deviates with 5%, 1%, 0.1% and 0.02% beyond them, on both sides together.
DEVIATES = (1.96, 2.576, 3.291, 3.719)
RERANDOMISED, RERANDOMISATIONS = 2000, 19
MARGIN = 1.3
MARGIN_REPLICATES = 20_000
MARGIN_EVENTS = (6, 12, 40, 90)
#: O'Brien and Fleming's spending of a one-sided 2.5% gives this at half way. It has 0.15% beyond it.
EARLY_BOUNDARY = 2.963
#: Each design's allocation, how far the arms' effects cross between the sexes, and its numbers of events.
MARGIN_DESIGNS = {
    **{
        f"{control}:{arm}": ({"rule": "complete", "weights": [control, arm]}, 0, MARGIN_EVENTS)
        for control, arm in ((1, 1), (2, 1), (4, 1), (1, 4))
    },
    "Adaptive": ({"strength": 1}, 0, MARGIN_EVENTS),
    "Strongly adaptive": ({"strength": 3, "floor": 0.1}, 1, (12, 40)),
}


class Response(NamedTuple):
    family: str
    control: tuple[float, float, float]
    drift: float
    #: The coefficient of age squared, where the model is wrong.
    curve: float
    #: √n times the difference in η at which power is measured.
    effect: float


RESPONSES = {
    "Binary": Response("binomial", (-0.1, 0.4, 0.2), 2, 0.5, 11.5),
    "Normal": Response("gaussian", (0.0, 0.4, 0.2), 1, 0.5, 5.5),
    "Poisson": Response("poisson", (0.3, 0.2, 0.1), 1, 0.15, 4.3),
    "Negative binomial": Response("negative_binomial", (0.3, 0.2, 0.1), 1, 0.15, 5.8),
    "Gamma": Response("gamma", (0.0, 0.2, 0.1), 1, 0.15, 3.9),
    "Inverse Gaussian": Response("inverse_gaussian", (0.0, 0.2, 0.1), 1, 0.15, 4.3),
    "Censored times": Response("exponential", (0.0, 0.2, 0.1), 1, 0.15, 7.3),
}
RARE = {
    f"{share}%": RESPONSES["Binary"]._replace(control=(intercept, 0.4, 0.2))
    for share, intercept in ((20, -1.55), (10, -2.35), (5, -3.1))
}
TROUBLES = {
    "None": (),
    "Drift": ("drift",),
    "Delay and loss": ("delay",),
    "Wrong model": ("wrong",),
    "All, with a third arm": ("drift", "delay", "wrong", "dropped"),
}
COHORTS = {
    "ACTG 175, CD4 count": (
        "actg175",
        [continuous("age_years"), continuous("cd4_baseline"), categorical("symptomatic", "no", "yes")],
        ("gaussian", "higher", 0.01),
        {"response": "cd4_week20"},
    ),
    "Progabide, seizures": (
        "epilepsy",
        [continuous("age_years"), continuous("baseline_seizures_8wk")],
        ("poisson", "lower", 1),
        {"response": "seizures_8wk"},
    ),
    "Gamma interferon, infections": (
        "cgd",
        [continuous("age_years"), categorical("inheritance", "autosomal", "X-linked")],
        ("poisson", "lower", 1),
        {"response": "infections", "exposure": "followup_days"},
    ),
    "Lung cancer, survival": (
        "veteran",
        [continuous("age_years"), continuous("karnofsky_score")],
        ("exponential", "higher", 1),
        {"response": "followup_days", "event": "died"},
    ),
    "Stroke, survival": (
        "ist",
        [continuous("age_years"), categorical("sex", "female", "male")],
        ("exponential", "higher", 1),
        {"response": "followup_days", "event": "died"},
    ),
}


def world(response, n, troubles=(), effect=0.0):
    family, arms = response.family, 3 if "dropped" in troubles else 2
    made = scenario(family, [np.add(response.control, (effect * (k > 0), 0, 0)).tolist() for k in range(arms)], n)
    made["design"]["max_patients"] = n
    if family == "negative_binomial":
        made["design"]["response"]["alpha"] = 0.5
    if family == "exponential":
        made["censoring"], made["design"]["monitoring"] = {"follow_up": 1}, {"max_events": int(0.6 * n)}
    for truth in made["truth"].values():
        truth |= {"dispersion": 0.5} if family in ("gamma", "inverse_gaussian") else {}
        truth |= {"squares": {"age": response.curve}} if "wrong" in troubles else {}
    counts, times = family in ("poisson", "negative_binomial"), family == "exponential"
    changes = {
        "drift": {"drift": response.drift},
        "delay": {"delay": 30, "missing": 0.2, **({"accrual": n / 2} if times else {})},
        "wrong": {"overdispersion": 0.5} if counts else {"shape": 0.6} if times else {},
        "dropped": {"drop_arms": {"c": 0.5}},
    }
    return made | {field: value for trouble in troubles for field, value in changes[trouble].items()}


def simulate(made, *name):
    """Each row has a seed of its own, from its name."""
    return caraway.simulate(made, REPLICATES, zlib.crc32(repr(name).encode()))


def rates(*estimates):
    return [f"{100 * each['mean']:.1f}" if each else "" for each in estimates]


def null_rows(name, response, n, trouble):
    made = {**world(response, n, TROUBLES[trouble]), "looks": [1 / 3, 2 / 3], "read_every": 20}
    result = simulate(made, name, n, trouble)
    for k, (ours, model) in enumerate(zip(result["comparisons"], result["effects"], strict=True)):
        looks, interaction = (None, None) if k else (result["looks"]["rejection"], result["interaction_rejection"])
        yield [
            *(name, n, "The third, dropped half way" if k else trouble),
            *rates(ours["rejection"], looks, ours["coverage"], ours["heterogeneity_rejection"], ours["anytime_miss"]),
            *rates(ours["nominal_miss"], model["rejection"]["score"], model["coverage"], interaction),
        ]


NULL_COLUMNS = [
    *("Type I", "Three looks", "Coverage", "Heterogeneity", "Any-time misses", "Nominal misses"),
    *("Model: type I", "Model: coverage", "Model: interaction"),
]
SUMMARISED = [
    "Type I",
    "Three looks",
    "Coverage",
    "Heterogeneity",
    "Any-time misses",
    "Model: type I",
    "Model: coverage",
]


def span(values):
    numbers = [float(value) for value in values if value]
    return f"{min(numbers):.1f}–{max(numbers):.1f}" if numbers else ""


def no_effect():
    """The manual has the range for each trouble, and a file beside it has every setting."""
    cases = product(RESPONSES, SIZES, TROUBLES)
    rows = [row for name, n, trouble in cases for row in null_rows(name, RESPONSES[name], n, trouble)]
    for share, n in product(RARE, SIZES):
        (row,) = null_rows(share, RARE[share], n, "None")
        rows.append([f"Binary, {share}", n, "Rare successes", *row[3:]])
    settings = pd.DataFrame(rows, columns=["Response", "n", "Trouble", *NULL_COLUMNS])
    settings.to_csv(DOCS / "explanation/no_effect.csv", index=False)
    ranges = settings.groupby("Trouble", sort=False)[SUMMARISED].agg(span)
    return table(["Trouble", *SUMMARISED], ranges.itertuples())


def power():
    rows = []
    for name, response in RESPONSES.items():
        row = [name]
        for n in SIZES:
            result = simulate(world(response, n, effect=response.effect / n**0.5), name, n, "power")
            (ours,) = result["comparisons"]
            (model,) = result["effects"]
            row += rates(ours["rejection"], model["rejection"]["score"], ours["coverage"])
        rows.append(row)
    return table(["Response", "Power at 200", "Model", "Coverage", "Power at 500", "Model", "Coverage"], rows)


def curves():
    rows = []
    for floor in (0.2, 0.05):
        made = scenario("gaussian", [(0, 0.8, 0), (1, -0.8, 0)], 400, {"floor": floor})
        made["truth"]["a"]["squares"], made["truth"]["b"]["squares"] = {"age": 0.5}, {"age": -0.5}
        result = simulate(made, "curves", floor)
        (ours,), (model,) = result["comparisons"], result["effects"]
        biases = (f"{each['bias']['mean']:.3f}" for each in (ours, model))
        rows.append([floor, *biases, *rates(ours["coverage"], model["coverage"])])
    return table(["`floor`", "Bias", "Model: bias", "Coverage", "Model: coverage"], rows)


def cohorts():
    rows = []
    for name, (file, covariates, (family, better, strength), columns) in COHORTS.items():
        design = {"id": file, "arms": ["a", "b"], "covariates": covariates, "allocation": {"strength": strength}}
        source = {"path": str(Path(os.environ["CARAWAY_TEST_DATA"]) / f"{file}.csv"), **columns}
        made = {"design": {**design, "response": {"family": family, "better": better}}, "table": source}
        result = simulate({**made, "patients": 200}, name)
        (ours,), (model,) = result["comparisons"], result["effects"]
        found = rates(ours["rejection"], ours["coverage"], ours["heterogeneity_rejection"])
        found += rates(ours["hazard_ratio_rejection"], model["rejection"]["score"], result["interaction_rejection"])
        rows.append([name, *found])
    header = ["Type I", "Coverage", "Heterogeneity", "Hazard ratio excludes 1", "Model: type I", "Model: interaction"]
    return table(["Cohort", *header], rows)


def sites():
    rows = []
    for name, count in (("Normal", 20), ("Normal", 100), ("Binary", 20), ("Censored times", 20)):
        response, results = RESPONSES[name], []
        for effect in (0, response.effect / 200**0.5):
            made = {**world(response, 200, effect=effect), "site_sd": 1.0 if name == "Binary" else 0.5}
            made["design"] |= {"sites": [f"s{index}" for index in range(count)], "allocation": {"rule": "complete"}}
            made["alternatives"] = [
                {"id": "blocks", "allocation": {"rule": "blocks", "factors": ["site"], "block_sizes": [2, 4]}},
                {"id": "minimisation", "allocation": {"rule": "minimisation", "factors": ["sex", "site"]}},
            ]
            results.append(simulate(made, name, count, effect)["alternatives"])
        for null, real in zip(*results, strict=True):
            found = rates(*(each["comparisons"][0]["rejection"] for each in (null, real)))
            found += rates(real["comparisons"][0]["coverage"])
            found += rates(*(each["effects"][0]["rejection"]["score"] for each in (null, real)))
            rows.append([name, count, f"`{null['rule']}`", *found])
    return table(["Response", "Sites", "Rule", "Type I", "Power", "Coverage", "Model: type I", "Model: power"], rows)


PLAN = {"alpha": 0.025, "sides": 1, "looks": [0.4, 0.7], "futility": {"power": 0.8}}


def monitored(name, troubles=(), effect=0.0, **more):
    response = {**RESPONSES, "Binary, 5%": RARE["5%"]._replace(effect=-20)}[name]
    made = world(response, 500, troubles, effect * response.effect / 500**0.5)
    if name == "Binary, 5%":
        made["design"]["response"]["better"] = "lower"
    made["design"]["monitoring"] = made["design"].get("monitoring", {}) | PLAN | more
    return made


def monitoring():
    """At the margin, the arm is worse by the effect at which `power` measures, and the margin is that true effect."""
    rows = []
    for name in ("Binary", "Binary, 5%", "Normal", "Censored times"):
        worse = caraway.plan(monitored(name, effect=-1))["comparisons"][0]["difference"]
        margin = np.exp(-worse) if name == "Censored times" else abs(worse)
        cases = {
            "No effect": monitored(name),
            "No effect; drift and a wrong model": monitored(name, ("drift", "wrong")),
            f"At a margin of {margin:.3g}": monitored(name, effect=-1, margin=float(margin)),
        }
        for truth, made in cases.items():
            looks = simulate(made, name, truth)["looks"]
            found = [f"{100 * looks[key]['mean']:.2f}" for key in ("rejection_ignoring_futility", "rejection")]
            rows.append(
                [name, truth, *found, *rates(looks["endings"]["futility"]), f"{looks['sample_size']['mean']:.0f}"]
            )
    return table(["Response", "Truth", "Futility ignored", "Obeyed", "Stops for futility", "Expected size"], rows)


def stopping():
    rows = []
    for name in ("Binary", "Normal", "Censored times"):
        made = monitored(name, effect=1)
        (planned,), looks = caraway.plan(made)["comparisons"], simulate(made, name, "stopping")["looks"]
        (found,) = looks["comparisons"]
        biases = [
            f"{100 * found[key]['mean'] / planned['difference']:+.0f}"
            for key in ("bias", "adjusted_bias", "early_bias")
        ]
        power = [f"{100 * planned['power']:.1f}", *rates(found["rejection"])]
        rows.append(
            [name, *power, *biases, *rates(found["too_high"], found["adjusted_too_high"], found["adjusted_coverage"])]
        )
    header = [
        "Power by `plan`",
        "Simulated",
        "Bias",
        "Adjusted",
        "If it crosses early",
        "Too high",
        "Adjusted",
        "Coverage",
    ]
    return table(["Response", *header], rows)


def plans_z(made, replicates, *name):
    """The plan's statistic in each of so many trials."""
    population = load(made)
    design = population.scenario.design
    statistics = []
    for chunk in chunks(design, made["patients"], replicates):
        inputs = draw_inputs(population, zlib.crc32(repr(name).encode()), chunk)
        with np.errstate(all="ignore"):
            trials = run(population.scenario, design, inputs).randomiser
            statistics.append(design.evidence(trials.cohort).z("design_based", design.null)[:, 0])
    return np.concatenate(statistics)


def tails():
    rows = []
    for name, n in product(("Binary", "Normal", "Censored times"), (12, 20, 60)):
        made = world(RESPONSES[name], n, ("drift", "wrong"))
        made["design"]["allocation"] = {"rule": "complete"}
        size = np.abs(plans_z(made, TAIL_REPLICATES, name, n, "tails"))
        rows.append([name, n, *(f"{100 * np.mean(size >= deviate):.3f}" for deviate in DEVIATES)])
    return table(["Response", "Patients", "At 5%", "1%", "0.1%", "0.02%"], rows)


def margin_world(allocation, crossing, events, ratio):
    """120 patients, followed for long enough to give so many events in the planned shares, at a ratio of `MARGIN`.

    `crossing` is added to a man's η on the control and to a woman's on the arm, so that each arm suits one sex.
    """
    weights = allocation.get("weights", [1, 1])
    shares = np.divide(weights, sum(weights))
    hazards = np.outer([1, MARGIN], [1, np.exp(-crossing)])
    follow_up = optimize.brentq(lambda time: 120 * shares @ -np.expm1(-time * hazards).mean(axis=1) - events, 0, 9)
    truth = [(0, 0, crossing), (crossing - np.log(ratio), 0, -crossing)]
    made = scenario("exponential", truth, 120, censoring={"follow_up": follow_up})
    made["design"] |= {"allocation": allocation, "monitoring": {"margin": MARGIN}}
    return made


def hazard_margin():
    rows = []
    for name, (allocation, crossing, counts) in MARGIN_DESIGNS.items():
        errors = []
        early_errors = []
        powers = dict.fromkeys(MARGIN_EVENTS, "")
        for events in counts:
            better = 0.1 if events < 40 else 0.5
            null, real = (
                plans_z(margin_world(allocation, crossing, events, ratio), replicates, name, events, ratio)
                for ratio, replicates in ((MARGIN, MARGIN_REPLICATES), (better, MARGIN_REPLICATES // 4))
            )
            errors.append(f"{100 * np.mean(null >= 1.96):.1f}")
            early_errors.append(100 * np.mean(null >= EARLY_BOUNDARY))
            powers[events] = f"{100 * np.mean(real >= 1.96):.0f}"
        rows.append([name, span(errors), f"{max(early_errors):.2f}", *powers.values()])
    return table(["Allocation", "Type I at 2.5", "Most at 0.15", "Power with 6 events", "12", "40", "90"], rows)


def rerandomised_p_values(population, seed, chunk, count=RERANDOMISATIONS):
    """Run each trial, then run its design again on its own covariates, responses and order, with fresh draws."""
    made, inputs = population.scenario, draw_inputs(population, seed, chunk)
    design = made.design
    trial = run(made, design, inputs).randomiser.cohort
    observed = {name: np.broadcast_to(getattr(trial, name)[:, :, None], inputs.y.shape) for name in ("y", "extra")}
    again = replace(inputs, **observed).take(np.repeat(np.arange(len(chunk)), count))
    draws = np.random.default_rng([seed, chunk.start]).random(again.draw.shape)
    replicated = run(made, design, replace(again, draw=draws)).randomiser.cohort
    z, others = (design.evidence(each).z(design.monitoring.statistic) for each in (trial, replicated))
    return p_values(z, others.reshape(len(chunk), count, -1).swapaxes(0, 1))[:, 0]


def rerandomisation():
    rows = []
    for seed, name in enumerate(("Binary", "Poisson", "Censored times")):
        work = partial(rerandomised_p_values, load(world(RESPONSES[name], 200, ("drift", "wrong"))), seed)
        parts = (range(start, start + 25) for start in range(0, RERANDOMISED, 25))
        rows.append([name, f"{100 * np.mean(np.concatenate(list(spread(work, parts, None, None))) <= 0.05):.1f}"])
    return table(["Response", "Type I"], rows)


if __name__ == "__main__":
    studies = [no_effect, power, curves, cohorts, sites, monitoring, stopping, rerandomisation]
    publish([*studies, tails, hazard_margin])
