"""Further outcomes, and the worlds in which data arrive unevenly."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import caraway
from caraway.errors import Invalid
from caraway.presentation.study_page import simulation_page
from caraway.simulation.population import load
from caraway.simulation.replicate_table import RowWriter
from caraway.simulation.runner import NEVER, draw_inputs, run
from caraway.simulation.study import run_study
from caraway.stats.models.families import FAMILIES
from tests.support.trials import any_design, any_scenario

EXAMPLE = Path(__file__).parents[2] / "examples" / "early_outcome.toml"


def with_outcome(family="binomial", patients=60, steers=True, body=None, outcome=(), **world):
    own = any_design(family, response=outcome)
    body = body or any_design("gaussian", burn_in=5)
    body["outcomes"] = [{"name": "early", **own["response"]}]
    if steers:
        body["allocation"]["outcome"] = "early"
    truth = any_scenario(own, patients)["truth"]
    return any_scenario(body, patients, outcomes={"early": {"truth": truth, **world}})


def drawn(scenario, seed=1, trials=1):
    return draw_inputs(load(scenario), seed, range(trials))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_correlation_keeps_an_outcomes_own_distribution(family):
    alone = drawn(with_outcome(family, 4000), seed=2).responses("early")
    inputs = drawn(with_outcome(family, 4000, correlation=-0.8))
    tied = inputs.responses("early")
    assert stats.ks_2samp(alone.y.ravel(), tied.y.ravel(), method="asymp").pvalue > 0.001
    assert stats.spearmanr(tied.y.ravel(), (inputs.y - inputs.means).ravel()).statistic < -0.5


def test_two_normal_outcomes_have_the_correlation_that_was_asked_for():
    inputs = drawn(with_outcome("gaussian", 4000, correlation=0.6))
    noise = [(each.y - each.means).ravel() for each in (inputs.responses(), inputs.responses("early"))]
    assert np.corrcoef(noise)[0, 1] == pytest.approx(0.6, abs=0.025)
    assert np.var(noise, axis=1) == pytest.approx([0.3, 0.3], abs=0.02)


def test_an_outcome_that_does_not_steer_changes_nothing_else():
    scenario = with_outcome(steers=False)
    found = caraway.simulate(scenario, 10, 1, jobs=1)
    alone = caraway.simulate({**scenario, "outcomes": {}}, 10, 1, jobs=1)
    assert found["comparisons"] == alone["comparisons"]
    assert [outcome["name"] for outcome in found["outcomes"]] == ["early"]
    assert "outcomes" not in alone


def test_the_example_follows_its_guide_for_good_or_ill():
    rows = io.StringIO()
    population = load(EXAMPLE)
    for name in ("useless guide", "null"):
        del population.worlds[name]
    study = run_study(population, 20, seed=1, jobs=1, observe=RowWriter(rows))
    (by_culture, by_cure, blocks), (misled, *_) = (truth.designs for truth in study.truths)
    assert by_culture.best_arm.mean > by_cure.best_arm.mean > blocks.best_arm.mean > misled.best_arm.mean
    liver = blocks.outcomes[1]
    assert liver.mean == pytest.approx(special.expit([-2.9, -2.4]).mean(), abs=3 * liver.mc_error)
    assert by_culture.coefficients[0].truth == 0.6
    assert float(next(csv.DictReader(io.StringIO(rows.getvalue())))["outcome.culture"]) > 0.4
    page = simulation_page(study)
    assert "Mean of liver" in page
    assert "Outcome culture. Correlation with the response" in page


def test_a_plan_shares_patients_out_by_the_outcome_that_steers():
    scenario = with_outcome()
    as_response = caraway.plan(any_scenario(any_design(allocation={"strength": 1.5}), 60))
    plan = caraway.plan(scenario)
    assert plan["target"] == pytest.approx(as_response["target"], abs=1e-4)
    assert np.allclose(plan["sigma"], as_response["sigma"], atol=1e-3)
    assert plan["comparisons"][0]["difference"] == pytest.approx(0.3)
    with pytest.raises(Invalid, match=r"outcomes\.early\.loss: is outside the theory"):
        caraway.plan(with_outcome(loss={"control": {"age": 1}}))


def test_a_censored_outcome_can_steer_in_a_trial_whose_subgroups_close():
    subgroups = [{"name": sex, "where": {"sex": [sex]}} for sex in ("female", "male")]
    monitoring = {"looks": [0.6], "futility": {}, "sides": 1}
    body = any_design("gaussian", burn_in=5, subgroups=subgroups, max_patients=120, monitoring=monitoring)
    world = {"correlation": 0.5, "visit_days": {"control": 7}, "loss": {"treatment": {"intercept": -2}}}
    scenario = with_outcome("exponential", 120, body=body, outcome={"unit": "weeks"}, **world)
    scenario |= {"patients_per_day": 1, "drop_in_subgroups": {"male": {"treatment": 0.5}}}
    found = caraway.simulate(scenario, 8, 1, jobs=1)
    assert found["allocation"]["mean"][1] > 0.5
    assert found["looks"]["outcomes"][0]["mean"] > 1


def test_the_first_case_that_fits_sets_the_delay_and_the_window_is_the_default():
    cases = [{"arm": "control", "at_least": 1, "delay": 2}, {"at_least": 1, "delay": 5}]
    body = any_design(response={"window_days": 90})
    inputs = drawn(any_scenario(body, 100, patients_per_day=0.5, delay_if=cases))
    assert np.array_equal(inputs.arrival - np.arange(100)[:, None], np.where(inputs.y == 1, [2, 5], 45))


def test_loss_goes_by_the_arm_and_the_covariates():
    loss = {"treatment": {"intercept": -1, "sex[male]": 1}}
    inputs = drawn(any_scenario(any_design(), 8000, loss=loss))
    men = inputs.levels[0, :, 0] == 1
    lost = inputs.arrival[0] == NEVER
    assert not lost[:, 0].any()
    assert [lost[~men, 1].mean(), lost[men, 1].mean()] == pytest.approx(special.expit([-1, 0]), abs=0.025)

    times = drawn(any_scenario(any_design("exponential"), 8000, loss=loss, censoring={}))
    assert times.extra[0, :, 0].all()
    hazard = (1 - times.extra[0, ~men, 1]).sum() / times.y[0, ~men, 1].sum()
    assert hazard == pytest.approx(np.exp(-1), rel=0.06)


def test_a_level_is_filled_in_for_a_share_that_depends_on_the_response():
    body = any_design(rule="complete")
    body["covariates"][1]["levels"].append("not known")
    shares = [{"at_least": 1, "share": 0.9}, {"share": 0.3}]
    late = {"unknown": {"sex": 0.6}, "filled_in": {"sex": {"until_then": "not known", "shares": shares}}}
    scenario = any_scenario(body, 100, **late, truths={"corrected": {"adjust_for": "corrected"}})
    scenario["covariates"]["sex"]["probabilities"].append(0)
    for world, expected in zip(load(scenario).worlds.values(), ([0.6, 0.6], [0.42, 0.06]), strict=True):
        cohort = run(world.scenario, world.scenario.design, draw_inputs(world, 1, range(60))).cohort
        unknown = cohort.levels[:, :, 0] == 2
        assert [unknown[cohort.y == value].mean() for value in (0, 1)] == pytest.approx(expected, abs=0.03)


def plain(family="binomial", response=(), **world):
    return any_scenario(any_design(family, response=response, max_patients=60), 60, **world)


LATE_SEX = {"unknown": {"sex": 0.5}}
REFUSED = [
    ("outcomes.late", plain(outcomes={"late": {}})),
    ("outcomes.early", with_outcome() | {"outcomes": {}}),
    ("outcomes.early.truth", with_outcome(truth={})),
    ("outcomes.early.truth.treatment", with_outcome(truth={"control": {}})),
    ("outcomes.early.correlation", with_outcome(correlation=1.1)),
    ("outcomes.early.censoring", with_outcome(censoring={"rate": 1})),
    ("truths.t.outcomes.early.delay", with_outcome() | {"truths": {"t": {"outcomes": {"early": {"delay": -1}}}}}),
    ("design.outcomes.0.unit", with_outcome("exponential") | {"patients_per_day": 1}),
    ("patients_per_day", plain(response={"window_days": 9}, looks=[0.5])),
    ("patients_per_day", plain("exponential", patients_per_day=1)),
    ("patients_per_day", plain("exponential", {"unit": "days"}, patients_per_day=1, accrual=1)),
    ("delay_if.0.arm", plain(delay_if=[{"arm": "other", "delay": 1}])),
    ("delay_if.0.delay", plain(delay_if=[{"delay": -1}])),
    ("delay_if.0.below", plain(delay_if=[{"at_least": 1, "below": 1, "delay": 1}])),
    ("delay_if.0", plain("exponential", delay_if=[{"below": 1, "delay": 1}])),
    ("visit_days", plain(visit_days={"control": 30}, patients_per_day=1)),
    ("visit_days", plain("exponential", visit_days={"control": 30}, accrual=1)),
    ("visit_days.other", plain("exponential", {"unit": "days"}, visit_days={"other": 30}, accrual=1)),
    ("loss.other", plain(loss={"other": {}})),
    ("loss.control.weight", plain(loss={"control": {"weight": 1}})),
    ("unknown.sex", plain(**LATE_SEX)),
    ("filled_in.weight", plain(filled_in={"weight": {"shares": []}})),
    ("filled_in.sex.until_then", plain(**LATE_SEX, filled_in={"sex": {"shares": []}})),
    ("adjust_for", plain(adjust_for="corrected")),
]


@pytest.mark.parametrize(("field", "scenario"), REFUSED, ids=[field for field, _ in REFUSED])
def test_a_bad_setting_is_refused_by_name(field, scenario):
    with pytest.raises(Invalid) as refusal:
        caraway.simulate(scenario, 2, 1, jobs=1)
    assert refusal.value.errors[0]["field"] == field
