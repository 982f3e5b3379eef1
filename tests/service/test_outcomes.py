"""An outcome's words, range and dates, and values that look like slips."""

import base64
import io
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from caraway.design import Design
from tests.support.api import codes, faults, ok
from tests.support.bundles import assert_sound
from tests.support.console import sign_in
from tests.support.trials import any_design, patients

WHY = {"reason": "because"}
LABELS = {"0": "no pancreatitis", "1": "pancreatitis"}


def ago(days):
    return str(datetime.now(UTC).date() - timedelta(days=days))


def words_of(page):
    drawings = (base64.b64decode(each).decode() for each in re.findall('base64,([^"]*)', page))
    return " ".join([page, *drawings])


@pytest.mark.parametrize(
    ("family", "response", "field"),
    [
        ("gaussian", {"min": 5, "max": 5}, "max"),
        ("poisson", {"max": -1}, "max"),
        ("gaussian", {"labels": LABELS}, "labels"),
        ("binomial", {"max": 10}, "max"),
        ("binomial", {"labels": {"1": "cured"}}, "labels"),
        ("binomial", {"labels": {"0": "Cured", "1": "cured"}}, "labels"),
        ("binomial", {"labels": {"0": "1", "1": "2"}}, "labels"),
        ("binomial", {"due_days": -1}, "due_days"),
    ],
)
def test_a_description_that_makes_no_sense_is_refused(lite, family, response, field):
    body = any_design(family)
    body["response"] |= response
    assert list(faults(lite.post("/v1/trials", body))) == [f"response.{field}"]


@pytest.mark.parametrize(
    ("family", "response", "said"),
    [
        (
            "binomial",
            {"label": "Post-ERCP event", "labels": LABELS},
            ["The chance of the outcome “pancreatitis” is", "chance (pancreatitis)"],
        ),
        ("gaussian", {"label": "pain", "unit": "cm"}, ["The mean pain is", "Difference in mean pain, in cm"]),
        (
            "exponential",
            {"label": "survival", "unit": "days", "labels": {"0": "alive", "1": "died"}},
            ["the event (died)", "survival (days)", ">alive<"],
        ),
    ],
)
def test_a_running_trial_takes_words_that_every_page_and_export_then_uses(lite, family, response, said):
    lite.create(body := any_design(family))
    ok(lite.upload(patients(body, 80)), 201)
    before = ok(lite.post("probabilities", {"covariates": {"age": 50, "sex": "male"}}))
    change = {
        "response": response,
        "covariates": {"age": {"label": "Age at entry", "unit": "years"}, "sex": {"label": "<Sex>"}},
    }
    assert ok(lite.post("amendments", change | WHY), 201)["design"]["response"].items() >= response.items()
    ok(lite.post("amendments", change | WHY))
    assert ok(lite.enrol("new", age=50, sex="male"), 201)["probabilities"] == before["probabilities"]
    page = words_of(lite.get("report.html").text)
    assert [
        each for each in (*said, "by Age at entry (years)", "&lt;Sex&gt;: male", response["label"]) if each not in page
    ] == []
    assert "Age at entry (years)" in lite.get("open-report.html").text
    sign_in(lite.http)
    form = lite.http.get("/console/trials/t/patient?id=new").text
    assert all(
        each in form for each in (response["label"], "Age at entry (years)", *response.get("labels", {}).values())
    )
    table = pd.read_csv(io.StringIO(lite.get("export.csv").text)).dropna(subset="response")
    assert table.outcome[0].startswith(response["label"])
    for coded in ["event" if family == "exponential" else "response"] * ("labels" in response):
        assert list(table[f"{coded}_label"]) == [response["labels"][f"{each:.0f}"] for each in table[coded]]
    assert_sound(lite)


def test_labels_are_read_as_values_and_cannot_change_places(lite):
    lite.create(response={"family": "binomial", "better": "lower", "labels": LABELS})
    for patient in "abc":
        ok(lite.enrol(patient), 201)
    assert ok(lite.respond("a", "Pancreatitis"), 201)["value"] == 1
    assert "0 (no pancreatitis) or 1 (pancreatitis)" in faults(lite.respond("b", 2))["value"]
    ok(lite.upload("patient_id,response\nb,no pancreatitis\nc,pancreatitis", "responses/batch"), 201)
    assert [each["response"]["value"] for each in lite.items("patients")] == [1, 0, 1]
    swapped = {"labels": {"0": "pancreatitis", "1": "none"}}
    assert "reverse" in faults(lite.post("amendments", {"response": swapped, **WHY}))["response.labels"]


@pytest.fixture
def nine_to_thirteen(lite):
    lite.create(body := any_design("gaussian"))
    frame = patients(body, 45).assign(response=[*np.linspace(9, 13, 42), None, None, None])
    assert "warnings" not in ok(lite.upload(frame), 201)
    return lite


def test_a_value_far_from_the_others_is_warned_of_to_the_sender_and_in_the_report(nine_to_thirteen):
    api = nine_to_thirteen
    assert "warnings" not in ok(api.respond("p42", 16), 201)
    dry = ok(api.upload("patient_id,response\np43,12\np44,999", "responses/batch", dry_run=True))
    assert [(each["code"], each["row"], each["column"], each["patient"]) for each in dry["warnings"]] == [
        ("outlying_response", 3, "response", "p44")
    ]
    assert "outlying_response" not in codes(api.report())
    first = ok(api.respond("p43", -99), 201)
    assert (first["warnings"][0]["code"], ok(api.respond("p43", -99))) == ("outlying_response", first)
    assert "−99" in next(each["message"] for each in api.report()["warnings"] if each["code"] == "outlying_response")
    assert "warnings" in ok(api.put("patients/p43/response", {"value": 110, **WHY}))
    assert "warnings" not in ok(api.put("patients/p43/response", {"value": 11, **WHY}))
    assert "outlying_response" not in codes(api.report())


def test_the_console_stores_a_table_with_a_slip_only_once_it_is_confirmed(nine_to_thirteen):
    api = nine_to_thirteen
    form, file = {"csrf": sign_in(api.http), "kind": "responses"}, {"file": ("r.csv", "patient_id,response\np44,999")}
    for more, responded in (({}, 42), ({"sure": "yes"}, 43)):
        assert "Row 2, patient p44" in api.http.post("/console/trials/t/upload", data=form | more, files=file).text
        assert ok(api.get("progress"))["responded"] == responded


def test_a_range_refuses_by_every_door_and_shows_what_was_there_before_it(nine_to_thirteen):
    api = nine_to_thirteen
    ok(api.respond("p42", 8), 201)
    ok(api.post("amendments", {"response": {"min": 9, "max": 2000}, **WHY}), 201)
    assert "outlying_response" in codes(api.report())
    assert "at least 9, at most 2000" in faults(api.respond("p43", -99))["value"]
    assert list(faults(api.put("patients/p0/response", {"value": 2001, **WHY}))) == ["value"]
    assert list(faults(api.upload("patient_id,response\np43,-99", "responses/batch"))) == [(2, "response")]
    assert list(faults(api.upload("patient_id,arm,age,sex,response\nx,control,50,male,8"))) == [(2, "response")]
    assert "warnings" not in ok(api.respond("p43", 999), 201)
    assert_sound(api)


@pytest.mark.parametrize(
    ("family", "draw", "slips"),
    [
        ("gaussian", lambda rng: rng.normal(140, 20, 40), [-99, 999, 1400]),
        ("gaussian", lambda rng: rng.random(40).round() * (rng.random(40) < 0.2), [-99, 99]),
        ("poisson", lambda rng: rng.poisson(0.2, 40), [99]),
        ("negative_binomial", lambda rng: rng.negative_binomial(2, 0.3, 40), [999]),
        ("gamma", lambda rng: rng.gamma(20, 0.5, 40), [99, 0.01]),
        ("exponential", lambda rng: rng.exponential(200, 40), [45_000, 9999]),
        ("exponential", lambda rng: np.minimum(rng.exponential(900, 40), 180), [45_000]),
    ],
)
def test_the_rule_finds_slips_and_seldom_queries_honest_values(family, draw, slips):
    response, rng, queried = Design.parse(any_design(family)).response, np.random.default_rng(0), 0
    for _ in range(200):
        low, high = response.usual_range(values := draw(rng))
        queried += not low <= values.min() <= values.max() <= high
        for slip in slips:
            low, high = response.usual_range(np.r_[values, slip, slip, slip])
            assert not low <= slip <= high
    assert queried <= 2


@pytest.mark.parametrize(
    ("name", "column", "family"),
    [
        ("actg175", "cd4_week20", "gaussian"),
        ("ist", "followup_days", "exponential"),
        ("veteran", "followup_days", "exponential"),
        ("cgd", "infections", "poisson"),
        ("epilepsy", "seizures_8wk", "poisson"),
    ],
)
def test_the_rule_queries_nothing_in_real_trials(data, name, column, family):
    values = pd.read_csv(data / f"{name}.csv")[column].dropna().to_numpy(float)
    low, high = Design.parse(any_design(family)).response.usual_range(values)
    assert low <= values.min() < values.max() <= high


def test_when_something_happened_is_kept_apart_from_when_it_was_entered_and_sets_the_due_date(api):
    api.create(response={"family": "binomial", "better": "higher", "due_days": 30}, blinded=True)
    table = f"patient_id,arm,age,sex,response,happened_at\na,control,50,male,,{ago(31)}\n"
    table += f"b,control,50,male,,{ago(30)}\nc,control,50,male,,"
    ok(api.upload(table), 201)
    by_hand = {
        "covariates": {"age": 50, "sex": "male"},
        "arm": "control",
        "happened_at": "2020-01-01T23:30-02:00",
        **WHY,
    }
    for id in "def":
        made = ok(api.post("manual-allocations", {"id": id, **by_hand}), 201)
    assert (made["happened_at"], made["enrolled_at"][:4] > "2020") == ("2020-01-02T01:30:00Z", True)
    ok(api.post("patients/e/withdrawal", WHY))
    for wrong in ("2019-12-01", ago(-3), "01/02/2020", "2020-02-30", 43_900):
        assert list(faults(api.respond("f", 1, happened_at=wrong))) == ["happened_at"]
    assert ok(api.respond("f", 1, happened_at="2020-02-01"), 201)["happened_at"] == "2020-02-01"
    assert ok(api.put("patients/f/response", {"value": 0, **WHY}))["response"] == {
        "value": 0,
        "happened_at": "2020-02-01",
    }
    monitor = api.as_role("monitor")
    assert [(each["id"], each["due_on"]) for each in monitor.items("patients", overdue=True)] == [
        ("a", ago(1)),
        ("d", "2020-02-01"),
    ]
    assert ok(monitor.get("progress"))["overdue"] == ok(monitor.get("open-report"))["overdue"] == 2
    assert [each["date"] for each in ok(monitor.get("open-report"))["recruitment"]] == ["2020-01-02", ago(31), ago(30)]
    assert list(faults(api.upload(f"patient_id,response,happened_at\na,1,{ago(40)}", "responses/batch"))) == [
        (2, "happened_at")
    ]
    ok(api.upload(f"patient_id,response,seen\na,1,{ago(2)}", "responses/batch", happened_at="seen"), 201)
    assert ok(api.get("patients/a"))["response"]["happened_at"] == ago(2)
    assert_sound(api)


def test_a_censored_time_from_before_the_due_date_is_overdue(lite):
    lite.create(any_design("exponential", response={"due_days": 100}))
    rows = [
        f"{id},control,50,male,9,{event},2020-01-01,{seen}"
        for id, event, seen in (("a", 0, "2020-01-10"), ("b", 1, "2020-01-10"), ("c", 0, "2020-06-01"))
    ]
    ok(lite.upload("\n".join(["patient_id,arm,age,sex,response,event,happened_at,response_happened_at", *rows])), 201)
    assert [each["id"] for each in lite.items("patients", overdue=True)] == ["a"]


def test_text_sent_for_a_number_is_named_as_the_cause(lite):
    lite.create(any_design("poisson"))
    assert "text was sent" in faults(lite.enrol("a", age="54", sex="male"))["covariates.age"]
    ok(lite.enrol("a"), 201)
    assert all("text was sent" in each for each in faults(lite.respond("a", "3", exposure="1.5")).values())
