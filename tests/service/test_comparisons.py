import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

from tests.support import oracle
from tests.support.api import codes, design, ok
from tests.support.trials import MODELS, any_design, categorical, continuous, extra_of, patients

ARMS = ["control", "low", "high"]


def imported(api, body, frame):
    api.create(body)
    ok(api.upload(frame), 201)
    return api.report()


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_effects_ratios_and_tests_agree_with_statsmodels(lite, family, link):
    body = any_design(family, link, arms=ARMS)
    frame = patients(body, 450, effect=0.1)
    report, x, y = imported(lite, body, frame), oracle.terms(body, frame), frame.response.to_numpy()
    estimated, extra = family in ("gaussian", "ordinal", "gamma", "inverse_gaussian"), extra_of(frame)

    def fit(rows, columns=x):
        return oracle.glm(
            columns[rows], y[rows], family, link, None if extra is None else extra[rows], body["response"].get("alpha")
        )

    fits = [fit((frame.arm == arm).to_numpy()) for arm in ARMS]
    theta, spread = np.array([each.params for each in fits]), linalg.block_diag(*(each.cov_params() for each in fits))
    inverse = oracle.LINKS[link]().inverse
    for part, rows in ((report, slice(None)), (report["strata"][1], (frame.sex == "male").to_numpy())):
        means = inverse(x[rows] @ theta.T)
        for scale, key in ((lambda value: value, "effects"), (np.log, "ratios")):

            def contrast(at, scale=scale, rows=rows):
                values = scale(inverse(x[rows] @ at.T).mean(axis=0))
                return values[2] - values[0]

            gradient, each = (
                oracle.jacobian(contrast, theta).ravel(),
                means / (means.mean(axis=0) if key == "ratios" else 1),
            )
            error = np.sqrt(gradient @ spread @ gradient + (each[:, 2] - each[:, 0]).var() / len(each))
            ours = part[key][1]
            assert (ours["arm"], ours["versus"]) == ("high", "control")
            assert scale(ours["estimate"]) == pytest.approx(contrast(theta), abs=1e-7)
            critical = stats.t.ppf(0.975, 250) if estimated else 1.959964
            assert scale(ours["upper"]) - scale(ours["estimate"]) == pytest.approx(
                critical * error, rel=4e-3 if estimated else 1e-5
            )

    for test, first in zip(report["tests"], (0, 1), strict=True):
        contrasts = np.kron([[-1, 1, 0], [-1, 0, 1]], np.eye(3)[first:])
        difference, df = contrasts @ theta.ravel(), len(contrasts)
        wald = difference @ np.linalg.solve(contrasts @ spread @ contrasts.T, difference)
        p = stats.f.sf(wald / df, df, 441) if estimated else stats.chi2.sf(wald, df)
        assert (test["df"], test["p_value"]) == (df, pytest.approx(p, rel=1e-5))

    pair = (frame.arm != "low").to_numpy()
    indicator, null = (frame.arm == "high").to_numpy(float)[pair], fit(pair)
    chi_square = null.score_test(exog_extra=indicator[:, None], observed=False)[0].item()
    ours = report["effects"][1]
    if estimated:
        freedom = pair.sum() - 4
        expected = stats.f.sf(chi_square * freedom / (freedom + 1 - chi_square), 1, freedom)
    else:
        expected = stats.chi2.sf(chi_square, 1)
    assert ours["score_p_value"] == pytest.approx(expected, rel=1e-5)
    assert np.sign(ours["score_z"]) == np.sign(ours["wald_z"]) == np.sign(ours["estimate"])
    ordered = sorted(each["score_p_value"] for each in report["effects"])
    assert min(each["adjusted_score_p_value"] for each in report["effects"]) == pytest.approx(min(2 * ordered[0], 1))


def test_normal_responses_give_welchs_and_students_tests(lite):
    body = any_design("gaussian", covariates=[])
    frame = patients(body, 25)
    frame.loc[frame.arm == "treatment", "response"] *= 3
    effect = imported(lite, body, frame)["effects"][0]
    samples = [frame.response[frame.arm == arm] for arm in body["arms"]]
    assert effect["p_value"] == pytest.approx(stats.ttest_ind(*samples, equal_var=False).pvalue)
    assert effect["score_p_value"] == pytest.approx(stats.ttest_ind(*samples).pvalue)


def test_common_slopes_give_the_analysis_of_covariance(lite):
    body = any_design("gaussian", arms=ARMS, response={"slopes": "common"})
    frame = patients(body, 60, effect=0.2)
    report = imported(lite, body, frame)
    theirs = sm.OLS(
        frame.response.to_numpy(), np.c_[oracle.terms(body, frame), frame.arm == "low", frame.arm == "high"]
    ).fit()
    assert_allclose([each["p_value"] for each in report["effects"]], theirs.pvalues[3:])
    assert [(each["name"], each["p_value"]) for each in report["tests"]] == [
        ("no_difference", pytest.approx(theirs.f_test(np.eye(5)[3:]).pvalue))
    ]


@pytest.mark.parametrize("slopes", ["separate", "common"])
def test_a_level_that_nobody_has_and_other_units_change_no_comparison(lite, slopes):
    body = any_design(response={"slopes": slopes})
    frame = patients(body, 200)
    plain = imported(lite, body, frame)
    covariates = [continuous("age", scale=1e-12), categorical("sex", "unknown", "male", "female")]
    other = imported(lite, {**body, "id": "u", "covariates": covariates}, frame)
    assert other["effects"][0] == pytest.approx(plain["effects"][0])
    for ours, theirs in zip(other["tests"], plain["tests"], strict=True):
        assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("events", [0, 12])
def test_the_sandwich_claims_nothing_from_an_arm_with_no_events(lite, events):
    frame = pd.DataFrame({"patient_id": range(125), "arm": ["treatment"] * 100 + ["control"] * 25})
    body = any_design(response={"variance": "sandwich"}, covariates=[])
    effect = imported(lite, body, frame.assign(response=frame.index < events))["effects"][0]
    # With 12 events Fisher's exact p is 0.12.
    assert (effect["score_p_value"] or 1) > 0.05
    assert events or effect["p_value"] > 0.3


def test_baseline_covariates_by_arm(lite):
    frame = patients(design(), 50)
    age, women, _ = imported(lite, design(), frame)["baseline"]
    by_arm = frame.groupby("arm")
    assert_allclose([age["mean"], age["sd"]], [by_arm.age.mean(), by_arm.age.std()])
    assert (women["level"], women["count"]) == ("female", frame[frame.sex == "female"].groupby("arm").size().tolist())


def test_drift_and_few_events_are_flagged_only_when_present(lite):
    frame, flags = patients(design(), 700), {"drift", "few_events", "nominal_p_values"}
    assert codes(imported(lite, design(), frame)) & flags == {"nominal_p_values"}
    frame.loc[:600, "response"] = 1
    assert codes(imported(lite, design(id="u"), frame)) >= flags
