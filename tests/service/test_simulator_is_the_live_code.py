from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from caraway.ledger.draw import block_draw, draw
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.measures import Targets, measure
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import PHASES
from caraway.stats.allocation.rules import RULES
from caraway.stats.inference.boundaries import Boundaries, Taken
from tests.support.api import SECRET, ok
from tests.support.trials import MODELS, any_design, any_scenario, steering_by

PATIENTS, TRIAL = 50, 2
CASES = [
    *({"rule": rule} for rule in RULES),
    *({"family": family, "link": link, "rule": "rsihr"} for family, link in MODELS[1:]),
    {"allocation": {"gamma": 2, "update_every": 3}, "arms": ["a", "b", "c"]},
    {"rule": "probit", "response": {"slopes": "common"}},
    {"rule": "blocks", "allocation": {"factors": ["site"], "weights": [2, 1]}},
    # These are fitted from totals, and thompson's integral is taken roughly.
    {"steering": [], "rule": "thompson", "arms": ["a", "b", "c"]},
    {"steering": ["sex"]},
    {"family": "gaussian", "rule": "thompson", "arms": ["a", "b", "c"]},
]


def exact_refits():
    """Without the short cut, the chances are the live ones too, and not only the arms."""
    return mock.patch.object(LazyRandomiser, "suits", lambda *_: False)


def with_live_draws(scenario):
    """A batch of simulated trials, one of which has the random numbers that the service will use."""
    population = load(scenario)
    inputs = draw_inputs(population, 1, range(5))
    inputs.draw[TRIAL] = [draw(SECRET, number + 1) for number in range(PATIENTS)]
    inputs.block_draw[TRIAL] = [block_draw(SECRET, number + 1) for number in range(PATIENTS)]
    return population, inputs


def enrol(api, design, inputs, index):
    x, levels = inputs.x[TRIAL, index], inputs.levels[TRIAL, index]
    reply = ok(api.enrol(str(index), "xy"[levels[1]], age=50 + 10 * x[1], sex=("female", "male")[levels[0]]), 201)
    return design.arms.index(reply["arm"]), PHASES.index(reply["phase"])


def respond(api, design, inputs, patient, arm):
    at, extra = (TRIAL, patient, arm), design.response.distribution.extra
    ok(api.respond(str(patient), inputs.y[at], **({extra: inputs.extra[at]} if extra else {})), 201)


def send_follow_up(api, inputs, arms, starts, now):
    """What sites would know at a date, of patients whose records began at `starts`."""
    rows = ["patient_id,response,event"]
    for patient, arm in enumerate(arms):
        time, event, passed = inputs.y[TRIAL, patient, arm], inputs.extra[TRIAL, patient, arm], now - starts[patient]
        if passed > 0:
            rows.append(f"{patient},{min(time, passed):.17g},{int(event and time <= passed + 1e-9)}")
    if len(rows) > 1:
        assert api.upload("\n".join(rows), "responses/batch").is_success


def assert_same_allocations(api, live, simulated):
    assert live == list(zip(simulated.randomiser.cohort.arm[TRIAL], simulated.phase[TRIAL], strict=True))
    assert live[-1][1] != 0
    recorded = np.array([each["body"]["probabilities"] for each in api.items("ledger") if each["kind"] == "allocation"])
    adaptive = simulated.phase[TRIAL] == PHASES.index("adaptive")
    assert_allclose(recorded[adaptive], simulated.randomiser.cohort.chance[TRIAL, adaptive], atol=1e-6)


def measured(population, inputs):
    world = Expectations(population)
    targets = Targets(population.scenario, world.truth.theta, Estimands(world), [])
    with exact_refits():
        return measure(targets, population.scenario.design, inputs), targets.estimands


def assert_same_results(api, population, inputs, may_be_null=False):
    report, (measures, _) = api.report(), measured(population, inputs)
    for part, field, name in (
        ("comparisons", "estimate", "comparison"),
        ("comparisons", "std_error", "comparison_std_error"),
        ("comparisons", "z", "design_based_z"),
        ("effects", "estimate", "effect"),
    ):
        live = np.array([each[field] for each in report[part]], float)
        assert np.isfinite(live).any()
        assert_allclose(live, measures[name][TRIAL], rtol=1e-5, equal_nan=may_be_null)


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.slow
def test_the_same_patients_responses_and_draws_give_the_same_allocations(lite, case):
    options = dict(case)
    steering = options.pop("steering", ["age", "sex"])
    body = steering_by(steering, any_design(**options, sites=["x", "y"]))
    if "floor" in lite.create(body, id="probe")["allocation"]:
        body["burn_in"] = 5
    delay = {"distribution": "uniform", "low": 0, "high": 8}
    population, inputs = with_live_draws(any_scenario(body, PATIENTS, delay=delay, missing=0.1))
    design, live = population.scenario.design, []
    lite.create(body)
    for index in range(PATIENTS):
        live.append(enrol(lite, design, inputs, index))
        for due in np.flatnonzero(inputs.arrival[TRIAL] == index):
            respond(lite, design, inputs, due, live[due][0])
    quick = run(population.scenario, design, inputs)
    assert live == list(zip(quick.randomiser.cohort.arm[TRIAL], quick.phase[TRIAL], strict=True))
    with exact_refits():
        simulated = run(population.scenario, design, inputs)
    assert_same_allocations(lite, live, simulated)
    if design.allocation.update_every:
        fit = next(entry["body"]["fit"] for entry in reversed(lite.items("ledger")) if entry["kind"] == "allocation")
        assert_allclose(
            [each["coefficients"] for each in fit], simulated.randomiser.fit_in_use.coefficients[TRIAL], atol=1e-6
        )


@pytest.mark.parametrize(
    ("family", "rule", "settings"),
    [
        ("poisson", "softmax", {"burn_in": 5, "allocation": {"update_every": 4}}),
        ("gaussian", "blocks", {"allocation": {"factors": ["site"]}}),
    ],
)
def test_a_dropped_arm_is_a_live_amendment_and_the_results_are_the_reports(lite, family, rule, settings):
    body = any_design(family, rule=rule, arms=["a", "b", "c"], sites=["x", "y"], **settings)
    # In floating point 0.56 × 50 is just over 28.
    population, inputs = with_live_draws(any_scenario(body, PATIENTS, drop_arms={"B": 0.56}, site_sd=0.3))
    design, live = population.scenario.design, []
    lite.create(body)
    for index in range(PATIENTS):
        if index == 28:
            ok(lite.post("amendments", {"drop_arms": ["b"], "reason": "supply"}), 201)
        live.append(enrol(lite, design, inputs, index))
        respond(lite, design, inputs, index, live[index][0])
    assert_same_allocations(lite, live, run(population.scenario, design, inputs))
    assert_same_results(lite, population, inputs)


@pytest.mark.parametrize(("delay", "update_every"), [(0, 1), (3, 25)])
def test_in_calendar_time_allocations_and_looks_see_what_sites_would_have_sent(lite, delay, update_every):
    settings = {"burn_in": 5, "allocation": {"update_every": update_every}, "monitoring": {"max_events": 30}}
    body, rate = any_design("exponential", sites=["x", "y"], **settings), 4
    scenario = any_scenario(body, PATIENTS, accrual=rate, shape=1.5, delay=delay, missing=0.1, looks=[0.5])
    population, inputs = with_live_draws(scenario)
    design, live, starts = population.scenario.design, [], inputs.arrival[TRIAL] / rate
    with exact_refits():
        simulated = run(population.scenario, design, inputs)
    cohort = simulated.randomiser.cohort
    assert np.array_equal(run(population.scenario, design, inputs).cohort.arm, cohort.arm)
    look_date = np.sort((starts + cohort.y[TRIAL])[cohort.responded[TRIAL] & (cohort.extra[TRIAL] == 1)])[14]
    lite.create(body)
    for index in range(PATIENTS):
        live.append(enrol(lite, design, inputs, index))
        send_follow_up(lite, inputs, [arm for arm, _ in live], starts, (index + 1) / rate)
    assert_same_allocations(lite, live, simulated)
    send_follow_up(lite, inputs, cohort.arm[TRIAL], starts, 1e6)
    assert_same_results(lite, population, inputs)

    # A second trial is stopped at the date of the 15th event, which falls between two enrolments.
    lite.create(body, id="stopped")
    enrolled = int(look_date * rate) + 1
    assert enrolled < PATIENTS
    for index in range(enrolled):
        enrol(lite, design, inputs, index)
        send_follow_up(lite, inputs, cohort.arm[TRIAL, : index + 1], starts, min((index + 1) / rate, look_date))
    look = ok(lite.post("looks"), 201)
    with mock.patch.object(Boundaries, "look", lambda _, earlier, fraction, final: Taken(fraction, 0.0)):
        taken, truth = measured(population, inputs)
    assert (look["information_fraction"], taken["sample_size"][TRIAL]) == (0.5, enrolled)
    ratio = np.exp(truth.log_hazard_ratios - taken["stopping_error"][TRIAL])
    assert [look["comparisons"][0]["hazard_ratio"]] == pytest.approx(ratio, rel=1e-6)


@pytest.mark.parametrize("effect", [-0.3, 0.1, 0.25, 0.4, 0.8])
def test_a_simulated_trial_stops_where_the_live_one_is_advised_to_with_the_same_estimate(lite, effect):
    plan = {"sides": 1, "looks": [0.4, 0.7], "futility": {}}
    body = any_design("gaussian", sites=["x", "y"], burn_in=5, max_patients=PATIENTS, monitoring=plan)
    population, inputs = with_live_draws(any_scenario(body, PATIENTS, effect))
    lite.create(body)
    for index in range(PATIENTS):
        respond(
            lite, population.scenario.design, inputs, index, enrol(lite, population.scenario.design, inputs, index)[0]
        )
        if ok(lite.get("progress"))["next_look"]["due"]:
            look = ok(lite.post("looks"), 201)
            if (decision := look["comparisons"][0]["decision"]) != "continue":
                break
    (last,) = (look if look["final"] else ok(lite.post("looks", {"final": True}), 201))["comparisons"]
    found, _ = measured(population, inputs)
    ending = {"futile": "futility", "arm_better": "benefit", "not_significant": "no_crossing"}[decision]
    assert (found["sample_size"][TRIAL], found[f"ended_in_{ending}"][TRIAL]) == (index + 1, 1)
    assert found["adjusted_error"][TRIAL] + effect == pytest.approx([last["adjusted_estimate"]], abs=1e-5)


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "probit"])
def test_a_platform_with_ineligible_patients_and_unknown_ages_is_the_live_one(lite, rule):
    body = any_design(rule=rule, arms=["a", "b", "c"], sites=["x", "y"], interactions=[["age", "sex"]])
    body["covariates"][0] |= {"if_missing": 50}
    if "floor" in lite.create(body, id="probe")["allocation"]:
        body |= {"burn_in": 6, "allocation": {**body["allocation"], "floor": 0.1, "factors": ["site"]}}
    planned = body
    if adds := RULES[rule].takes_new_arms:
        planned = body | {"arms": [*"abcd"], "added_arms": [{"name": "d", "after": 25}]}
    population, inputs = with_live_draws(any_scenario(planned, PATIENTS, ineligible={"b": 0.3}, unknown={"age": 0.2}))
    design, live = population.scenario.design, []
    lite.create(body)
    for index in range(PATIENTS):
        if adds and index == 25:
            ok(lite.post("amendments", {"add_arms": ["d"], "reason": "New drug"}), 201)
        x, (sex, site) = inputs.x[TRIAL, index], inputs.levels[TRIAL, index]
        age, known = 50 + 10 * x[1], inputs.x_at_enrolment[TRIAL, index, 1] != 0
        covariates = {"age": age if known else None, "sex": ("female", "male")[sex]}
        patient = {"id": str(index), "site": "xy"[site], "ineligible": ["b"] * bool(inputs.barred[TRIAL, index])}
        reply = ok(lite.post("patients", {**patient, "covariates": covariates}), 201)
        ok(lite.put(f"patients/{index}/covariates", {"covariates": {"age": age}, "reason": "Now known"}))
        live.append((design.arms.index(reply["arm"]), PHASES.index(reply["phase"])))
        respond(lite, design, inputs, index, live[index][0])
    simulated = run(population.scenario, design, inputs)
    assert live == list(zip(simulated.randomiser.cohort.arm[TRIAL], simulated.phase[TRIAL], strict=True))
    assert_same_results(lite, population, inputs, may_be_null=True)
