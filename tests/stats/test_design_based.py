"""Weighted means on the core. Fixed values were computed with statsmodels, on the trial of Elmunzer et al."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import caraway
from caraway.design import Design
from caraway.stats.cohort import Cohort
from caraway.stats.inference.heterogeneity import heterogeneity
from caraway.stats.inference.sequences import multiplier
from tests.support import oracle, weighted
from tests.support.fits import WithoutLosses, loaded
from tests.support.trials import ERCP, MODELS, any_design, any_scenario, continuous, patients

ARMS = ["control", "treatment"]


def evidence_of(body, frame, version=WithoutLosses):
    cohort = loaded(body, frame.fillna(1)).cohort
    cohort.chance[:], cohort.responded[:] = frame.filter(like="chance."), frame.response.notna()
    return Design.parse(body).evidence(cohort, version=version)


def every_tenth_outstanding(frame):
    return frame.assign(response=frame.response.mask(np.arange(len(frame)) % 10 == 9))


@pytest.mark.parametrize(
    ("given", "means", "estimate", "errors", "p"),
    [
        (False, [0.1720253, 0.0888967], -0.0831286, [0.0273291, 0.0272349], 0.933728),
        (True, [0.1836710, 0.0960914], -0.0875796, [0.0330638, 0.0265511], 0.764685),
    ],
    ids=["imported", "given chances"],
)
def test_indomethacin_agrees_with_statsmodels_and_so_does_the_oracle(data, given, means, estimate, errors, p):
    frame, arms = pd.read_csv(data / "indo_rct.csv").rename(columns={"pancreatitis": "response"}), ERCP["arms"]
    frame = every_tenth_outstanding(weighted.given_chances(frame, arms)) if given else weighted.as_imported(frame, arms)
    (comparison,) = evidence_of(ERCP, frame.drop(columns="site")).comparisons
    ours, theirs = comparison.difference, weighted.augmented(ERCP, frame, arms[1])
    assert_allclose([*ours.means, ours.estimate, ours.std_error], np.c_[[*means, estimate, max(errors)]], atol=1e-7)
    assert_allclose([*theirs.means, *theirs.errors], means + errors, atol=1e-7)
    assert heterogeneity(comparison.tested, comparison.basis).sandwich[0] == pytest.approx(p, abs=1e-6)
    assert weighted.plain_heterogeneity(theirs, oracle.terms(ERCP, frame)) == pytest.approx(p, abs=1e-6)


@pytest.mark.parametrize(("family", "link"), [model for model in MODELS if model[0] != "exponential"])
def test_every_family_agrees_with_the_oracle_overall_and_in_a_stratum(family, link):
    body = any_design(family, link)
    frame = every_tenth_outstanding(weighted.given_chances(patients(body, 160, effect=0.1), ARMS))
    (comparison,), men = evidence_of(body, frame).comparisons, (frame.sex == "male").to_numpy()
    overall, stratum = (weighted.augmented(body, frame, "treatment", rows) for rows in (slice(None), men))
    for ours, theirs in ((comparison.difference, overall), (comparison.within(np.flatnonzero(men))[1], stratum)):
        expected = [*theirs.means, theirs.std_error, theirs.log_ratio_error]
        assert_allclose([*ours.means, ours.std_error, ours.log_ratio_error], np.c_[expected], rtol=1e-6)
    plain = weighted.plain_heterogeneity(overall, oracle.terms(body, frame))
    assert heterogeneity(comparison.tested, comparison.basis).sandwich[0] == pytest.approx(plain, rel=1e-5)
    assert comparison.heterogeneity_p_value[0] >= plain * (1 - 1e-5)


@pytest.mark.parametrize(("noisy", "larger"), [("treatment", 0), ("control", 1)])
def test_the_variance_is_welchs_or_the_pooled_one_whichever_is_larger(noisy, larger):
    body = any_design("gaussian", covariates=[])
    frame = weighted.as_imported(patients(body, 400).assign(arm=(["control"] * 3 + ["treatment"]) * 100), ARMS)
    frame.loc[frame.arm == noisy, "response"] *= 3
    samples = [frame.response[frame.arm == arm] for arm in reversed(ARMS)]
    classical = [stats.ttest_ind(*samples, equal_var=pooled).statistic for pooled in (False, True)]
    assert np.argmin(np.abs(classical)) == larger
    evidence = evidence_of(body, frame)
    assert evidence.comparisons[0].z[0] == pytest.approx(classical[larger], rel=0.006)
    assert evidence.z("design_based")[0, 0] == pytest.approx(weighted.star(classical[larger], 400), rel=0.006)


def test_a_fitted_mean_is_kept_within_the_range_of_the_responses():
    body = any_design("poisson")
    frame = weighted.given_chances(patients(body, 60), ARMS)
    frame["response"] += (frame.age - 30).round() * (frame.age > 55)
    frame.loc[0, ["age", "response"]] = 120, np.nan
    theirs = weighted.augmented(body, frame, "treatment")
    assert [arm.m[0] for arm in theirs.arms] == [(frame.response / frame.exposure).max()] * 2
    assert_allclose(evidence_of(body, frame).comparisons[0].difference.means[:, 0], theirs.means)


@pytest.mark.parametrize(("responses", "men", "fitted"), [(5, True, False), (6, True, True), (12, False, False)])
def test_an_arms_plain_mean_stands_in_for_a_fit_that_is_thin_or_cannot_predict_for_all(responses, men, fitted):
    body = any_design("gaussian")
    frame = weighted.given_chances(patients(body, 40 + responses), ARMS)
    frame["arm"] = ["control"] * 40 + ["treatment"] * responses
    frame.loc[40:, "sex"] = np.resize(["female", "male" if men else "female"], responses)
    treated = frame[40:]
    plain = np.average(treated.response, weights=1 / treated["chance.treatment"])
    control, mean = evidence_of(body, frame).comparisons[0].difference.means[:, 0]
    assert control == pytest.approx(
        weighted.one_arm(frame, "control", *weighted.working_model(body, frame, ARMS[0])).mean
    )
    assert mean == pytest.approx(weighted.augmented(body, frame, "treatment").means[1] if fitted else plain)


@pytest.mark.parametrize("family", ["binomial", "poisson", "exponential"])
def test_trials_in_a_batch_are_compared_as_they_would_be_alone(family):
    body = any_design(family, rule="blocks", sites=list("abcd"), allocation={"factors": ["site", "sex"]})
    frames = [weighted.given_chances(patients(body, 80, seed), ARMS) for seed in range(3)]
    frames[1] = every_tenth_outstanding(frames[1].round({"response": 1}))
    frames[2].loc[3:, "response"] = np.nan
    alone = [evidence_of(body, frame, None) for frame in frames]
    columns = ("x", "levels", "arm", "chance", "y", "extra", "responded")
    batch = {name: np.concatenate([getattr(each.cohort, name) for each in alone]) for name in columns}
    together = Design.parse(body).evidence(alone[0].cohort.seen_with(replicates=3, **batch))

    @np.errstate(all="ignore")
    def results(evidence):
        (found,) = evidence.comparisons
        return np.c_[found.difference.estimate, found.difference.std_error, found.z, found.heterogeneity_p_value]

    assert np.isfinite(results(together)).tolist() == [[True] * 4, [True] * 4, [False] * 4]
    assert_allclose(results(together), np.concatenate([results(each) for each in alone]), rtol=1e-6)


def steered(means, noise, replicates=600, n=200):
    """Trials in which the chance of treatment rises with x from 0.15 to 0.85. The model is a line in x."""
    rng, cohort = np.random.default_rng(0), Cohort(replicates, 2, 2, 0, n)
    x = rng.normal(size=(replicates, n))
    chance = 0.5 + 0.35 * np.tanh(2 * x)
    arm = rng.random(x.shape) < chance
    cohort.extend(np.dstack([x**0, x]), np.zeros((*x.shape, 0)), arm, np.dstack([1 - chance, chance]))
    cohort.y[:], cohort.responded[:] = means(x, arm) + noise * rng.normal(size=x.shape), True
    return Design.parse(any_design("gaussian", covariates=[continuous("x")])).evidence(cohort)


def test_the_interval_covers_under_a_wrong_model_where_the_models_own_does_not():
    evidence = steered(lambda x, arm: np.where(arm, x**2, 1 - x**2), noise=1)
    ours, modelled = evidence.comparisons[0].difference, evidence.concurrent_effects
    assert 0.91 < np.mean(np.abs(ours.estimate - 1) < 1.96 * ours.std_error) < 0.98
    assert np.mean(np.abs(modelled.estimate - 1) < 1.96 * modelled.std_error) < 0.8


def test_a_curve_common_to_both_arms_is_not_heterogeneity_but_a_slope_in_the_effect_is():
    # The size is right only in the limit: with 200 patients it is about 9% here.
    alike = steered(lambda x, arm: x**2 + arm, noise=1, replicates=400, n=800)
    sloped = steered(lambda x, arm: x**2 + arm * (1 + 2 * x), noise=1, replicates=100, n=800)
    assert 0.01 < np.mean(alike.comparisons[0].heterogeneity_p_value < 0.05) < 0.08
    assert np.mean(sloped.comparisons[0].heterogeneity_p_value < 0.05) > 0.7


def test_the_any_time_multiplier_is_that_of_waudby_smith_and_others():
    responses, expected = np.array([100, 300, 600]), [3.168399, 3.035209, 3.061477]
    assert_allclose(multiplier(responses, 600, 0.05), expected, atol=1e-6)
    assert_allclose(weighted.reach(responses, 300, 0.05), expected, atol=1e-6)


def test_a_dropped_arm_is_not_flattered_by_drift_after_it_left():
    body = any_design("gaussian", rule="blocks", arms=["a", "b", "c"])
    scenario = any_scenario(body, 150, effect=0, drift=-1, drop_arms={"b": 1 / 3})
    result = caraway.simulate(scenario, 300, seed=0, jobs=1)
    dropped, modelled = result["comparisons"][0], result["effects"][0]
    assert 0.015 < dropped["rejection"]["mean"] < 0.085
    assert 0.015 < modelled["rejection"]["score"]["mean"] < 0.085
    # The model's own effects use every control, which shows that the drift is enough to mislead.
    assert modelled["rejection"]["wald"]["mean"] > 0.25


def test_looks_at_overdispersed_counts_keep_their_size_under_the_default_statistic():
    body = any_design("poisson", allocation={"update_every": 20}, max_patients=160)
    alternatives = [{"id": "score", "monitoring": {"statistic": "score"}}]
    scenario = any_scenario(body, 160, effect=0, overdispersion=0.5, looks=[0.5], alternatives=alternatives)
    result = caraway.simulate(scenario, 300, seed=0, jobs=1)
    assert 0.015 < result["looks"]["rejection"]["mean"] < 0.09
    assert result["alternatives"][0]["looks"]["rejection"]["mean"] > 0.15
