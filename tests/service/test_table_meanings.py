"""Files whose cells mean something else than they seem to: each gives what was meant, or a remedy that exists."""

import io
import re

import openpyxl
import pytest

from caraway.ledger.kinds.conduct import NewMapping
from tests.support.api import faults, ok
from tests.support.bundles import assert_sound
from tests.support.console import as_token, csrf_in, submit, words
from tests.support.trials import any_design

FLAG = {"values": {"response": {"Y": True, "": False}}}
AT_WEEK_12 = {"rows": {"response": {"visit": "Week 12"}}}
TO_DEATH = {"columns": {"response": {"from": "start", "to": ["died", "seen"]}, "event": {"filled": "died"}}}
FIRST_EVENT = {"from": "start", "earliest": ["mi", "stroke"], "otherwise": ["seen", "phoned"]}
EVENTS = (
    "patient_id,start,mi,stroke,seen,phoned / P1,2025-01-01,2025-09-01,2025-02-01,2025-10-01, / "
    "P2,2025-01-01,,,2025-03-01,2025-07-01 / P3,2025-01-01,,2025-01-11,, / P4,2025-01-01,,,,"
)
SURVIVORS = "patient_id,start,died,seen / P1,2025-01-01,2025-02-01,NA / P2,2025-01-01,NA,2025-07-01"
API_SYNTAX = re.compile(r"\w=|`|curl|body of the request")


def lines(text):
    return text.replace(" / ", "\n") if isinstance(text, str) else text


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


class Trial:
    """Of patients P1 to P4."""

    def __init__(self, api, family="binomial", **changes):
        self.api = api
        api.create(any_design(family, covariates=[]), **changes)
        ok(api.upload(lines("patient_id,arm / P1,control / P2,treatment / P3,control / P4,treatment")), 201)

    def send(self, text, mapping=None, **options):
        if mapping is not None:
            assert self.api.put("mappings/theirs", mapping).is_success
            options["mapping"] = "theirs"
        return self.api.upload(lines(text), "responses/batch", **options)

    def read(self, text, mapping=None, **options):
        """The responses on record afterwards."""
        reply = self.send(text, mapping, **options)
        assert reply.is_success, reply.text
        return [each["response"] and tuple(each["response"].values()) for each in self.api.items("patients")]

    def counts(self, text, mapping=None):
        return ok(self.send(text, mapping, dry_run=True))["counts"]


def upload(browser, path, data, **form):
    address = f"/console/trials/t/{path}"
    token = csrf_in(browser.get(address.replace("mappings/upload", "mappings")))
    return browser.post(address, data={"csrf": token, **form}, files={"file": ("file", lines(data))})


def alert(page):
    return re.sub(r"<[^>]*>", "", re.search(r'role="alert".*?</section>', page.text, re.DOTALL)[0].partition(">")[2])


def test_an_empty_cell_has_its_meaning_only_in_a_row_that_counts(lite):
    table = "patient_id,visit,response / P1,Week 12,Y / P2,Week 12, / P1,Week 4, / P3,Week 4,"
    trial = Trial(lite)
    assert "which rows count" in faults(trial.send("patient_id,response / P1,Y / P2, / P1,", FLAG))[3, "response"]
    assert trial.read(table, FLAG | AT_WEEK_12) == [(1,), (0,), None, None]


@pytest.mark.parametrize(
    ("title", "finished", "unfinished"),
    [
        ("outcome_complete", "2", "0"),
        ("Outcome Complete", "2", "0"),
        ("Complete?.1", "Complete", "Incomplete"),
        ("Complete?", "Complete", ""),
        ("Survey Progress", "100", "40"),
    ],
)
@pytest.mark.parametrize("more", ["", " / P1,,"])
def test_an_empty_cell_on_an_unfinished_form_is_outstanding(lite, title, finished, unfinished, more):
    table = f"patient_id,response,{title} / P1,Y,{finished} / P2,,{finished} / P3,,{unfinished}{more}"
    assert Trial(lite).read(table, FLAG | {"rows": {"response": {}}}) == [(1,), (0,), None, None]


@pytest.mark.parametrize(
    ("table", "finished"),
    [
        ("patient_id,form_complete,response / P1,2,Y / P2,2, / P3,0,", "2"),
        ("patient_id,response,form_complete / P1,Y,1 / P2,,1 / P3,,0", "1"),
    ],
)
def test_a_status_that_may_not_be_the_forms_own_is_asked_about(lite, table, finished):
    trial = Trial(lite)
    assert "form_complete" in faults(trial.send(table, FLAG))[4, "response"]
    assert trial.read(table, FLAG | {"rows": {"response": {"form_complete": finished}}}) == [(1,), (0,), None, None]


def test_what_r_and_sas_write_for_an_empty_cell_is_not_guessed_at(lite):
    trial = Trial(lite)
    table = "patient_id,response,QSSTAT / P1,Y, / P2,NA, / P3,.,NOT DONE"
    assert "not_applicable" in faults(trial.send(table, FLAG))[3, "response"]
    assert trial.read(table, FLAG | {"not_applicable": ["NA", "."]}) == [(1,), (0,), None, None]


def test_an_import_reads_empty_flags_and_still_leaves_out_screen_failures(lite):
    lite.create()
    ok(lite.put("mappings/m", {"values": FLAG["values"] | {"sex": {"M": "male", "": "female"}}} | AT_WEEK_12), 201)
    table = "patient_id,visit,arm,age,sex,response / 1,Day 1,control,50,, / 1,Week 12,,,, / 2,Week 12,,,,"
    assert [row["patient_id"] for row in ok(lite.upload(lines(table), mapping="m"), 201)["skipped"]] == ["2"]
    (patient,) = lite.items("patients")
    assert (patient["covariates"]["sex"], patient["response"]) == ("female", {"value": 0})


def test_a_code_for_does_not_apply_keeps_the_survivors(lite):
    trial = Trial(lite, "exponential")
    mapping = TO_DEATH | {"missing": ["NA"]}
    assert "only events" in faults(trial.send(SURVIVORS, mapping))[3, "died or seen"]
    in_days = {"columns": {"event": {"filled": "died"}}, "missing": ["NA"]}
    assert (
        "only events" in faults(trial.send("patient_id,response,died / P1,3,2025-02-01 / P2,9,NA", in_days))[3, "died"]
    )
    assert trial.read(SURVIVORS, mapping | {"not_applicable": ["NA"]}) == [(31, True), (181, False), None, None]


@pytest.mark.parametrize("code", ["No", "0", "-96", "01-01-2996", ".N", "##USER_MISSING_96##"])
def test_a_code_in_a_column_of_dates_is_no_event(lite, code):
    trial = Trial(lite)
    mapping = {"columns": {"response": {"filled": "died"}}}
    table = f"patient_id,died / P1,01-02-2025 / P2,{code}"
    assert "not_applicable" in faults(trial.send(table, mapping))[3, "died"]
    assert trial.read(table, mapping | {"not_applicable": [code]}) == [(1,), (0,), None, None]


def test_the_earliest_event_ends_the_time_and_else_the_latest_contact(lite):
    trial = Trial(lite, "exponential")
    mapping = {"columns": {"response": FIRST_EVENT}}
    (counts,) = trial.counts(EVENTS, mapping)
    assert [counts[name] for name in ("events", "censored", "outstanding")] == [2, 1, 1]
    assert list(faults(trial.send(EVENTS, mapping, event="seen"))) == ["event"]
    # P3 has two strokes, in a row each.
    table = EVENTS + " / P3,,,2025-05-01,,"
    assert trial.read(table, mapping) == [(31, True), (181, False), (10, True), None]


def test_a_first_event_of_unknown_date_is_outstanding_and_one_before_any_visit_counts(lite):
    mapping = {"columns": {"response": FIRST_EVENT}, "missing": ["UNK"], "rows": {"response": {"fu_complete": "2"}}}
    table = (
        "patient_id,start,mi,stroke,seen,phoned,fu_complete / P1,2025-01-01,UNK,2025-02-01,,,2 / "
        "P2,2025-01-01,,,2025-07-01,,2 / P3,2025-01-01,2025-01-03,,,, / P4,2025-01-01,2025-01-03,,,,0"
    )
    assert Trial(lite, "exponential").read(table, mapping) == [None, (181, False), (2, True), None]


@pytest.mark.parametrize(
    ("to", "row"),
    [
        (["mi", "stroke", "seen"], "2025-09-01,2025-02-01,,2025-10-01"),
        (["mi", "died", "seen"], ",,2025-02-01,2025-02-01"),
        (["mi", "died"], ",,2025-02-01,"),
        (["seen", "mi"], "2025-02-01,,,2025-10-01"),
    ],
)
def test_the_first_filled_date_is_refused_where_it_is_not_the_first_event(lite, to, row):
    mapping = {"columns": {"response": {"from": "start", "to": to}, "event": {"filled": "mi"}}}
    reply = Trial(lite, "exponential").send(f"patient_id,start,mi,stroke,died,seen / P1,2025-01-01,{row}", mapping)
    assert "`earliest`" in faults(reply)[2, " or ".join(to)]


def test_a_mapping_with_earliest_must_say_how_times_are_censored(lite):
    Trial(lite, "exponential")
    for columns, field in [
        ({"response": {"from": "start", "earliest": ["mi"]}}, "columns.response"),
        ({"response": FIRST_EVENT, "event": "status"}, "columns.event"),
        ({"response": FIRST_EVENT | {"to": "mi"}}, "columns.response.to"),
        ({"response": FIRST_EVENT | {"otherwise": "mi"}}, "columns.response"),
    ]:
        assert list(faults(lite.put("mappings/m", {"columns": columns}))) == [field]


def test_only_a_mapping_with_a_new_field_needs_the_new_format(lite):
    Trial(lite, "exponential")
    for mapping, needed in [
        (TO_DEATH, 2),
        ({"not_applicable": ["NA"]}, 3),
        ({"columns": {"response": FIRST_EVENT}}, 3),
    ]:
        stored = ok(lite.put("mappings/m", mapping), 201)
        assert stored == {"columns": {}, "values": {}, "missing": [], "rows": {}} | mapping
        assert NewMapping("m", stored).needs_format() == needed
    assert_sound(lite)


def test_further_outcomes_are_read_in_the_same_ways(lite):
    further = [
        {"name": "mace", "family": "exponential", "better": "higher"},
        {"name": "rash", "family": "binomial", "better": "lower"},
    ]
    trial = Trial(lite, outcomes=further)
    mapping = {"columns": {"mace": FIRST_EVENT}, "values": {"rash": {"Y": True, "": False}}, "not_applicable": ["-96"]}
    table = (
        "patient_id,start,mi,stroke,seen,phoned,rash / P1,2025-01-01,2025-09-01,2025-02-01,,,Y / "
        "P2,2025-01-01,-96,-96,2025-07-01,,"
    )
    mace, rash = trial.counts(table, mapping)
    assert (mace["events"], mace["censored"], rash["levels"]) == (1, 1, {"0": 1, "1": 1})
    ok(trial.send(table, mapping), 201)
    assert [each["outcomes"]["mace"]["response"] for each in lite.items("patients")[:2]] == [
        {"value": 31, "event": True},
        {"value": 181, "event": False},
    ]


@pytest.mark.parametrize(("title", "mapped"), [("rand_date", True), ("happened_at", True), ("happened_at", False)])
@pytest.mark.parametrize("name", ["response", "rash"])
def test_the_date_of_randomisation_does_not_date_a_response(lite, title, mapped, name):
    further = {"outcomes": [{"name": "rash", "family": "binomial", "better": "lower"}]} if name == "rash" else {}
    lite.create(covariates=[], **further)
    ok(lite.put("mappings/m", {"columns": {"happened_at": title}}), 201)
    options = {"mapping": "m"} if mapped else {}
    table = f"patient_id,arm,{title},{name}\nP1,control,2025-01-01,"
    ok(lite.upload(table, **options), 201)
    assert title in ok(lite.upload(table + "1", "responses/batch", **options), 201)["ignored_columns"]
    assert "2025-01-01" not in str(lite.items("ledger")[-1])


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("Survey Parent", "Week 12", "Baseline"),
        ("Survey Parent", "Baseline", "Baseline"),
        ("moment", "3 months follow-up", "T0 - Baseline"),
        ("Phase", "Week 12", "Week 4"),
        ("ABLFL", "", "Y"),
    ],
)
def test_a_visit_is_noticed_by_its_values(lite, title, first, second):
    reply = Trial(lite, "gaussian").send(f"patient_id,{title},response / P1,{first},5 / P2,{second},8")
    assert [column for _, column in faults(reply)] == [title]


def test_words_that_only_sound_like_visits_are_let_be(lite):
    table = (
        "patient_id,response,found_by,course,last_attended,notes / P1,5,Screening,6 weeks,Week 8,Baseline was late / "
        "P2,8,Symptoms,12 weeks,Week 12,Moved / P3,9,Screening,6 weeks,Week 12,Well"
    )
    assert Trial(lite, "gaussian").read(table) == [(5,), (8,), (9,), None]


def test_choosing_the_analysis_visit_settles_the_others_but_not_the_time_point(lite):
    trial = Trial(lite, "gaussian")
    mapping = {"columns": {"response": "AVAL"}, "rows": {"response": {"AVISIT": "Week 12", "ANL01FL": "Y"}}}
    table = (
        "patient_id,AVISIT,VISIT,VISITNUM,ANL01FL,AVAL,ATPT / P1,Week 12,WEEK 12,5,Y,5,Morning / "
        "P1,Week 12,UNSCHEDULED,5.1,,6,Morning / P2,Week 12,EARLY TERMINATION,99,Y,8,"
    )
    assert list(faults(trial.send(table + "Evening", mapping))) == [(4, "ATPT")]
    assert trial.read(table + "Morning", mapping) == [(5,), (8,), None, None]


def test_a_value_carried_forward_is_a_response_only_if_the_mapping_says_so(lite):
    trial = Trial(lite, "gaussian")
    table = "patient_id,AVISIT,DTYPE,response / P1,Week 12,,5 / P2,Week 12,LOCF,8"
    rule = {"AVISIT": "Week 12"}
    assert "forward" in faults(trial.send(table, {"rows": {"response": rule}}))[3, "DTYPE"]
    assert trial.read(table, {"rows": {"response": rule | {"DTYPE": ""}}}) == [(5,), None, None, None]


@pytest.mark.parametrize("note", ["Phoned. / Cough, fever, rash.", "Seen / cough,fever,rash / Dose 5, 10, 20 mg / "])
def test_a_note_of_several_lines_is_read(lite, note):
    assert Trial(lite).read(f'patient_id,response,notes / P1,1,"{note}" / P2,0,')[:2] == [(1,), (0,)]


@pytest.mark.parametrize(
    "table",
    [
        'patient_id,response,notes / P1,1,"Phoned / P2,0,grew 2"',
        'patient_id,notes,response / P1,",1 / P2,",0',
        'notes,patient_id,response / ",P1,1 / ",P2,0',
    ],
)
def test_stray_quotation_marks_do_not_swallow_a_row(lite, table):
    assert "quoted cell" in faults(Trial(lite).send(table))[2, None]


def test_a_dry_run_counts_every_level_and_each_patient_once(lite):
    lite.create(covariates=[], response={"family": "ordinal", "better": "higher", "levels": ["poor", "fair", "good"]})
    table = "patient_id,arm,response\n1,control,good\n2,control,good\n3,treatment,\n4,,"
    (counts,) = ok(lite.upload(table, dry_run=True))["counts"]
    assert (counts["levels"], counts["outstanding"]) == ({"poor": 0, "fair": 0, "good": 2}, 1)
    follow_ups = "patient_id,response,event / P1,30,0 / P1,60,1 / P2,30,0 / P3,, / P9,,"
    (counts,) = Trial(lite, "exponential", id="u").counts(follow_ups)
    assert [counts[name] for name in ("events", "censored", "outstanding")] == [1, 1, 1]


def test_a_site_is_told_of_its_transferred_patient_and_of_no_other_sites(lite):
    lite.create(covariates=[], sites=["north", "south"])
    ok(lite.upload("patient_id,arm,site\nP1,control,north\nP2,control,south"), 201)
    ok(lite.post("patients/P1/transfer", {"site": "south", "reason": "Moved"}))
    reply = lite.as_role("site", "north").upload("patient_id,response\nP1,1\nP2,1\nP3,1", "responses/batch")
    transferred, elsewhere, unknown = faults(reply).values()
    assert "transferred" in transferred
    assert elsewhere == unknown


def test_the_api_names_only_what_the_route_takes(lite):
    trial = Trial(lite)
    assert "dates=dmy" in faults(trial.send("patient_id,response,happened_at / P1,1,01/02/2025"))[2, "happened_at"]
    assert "dates=" not in faults(lite.respond("P1", 1, happened_at="01/02/2025"))["happened_at"]
    assert "is a number" in faults(trial.send("patient_id,response,happened_at / P1,1,45689"))[2, "happened_at"]


@pytest.mark.parametrize(
    ("kind", "table", "said", "remedy"),
    [
        ("patients", "patient_id,group / P5,control", "under Reading options", {"arm": "group"}),
        ("patients", "patient_id,arm,city / P5,control,Ely", "with no responses", {"no_response": "yes"}),
        ("responses", "patient_id,response,exposed / P1,3,no", "every exposure as 1", {"no_exposure": "yes"}),
        ("responses", "patient_id,response,happened_at / P1,3,01/02/2025", "Reading options", {"dates": "dmy"}),
        ("responses", "patient_id,visit,response / P1,Baseline,3", "build a mapping", None),
        ("responses", "patient_id,response", "no rows", None),
    ],
)
def test_the_upload_page_names_its_own_controls(lite, kind, table, said, remedy):
    Trial(lite, "poisson")
    browser = as_token(lite)
    page = upload(browser, "upload", table, kind=kind)
    assert said in alert(page)
    assert not API_SYNTAX.search(alert(page))
    if remedy:
        assert all(f'name="{name}"' in page.text for name in remedy)
        assert "Saved" in words(upload(browser, "upload", table, kind=kind, sure="yes", **remedy))


def test_a_site_sees_its_counts_and_is_told_whom_to_ask_for_a_mapping(lite):
    Trial(lite, "exponential")
    browser = as_token(lite.as_role("site"))
    page = upload(browser, "upload", "patient_id,response,event / P1,3,1 / P2,4,0 / P3,5,0 / P4,,", dry_run="true")
    assert "Events 1 Censored 2 Outstanding 1" in words(page)
    page = upload(browser, "upload", "patient_id,response,alive / P1,3,1", event="alive")
    assert "manager" in alert(page)


def test_a_first_sheet_of_notes_is_passed_over_or_asked_about(lite):
    Trial(lite)
    browser = as_token(lite)
    data = [["id", "cured"], ["P1", 1]]
    assert "cured" in words(upload(browser, "mappings/upload", workbook(Notes=[["Read me"], ["First"]], Data=data)))
    page = upload(browser, "mappings/upload", workbook(Notes=[["Made by", "Ann"], ["On", "Monday"]], Data=data))
    assert "Notes, Data" in alert(page)
    assert 'name="sheet"' in page.text
    assert "in the sheet Notes" in alert(upload(browser, "upload", workbook(Notes=[["Response"], ["Cure"]], Data=data)))


def build(api, table, **chosen):
    """The page that has read the sample, and a function that saves its mapping."""
    browser = as_token(api)
    page = upload(browser, "mappings/upload", table)
    chosen |= {"column.patient_id": "patient_id"}
    page = submit(browser, page, "Read the sample", **chosen)
    assert all(f'name="{name}"' in page.text for name in chosen)

    def save():
        submit(browser, page, "Save the mapping", save="yes", name="built", **chosen)
        return ok(api.get("mappings/built"))

    return page, save


def test_the_mapping_page_sets_the_first_of_several_events(lite):
    Trial(lite, "exponential")
    chosen = {"column.response": "mi", "from": "start", "otherwise": "seen", "otherwise.1": "phoned"}
    page, save = build(
        lite, EVENTS.replace(",,,,", ",NA,,,"), **chosen, **{"earliest.0": "stroke"}, not_applicable="NA"
    )
    assert "Events 2 Censored 1 Outstanding 1" in words(page)
    stored = save()
    assert (stored["columns"]["response"], stored["not_applicable"]) == (FIRST_EVENT, ["NA"])


def test_the_mapping_page_names_its_own_controls(lite):
    Trial(lite, "exponential")
    page, _ = build(lite, SURVIVORS, **{"column.response": "died", "from": "start"}, otherwise="seen", missing="NA")
    assert "list it under “Codes that mean an empty cell”" in words(page)
    assert not API_SYNTAX.search(words(page))


def test_the_mapping_page_gives_an_empty_cell_a_meaning(lite):
    Trial(lite)
    chosen = {"column.response": "cured", "code.response.cured.Y": "=1", "code.response.cured.": "=0"}
    _, save = build(lite, "patient_id,cured / P1,Y / P2,", **chosen, any_visit="yes")
    stored = save()
    assert (stored["values"], stored["rows"]) == ({"response": {"Y": 1, "": 0}}, {"response": {}})
