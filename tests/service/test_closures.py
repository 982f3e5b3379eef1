"""An arm can be dropped in one subgroup, or a subgroup closed, and the rest of the trial goes on."""

import numpy as np
import pytest

from caraway.ledger.state import replay
from caraway.store.chains import LEDGER
from tests.support.api import design, faults, ok, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.closures import ARMS, BODY, SUBGROUPS, amend, drop, man, woman
from tests.support.trials import ADAPTIVE, any_design, patients, rules_for, run


def reloaded(api):
    with api.service.database.connect() as connection:
        return replay(LEDGER.read(connection, api.trial, 1, 10**6))


@pytest.mark.parametrize("rule", [rule for rule in rules_for("binomial") if rule != "probit"])
def test_an_arm_dropped_in_a_subgroup_has_no_chance_there_under_any_rule(lite, rule):
    body = any_design(rule=rule, arms=ARMS, subgroups=SUBGROUPS)
    lite.create(body | ({"burn_in": 4} if rule in ADAPTIVE else {}))
    frame = patients(body, 30)
    run(lite, frame[:5])
    drop(lite, "lowdose", "men")
    replies = run(lite, frame[5:])
    is_man = (frame.sex == "male").to_numpy()
    chances = np.array([reply["probabilities"]["lowdose"] for reply in replies])
    assert not chances[is_man[5:]].any()
    assert chances[~is_man[5:]].any()
    assert not any(patient.get("ineligible") for patient in lite.items("patients"))
    cohort = reloaded(lite).caught_up_randomiser().cohort
    is_barred = is_man & (np.arange(30) >= 5)
    assert (cohort.chance[0, :, 1] == 0).tolist() == is_barred.tolist()
    assert cohort.barred[0].tolist() == (2 * is_barred).tolist()
    assert_sound(lite)


def test_a_patient_of_a_closed_subgroup_uses_up_no_draw_and_a_retry_is_still_answered(api):
    api.create(BODY)
    first = ok(man(api, "early"), 201)
    ok(amend(api, close_subgroups=["MEN"]), 201)
    assert "men" in refused(man(api, "late"), 409, "subgroup_closed")["detail"]
    refused(api.post("probabilities", {"covariates": {"age": 50, "sex": "male"}}), 409, "subgroup_closed")
    assert ok(man(api, "early")) == first
    assert ok(woman(api, "late"), 201)["number"] == 2
    assert_sound(api)


def test_a_patient_with_under_two_arms_left_is_refused(lite):
    lite.create(BODY)
    drop(lite, "lowdose", "men")
    refused(man(lite, "p", ineligible=["highdose"]), 409, "subgroup_closed")
    assert "ineligible" in faults(man(lite, "p", ineligible=["highdose", "lowdose"]))
    ok(amend(lite, drop_arms=["highdose"]), 201)
    refused(man(lite, "p"), 409, "subgroup_closed")
    assert ok(woman(lite, "p"), 201)["probabilities"] == {"placebo": 0.5, "lowdose": 0.5, "highdose": 0}


def test_an_added_arm_opens_a_subgroup_that_had_too_few_but_not_one_that_was_closed(lite):
    lite.create(BODY, arms=ARMS[:2])
    drop(lite, "lowdose", "men")
    ok(amend(lite, add_arms=["new"]), 201)
    assert ok(man(lite, "p"), 201)["probabilities"] == {"placebo": 0.5, "lowdose": 0, "new": 0.5}
    ok(amend(lite, close_subgroups=["men"]), 201)
    ok(amend(lite, add_arms=["newer"], drop_arms=["newer"], subgroup="women"), 201)
    refused(man(lite, "q"), 409, "subgroup_closed")
    assert ok(woman(lite, "q"), 201)["probabilities"]["newer"] == 0
    assert_sound(lite)


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"close_subgroups": ["children"]}, "close_subgroups", "women, men"),
        ({"drop_arms": ["lowdose"], "subgroup": "children"}, "subgroup", "women, men"),
        ({"drop_arms": ["other"], "subgroup": "men"}, "drop_arms", "placebo"),
        ({"subgroup": "men"}, "subgroup", "needs drop_arms"),
        ({"close_subgroups": ["men", "women"]}, "close_subgroups", "close the trial instead"),
        ({"close_subgroups": ["men"], "drop_arms": ARMS[1:], "subgroup": "women"}, "close_subgroups", "two arms"),
    ],
)
def test_a_closure_that_makes_no_sense_is_refused_by_name(lite, changes, field, words):
    lite.create(BODY)
    assert words in faults(amend(lite, **changes))[field]
    assert len(lite.items("ledger")) == 1


def test_a_drop_for_everyone_may_not_leave_every_subgroup_short_of_arms(lite):
    lite.create(BODY)
    drop(lite, "lowdose", "men")
    drop(lite, "lowdose", "women")
    assert "some subgroup open" in faults(amend(lite, drop_arms=["highdose"]))["drop_arms"]


def test_every_subgroup_may_close_if_some_patients_are_in_none(lite):
    lite.create(BODY, subgroups=SUBGROUPS[:1])
    ok(amend(lite, close_subgroups=["women"]), 201)
    ok(man(lite, "p"), 201)


def test_what_a_design_lacks_cannot_be_amended(lite):
    lite.create(design(arms=ARMS, control=False))
    assert "no subgroups" in faults(amend(lite, close_subgroups=["men"]))["close_subgroups"]
    assert "no subgroups" in faults(amend(lite, drop_arms=["lowdose"], subgroup="men"))["subgroup"]
    assert "needs a control" in faults(amend(lite, add_arms=["new"]))["add_arms"]


def test_a_closure_that_is_sent_twice_is_recorded_once(lite):
    lite.create(BODY)
    for changes in ({"drop_arms": ["lowdose"], "subgroup": "men"}, {"close_subgroups": ["men"]}):
        assert ok(amend(lite, **changes), 201) == ok(amend(lite, **changes))
    ok(amend(lite, drop_arms=["lowdose"], subgroup="men"))
    assert len(lite.items("ledger")) == 3


def test_the_burn_in_does_not_wait_for_an_arm_that_nobody_can_get(lite):
    lite.create(BODY)
    drop(lite, "lowdose", "men")
    ok(amend(lite, close_subgroups=["women"]), 201)
    last = run(lite, patients(BODY, 30).assign(sex="male"))[-1]
    assert (last["phase"], last["probabilities"]["lowdose"]) == ("adaptive", 0)
    assert [subgroup["closed"] for subgroup in lite.report()["subgroups"]] == [True, False]
    assert_sound(lite)


def test_verify_finds_a_closure_that_its_changes_do_not_give(lite):
    lite.create(BODY)
    drop(lite, "lowdose", "men")
    lines = bundle_of(lite)
    next(line for line in lines if line.get("kind") == "amendment")["body"]["dropped_in_subgroups"] = {}
    assert "stops in the subgroups" in verdict_on(rehash(lines)).fault
