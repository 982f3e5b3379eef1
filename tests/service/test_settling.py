"""What comparisons and looks count as data arrive: windows, visit gaps and the covariates as randomised."""

import html
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.support import weighted
from tests.support.api import codes, design, ok, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.clock import clock_on
from tests.support.console import as_token
from tests.support.endings import terminal
from tests.support.trials import patients

BINARY = {"family": "binomial", "better": "higher"}
TIMES = {"family": "exponential", "better": "higher", "unit": "weeks", "horizon": 10}
EVEN = {"rule": "complete"}
ARMS = ["control", "treatment"]


def day(number):
    return (date(2025, 1, 1) + timedelta(int(number))).isoformat()


def on_day(number):
    return clock_on(day(number))


def enrol(api, frame):
    arms = [ok(api.enrol(row.patient_id, age=row.age, sex=row.sex), 201)["arm"] for row in frame.itertuples()]
    return weighted.with_chances(frame.assign(arm=arms), ARMS, 0.5)


def respond(api, frame):
    columns = [name for name in ("patient_id", "response", "event") if name in frame]
    assert api.upload(frame[columns], "responses/batch").is_success


def two_waves(api, **changes):
    """Forty patients on day 0, with all their responses. Twenty on day 60, of whom only the successes are in."""
    body = design(**{"response": {**BINARY, "window_days": 90}, "allocation": EVEN, "max_patients": 60, **changes})
    frame = patients(body, 60)
    with on_day(0):
        api.create(body)
        first = enrol(api, frame[:40])
        respond(api, first)
    with on_day(60):
        second = enrol(api, frame[40:])
        respond(api, second[second.response == 1])
    return body, first


def assert_estimates(row, theirs):
    assert [row["estimate"], row["std_error"]] == pytest.approx([theirs.estimate, theirs.std_error], rel=1e-5)


def test_a_comparison_counts_only_the_patients_whose_window_has_passed(lite):
    body, first = two_waves(lite)
    with on_day(89):
        report = lite.report()
        assert (report["comparisons"][0]["patients"], report["comparisons"][0]["estimate"]) == (0, None)
        refused(lite.post("looks", {}), 409, "no_new_information")
        refused(lite.post("rerandomisations", {"replicates": 5}), 409, "not_rerandomisable")
        assert lite.get("report.html").is_success
    with on_day(91):
        report = lite.report()
        assert_estimates(report["comparisons"][0], weighted.augmented(body, first, "treatment"))
        assert report["comparisons"][0]["patients"] == 40 < report["responded"]
        assert "not_yet_counted" in codes(report)
        assert not codes(report) & {"concurrent_only", "outstanding_responses", "uneven_reporting"}
        assert lite.report(coded=True)["comparisons"][0]["patients"] == 40
        assert lite.report(cut_off=day(89))["comparisons"][0]["patients"] == 0
        assert lite.report(at=report["ledger_position"])["comparisons"][0]["patients"] == 0
        assert lite.report(cut_off=day(400))["comparisons"][0]["patients"] == 40
        test = ok(lite.post("rerandomisations", {"replicates": 20}), 201)
        assert test["comparisons"][0]["z"] == pytest.approx(report["comparisons"][0]["z"])
        assert test["as_of"].startswith(day(91))


def test_a_look_falls_due_as_windows_pass_and_verifies_by_its_own_date(lite):
    two_waves(lite, monitoring={"looks": [0.6]})
    with on_day(89):
        assert ok(lite.get("progress"))["next_look"]["information"] == 0
    with on_day(91):
        assert ok(lite.get("progress"))["next_look"]["due"]
        assert "look_due" in codes(lite.report())
        look = ok(lite.post("looks", {}), 201)
    assert (look["information"], look["as_of"][:10]) == (40, day(91))
    with on_day(200):
        assert lite.report(at=look["ledger_position"]) == ok(lite.get("looks/1"))["report"]
        assert_sound(lite)
        for as_of, words in (
            (f"{day(59)}T12:00:00.000000Z", "before the entry"),
            (f"{day(90)}T18:00:00.000000Z", "not that on which it was entered"),
            (f"{day(92)}T12:00:00.000000Z", "not that on which it was entered"),
            ("soon", "not a time"),
            (None, "no new responses"),
        ):
            lines = bundle_of(lite)
            (entry,) = (line for line in lines if line.get("kind") == "look")
            entry["body"]["as_of"] = as_of
            verdict = verdict_on(rehash(lines))
            assert not verdict.sound
            assert words in verdict.fault


def test_a_downloaded_page_has_the_date_of_the_report_that_was_shown(lite, tmp_path):
    two_waves(lite)
    with on_day(91):
        browser = as_token(lite)
        link = re.search(r'href="([^"]*)">Download the report', browser.get("/console/trials/t/report").text)[1]
        terminal(lite, "report", "t", "--covariates", "corrected", "--html", str(tmp_path / "report.html"))
        assert "leave out 20 patients" in browser.get(html.unescape(link)).text
    page = (tmp_path / "report.html").read_text()
    assert "leave out 20 patients" in page
    assert "adjusts for the covariates as corrected" in page


def test_no_window_runs_on_after_the_closing(lite):
    two_waves(lite)
    with on_day(100):
        ok(lite.post("close", {"reason": "Out of money"}))
    with on_day(300):
        report = lite.report()
        assert report["comparisons"][0]["patients"] == 40
        assert "closed_early" in codes(report)
        assert ok(lite.post("looks", {"final": True}), 201)["as_of"] == report["closed_at"]
        assert_sound(lite)


def test_looks_count_the_primary_outcome_when_another_steers(lite):
    early = {"name": "early", **BINARY}
    two_waves(lite, response=BINARY, outcomes=[early], allocation={"outcome": "early"}, monitoring={"looks": [0.5]})
    with on_day(61):
        assert ok(lite.get("progress"))["next_look"]["information"] == lite.report()["responded"] > 40
        assert "steers" in refused(lite.post("rerandomisations", {}), 409, "not_rerandomisable")["detail"]


def test_times_are_censored_at_the_date_less_the_visit_gap(lite):
    body = design(response={**TIMES, "visit_gap_days": 28}, allocation=EVEN, monitoring={"max_events": 60})
    time = np.random.default_rng(1).exponential(20, 60).round(1) + 0.05
    frame = patients(body, 60).assign(response=time.clip(max=15), event=(time < 15).astype(int))
    with on_day(0):
        lite.create(body)
        frame = enrol(lite, frame)
    with on_day(16 * 7):
        respond(lite, frame)
        (row,) = lite.report()["comparisons"]
        look = ok(lite.post("looks", {}), 201)
        assert_sound(lite)
    counted = frame.assign(response=time.clip(max=12), event=(time < 12).astype(int))
    assert np.log(row["hazard_ratio"]) == pytest.approx(weighted.cox(counted, ARMS)[0], abs=1e-6)
    assert look["information"] == counted.event.sum() < frame.event.sum()
    assert [row["followed_to"], look["comparisons"][0]["followed_to"]] == pytest.approx([12, 12], abs=0.001)


def test_an_imported_patient_is_randomised_on_the_date_given_or_else_counted_at_once(lite):
    body = design(response={**BINARY, "window_days": 90})
    frame = patients(body, 60).assign(happened_at=[day(0)] * 20 + [day(80)] * 25 + [""] * 15)
    with on_day(100):
        lite.create(body)
        ok(lite.upload(frame), 201)
        report = lite.report()
    assert report["comparisons"][0]["patients"] == 35
    assert "undated_patients" in codes(report)


def test_corrected_covariates_are_only_a_sensitivity_analysis(lite):
    body = design(allocation=EVEN, max_patients=80)
    lite.create(body)
    frame = enrol(lite, patients(body, 50))
    respond(lite, frame)
    corrected = frame.assign(age=frame.age.mask((frame.response == 1) & (frame.index < 20), 80))
    for row in corrected[corrected.age == 80].itertuples():
        ok(lite.put(f"patients/{row.patient_id}/covariates", {"covariates": {"age": 80}, "reason": "Filled in"}))
    theirs = weighted.augmented(body, frame, "treatment")
    assert_estimates(lite.report()["comparisons"][0], theirs)
    assert_estimates(ok(lite.post("looks", {}), 201)["comparisons"][0], theirs)
    sensitivity = lite.report(covariates="corrected")
    assert_estimates(sensitivity["comparisons"][0], weighted.augmented(body, corrected, "treatment"))
    assert "corrected_covariates" in codes(sensitivity)
    refused(lite.get("report", covariates="latest"), 422, "invalid")
    assert_sound(lite)


def test_a_response_that_is_corrected_after_a_look_is_warned_of_until_the_next(lite):
    body = design(max_patients=80)
    frame = patients(body, 40)
    lite.create(body)
    ok(lite.upload(frame), 201)

    def correct(row):
        ok(lite.put(f"patients/p{row}/response", {"value": 1 - int(frame.response[row]), "reason": "A slip"}))

    correct(0)
    ok(lite.post("looks", {}), 201)
    ok(lite.put("patients/p0/covariates", {"covariates": {"age": 80}, "reason": "A slip"}))
    assert "corrected_since_look" not in codes(lite.report())
    correct(1)
    assert "corrected_since_look" in codes(lite.report())
    ok(lite.post("looks", {"final": True}), 201)
    assert "corrected_since_look" not in codes(lite.report()) | codes(ok(lite.get("looks/2"))["report"])


def test_successes_that_are_entered_sooner_are_warned_of_until_there_is_a_window(lite):
    body = design(allocation=EVEN)
    frame = patients(body, 50)
    with on_day(0):
        lite.create(body)
        first = enrol(lite, frame[:40])
        respond(lite, first[first.response == 1])
    with on_day(90):
        respond(lite, first[first.response == 0])
        assert "uneven_reporting" not in codes(lite.report())
        enrol(lite, frame[40:])
        assert "uneven_reporting" in codes(lite.report())
        ok(lite.post("amendments", {"response": {"window_days": 90}, "reason": "As the report advised"}), 201)
        assert "uneven_reporting" not in codes(lite.report())


@pytest.mark.parametrize("unit", ["weeks", None])
def test_follow_up_that_is_staler_on_one_arm_is_warned_of(lite, unit):
    body = design(response={**TIMES, "unit": unit})
    frame = patients(body, 60).assign(event=0, happened_at=day(0))
    with on_day(140):
        lite.create(body)
        ok(lite.upload(frame.assign(response=np.where(frame.arm == "control", 12, 19))), 201)
        assert "uneven_reporting" in codes(lite.report())


def test_loss_on_one_arm_is_warned_of_and_weighted_for(lite):
    body = design()
    frame = patients(body, 200)
    lite.create(body)
    ok(lite.upload(frame.assign(response=frame.response.mask((frame.arm == "control") & (frame.age > 58)))), 201)
    assert {"uneven_loss", "weighted_for_loss"} <= codes(lite.report())


@pytest.mark.parametrize(("horizon", "is_warned"), [(10, True), (4, False)])
def test_a_finding_before_the_horizon_is_warned_of(lite, horizon, is_warned):
    body = design(response={**TIMES, "horizon": horizon})
    frame = patients(body, 100)
    time = np.random.default_rng(2).exponential(np.where(frame.arm == "control", 4, 30))
    lite.create(body)
    ok(lite.upload(frame.assign(response=time.clip(max=5), event=(time < 5).astype(int))), 201)
    assert ("before_horizon" in codes(lite.report())) == is_warned


@pytest.mark.parametrize("men_on_the_arm", [9, 10])
def test_a_stratum_needs_ten_responses_on_each_arm_for_an_interval(lite, men_on_the_arm):
    body = design()
    frame = patients(body, 90).assign(arm=np.repeat(ARMS, 45))
    frame["sex"] = pd.Series(["male"] * 20 + ["female"] * 25 + ["male"] * men_on_the_arm).reindex(frame.index)
    lite.create(body)
    ok(lite.upload(frame.fillna("female")), 201)
    women, men = lite.report()["strata"]
    for part in ("comparisons", "effects", "ratios"):
        assert None not in (women[part][0]["lower"], men[part][0]["estimate"])
        assert (men[part][0]["lower"] is None) == (men_on_the_arm < 10)


def test_a_time_longer_than_the_patient_has_been_in_the_trial_is_warned_of(lite):
    with on_day(0):
        lite.create(response={**TIMES, "visit_gap_days": 7})
        for patient in "ab":
            ok(lite.enrol(patient), 201)
    with on_day(30):
        ok(lite.respond("a", 5, event=False), 201)
        assert "impossible_times" not in codes(lite.report())
        ok(lite.respond("b", 30, event=False), 201)
        assert "impossible_times" in codes(lite.report())
