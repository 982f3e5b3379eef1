import numpy as np
import pytest
from numpy.testing import assert_allclose

from caraway.stats.models import separation
from tests.support import oracle
from tests.support.fits import Fitted, with_intercept


def small_samples(count):
    rng = np.random.default_rng(0)
    while count:
        n = rng.integers(5, 25)
        x = with_intercept(rng.normal(size=n).round(1), rng.random(n) < 0.3, rng.integers(0, 3, n))
        if np.linalg.matrix_rank(x) == 4:
            count -= 1
            yield x, (rng.random(n) < 1 / (1 + np.exp(-x @ rng.normal(size=4)))).astype(float)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_firth_is_used_exactly_when_a_linear_programme_finds_separation(link):
    verdicts = [(Fitted(x, y, link=link).estimator, oracle.separated(x, y)) for x, y in small_samples(250)]
    assert set(verdicts) == {("firth", True), ("mle", False)}


def test_the_linear_programme_alone_reaches_the_same_verdicts(monkeypatch):
    monkeypatch.setattr(separation, "ITERATIONS", 0)
    verdicts = [(Fitted(x, y).estimator, oracle.separated(x, y)) for x, y in small_samples(60)]
    assert set(verdicts) == {("firth", True), ("mle", False)}


def test_vanished_weights_do_not_pass_for_overlap():
    x = with_intercept([78, 80, 57, 44, 54, 35, 69], [0, 0, 0, 0, 1, 0, 0], [3.3, 0.2, 0.8, 0.4, 2, 0.8, 1.3])
    assert Fitted(x, np.array([0.0, 0, 0, 0, 1, 0, 1]), link="cloglog").estimator == "firth"


def test_a_huge_coefficient_is_no_evidence():
    x, y = with_intercept([-3, -2, -1, 1e-4, -1e-4, 1, 2, 3]), np.array([0.0, 0, 0, 0, 1, 1, 1, 1])
    ours = Fitted(x, y)
    assert ours.estimator == "mle"
    assert_allclose(ours.theta, oracle.glm(x, y).params, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        *({"link": link} for link in ("logit", "probit", "cloglog")),
        {"family": "poisson"},
        {"family": "negative_binomial", "alpha": 0.7},
        {"family": "exponential"},
    ],
    ids=str,
)
def test_a_level_with_no_events_gets_the_penalised_maximum(options):
    rng = np.random.default_rng(4)
    x = with_intercept(rng.normal(size=30), np.arange(30) < 6)
    events, times = (rng.random(30) < 0.6) * (1 - x[:, 2]), rng.uniform(0.5, 2, 30)
    y, extra = (times, events) if options.get("family") == "exponential" else (events, times)
    ours = Fitted(x, y, extra=extra, **options)
    assert ours.estimator == "firth"
    assert_allclose(ours.theta, oracle.firth(x, y, extra=extra, **options), atol=1e-5)


def test_no_successes_at_all_adds_a_half():
    assert_allclose(Fitted(np.ones((9, 1)), np.zeros(9)).theta, [np.log(0.5 / 9.5)])
