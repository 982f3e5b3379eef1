"""A further count's exposure under another name must not be taken as 1."""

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
