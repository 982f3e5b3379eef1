"""The REDCap link, against a stand-in server and replies that a real one gave."""

import json
import subprocess
from contextlib import contextmanager
from itertools import count, pairwise

import pytest
from hypothesis import given

from caraway import CarawayError, Client
from caraway.client.redcap import server
from caraway.client.redcap.checking import check_access, check_dictionary
from caraway.client.redcap.link import LinkSettings, RedcapLink
from caraway.client.redcap.records import read_records
from caraway.client.redcap.server import Redcap, RedcapError
from caraway.client.redcap.syncing import sync
from tests.support.api import design, ok, open_api
from tests.support.bundles import assert_sound
from tests.support.clusters import until
from tests.support.fuzzing import ODD_TEXTS, fuzzed, randoms, spoilt_json, spoilt_table
from tests.support.redcap import DENIED, TOKEN, StandIn, field
from tests.support.server import CARAWAY, caraway, environment
from tests.support.trials import categorical, continuous, patients

BASELINE, WEEK_12 = "baseline_arm_1", "week_12_arm_1"
BODY = design(
    arms=["armalpha", "armbeta"],
    sites=["north", "south"],
    response={"family": "gaussian", "better": "higher"},
    allocation={"strength": 1},
    burn_in=10,
)
MAPPING = {
    "columns": {"site": "redcap_data_access_group", "sex": "gender", "response": "score"},
    "values": {"sex": {"1": "female", "2": "male"}},
    "rows": {"response": {"redcap_event_name": WEEK_12, "outcome_complete": "2"}},
}
LINK = {"trial": "t", "mapping": "redcap", "confirm": "go", "status": "note", "arm": "given"}


def project():
    dictionary = [
        field("record_id", "entry"),
        field("age", "entry", validation="number", low="0", high="120"),
        field("gender", "entry", "radio", "1, Female | 2, Male"),
        field("go", "entry", "yesno"),
        field("note", "result"),
        field("given", "result", "radio", "7, ArmAlpha | 8, armbeta"),
        field("score", "outcome", validation="number"),
    ]
    header = "record_id redcap_event_name redcap_data_access_group age gender go entry_complete"
    header += " note given result_complete score outcome_complete"
    events = [(BASELINE, "entry"), (BASELINE, "result"), (BASELINE, "outcome"), (WEEK_12, "outcome")]
    form_events = [{"unique_event_name": event, "form": form} for event, form in events]
    return StandIn(dictionary, header.split(), (), form_events, ["north", "south"], "-99, Not done | UNK, Unknown")


def screen(redcap, record, site="north", age=50, sex="female", **changes):
    fields = {"redcap_data_access_group": site, "age": str(age), "gender": "1" if sex == "female" else "2"}
    row = redcap.row(record, BASELINE)
    row |= {**fields, "go": "1", "entry_complete": "2", "score": "77", "outcome_complete": "2", **changes}
    return row


def measure(redcap, record, score, status="2"):
    site = redcap.row(record, BASELINE)["redcap_data_access_group"]
    redcap.row(record, WEEK_12).update(redcap_data_access_group=site, score=str(score), outcome_complete=status)


def client_of(api):
    """Through the application in this process."""
    client = Client(token=api.token, retries=0)
    client._http.request = lambda *arguments, **options: api.request(*arguments, **options)
    return client


class Both:
    def __init__(self, api, redcap, body=BODY, mapping=MAPPING, **link):
        self.api, self.redcap = api, redcap
        api.create(body)
        ok(api.put("mappings/redcap", mapping), 201)
        self.settings = LinkSettings.parse({**LINK, "url": redcap.url, **link})
        self.clients = [client_of(api.as_role("site", site)) for site in body.get("sites", [None])]

    @contextmanager
    def link(self, token=TOKEN):
        yield RedcapLink(self.settings, redcap := Redcap(self.redcap.url, token), self.clients)
        redcap.close()

    def sync(self):
        with self.link() as link:
            done = sync(link)
        assert "armalpha" not in str(done).lower()
        return dict(done.counts), dict(done.notices)

    def check(self):
        with self.link() as link:
            found = check_dictionary(link)
            found += [] if any(each.stops for each in found) else check_access(link)
        return [(each.field, each.stops) for each in found]

    def patient(self, id):
        return ok(self.api.get(f"patients/{id}"))


@pytest.fixture
def unhurried(monkeypatch):
    monkeypatch.setattr(server, "SECONDS_BETWEEN_REQUESTS", 0)


@pytest.fixture
def both(lite, unhurried):
    with project() as redcap:
        yield Both(lite, redcap)


def test_only_a_confirmed_and_complete_record_is_randomised_and_a_refusal_is_written_back(both):
    redcap = both.redcap
    assert (both.check(), both.sync()) == ([], ({}, {}))
    good, old, unknown = screen(redcap, "1"), screen(redcap, "2", age=130), screen(redcap, "3", gender="UNK")
    waiting = [screen(redcap, "4", go="0"), screen(redcap, "5", entry_complete="1"), screen(redcap, "6", go="")]
    nowhere = screen(redcap, "7", site="")
    counts, notices = both.sync()
    assert (counts, set(notices)) == ({"randomised": 1}, {"2", "3", "7"})
    patient = both.patient("1")
    assert (good["given"], patient["response"]) == ({"armalpha": "7", "armbeta": "8"}[patient["arm"]], None)
    assert good["note"].endswith(patient["ledger_hash"])
    assert old["note"] == "Not randomised: age must be a number, at least 0, at most 120"
    assert (unknown["note"], "must be one of: north" in nowhere["note"]) == ("Not randomised: gender is missing", True)
    assert not any("note" in row for row in waiting)
    del redcap.requests[:]
    assert both.sync() == ({}, notices)
    assert not any("data" in form for _, form in redcap.requests)
    old["age"] = "30"
    ok(both.api.post("pause", {"reason": "Review"}))
    assert "paused" in both.sync()[1]["2"]
    ok(both.api.post("resume", {"reason": "Done"}))
    assert (both.sync()[0], old["note"][:16]) == ({"randomised": 1}, "Randomised as 2 ")


def test_a_record_of_a_closed_subgroup_is_told_so_and_the_log_does_not_name_the_subgroup(lite, unhurried):
    with project() as redcap:
        both = Both(lite, redcap, BODY | {"subgroups": [{"name": "gentlemen", "where": {"sex": ["male"]}}]})
        ok(lite.post("amendments", {"close_subgroups": ["gentlemen"], "reason": "Futility"}), 201)
        turned_away, taken = screen(redcap, "1", sex="male"), screen(redcap, "2")
        counts, notices = both.sync()
        assert counts == {"randomised": 1}
        assert notices == {"1": "was not randomised: this patient's subgroup takes no more patients"}
        assert turned_away["note"] == "Not randomised: this patient's subgroup takes no more patients"
        taken["gender"] = "2"
        assert "stays in the subgroup" in both.sync()[1]["2"]


def test_a_blinded_trial_gets_only_a_receipt_and_takes_only_site_tokens(lite, unhurried):
    with project() as redcap:
        both, row = Both(lite, redcap, {**BODY, "blinded": True}), screen(redcap, "1")
        with pytest.raises(RedcapError, match="blinded"):
            both.sync()
        both.settings.arm = None
        both.sync()
        assert ("given" in row, "arm" in row["note"], "receipt" in row["note"]) == (False, False, True)
        both.clients = [client_of(lite)]
        with pytest.raises(CarawayError, match="only site tokens"):
            both.sync()


def test_a_change_becomes_a_correction_and_a_form_being_edited_changes_nothing(both):
    redcap, row = both.redcap, screen(both.redcap, "1")
    steps = [
        (5, "1", {"randomised": 1}, None),
        (-99, "2", {}, None),
        (5, "2", {"responses": 1}, 5),
        (6, "0", {}, 5),
        (6, "2", {"corrected": 1}, 6),
        ("six", "2", {}, 6),
        (5, "2", {"corrected": 1}, 5),
        ("", "2", {"retracted": 1}, None),
        (5, "2", {"responses": 1}, 5),
    ]
    for score, status, counts, stored in steps:
        measure(redcap, "1", score, status)
        assert (both.sync()[0], (both.patient("1")["response"] or {}).get("value")) == (counts, stored), score
    row |= {"age": "51", "entry_complete": "0"}
    assert both.sync()[0] == {}
    row["entry_complete"] = "2"
    assert both.sync() == ({"corrected": 1}, {})
    assert both.api.items("ledger")[-1]["body"]["reason"] == "Changed in REDCap: age"
    row["age"], right, row["given"] = "", row["given"], "7" if row["given"] == "8" else "8"
    assert (list(both.sync()[1]), row["given"], both.patient("1")["covariates"]["age"]) == (["1"], right, 51)
    assert_sound(both.api)


def test_a_record_that_is_renamed_deleted_or_replaced_is_reported_and_never_randomised_again(both):
    redcap = both.redcap
    renamed, deleted, replaced, moved, overwritten = (screen(redcap, str(number)) for number in range(1, 6))
    both.sync()
    before = both.api.items("ledger")
    for row in (deleted, replaced, overwritten):
        redcap.rows.remove(row)
    renamed["record_id"], moved["record_id"], newcomer = "9", "5", screen(redcap, "3", age=33)
    for record in ("3", "5"):
        measure(redcap, record, 4)
    counts, notices = both.sync()
    assert (counts, both.api.items("ledger"), "given" in newcomer) == ({}, before, False)
    expected = {
        "1": "no record",
        "2": "no record",
        "3": "other covariates",
        "4": "no record",
        "5": "another patient's",
        "9": "marked as",
    }
    assert {record: words in notices.pop(record) for record, words in expected.items()} == dict.fromkeys(expected, True)
    assert notices == {}


@pytest.mark.parametrize("go", ["0", "1"])
def test_a_lookalike_who_gets_a_deleted_records_id_gets_neither_its_arm_nor_its_response(both, go):
    screen(both.redcap, "1")
    measure(both.redcap, "1", 5)
    both.sync()
    both.redcap.rows.clear()
    newcomer = screen(both.redcap, "1", go=go)
    measure(both.redcap, "1", 9)
    assert (list(both.sync()[1]), "given" in newcomer, both.patient("1")["response"]) == (["1"], False, {"value": 5})


def test_the_link_stops_where_a_site_an_arm_or_an_id_could_be_mistaken(both):
    for id in ("a1", "A1"):
        screen(both.redcap, id)
    assert "only in case" in both.sync()[1]["a1"]
    mapping = {**MAPPING, "columns": {"sex": "gender", "response": "score"}}
    ok(both.api.put("mappings/redcap", mapping), 201)
    del both.clients[1]
    assert both.check() == [("site", True)]
    ok(
        both.api.put(
            "mappings/redcap", {**MAPPING, "values": MAPPING["values"] | {"arm": {"7": "armalpha", "8": "armbeta"}}}
        ),
        201,
    )
    both.redcap.dictionary[5]["select_choices_or_calculations"] = "7, Drug armbeta | 8, Drug armalpha"
    assert both.check() == [("given", True)]


def test_a_locked_form_holds_up_no_other_and_a_record_deleted_meanwhile_is_not_made_again(both):
    redcap = both.redcap
    rows = [screen(redcap, str(number)) for number in range(1, 7)]
    redcap.locked = {"2"}
    redcap.hook = lambda form, stage: "records[0]" in form and rows[5] in redcap.rows and redcap.rows.remove(rows[5])
    counts, notices = both.sync()
    assert (counts, list(notices), "locked" in notices["2"]) == ({"randomised": 6}, ["2"], True)
    assert ["given" in row for row in redcap.rows] == [True, False, True, True, True]
    redcap.locked = set()
    assert (both.sync()[0], "given" in rows[1]) == ({}, True)


@pytest.mark.parametrize("call", ["project", "metadata", "formEventMapping", "record", "import"])
def test_no_failure_of_redcaps_is_taken_for_data_or_repeated_in_a_message(both, call):
    redcap, secret = both.redcap, "Jane Example"
    screen(redcap, "1")
    measure(redcap, "1", 5)
    failures = [
        (403, json.dumps({"error": DENIED})),
        (401, f"ERROR: {DENIED}"),
        (403, f"<?xml version='1.0'?><hash><error>{DENIED}</error></hash>"),
        (200, f"<html>REDCap ran out of memory near {secret}</html>"),
        (200, json.dumps({"error": secret})),
        (200, f'record_id,age\n1,"{secret}'),
        (200, f"1,{secret}\n2,3"),
        (302, ""),
        (500, secret),
        *[(400, json.dumps({"error": secret}))] * (call != "import"),
    ]
    for failure in failures:
        redcap.failures[call] = failure
        with pytest.raises(RedcapError) as caught:
            both.sync()
        assert (secret in str(caught.value), caught.value.lasting) == (False, failure[0] in (302, 401, 403))
    assert both.sync()[1] == {}
    assert [each["kind"] for each in both.api.items("ledger")] == ["trial", "mapping", "allocation", "response"]


NOT_REPLIES = ["", "\n", "null", "Fatal error", "[" * 100_000, "9" * 5000, "x" * 200_000, "a\rb\0", "PK\3\4\n\n1"]
NOT_REPLIES += ["record_id" + ",a" * 3000 + "\n1", "record_id\n" + "1" * (1 << 20), '[{"a":1}]\n[]']


@pytest.mark.parametrize("call", ["project", "metadata", "formEventMapping", "dag", "record", "existing", "import"])
def test_a_mangled_reply_is_used_or_refused_with_a_cause(both, call):
    redcap, api, answer, numbers = both.redcap, both.api, both.redcap.answer, count()
    words = ["checkbox", "descriptive", "radio", "record_id", "go", "age", "entry", "1, \ud800 | 2, Male", BASELINE]

    @fuzzed()
    @given(randoms)
    def attempt(random):
        def mangled(form):
            status, text = answer(form)
            if call != ("import" if "data" in form else "existing" if "records[0]" in form else form["content"]):
                return status, text
            if random.random() < 0.3:
                return status, random.choice([*NOT_REPLIES, random.choice(ODD_TEXTS), text[: len(text) // 2]])
            if form["format"] == "csv":
                return status, spoilt_table(random, text)
            return status, json.dumps(spoilt_json(random, json.loads(text), words))

        redcap.rows.clear()
        row = screen(redcap, record := f"r{next(numbers)}")
        measure(redcap, record, 5)
        redcap.answer, before = mangled, api.items("ledger")
        try:
            with both.link() as link:
                findings = check_dictionary(link)
                findings += [] if any(each.stops for each in findings) else check_access(link)
                said = [text for each in (*findings, *sync(link).notices) for text in each if isinstance(text, str)]
        except RedcapError as error:
            said = [str(error)]
            assert "redcap" in said[0].lower()
            assert "given" not in row or call == "import"
            # An allocation stands even if it cannot be written back.
            assert api.items("ledger") == before or call in ("existing", "import")
        assert all(0 < len(text.encode()) < 3000 for text in said)

    attempt()
    redcap.answer = answer
    redcap.rows.clear()
    row = screen(redcap, "last")
    assert (both.sync()[0], "given" in row) == ({"randomised": 1}, True)


@pytest.mark.parametrize(
    ("call", "reply", "cause"),
    [
        ("project", "{}", "not as its API"),
        ("project", '{"is_longitudinal": 1, "missing_data_codes": ["-99"]}', "not as its API"),
        ("metadata", json.dumps([field("\ud800", "entry")]), "not as its API"),
        ("metadata", json.dumps([field("x" * 501, "entry")]), "not as its API"),
        ("metadata", json.dumps([field("record_id", "entry", choices=["1"])]), "not as its API"),
        ("record", "Fatal error", "not as its API"),
        ("record", "record_id,age" + ",a" * 2000 + "\n1", "at most 2000 columns"),
        ("record", None, "over 50 MB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_reply_of_another_shape_or_size_ends_only_that_round(both, call, reply, cause):
    screen(both.redcap, "1")
    measure(both.redcap, "1", -99)
    both.redcap.failures[call] = (200, reply or " " * (server.MOST_BYTES + 1))
    with pytest.raises(RedcapError, match=cause) as caught:
        both.sync()
    assert (caught.value.lasting, both.sync()) == (False, ({"randomised": 1}, {}))


def test_a_field_that_vanishes_from_exports_retracts_nothing(both):
    screen(both.redcap, "1")
    measure(both.redcap, "1", 5)
    both.sync()
    both.redcap.hidden = {"score"}
    with pytest.raises(RedcapError, match="export rights"):
        both.sync()
    assert (both.check(), both.patient("1")["response"]) == ([("score", True)], {"value": 5})


def test_a_token_goes_only_over_https_or_loopback():
    with pytest.raises(RedcapError, match="https"):
        Redcap("http://redcap.invalid/api/", TOKEN)


@pytest.mark.parametrize(
    ("mapping", "link", "found"),
    [
        ({"values": {"sex": {"1": "male", "2": "female"}}}, {}, [("gender", True)] * 2),
        ({"values": {"sex": {"1": "female"}}}, {}, [("gender", True)]),
        ({"values": {}}, {}, [("gender", True)] * 2),
        ({"rows": {}}, {}, [("score", True), ("score", False)]),
        (
            {"rows": {"response": {"redcap_event_name": "week_24_arm_1", "outcome_complete": "2"}}},
            {},
            [("redcap_event_name", True)],
        ),
        ({"columns": {**MAPPING["columns"], "age": "years"}}, {}, [("years", True)]),
        ({"columns": {**MAPPING["columns"], "patient_id": "age"}}, {}, [("record_id", True)]),
        ({}, {"confirm": "note", "status": "age"}, [("note", True), ("age", True)]),
        ({}, {"arm": "go"}, [("go", True)]),
    ],
)
def test_the_check_finds_where_the_dictionary_and_the_mapping_part(lite, unhurried, mapping, link, found):
    with project() as redcap:
        assert Both(lite, redcap, BODY, MAPPING | mapping, **link).check() == found


def test_follow_up_between_two_dates_comes_in_as_it_grows(lite, unhurried):
    dictionary = [field("record_id", "form"), field("go", "form", "checkbox", "1, Yes"), field("note", "form", "notes")]
    dictionary += [field(name, "form", validation="date_dmy") for name in ("start", "seen", "died")]
    body = design(covariates=[], response={"family": "exponential", "better": "higher"})
    mapping = {"columns": {"response": {"from": "start", "to": ["died", "seen"]}, "event": {"filled": "died"}}}
    with StandIn(dictionary, ["record_id", "go___1", "note", "start", "seen", "died", "form_complete"]) as redcap:
        both, row = Both(lite, redcap, body, mapping, confirm="go___1", arm=None), redcap.row("1")
        row |= {"go___1": "1", "form_complete": "2", "start": "2020-01-01"}
        for change in (
            {},
            {"seen": "2020-01-31"},
            {"seen": "2020-03-01"},
            {"died": "2020-03-05"},
            {"died": "2020-03-04"},
        ):
            row |= change
            assert both.sync()[1] == {}
    found = [(each["kind"], each["body"]["value"], each["body"]["event"]) for each in lite.items("ledger")[3:]]
    assert found == [
        ("response", 30, False),
        ("response", 60, False),
        ("response", 64, True),
        ("response_correction", 63, True),
    ]


def test_the_recorded_projects_are_read_by_event_instance_group_and_field_type(lite, unhurried, data):
    """REDCapTidieR's recordings."""

    def read(name, body, mapping, **link):
        with StandIn.recorded(data / "redcap", name) as redcap:
            both = Both(lite, redcap, body | {"id": name}, mapping, trial=name, arm=None, **link)
            with both.link() as made:
                return {record.id: record for record in read_records(made)}, check_dictionary(made)

    normal = {"response": {"family": "gaussian", "better": "higher"}, "allocation": {"rule": "complete"}}
    rows = {"response": {"redcap_event_name": "event_1_arm_1", "redcap_repeat_instance": "3"}}
    body = design(covariates=[continuous("nonrepeat_3")], **normal)
    records, _ = read(
        "visits", body, {"columns": {"response": "repeat_1"}, "rows": rows}, confirm="nonrepeat_1", status="nonrepeat_4"
    )
    assert {id: (each.covariates, each.responses[None].outcome) for id, each in records.items()} == {
        "1": ({"nonrepeat_3": 3}, (5, 1)),
        "2": ({"nonrepeat_3": 5}, None),
        "3": ({}, None),
        "4": ({}, None),
    }
    rows = {"response": {"redcap_event_name": "event_1_arm_1", "repeat_form_1_complete": "2"}}
    mapping = {"columns": {"response": "repeat_form_1_txt", "site": "redcap_data_access_group"}, "rows": rows}
    own = {"confirm": "non_repeat_form_1_txt", "status": "non_repeat_form_1_txt"}
    records, _ = read("groups", design(covariates=[], sites=["dag1", "dag2", "dag3"], **normal), mapping, **own)
    assert [(each.site, each.responses[None].outcome) for each in records.values()] == [
        ("dag1", (1, 1)),
        ("dag2", None),
        ("dag3", None),
        (None, None),
    ]

    body = design(
        covariates=[
            categorical("dropdown_single", "one", "two", "three"),
            categorical("radio_single", "A", "B", "C"),
            continuous("slider"),
        ]
    )
    values = {
        "dropdown_single": {"choice_1": "one", "choice_2": "two", "choice_3": "three"},
        "radio_single": {"choice_1": "B"},
    }
    mapping = {"columns": {"response": "checkbox_multiple____99"}, "values": values}
    records, found = read("all_types", body, mapping, confirm="yesno", status="text_dmy")
    assert [each.field for each in found if each.stops] == ["text_dmy", *["radio_single"] * 3]
    with StandIn.recorded(data / "redcap", "all_types") as redcap:
        opened = {row["record_id"] for row in redcap.rows if row["data_field_types_complete"] in ("1", "2")}
        ticked = {row["record_id"] for row in redcap.rows if row["checkbox_multiple____99"] == "1"}
    assert {id for id, each in records.items() if each.responses[None].outcome} == opened | ticked < set(records)


@pytest.mark.slow
def test_a_trial_of_200_through_a_link_that_is_killed_ends_as_by_direct_entry(serve, sqlite_url, tmp_path):
    frame = patients(BODY, 200).round(3).to_dict("records")
    with open_api(sqlite_url) as api:
        for name in ("direct", "t"):
            api.create(BODY, id=name)
        ok(api.put("mappings/redcap", MAPPING), 201)
        tokens = ", ".join(api.as_role("site", site).token for site in BODY["sites"])
    service = serve(sqlite_url)
    api, settings = service.api, {"url": service.url, "token": tokens, "redcap_token": TOKEN}

    def enrolled():
        return ok(api.get("progress"))["enrolled"]

    def killed(every_request=lambda form, stage: False, once=lambda: False):
        command = [*CARAWAY, "redcap", "sync", "link.json", "--every", "1"]
        process = subprocess.Popen(command, env=environment(**settings), cwd=tmp_path, stdout=subprocess.DEVNULL)
        redcap.hook = lambda form, stage: every_request(form, stage) and not process.kill()
        until(lambda: process.poll() is not None or once())
        process.kill()
        assert process.wait() == -9
        redcap.hook = lambda form, stage: None

    with project() as redcap:
        (tmp_path / "link.json").write_text(json.dumps({**LINK, "url": redcap.url}))
        for start in (0, 70, 140, 200):
            api.trial = "direct"
            for row in frame[max(start - 70, 0) + 10 * (start == 200) : start]:
                measure(redcap, row["patient_id"], row["response"])
                ok(api.respond(row["patient_id"], row["response"]), 201)
            for row in frame[start : start + 70]:
                screen(redcap, row["patient_id"], row["site"], row["age"], row["sex"])
                ok(api.enrol(row["patient_id"], row["site"], age=row["age"], sex=row["sex"]), 201)
            api.trial = "t"
            if start < 200:
                killed(once=lambda start=start: enrolled() >= start + 3)
            if start < 140:
                stage = "after" if start else "before"
                killed(lambda form, now, stage=stage: "data" in form and now == stage)
            result = caraway("redcap", "sync", "link.json", "--json", cwd=tmp_path, **settings)
            assert (result.returncode, json.loads(result.stdout)["notices"]) == (0, []), result.stderr
        assert "The link is ready" in caraway("redcap", "check", "link.json", cwd=tmp_path, **settings).stdout
        refused = caraway(
            "redcap", "sync", "link.json", "--every", "1", cwd=tmp_path, **settings | {"redcap_token": "B" * 32}
        )
        assert (refused.returncode, "refused access" in refused.stderr) == (2, True)
    keys = ("id", "number", "site", "covariates", "arm", "response")
    ours, direct = (
        [[each[key] for key in keys] for each in api.items(f"/v1/trials/{name}/patients")] for name in ("t", "direct")
    )
    assert (ours, len(ours), len(api.items("ledger"))) == (direct, 200, 402)
    assert [BODY["arms"][int(row["given"]) - 7] for row in redcap.rows if "go" in row] == [each[4] for each in direct]
    # A least gap, which a slow machine can only widen.
    assert min(later - earlier for (earlier, _), (later, _) in pairwise(redcap.requests)) > 60 / 600
    assert_sound(api)
