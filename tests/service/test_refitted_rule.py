"""The learned rule under fixed rules and imports, with covariates that do not steer, and with stopped subgroups."""

import numpy as np
import pytest
import statsmodels.api as sm

from benchmarks.refitted_rule import BLOCKS, FOR_MEN, World, rates
from caraway.design import Design
from caraway.stats.inference.learned import refit_sizes
from tests.service.test_curves import BY_SEX
from tests.service.test_learned_rule import WHY, assert_agrees, enrol, words
from tests.support.api import design, ok
from tests.support.trials import any_design, patients


def by_least_squares(api, leave_out=()):
    """Each arm's patients, gain and standard error, for two arms at 1 : 1 and a normal response."""
    rows = [row for row in api.items("patients") if row["id"] not in leave_out]
    x = np.array([[1, row["covariates"]["age"], row["covariates"]["sex"] == "male"] for row in rows], float)
    y = np.array([row["response"]["value"] for row in rows])
    arm = np.array([row["arm"] == "treatment" for row in rows], int)
    sizes = [round(20 * (len(rows) / 20) ** (step / 7)) for step in range(7)]
    differences = []
    for patient in range(20, len(rows)):
        size = max(size for size in sizes if size <= patient)
        earlier = [np.flatnonzero(arm[:size] == k) for k in (0, 1)]
        means = np.array([sm.OLS(y[on_arm], x[on_arm]).fit().params @ x[patient] for on_arm in earlier])
        scores = means.clip(y.min(), y.max())
        scores[arm[patient]] += 2 * (y[patient] - scores[arm[patient]])
        differences.append(scores[means.argmax()] - scores)
    return [(len(each), each.mean(), each.std() / np.sqrt(len(each))) for each in np.transpose(differences)]


def crossover(body, size):
    """Simulated patients: the last arm is the higher in men, and the lower in women."""
    table = patients(body, size, effect=0)
    table["response"] += np.where(table.sex == "male", 1, -1) * (table.arm == body["arms"][-1])
    return table


def test_a_fixed_rule_is_scored_by_fits_to_earlier_patients(lite):
    lite.create(any_design("gaussian", rule="blocks"))
    enrol(lite, "gaussian", 0, 90)
    rule = lite.report()["learned_rule"]
    assert_agrees(rule, by_least_squares(lite))
    assert (rule["patients"], rule["refitted"], rule["personalising_helps"]) == (70, 70, True)
    assert "a fit to earlier patients alone" in words(lite)
    ok(lite.post("patients/p5/withdrawal", WHY))
    assert_agrees(lite.report(exclude="withdrawn")["learned_rule"], by_least_squares(lite, leave_out=["p5"]))
    ok(lite.put("patients/p10/covariates", {"covariates": {"age": 110}, **WHY}))
    assert lite.report()["learned_rule"]["gains"] == rule["gains"]


@pytest.mark.parametrize("sorted_by", ["arm", "response"])
def test_a_sorted_file_gives_the_true_gain(lite, sorted_by):
    body = any_design("gaussian", control=False)
    lite.create(body)
    ok(lite.upload(crossover(body, 1000).sort_values(sorted_by)), 201)
    rule = lite.report()["learned_rule"]
    assert [gain["estimate"] for gain in rule["gains"]] == pytest.approx([0.45, 0.5], abs=0.07)
    assert rule["refitted"] == 938
    assert "shuffled order" in words(lite)
    key = ok(lite.get("arm-codes"))["codes"]
    coded = {key[gain["versus"]]: gain["estimate"] for gain in lite.report(coded=True)["learned_rule"]["gains"]}
    assert coded == pytest.approx({gain["versus"]: gain["estimate"] for gain in rule["gains"]})


def test_groups_split_only_on_covariates_that_steer(lite):
    body = any_design("gaussian")
    body["covariates"][0]["steers"] = False
    lite.create(body)
    # Age comes first, and here it tells the patients apart as well as sex does.
    table = crossover(body, 200)
    table["age"] += 50 * (table.sex == "male")
    ok(lite.upload(table), 201)
    assert "Where sex is female: control. Where sex is male: treatment." in words(lite)


def test_the_present_rule_offers_no_arm_that_is_stopped_in_a_subgroup(lite):
    body = any_design("gaussian", arms=["a", "b", "c"], subgroups=BY_SEX)
    lite.create(body)
    ok(lite.upload(crossover(body, 300)), 201)
    assert "Where sex is male: c." in words(lite)
    ok(lite.post("amendments", {"drop_arms": ["c"], "subgroup": "men", **WHY}), 201)
    groups = lite.report()["learned_rule"]["groups"]
    assert {group["subgroup"] for group in groups} == {"women", "men"}
    assert not any(group["shares"][2] for group in groups if group["subgroup"] == "men")
    assert "In the subgroup men, nobody gets c now." in words(lite)
    ok(lite.post("amendments", {"close_subgroups": ["women"], **WHY}), 201)
    assert {group["subgroup"] for group in lite.report()["learned_rule"]["groups"]} == {"men"}
    assert "The subgroup women is closed." in words(lite)


def test_the_refits_are_few():
    model = Design.parse(design()).model
    assert [len(refit_sizes(model, size)) for size in (20, 21, 400, 10_000, 100_000)] == [0, 1, 13, 3, 2]


def test_the_intervals_hold_their_level_under_blocks():
    coverage, helps = rates(World(BLOCKS, FOR_MEN), 500, seed=1)
    assert 0.92 < coverage < 0.98
    assert helps <= 0.025
