"""The simulator's learned rule is the report's, and its intervals hold."""

from dataclasses import replace

import numpy as np
import pytest

import caraway
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.inference.learned import gains
from tests.service import test_simulator_is_the_live_code as live
from tests.support.api import design
from tests.support.trials import any_design, any_scenario


def test_a_simulated_trial_has_the_gains_of_the_live_one(lite):
    body = any_design("gaussian", burn_in=5, sites=["x", "y"], allocation={"floor": 0.4})
    population, inputs = live.with_live_draws(any_scenario(body, live.PATIENTS, effect=0))
    parsed = population.scenario.design
    lite.create(body)
    for patient in range(live.PATIENTS):
        arm, _ = live.enrol(lite, parsed, inputs, patient)
        live.respond(lite, parsed, inputs, patient, arm)
    with live.exact_refits():
        trials = run(population.scenario, parsed, inputs)
    simulated = gains(trials.randomiser.cohort, trials.predictors.transpose(1, 2, 0), 1, has_exposure=False)
    reported = lite.report()["learned_rule"]["gains"]
    assert [gain["estimate"] for gain in reported] == pytest.approx(simulated.estimate[:, live.TRIAL], abs=1e-6)
    assert [gain["std_error"] for gain in reported] == pytest.approx(simulated.std_error[:, live.TRIAL], abs=1e-6)


def test_a_lazy_refit_does_not_let_a_prediction_depend_on_the_draw():
    population = load(any_scenario(design(), 150))
    scenario = population.scenario
    inputs = draw_inputs(population, 0, range(300))
    first = run(scenario, scenario.design, inputs)
    on_the_boundary = inputs.draw.copy()
    on_the_boundary[:, -1] = first.randomiser.cohort.chance[:, -1, 0]
    second = run(scenario, scenario.design, replace(inputs, draw=on_the_boundary))
    assert not np.array_equal(first.randomiser.cohort.chance[:, -1], second.randomiser.cohort.chance[:, -1])
    np.testing.assert_allclose(first.predictors[-1], second.predictors[-1], atol=1e-7)


@pytest.mark.parametrize(("interaction", "least", "most"), [(0, 0, 0.025), (3, 0.9, 1)])
def test_the_intervals_hold_in_a_curved_and_drifting_world(interaction, least, most):
    scenario = any_scenario(any_design("gaussian", better="lower"), 200, effect=0, drift=1, delay=10, missing=0.1)
    scenario["truth"]["treatment"]["coefficients"]["age"] += interaction / 4
    for truth in scenario["truth"].values():
        truth["squares"] = {"age": 0.3}
    found = caraway.simulate(scenario, 600, seed=1, jobs=1)["learned_rule"]
    assert 0.92 < found["coverage"]["mean"] < 0.98
    assert least <= found["personalising_helps"]["mean"] <= most


def test_a_design_that_allocates_by_no_fit_has_no_learned_rule():
    alternatives = [{"id": "coin", "allocation": {"rule": "complete"}}]
    result = caraway.simulate(any_scenario(design(), 100, alternatives=alternatives), 10, seed=0)
    assert result["learned_rule"]["personalising_helps"]["mean"] is not None
    assert result["alternatives"][0]["learned_rule"] is None
