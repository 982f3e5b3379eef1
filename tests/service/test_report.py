import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

from tests.support import oracle
from tests.support.api import codes, design, faults, ok
from tests.support.trials import MODELS, any_design, categorical, extra_of, patients, run

ARMS = ["control", "low", "high"]


def test_remark_3_2_from_statsmodels_and_numerical_gradients(lite):
    body = design(
        arms=ARMS, allocation={"strength": 0.7, "floor": 0.05}, response={"family": "binomial", "better": "lower"}
    )
    frame = patients(body, 400)
    frame["age"] = frame.age.round(-1)
    frame.loc[::7, "response"] = np.nan
    lite.create(body)
    ok(lite.upload(frame), 201)
    report, x, n = lite.report(), oracle.terms(body, frame), len(frame)
    used = [((frame.arm == arm) & frame.response.notna()).to_numpy() for arm in ARMS]
    fits = [oracle.glm(x[rows], frame.response.to_numpy()[rows]) for rows in used]
    theta, variance = np.array([fit.params for fit in fits]), [n * fit.cov_params() for fit in fits]

    def limits(rows):
        def target(at):
            return (0.05 + 0.85 * special.softmax(-0.7 * x[rows] @ at.T, axis=1)).mean(axis=0)

        gradient = oracle.jacobian(target, theta)
        flat = gradient.reshape(3, -1)
        return target(theta), gradient, flat @ linalg.block_diag(*variance) @ flat.T

    def sigma(share, proportions, sigma2):
        return np.diag(proportions) - np.outer(proportions, proportions) + 2 * share * sigma2

    observed = np.array([(frame.arm == arm).mean() for arm in ARMS])
    target, gradient, sigma2 = limits(slice(None))
    for k, arm in enumerate(report["arms"]):
        assert_allclose(arm["variance"], variance[k], rtol=1e-6)
        assert_allclose(arm["information"], np.linalg.inv(variance[k]), rtol=1e-6)
        assert_allclose(arm["arm_scaled_variance"], observed[k] * variance[k], rtol=1e-6)
        assert_allclose(arm["gradient"], gradient[:, k], atol=1e-8)
        assert_allclose(np.c_[oracle.column(arm, "lower"), oracle.column(arm, "upper")], fits[k].conf_int(), atol=1e-7)
    assert_allclose([report["allocation"]["observed"], report["allocation"]["target"]], [observed, target], atol=1e-8)
    assert_allclose(report["allocation"]["sigma"], sigma(1, observed, sigma2), atol=1e-6)
    men = (frame.sex == "male").to_numpy()
    assert (report["strata"][1]["covariates"], report["strata"][1]["enrolled"]) == ({"sex": "male"}, men.sum())
    assert_allclose(report["strata"][1]["sigma"], sigma(men.mean(), *limits(men)[::2]), atol=1e-6)
    alike = men & (frame.age == 60).to_numpy()
    asked = ok(lite.post("probabilities", {"covariates": {"age": 60, "sex": "male"}}))
    assert_allclose(asked["sigma"], sigma(alike.mean(), *limits(alike)[::2]), atol=1e-6)
    assert report["allocation"]["expected"] is None
    assert "no_band" in codes(report)


def test_the_band_allows_for_the_burn_in(lite):
    lite.create(burn_in=10)
    replies = run(lite, patients(design(), 80), delay=3)
    b, allocation = np.mean([reply["phase"] == "burn_in" for reply in replies]), lite.report()["allocation"]
    variance = (1 - b) * np.diag(allocation["sigma1"]) + 2 * (1 - b + b * np.log(b)) * np.diag(allocation["sigma2"])
    expected = b / 2 + (1 - b) * np.array(allocation["target"])
    assert_allclose(allocation["expected"], expected)
    assert_allclose(allocation["upper"], np.minimum(expected + 1.959964 * np.sqrt(variance / 80), 1), atol=1e-6)


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize(
    ("slopes", "variance", "rule"), [("separate", "model", "rsihr"), ("common", "sandwich", "softmax")]
)
def test_the_report_answers_at_every_stage_and_can_be_read_again_at_each(lite, family, link, slopes, variance, rule):
    body = any_design(family, link, rule, response={"slopes": slopes, "variance": variance}, burn_in=4)
    lite.create(body)
    frame, reports = patients(body, 14), [lite.report()]
    for index in range(14):
        run(lite, frame[index : index + 1])
        reports.append(lite.report())
    assert "no_patients" in codes(reports[0])
    assert reports[0]["allocation"]["observed"] is None
    for report in reports[::3]:
        json.dumps(report, allow_nan=False)
        assert lite.report(at=report["ledger_position"]) == report
    assert "from 1 to 29" in faults(lite.get("report", at=30))["at"]


@pytest.mark.parametrize(("family", "link"), MODELS[:-1])
@pytest.mark.parametrize("variance", ["model", "sandwich"])
def test_common_slopes_are_one_joint_fit(lite, family, link, variance):
    body = any_design(family, link, arms=ARMS, response={"slopes": "common", "variance": variance})
    lite.create(body)
    frame = patients(body, 300)
    ok(lite.upload(frame), 201)
    x = np.c_[frame.arm.to_numpy()[:, None] == np.array(ARMS), oracle.terms(body, frame)[:, 1:]].astype(float)
    theirs = oracle.glm(x, frame.response.to_numpy(), family, link, extra_of(frame), body["response"].get("alpha"))
    covariance = oracle.sandwich(theirs) if variance == "sandwich" else theirs.cov_params()
    order, report = [0, 3, 4, 1, 3, 4, 2, 3, 4], lite.report()
    assert_allclose(
        np.ravel([oracle.column(arm, "estimate") for arm in report["arms"]]), theirs.params[order], atol=1e-7
    )
    assert_allclose(report["joint_variance"], 300 * covariance[np.ix_(order, order)], rtol=1e-5, atol=1e-8)


def test_strata_can_be_chosen_and_are_cut_to_the_largest(lite):
    body = design(sites=[f"s{index}" for index in range(70)])
    lite.create(body)
    frame = patients(body, 600)
    ok(lite.upload(frame), 201)
    assert [stratum["covariates"] for stratum in lite.report()["strata"]] == [{"sex": "female"}, {"sex": "male"}]
    report = lite.report(by="sex, site")
    sizes = frame.groupby(["sex", "site"]).size()
    assert sorted(stratum["enrolled"] for stratum in report["strata"]) == sorted(sizes.nlargest(100))
    assert all(sizes[tuple(stratum["covariates"].values())] == stratum["enrolled"] for stratum in report["strata"])
    assert "strata_cut" in codes(report)
    assert "sex, site" in faults(lite.get("report", by="age"))["by"]


def test_overdispersion_and_outstanding_responses_are_flagged_only_when_present(lite):
    for name, family in (("plain", "poisson"), ("spread", "negative_binomial")):
        frame = patients(any_design(family), 300)
        if name == "spread":
            frame.loc[:100, "response"] = np.nan
        lite.create(any_design("poisson"), id=name)
        ok(lite.upload(frame), 201)
        flagged = codes(lite.report()) & {"overdispersion", "outstanding_responses"}
        assert len(flagged) == (2 if name == "spread" else 0)


def test_the_reference_level_changes_no_result(lite):
    frame, reports = pd.DataFrame(patients(design(), 120)), []
    frame.loc[(frame.arm == "control") & (frame.sex == "male"), "response"] = 0
    for name, levels in (("a", ["female", "male"]), ("b", ["male", "female"])):
        lite.create(id=name, covariates=[design()["covariates"][0], categorical("sex", *levels)])
        ok(lite.upload(frame), 201)
        reports.append(lite.report())
    assert reports[0]["arms"][0]["estimator"] == "firth"
    assert_allclose(reports[0]["allocation"]["sigma"], reports[1]["allocation"]["sigma"], rtol=1e-7)
