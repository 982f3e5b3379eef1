"""Thompson's rule and the urn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import caraway
from caraway.stats.allocation.best import chance_of_being_best
from tests.support import oracle
from tests.support.fits import next_probabilities
from tests.support.trials import MODELS, any_design, extra_of, patients


@pytest.mark.parametrize("seed", range(6))
def test_the_chance_of_being_best_is_the_integral_however_unlike_the_errors(seed):
    rng = np.random.default_rng(seed)
    mean, error = rng.normal(size=2 + seed), np.exp(rng.normal(0, 1.5, 2 + seed))

    def best(k):
        others = stats.norm(np.delete(mean, k), np.delete(error, k))
        steps = np.clip((np.add.outer([-3, 0, 3], 0 * mean) * error + mean - mean[k]).ravel() / error[k], -8, 8)
        return integrate.quad(
            lambda t: stats.norm.pdf(t) * others.cdf(mean[k] + error[k] * t).prod(), -8, 8, points=steps, limit=200
        )[0]

    expected = [best(k) for k in range(len(mean))]
    assert_allclose(chance_of_being_best(mean, error), expected, atol=1e-4)
    closed = chance_of_being_best(np.r_[mean, np.nan], np.r_[error, 1], np.r_[mean == mean, False])
    assert_allclose(closed, [*expected, 0], atol=1e-4)


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize(("better", "variance"), [("higher", "model"), ("lower", "sandwich")])
def test_thompsons_probabilities_agree_with_draws_from_statsmodels_fits(family, link, better, variance):
    body = any_design(family, link, "thompson", better, {"variance": variance}, {"floor": 0.05}, arms=[*"abcd"])
    frame, x, means = patients(body, 240, effect=0.08), np.array([1, 1.1, 1]), []
    rng = np.random.default_rng(0)
    for arm in body["arms"]:
        own = frame[frame.arm == arm]
        fit = oracle.glm(
            oracle.terms(body, own), own.response.to_numpy(), family, link, extra_of(own), body["response"].get("alpha")
        )
        covariance = oracle.sandwich(fit) if variance == "sandwich" else fit.cov_params()
        means.append(rng.normal(x @ fit.params, np.sqrt(x @ covariance @ x), 200_000))
    sign = 1 if (better == "higher") != (link == "inverse") else -1
    best = np.bincount((sign * np.array(means)).argmax(axis=0), minlength=4) / 200_000
    lean = (next_probabilities(body, frame) - 0.05) ** 2
    assert_allclose(lean / lean.sum(), best, atol=0.005)


def test_the_urn_counts_its_own_cells_balls():
    body = any_design(rule="urn", better="lower", allocation={"floor": 0, "balls": 2}, arms=[*"abc"])
    rows = [("a", "male", 0), ("a", "male", 0), ("b", "male", 1), ("c", "female", 0)]
    frame = pd.DataFrame(rows, columns=["arm", "sex", "response"]).assign(age=50)
    assert_allclose(next_probabilities(body, frame), np.array([4.5, 2, 2.5]) / 9)


def test_the_urn_reaches_its_known_limit():
    success, body = np.array([0.3, 0.6]), any_design(rule="urn", allocation={"floor": 0}, covariates=[])
    truth = {
        arm: {"coefficients": {"intercept": np.log(p / (1 - p))}} for arm, p in zip(body["arms"], success, strict=True)
    }
    scenario = {"design": body, "patients": 1000, "truth": truth}
    limit = (1 - success[::-1]) / (2 - success.sum())
    assert_allclose(caraway.simulate(scenario, 200, seed=0, jobs=1)["allocation"]["mean"], limit, atol=0.006)
    plan = caraway.plan(scenario)
    assert (plan["target"], plan["sigma"]) == (pytest.approx(limit), None)
