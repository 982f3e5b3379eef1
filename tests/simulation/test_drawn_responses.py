"""Simulated patients' responses are what the scenario says."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import caraway
from caraway.simulation.population import load
from caraway.simulation.runner import NEVER, draw_inputs, run
from tests.support.api import design
from tests.support.trials import any_design, any_scenario, continuous


def drawn(scenario, replicates=1):
    return draw_inputs(load(scenario), 0, range(replicates))


def flat(family, n, mean, treatment=(), **more):
    truth = {"coefficients": {"intercept": np.log(mean)}}
    arms = {"control": truth, "treatment": {**truth, **dict(treatment)}}
    return {"design": any_design(family, covariates=[]), "patients": n, "truth": arms, **more}


@pytest.mark.parametrize(("family", "oracle"), [("gaussian", sm.families.Gaussian), ("binomial", sm.families.Binomial)])
def test_a_square_is_of_the_centred_and_scaled_term_and_in_its_own_arm_alone(family, oracle):
    scenario = any_scenario(any_design(family), 40_000)
    scenario["truth"]["treatment"]["squares"] = {"age": -0.4}
    inputs = drawn(scenario)
    terms = np.c_[inputs.x[0], inputs.x[0, :, 1] ** 2]
    assert_allclose([terms[:, 1].min(), terms[:, 1].max()], [-2, 2], atol=0.01)
    for arm, (name, square) in enumerate((("control", 0), ("treatment", -0.4))):
        fit = sm.GLM(inputs.y[0, :, arm], terms, oracle()).fit()
        assert np.abs((fit.params - [*scenario["truth"][name]["coefficients"].values(), square]) / fit.bse).max() < 3.5


def test_times_are_weibull_with_the_stated_mean_and_an_arms_own_shape_comes_first():
    times = drawn(flat("exponential", 20_000, 7, {"shape": 2.5}, shape=0.6)).y[0]
    for arm, shape in enumerate((0.6, 2.5)):
        expected = stats.weibull_min(shape, scale=7 / stats.weibull_min(shape).mean())
        assert stats.kstest(times[:, arm], expected.cdf).pvalue > 0.01


def test_weibull_times_are_censored_after_they_are_drawn():
    inputs = drawn(flat("exponential", 20_000, 7, shape=2, censoring={"follow_up": 6}))
    assert inputs.y.max() == 6
    assert inputs.extra.mean() == pytest.approx(stats.weibull_min.cdf(6, 2, scale=7 / special.gamma(1.5)), abs=0.01)


@pytest.mark.parametrize(("family", "alpha"), [("poisson", 0), ("negative_binomial", 0.5)])
def test_overdispersion_adds_to_the_variance_and_leaves_the_mean(family, alpha):
    counts = drawn(flat(family, 100_000, 2, {"overdispersion": 0}, overdispersion=0.7, exposure=3)).y[0]
    assert_allclose(counts.mean(axis=0), 6, rtol=0.015)
    assert_allclose(counts.var(axis=0), [6 + (alpha + 0.7) * 36, 6 + alpha * 36], rtol=0.04)


def test_each_trial_draws_its_own_normal_site_effects_which_all_arms_share():
    scenario = flat("poisson", 60, 5, site_sd=0.4)
    scenario["design"]["sites"] = ["x", "y", "z"]
    inputs = drawn(scenario, 600)
    added = np.log(inputs.means / 5)
    assert_allclose(added[..., 0], added[..., 1])
    by_site = pd.Series(added[..., 0].ravel()).groupby([np.repeat(range(600), 60), inputs.levels.ravel()])
    assert by_site.std().max() < 1e-12
    effects = by_site.mean().unstack()
    assert stats.kstest(effects.to_numpy().ravel(), stats.norm(0, 0.4).cdf).pvalue > 0.01
    assert_allclose(effects.cov(), 0.16 * np.eye(3), atol=0.03)
    assert np.mean((inputs.y - inputs.means) ** 2 / inputs.means) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("family", "extra"), [("exponential", "event"), ("poisson", "exposure")])
def test_resampled_patients_keep_their_own_responses_whatever_their_arm(tmp_path, family, extra):
    second = [1, 0, 1, 1] if extra == "event" else [0.5, 2, 3, 1]
    rows = np.c_[[1, 2, 3, 4], [5, 9, 2, 7], second]
    text = "\n".join(["x,outcome,second", *(",".join(map(str, row)) for row in rows), "5,,"])
    (tmp_path / "t.csv").write_text(text)
    table = {"path": str(tmp_path / "t.csv"), "response": "outcome", extra: "second"}
    population = load({"design": any_design(family, covariates=[continuous("x")]), "patients": 100, "table": table})
    inputs = draw_inputs(population, 0, range(10))
    cohort = run(population.scenario, population.scenario.design, inputs).randomiser.cohort
    row = cohort.x[:, :, 1].astype(int) - 1
    assert stats.chisquare(np.bincount(row.ravel())).pvalue > 0.01
    assert_array_equal(inputs.arrival == NEVER, row == 4)
    for arm in (0, 1):
        seen = cohort.responded & (cohort.arm == arm)
        assert set(row[seen]) == {0, 1, 2, 3}
        assert_array_equal(np.c_[cohort.y[seen], cohort.extra[seen]], rows[row[seen], 1:])


def test_real_counts_fool_the_poisson_model_and_not_the_design_based_test(data):
    table = {"path": str(data / "epilepsy.csv"), "response": "seizures_8wk"}
    body = design(covariates=[continuous("age_years")], response={"family": "poisson", "better": "lower"})
    body["allocation"] = {"update_every": 10}
    result = caraway.simulate({"design": body, "patients": 150, "table": table}, 200, seed=0, jobs=1)
    (ours,), (model,) = result["comparisons"], result["effects"]
    assert (ours["truth"], ours["rejection_is"], result["coefficients"]) == (0, "type_i_error", [])
    assert result["response"]["mean"] == pytest.approx(pd.read_csv(table["path"]).seizures_8wk.mean(), rel=0.03)
    assert ours["rejection"]["mean"] < 0.1 < 0.4 < model["rejection"]["wald"]["mean"]
