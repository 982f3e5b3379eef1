"""What the report says of how patients were allocated, against the ledger's entries."""

import json
import re
from itertools import groupby

import numpy as np
import pytest

from caraway.design import Design
from caraway.presentation.allocation_history import allocation_history_grids
from caraway.report import Report
from caraway.report.chances import chance_curves
from tests.service.test_curves import BY_SEX, analysed
from tests.support.api import design, ok
from tests.support.trials import any_design, patients, run

ARMS = ["armone", "armtwo", "armthree"]


def amend(api, **changes):
    return ok(api.post("amendments", {**changes, "reason": "The committee doubts armthree"}), 201)


def words(api, **options):
    grids = allocation_history_grids(Report.model_validate(api.report(**options)), Design.parse(ok(api.get(""))))
    return " ".join(cell for grid in grids for row in grid.rows for cell in row)


def allocations(api):
    return [entry["body"] for entry in api.items("ledger") if entry["kind"] == "allocation"]


def test_the_facts_are_those_of_the_ledger(lite):
    body = any_design("gaussian", arms=ARMS, burn_in=3, allocation={"update_every": 4, "floor": 0.1})
    body["covariates"][0]["steers"] = False
    lite.create(body)
    table = patients(body, 70, effect=1)
    ok(lite.upload(table[:3].assign(response=np.nan)), 201)
    run(lite, table[3:6])
    by_hand = {"id": "m", "covariates": {"age": 50, "sex": "male"}, "arm": "armone", "reason": "No network"}
    ok(lite.post("manual-allocations", by_hand), 201)
    run(lite, table[6:40])
    before = lite.report()
    amend(lite, allocation={"floor": 0.05}, drop_arms=["ARMTHREE"])
    amend(lite, add_arms=["armfour"], drop_arms=["armthree"])
    amend(lite, max_patients=500, allocation={"floor": 0.05})
    run(lite, table[40:])

    history = lite.report()["allocation_history"]
    entries = allocations(lite)
    adapted = [entry for entry in entries if entry["phase"] != "burn_in"]
    chances = [chance for entry in adapted for chance in entry["probabilities"] if chance]
    assert (history["least_chance"], history["greatest_chance"]) == (min(chances), max(chances))
    assert history["adapted_after"] == adapted[0]["number"] - 1 == 13
    assert history["fits"] == len(list(groupby(entry["fit"] for entry in adapted))) > 10
    assert (history["imported"], history["manual"], history["steering_covariates"]) == (3, 1, ["sex"])
    for name, phase in {"in_burn_in": "burn_in", "by_the_rule": "adaptive", "by_the_fallback": "fallback"}.items():
        assert history[name] == sum(entry["phase"] == phase for entry in entries)
    assert [(change["kind"], change["arm"], change["after_patient"]) for change in history["changes"]] == [
        ("arm_dropped", "armthree", 41),
        ("settings", None, 41),
        ("arm_added", "armfour", 41),
    ]
    said = words(lite)
    assert "New settings: floor 0.05. Until then: floor 0.1." in said
    for fact in ("began after patient 13.", "every 4 responses", "is now 5.0%", "also adjusted for age", "doubts"):
        assert fact in said
    assert lite.report(at=before["ledger_position"])["allocation_history"] == before["allocation_history"]
    assert lite.report(exclude="manual")["allocation_history"] == history
    assert "They include the 1 whom" in words(lite, exclude="manual")


def test_subgroups_have_their_own_changes_and_chances(lite):
    body = any_design("gaussian", arms=ARMS, burn_in=4, subgroups=BY_SEX)
    lite.create(body)
    table = patients(body, 100, effect=1)
    run(lite, table[:50])
    amend(lite, drop_arms=["armthree"], subgroup="men")
    run(lite, table[50:])
    amend(lite, close_subgroups=["women"])
    assert "After patient 50 The arm armthree was dropped in the subgroup men." in words(lite)
    assert "After patient 100 The subgroup women was closed." in words(lite)

    entries = allocations(lite)
    women, men = chance_curves(analysed(lite).snapshot)
    for curve, sex in ((women, "female"), (men, "male")):
        members = [entry for entry in entries if entry["covariates"]["sex"] == sex and entry["phase"] != "burn_in"]
        for index, (first, last) in enumerate(curve.patients.T):
            in_run = np.array([entry["probabilities"] for entry in members if first <= entry["number"] <= last])
            expected = [in_run.mean(0), in_run.min(0), in_run.max(0)] if first > 12 else np.full((3, 3), 1 / 3)
            found = [curve.mean[:, index], curve.least[:, index], curve.greatest[:, index]]
            assert np.nan_to_num(found) == pytest.approx(np.array(expected))
    assert np.isnan(men.mean[2]).tolist() == (men.patients[0] > 50).tolist()

    coded = lite.report(coded=True)["allocation_history"]
    assert [change["subgroup"] for change in coded["changes"]] == ["men", "women"]
    assert "An arm was dropped in the subgroup men." in words(lite, coded=True)
    assert not re.search("|".join(ARMS), json.dumps(coded))


def test_a_fixed_rule_has_a_sentence_and_no_plot_and_a_coded_report_no_ratio(lite):
    body = any_design(rule="minimisation", allocation={"weights": [1, 2]})
    lite.create(body)
    run(lite, patients(body, 10))
    amend(lite, allocation={"weights": [1, 3]})
    assert "It balances the arms over sex." in words(lite)
    assert "weights 1 : 3" in words(lite)
    assert "Adaptation" not in words(lite)
    assert " : " not in words(lite, coded=True)
    assert chance_curves(analysed(lite).snapshot) == []


def test_a_trial_with_no_patients_has_its_method(lite):
    lite.create(design())
    assert "No patient has been allocated adaptively." in words(lite)
    assert "Nobody has been enrolled yet." in words(lite)
