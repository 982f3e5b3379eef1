"""A column with one answer beside empty cells may be a flag, which would put every arm at 100%."""

import pytest

from tests.service.test_table_meanings import FLAG, Trial, lines, upload
from tests.support.api import ok
from tests.support.console import as_token, words

FLAGGED = "patient_id,response / P1,Y / P2, / P3,Y / P4,"
RASH = [{"name": "rash", "family": "binomial", "better": "lower"}]


def queried(reply):
    assert reply.is_success, reply.text
    return [(each["code"], each["patient"], each["row"], each["column"]) for each in reply.json().get("warnings", ())]


def test_a_batch_is_stored_with_a_warning_that_names_the_remedy(lite):
    trial = Trial(lite)
    reply = trial.send(FLAGGED)
    assert queried(reply) == [("one_answer_only", "P2", 3, "response")]
    assert "fill those cells in, or say so in a mapping" in reply.json()["warnings"][0]["message"]
    assert reply.json()["recorded"] == 2
    assert queried(trial.send(FLAGGED)) == []


def test_an_import_is_queried_for_a_further_outcome_too(lite):
    lite.create(covariates=[], outcomes=RASH)
    reply = lite.upload(lines("patient_id,arm,response,rash / S1,,, / P1,control,1,Y / P2,treatment,0,"))
    assert queried(reply) == [("one_answer_only", "P2", 4, "rash")]
    assert ok(reply, 201)["warnings"][0]["outcome"] == "rash"


@pytest.mark.parametrize(
    ("table", "mapping"),
    [
        ("patient_id,response / P1,Y / P2,N / P3,", None),
        ("patient_id,response / P1,Y / P2,Y / P1, / not-enrolled,", None),
        ("patient_id,outcome,response / P1,rash,Y / P2,response,1", None),
        (FLAGGED, FLAG),
        (FLAGGED, {"values": {"response": {"Y": True, "": None}}}),
        ("patient_id,response / P1,Y / P2,-99", {"missing": ["-99"]}),
    ],
)
def test_a_table_that_leaves_no_doubt_is_not_queried(lite, table, mapping):
    assert queried(Trial(lite, outcomes=RASH).send(table, mapping)) == []


def test_a_mapping_that_is_silent_on_empty_cells_is_queried(lite):
    reply = Trial(lite).send(FLAGGED + " / P1,", {"missing": ["-99"]})
    assert queried(reply) == [("one_answer_only", "P2", 3, "response")]


def test_the_console_saves_only_after_the_tick(lite):
    Trial(lite)
    browser = as_token(lite)
    page = words(upload(browser, "upload", FLAGGED))
    assert "I have checked" in page
    assert page.count("every answer is the same") == 1
    assert not any(each["response"] for each in lite.items("patients"))
    upload(browser, "upload", FLAGGED, sure="yes")
    assert sum(bool(each["response"]) for each in lite.items("patients")) == 2
