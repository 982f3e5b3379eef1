"""Each further outcome has its own entry, corrections, due dates, exports and losses."""

import csv
import io
import json
import shutil
from contextlib import nullcontext
from unittest import mock

import pytest
import sqlalchemy as sa
from typer.testing import CliRunner

from caraway import Client
from caraway.audit.bundle import Bundle
from caraway.audit.receipts import read_receipts
from caraway.cli import trials as commands
from caraway.ledger.kinds import read_change
from caraway.stats.allocation import randomiser
from caraway.store.backup import back_up
from caraway.store.chains import LEDGER
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import design, faults, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, verdict_on
from tests.support.clock import clock_off_by, in_days
from tests.support.console import as_token, words
from tests.support.forms import forms_on, links_on
from tests.support.trials import patients

WHY = {"reason": "because"}
EARLY = {
    "name": "early",
    "family": "binomial",
    "better": "higher",
    "label": "Culture at 8 weeks",
    "labels": {"0": "positive", "1": "negative"},
    "window_days": 56,
}
RELAPSE = {"name": "relapse", "family": "exponential", "better": "higher", "unit": "weeks", "visit_gap_days": 30}
FALLS = {"name": "falls", "family": "poisson", "better": "lower", "harm": True}
PAIN = {"name": "pain", "family": "ordinal", "better": "lower", "levels": ["none", "some", "bad"]}
BODY = design(outcomes=[EARLY, RELAPSE, FALLS, PAIN], allocation={"outcome": "early"})
PAGE = "/console/trials/t/patient?id=p"


@pytest.fixture
def trial(lite):
    lite.create(BODY)
    ok(lite.enrol("p"), 201)
    return lite


def correct(api, outcome, value, **fields):
    return api.put("patients/p/response", {"outcome": outcome, "value": value, **WHY, **fields})


def record_of(api, outcome):
    return ok(api.get("patients/p"))["outcomes"][outcome]


def listed(api, **filters):
    return [patient["id"] for patient in api.items("patients", **filters)]


def form_named(page, name):
    return next(form for form in forms_on(page) if form.untouched().get("form") == name)


def test_a_trial_with_one_outcome_never_speaks_of_others(lite):
    lite.create()
    ok(lite.enrol("p"), 201)
    replies = [lite.respond("p", 1), correct(lite, None, 0)]
    replies += [lite.get(path) for path in ("patients", "progress", "history", "export.csv")]
    replies.append(as_token(lite).get("/console/trials/t/history.csv"))
    assert all(reply.is_success and "outcome" not in reply.text and "due" not in reply.text for reply in replies)
    assert "outcomes" not in lite.get("open-report").text


def test_a_correction_and_a_retraction_touch_their_own_outcome_alone(api):
    api.create(BODY)
    ok(api.enrol("p"), 201)
    ok(api.respond("p", 1), 201)
    assert "early" in refused(correct(api, "early", 0), 409, "no_response")["detail"]
    ok(api.respond("p", 1, outcome="early"), 201)
    ok(api.respond("p", 2, outcome="falls", exposure=3), 201)
    assert "early" in refused(api.respond("p", 0, outcome="early"), 409, "response_conflict")["detail"]
    assert "falls" in faults(correct(api, "falls", 0.5))["value"]
    assert '"late"' in faults(correct(api, "late", 0))["outcome"]
    for _ in range(2):
        ok(correct(api, "FALLS", 4))
        patient = ok(correct(api, "early", None))
    assert patient["response"] == {"value": 1}
    assert patient["outcomes"]["falls"] == {"response": {"value": 4, "exposure": 3}}
    assert patient["outcomes"]["early"]["response"] is None
    changes = [(event["kind"], event.get("outcome")) for event in api.items("history")][-2:]
    assert changes == [("response_correction", "falls"), ("response_retraction", "early")]
    with api.service.database.connect() as connection:
        rows = connection.execute(sa.text("SELECT outcome, value, exposure FROM further_responses")).all()
        assert rows == [("falls", 4, 3)]
        assert connection.scalars(sa.text("SELECT value FROM responses")).all() == [1]
    assert_sound(api)


def test_only_the_outcome_that_steers_is_refitted(trial):
    ok(trial.enrol("q"), 201)
    ok(trial.respond("q", 0, outcome="early"), 201)
    with mock.patch.object(randomiser, "refit", wraps=randomiser.refit) as refit:
        ok(trial.respond("p", 1), 201)
        ok(trial.respond("p", 2, outcome="falls"), 201)
        ok(correct(trial, "falls", 3))
        assert not refit.called
        ok(trial.respond("p", 1, outcome="early"), 201)
        assert refit.called


def test_the_window_stands_in_for_the_due_date(trial):
    assert record_of(trial, "early") == {"response": None, "due_on": in_days(56), "overdue": False}
    assert "outcomes.falls.due_days" in faults(trial.get("patients", overdue=True, outcome="falls"))["overdue"]
    ok(trial.respond("p", 1), 201)
    assert (listed(trial, outstanding=True), listed(trial, outstanding=True, outcome="response")) == (["p"], [])
    with clock_off_by(days=56):
        assert listed(trial, overdue=True, outcome="early") == []
    with clock_off_by(days=57):
        assert listed(trial, overdue=True, outcome="early") == ["p"]
        for path in ("progress", "open-report"):
            counts = ok(trial.get(path))["outcomes"]
            assert [(each["outstanding"], each["overdue"]) for each in counts] == [(1, 1), (1, 1), (1, None), (1, None)]
        assert "1 (1 overdue)" in trial.get("open-report.html").text
        ok(trial.post("patients/p/withdrawal", WHY))
        assert listed(trial, overdue=True) == []


def test_a_living_patient_is_overdue_a_gap_after_they_were_last_seen(trial):
    start = {days: in_days(days) for days in (30, 37, 65)}
    assert record_of(trial, "relapse")["due_on"] == start[30]
    with clock_off_by(days=40):
        # It is entered today, but says only that they were seen after a week.
        ok(trial.respond("p", 1, event=False, outcome="relapse"), 201)
        assert record_of(trial, "relapse").items() >= {"due_on": start[37], "overdue": True}.items()
        ok(trial.respond("p", 5, event=False, outcome="relapse"), 201)
        assert record_of(trial, "relapse").items() >= {"due_on": start[65], "overdue": False}.items()
    with clock_off_by(days=400):
        assert record_of(trial, "relapse")["overdue"]
        ok(trial.respond("p", 9, event=True, outcome="relapse"), 201)
        assert record_of(trial, "relapse").items() >= {"due_on": None, "overdue": False}.items()


def test_blinded_roles_get_no_pooled_value_and_are_not_told_which_outcome_steers(lite):
    seen = []
    for name, value in (("early", 0), ("falls", 1)):
        lite.create(BODY, id=name, blinded=True, allocation={"outcome": name})
        ok(lite.enrol("p"), 201)
        ok(lite.respond("p", value, outcome="early"), 201)
        ok(lite.respond("p", 2, event=bool(value), outcome="relapse"), 201)
        monitor = lite.as_role("monitor")
        seen.append([ok(monitor.get(path))["outcomes"] for path in ("progress", "open-report")])
    assert seen[0] == seen[1]
    pharmacist = lite.as_role("pharmacist")
    assert all("outcomes" not in ok(pharmacist.get(path)) for path in ("patients/p", "progress"))


def test_the_export_has_each_outcomes_columns_and_a_coded_one_no_dates(trial):
    ok(trial.respond("p", 3, event=True, outcome="relapse", happened_at=in_days(0)), 201)
    ok(trial.respond("p", 2, exposure=4, outcome="falls"), 201)
    ok(trial.respond("p", "bad", outcome="pain"), 201)
    (row,) = csv.DictReader(io.StringIO(trial.get("export.csv").text))
    assert (row["early"], row["pain"], row["relapse_event"], row["relapse_happened_at"]) == ("", "bad", "1", in_days(0))
    assert [float(row[name]) for name in ("relapse", "falls", "falls_exposure")] == [3, 2, 4]
    coded = trial.get("export.csv", coded=True).text
    assert "falls_exposure" in coded
    assert "happened_at" not in coded


def test_an_amendment_describes_clears_and_adds_outcomes(trial):
    changes = {
        "response": {"window_days": 90},
        "outcomes": {"falls": {"due_days": 7}},
        "clear": ["outcomes.relapse.visit_gap_days"],
        "add_outcomes": [{"name": "weight", "family": "gaussian", "better": "higher"}],
    }
    ok(trial.post("amendments", changes | WHY), 201)
    ok(trial.post("amendments", changes | WHY), 200)
    ok(trial.respond("p", 70, outcome="weight"), 201)
    patient = ok(trial.get("patients/p"))
    assert (patient["due_on"], patient["outcomes"]["falls"]["due_on"]) == (in_days(90), in_days(7))
    assert patient["outcomes"]["relapse"] == {"response": None}
    assert trial.items("history", kind="amendment")[0]["reason"] == "because"
    trial.report()
    assert_sound(trial)


@pytest.mark.parametrize(
    ("changes", "field", "message"),
    [
        ({"allocation": {"outcome": "falls"}}, "allocation.outcome", "cannot be amended"),
        ({"outcomes": {"late": {"due_days": 1}}}, "outcomes.late", "early, relapse"),
        ({"outcomes": {"falls": {"visit_gap_days": 1}}}, "outcomes.falls.visit_gap_days", "censored times"),
        ({"outcomes": {"early": {"labels": {"0": "negative", "1": "positive"}}}}, "outcomes.early.labels", "places"),
        ({"clear": ["outcomes.relapse.unit"]}, "outcomes.relapse.unit", "weeks"),
        ({"add_outcomes": [{**FALLS, "better": "higher"}]}, "add_outcomes.0.name", "already"),
        ({"add_outcomes": [{**FALLS, "name": "age"}]}, "add_outcomes.0.name", "covariate"),
        ({"add_outcomes": [{**FALLS, "name": name} for name in "abcde"]}, "add_outcomes", "at most 8"),
    ],
)
def test_an_amendment_that_cannot_be_is_refused_with_the_reason(trial, changes, field, message):
    assert message in faults(trial.post("amendments", changes | WHY))[field]


@pytest.mark.parametrize(("meaning", "format"), [({"due_days": 9}, 2), ({"window_days": 9}, 3)])
def test_a_window_needs_the_third_format(lite, meaning, format):
    lite.create()
    ok(lite.post("amendments", {"response": meaning, **WHY}), 201)
    with lite.service.database.connect() as connection:
        assert read_change(LEDGER.at(connection, "t", 2)).needs_format() == format


def test_a_nurse_records_corrects_and_retracts_each_outcome(trial):
    nurse = as_token(trial.as_role("site"))
    assert f"Culture at 8 weeks: Outstanding, due {in_days(56)}" in words(nurse.get(PAGE))
    refusal = form_named(nurse.get(PAGE), "respond-falls").send(nurse, value="-1")
    assert refusal.status_code == 422
    assert "This must be" in words(refusal)
    assert form_named(refusal, "respond-relapse").untouched()["value"] == ""
    form_named(nurse.get(PAGE), "respond-early").send(nurse, value="1")
    old = form_named(nurse.get(PAGE), "respond-pain").send(nurse, value="some")
    page = form_named(old, "correct-early").send(nurse, value="0", **WHY)
    assert "Culture at 8 weeks: negative Culture at 8 weeks: positive" in words(page)
    assert "changed the early outcome" in words(form_named(old, "retract-early").send(nurse, **WHY))
    assert form_named(old, "retract-pain").send(nurse, **WHY).status_code == 200
    assert (record_of(trial, "early")["response"], record_of(trial, "pain")["response"]) == ({"value": 0}, None)
    lists = [link for link in links_on(nurse.get("/console/trials/t")) if "outcome=" in link]
    assert len(lists) == 3
    assert all("positive" in words(nurse.get(link)) for link in lists)


def test_an_outlying_value_is_judged_among_its_own_outcome(trial):
    for number in range(12):
        ok(trial.enrol(f"q{number}"), 201)
        ok(trial.respond(f"q{number}", number % 3, outcome="falls"), 201)
    nurse = as_token(trial.as_role("site"))
    queried = form_named(nurse.get(PAGE), "respond-falls").send(nurse, value="999", exposure="1")
    assert words(queried).count("I have checked the source") == 1
    form_named(queried, "respond-falls").send(nurse, sure="999")
    assert record_of(trial, "falls")["response"]["value"] == 999
    assert ok(correct(trial, "falls", 998))["warnings"][0]["outcome"] == "falls"


def test_manage_sets_and_clears_the_timing_and_adds_an_outcome(trial):
    browser = as_token(trial)
    for form, typed in {
        "meaning": {"response.window_days": "90"},
        "meaning-relapse": {"outcomes.relapse.visit_gap_days": "60"},
        "meaning-early": {f"outcomes.early.{key}": "" for key in ("window_days", "labels.0", "labels.1")},
        "outcome": {f"add_outcomes.0.{key}": text for key, text in (FALLS | {"name": "fits", "harm": "yes"}).items()},
    }.items():
        page = form_named(browser.get("/console/trials/t/manage"), form).send(browser, **typed, **WHY)
        assert page.status_code == 200, words(page)
    amended = ok(trial.get(""))
    early, relapse, *_, fits = amended["outcomes"]
    assert (amended["response"]["window_days"], relapse["visit_gap_days"], fits["harm"]) == (90, 60, True)
    assert early.keys() & {"window_days", "labels", "label"} == {"label"}
    assert "added outcomes: " in words(browser.get("/console/trials/t/history"))


@pytest.mark.parametrize("signed", [True, False])
def test_a_primary_response_does_not_make_good_a_lost_early_one(tmp_path, signed):
    key_file = tmp_path / "keys.json" if signed else None
    if signed:
        KeyFile(key_file).create()
    with open_api(url := f"sqlite:///{tmp_path}/live.db", key_file=key_file) as api:
        api.create(BODY)
        ok(api.enrol("p"), 201)
        back_up(url, tmp_path / "backup.db")
        reply = ok(api.respond("p", 1, outcome="early"), 201)
        ok(api.respond("p", 1, outcome="falls"), 201)
        corrected = ok(correct(api, "falls", 2))
        assert verdict_on(bundle_of(api), json.dumps(reply), json.dumps(corrected)).sound
        bundle = Bundle.read(api.get("bundle").content.splitlines())
    shutil.copy(tmp_path / "backup.db", tmp_path / "restored.db")
    with open_api(f"sqlite:///{tmp_path}/restored.db", key_file=key_file) as api:
        restore(api.service, [], read_receipts(json.dumps(reply)), None, False)
        ok(api.respond("p", 1), 201)
        assert [loss["outcome"] for loss in api.items("losses")] == ["early"]
        ok(api.respond("p", 1, outcome="early"), 201)
        assert api.items("losses") == []
        # The bundle turns up later. Its response of 1 to falls is not the primary's 1.
        (finding,) = restore(api.service, [bundle], [], None, False)
        assert (finding.redone, finding.lost) == (["response", "response_correction"], [])
        assert record_of(api, "falls")["response"]["value"] == 2
        assert_sound(api)


def test_the_client_and_the_commands_take_an_outcome(trial):
    client = Client(token=trial.token, retries=0)
    client._http.request = trial.request

    def command(*arguments):
        with mock.patch("caraway.cli.trials.connected", lambda url: nullcontext(client)):
            return CliRunner().invoke(commands.app, arguments)

    client.respond("t", "p", 1)
    client.respond("t", "p", 2, outcome="falls")
    assert (
        client.correct_response("t", "p", 3, "because", outcome="falls")["outcomes"]["falls"]["response"]["value"] == 3
    )
    assert command("respond", "t", "p", "some", "--outcome", "pain").exit_code == 0
    assert client.patients("t", outstanding=True, outcome="pain") == []
    assert "2 responses are outstanding" in str(command("close", "t", "--reason", "done").exception)
    with clock_off_by(days=57):
        late = json.loads(command("overdue", "t", "--json").stdout)["items"]
        assert "relapse" in command("overdue", "t").stdout
    assert [(item["outcome"], item["due_on"]) for item in late] == [("early", in_days(56)), ("relapse", in_days(30))]


def test_an_export_imports_again_with_every_outcome(api):
    api.create(BODY, id="first")
    frame = patients(design(), 120).assign(early=1, relapse=3.5, relapse_event=0, falls=2, falls_exposure=4, pain="bad")
    ok(api.upload(frame.assign(early_happened_at="2020-02-03")), 201)
    ok(api.put("patients/p1/response", {"outcome": "falls", "value": None, **WHY}))
    exported = api.get("export.csv").text
    before = [patient["outcomes"] for patient in api.items("patients")]
    api.create(BODY, id="second")
    ok(api.upload(exported), 201)
    assert [patient["outcomes"] for patient in api.items("patients")] == before
    with api.service.database.connect() as connection:
        assert connection.scalar(sa.text("SELECT count(*) FROM further_responses WHERE trial = 'second'")) == 479
