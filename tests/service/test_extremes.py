"""Extreme but legal data never blocks a trial."""

import numpy as np
import pytest

from tests.support.api import ok
from tests.support.bundles import assert_sound
from tests.support.trials import MODELS, any_design, categorical, continuous, patients, run

pytestmark = pytest.mark.slow


def one_huge_covariate(frame, bounded):
    frame.loc[[3, 12], "age"] = 1e300, -1e300


def tiny_covariates(frame, bounded):
    frame["age"] *= 1e-310


def constant_covariates(frame, bounded):
    frame["age"], frame["sex"] = 7.3, "male"


def equal_responses(frame, bounded):
    frame["response"] = 1.0


def huge_responses(frame, bounded):
    frame.loc[[2, 13], "response"] = 1 if bounded else 1e300
    if "exposure" in frame:
        frame.loc[[5, 14], "exposure"] = 1e-300, 1e300


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize(
    "change", [one_huge_covariate, tiny_covariates, constant_covariates, equal_responses, huge_responses]
)
def test_the_trial_goes_on_and_verifies(lite, family, link, change):
    turn = MODELS.index((family, link)) + len(change.__name__)
    response = {"slopes": ("separate", "common")[turn % 2], "variance": ("model", "sandwich")[turn // 2 % 2]}
    body = any_design(
        family, link, ("softmax", "rsihr", "neyman")[turn % 3], response=response, allocation={"gamma": turn % 5 // 3}
    )
    size = {"monitoring": {"max_events": 40}} if family == "exponential" else {"max_patients": 40}
    lite.create(body, covariates=[continuous("age"), categorical("sex", "female", "male")], burn_in=4, **size)
    frame = patients(body, 17)
    change(frame, family in ("binomial", "ordinal"))
    for reply in run(lite, frame):
        assert np.sum(list(reply["probabilities"].values())) == pytest.approx(1)
    assert lite.report()["responded"] == ok(lite.get("progress"))["responded"] == 17
    ok(lite.post("probabilities", {"covariates": {"age": 1.7e308, "sex": "male"}}))
    look = lite.post("looks")
    assert look.status_code == 201 or look.json()["code"] == "not_estimable"
    if turn % 6 == 0:
        assert lite.get("report.html").status_code == 200
    assert_sound(lite)
