"""Each arm's prediction for a patient, against statsmodels."""

import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.support.api import design, ok, refused
from tests.support.trials import any_design, patients

PATIENT = {"age": 61, "sex": "male"}
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson(), "gaussian": sm.families.Gaussian()}


def predicted(api):
    return ok(api.post("probabilities", {"covariates": PATIENT}))["predictions"]


@pytest.mark.parametrize("slopes", ["separate", "common"])
@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_are_those_of_statsmodels(lite, family, slopes):
    body = any_design(family, response={"slopes": slopes, "variance": "model"}, arms=["a", "b", "c"])
    frame = patients(body, 240)
    lite.create(body)
    ok(lite.upload(frame), 201)
    found = predicted(lite)
    assert [each["arm"] for each in found] == body["arms"]
    for each in found:
        rows = frame if slopes == "common" else frame[frame.arm == each["arm"]]
        formula = "response ~ age + sex + arm" if slopes == "common" else "response ~ age + sex"
        patient = pd.DataFrame([{**PATIENT, "arm": each["arm"]}])
        if family == "gaussian":
            prediction = smf.ols(formula, rows).fit().get_prediction(patient)
        else:
            model = smf.glm(formula, rows, family=FAMILIES[family], exposure=rows.get("exposure"))
            prediction = model.fit(tol=1e-12).get_prediction(patient)
        expected = prediction.summary_frame().loc[0, ["mean", "mean_ci_lower", "mean_ci_upper"]]
        assert [each["mean"], each["lower"], each["upper"]] == pytest.approx(list(expected), rel=1e-5)


def test_what_the_data_do_not_determine_is_null(lite):
    lite.create(design())
    unknown = {"mean": None, "lower": None, "upper": None}
    assert predicted(lite) == [{"arm": "control", **unknown}, {"arm": "treatment", **unknown}]
    frame = patients(design(), 120)
    ok(lite.upload(frame[(frame.arm == "control") | (frame.sex == "female")]), 201)
    control, treatment = predicted(lite)
    assert 0 < control["lower"] < control["mean"] < control["upper"] < 1
    assert treatment == {"arm": "treatment", **unknown}


def test_blinded_roles_get_no_predictions(lite):
    lite.create(design(blinded=True, sites=["north"]))
    for reader in (lite.as_role("monitor"), lite.as_role("site", "north")):
        refused(reader.post("probabilities", {"covariates": PATIENT}), 403, "forbidden")
