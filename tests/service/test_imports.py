import pytest

from tests.support.api import faults, ok, refused
from tests.support.databases import outsider
from tests.support.trials import any_design, patients

HEADER = "patient_id,arm,age,sex,response\n"
TABLE = HEADER + "a,control,40,female,1\nb,Treatment,55.5,male,\nc,treatment,61,male,0\n"


def test_an_import_is_safe_to_send_twice_and_has_a_dry_run(api):
    api.create()
    assert ok(api.upload(TABLE, dry_run=True))["imported"] == 3
    assert api.items("patients") == []
    result = ok(api.upload(TABLE), 201)
    assert (result["imported"], result["responses"], result["skipped"], result["ignored_columns"]) == (3, 2, [], [])
    again = ok(api.upload(TABLE))
    assert (again["imported"], again["unchanged"], again["ledger_hash"]) == (0, 3, result["ledger_hash"])
    conflict = refused(
        api.upload(TABLE.replace("c,treatment", "c,control") + "d,control,1,male,1\n"), 409, "patient_conflict"
    )
    assert conflict["errors"][0]["row"] == 4
    listed = api.items("patients")
    assert [(each["phase"], each["probabilities"]) for each in listed] == [("imported", None)] * 3
    ok(api.respond("b", 1), 201)
    assert ok(api.enrol("own"), 201)["number"] == 4
    refused(api.upload(HEADER + "e,control,40,male,1\n"), 409, "imports_closed")


def test_every_fault_is_named_and_nothing_is_stored(api):
    api.create()
    table = (
        HEADER
        + "a,placebo,40,female,1\nb,control,old,male,2\nA,control,200,other,0\n,control,1,male,0\nd,control,,male,0\n"
    )
    found = faults(api.upload(table))
    assert set(found) == {
        (2, "arm"),
        (3, "age"),
        (3, "response"),
        (4, "patient_id"),
        (4, "age"),
        (4, "sex"),
        (5, "patient_id"),
        (6, "age"),
    }
    assert "row 2" in found[4, "patient_id"]
    assert "control, treatment" in found[2, "arm"]
    assert api.items("patients") == []


def test_incomplete_rows_are_listed_when_skipped(api):
    api.create()
    result = ok(api.upload(TABLE + "d,control,,male,1\n", incomplete="skip"), 201)
    assert (result["imported"], result["skipped"]) == (3, [{"row": 5, "patient_id": "d", "missing": ["age"]}])


def test_responses_under_another_name_are_not_silently_dropped(lite):
    lite.create()
    table = TABLE.replace("response", "cured")
    assert "cured" in faults(lite.upload(table))[1, "response"]
    assert (1, "healed") in faults(lite.upload(table, response="healed"))
    assert ok(lite.upload(table, response="", dry_run=True))["ignored_columns"] == ["cured"]
    assert ok(lite.upload(table, response="cured"), 201)["responses"] == 2


@pytest.mark.parametrize("option", ["dryrun", "exposure", "site"])
def test_an_option_that_would_do_nothing_is_refused(lite, option):
    lite.create()
    assert option in faults(lite.upload(TABLE, **{option: "age"}))


def test_exposures_under_another_name_are_not_taken_as_one(lite):
    lite.create(any_design("poisson", covariates=[]))
    table = "patient_id,arm,response,Exposure (years)\na,control,3,2.5\n"
    assert (1, "Exposure (years)") in faults(lite.upload(table))
    ok(lite.upload(table, exposure="", dry_run=True))
    ok(lite.upload(table, exposure="exposure (years)"), 201)
    assert ok(lite.get("patients/a"))["response"] == {"value": 3, "exposure": 2.5}


def test_an_import_respects_max_patients(api):
    api.create(max_patients=2)
    refused(api.upload(TABLE), 409, "trial_full")


def test_a_batch_of_responses_is_all_or_nothing_and_safe_to_send_twice(api):
    api.create()
    ok(api.upload(TABLE + "d,control,30,male,\ne,control,30,male,\n"), 201)
    bad = "patient_id,response\nb,1\na,0\nz,1\nd,1\nd,0\n"
    assert set(faults(api.upload(bad, "responses/batch"))) == {(3, "response"), (4, "patient_id"), (6, "response")}
    good = "patient_id,response\nB,1\na,1\nd,0\ne,NA\n"
    assert ok(api.upload(good, "responses/batch", dry_run=True))["recorded"] == 2
    assert api.report()["responded"] == 2
    result = ok(api.upload(good, "responses/batch"), 201)
    assert (result["recorded"], result["unchanged"], result["empty"]) == (2, 1, 1)
    assert ok(api.upload(good, "responses/batch"))["unchanged"] == 3
    assert (api.report()["responded"], api.report()["ledger_position"]) == (4, result["ledger_position"])


def test_a_batch_may_hold_successive_follow_ups(api):
    api.create(any_design("exponential", covariates=[]))
    ok(api.upload("patient_id,arm\na,control\n"), 201)
    assert (2, "event") in faults(api.upload("patient_id,response,event\na,5,\n", "responses/batch"))
    ok(api.upload("patient_id,response,event\na,5,no\na,9,yes\n", "responses/batch"), 201)
    assert ok(api.get("patients/a"))["response"] == {"value": 9, "event": True}


def test_a_large_import_that_fails_stores_nothing_and_can_be_sent_again(api, database_url):
    frame = patients(api.create(), 150)
    with outsider(database_url) as other:
        other.exec_driver_sql("ALTER TABLE responses RENAME TO away")
        refused(api.upload(frame), 503, "unavailable")
        other.exec_driver_sql("ALTER TABLE away RENAME TO responses")
        assert (api.items("patients"), other.exec_driver_sql("SELECT count(*) FROM patients").scalar()) == ([], 0)
        ok(api.upload(frame), 201)
        stored = other.exec_driver_sql("SELECT id, arm, value FROM patients JOIN responses USING (trial, number)")
        assert set(stored) == set(frame[["patient_id", "arm", "response"]].itertuples(index=False))
