"""Files from other systems: what is refused without a mapping, and what one makes of them."""

import io
import json
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

import caraway
from tests.support.api import design, faults, ok, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.trials import any_design, any_scenario, categorical, continuous, patients

WHY = {"reason": "because"}


@pytest.fixture
def trial(lite):
    """Makes a trial of patients 1 to 4. Its result sends a batch, and gives the responses or the faults."""

    def start(family="binomial", **response):
        lite.create(any_design(family, response=response, covariates=[]))
        ok(lite.upload("patient_id,arm\n1,control\n2,control\n3,treatment\n4,treatment"), 201)

        def send(text, mapping=None, **options):
            if mapping is not None:
                assert lite.put("mappings/theirs", mapping).is_success
                options["mapping"] = "theirs"
            before = lite.items("ledger")
            reply = lite.upload(
                text.replace(" / ", "\n") if isinstance(text, str) else text, "responses/batch", **options
            )
            if reply.is_success:
                return [each["response"] and tuple(each["response"].values()) for each in lite.items("patients")]
            assert lite.items("ledger") == before
            return faults(reply)

        return send

    return start


@pytest.mark.parametrize(
    "title", ["CNSR", "censored", "cens", "Alive", "event_free", "os.censor", "no_death", "surviving"]
)
def test_a_censoring_flag_is_not_taken_for_the_event(trial, title):
    send, table = trial("exponential"), f"patient_id,response,{title} / 1,10,0 / 2,20,1 / 3,30,2"
    assert list(send(table, event=title)) == list(send(table, {"columns": {"event": title}})) == [(1, title)]
    assert list(send(table, {"columns": {"event": title}, "values": {"event": {"9": None}}})) == [(1, title)]
    mapping = {"columns": {"event": title}, "values": {"event": {"0": True, "1": False}}}
    assert list(send("patient_id,response,died / 1,10,0", mapping, event="died")) == ["event"]
    assert "mapping's codes" in send(table, mapping)[4, title]
    mapping["values"]["event"]["2.0"] = False
    assert send(table, mapping) == [(10, True), (20, False), (30, False), None]


@pytest.mark.parametrize(
    "cells", ["1 0 N", "1 0 F", "yes no N", "Y N 0", "true false no", "Checked Unchecked 1", "Y N F"]
)
def test_a_column_has_one_kind_of_coding(trial, cells):
    send, (one, zero, odd) = trial(), cells.split()
    table = f"patient_id,response / 1,{one} / 2,{zero} / 3,{odd}"
    assert "not coded like" in send(table)[4, "response"]
    assert send(table, {"missing": [odd]}) == [(1,), (0,), None, None]


@pytest.mark.parametrize(
    "visit",
    [
        "redcap_event_name",
        "Event Name",
        "AVISIT",
        "visit",
        "timepoint",
        "StudyEventOID",
        "VISCODE",
        "PARAMCD",
        "redcap_repeat_instance",
    ],
)
def test_a_visit_is_chosen_by_a_mapping_and_never_guessed(trial, visit):
    send, table = trial("gaussian"), f"record_id,{visit},score / 1,week_12,5 / 2,week_4,8"
    mapping = {"columns": {"patient_id": "record_id", "response": "score"}}
    assert list(send(table, patient_id="record_id", response="score")) == list(send(table, mapping)) == [(3, visit)]
    assert list(send(f"record_id,{visit},score / 2,baseline_arm_1,8", mapping)) == [(2, visit)]
    mapping["rows"] = {"response": {visit: "week_12"}}
    assert "row 2" in send(f"{table} / 1,week_12,6", mapping)[4, "score"]
    assert send(f"{table} / 1,week_4,9 / 1,WEEK_12,5.0", mapping) == [(5,), None, None, None]


@pytest.mark.parametrize("mapped", [False, True])
def test_an_unticked_box_on_a_form_never_opened_is_outstanding(trial, mapped):
    send = trial()
    how = {"mapping": {"columns": {"response": "cured___1"}}} if mapped else {"response": "cured___1"}
    assert "nobody has opened" in send("patient_id,cured___1 / 1,1 / 2,0", **how)[3, "cured___1"]
    by_visit = {"columns": {"response": "cured___1"}, "rows": {"response": {"visit": "w12"}}}
    assert list(send("patient_id,visit,cured___1 / 1,w12,0", by_visit)) == [(2, "cured___1")]
    table = "patient_id,entry_complete,cured___1,outcome_complete / 1,2,1,0 / 2,2,0,0 / 3,0,0,2"
    assert send(table, **how) == [(1,), None, (0,), None]


def test_a_code_for_missing_is_outstanding_however_it_is_written(trial):
    table = "patient_id;response / 1;-99 / 2;−99,0 / 3;unk / 4;99"
    assert trial("gaussian")(table, {"missing": [-99, "UNK"]}) == [None, None, None, (99,)]


def test_a_time_is_the_days_between_two_dates(trial):
    send = trial("exponential")
    mapping = {
        "columns": {"response": {"from": "start", "to": ["died", "seen"]}, "event": {"filled": "died"}},
        "missing": ["UNK"],
    }
    head = "patient_id,start,seen,died / "
    table = (
        head
        + "1,2020-02-01,, / 1,,2020-03-01, / 2,01FEB2020,02/03/2020,03/03/2020 / "
        + "3,2020-02-01,2020-03-01,UNK / 4,2020-02-01,,"
    )
    assert "day or the month first" in send(table, mapping)[4, "died or seen"]
    for row, cause in {
        "1,2020-02-01,2020-01-31,": "before start",
        "1,,2020-01-31,": "is not",
        "1,43862,2020-03-01,": "four-digit",
        "1,2020-02-01,2920-02-01,": "future",
    }.items():
        assert cause in send(head + row, mapping)[2, "died or seen"]
    assert send(table, mapping | {"dates": "dmy"}) == [(29, False), (31, True), None, None]
    book = openpyxl.Workbook()
    for row in (["patient_id", "start", "seen", "died"], [4, datetime(2020, 2, 1), None, datetime(2021, 2, 1)]):
        book.active.append(row)
    book.save(saved := io.BytesIO())
    assert send(saved.getvalue(), mapping)[3] == (366, True)


def test_a_death_on_another_form_ends_the_time_and_else_the_last_of_several_visits_does(trial):
    columns = {"response": {"from": "start", "to": ["died", "seen"]}, "event": {"filled": "died"}}
    rows = ["2020-01-01,,,", ",2020-03-01,,2", ",2/1/2020 1:05 PM,,2", ",2020-04-01,,0"]
    table = " / ".join(
        ["patient_id,start,seen,died,fu_complete", *(f"{id},{row}" for id in "12" for row in rows), "1,,,2020-06-01,"]
    )
    mapping = {"columns": columns, "rows": {"response": {"fu_complete": "2"}}, "dates": "mdy"}
    assert trial("exponential")(table, mapping) == [(152, True), (60, False), None, None]


def test_choosing_the_measurement_does_not_choose_the_visit(trial):
    send, table = (
        trial("gaussian"),
        "patient_id,AVISIT,PARAMCD,response / 1,Week 12,SBP,120 / 2,Baseline,SBP,180 / 3,Week 12,KG,80",
    )
    assert list(send(table, {"rows": {"response": {"PARAMCD": "SBP"}}})) == [(3, "AVISIT")]
    assert list(send(table, {"rows": {"response": {"AVISIT": "Week 12"}}})) == [(4, "PARAMCD")]
    assert list(send("patient_id,month,response / 1,3,5 / 2,baseline,8")) == [(3, "month")]
    assert send("patient_id,month,response / 1,3,5 / 2,4,8")[:2] == [(5,), (8,)]


def test_a_formula_that_was_never_calculated_is_refused(trial):
    book = openpyxl.Workbook()
    for row in (["patient_id", "score", "response"], [1, 70, "=IF(B2>50,1,0)"]):
        book.active.append(row)
    book.save(saved := io.BytesIO())

    def with_result(value, calculated):
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
            for name in old.namelist():
                text = old.read(name).replace(b"<v />", value).replace(b"<v></v>", value).replace(b"<v/>", value)
                new.writestr(name, text.replace(b'fullCalcOnLoad="1"', b"") if calculated else text)
        return changed.getvalue()

    send = trial()
    assert "formula" in send(with_result(b"<v>0</v>", False))[2, "response"]
    assert send(with_result(b"<v>1</v>", True))[0] == (1,)


def test_screen_failures_are_left_out_and_listed(lite):
    lite.create()
    table = "patient_id,arm,age,sex,response\n1,control,50,male,\n2,,150,,\n3,NA,,,\n"
    assert list(faults(lite.upload(table + "4,,50,male,1"))) == [(5, "arm")]
    result = ok(lite.upload(table), 201)
    assert (result["imported"], result["skipped"]) == (
        1,
        [{"row": row, "patient_id": str(row - 1), "missing": ["arm"]} for row in (3, 4)],
    )
    result = ok(lite.upload("patient_id,response\n1,1\n2,", "responses/batch"), 201)
    assert (result["recorded"], result["skipped"]) == (1, [{"row": 3, "patient_id": "2", "missing": ["response"]}])
    assert list(faults(lite.upload("patient_id,response\n2,0", "responses/batch"))) == [(2, "patient_id")]


@pytest.mark.parametrize(
    "written",
    [
        "3e3",
        "1E5",
        "12e4",
        "1.2E+11",
        "1001.00",
        "1,001",
        "1-Mar",
        "Mar-01",
        "3/1/26",
        "2024-03-01 00:00:00",
        "3/1/2024",
    ],
)
def test_an_id_that_a_program_has_rewritten_is_refused_unless_it_is_known_or_vouched_for(lite, written):
    lite.create(covariates=[])
    table = f'patient_id,arm,response\n"{written}",control,'
    assert "rewritten" in faults(lite.upload(table))[2, "patient_id"]
    ok(lite.upload(table, ids="as_written"), 201)
    ok(lite.upload(table + "1", "responses/batch"), 201)


@pytest.mark.parametrize("smoker", ["1 0", "Y N", "Checked Unchecked", "TRUE FALSE", "ｙｅｓ ｎｏ"])
def test_other_ways_to_write_the_same_are_read_with_no_mapping(lite, smoker):
    lite.create(covariates=[continuous("height"), continuous("bmi"), categorical("smoker", "no", "yes")])
    yes, no = smoker.split()
    ok(
        lite.upload(
            f'patient_id,arm,height,ＢＭＩ,smoker\nＰ０１,ｃｏｎｔｒｏｌ,"1,70",24.2,{yes}\nP02,control,２,２１．５,{no}'
        ),
        201,
    )
    assert {each["id"]: each["covariates"] for each in lite.items("patients")} == {
        "P01": {"height": 1.7, "bmi": 24.2, "smoker": "yes"},
        "P02": {"height": 2, "bmi": 21.5, "smoker": "no"},
    }
    assert list(
        faults(lite.upload(f'patient_id,arm,height,bmi,smoker\na,control,"1,70",24,{yes}\nb,control,1.8,24,{no}'))
    ) == [(3, "height")]


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"$FL2@(#) IBM", "SPSS"),
        (b"<stata_dta><header>", "Stata"),
        (b"\x72\x02\x01\x00", "Stata"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS"),
        (b"HEADER RECORD*******LIBRARY", "SAS"),
        (b'[{"record_id"', "JSON"),
    ],
)
def test_another_programs_own_format_is_named(trial, start, name):
    assert name in trial()(start + bytes(200))["table"]


def test_our_own_export_comes_back_whole(lite):
    body = design(
        arms=["=a", "-b"], sites=["01", "02"], covariates=[continuous("age"), categorical("status", "+", "-", "@")]
    )
    lite.create(body)
    for id, status in (("-x", "+"), ("'-x", "-"), ("007", "@"), ("@a;=b", "+")):
        ok(lite.enrol(id, "01", age=50.25, status=status), 201)
    ok(lite.respond("007", 1, happened_at=datetime.now().date().isoformat()), 201)
    for path in ("-x/withdrawal", "007/randomisation-error", "007/unblinding"):
        ok(lite.post(f"patients/{path}", WHY))
    ok(lite.put("patients/007/covariates", {"covariates": {"age": 60, "status": "-"}, **WHY}))
    keys = (
        "id",
        "arm",
        "site",
        "covariates",
        "covariates_as_randomised",
        "response",
        "withdrawn",
        "randomised_in_error",
        "unblinded",
    )
    text, expected = lite.get("export.csv").text, [[each[key] for key in keys] for each in lite.items("patients")]
    # A program that is told only of the ids makes a number of the site.
    through_a_program = pd.read_csv(io.StringIO(text), dtype={"patient_id": str}).to_csv(index=False)
    for name, table in (("direct", text), ("through", through_a_program)):
        lite.create(body, id=name)
        ok(lite.upload(table), 201)
        assert [[each[key] for key in keys] for each in lite.items("patients")] == expected
        assert ok(lite.upload(table))["unchanged"] == 4
        assert_sound(lite)


EXPORT = (
    "record_id,redcap_event_name,AGE_E1_C1,gender,rx,score,status,outcome_complete,withdrawn\n"
    "1,baseline_arm_1,54,1,A,9,,2,not yet\n1,week_12_arm_1,,,,30,2,2,\n"
    "2,week_12_arm_1,,,,40,2,1,\n2,baseline_arm_1,61,2,B,,,0,\n"
    "3,baseline_arm_1,17,9,,,,0,\n"
)
MAPPING = {
    "columns": {
        "patient_id": "record_id",
        "age": "AGE_E1_C1",
        "sex": "gender",
        "arm": "rx",
        "response": "score",
        "event": "status",
    },
    "values": {
        "sex": {"1": "female", "2": "male"},
        "event": {"1": False, "2": True},
        "arm": {"A": "control", "B": "treatment"},
    },
    "missing": ["-99", "UNK"],
    "rows": {"response": {"redcap_event_name": "week_12_arm_1", "outcome_complete": "2"}},
}


def test_a_mapping_is_stored_shown_before_use_and_named_in_the_ledger(api):
    api.create(any_design("exponential", blinded=True))
    assert list(faults(api.upload(EXPORT, mapping="redcap"))) == ["mapping"]
    ok(api.put("mappings/redcap", {}), 201)
    assert (
        ok(api.put("mappings/REDCap", MAPPING), 201)
        == ok(api.put("mappings/redcap", MAPPING))
        == ok(api.get("mappings/redcap"))
        == MAPPING
    )
    assert "control" not in api.as_role("site").get("mappings/redcap").text
    refused(api.get("mappings/other"), 404, "mapping_not_found")
    dry = ok(api.upload(EXPORT, mapping="redcap", dry_run=True))
    (sex,) = (each for each in dry["understood"] if each["name"] == "sex")
    assert sex == {
        "name": "sex",
        "column": "gender",
        "readings": [{"written": "1", "value": "female", "count": 1}, {"written": "2", "value": "male", "count": 1}],
    }
    assert ([each["patient_id"] for each in dry["skipped"]], dry["ignored_columns"]) == (["3"], ["withdrawn"])
    assert "row 2" in faults(api.upload(EXPORT + "1,week_4_arm_1,55,,,,,,", mapping="redcap"))[7, "AGE_E1_C1"]
    ok(api.upload(EXPORT, mapping="redcap"), 201)
    assert [(each["arm"], each["covariates"], each["response"]) for each in api.items("patients")] == [
        ("control", {"age": 54, "sex": "female"}, {"value": 30, "event": True}),
        ("treatment", {"age": 61, "sex": "male"}, None),
    ]
    ok(api.upload(EXPORT.replace("40,2,1", "40,1,2"), "responses/batch", mapping="redcap"), 201)
    entries = api.items("ledger")
    for entry in entries[-2:]:
        assert entries[entry["body"]["mapping_position"] - 1]["body"] == {
            "name": entry["body"]["mapping"],
            "mapping": MAPPING,
        }
    assert_sound(api)
    lines = bundle_of(api)
    lines[4]["body"]["mapping"] = "another"
    assert "mapping" in verdict_on(rehash(lines)).fault


@pytest.mark.parametrize(
    ("mapping", "field"),
    [
        ({"columns": {"weight": "wt"}}, "columns.weight"),
        ({"columns": {"sex": {"from": "a", "to": "b"}}}, "columns.sex"),
        ({"columns": {"age": {"filled": "a"}}}, "columns.age"),
        ({"columns": {"age": {"from": "a"}}}, "columns.age.to"),
        ({"values": {"sex": {"1": "other"}}}, "values.sex.1"),
        ({"values": {"sex": {"1": "male", "1.0": "female"}}}, "values.sex"),
        ({"values": {"response": {"2": 2}}}, "values.response.2"),
        ({"values": {"patient_id": {"1": "2"}}}, "values.patient_id"),
        ({"rows": {"event": {"visit": "1"}}}, "rows.event"),
    ],
)
def test_a_mapping_that_does_not_fit_the_design_is_refused(lite, mapping, field):
    lite.create()
    assert list(faults(lite.put("mappings/m", mapping))) == [field]


def test_a_scenario_reads_its_table_through_a_mapping(tmp_path):
    body = any_design("gaussian")
    frame, scenario = patients(body, 60), any_scenario(body, 40)
    frame.to_csv(tmp_path / "ours.csv", index=False)
    theirs = frame.rename(columns={"age": "AGE", "response": "y"}).replace({"sex": {"female": 1, "male": 2}})
    pd.concat([theirs.drop(columns="y"), theirs[["patient_id", "y"]]]).to_csv(tmp_path / "theirs.csv", index=False)
    mapping = {"columns": {"age": "AGE", "response": "y"}, "values": {"sex": {"1": "female", "2": "male"}}}
    (tmp_path / "mapping.json").write_text(json.dumps(mapping))
    tables = [
        {"path": "ours.csv", "response": "response"},
        *({"path": "theirs.csv", "mapping": each} for each in (mapping, "mapping.json")),
    ]
    results = []
    for table in tables:
        (tmp_path / "s.json").write_text(json.dumps({"design": scenario["design"], "patients": 40, "table": table}))
        results.append(caraway.simulate(tmp_path / "s.json", 5, 1)["comparisons"])
    assert results[0] == results[1] == results[2]
