"""Version 3 of the methods: the tails, a hazard ratio's margin with few events, and times that rounding has split."""

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import fields, replace

from caraway.design import Design
from caraway.ledger.kinds.monitoring import LookEntry
from caraway.report.methods import METHODS
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.inference.statistics import Evidence
from tests.service.test_plan import binary_patients, look_after, normal_design, normal_patients
from tests.support import weighted
from tests.support.api import codes, ok
from tests.support.bundles import assert_sound
from tests.support.trials import any_design

ARMS = ["control", "treatment"]


def timed_patients(control, treatment):
    """Each arm is a list of times with their events."""
    arms = np.repeat(ARMS, [len(control), len(treatment)])
    time, event = zip(*control, *treatment, strict=True)
    return pd.DataFrame({"patient_id": range(1, len(arms) + 1), "arm": arms, "response": time, "event": event})


def followed(size, events):
    """The events fall at 1, 2 and so on, and the rest are censored at 20."""
    return [(time + 1, 1) for time in range(events)] + [(20, 0)] * (size - events)


def timed_design(horizon=None, **monitoring):
    return any_design("exponential", covariates=[], response={"horizon": horizon}, monitoring=monitoring)


def test_eight_events_in_ten_against_none_do_not_stop_a_trial_at_a_quarter(lite, monkeypatch):
    frame = timed_patients(followed(10, 8), followed(10, 0))
    lite.create(timed_design(max_events=32))
    (found,) = look_after(lite, frame)["comparisons"]
    # The log-rank test gives 3.66.
    assert (found["decision"], found["z"] < 3.66) == ("continue", True)
    assert_sound(lite)
    monkeypatch.delitem(METHODS, 3)
    (before,) = ok(lite.post("looks", {"final": True}), 201)["comparisons"]
    assert before["z"] > 5
    assert found["z"] == pytest.approx(weighted.star(before["z"], 20))


@pytest.mark.parametrize(("better", "arms"), [("higher", ARMS), ("lower", ARMS[::-1])])
def test_an_arm_with_no_events_can_be_non_inferior(lite, better, arms):
    frame = timed_patients(followed(40, 12), followed(40, 0)).assign(arm=np.repeat(arms, 40))
    body = timed_design(margin=1.3, max_events=12)
    body["response"]["better"] = better
    lite.create(body)
    (found,) = look_after(lite, frame)["comparisons"]
    null = 1.3 if better == "higher" else 1 / 1.3
    z = min(weighted.margin_test(weighted.as_imported(frame, ARMS), ARMS, null), key=abs)
    assert (found["decision"], found["z"], found["hazard_ratio"]) == ("non_inferior", pytest.approx(z), None)
    lower, upper = (found[f"repeated_hazard_ratio_{end}"] for end in ("lower", "upper"))
    assert (lower == 0 and upper < null) if better == "higher" else (lower > null and upper is None)
    assert "non-inferior" in lite.get("report.html").text
    assert_sound(lite)


@pytest.mark.parametrize(
    ("control", "arm", "events", "decision"),
    [
        (80, 20, 6, "not_significant"),
        (80, 20, 8, "not_significant"),
        (80, 20, 14, "non_inferior"),
        (20, 80, 3, "non_inferior"),
    ],
)
def test_no_events_on_the_arm_is_non_inferior_only_if_that_is_unlikely_at_the_margin(
    lite, control, arm, events, decision
):
    """At the margin all the events fall on the control in about 18%, 10%, 2% and 0.4% of such trials."""
    frame = timed_patients(followed(control, events), followed(arm, 0))
    lite.create(timed_design(margin=1.3, max_events=events))
    (found,) = look_after(lite, frame)["comparisons"]
    z = min(weighted.margin_test(weighted.as_imported(frame, ARMS), ARMS, 1.3))
    assert (found["decision"], found["z"]) == (decision, pytest.approx(z))
    assert (found["repeated_hazard_ratio_upper"] < 1.3) == (decision == "non_inferior")


@pytest.mark.parametrize("unit", [1, 2.0**-40, 2.0**20])
def test_times_that_differ_by_rounding_are_tied(lite, unit):
    arm = [(3 * unit, 1), ((4.1 - 1.1) * unit, 0), ((4.1 - 1.1) * unit, 0), (12 * unit, 0)]
    lite.create(timed_design(horizon=12 * unit))
    ok(lite.upload(timed_patients(arm, arm)), 201)
    assert lite.report()["comparisons"][0]["mean"] / unit == pytest.approx(3 + 0.75 * 9)


def test_follow_up_that_rounding_leaves_short_of_the_horizon_reaches_it(lite):
    arm = [(1, 1), *[(4.1 - 1.1, 0)] * 3]
    lite.create(timed_design(horizon=3))
    ok(lite.upload(timed_patients(arm, arm)), 201)
    assert lite.report()["comparisons"][0]["mean"] == pytest.approx(1 + 0.75 * 2)


@pytest.mark.parametrize("margin", [None, 0.3])
@pytest.mark.parametrize("difference", [0.9, 1.15, 1.25, 1.4])
def test_a_looks_intervals_exclude_the_null_just_when_it_crosses(lite, margin, difference):
    lite.create(normal_design(alpha=0.025, sides=1, margin=margin, spending="pocock") | {"max_patients": 32})
    null = -(margin or 0)
    frame = normal_patients((16, null), (16, null + 2 * difference))
    look_after(lite, frame[:16])
    look = look_after(lite, frame[16:])
    (found,) = look["comparisons"]
    assert found["z"] == pytest.approx(weighted.star((found["estimate"] - null) / found["std_error"], 32))
    reach = weighted.unstar(look["boundary"], 32)
    assert found["repeated_lower"] == pytest.approx(found["estimate"] - reach * found["std_error"])
    agreeing = {found["repeated_lower"] > null, found["adjusted_lower"] > null, found["overall_p_value"] < 0.025}
    assert agreeing == {found["crossed"]} == {difference > 1.2}


def test_an_interval_is_unbounded_where_no_result_could_cross(lite):
    lite.create(normal_design(alpha=0.001))
    (found,) = look_after(lite, normal_patients((8, 50)))["comparisons"]
    assert (found["decision"], found["repeated_lower"], found["repeated_upper"]) == ("continue", None, None)
    report = lite.report()
    assert (report["comparisons"][0]["lower"], report["comparisons"][0]["estimate"]) == (None, pytest.approx(50))
    assert "incomplete_comparison" in codes(report)
    assert lite.get("report.html").status_code == 200
    assert_sound(lite)


def test_an_unbounded_difference_of_risks_is_cut_to_what_is_possible(lite):
    lite.create(covariates=[], max_patients=100)
    (found,) = look_after(lite, binary_patients(5, 1, 4))["comparisons"]
    assert (found["repeated_lower"], found["repeated_upper"]) == (-1, 1)


def test_a_trial_with_a_look_of_version_2_takes_one_of_version_3(lite, monkeypatch):
    frame = timed_patients([(3, 1), (4.1 - 1.1, 0), *followed(18, 8)], followed(20, 3))
    lite.create(timed_design(margin=1.3, max_events=30))
    with monkeypatch.context() as earlier_release:
        earlier_release.delitem(METHODS, 3)
        first = look_after(lite, frame)
    second = ok(lite.post("looks", {"final": True}), 201)
    assert (first["method"], second["method"]) == (2, 3)
    frozen = [ok(lite.get(f"looks/{number}"))["report"]["comparisons"][0] for number in (1, 2)]
    assert frozen[0]["control_mean"] < frozen[1]["control_mean"]
    assert first["comparisons"][0]["z"] != second["comparisons"][0]["z"]
    assert_sound(lite)


def test_a_look_of_version_3_needs_format_3():
    look = LookEntry(**{field.name: None for field in fields(LookEntry)})
    assert [replace(look, method=method).needs_format() for method in METHODS] == [1, 2, 3]


def test_small_trials_keep_their_tails_under_a_wrong_model():
    body = any_design("exponential", covariates=[], rule="complete")
    truth = {arm: {"coefficients": {"intercept": 0}} for arm in ARMS}
    population = load({"design": body, "patients": 20, "truth": truth, "shape": 0.6, "censoring": {"follow_up": 1}})
    design = Design.parse(body)
    with np.errstate(all="ignore"):
        cohort = run(population.scenario, design, draw_inputs(population, 1, range(10_000))).randomiser.cohort
        today, before = (design.evidence(cohort, version=each).z("design_based") for each in (None, Evidence))
    # The normal distribution has 1% beyond it.
    assert np.mean(np.abs(today) > 2.576) < 0.01 < np.mean(np.abs(before) > 2.576)
