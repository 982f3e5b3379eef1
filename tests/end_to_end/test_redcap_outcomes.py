"""The REDCap link in a trial with further outcomes, against a stand-in server."""

import pytest

from caraway.client.redcap import server
from tests.end_to_end.test_redcap import BASELINE, BODY, MAPPING, WEEK_12, Both, measure, project, screen
from tests.support.bundles import assert_sound
from tests.support.redcap import field

WEEK_4 = "week_4_arm_1"
OUTCOMES = [
    {"name": "early", "family": "gaussian", "better": "higher", "min": 0, "max": 100},
    {"name": "relapse", "family": "exponential", "better": "higher"},
]
SEVERAL = {
    **MAPPING,
    "columns": {**MAPPING["columns"], "early": "score"},
    "rows": {
        **MAPPING["rows"],
        "early": {"redcap_event_name": WEEK_4, "outcome_complete": "2"},
        "relapse": {"course_complete": "2"},
    },
}


@pytest.fixture
def redcap(monkeypatch):
    monkeypatch.setattr(server, "SECONDS_BETWEEN_REQUESTS", 0)
    with project() as redcap:
        redcap.dictionary += [
            field("relapse", "course", validation="number"),
            field("relapse_event", "course", "yesno"),
        ]
        redcap.header += ["relapse", "relapse_event", "course_complete"]
        redcap.form_events += [
            {"unique_event_name": WEEK_4, "form": "outcome"},
            {"unique_event_name": WEEK_12, "form": "course"},
        ]
        yield redcap


def responses(both):
    patient = both.patient("1")
    held = (patient, *patient["outcomes"].values())
    return [each["response"] and tuple(each["response"].values()) for each in held]


def test_each_outcome_is_recorded_followed_up_corrected_and_retracted_on_its_own(lite, redcap):
    both = Both(lite, redcap, BODY | {"outcomes": OUTCOMES}, SEVERAL)
    screen(redcap, "1")
    week_4 = redcap.row("1", WEEK_4)
    week_4.update(score="40", outcome_complete="0")
    assert both.sync() == ({"randomised": 1}, {})
    week_4["outcome_complete"] = "2"
    assert (both.sync(), responses(both)) == (({"responses": 1}, {}), [None, (40,), None])
    measure(redcap, "1", 60)
    week_12 = redcap.row("1", WEEK_12)
    week_12.update(relapse="30", relapse_event="0", course_complete="2")
    assert both.sync() == ({"responses": 2}, {})
    assert both.sync() == ({}, {})

    week_4["score"] = "400"
    week_12.update(relapse="45", relapse_event="1")
    counts, notices = both.sync()
    assert (counts, responses(both)) == ({"responses": 1}, [(60,), (40,), (45, True)])
    assert "a response to early that cannot be read" in notices["1"]
    assert "400" not in notices["1"]
    week_4["score"] = "41"
    assert (both.sync(), responses(both)[1]) == (({"corrected": 1}, {}), (41,))
    week_4.update(score="", outcome_complete="0")
    assert "It was kept" in both.sync()[1]["1"]
    week_4["outcome_complete"] = "2"
    assert (both.sync(), responses(both)) == (({"retracted": 1}, {}), [(60,), None, (45, True)])
    assert_sound(lite)


def test_a_new_record_with_an_old_id_is_told_apart_by_a_further_outcome(lite, redcap):
    both = Both(lite, redcap, BODY | {"outcomes": OUTCOMES}, SEVERAL)
    screen(redcap, "1")
    redcap.row("1", WEEK_4).update(score="40", outcome_complete="2")
    both.sync()
    redcap.rows.clear()
    screen(redcap, "1")
    assert "left alone" in both.sync()[1]["1"]
    assert "given" not in redcap.row("1", BASELINE)


@pytest.mark.parametrize(
    ("mapping", "findings"),
    [
        (SEVERAL, [("score", False)]),
        (MAPPING, [("relapse", False), ("early", False)]),
        ({**SEVERAL, "columns": {**SEVERAL["columns"], "relapse_event": "gone"}}, [("gone", True)]),
        (
            {
                **SEVERAL,
                "rows": {**SEVERAL["rows"], "early": {"redcap_event_name": "week_5_arm_1", "outcome_complete": "2"}},
            },
            [("score", False), ("redcap_event_name", True)],
        ),
    ],
)
def test_the_check_covers_each_outcome(lite, redcap, mapping, findings):
    assert Both(lite, redcap, BODY | {"outcomes": OUTCOMES}, mapping).check() == findings
