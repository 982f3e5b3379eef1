"""A covariate with `steers: false` adjusts the comparisons, and has no part in the allocation."""

import pytest

from caraway.design import Design
from tests.support.api import design, ok
from tests.support.bundles import assert_sound
from tests.support.trials import ADAPTIVE, any_design, patients, rules_for


def adjusting_for_age(body):
    age, sex = body["covariates"]
    return {**body, "covariates": [{**age, "steers": False}, sex]}


def chances(api, frame, names):
    given = []
    for row in frame.to_dict("records"):
        reply = ok(api.enrol(row["patient_id"], **{name: row[name] for name in names}), 201)
        ok(api.respond(row["patient_id"], row["response"]), 201)
        given += reply["probabilities"].values()
    return given


@pytest.mark.parametrize(
    ("rule", "response", "allocation"),
    [
        *((rule, {}, {}) for rule in rules_for("binomial", ADAPTIVE)),
        ("softmax", {"slopes": "common"}, {"gamma": 2}),
    ],
)
def test_allocation_is_that_of_a_design_without_it(lite, rule, response, allocation):
    body = any_design(rule=rule, response=response, allocation=allocation, burn_in=6)
    frame = patients(body, 36)
    lite.create(body, id="without", covariates=body["covariates"][1:])
    expected = chances(lite, frame, ["sex"])
    without = lite.report()
    lite.create(adjusting_for_age(body))
    assert chances(lite, frame, ["age", "sex"]) == pytest.approx(expected, abs=1e-9)
    report = lite.report()
    assert report["terms"] == ["intercept", "sex[male]"]
    assert report["allocation"]["target"] == pytest.approx(without["allocation"]["target"])
    assert [arm["coefficients"] for arm in report["arms"]] == [arm["coefficients"] for arm in without["arms"]]
    young, old = (ok(lite.post("probabilities", {"covariates": {"age": age, "sex": "male"}})) for age in (20, 90))
    assert young == old
    assert_sound(lite)


@pytest.mark.parametrize("family", ["binomial", "poisson", "exponential"])
def test_comparisons_are_those_of_a_design_in_which_it_steers(lite, family):
    body = any_design(family, interactions=[["age", "sex"]])
    frame = patients(body, 160)
    reports = []
    for version in ({**body, "id": "steering"}, adjusting_for_age(body)):
        lite.create(version)
        ok(lite.upload(frame), 201)
        reports.append(lite.report())
    steering, adjusting = reports
    assert adjusting["terms"] == ["intercept", "sex[male]"]
    assert adjusting["baseline"] == steering["baseline"]
    for name in ("comparisons", "effects", "tests"):
        for row, twin in zip(adjusting[name], steering[name], strict=True):
            numbers = [key for key, value in twin.items() if isinstance(value, float)]
            assert [row[key] for key in numbers] == pytest.approx([twin[key] for key in numbers], rel=1e-6)


def test_the_burn_in_counts_only_the_terms_that_steer():
    covariates = [{"name": f"x{index}", "type": "continuous", "steers": index == 0} for index in range(11)]
    assert Design.parse(design(covariates=covariates)).burn_in == 20
