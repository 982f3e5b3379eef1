"""The simulator steers by an early outcome, and counts what has settled, as the service does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.looks import Monitored
from caraway.simulation.runner import run
from caraway.stats.allocation.randomiser import PHASES
from tests.service.test_simulator_is_the_live_code import (
    PATIENTS,
    TRIAL,
    assert_same_allocations,
    assert_same_results,
    enrol,
    exact_refits,
    respond,
    with_live_draws,
)
from tests.support.api import ok
from tests.support.clock import clock_off_by
from tests.support.trials import any_design, any_scenario

pytestmark = pytest.mark.slow

UP_TO_8 = {"distribution": "uniform", "low": 0, "high": 8}


def first_look(population, inputs):
    """The simulated trials, the moment of one's first look, and what that look saw."""
    design = population.scenario.design
    trials = run(population.scenario, design, inputs)
    truth = Estimands(Expectations(population))
    course = Monitored(design, design.evidence(trials.cohort), inputs, truth).courses[0]
    return trials, course.when(course.needed[0]).time[TRIAL, 0], course.seen


def assert_same_look(api, seen, rtol):
    look = ok(api.post("looks", {}), 201)
    assert look["information_fraction"] == pytest.approx(seen.fraction[0, TRIAL])
    assert_allclose(look["comparisons"][0]["z"], seen.z[0, TRIAL, 0], rtol=rtol)


def test_an_early_outcome_steers_to_the_same_arms_and_the_response_decides(lite):
    early = {"name": "early", "family": "gaussian", "better": "lower"}
    body = any_design(allocation={"outcome": "early", "strength": 2}, outcomes=[early], sites=["x", "y"], burn_in=5)
    world = {
        "truth": any_scenario(any_design("gaussian"), PATIENTS)["truth"],
        "correlation": 0.6,
        "delay": UP_TO_8,
        "delay_if": [{"arm": "treatment", "at_least": 1.2, "delay": 1}],
        "missing": 0.1,
    }
    population, inputs = with_live_draws(any_scenario(body, PATIENTS, delay=3, outcomes={"early": world}))
    design = population.scenario.design
    potential = inputs.responses("early")
    lite.create(body)
    live = []
    for index in range(PATIENTS):
        live.append(enrol(lite, design, inputs, index))
        respond(lite, design, inputs, index, live[index][0])
        for patient, (arm, _) in enumerate(live):
            if potential.arrival[TRIAL, patient, arm] == index:
                ok(lite.respond(str(patient), potential.y[TRIAL, patient, arm], outcome="early"), 201)
    quick = run(population.scenario, design, inputs)
    assert [arm for arm, _ in live] == quick.cohort.arm[TRIAL].tolist()
    with exact_refits():
        assert_same_allocations(lite, live, run(population.scenario, design, inputs))
    assert_same_results(lite, population, inputs)


def test_a_look_waits_for_the_window_as_the_services_does(lite):
    settings = {"sites": ["x", "y"], "max_patients": PATIENTS, "monitoring": {"looks": [0.6]}}
    body = any_design(rule="complete", response={"window_days": 10}, **settings)
    scenario = any_scenario(body, PATIENTS, patients_per_day=1, delay_if=[{"at_least": 1, "delay": 0}])
    population, inputs = with_live_draws(scenario)
    design = population.scenario.design
    _, moment, seen = first_look(population, inputs)
    assert moment == 39
    lite.create(body)
    arms = []
    for day in range(40):
        with clock_off_by(days=day):
            arms.append(enrol(lite, design, inputs, day)[0])
            for patient, arm in enumerate(arms):
                if inputs.arrival[TRIAL, patient, arm] == day:
                    respond(lite, design, inputs, patient, arm)
    with clock_off_by(days=39):
        assert_same_look(lite, seen, rtol=1e-6)


def test_a_look_leaves_out_the_visit_gap_as_the_services_does(lite):
    response = {"unit": "weeks", "visit_gap_days": 14}
    monitoring = {"looks": [0.5], "max_events": 30}
    body = any_design("exponential", rule="complete", response=response, sites=["x", "y"], monitoring=monitoring)
    visits = {"control": 14, "treatment": 7}
    scenario = any_scenario(body, PATIENTS, patients_per_day=1, visit_days=visits, censoring={})
    population, inputs = with_live_draws(scenario)
    design = population.scenario.design
    _, moment, seen = first_look(population, inputs)
    lite.create(body)
    rows = ["patient_id,response,event"]
    for day in range(min(int(moment) + 1, PATIENTS)):
        with clock_off_by(days=day):
            arm, _ = enrol(lite, design, inputs, day)
        time = inputs.y[TRIAL, day, arm]
        gap = visits[design.arms[arm]]
        if day + 7 * time <= moment:
            rows.append(f"{day},{time:.17g},1")
        elif visit := (moment - day) // gap * gap:
            rows.append(f"{day},{visit / 7:.17g},0")
    with clock_off_by(days=moment):
        assert lite.upload("\n".join(rows), "responses/batch").is_success
        assert_same_look(lite, seen, rtol=1e-3)


@pytest.mark.parametrize("adjust_for", ["as_randomised", "corrected"])
def test_a_covariate_that_comes_with_the_response_steers_and_adjusts_as_in_the_service(lite, adjust_for):
    body = any_design("gaussian", sites=["x", "y"], burn_in=5)
    body["covariates"][0] |= {"if_missing": 50}
    late = {"unknown": {"age": 0.5}, "filled_in": {"age": {"shares": [{"at_least": 1.2, "share": 1}]}}}
    population, inputs = with_live_draws(any_scenario(body, PATIENTS, adjust_for=adjust_for, **late))
    design = population.scenario.design
    lite.create(body)
    live = []
    for index in range(PATIENTS):
        age = 50 + 10 * inputs.x[TRIAL, index, 1]
        known = inputs.x_at_enrolment[TRIAL, index, 1] != 0
        sex, site = inputs.levels[TRIAL, index]
        covariates = {"age": age if known else None, "sex": ("female", "male")[sex]}
        reply = ok(lite.post("patients", {"id": str(index), "site": "xy"[site], "covariates": covariates}), 201)
        arm = design.arms.index(reply["arm"])
        live.append((arm, PHASES.index(reply["phase"])))
        if not known and inputs.y[TRIAL, index, arm] >= 1.2:
            ok(lite.put(f"patients/{index}/covariates", {"covariates": {"age": age}, "reason": "Now known"}))
        respond(lite, design, inputs, index, arm)
    with exact_refits():
        trials = run(population.scenario, design, inputs)
    assert_same_allocations(lite, live, trials)
    report = lite.report(**({"covariates": "corrected"} if adjust_for == "corrected" else {}))
    z = design.evidence(trials.cohort).z("design_based")[TRIAL, 0]
    assert np.isclose(report["comparisons"][0]["z"], z, rtol=1e-5)
