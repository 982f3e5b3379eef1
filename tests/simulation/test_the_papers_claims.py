"""Small seeded versions of the studies behind docs/explanation/allocation.md and docs/explanation/calibration.md."""

import numpy as np
import pytest

import caraway
from benchmarks import asymptotics, calibration
from benchmarks.scenarios import scenario
from caraway.simulation.population import load


@pytest.mark.parametrize(("family", "arms"), [("binomial", 2), ("gaussian", 3), ("poisson", 2)])
def test_the_variance_of_allocation_and_the_coverage_of_coefficients(family, arms):
    result = caraway.simulate(scenario(family, asymptotics.TRUTHS[family][:arms], 200), 500, seed=0)
    for part in (result["allocation"], *result["strata"]):
        simulated, _, _, with_burn_in = asymptotics.scaled_variances(part, 200)
        assert simulated == pytest.approx(with_burn_in, rel=0.25)
    simulated, _, limit, _ = asymptotics.scaled_variances(result["allocation"], 200)
    assert simulated < 0.8 * limit
    assert np.mean([each["coverage"]["mean"] for each in result["coefficients"]]) == pytest.approx(0.95, abs=0.015)


def test_remark_3_3_needs_its_factor():
    simulated, error, corrected, printed = asymptotics.bandyopadhyay_biswas(200, 500)
    assert abs(simulated - corrected) < 0.1 + 3 * error < abs(simulated - printed)


def test_the_doubly_adaptive_coin():
    world = scenario("poisson", asymptotics.TRUTHS["poisson"], 300, {"gamma": 2, "update_every": 4})
    simulated, _, limit, _ = asymptotics.scaled_variances(caraway.simulate(world, 400, seed=0)["allocation"], 300)
    assert simulated == pytest.approx(limit, rel=0.2)


def test_the_tests_and_the_looks_keep_their_size():
    world = {**calibration.world(calibration.RESPONSES["Poisson"], 120), "looks": [1 / 3, 2 / 3]}
    result = caraway.simulate(world, 6000, seed=0, jobs=1)
    (ours,), (model,) = result["comparisons"], result["effects"]
    assert ours["rejection_is"] == "type_i_error"
    for rate in (ours["rejection"], model["rejection"]["score"], result["looks"]["rejection"]):
        assert rate["mean"] == pytest.approx(0.05, abs=0.015)


def test_stopping_agrees_with_the_normal_theory():
    world = scenario("gaussian", [(0, 0, 0), (0.3, 0, 0)], 400, looks=[0.5])
    world["design"]["allocation"] = {"rule": "blocks"}
    looks = caraway.simulate(world, 1000, seed=0, jobs=1)["looks"]
    # Half way z has mean 0.3 × √50 = 2.121 against a boundary of 2.963.
    early = looks["stopping"][0]["mean"]
    assert early == pytest.approx(0.2, abs=0.04)
    assert looks["sample_size"]["mean"] == pytest.approx(400 - 200 * early)
    assert looks["rejection"]["mean"] == pytest.approx(0.85, abs=0.04)


def test_the_raw_difference_is_biased_and_the_standardised_one_is_not():
    effect = caraway.simulate(scenario("gaussian", [(0, 0.4, 0.2), (0.1, 1.0, 0.2)], 150), 500, seed=0)["effects"][0]
    assert abs(effect["bias"]["mean"]) < 0.03 < 0.15 < effect["raw_bias"]["mean"]
    assert effect["coverage"]["mean"] == pytest.approx(0.95, abs=0.03)


def test_rerandomisation_p_values_are_uniform_under_drift():
    population = load({**calibration.world(calibration.RESPONSES["Normal"], 70), "drift": 4})
    p = calibration.rerandomised_p_values(population, 0, range(300), count=9)
    assert (p.mean(), np.mean(p <= 0.1)) == (pytest.approx(0.55, abs=0.05), pytest.approx(0.1, abs=0.05))
