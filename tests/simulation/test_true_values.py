"""What simulated estimates are held to, and which of them hold when the model is wrong."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import caraway
from benchmarks.scenarios import scenario
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs
from tests.support.trials import any_design, any_scenario


def simulated(world, replicates=2):
    result = caraway.simulate(world, replicates, seed=0, jobs=1)
    return result["comparisons"][0], result["effects"][0]


def over_patients(function):
    """The average of a function of `any_scenario`'s age term and of what the covariates add to η."""
    return sum(
        share * integrate.quad(lambda age, male=male: function(age, 0.1 * age + 0.2 * male) / 4, -2, 2)[0]
        for male, share in enumerate((0.6, 0.4))
    )


def test_the_true_difference_of_risks_is_an_integral_over_the_curve():
    world = any_scenario(any_design(rule="complete"), 40)
    world["truth"]["treatment"]["squares"] = {"age": 0.5}
    expected = over_patients(lambda age, eta: special.expit(eta - 0.1 + 0.5 * age**2) - special.expit(eta - 0.4))
    assert [each["truth"] for each in simulated(world)] == pytest.approx([expected] * 2, rel=1e-4)


def test_the_model_is_held_to_all_sites_and_a_comparison_to_its_own_sites_and_times():
    body = any_design("poisson", rule="complete", sites=["x", "y"], arms=["a", "b", "c"])
    world = any_scenario(body, 60, site_sd=0.5, drift=1, drop_arms={"b": 0.5})
    ours, model = simulated(world)
    unshifted = over_patients(lambda _, eta: np.exp(1.3 + eta) - np.exp(1 + eta))
    assert model["truth"] == pytest.approx(unshifted * np.exp(0.5**2 / 2) * 2 * np.sinh(0.5), rel=1e-4)
    before_the_drop = draw_inputs(load(world), 0, range(2)).shift[:, :30]
    assert ours["truth"] == pytest.approx(unshifted * np.exp(before_the_drop).mean(), rel=1e-3)


@pytest.mark.parametrize(("shapes", "drift"), [((1, 1), 0), ((0.6, 2.5), 0), ((2, 2), 1.5)])
def test_a_restricted_mean_is_the_area_under_the_weibull_curve(shapes, drift):
    world = any_scenario(any_design("exponential", rule="complete", response={"horizon": 3}), 40, drift=drift)
    for truth, shape in zip(world["truth"].values(), shapes, strict=True):
        truth["shape"] = shape
    times, shifts = np.linspace(0, 3, 601), drift * np.linspace(-0.4875, 0.4875, 40)[:, None]

    def area(eta, shape):
        curves = stats.weibull_min.sf(times, shape, scale=np.exp(eta + shifts) / special.gamma(1 + 1 / shape))
        return integrate.simpson(curves, x=times).mean()

    expected = over_patients(lambda _, eta: area(1.3 + eta, shapes[1]) - area(1 + eta, shapes[0]))
    assert simulated(world)[0]["truth"] == pytest.approx(expected, rel=2e-3)


def test_with_a_curve_fitted_as_a_line_only_the_design_based_interval_covers():
    world = scenario("gaussian", [(0, 0.8, 0), (1, -0.8, 0)], 400, {"floor": 0.1, "update_every": 10}, read_every=50)
    world["truth"]["a"]["squares"], world["truth"]["b"]["squares"] = {"age": 0.5}, {"age": -0.5}
    ours, model = simulated(world, 300)
    assert (ours["truth"], ours["rejection_is"]) == (pytest.approx(0, abs=1e-3), "type_i_error")
    assert model["coverage"]["mean"] < 0.75 < 0.91 < ours["coverage"]["mean"]
    assert abs(ours["bias"]["mean"]) < 0.05 < 0.15 < model["bias"]["mean"]
    assert ours["anytime_miss"]["mean"] < 0.05 < 0.12 < ours["nominal_miss"]["mean"]


@pytest.mark.parametrize(
    ("family", "effect", "treatment", "kind"),
    [
        ("poisson", 0, {"overdispersion": 1}, "type_i_error"),
        ("gaussian", 0, {"dispersion": 4}, "type_i_error"),
        ("gaussian", 1e-4, {}, "power"),
        ("exponential", 0, {"shape": 3}, "power"),
    ],
)
def test_a_rejection_is_an_error_where_the_tests_null_holds(family, effect, treatment, kind):
    world = any_scenario(any_design(family, rule="complete"), 30, effect)
    world["truth"]["treatment"] |= treatment
    assert [each["rejection_is"] for each in simulated(world)] == [kind, kind]
