"""Simulated trials with subgroups, with no control, and with covariates that do not steer."""

import csv
import io

import numpy as np
import pytest
from scipy.special import expit

import caraway
from caraway.errors import Invalid
from caraway.presentation.studies import operating_characteristics, simulation_grids
from caraway.presentation.study_page import simulation_page
from caraway.simulation.inputs import draw_inputs, with_stops
from caraway.simulation.population import load
from caraway.simulation.replicate_table import RowWriter
from caraway.simulation.runner import run
from caraway.simulation.study import run_study
from tests.support.trials import any_design, any_scenario

BY_SEX = [{"name": sex, "where": {"sex": [sex]}} for sex in ("female", "male")]
MONITORED = {"sides": 1, "looks": [0.5], "futility": {}}


def by_sex(women, men, family="gaussian", patients=160, plan=MONITORED, rule="complete", **more):
    """The arm adds so much to η in each sex."""
    body = any_design(family, rule=rule, arms=["a", "b"], subgroups=BY_SEX, max_patients=patients, monitoring=plan)
    scenario = any_scenario(body, patients, 0, **more)
    coefficients = scenario["truth"]["b"]["coefficients"]
    coefficients["intercept"] += women
    coefficients["sex[male]"] += men - women
    return scenario


def no_control(*effects, **more):
    body = any_design("gaussian", rule="complete", arms=list("abc"), control=False)
    scenario = any_scenario(body, 90, 0, **more)
    for arm, effect in zip("abc", effects, strict=True):
        scenario["truth"][arm]["coefficients"]["intercept"] += effect
    return scenario


def rows_of(scenario, replicates):
    file = io.StringIO()
    run_study(load(scenario), replicates, 1, 1, observe=RowWriter(file))
    return list(csv.DictReader(io.StringIO(file.getvalue())))


def test_each_hypothesis_has_its_own_truth_and_the_final_look_alone_tests_it():
    looks = caraway.simulate(by_sex(0, 1.5, "binomial", plan={}), 200, 1, jobs=1)["looks"]
    women, men = looks["hypotheses"]
    age = 0.1 * np.linspace(-2, 2, 2001)
    assert (women["subgroup"], women["truth"], women["null_is_true"]) == ("female", 0, True)
    assert men["truth"] == pytest.approx((expit(1.3 + age) - expit(-0.2 + age)).mean(), abs=1e-4)
    assert not men["null_is_true"]
    assert looks["familywise_error"] == pytest.approx(women["rejection"])
    assert women["rejection"]["mean"] < 0.1 < 0.6 < men["rejection_for_benefit"]["mean"]
    assert looks["sample_size"]["mean"] == 160


def test_hazards_that_are_alike_in_a_subgroup_make_a_true_null_there():
    scenario = by_sex(0.7, 0, "exponential", plan={"max_events": 100})
    for arm in scenario["truth"].values():
        arm["coefficients"]["age"] = 0
    women, men = caraway.simulate(scenario, 4, 1, jobs=1)["looks"]["hypotheses"]
    assert (women["null_is_true"], men["null_is_true"]) == (False, True)
    assert women["truth"] == pytest.approx(0.7, abs=0.005)


def test_a_closed_subgroups_places_go_to_the_open_one_which_gains_power():
    obeyed = caraway.simulate(by_sex(-0.6, 0.3), 300, 1, jobs=1)["looks"]
    unheeded = caraway.simulate(by_sex(-0.6, 0.3, plan={"sides": 1, "looks": [0.5]}), 300, 1, jobs=1)["looks"]
    assert obeyed["hypotheses"][0]["futility"]["mean"] > 0.95
    # Men are 40% of those who come, so their 64 become 112.
    assert obeyed["hypotheses"][1]["rejection"]["mean"] > unheeded["hypotheses"][1]["rejection"]["mean"] + 0.1
    assert obeyed["response"]["mean"] > unheeded["response"]["mean"] + 0.1


def test_replacements_are_the_open_subgroups_patients_at_the_same_sites():
    scenario = by_sex(0, 1, drift=2, site_sd=1)
    scenario["design"]["sites"] = ["x", "y"]
    before = draw_inputs(load(scenario), 1, range(100))
    stops = before.stops.copy()
    stops[:, 0, 1] = 50
    after = with_stops(before, stops)
    replaced = (before.subgroup == 0) & (np.arange(160) >= 50)
    assert (after.subgroup[:, 50:] == 1).all()
    assert np.array_equal(after.y[~replaced], before.y[~replaced])
    assert np.array_equal(after.levels[:, :, 1], before.levels[:, :, 1])
    age = after.x[replaced][:, 1]
    assert len(set(age)) == len(age)
    assert (age.mean(), age.std()) == pytest.approx((0, 4 / 12**0.5), abs=0.05)
    noise = after.y[replaced] - (after.shift[replaced] + 0.1 * age)[:, None] - [1.2, 2.2]
    assert (noise.mean(), noise.var()) == pytest.approx((0, 0.3), abs=0.02)


def test_a_trial_is_the_same_whatever_its_batch():
    scenario = by_sex(0, 0.2, rule="softmax", delay={"distribution": "uniform", "low": 0, "high": 20})
    few, many = rows_of(scenario, 5), rows_of(scenario, 30)[:5]
    assert any(float(row["found_futile.b/female"]) != float(row["found_futile.b/male"]) for row in few)
    for name in ("sample_size", "response_until_stopping", "stopping_error.b/male", "arm_crossed.b/male"):
        assert [float(row[name]) for row in few] == pytest.approx([float(row[name]) for row in many], rel=1e-6)


def test_a_scenario_can_drop_an_arm_in_a_subgroup_which_retires_its_test_in_everyone():
    scenario = by_sex(1, 1, plan={"everyone": True}, drop_in_subgroups={"male": {"b": 0.5}})
    population = load(scenario)
    trials = run(population.scenario, population.scenario.design, draw_inputs(population, 1, range(5)))
    assert (trials.randomiser.cohort.subgroup[:, 80:] == 0).all()
    women, _, everyone = caraway.simulate(scenario, 20, 1, jobs=1)["looks"]["hypotheses"]
    assert (women["rejection"]["mean"], everyone["rejection"]["mean"], everyone["subgroup"]) == (1, 0, None)


def test_enrolment_ends_when_a_look_and_the_scenario_have_closed_every_subgroup():
    scenario = by_sex(-2, 0.1, plan={"looks": [0.5]}, drop_in_subgroups={"male": {"b": 0.75}})
    assert caraway.simulate(scenario, 10, 1, jobs=1)["looks"]["sample_size"]["mean"] == 120


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"drop_in_subgroups": {"old": {"b": 0.5}}}, "drop_in_subgroups.old"),
        ({"drop_in_subgroups": {"male": {"z": 0.5}}}, "drop_in_subgroups.male.z"),
        ({"drop_in_subgroups": {"male": {"b": 0.5}, "female": {"b": 0.7}}}, "drop_in_subgroups"),
    ],
)
def test_drops_that_make_no_sense_are_refused(changes, field):
    with pytest.raises(Invalid) as refusal:
        load(by_sex(0, 0, **changes))
    assert refusal.value.errors[0]["field"] == field


def test_a_subgroup_that_nobody_is_in_is_refused():
    scenario = by_sex(0, 0)
    scenario["covariates"]["sex"]["probabilities"] = [1, 0]
    with pytest.raises(Invalid, match="subgroup male"):
        caraway.simulate(scenario, 4, 1, jobs=1)


def test_with_no_control_every_pair_is_compared_and_a_tie_has_no_best():
    found = caraway.simulate(no_control(0.8, 0, 0.8), 200, 1, jobs=1)
    pairs = {(pair["arm"], pair["versus"]): pair["truth"] for pair in found["comparisons"]}
    assert pairs == pytest.approx({("b", "a"): -0.8, ("c", "a"): 0, ("c", "b"): 0.8})
    assert all(abs(effect["bias"]["mean"]) < 0.04 for effect in found["effects"])
    looks = found["looks"]
    a, b, c = looks["ranking"]
    assert [(arm["is_best"], arm["is_worst"]) for arm in (a, b, c)] == [(False, False), (False, True), (False, False)]
    assert b["worst"]["mean"] > 0.95
    assert 0 < looks["wrong_best"]["mean"] == pytest.approx(a["best"]["mean"] + c["best"]["mean"])
    assert looks["wrong_best"]["mean"] < 0.1


def test_with_no_control_only_a_best_arm_ends_the_trial():
    tied, clear = (caraway.simulate(no_control(0, b, 2, looks=[0.5]), 30, 1, jobs=1)["looks"] for b in (2, 0))
    assert (tied["rejection"]["mean"], tied["sample_size"]["mean"]) == (1, 90)
    assert clear["endings"]["benefit"]["mean"] == 1
    assert clear["sample_size"]["mean"] < 50


@pytest.mark.parametrize("age_matters", [False, True])
def test_the_theory_is_given_only_where_the_model_that_allocates_is_right(age_matters):
    scenario = any_scenario(any_design("gaussian"), 80)
    scenario["design"]["covariates"][0]["steers"] = False
    for arm in scenario["truth"].values():
        arm["coefficients"]["age"] = 1.0 * age_matters
    found = caraway.simulate(scenario, 100, 1, jobs=1)
    assert {row["term"] for row in found["coefficients"]} == {"intercept", "sex[male]"}
    figures = [row["coverage"]["mean"] for row in found["coefficients"]] + found["allocation"]["theory"]["sd"]
    assert [figure is None for figure in figures] == [age_matters] * 6
    assert ("steers: false" in found.get("wrong_model", "")) == age_matters
    assert found["comparisons"][0]["coverage"]["mean"] > 0.88


def test_designs_with_and_without_a_test_in_everyone_share_the_table_and_the_page():
    alternative = {"id": "all", "monitoring": MONITORED | {"everyone": True}}
    scenario = by_sex(0, 0.5, alternatives=[alternative], truths={"late": {"delay": 10}})
    first, second, *_ = rows_of(scenario, 4)
    assert first["arm_crossed.b"] in ("", "nan")
    assert float(second["arm_crossed.b"]) in (0, 1)
    study = run_study(load(scenario), 4, 1, 1)
    subgroups = [row[2] for row in operating_characteristics(study).rows]
    assert subgroups == ["female", "male", "female", "male", "All patients"] * 2
    assert "Familywise error" in simulation_page(study)


def test_the_tables_name_the_best_and_the_worst():
    study = run_study(load(no_control(0, 2, 4)), 4, 1, 1)
    (ranking,) = (grid for grid in simulation_grids(study) if grid.title == "Best and worst")
    assert ranking.rows[2][1:4] == ["c", "the best", "100.0% (0.0%)"]
    assert "It finds that c is the best arm in 100.0% of trials." in simulation_page(study)
