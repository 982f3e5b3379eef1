"""An early outcome steers the allocation, and the primary one decides."""

import pytest

from tests.support.api import design, faults, ok
from tests.support.bundles import assert_sound
from tests.support.trials import patients

EARLY = {"name": "early", "family": "binomial", "better": "higher"}
SCORE = {"family": "gaussian", "better": "lower"}


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"outcomes": [EARLY, {**EARLY, "name": "Early"}]}, "outcomes", "twice"),
        ({"outcomes": [{**EARLY, "name": "Age"}]}, "outcomes.0.name", "covariate"),
        ({"outcomes": [{**EARLY, "name": "response"}]}, "outcomes.0.name", "reserved"),
        ({"outcomes": [EARLY], "allocation": {"outcome": "late"}}, "allocation.outcome", "response, early"),
        ({"outcomes": [EARLY], "allocation": {"outcome": "early", "rule": "blocks"}}, "allocation.outcome", "ignores"),
        ({"outcomes": [{**EARLY, "visit_gap_days": 30}]}, "outcomes.0.visit_gap_days", "censored times"),
        ({"response": {**SCORE, "family": "exponential", "visit_gap_days": 30}}, "response.unit", "months"),
        ({"response": {**SCORE, "family": "exponential", "window_days": 30}}, "response.window_days", "visit_gap_days"),
    ],
)
def test_outcomes_that_make_no_sense_are_refused(lite, changes, field, words):
    assert words in faults(lite.post("/v1/trials", design(**changes)))[field]


def test_a_refusal_names_the_outcome(lite):
    lite.create(outcomes=[EARLY])
    ok(lite.enrol("p"), 201)
    assert '"late"' in faults(lite.respond("p", 1, outcome="late"))["outcome"]
    assert "early must be" in faults(lite.respond("p", 2, outcome="EARLY"))["value"]


def test_allocation_is_that_of_a_trial_whose_response_is_the_early_outcome(lite):
    allocation = {"update_every": 3}
    frame = patients(design(), 40)
    chances = []
    for body, outcome in (
        (design(id="plain", allocation=allocation), "response"),
        (design(response=SCORE, outcomes=[EARLY], allocation={**allocation, "outcome": "early"}), "early"),
    ):
        lite.create(body, burn_in=5)
        chances.append([])
        for row in frame.itertuples():
            chances[-1].append(ok(lite.enrol(row.patient_id, age=row.age, sex=row.sex), 201)["probabilities"])
            ok(lite.respond(row.patient_id, row.response, outcome=outcome), 201)
            if outcome == "early":
                ok(lite.respond(row.patient_id, row.age), 201)
    assert chances[0] == chances[1]
    assert len({chance["control"] for chance in chances[1]}) > 20
    assert_sound(lite)
