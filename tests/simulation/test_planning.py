import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import caraway
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs
from caraway.stats.allocation.proportions import Proportions
from caraway.stats.allocation.randomiser import choose
from caraway.stats.models.covariance import covariance
from tests.support.api import design, faults, ok
from tests.support.trials import MODELS, any_design, any_scenario, continuous


def binary(p, **allocation):
    body = design(covariates=[], allocation=allocation)
    truth = {
        arm: {"coefficients": {"intercept": special.logit(each)}} for arm, each in zip(body["arms"], p, strict=True)
    }
    return {"design": body, "patients": 200, "truth": truth}


def test_rsihr_without_covariates_has_its_closed_form():
    p = np.array([0.3, 0.6])
    plan, v = caraway.plan(binary(p, rule="rsihr", floor=0)), np.sqrt(p) / np.sqrt(p).sum()
    # The delta method on v = √p1/(√p1 + √p2).
    sigma2 = (v.prod() / 2) ** 2 * ((1 - p) / p / v).sum()
    assert_allclose([plan["target"][0], plan["sigma"][0][0]], [v[0], v.prod() + 2 * sigma2])
    assert_allclose(np.ravel(plan["variance"]), 1 / (v * p * (1 - p)))
    assert plan["expected_failures"] == pytest.approx({"design": 200 * v @ (1 - p), "equal_allocation": 110})


def test_power_and_sample_size_are_the_textbooks_under_equal_allocation():
    effect = caraway.plan({**binary([0.3, 0.45], rule="blocks"), "power": 0.9})["effects"][0]
    variance = 2 * (0.3 * 0.7 + 0.45 * 0.55)
    assert effect["patients_needed"] == np.ceil((1.959964 + 1.281552) ** 2 * variance / 0.15**2)
    assert effect["power"] == pytest.approx(stats.norm.cdf(0.15 / np.sqrt(variance / 200) - 1.959964), abs=1e-4)
    assert caraway.plan(binary([0.3, 0.3]))["effects"][0]["patients_needed"] is None


def test_a_distribution_is_truncated_to_the_designs_range():
    scenario = {
        "design": design(covariates=[continuous("age", min=-0.5, max=3)]),
        "patients": 100,
        "covariates": {"age": {"distribution": "normal", "mean": 0, "sd": 2}},
        "truth": {"control": {}, "treatment": {"coefficients": {"age": 1}}},
    }
    expected = integrate.quad(
        lambda x: (0.2 + 0.6 * special.expit(x)) * stats.truncnorm.pdf(x, -0.25, 1.5, 0, 2), -0.5, 3
    )
    assert caraway.plan(scenario)["target"][1] == pytest.approx(expected[0], abs=1e-6)


def test_an_ordinal_scale_is_sent_to_the_simulator(lite):
    assert "simulate this scenario" in lite.post("/v1/plans", any_scenario(any_design("ordinal"), 100)).json()["detail"]


@pytest.mark.parametrize(("family", "link"), [each for each in MODELS if each[0] != "ordinal"])
def test_a_plan_is_what_the_report_of_a_large_trial_tends_to(lite, family, link):
    scenario, n = any_scenario(any_design(family, link, "rsihr"), 60_000, missing=0.2), 60_000
    plan, population = ok(lite.post("/v1/plans", scenario)), load(scenario)
    assert plan == caraway.plan(scenario)
    inputs, trial = draw_inputs(population, 0, range(1)), population.scenario.design.randomiser()
    with np.errstate(all="ignore"):
        shares = trial.rule.shares(inputs.x[0] @ population.truth.theta.T, population.truth.dispersion)[0]
    arm, seen = choose(trial.rule.with_floor(shares), inputs.draw[0]), np.flatnonzero(inputs.arrival[0] < n)
    trial.admit(inputs.x, inputs.levels, arm[None])
    trial.revise(seen, inputs.y[0, seen, arm[seen]], inputs.extra[0, seen, arm[seen]])
    spread = covariance(trial.samples(), trial.refit())
    assert_allclose([np.diag(each) for each in plan["variance"]], n * spread.standard_errors()[0] ** 2, rtol=0.06)
    limit = Proportions(trial.model, trial.rule, trial.fit, spread, inputs.x[0], n).limit()
    assert_allclose(plan["sigma2"], limit.sigma2, rtol=0.15, atol=1e-3)


def test_the_server_reads_no_file(lite):
    assert "will not read" in faults(lite.post("/v1/plans", any_scenario(design(), 100, table="patients.csv")))["table"]
