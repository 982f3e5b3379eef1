"""Further outcomes in imports, batches of responses and mappings."""

import io

import openpyxl
import pytest

from tests.support.api import design, faults, ok, refused
from tests.support.bundles import assert_sound
from tests.support.console import as_token, csrf_in, submit, words

OUTCOMES = [
    {"name": "early", "family": "binomial", "better": "higher", "labels": {"0": "positive", "1": "negative"}},
    {"name": "pain", "family": "gaussian", "better": "lower", "label": "Pain at week 8"},
    {"name": "bleeds", "family": "poisson", "better": "lower", "harm": True},
    {"name": "relapse_free", "family": "exponential", "better": "higher"},
    {"name": "grade", "family": "ordinal", "better": "lower", "levels": ["none", "mild", "severe"]},
]
SCORE = {"family": "gaussian", "better": "higher", "label": "Score"}
BODY = design(covariates=[], response=SCORE, outcomes=OUTCOMES, allocation={"outcome": "early"})
WIDE = (
    "patient_id,arm,response,early,early_happened_at,pain,bleeds,bleeds_exposure,relapse_free,relapse_free_event,grade"
    " / 1,control,7,negative,2020-03-01,2.5,3,0.5,40,1,none / 2,treatment,,positive,,,,,90,0,severe"
)
OF_WIDE = {
    ("1", "response"): (7,),
    ("1", "early"): (1, "2020-03-01"),
    ("1", "pain"): (2.5,),
    ("1", "bleeds"): (3, 0.5),
    ("1", "relapse_free"): (40, True),
    ("1", "grade"): ("none",),
    ("2", "early"): (0,),
    ("2", "relapse_free"): (90, False),
    ("2", "grade"): ("severe",),
}


def lines(text):
    return text.replace(" / ", "\n") if isinstance(text, str) else text


def on_record(api):
    found = {}
    for patient in api.items("patients"):
        for name, held in {"response": patient, **patient["outcomes"]}.items():
            if held["response"]:
                found[patient["id"], name] = tuple(held["response"].values())
    return found


@pytest.fixture
def send(lite):
    """Sends a batch to a trial of patients 1 to 3, and gives the responses on record or else the faults."""
    lite.create(BODY)
    ok(lite.upload("patient_id,arm\n1,control\n2,treatment\n3,control"), 201)

    def batch(text, mapping=None, **options):
        if mapping is not None:
            assert lite.put("mappings/theirs", mapping).is_success
            options["mapping"] = "theirs"
        before = lite.items("ledger")
        reply = lite.upload(lines(text), "responses/batch", **options)
        if reply.is_success:
            return on_record(lite)
        assert lite.items("ledger") == before
        return faults(reply)

    return batch


@pytest.mark.parametrize(
    "name",
    ["withdrawn", "Patient ID", "outcome", "happened at", "age_as_randomised", "relapse-free.event", "bleeds exposure"],
)
def test_an_outcome_may_not_take_another_column(lite, name):
    reply = lite.post("/v1/trials", design(outcomes=[*OUTCOMES, {**OUTCOMES[0], "name": name}]))
    assert "is taken by" in faults(reply)["outcomes.5.name"]


def test_an_import_has_every_outcome_and_its_export_imports_again(lite):
    lite.create(BODY)
    result = ok(lite.upload(lines(WIDE)), 201)
    counts = {"response": 1, "early": 2, "pain": 1, "bleeds": 1, "relapse_free": 2, "grade": 2}
    assert (result["responses"], result["by_outcome"], result["ignored_columns"]) == (1, counts, [])
    assert on_record(lite) == OF_WIDE
    assert ok(lite.upload(lines(WIDE)))["unchanged"] == 2
    refused(lite.upload(lines(WIDE.replace("severe", "mild"))), 409, "patient_conflict")
    assert_sound(lite)
    export = lite.get("export.csv").text
    assert ok(lite.upload(export, "responses/batch"))["unchanged"] == len(OF_WIDE)
    lite.create(BODY, id="again")
    ok(lite.upload(export), 201)
    assert on_record(lite) == OF_WIDE


@pytest.mark.parametrize(
    ("table", "place", "why"),
    [
        ("patient_id,arm,response,early / 1,control,1,1 / 2,,,1", (3, "arm"), "must be one of"),
        ("patient_id,arm,outcome,response / 1,control,early,1", (2, "outcome"), "as a batch"),
        (
            "patient_id,arm,happened_at,early,early_happened_at / 1,control,2020-05-01,1,2020-01-01",
            (2, "early_happened_at"),
            "before",
        ),
    ],
)
def test_an_import_refuses(lite, table, place, why):
    lite.create(BODY)
    assert why in faults(lite.upload(lines(table)))[place]


def test_a_wide_batch_is_counted_by_outcome_and_may_be_sent_twice(lite, send):
    assert send(WIDE) == OF_WIDE
    again = ok(lite.upload(lines(WIDE + " / 3,control,,,,4,,,,, / 9,,,,,,,,,,"), "responses/batch"), 201)
    assert (again["recorded"], again["unchanged"], again["empty"], again["by_outcome"]["pain"]) == (1, 9, 1, 1)
    assert_sound(lite)


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        ("patient_id,Early / 1,yes", {}, {"early": (1,)}),
        ("patient_id,early,happened_at / 1,1,2020-03-01", {}, {"early": (1, "2020-03-01")}),
        ("patient_id,response / 1,1", {"outcome": "EARLY"}, {"early": (1,)}),
        ("patient_id,response,early / 1,1,0", {"outcome": "early"}, {"early": (0,)}),
        ("patient_id,response,early / 1,1,0", {"outcome": "response"}, {"response": (1,)}),
        ("patient_id,response,exposure / 1,4,2", {"outcome": "bleeds"}, {"bleeds": (4, 2)}),
        (
            "patient_id,days,status / 1,4,1",
            {"outcome": "relapse_free", "response": "days", "event": "status"},
            {"relapse_free": (4, True)},
        ),
        ("patient_id,response,outcome / 1,4,discharged", {"outcome": "response"}, {"response": (4,)}),
        ("patient_id,outcome,response / 1,early,1", {}, {"early": (1,)}),
        (
            "patient_id,variable,value / 1,pain,3 / 1,response,5",
            {"response": "value"},
            {"pain": (3,), "response": (5,)},
        ),
        ("patient_id,PARAMCD,AVAL / 1,PAIN,3", {"response": "AVAL"}, {"pain": (3,)}),
        (
            "patient_id,outcome,response,event,exposure,happened_at / 1,Relapse free,9,0,, / 1,relapse_free,12,1,,"
            " / 1,bleeds,2,,3,2020-03-01 / 1,grade,none,,, / 1,response,0.5,,, / 2,early,,,,",
            {},
            {"relapse_free": (12, True), "bleeds": (2, 3, "2020-03-01"), "grade": ("none",), "response": (0.5,)},
        ),
    ],
)
def test_each_response_goes_to_its_own_outcome(send, table, options, expected):
    assert send(table, **options) == {("1", name): value for name, value in expected.items()}


@pytest.mark.parametrize(
    ("table", "options", "place", "why"),
    [
        ("patient_id,response / 1,1", {"outcome": "late"}, "outcome", '"late"'),
        ("patient_id,response,early / 1,1,1 / 2,1,2", {}, (3, "early"), "of the outcome early must be"),
        ("patient_id,response / 1,1 / 2,1.5", {"outcome": "bleeds"}, (3, "response"), "of the outcome bleeds must be"),
        ("patient_id,early / 1,1 / 1,0", {}, (3, "early"), "differs"),
        ("patient_id,relapse_free / 1,5", {}, (1, "relapse_free_event"), "not among the columns"),
        ("patient_id,response,relapse_free_event / 1,5,1", {}, (1, "relapse_free"), "not among the columns"),
        ("patient_id,response,relapse_free,event / 1,5,9,1", {}, (1, "relapse_free_event"), "not among the columns"),
        ("patient_id,response,bleeds,exposure / 1,5,2,9", {}, (1, "exposure"), "call it bleeds_exposure"),
        ("patient_id,relapse_free,cnsr / 1,5,1", {"event": "cnsr"}, (1, "cnsr"), "1 meant no event"),
        ("patient_id,early / 1,1", {"response": "early"}, "response", "the outcome early"),
        ("patient_id,response,pain / 1,1,2", {"outcome": "early"}, (1, "early"), "not among the columns"),
        (
            "patient_id,response / 1,1",
            {"mapping": {"columns": {"early": "response"}}, "outcome": "response"},
            (1, "response"),
            "by the mapping",
        ),
        ("patient_id,outcome,response / 1,,1", {}, (2, "outcome"), "is empty"),
        ("patient_id,erly / 1,1", {}, (1, "response"), "nor is a further outcome"),
        ("patient_id,visit,pain / 1,baseline,1", {}, (2, "visit"), "the outcome pain"),
        ("patient_id,outcome,response / 1,early,1 / 2,erly,1", {}, (3, "outcome"), '"erly"'),
        ("patient_id,outcome,response / 1,erly,1", {}, (2, "outcome"), '"erly"'),
        ("patient_id,outcome,response / 1,early,1 / 2,,1", {}, (3, "outcome"), "is empty"),
        ("patient_id,outcome,response / 1,pain,7 / 2,early,7", {}, (3, "response"), "of the outcome early"),
        ("patient_id,outcome,response,event / 1,early,0,1", {}, (2, "event"), "must be empty"),
        ("patient_id,outcome,response / 1,early,1", {"outcome": "response"}, (2, "outcome"), "names another"),
        ("patient_id,outcome,response / 1,response,1", {"outcome": "early"}, (2, "outcome"), "names another"),
        ("patient_id,outcome,response,pain / 1,early,1,2", {}, (2, "outcome"), "cannot also"),
        ("patient_id,outcome,response / 1,early,1", {"mapping": {"missing": ["-9"]}}, (2, "outcome"), "`rows`"),
        (
            "patient_id,score / 1,1",
            {"mapping": {"columns": {"response": "score"}}, "outcome": "pain"},
            (1, "pain"),
            "not among",
        ),
    ],
)
def test_what_could_be_misread_is_refused_whole(send, table, options, place, why):
    assert why in send(table, **options)[place]


def test_a_workbook_with_a_sheet_for_each_outcome_is_not_read_in_part(send):
    book = openpyxl.Workbook()
    for title, rows in {
        "A": [["patient_id", "early", "pain"], ["1", 1, 2]],
        "B": [["patient_id", "response"], ["1", 5]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    assert "A, B" in send(file.getvalue())["sheet"]
    assert send(file.getvalue(), sheet="B") == {("1", "response"): (5,)}


def test_an_old_file_does_not_bring_back_a_corrected_response(lite, send):
    send("patient_id,pain / 1,30")
    ok(lite.put("patients/1/response", {"outcome": "pain", "value": 3, "reason": "Slip"}))
    assert "corrected" in send("patient_id,response,pain / 1,30,30")[2, "pain"]


def test_outlying_values_are_queried_for_each_outcome(lite):
    lite.create(BODY)
    rows = [f"{number},control,{1000 + number},{number % 7}" for number in range(40)]
    table = "\n".join(["patient_id,arm,response,pain", *rows, "slip,control,1020,1020"])
    (query,) = ok(lite.upload(table, dry_run=True))["warnings"]
    assert (query["outcome"], query["patient"], query["row"], query["column"]) == ("pain", "slip", 42, "pain")


VISITS = (
    "id,visit,seen,score,culture,started,relapsed / 1,Day 0,2020-01-01,9,,2020-01-01, / 1,Week 8,2020-03-01,5,N,,"
    " / 1,Month 18,2021-07-01,2,,, / 2,Day 0,2020-01-01,8,,2020-01-01, / 2,Week 8,,6,-9,,"
    " / 2,Month 18,2021-07-01,1,,,2020-01-31"
)
BY_VISIT = {
    "columns": {
        "patient_id": "id",
        "response": "score",
        "response_happened_at": "seen",
        "pain": "score",
        "pain_happened_at": "seen",
        "early": "culture",
        "relapse_free": {"from": "started", "to": ["relapsed", "seen"]},
        "relapse_free_event": {"filled": "relapsed"},
        "grade": "in_another_file",
    },
    "values": {"early": {"N": "negative", "P": "positive"}},
    "missing": ["-9"],
    "rows": {"response": {"visit": "Month 18"}, "pain": {"visit": "Week 8"}},
}


def test_a_mapping_takes_each_outcome_from_its_own_visit(lite, send):
    assert send(VISITS, BY_VISIT, outcome="early") == {("1", "early"): (1,)}
    assert send(VISITS, BY_VISIT) == {
        ("1", "response"): (2, "2021-07-01"),
        ("1", "early"): (1,),
        ("1", "pain"): (5, "2020-03-01"),
        ("1", "relapse_free"): (547, False),
        ("2", "response"): (1, "2021-07-01"),
        # Its visit has no date, and that of another outcome's visit will not do.
        ("2", "pain"): (6,),
        ("2", "relapse_free"): (30, True),
    }
    assert_sound(lite)


def test_a_column_that_a_mapping_gives_to_one_outcome_is_no_other(send):
    assert send("patient_id,response / 1,1", {"columns": {"early": "response"}}) == {("1", "early"): (1,)}
    assert ("2", "pain") not in send("patient_id,pain / 2,4", {"columns": {"response": "pain"}})


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"rows": {"pain": {"visit": "Week 8"}}}, "rows.response"),
        ({"values": {"grade": {"1": "awful"}}}, "values.grade.1"),
        ({"columns": {"early_event": "status"}}, "columns.early_event"),
    ],
)
def test_a_mapping_is_checked_for_each_outcome(lite, changes, field):
    lite.create(BODY)
    assert field in faults(lite.put("mappings/theirs", BY_VISIT | changes))


def test_the_console_builds_a_mapping_for_several_outcomes_and_uploads_one(lite, send):
    browser = as_token(lite)

    def upload(path, text, **form):
        csrf = csrf_in(browser.get("/console/trials/t/upload"))
        return browser.post(
            f"/console/trials/t/{path}", data={"csrf": csrf, **form}, files={"file": ("a.csv", lines(text))}
        )

    page = upload("upload", "patient_id,response / 3,1", outcome="early", dry_run="true")
    assert "early: 1 new" in words(page)
    assert "response as early 1 negative" in words(page)
    chosen = {
        "column.patient_id": "id",
        "column.response": "score",
        "if.0": "visit",
        "is.0": "Month 18",
        "column.pain": "score",
        "outcome.pain.if.0": "visit",
        "outcome.pain.is.0": "Week 8",
        "column.relapse_free": "relapsed",
        "outcome.relapse_free.from": "started",
        "outcome.relapse_free.otherwise": "seen",
    }
    page = upload("mappings/upload", VISITS)
    assert all(f'name="{name}"' in page.text for name in chosen)
    page = submit(browser, page, "Read the sample", **chosen)
    assert "2 of them have a response. Pain at week 8: 2 relapse_free: 2" in words(page)
    submit(browser, page, "Save the mapping", **chosen, name="edc", save="yes")
    assert "Pain at week 8: 2 new" in words(upload("upload", VISITS, mapping="edc"))
    found = on_record(lite)
    assert [found["2", name] for name in ("response", "pain", "relapse_free")] == [(1,), (6,), (30, True)]
