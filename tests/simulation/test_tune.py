"""The search for a design. Its speed, and what it finds at full size, are in benchmarks/tuning.py."""

import json

import numpy as np
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import caraway
from caraway.cli import app
from caraway.design import Design
from caraway.errors import Invalid
from caraway.presentation.tuning import tuning_sentences
from caraway.simulation.population import load
from caraway.simulation.tuning.bench import Score
from caraway.simulation.tuning.nulls import null_worlds
from caraway.simulation.tuning.results import Tuning
from caraway.simulation.tuning.search import Standings
from tests.support.api import ok


def rates(*risks, patients=80, design=(), **more):
    arms = [f"arm {place}" for place in range(len(risks))]
    return {
        "patients": patients,
        "design": {"id": "t", "arms": arms, "response": {"family": "binomial", "better": "higher"}, "burn_in": 5}
        | dict(design),
        "truth": {arm: {"means": risk} for arm, risk in zip(arms, risks, strict=True)},
        **more,
    }


def said(result):
    return " ".join(tuning_sentences(Tuning(**result), Design.parse(result["recommended"]["design"])))


def tune(scenario, replicates=200, seed=1, jobs=1):
    return caraway.tune(scenario, replicates, seed, jobs=jobs)


@pytest.fixture(scope="module")
def two_arms():
    scenario = rates(0.35, 0.7, tune={"power": 0.75, "vary": {"strength": [0.5, 4], "floor": [0.02, 0.2]}})
    return scenario, tune(scenario, 600)


def test_the_winner_has_the_best_response_that_keeps_the_power(two_arms):
    _, result = two_arms
    best = result["recommended"]
    assert result["reached"]
    assert best["power"]["mean"] > 0.75 - 2 * best["power"]["mc_error"]
    assert best["mean_response"]["mean"] > result["equal_allocation"]["mean_response"]["mean"]
    greedy = result["frontier"][-1]
    assert greedy["design"]["allocation"]["strength"] == 4
    assert greedy["power"]["mean"] < 0.75
    assert greedy["mean_response"]["mean"] > best["mean_response"]["mean"]
    assert best in result["frontier"]


def test_equal_allocation_has_the_textbook_figures(two_arms):
    equal = two_arms[1]["equal_allocation"]
    # The exact power of Pearson's test with 40 patients an arm.
    control, treated = np.meshgrid(np.arange(41), np.arange(41))
    pooled = np.clip((control + treated) / 80, 0.01, 0.99)
    rejects = (treated - control) / np.sqrt(80 * pooled * (1 - pooled)) > 1.96
    power = (stats.binom.pmf(control, 40, 0.35) * stats.binom.pmf(treated, 40, 0.7) * rejects).sum()
    assert equal["power"]["mean"] == pytest.approx(power, abs=0.04)
    assert equal["failures"]["mean"] == pytest.approx(38, abs=0.1)
    assert equal["type_i_errors"]["steady"]["mean"] == pytest.approx(0.05, abs=0.035)


def test_the_figures_are_those_of_simulate_and_not_the_searchs(two_arms):
    scenario, result = two_arms
    best = result["recommended"]
    simulated = caraway.simulate({**scenario, "design": best["design"]}, 600, 1, jobs=1)
    assert best["power"]["mean"] == pytest.approx(simulated["any_rejection"]["design_based"]["mean"])
    (searched,) = [tried for tried in result["tried"] if tried["allocation"] == best["design"]["allocation"]]
    assert searched["mean_response"] != best["mean_response"]["mean"]


def test_with_two_arms_it_says_what_adapting_costs_and_spares(two_arms):
    _, result = two_arms
    assert not result["worth_adapting"]
    for words in ("Adapting is not worth it", "of its 38 failures", "points of power", "more patients for the same"):
        assert words in said(result)


def test_the_recommended_design_can_be_posted(two_arms, lite):
    design = json.loads(json.dumps(two_arms[1]["recommended"]["design"]))
    assert ok(lite.post("/v1/trials", design), 201)["allocation"] == design["allocation"]


def test_with_more_arms_adapting_can_win_on_both_counts():
    vary = {"strength": [2], "control_share": [0.3]}
    result = tune(rates(0.3, 0.3, 0.3, 0.3, 0.65, patients=150, tune={"power": 0.7, "vary": vary}), 400)
    assert result["worth_adapting"]
    assert result["recommended"]["design"]["allocation"]["control_share"] == 0.3
    assert "fewer patients for the same power" in said(result)


def test_equal_allocation_is_not_advised_where_another_design_beats_it_on_both_counts():
    scenario = rates(0.3, 0.3, 0.3, 0.6, patients=200, tune={"power": 0.5, "vary": {"control_share": [0.1, 0.35]}})
    scenario["design"]["allocation"] = {"strength": 2, "floor": 0.03}
    result = tune(scenario, 400)
    assert not result["adapting"]["is_worth_it"]
    better = result["worth_it_instead"]["adaptive"]
    assert better["power"]["mean"] > result["equal_allocation"]["power"]["mean"]
    assert better["failures"]["mean"] < result["equal_allocation"]["failures"]["mean"]
    assert "Adapting is worth it here, but with other settings" in said(result)
    assert "Prefer equal allocation" not in said(result)


def test_an_unreachable_power_gets_the_size_that_would_reach_it():
    result = tune(rates(0.35, 0.6, tune={"power": 0.9, "vary": {"strength": [1]}}), 400)
    assert not result["reached"]
    # Fleiss's formula asks for 164 patients.
    assert 140 <= result["patients_needed"] == result["would_reach"]["patients"] <= 230
    assert result["would_reach"]["power"]["mean"] > 0.86
    assert "No design was found that has 90% power" in said(result)


def test_a_range_of_patients_gets_its_smallest_trial_too():
    result = tune(rates(0.3, 0.75, tune={"power": 0.8, "patients": [20, 110], "vary": {"strength": [1]}}))
    assert result["recommended"]["design"]["max_patients"] == 110
    # Fleiss's formula asks for 37 patients.
    assert result["smallest"]["patients"] in (35, 50)


SEX = {"name": "sex", "type": "categorical", "levels": ["f", "m"]}
BY_SEX = {
    "covariates": [SEX],
    "subgroups": [{"name": sex, "where": {"sex": [sex]}} for sex in "fm"],
    "monitoring": {"sides": 1, "looks": [0.6], "futility": {}},
}
HALVES = {"sex": {"distribution": "categorical", "probabilities": [0.5, 0.5]}}


@pytest.mark.parametrize(
    "scenario",
    [
        rates(0.2, 0.8, design=BY_SEX, covariates=HALVES, delay=5),
        rates(0.2, 0.2, 0.85, design={"control": False, "monitoring": {"looks": [0.5]}}),
        rates(0.5, 0.7, design={"monitoring": {"margin": 0.2}}),
    ],
    ids=["subgroups", "no control", "margin"],
)
def test_other_plans_are_tuned_for_their_own_hypotheses(scenario):
    result = tune({**scenario, "tune": {"power": 0.8, "vary": {"strength": [1]}}}, 120)
    assert result["reached"]
    assert result["recommended"]["type_i_error"]["mean"] < 0.11
    assert result["recommended"]["power"]["mean"] > 0.8


def test_the_null_of_a_margin_lies_on_it():
    nulls = null_worlds(load(rates(0.5, 0.7, design={"monitoring": {"margin": 0.2}})))
    steady, drifting = (null["truth"]["arm 1"].coefficients["intercept"] for null in nulls.values())
    assert special.expit(steady) == pytest.approx(0.3, abs=1e-4)
    shifts = np.linspace(-0.5, 0.5, 1001)
    control, arm = special.expit([shifts, drifting + shifts])
    assert (control - arm).mean() == pytest.approx(0.2, abs=1e-3)


def test_a_design_that_breaks_the_type_i_error_is_not_recommended():
    # The model's own test trusts that nothing drifts.
    plan = {"monitoring": {"statistic": "wald"}}
    vary = {"strength": [6], "floor": [0.03]}
    result = tune(rates(0.2, 0.9, patients=100, design=plan, drift=4, tune={"power": 0.5, "vary": vary}), 300)
    greedy = result["frontier"][-1]
    assert greedy["power"]["mean"] > 0.5
    assert not greedy["keeps_type_i_error"]
    assert result["recommended"]["keeps_type_i_error"]


def test_trials_go_to_those_that_may_still_win():
    def score(power, mean, trials):
        found = np.arange(trials) < power * trials
        return Score(np.column_stack([found, np.zeros(trials), np.full(trials, mean), np.ones(trials)]))

    scores = {
        "powerful": score(0.97, 0.45, 400),
        "leader": score(0.93, 0.47, 400),
        "beaten": score(0.92, 0.46, 400),
        "doubtful": score(0.89, 0.49, 100),
        "hopeless": score(0.5, 0.55, 100),
    }
    standings = Standings(scores, 1, (0.9, 0.8))
    assert standings.contenders(3) == ["leader", "powerful", "doubtful"]
    assert standings.frontier(9) == ["powerful", "leader", "doubtful", "hopeless"]
    assert Standings(scores, 1, (0.99, 0.8)).wanted_power == 0.8


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"tune": {"vary": {"strength": [1] * 30, "gamma": [0] * 30}}}, "tune.vary", "30 × 30 = 900"),
        ({"patients": 100_000}, "tune", "trials of 100,000 patients"),
        ({"tune": {"vary": {"colour": [1]}}}, "tune.vary.colour", "strength"),
        ({"tune": {"vary": {"floor": [0.1, 0.7]}}}, "tune.vary.floor", "has 0.7"),
        ({"tune": {"vary": {"strength": [1], "control_share": [0.3]}}}, "tune.vary.control_share", "arms"),
        ({"tune": {"vary": {"rule": [["softmax"]]}}}, "tune.vary.rule", "string"),
        ({"tune": {"patients": [90, 50]}}, "tune.patients", "fewest first"),
        ({"truth": rates(0.4, 0.4)["truth"]}, "truth", "no effect"),
    ],
)
def test_a_search_that_cannot_be_made_is_refused_at_once(changes, field, words):
    with pytest.raises(Invalid) as refusal:
        caraway.tune({**rates(0.4, 0.6), **changes})
    (error,) = refusal.value.errors
    assert error["field"] == field
    assert words in error["message"]


def test_the_command_writes_its_files_and_any_number_of_cores_agree(tmp_path):
    scenario = rates(0.2, 0.8, patients=40, design={"title": "<b>A trial</b>"})
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps(scenario))
    files = {name: tmp_path / name for name in ("html", "csv", "design")}
    options = [text for name, file in files.items() for text in (f"--{name}", str(file))]
    printed = CliRunner().invoke(app, ["tune", str(path), "--replicates", "24", "--seed", "1", "--jobs", "2", *options])
    assert printed.exit_code == 0, printed.output
    result = tune(scenario, 24)
    assert json.loads(files["design"].read_text()) == result["recommended"]["design"]
    assert {tried["allocation"]["rule"] for tried in result["tried"]} == {"blocks", "softmax", "thompson"}
    assert len({tried["burn_in"] for tried in result["tried"]}) > 2
    powers = [float(line.split(",")[-2]) for line in files["csv"].read_text().splitlines()[1:]]
    assert powers == [tried["power"] for tried in result["tried"]]
    assert printed.stdout.startswith(said(result)[:60])
    page = files["html"].read_text()
    assert "&lt;b&gt;A trial" in page
    assert "<b>A trial" not in page
    assert "data:image/svg+xml" in page


def test_it_says_why_a_design_that_costs_nothing_is_passed_over():
    result = tune(rates(0.2, 0.9, tune={"power": 0.8, "vary": {"strength": [1]}}), 40)
    assert result["worth_adapting"]
    passed_over = result | {"recommended": result["equal_allocation"], "worth_adapting": False}
    assert "But the search could not show that it has 80% power" in said(passed_over)
    too_liberal = {"keeps_type_i_error": False, "type_i_error": {"mean": 0.12, "mc_error": 0.01}}
    passed_over["adapting"]["adaptive"] |= too_liberal
    assert "But its type I error is too high, at 12.0% ± 1.0." in said(passed_over)
