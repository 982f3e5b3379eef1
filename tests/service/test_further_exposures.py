"""A count's exposure under another name must not be taken as 1."""

import pytest

from tests.service.test_table_meanings import Trial, lines
from tests.support.api import faults, ok

FALLS = [{"name": "falls", "family": "poisson", "better": "lower"}]


def table(title):
    return f"patient_id,response,falls,{title} / P1,1,3,2.5"


def test_a_column_named_like_its_exposure_is_refused_with_remedies_that_work(lite):
    trial = Trial(lite, outcomes=FALLS)
    for title in ("falls_years", "Falls (days)", "falls_follow_up", "months_falls", "person_years"):
        assert "call it falls_exposure" in faults(trial.send(table(title)))[1, title]
    assert ok(trial.send(table("falls_years"), exposure="", dry_run=True))["recorded"] == 2
    assert trial.send(table("falls_exposure")).is_success
    assert lite.items("patients")[0]["outcomes"]["falls"]["response"] == {"value": 3, "exposure": 2.5}


def test_an_import_is_refused_too(lite):
    lite.create(covariates=[], outcomes=FALLS)
    reply = lite.upload(lines("patient_id,arm,response,falls,falls_years / P1,control,1,3,2.5"))
    assert "would be ignored" in faults(reply)[1, "falls_years"]


@pytest.mark.parametrize("title", ["age_years", "falls_last_year"])
def test_another_column_is_ignored_as_before(lite, title):
    assert ok(Trial(lite, outcomes=FALLS).send(table(title), dry_run=True))["ignored_columns"] == [title]


def test_the_primary_count_is_guarded_in_the_same_way(lite):
    lite.create(covariates=[], response={"family": "poisson", "better": "lower"})
    imported = lines("patient_id,arm,response,person_years / P1,control,,2.5")
    assert "name it with exposure=COLUMN" in faults(lite.upload(imported))[1, "person_years"]
    ok(lite.upload(lines("patient_id,arm / P1,control")), 201)
    for title in ("person_years", "falls_years"):
        batch = lines(f"patient_id,falls,{title} / P1,3,2.5")
        reply = lite.upload(batch, "responses/batch", response="falls")
        assert "name it with exposure=COLUMN" in faults(reply)[1, title]
    batch = lines("patient_id,response,person_years / P1,3,2.5")
    assert ok(lite.upload(batch, "responses/batch", exposure="", dry_run=True))["ignored_columns"] == ["person_years"]
    ok(lite.upload(batch, "responses/batch", exposure="person_years"), 201)
    assert lite.items("patients")[0]["response"] == {"value": 3, "exposure": 2.5}
