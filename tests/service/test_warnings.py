"""Each warning about a comparison or a model's fit is given where it applies, and not elsewhere."""

import numpy as np
import pytest

from tests.support.api import codes, design, ok, refused
from tests.support.trials import any_design, patients, run

DOUBTS = {"poor_fit", "drift", "model_disagrees", "uneven_weights", "concurrent_only", "incomplete_comparison"}


def warned(api, body, frame):
    api.create(body)
    ok(api.upload(frame), 201)
    return {each["code"]: each["message"] for each in api.report()["warnings"]}


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson", "gamma", "exponential"])
def test_a_right_model_raises_no_doubt(lite, family):
    body = any_design(family)
    assert warned(lite, body, patients(body, 400)).keys() & DOUBTS == set()


def test_a_missed_curve_is_named_and_so_is_the_models_disagreement_where_the_arms_patients_differ(lite):
    body = any_design("gaussian", allocation={"floor": 0.1}, burn_in=10)
    lite.create(body)
    for row in patients(body, 250).itertuples():
        sign = 1 if ok(lite.enrol(row.patient_id, age=row.age, sex=row.sex), 201)["arm"] == "treatment" else -1
        x = (row.age - 50) / 10
        ok(
            lite.respond(row.patient_id, row.response + sign * (x + 2 * max(x - 0.5, 0) ** 2 + 2 * min(x + 1, 0) ** 2)),
            201,
        )
    warnings = {each["code"]: each["message"] for each in lite.report()["warnings"]}
    assert "a curve in age" in warnings["poor_fit"]
    assert "Rely on the design-based" in warnings["model_disagrees"]


def test_a_hazard_that_changes_is_a_poor_fit(lite):
    body = any_design("exponential")
    frame = patients(body, 300)
    assert "not constant" in warned(lite, body, frame.assign(response=frame.response**2))["poor_fit"]


@pytest.mark.parametrize("statistic", ["design_based", "score"])
def test_the_advice_under_drift_can_be_followed_after_an_import(lite, statistic):
    body = any_design("gaussian", monitoring={"statistic": statistic})
    frame = patients(body, 200)
    advice = warned(lite, body, frame.assign(response=frame.response + np.linspace(0, 1, 200)))["drift"]
    refused(lite.post("rerandomisations", {"replicates": 19}), 409, "not_rerandomisable")
    assert "re-randomisation" not in advice
    assert "design-based comparisons" in advice
    assert ("looks use the score test" in advice) == (statistic == "score")
    assert lite.report()["comparisons"][0]["p_value"] is not None


@pytest.mark.parametrize(("n", "expected"), [(4, {"no_comparison"}), (20, {"few_responses"}), (40, set())])
def test_a_comparison_needs_three_responses_an_arm_and_its_any_time_interval_twenty(lite, n, expected):
    body = any_design("gaussian")
    found = warned(lite, body, patients(body, n).assign(arm=body["arms"] * (n // 2)))
    (comparison,) = lite.report()["comparisons"]
    assert found.keys() & {"no_comparison", "few_responses"} == expected
    assert (comparison["lower"] is None, comparison["anytime_lower"] is None) == (n < 6, n < 40)


def test_an_arm_with_no_events_has_a_difference_but_no_ratio(lite):
    frame = patients(design(), 100)
    found = warned(lite, design(), frame.assign(response=frame.response * (frame.arm == "control")))
    (comparison,) = lite.report()["comparisons"]
    assert "has no ratio" in found["incomplete_comparison"]
    assert comparison["ratio"] is None
    assert comparison["upper"] < 0


@pytest.mark.parametrize(("horizon", "expected"), [(2, set()), (None, {"few_at_risk"}), (99, {"short_follow_up"})])
def test_a_horizon_at_or_beyond_the_end_of_follow_up_is_warned_of(lite, horizon, expected):
    body = any_design("exponential", response={"horizon": horizon})
    frame = patients(body, 200)
    frame.loc[frame.event == 0, "response"] += np.linspace(0, 1, (frame.event == 0).sum())
    assert warned(lite, body, frame).keys() & {"few_at_risk", "short_follow_up"} == expected
    (comparison,) = lite.report()["comparisons"]
    assert (comparison["estimate"] is None) == (horizon == 99)
    assert None not in (comparison["hazard_ratio"], comparison["z"])


def test_chances_are_assumed_only_for_imported_patients(lite):
    lite.create()
    run(lite, patients(design(), 16))
    assert "assumed_chances" not in codes(lite.report())
    assert "fixed ratio" in warned(lite, design(id="u"), patients(design(), 16))["assumed_chances"]


def test_a_few_patients_with_small_chances_are_warned_of(lite):
    body = any_design("gaussian", allocation={"floor": 0.03}, burn_in=15)
    lite.create(body)
    for row in patients(body, 200).itertuples():
        arm = ok(lite.enrol(row.patient_id, age=row.age, sex=row.sex), 201)["arm"]
        ok(lite.respond(row.patient_id, row.response + 5 * (arm == "treatment")), 201)
    (message,) = (each["message"] for each in lite.report()["warnings"] if each["code"] == "uneven_weights")
    assert "most of the weight on control" in message
