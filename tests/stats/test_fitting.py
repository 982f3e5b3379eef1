import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from caraway.stats.models.families import FAMILIES
from caraway.stats.models.fitting import fit_all, refit
from tests.support import oracle
from tests.support.fits import Fitted, samples_of, with_intercept
from tests.support.trials import MODELS, any_design, extra_of, patients


def sample(family, link, n=150, seed=1):
    body = any_design(family, link)
    frame = patients(body, n, seed)
    options = {"family": family, "link": link, "extra": extra_of(frame), "alpha": body["response"].get("alpha")}
    return oracle.terms(body, frame), frame.response.to_numpy(), options


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_fit_agrees_with_statsmodels(family, link):
    x, y, options = sample(family, link)
    ours, theirs = Fitted(x, y, **options), oracle.glm(x, y, **options)
    assert ours.estimator == "mle"
    assert_allclose(ours.theta, theirs.params, atol=1e-8)
    assert_allclose(ours.errors, theirs.bse, rtol=1e-7)
    assert_allclose(ours.dispersion, theirs.scale, rtol=1e-7)
    assert_allclose(Fitted(x, y, **options, sandwich=True).errors, np.sqrt(np.diag(oracle.sandwich(theirs))), rtol=1e-6)


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_score_and_information_are_the_derivatives_of_the_likelihood(family, link):
    _, y, options = sample(family, link, n=12)
    distribution, eta = FAMILIES[family](link, options["alpha"]), np.linspace(0.3, 1.4, 12)
    extra = np.ones(12) if options["extra"] is None else options["extra"]

    def slope(function):
        return np.diag(oracle.jacobian(function, eta))

    score, observed = distribution.derivatives(eta, y, extra)
    assert_allclose(score, slope(lambda at: distribution.log_likelihood(at, y, extra)), atol=1e-7)
    assert_allclose(observed, -slope(lambda at: distribution.derivatives(at, y, extra)[0]), atol=1e-7)
    if distribution.can_separate:
        assert_allclose(
            distribution.weight_slope(eta, extra),
            slope(lambda at: np.log(distribution.weight(at, y, extra))),
            atol=1e-7,
        )


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_warm_refits_equal_cold_fits_from_the_first_row_on(family, link):
    x, y, options = sample(family, link, n=45, seed=2)
    extra = np.ones(len(y)) if options["extra"] is None else options["extra"]
    samples, one = samples_of(x[:1], y[:1], **{**options, "extra": extra[:1]}), np.array([0])
    fit = fit_all(samples)
    for n in range(2, len(y) + 1):
        with np.errstate(all="ignore"):
            samples.append(one, one + n - 1, x[n - 1 : n], y[n - 1 : n], extra[n - 1 : n])
        refit(samples, fit, one)
        cold = Fitted(x[:n], y[:n], **{**options, "extra": extra[:n]})
        assert fit.estimator == cold.fit.estimator
        assert_allclose(samples.model.coefficients(fit)[0, 0], cold.theta, atol=1e-7)
    assert cold.estimator == "mle"


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-120), (0, 1e120), (1e6, 1)])
def test_units_change_no_prediction(family, link, shift, unit):
    x, y, options = sample(family, link)
    rescaled = (x + np.array([0, shift, 0])) * [1, unit, 1]
    plain, other = Fitted(x, y, **options), Fitted(rescaled, y, **options)
    assert_allclose(other.predict(rescaled), plain.predict(x), atol=1e-7)
    assert_allclose(other.errors[1] * unit, plain.errors[1], rtol=1e-6)


@pytest.mark.parametrize("unseen", range(3))
def test_an_unseen_level_leaves_the_others_estimable_whichever_is_the_reference(unseen):
    rng = np.random.default_rng(3)
    seen = [level for level in range(3) if level != unseen]
    level, age, y = rng.choice(seen, 60), rng.normal(size=60), rng.integers(0, 2, 60).astype(float)
    ours = Fitted(with_intercept(level == 1, level == 2, age), y)
    theirs = oracle.glm(with_intercept(level == seen[1], age), y).params
    predictions = ours.predict(with_intercept(np.arange(3) == 1, np.arange(3) == 2, np.zeros(3)))
    assert np.isnan(predictions[unseen])
    assert_allclose([*predictions[seen], ours.theta[3]], [theirs[0], theirs[0] + theirs[1], theirs[2]], atol=1e-8)
    assert np.isnan(ours.theta[:3]).tolist() == ([True] * 3 if unseen == 0 else [False, unseen == 1, unseen == 2])


def test_a_fit_that_cannot_converge_is_reported_as_none():
    x = with_intercept([0, 0, 0, 1, 1, 1])
    assert Fitted(x, np.array([2.0, 3, 4, -1, -2, -3]), "gaussian", "log").estimator is None


def test_a_level_seen_only_at_time_zero_is_not_estimable():
    x, y = with_intercept([0, 0, 0, 0, 1]), np.array([2.0, 3, 7, 0, 0])
    ours = Fitted(x, y, "exponential", extra=np.array([1.0, 1, 0, 1, 1]))
    assert_allclose(ours.theta, [np.log(12 / 3), np.nan])


def test_firth_gives_the_values_in_brglm2s_readme(data):
    frame = pd.read_csv(data / "endometrial.csv")
    ours = Fitted(with_intercept(frame.NV, frame.PI, frame.EH), frame.HG.to_numpy(float))
    assert ours.estimator == "firth"
    assert_allclose(ours.theta, [3.77456, 2.92927, -0.03475, -2.60416], atol=6e-6)
    assert_allclose(ours.errors, [1.48869, 1.55076, 0.03958, 0.77602], atol=6e-6)


def test_censored_exponential_gives_the_values_of_survreg(data):
    frame = pd.read_csv(data / "ovarian.csv")
    x = with_intercept(frame["ecog.ps"], frame.rx)
    ours = Fitted(x, frame.futime.to_numpy(float), "exponential", extra=frame.fustat.to_numpy(float))
    assert_allclose(ours.theta, [6.9618376, -0.4331347, 0.5815027], atol=1e-7)
