"""Censored times on the core. Fixed values are from R's survival package, on the VA lung cancer trial."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import survdiff

import caraway
from caraway.design import Design
from caraway.stats.inference.heterogeneity import heterogeneity
from tests.support import oracle, weighted
from tests.support.fits import WithoutLosses, loaded
from tests.support.trials import any_design, any_scenario, patients

ARMS = ["control", "treatment"]
BODY = any_design("exponential", response={"horizon": 3})


def compared(body, frame):
    cohort = loaded(body, frame.fillna(1)).cohort
    cohort.chance[:], cohort.responded[:] = frame.filter(like="chance."), frame.response.notna()
    return Design.parse(body).evidence(cohort, version=WithoutLosses).comparisons[0]


def untidy(seed):
    """Uneven chances, ties of events with each other and with censorings, times of 0, and outstanding responses."""
    frame, rng = weighted.given_chances(patients(BODY, 120, seed), ARMS), np.random.default_rng(seed)
    time = frame.response.round(1).mask(rng.random(120) < 0.1)
    return frame.assign(response=time, event=frame.event * (rng.random(120) < 0.8))


@pytest.mark.parametrize(
    ("chances", "cox", "means"),
    [
        (weighted.as_imported, [0.01640174, 0.1757005], [118.9715, 112.4041]),
        (weighted.given_chances, [-0.08539981, 0.1899764], [108.5743, 112.9275]),
    ],
)
def test_the_veterans_agree_with_r_and_so_does_the_oracle(data, chances, cox, means):
    arms, columns = ["standard", "test"], {"followup_days": "response", "died": "event"}
    frame = chances(pd.read_csv(data / "veteran.csv").rename(columns=columns), arms)
    ours = compared(any_design("exponential", arms=arms, covariates=[], response={"horizon": 365}), frame)
    assert_allclose([np.ravel(ours.survival.log_hazard_ratio()), weighted.cox(frame, arms)], [cox, cox], rtol=1e-6)
    theirs = weighted.restricted_means(frame, arms, 365)
    assert_allclose([ours.difference.means[:, 0], theirs.means], [means, means], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_weighted_curves_agree_with_statsmodels(seed):
    frame = untidy(seed)
    survival, (time, event, weight, second) = compared(BODY, frame).survival, weighted.timed(frame, ARMS)
    for side, on in enumerate((~second, second)):
        theirs = sm.SurvfuncRight(time[on], event[on], freq_weights=weight[on])
        assert_allclose(survival.curves[side, 0, survival.times[0].searchsorted(theirs.surv_times)], theirs.surv_prob)
        counts = survival.patients_at_risk_at(np.array([[0, 1, 2.5, 9]]))[side, 0]
        assert counts.tolist() == [(time[on] >= moment).sum() for moment in (0, 1, 2.5, 9)]


@pytest.mark.parametrize(("seed", "horizon"), [(0, 3), (1, 1.25), (2, None)])
def test_restricted_means_take_their_variance_from_each_patients_influence(seed, horizon):
    frame = untidy(seed)
    comparison, men = compared(any_design("exponential", response={"horizon": horizon}), frame), frame.sex == "male"
    for ours, rows in ((comparison.difference, frame), (comparison.within(np.flatnonzero(men))[1], frame[men])):
        theirs = weighted.restricted_means(rows, ARMS, horizon or 4)
        expected = [*theirs.means, theirs.std_error, theirs.log_ratio_error]
        assert_allclose([*ours.means, ours.std_error, ours.log_ratio_error], np.c_[expected], rtol=1e-6)


def test_the_default_horizon_is_the_shorter_follow_up_and_without_censoring_the_means_are_plain_ones():
    frame = weighted.as_imported(patients(BODY, 60).assign(event=1), ARMS)
    frame.loc[frame.arm == "control", "response"] /= 2
    ours = compared(any_design("exponential"), frame)
    assert ours.horizon[0] == 2
    assert_allclose(ours.difference.means[:, 0], frame.response.clip(upper=2).groupby(frame.arm).mean())


@pytest.mark.parametrize(("last", "event", "known"), [(2.8, 0, True), (1.5, 0, False), (1, 1, True)])
def test_a_stratums_curve_is_carried_on_only_a_little_unless_it_has_reached_zero(last, event, known):
    frame = weighted.as_imported(patients(BODY, 120), ARMS)
    men = frame.sex == "male"
    frame.loc[men & (frame.response > last), ["response", "event"]] = last, event
    expected = weighted.restricted_means(frame[men], ARMS, 3).estimate if known else np.nan
    assert_allclose(compared(BODY, frame).within(np.flatnonzero(men))[1].estimate, expected)


@pytest.mark.parametrize(("seed", "stretch"), [(0, 1), (1, 1), (2, 6)])
def test_the_hazard_ratio_solves_the_weighted_score_and_its_error_is_the_jackknifes(seed, stretch):
    frame = untidy(seed)
    frame.loc[frame.arm == "treatment", "response"] *= stretch
    frame["response"] = frame.response.round(1)  # The oracle ties only equal times.
    assert_allclose(np.ravel(compared(BODY, frame).survival.log_hazard_ratio()), weighted.cox(frame, ARMS), rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ratio", [0.2, 1.3, 5])
def test_a_margin_is_tested_by_coxs_score_with_the_larger_variance(seed, ratio):
    frame = untidy(seed)
    expected = min(weighted.margin_test(frame, ARMS, ratio), key=abs)
    assert compared(BODY, frame).survival.score_z(np.log(ratio))[0] == pytest.approx(expected)


def test_with_equal_chances_the_hazard_ratio_is_statsmodels():
    frame = weighted.with_chances(untidy(0).query("response > 0"), ARMS, 0.5)
    theirs = sm.PHReg(frame.response, 1.0 * (frame[["arm"]] == "treatment"), frame.event, ties="breslow").fit()
    assert_allclose(compared(BODY, frame).survival.log_hazard_ratio()[0], theirs.params)


@pytest.mark.parametrize("seed", range(3))
def test_z_compares_log_rank_scores_with_a_linear_model(seed):
    frame = untidy(seed)
    ours, theirs = compared(BODY, frame), weighted.log_rank(BODY, frame, "treatment")
    assert ours.z[0] == pytest.approx(theirs.z)
    plain = weighted.plain_heterogeneity(theirs, oracle.terms(BODY, frame))
    assert heterogeneity(ours.tested, ours.basis).sandwich[0] == pytest.approx(plain)


@pytest.mark.parametrize("effect", [-0.4, 0.4])
def test_z_is_near_the_log_rank_tests_and_positive_where_times_are_longer(effect):
    frame = weighted.as_imported(patients(BODY, 600, effect=effect), ARMS)
    ours, chi_square = compared({**BODY, "covariates": []}, frame), survdiff(frame.response, frame.event, frame.arm)[0]
    assert ours.z[0] == pytest.approx(np.sign(effect) * np.sqrt(chi_square), rel=0.04)
    assert ours.difference.estimate[0] * effect > 0 > ours.survival.log_hazard_ratio()[0][0] * effect


@pytest.mark.parametrize(("effect", "least", "most"), [(0, 0.015, 0.095), (0.3, 0.72, 0.92)])
def test_the_exponential_sandwich_and_the_log_rank_test_have_their_size_and_power(effect, least, most):
    """A floor under the sandwich that early events blew up once gave a size of 0 and a power of 4%."""
    body = any_design("exponential", rule="complete", response={"variance": "sandwich"})
    result = caraway.simulate(any_scenario(body, 500, effect), 200, seed=0, jobs=1)
    assert least < result["effects"][0]["rejection"]["score"]["mean"] < most
    assert least < result["comparisons"][0]["rejection"]["mean"] < most
    assert 0.9 < result["comparisons"][0]["coverage"]["mean"] < 0.99
