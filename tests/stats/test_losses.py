"""The weights for patients who are lost, and the tests behind the warnings about how responses arrive."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from caraway.design import Design
from caraway.stats.cohort import Cohort
from caraway.stats.inference import unevenness
from caraway.stats.inference.censoring import uncensored
from caraway.stats.inference.responding import weighted_for_loss
from tests.support import oracle
from tests.support.fits import WithoutLosses
from tests.support.trials import any_design, continuous


def design_of(family, covariates=1, **response):
    terms = [continuous(f"x{j}") for j in range(covariates)]
    return Design.parse(any_design(family, covariates=terms, response=response))


def enrolled(rng, trials, n, covariates=1):
    """The rule comes to favour the second arm for high values of the first covariate, which is called age."""
    x = np.concatenate([np.ones((trials, n, 1)), rng.normal(size=(trials, n, covariates))], axis=2)
    second = special.expit(np.linspace(0, 0.8, n) * (x[..., 1] + 0.5)).clip(0.1, 0.9)
    cohort = Cohort(trials, 2, covariates + 1, 1, n)
    arm = rng.random((trials, n)) < second
    cohort.extend(x, np.zeros((trials, n, 1), int), arm, np.stack([1 - second, second], axis=2))
    cohort.responded[:] = True
    return cohort


def the_old_are_lost(rng, trials, n, covariates=1):
    cohort = enrolled(rng, trials, n, covariates)
    age = cohort.x[..., 1]
    cohort.responded[:] = (cohort.arm == 0) | (rng.random(age.shape) > special.expit(1.5 * age - 1.7))
    cohort.y[:] = np.where(cohort.responded, age + 0.7 * age**2 + rng.normal(size=age.shape), 1.0)
    return cohort


def the_old_are_censored(rng, trials, n, rate=0.24):
    cohort = enrolled(rng, trials, n)
    age = cohort.x[..., 1]
    time = rng.exponential(np.exp(0.2 - 0.8 * age - 0.2 * age**2))
    with np.errstate(divide="ignore"):
        leaves = rng.exponential(size=age.shape) / (rate * np.exp(1.5 * age) * cohort.arm)
    end = np.minimum(np.linspace(3, 0.05, n), leaves)
    cohort.y[:] = np.minimum(time, end)
    cohort.extra[:] = time < end
    return cohort


def rejected(design, cohort, version=None):
    return np.mean(np.abs(design.evidence(cohort, version=version).z("design_based")) > 1.96)


def test_the_chance_of_responding_is_a_penalised_logistic_fit_damped_by_its_score_test():
    cohort = the_old_are_lost(np.random.default_rng(1), 1, 300, covariates=2)
    on_arm = cohort.arm[0] == 1
    x = cohort.x[0] - np.r_[0, cohort.x[0, :, 1:].mean(axis=0)]
    responded = cohort.responded[0, on_arm].astype(float)
    weight = 1 / cohort.chance[0, on_arm, 1]
    weight /= weight.mean()
    model = sm.GLM(responded, x[on_arm], sm.families.Binomial(), var_weights=weight)
    best = optimize.minimize(lambda at: np.var(x @ at) / 2 - model.loglike(at), np.zeros(3), tol=1e-10).x

    share = np.average(responded, weights=weight)
    parts = weight[:, None] * (x[on_arm, 1:] - np.average(x[on_arm, 1:], axis=0, weights=weight))
    score = (responded - share) @ parts
    power = 1 - (stats.chi2.isf(0.05, 2) * share * (1 - share) / (score @ np.linalg.solve(parts.T @ parts, score))) ** 2
    assert 0.5 < power < 1

    factor = weighted_for_loss(cohort).chance[0] / cohort.chance[0]
    assert_allclose(factor[:, 1], np.maximum(special.expit(x @ best), 0.1) ** power, rtol=1e-5)
    assert (factor[:, 0] == 1).all()


def test_nothing_is_done_when_nobody_is_lost():
    cohort = enrolled(np.random.default_rng(2), 3, 50)
    assert weighted_for_loss(cohort) is cohort
    assert uncensored(cohort) is None


@pytest.mark.parametrize("missing", [1, 2, 30, 99, 100])
def test_weights_stay_bounded_under_separation_and_with_aliased_terms(missing):
    cohort = enrolled(np.random.default_rng(3), 20, 100, covariates=3)
    cohort.x[..., 2] = 1e6 * cohort.x[..., 1]
    cohort.x[..., 3] = 7
    cohort.responded[:] = stats.rankdata(cohort.x[..., 1], axis=1) > missing
    factor = weighted_for_loss(cohort).chance / cohort.chance
    assert 0.1 - 1e-12 <= factor.min() <= factor.max() <= 1


@pytest.mark.parametrize(("family", "world"), [("gaussian", the_old_are_lost), ("exponential", the_old_are_censored)])
def test_a_trial_is_weighted_in_a_batch_as_it_is_alone(family, world):
    cohort = world(np.random.default_rng(4), 6, 150)
    cohort.responded[0] = False
    design = design_of(family)
    columns = ("x", "levels", "arm", "chance", "y", "extra", "responded")
    alone = [cohort.seen_with(replicates=1, **{name: getattr(cohort, name)[[b]] for name in columns}) for b in range(6)]
    each = [design.evidence(trial).z("design_based")[0] for trial in alone]
    assert_allclose(design.evidence(cohort).z("design_based"), each, rtol=1e-7)


@pytest.mark.parametrize(("family", "world"), [("gaussian", the_old_are_lost), ("exponential", the_old_are_censored)])
def test_the_level_holds_when_the_old_are_lost_on_one_arm_and_the_model_is_wrong(family, world):
    cohort = world(np.random.default_rng(5), 1000, 450)
    assert rejected(design_of(family), cohort, WithoutLosses) > 0.1
    assert rejected(design_of(family), cohort) < 0.065


def test_plain_delays_cost_no_power_even_with_many_covariates():
    rng = np.random.default_rng(6)
    cohort = enrolled(rng, 1500, 100, covariates=6)
    cohort.responded[:] = rng.exponential(30, cohort.y.shape) < np.arange(100, 0, -1)
    cohort.y[:] = np.where(cohort.responded, cohort.x[..., 1] + 0.65 * cohort.arm + rng.normal(size=cohort.y.shape), 1)
    design = design_of("gaussian", covariates=6)
    assert rejected(design, cohort) > rejected(design, cohort, WithoutLosses) - 0.01 > 0.5


def test_changing_weights_give_the_hazard_ratio_and_the_means_of_a_plain_computation():
    cohort = the_old_are_censored(np.random.default_rng(7), 1, 160, rate=0.6)
    evidence = design_of("exponential", horizon=1).evidence(cohort)
    (ours,) = evidence.comparisons
    time, event, arm = cohort.y[0], cohort.extra[0], cohort.arm[0]
    starts, by_period = evidence.weights.uncensored
    assert np.ptp(by_period) > 0.5
    # A row for each patient's time, with everyone's weight then, or 0 if they are no longer at risk.
    at_risk = by_period[starts[0].searchsorted(time, side="right"), 0] * (time >= time[:, None])
    events = at_risk.diagonal() * event
    weight = 1 / cohort.chance[0, np.arange(160), arm]

    def score(beta, weight):
        risk = weight * np.exp(beta * arm)
        return (weight * events) @ (arm - at_risk @ (risk * arm) / (at_risk @ risk))

    beta = optimize.brentq(score, -5, 5, args=(weight,), xtol=1e-13)
    slope = oracle.jacobian(lambda at: score(at[0], weight), [beta])[0]
    error = np.linalg.norm(weight * oracle.jacobian(lambda at: score(beta, at), weight) / slope)
    assert_allclose(np.ravel(ours.log_hazard_ratio), [beta, error], rtol=1e-5)

    def area(weight):
        falls = [i for i in time.argsort() if event[i] and arm[i] and time[i] < 1]
        curve = np.cumprod(1 - (weight * events)[falls] / (at_risk[falls] @ (weight * arm)))
        return np.r_[1, curve] @ np.diff(np.r_[0, time[falls], 1])

    assert ours.difference.means[1, 0] == pytest.approx(area(weight))
    leverage = arm * weight / (arm @ weight)
    influence = weight * oracle.jacobian(area, weight) / (1 - leverage)
    assert_allclose(ours.difference.influence[1, 0], influence, atol=1e-7)


def fires(p_value):
    return np.mean(p_value < unevenness.LEVEL)


def test_uneven_delays_are_found_and_delays_that_only_shorten_over_the_trial_are_not():
    rng = np.random.default_rng(8)
    cohort = enrolled(rng, 500, 300)
    cohort.y[:] = rng.random(cohort.y.shape) < np.linspace(0.3, 0.8, 300)
    elapsed = np.broadcast_to(np.arange(300.0, 0, -1), cohort.y.shape)
    delay = rng.exponential(np.linspace(90, 30, 300), cohort.y.shape)

    def p_value(delay):
        return unevenness.uneven_delays(cohort.seen_with(responded=delay < elapsed), elapsed, delay)

    assert fires(p_value(delay)) < 0.025
    assert fires(p_value(delay / (1 + 2 * cohort.y))) > 0.9
    assert fires(p_value(delay / (1 + 2 * cohort.arm))) > 0.9
    assert fires(unevenness.uneven_delays(cohort, elapsed, delay * cohort.y)) == 0


def test_staler_follow_up_is_found_and_a_real_effect_is_not():
    rng = np.random.default_rng(9)
    cohort = enrolled(rng, 500, 300)
    elapsed = np.broadcast_to(np.linspace(900, 1, 300), cohort.y.shape)
    time = rng.exponential(600 * (1.0 + cohort.arm))

    def p_value(gap):
        seen = np.where(time < elapsed, time, elapsed // gap * gap)
        return unevenness.uneven_follow_up(cohort.seen_with(y=seen, extra=1.0 * (time < elapsed)), elapsed, 1.0)

    assert fires(p_value(180)) < 0.025
    assert fires(p_value(np.where(cohort.arm, 30, 180))) > 0.95


def test_uneven_loss_is_found_and_even_loss_is_not():
    rng = np.random.default_rng(10)
    assert fires(unevenness.uneven_loss(the_old_are_lost(rng, 300, 400), censored_times=False)) > 0.95
    assert fires(unevenness.uneven_loss(the_old_are_censored(rng, 300, 500), censored_times=True)) > 0.8
    assert fires(unevenness.uneven_loss(the_old_are_censored(rng, 500, 300, rate=0), censored_times=True)) < 0.025
    even = enrolled(rng, 500, 300)
    even.responded[:] = rng.random(even.y.shape) > special.expit(even.x[..., 1] - 1.5)
    assert fires(unevenness.uneven_loss(even, censored_times=False)) < 0.025
