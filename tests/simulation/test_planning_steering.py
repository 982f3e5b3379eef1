"""`plan` for a design in which some covariates adjust and do not steer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, spatial, special, stats

import caraway
from caraway.simulation.expectations import Expectations
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs
from caraway.simulation.theory import Theory
from caraway.stats.allocation.randomiser import choose
from caraway.stats.models.families import FAMILIES
from tests.support.api import design
from tests.support.trials import any_design, any_scenario, continuous


def adjusting_for_age(control, treatment, **allocation):
    return {
        "design": design(covariates=[continuous("age", steers=False)], allocation=allocation),
        "patients": 400,
        "covariates": {"age": {"distribution": "normal", "mean": 0, "sd": 1}},
        "truth": {"control": {"coefficients": control}, "treatment": {"coefficients": treatment}},
    }


def test_a_rule_with_no_terms_leans_by_the_arms_average_risks():
    plan = caraway.plan(adjusting_for_age({"age": 2}, {"intercept": 1, "age": 2}, floor=0))
    risk = integrate.quad(lambda age: special.expit(1 + 2 * age) * stats.norm.pdf(age), -9, 9)[0]
    # The control's risk is a half, so the softmax of the two log odds is the arm's risk.
    assert plan["target"][1] == pytest.approx(risk, abs=1e-4)
    assert plan["sigma"] is None
    assert np.shape(plan["variance"]) == (2, 2, 2)


def test_the_comparison_is_adjusted_for_a_covariate_that_does_not_steer():
    scenario = adjusting_for_age({"age": 2}, {"intercept": 1, "age": 2}, rule="blocks")
    adjusting = caraway.plan(scenario)
    del scenario["design"]["covariates"][0]["steers"]
    steering = caraway.plan(scenario)
    assert [adjusting[test] for test in ("comparisons", "effects")] == [steering["comparisons"], steering["effects"]]


def test_a_covariate_that_bears_on_nothing_leaves_the_allocation_of_a_design_without_it():
    scenario = adjusting_for_age({}, {"intercept": 1})
    plan = caraway.plan(scenario)
    without = caraway.plan({**scenario, "design": design(covariates=[]), "covariates": {}})
    assert_allclose(plan["sigma"], without["sigma"])


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "ordinal"])
def test_the_limit_is_where_the_live_fit_of_a_large_trial_stays(family):
    body = any_design(family, rule="neyman")
    body["covariates"][-1]["steers"] = False
    patients = 60_000
    scenario = any_scenario(body, patients)
    scenario["truth"]["treatment"]["coefficients"]["sex[male]"] = 1.5
    population = load(scenario)
    world = Expectations(population)
    theory = Theory(world, population.scenario.design)
    inputs = draw_inputs(population, 0, range(1))
    trial = population.scenario.design.randomiser()
    # Each patient has the chances of the point that is nearest in the terms that steer.
    nearest = spatial.KDTree(trial.model.own(world.points.x[::16])).query(trial.model.own(inputs.x[0]))[1]
    arm = choose(theory.chances[::16][nearest], inputs.draw[0])
    everyone = np.arange(patients)
    trial.admit(inputs.x, inputs.levels, arm[None])
    trial.revise(everyone, inputs.y[0, everyone, arm], inputs.extra[0, everyone, arm])
    fit = trial.refit()
    eta = trial.model.predictors(fit, world.points.x[None])[0]
    chances = trial.rule.in_the_limit(eta, fit.dispersion[0], world.points.levels, world.mass)
    assert (world.mass @ np.abs(chances - theory.chances)).max() < 0.008
