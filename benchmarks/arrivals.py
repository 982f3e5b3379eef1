"""Error rates on data as they arrive, without and with each cure: python -m benchmarks.arrivals"""

from dataclasses import replace
from functools import cache
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

import caraway
from benchmarks.pages import percent, publish, table
from benchmarks.scenarios import scenario
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.looks import Monitored
from caraway.simulation.population import load
from caraway.simulation.runner import chunks, draw_inputs, run
from caraway.simulation.timeline import for_analysis
from caraway.stats.inference import unevenness
from caraway.stats.inference.losses import Weights
from caraway.stats.inference.statistics import CURRENT_EVIDENCE
from tests.support import api as service

REPLICATES = 4000
LIVE_TRIALS = 50
LOOKS = [0.33, 0.67]
ONE_SIDED = {"alpha": 0.025, "sides": 1, "looks": LOOKS}
NON_INFERIORITY = {**ONE_SIDED, "margin": 0.1}
EVERY_TENTH = {"update_every": 10}
UP_TO_240 = {"distribution": "uniform", "low": 0, "high": 240}


def logit(chance):
    return float(np.log(chance / (1 - chance)))


def binary(control, arm, patients, monitoring, **more):
    world = scenario("binomial", [(logit(control), 0.0, 0.0), (logit(arm), 0.0, 0.0)], patients, EVERY_TENTH, **more)
    world["design"] |= {"max_patients": patients, "monitoring": monitoring}
    return world


def survival(hazard_ratio=1.0, update_every=100, **more):
    """500 patients in two years, whose mean survival is two years on the control."""
    truth = [(np.log(24).item(), 0.3, 0.0), (np.log(24 / hazard_ratio).item(), 0.3, 0.0)]
    world = scenario("exponential", truth, 500, {"update_every": update_every}, patients_per_day=500 / 730, **more)
    world["design"]["response"] |= {"unit": "months"}
    world["design"]["monitoring"] = {**ONE_SIDED, "max_events": 250}
    return world


def seen_at_visits(control, arm, **more):
    cure = {"id": "cured", "visit_gap_days": max(control, arm)}
    return survival(visit_days={"a": control, "b": arm}, alternatives=[cure], **more)


def by_day_90(control, arm, **more):
    """240 patients are enrolled in 90 days."""
    cure = {"id": "cured", "window_days": 90}
    return binary(control, arm, 600, NON_INFERIORITY, patients_per_day=240 / 90, alternatives=[cure], **more)


def late_marker():
    world = binary(0.7, 0.6, 600, NON_INFERIORITY, unknown={"marker": 0.6})
    marker = {"name": "marker", "type": "categorical", "levels": ["negative", "positive", "not known"]}
    world["design"]["covariates"].append(marker)
    world["covariates"]["marker"] = {"distribution": "categorical", "probabilities": [0.5, 0.5, 0]}
    shares = [{"at_least": 1, "share": 0.95}, {"share": 0.3}]
    world["filled_in"] = {"marker": {"until_then": "not known", "shares": shares}}
    return world | {"truths": {"corrected": {"adjust_for": "corrected"}}}


def curved(family, effect=0.0, **more):
    """Age matters as a curve, which the design fits as a line."""
    times = family == "exponential"
    world = scenario(family, [(0.0, -0.5, 0.0), (effect, -0.5, 0.0)], 400, EVERY_TENTH, **more)
    world["design"]["monitoring"] = {"looks": []}
    world["design"]["max_patients"] = 400
    for truth in world["truth"].values():
        truth["squares"] = {"age": -0.25 if times else -0.5}
    if times:
        world["censoring"] = {"follow_up": 2, **world.get("censoring", {})}
        world["design"]["monitoring"] |= {"max_events": 400}
    return world


def crossing_hazards():
    """The arm's deaths come later at first, but by the horizon its patients have lived less."""
    world = survival(1.3, update_every=5000, censoring={"follow_up": 48})
    world["truth"]["b"]["shape"] = 1.8
    world["design"]["response"]["horizon"] = 48
    world["design"]["monitoring"] = {"looks": [0.25, 0.5], "max_events": 400}
    return world


WORLDS = {
    "visits": seen_at_visits(183, 30),
    "recoveries": by_day_90(0.8, 0.7, delay=240, delay_if=[{"at_least": 1, "delay": 0}]),
    "marker": late_marker(),
    "loss": curved("gaussian", loss={"b": {"intercept": -1.3, "age": 1.2}}),
    "censoring": curved("exponential", loss={"b": {"intercept": -0.7, "age": 1.5}}),
    "crossing": crossing_hazards(),
    "even visits": seen_at_visits(91, 91, hazard_ratio=0.69),
    "even delays": by_day_90(0.8, 0.8, delay=UP_TO_240),
    "even loss": curved("gaussian", 0.38, missing=0.14),
    "even censoring": curved("exponential", 0.38, censoring={"rate": 0.25}),
}


def without_loss_weights():
    return mock.patch.object(CURRENT_EVIDENCE, "weighting", Weights)


def monitored(design, inputs, cohort, truth):
    return Monitored(design, design.evidence(cohort), inputs, truth)


def crosses(trials):
    return trials.ignoring_futility()["crossed_ignoring_futility"]


@cache
@np.errstate(all="ignore")
def outcomes_in(name):
    """Yes or no for each trial, by measure. The same trials are analysed without and with the cure."""
    population = load(WORLDS[name])
    world = population.scenario
    truth = Estimands(Expectations(population))
    by_chunk = []
    for chunk in chunks(world.design, world.patients, REPLICATES):
        inputs = draw_inputs(population, list(WORLDS).index(name), chunk)
        cohort = run(world, world.design, inputs).cohort
        by_chunk.append(measures_of(inputs, cohort, truth))
    found = {measure: np.concatenate([each[measure] for each in by_chunk]) for measure in by_chunk[0]}
    print(name, {measure: round(100 * values.mean().item(), 1) for measure, values in found.items()}, flush=True)
    return found


def measures_of(inputs, cohort, truth):
    population = inputs.population
    world = population.scenario
    cured = monitored(world.designs[-1], inputs, cohort, truth)
    found = {"with": crosses(cured)}
    if world.design.response.horizon:
        return found | against_the_horizon(cured)
    if world.alternatives:
        uncured = monitored(world.design, inputs, cohort, truth)
        return found | {"without": crosses(uncured), "warned": reporting_is_uneven(uncured.courses[0])}
    if world.filled_in:
        corrected = replace(inputs, population=population.worlds["corrected"])
        uncured = monitored(world.design, corrected, for_analysis(corrected, cohort), truth)
        return found | {"without": crosses(uncured)}
    with without_loss_weights():
        found["without"] = crosses(monitored(world.design, inputs, cohort, truth))
    p_value = unevenness.uneven_loss(cohort, world.design.response.kind.has_follow_ups)
    return found | {"warned": p_value < unevenness.LEVEL}


def reporting_is_uneven(course):
    """At the first look."""
    timeline = course.timeline
    rate = course.scenario.daily_rate
    moment, enrolled, _ = course.when(course.needed[0])
    cohort = timeline.on_record(moment, enrolled)
    elapsed = np.where(timeline.turn < enrolled, (moment - timeline.turn) / rate, np.inf)
    if timeline.accrual:
        p_value = unevenness.uneven_follow_up(cohort, elapsed, course.design.response.days_in_unit)
    else:
        p_value = unevenness.uneven_delays(cohort, elapsed, (timeline.arrival - timeline.turn) / rate)
    return p_value < unevenness.LEVEL


def against_the_horizon(trials):
    course = trials.courses[0]
    better = trials.found[0].decision[:-1, :, 0] == "arm_better"
    looks = [course.at(needed)[1].comparisons[0] for needed in course.needed]
    early = [unevenness.before_horizon(look) for look in looks]
    at_the_horizon = [look.followed_to >= look.horizon for look in looks]
    final = course.final.comparisons[0]
    assert (course.truth.of(final, course.inputs.shift) < -1).all(), "the arm must truly be worse, by over a month"
    return {
        "called_better": better.any(axis=0),
        "at_the_horizon": (better & at_the_horizon).any(axis=0),
        "unwarned": (better & ~np.array(early)).any(axis=0),
        "warned": unevenness.before_horizon(final),
    }


def rate(values):
    mean = round(np.mean(values), 3) + 0.0  # or a trifle below 0 would keep its sign
    return percent({"mean": mean, "mc_error": np.std(values, ddof=1) / np.sqrt(len(values))})


#: For each world, its stated level in per cent, and its cure.
CURES = {
    "visits": (2.5, "`visit_gap_days`"),
    "recoveries": (2.5, "`window_days`"),
    "marker": (2.5, "Covariates as randomised"),
    "loss": (5, "Weights for who responds"),
    "censoring": (5, "Weights for who stays"),
}
DESCRIPTIONS = {
    "visits": "Deaths are entered at once. Survivors are seen monthly on the arm, and 6-monthly on control",
    "recoveries": "Recoveries are entered at once, and failures 240 patients later. 80% against 70%, margin 0.1",
    "marker": (
        "A marker is not known for 60%, then filled in for 95% of survivors and 30% of deaths. "
        "70% against 60%, margin 0.1"
    ),
    "loss": "Older patients drop out on the arm, and a curve in age is fitted as a line",
    "censoring": "The same with censored times",
}


def cures():
    rows = []
    for name, (level, cure) in CURES.items():
        found = outcomes_in(name)
        met = "Met" if 100 * found["with"].mean() <= level + 1 else "**Missed**"
        rows.append([DESCRIPTIONS[name], level, rate(found["without"]), cure, rate(found["with"]), met])
    return table(["World", "Stated, %", "Without, %", "Cure", "With, %", "At most 1 point over"], rows)


def cost_in_power():
    rows = []
    for name, world in (
        ("even visits", "`visit_gap_days`, with 3-monthly visits on both arms and a hazard ratio of 0.69"),
        ("even delays", "`window_days`, with delays of up to 240 patients at random. 80% on both arms, margin 0.1"),
        ("even loss", "Weights for who responds, with 14% lost at random"),
        ("even censoring", "Weights for who stays, with times censored at random"),
    ):
        found = outcomes_in(name)
        lost = found["without"].astype(float) - found["with"]
        met = "Met" if lost.mean() <= 0.01 else "**Missed**"
        rows.append([world, rate(found["without"]), rate(found["with"]), rate(lost), met])
    return table(["Cure, on tidy data", "Power without, %", "With, %", "Points lost", "At most 1"], rows)


def corrected_since_look(api, seed, after_the_look):
    """Whether the service warns, in a trial that has one response corrected before or after its look."""
    rng = np.random.default_rng(seed)
    api.create(service.design(id=f"t{seed}-{after_the_look}", covariates=[], max_patients=100))
    responses = rng.integers(2, size=40)
    rows = [f"{patient},{('control', 'treatment')[patient % 2]},{y}" for patient, y in enumerate(responses)]
    service.ok(api.upload("\n".join(["patient_id,arm,response", *rows])), 201)
    patient = rng.integers(40)
    if after_the_look:
        service.ok(api.post("looks", {}), 201)
    service.ok(api.put(f"patients/{patient}/response", {"value": 1 - int(responses[patient]), "reason": "Misread"}))
    if not after_the_look:
        service.ok(api.post("looks", {}), 201)
    return "corrected_since_look" in service.codes(api.report())


def warnings():
    rows = [
        [f"`{warning}`", cause, rate(outcomes_in(name)["warned"]), rate(outcomes_in(tidy)["warned"])]
        for warning, cause, name, tidy in (
            ("uneven_reporting", "Visits differ by arm", "visits", "even visits"),
            ("uneven_reporting", "Recoveries come first", "recoveries", "even delays"),
            ("uneven_loss", "Older patients drop out on the arm", "loss", "even loss"),
            ("uneven_loss", "The same with censored times", "censoring", "even censoring"),
        )
    ]
    crossing = outcomes_in("crossing")
    early = crossing["called_better"]
    cause = (
        f"Hazards cross, and an early look calls the worse arm better. That is {early.sum()} of the trials, "
        f"of which {crossing['at_the_horizon'].sum()} had reached the horizon"
    )
    rows.append(["`before_horizon`", cause, rate(~crossing["unwarned"][early]), rate(crossing["warned"])])
    with TemporaryDirectory() as folder, service.open_api(f"sqlite:///{folder}/trials.db") as api:
        fired = [[corrected_since_look(api, seed, after) for seed in range(LIVE_TRIALS)] for after in (True, False)]
    rows.append(["`corrected_since_look`", "A response is corrected after a look", *map(rate, fired)])
    return table(["Warning", "Cause", "Fires with it, %", "Without, %"], rows)


def steered_by(early, correlation, **more):
    """The arms are alike in the response, which comes 200 patients late."""
    world = binary(0.5, 0.5, 400, ONE_SIDED, delay=200, **more)
    world["design"]["outcomes"] = [{"name": "early", "family": "binomial", "better": "higher"}]
    world["design"]["allocation"]["outcome"] = "early"
    truth = scenario("binomial", [(0.0, 0.0, 0.0), early], 400)["truth"]
    return world | {"outcomes": {"early": {"truth": truth, "delay": 10, "correlation": correlation}}}


MISLEADING = {
    "Favours the arm, log odds ratio 1.5": steered_by((1.5, 0.0, 0.0), 0.7),
    "Favours the control as much": steered_by((-1.5, 0.0, 0.0), 0.7),
    "Favours the arm in men and the control in women, correlation −0.7": steered_by((-1.5, 0.0, 3.0), -0.7),
    "Favours the arm, and the response drifts by 1.5": steered_by((1.5, 0.0, 0.0), 0.7, drift=1.5),
}


def misleading_guide():
    rows = []
    for seed, (name, world) in enumerate(MISLEADING.items()):
        found = caraway.simulate(world, REPLICATES, seed, jobs=1)
        share = f"{100 * found['allocation']['mean'][1]:.0f}"
        rows.append([name, share, percent(found["looks"]["rejection"]), percent(found["comparisons"][0]["coverage"])])
    return table(["The early outcome", "On the arm, %", "False positives, %", "Coverage, %"], rows)


if __name__ == "__main__":
    publish([cures, cost_in_power, warnings, misleading_guide])
