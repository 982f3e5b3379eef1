"""The REDCap link carries ineligibility and withdrawals, outlasts a restore, and takes any separator."""

import json
from contextlib import contextmanager

import pytest
from typer.testing import CliRunner

from caraway import CarawayError
from caraway.audit.receipts import read_receipts
from caraway.cli import redcap as commands
from caraway.client.redcap import server
from caraway.client.redcap.server import RedcapError
from caraway.store.backup import back_up
from caraway.trials.recovery.restoring import restore
from tests.end_to_end.test_redcap import BASELINE, BODY, MAPPING, WEEK_12, Both, client_of, measure, project, screen
from tests.support.api import ok, open_api
from tests.support.kits import deliver, kit_list
from tests.support.redcap import field

WHY = {"reason": "because"}
THREE = BODY | {"arms": ["armalpha", "armbeta", "steroid"], "allocation": {"rule": "complete"}, "burn_in": None}
CODES = {"armalpha": "7", "armbeta": "8", "steroid": "9"}
ARM_CHOICES = "1, ArmAlpha | 2, armbeta | 3, Steroid"
BOXES = field("ineligible", "entry", "checkbox", ARM_CHOICES)
BOXES_WITH_NONE = field("ineligible", "entry", "checkbox", f"{ARM_CHOICES} | 0, None of these")
RADIO = field("ineligible", "entry", "radio", f"{ARM_CHOICES} | 0, None")
TEXT = field("ineligible", "entry")
DIABETIC = field("diabetic", "entry", "yesno")


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    monkeypatch.setattr(server, "SECONDS_BETWEEN_REQUESTS", 0)


@contextmanager
def linked(api, *fields, body=THREE, mapping=MAPPING, **link):
    with project() as redcap:
        redcap.dictionary[5]["select_choices_or_calculations"] += " | 9, steroid"
        for each in fields:
            redcap.dictionary.append(each)
            name = each["field_name"]
            boxes = [f"{name}___{code}" for code in ("0", "1", "2", "3", "unk")]
            redcap.header += boxes if each["field_type"] == "checkbox" else [name]
        yield Both(api, redcap, body, mapping, **link)


@pytest.mark.parametrize(
    ("entry", "link", "barred", "free"),
    [
        (BOXES, {}, {"ineligible___3": "1"}, {}),
        (BOXES_WITH_NONE, {}, {"ineligible___3": "1", "ineligible___0": "1"}, {"ineligible___0": "1"}),
        (RADIO, {}, {"ineligible": "3"}, {"ineligible": "0"}),
        (TEXT, {}, {"ineligible": "Steroid;"}, {}),
        (field("avoid", "entry"), {"ineligible": "avoid"}, {"avoid": "steroid"}, {"avoid": "none"}),
        (DIABETIC, {"ineligible": {"Steroid": "diabetic"}}, {"diabetic": "1"}, {"diabetic": "0"}),
        (BOXES, {"ineligible": {"steroid": ["ineligible___1"]}}, {"ineligible___1": "1"}, {"ineligible___1": "0"}),
    ],
)
def test_nobody_gets_an_arm_that_a_field_rules_out(lite, entry, link, barred, free):
    with linked(lite, entry, **link) as both:
        rows = [screen(both.redcap, str(number), **barred) for number in range(20)]
        screen(both.redcap, "free", **free)
        assert (both.check(), both.sync(), both.sync()) == ([], ({"randomised": 21}, {}), ({}, {}))
        assert {row["given"] for row in rows} == {"7", "8"}
        assert (both.patient("0")["ineligible"], "ineligible" in both.patient("free")) == (["steroid"], False)


@pytest.mark.parametrize(
    ("entry", "link", "cells", "words"),
    [
        (BOXES_WITH_NONE, {}, {}, "is missing"),
        (BOXES, {}, {"ineligible___unk": "1"}, "does not say clearly"),
        (BOXES, {}, {"ineligible___2": "1", "ineligible___3": "1"}, "two open arms"),
        (BOXES | {"form_name": "outcome"}, {}, {"outcome_complete": "0"}, "not complete"),
        (RADIO, {}, {}, "is missing"),
        (RADIO, {}, {"ineligible": "UNK"}, "does not say clearly"),
        (TEXT, {}, {"ineligible": "steriod"}, "does not say clearly"),
        (TEXT, {}, {"ineligible": "-99"}, "does not say clearly"),
        (DIABETIC, {"ineligible": {"steroid": "diabetic"}}, {}, "is missing"),
    ],
)
def test_an_answer_that_is_missing_or_unclear_holds_the_patient_back(lite, entry, link, cells, words):
    with linked(lite, entry, **link) as both:
        row = screen(both.redcap, "1", **cells)
        measure(both.redcap, "1", 5)
        assert (both.sync()[0], "given" in row) == ({}, False)
        assert words in row["note"]


@pytest.mark.parametrize(
    ("entry", "link", "at_fault"),
    [
        (field("ineligible", "entry", "yesno"), {}, "ineligible"),
        (field("ineligible", "entry", "checkbox", "1, Can have only steroid"), {}, "ineligible"),
        (DIABETIC, {"ineligible": {"insulin": "diabetic"}}, "ineligible"),
        (DIABETIC, {"ineligible": "diabetes"}, "diabetes"),
        (field("diabetic", "entry", "radio", "1, No | 2, Yes"), {"ineligible": {"steroid": "diabetic"}}, "diabetic"),
        (field("withdrawn", "outcome", validation="date_ymd"), {}, "withdrawn"),
    ],
)
def test_a_field_whose_meaning_is_unclear_stops_the_link(lite, entry, link, at_fault):
    with linked(lite, entry, **link) as both:
        screen(both.redcap, "1")
        assert both.check() == [(at_fault, True)]
        with pytest.raises(RedcapError, match=at_fault):
            both.sync()


def test_an_arm_that_is_ruled_out_too_late_is_reported_and_withheld_if_the_site_has_not_seen_it(lite):
    with linked(lite, TEXT) as both:
        told, untold, other = (screen(both.redcap, record) for record in "123")
        both.redcap.locked = {"2"}
        both.sync()
        both.redcap.locked = set()
        told["ineligible"] = both.patient("1")["arm"]
        untold["ineligible"] = both.patient("2")["arm"]
        other["ineligible"] = next(arm for arm in CODES if arm != both.patient("3")["arm"])
        measure(both.redcap, "1", 5)
        for counts in ({"responses": 1}, {}):
            done, notices = both.sync()
            assert (done, list(notices)) == (counts, ["1", "2"])
            assert ("given" in untold, "Give no treatment" in untold["note"]) == (False, True)
        for record in "12":
            ok(lite.post(f"patients/{record}/randomisation-error", WHY))
        assert (both.sync(), "given" in untold) == (({}, {}), False)


@pytest.mark.parametrize(
    ("entry", "parts", "no", "yes"),
    [
        (field("withdrawn", "outcome", "yesno"), {}, "0", "1"),
        (field("left_on", "outcome", validation="date_ymd"), {"columns": {"filled": "left_on"}}, "", "2026-01-05"),
        (
            field("state", "outcome", "radio", "1, In | 2, Out"),
            {"columns": "state", "values": {"1": False, "2": True}},
            "1",
            "2",
        ),
    ],
)
def test_a_withdrawal_is_carried_once_its_form_is_complete(lite, entry, parts, no, yes):
    name = entry["field_name"]
    mapping = MAPPING | {part: MAPPING[part] | {"withdrawn": setting} for part, setting in parts.items()}
    with linked(lite, entry, mapping=mapping) as both:
        screen(both.redcap, "1", **{name: no})
        assert (both.check(), both.sync()) == ([], ({"randomised": 1}, {}))
        measure(both.redcap, "1", "", status="0")
        both.redcap.row("1", WEEK_12)[name] = yes
        assert ("It waits" in both.sync()[1]["1"], both.patient("1")["withdrawn"]) == (True, False)
        measure(both.redcap, "1", 5)
        assert (both.sync(), both.sync()) == (({"withdrawn": 1, "responses": 1}, {}), ({}, {}))
        assert both.patient("1")["withdrawn"]
        gone = screen(both.redcap, "2", **{name: yes})
        assert (both.sync()[0], gone["note"]) == ({}, "Not randomised: it is marked as withdrawn")


def test_check_names_each_field_that_it_ignores(lite, monkeypatch):
    unread = [field("height", "entry"), field("contraindicated", "entry"), field("withdrew_on", "outcome"), TEXT]
    with linked(lite, *unread, ineligible=False) as both:
        assert both.check() == [("contraindicated", False), ("withdrew_on", False), ("ineligible", False)]

        @contextmanager
        def linking(*_):
            with both.link() as link:
                yield lambda: link

        monkeypatch.setattr(commands, "_linking", linking)
        names = [each["field_name"] for each in unread]
        assert json.loads(CliRunner().invoke(commands.app, ["check", "link", "--json"]).output)["ignored"] == names
        assert "height" in CliRunner().invoke(commands.app, ["check", "link"]).output


@pytest.mark.parametrize("with_kits", [False, True])
def test_a_patient_who_was_recorded_again_after_a_restore_goes_on(tmp_path, with_kits):
    url = f"sqlite:///{tmp_path}/live.db"
    body = BODY | ({"kits": {}} if with_kits else {})
    with project() as redcap:
        with open_api(url) as api:
            both = Both(api, redcap, body, arm=None if with_kits else "given")
            kits = kit_list(body["arms"], 20)
            if with_kits:
                ok(api.upload(kits, "kits"), 201)
                deliver(api, "north", kits.code[:20])
            back_up(url, tmp_path / "backup.db")
            rightly, wrongly = screen(redcap, "1"), screen(redcap, "2")
            both.sync()
            lost = [both.patient(record) for record in "12"]
        with open_api(f"sqlite:///{tmp_path}/backup.db") as api:
            receipts = [receipt for each in lost for receipt in read_receipts(each["ledger_hash"])]
            restore(api.service, [], receipts, "t", dry_run=False)
            both.api = api
            both.clients = [client_of(api.as_role("site", site)) for site in body["sites"]]
            assert "manual allocation" in both.sync()[1]["1"]
            given = [{"arm": lost[0]["arm"]}, {"arm": next(arm for arm in body["arms"] if arm != lost[1]["arm"])}]
            if with_kits:
                unused = next(code for code in kits.code if code not in (lost[0]["kit"], lost[1]["kit"]))
                given = [{"kit": lost[0]["kit"]}, {"kit": unused}]
            for patient, what in zip(lost, given, strict=True):
                again = {name: patient[name] for name in ("id", "site", "covariates")}
                ok(api.post("manual-allocations", again | what | WHY), 201)
                measure(redcap, patient["id"], 5)
            before = dict(wrongly)
            counts, notices = both.sync()
            assert (counts, list(notices), "arm or kit" in notices["2"]) == ({"responses": 1}, ["2"], True)
            assert (rightly["note"].endswith(both.patient("1")["ledger_hash"]), wrongly) == (True, before)


@pytest.mark.parametrize("heeds", [True, False])
@pytest.mark.parametrize("separator", [";", "\t", "|", "^", " "])
def test_the_users_own_separator_makes_no_difference(lite, separator, heeds):
    with linked(lite, TEXT) as both:
        both.redcap.separator, both.redcap.heeds_separator = separator, heeds
        row = screen(both.redcap, "1", age=50.5, ineligible="steroid; ")
        measure(both.redcap, "1", 5.25)
        assert (both.check(), both.sync(), both.sync()) == ([], ({"randomised": 1, "responses": 1}, {}), ({}, {}))
        assert (row["given"], both.patient("1")["response"]) == (CODES[both.patient("1")["arm"]], {"value": 5.25})
        assert all(form["csvDelimiter"] == "," for _, form in both.redcap.requests if form["format"] == "csv")


def test_a_round_that_fails_first_writes_back_those_whom_it_randomised(lite, monkeypatch):
    with linked(lite) as both:
        screen(both.redcap, "1")
        screen(both.redcap, "2", site="south")

        def unavailable(*_, **__):
            raise CarawayError("Busy", code="unavailable")

        monkeypatch.setattr(both.clients[1], "enrol", unavailable)
        with pytest.raises(CarawayError):
            both.sync()
        assert both.redcap.row("1", BASELINE)["given"] == CODES[both.patient("1")["arm"]]


def test_an_event_that_follows_from_its_dates_needs_no_field(lite):
    dates = [field(name, "outcome", validation="date_ymd") for name in ("began", "stroke", "died", "seen")]
    body = THREE | {"response": {"family": "exponential", "better": "higher"}}
    time = {"from": "began", "earliest": ["died", "stroke"], "otherwise": "seen"}
    mapping = MAPPING | {"columns": MAPPING["columns"] | {"response": time}, "rows": {}}
    with linked(lite, *dates, body=body, mapping=mapping) as both:
        screen(both.redcap, "1", began="2025-01-01", stroke="2025-02-01", died="2025-09-01")
        screen(both.redcap, "2", began="2025-01-01", seen="2025-01-11")
        assert both.sync() == ({"randomised": 2, "responses": 2}, {})
        responses = [both.patient(record)["response"] for record in "12"]
        assert responses == [{"value": 31, "event": True}, {"value": 10, "event": False}]
