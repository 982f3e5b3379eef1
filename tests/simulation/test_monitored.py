"""Simulated trials that follow their plan, a grid of truths, and sample sizes."""

import csv
import io
import math

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import caraway
from caraway.presentation.study_page import simulation_page
from caraway.simulation import progress
from caraway.simulation.population import load
from caraway.simulation.replicate_table import RowWriter
from caraway.simulation.runner import draw_inputs
from caraway.simulation.study import run_study
from tests.support.trials import any_design, any_scenario

pytestmark = pytest.mark.slow

PLAN = {"alpha": 0.1, "sides": 1, "looks": [0.4, 0.7], "futility": {"power": 0.8, "spending": "pocock"}}


def world(family="gaussian", effect=0.0, n=150, better="higher", rule="complete", **monitoring):
    return any_scenario(any_design(family, rule=rule, better=better, monitoring=PLAN | monitoring), n, effect)


def simulate(scenario, replicates=3000):
    return caraway.simulate(scenario, replicates, 1, jobs=1)


def near(estimate, value):
    return abs(estimate["mean"] - value) < 3 * estimate["mc_error"]


@pytest.mark.parametrize(
    "scenario",
    [
        world(rule="softmax") | {"drift": 1.0},
        world(effect=-0.3, margin=0.3),
        world(effect=0.3, margin=0.3, better="lower"),
        world("exponential", margin=1.4, max_events=90)
        | {"accrual": 50, "truth": {"control": {}, "treatment": {"coefficients": {"intercept": -math.log(1.4)}}}},
    ],
    ids=["superiority", "margin", "margin, lower is better", "hazard ratio"],
)
def test_the_level_is_kept_with_futility_ignored_and_undercut_with_it_obeyed(scenario):
    looks = simulate(scenario)["looks"]
    assert looks["comparisons"][0]["rejection_is"] == "type_i_error"
    assert near(looks["rejection_ignoring_futility"], 0.1)
    assert 0.06 < looks["rejection"]["mean"] < looks["rejection_ignoring_futility"]["mean"] - 0.005
    assert sum(each["mean"] for each in looks["endings"].values()) == pytest.approx(1)
    assert (looks["endings"]["harm"]["mean"], looks["endings"]["futility"]["mean"] > 0.6) == (0, True)
    assert sum(each["futility"]["mean"] for each in looks["stopping"]) == pytest.approx(
        looks["endings"]["futility"]["mean"]
    )


@pytest.mark.parametrize(
    ("family", "effect", "more"),
    [
        ("gaussian", 0.16, {}),
        ("binomial", -0.1, {"margin": 0.15}),
        ("poisson", -0.2, {"better": "lower"}),
        ("exponential", 0.4, {}),
    ],
)
def test_a_trial_of_the_size_that_plan_finds_has_the_wanted_power(family, effect, more):
    scenario = world(family, effect, **more) | {"missing": 0.1}
    (planned,) = caraway.plan(scenario)["comparisons"]
    n = planned["patients_needed"]
    size = {"max_events": planned["events_needed"]} if family == "exponential" else {}
    scenario = world(family, effect, n, **more, **size) | {"missing": 0.1}
    scenario["design"]["max_patients"] = n
    looks = simulate(scenario, 2000)["looks"]
    assert looks["rejection"]["mean"] == pytest.approx(0.8, abs=0.04)
    assert looks["sample_size"]["mean"] == pytest.approx(planned["expected_patients"], rel=0.08)


@pytest.mark.parametrize("events", [70, 160])
def test_plan_gives_the_power_at_the_planned_events_or_at_those_that_there_will_be(events):
    scenario = world("exponential", 0.4, max_events=events)
    planned = caraway.plan(scenario)["comparisons"][0]["power"]
    assert simulate(scenario, 1000)["looks"]["rejection"]["mean"] == pytest.approx(planned, abs=0.05)


def test_looks_inflate_the_size_as_rpact_says():
    """Its squared drift is 8.760104, against (z₀.₉₇₅ + z₀.₈)² = 7.848880."""
    scenario = world(effect=0.01, alpha=0.025, futility={"power": 0.8})
    plan = caraway.plan(scenario)
    (wald,) = plan["effects"]
    assert wald["patients_needed_without_looks"] == pytest.approx(7.848880 * 4 * 0.3 / 0.01**2, abs=1)
    assert wald["patients_needed"] == pytest.approx(8.760104 * 4 * 0.3 / 0.01**2, abs=1)
    assert 0 < plan["comparisons"][0]["patients_needed"] - wald["patients_needed"] < 8  # the cost of z*
    assert caraway.plan(world(effect=-0.2))["comparisons"][0]["patients_needed"] is None


def test_stopping_early_inflates_the_estimate_and_the_adjustment_takes_it_back():
    (found,) = simulate(world(effect=0.2, spending="pocock", alpha=0.025, futility=None), 4000)["looks"]["comparisons"]
    assert found["early_bias"]["mean"] > found["early_adjusted_bias"]["mean"] > 0.05
    assert found["bias"]["mean"] > found["adjusted_bias"]["mean"] > 0
    assert found["too_high"]["mean"] > 0.53
    assert near(found["adjusted_too_high"], 0.5)
    assert found["adjusted_coverage"]["mean"] == pytest.approx(0.95, abs=0.015)


def test_the_true_hazard_ratio_is_the_one_that_cox_finds_in_a_large_trial():
    scenario = world("exponential", 0.6, 8000, max_events=9000) | {"shape": 1.5, "drift": 1.0}
    for truth in scenario["truth"].values():
        truth["coefficients"]["age"] = 0.8
    inputs = draw_inputs(load(scenario), 1, range(1))
    arms = np.tile([0.0, 1.0], 8000)[:, None]
    expected = PHReg(inputs.y.ravel(), arms, inputs.extra.ravel()).fit().params[0]
    found = simulate(scenario | {"patients": 40}, 1)["comparisons"][0]["true_hazard_ratio"]
    assert math.log(found) == pytest.approx(expected, abs=0.035)
    assert found > math.exp(-0.6 * 1.5) + 0.15


def grid():
    scenario = world(effect=0.3, n=60) | {"alternatives": [{"id": "once", "monitoring": {}}]}
    same = {"treatment": scenario["truth"]["control"]}
    return scenario | {
        "truths": {"<null>": {"truth": same}, "bent": {"truth": {"Control": {"squares": {"age": 1}, "dispersion": 1}}}}
    }


def test_each_truth_of_a_grid_gives_what_it_gives_alone():
    scenario, table = grid(), io.StringIO()
    study = run_study(load(scenario), 30, 1, 1, None, RowWriter(table))
    result = study.as_dict()
    assert [each["truth_name"] for each in (result, *result["truths"])] == ["base", "<null>", "bent"]
    alone = {**scenario, "truths": {}, "truth": scenario["truth"] | scenario["truths"]["<null>"]["truth"]}
    assert (result["truths"][0] | {"truth_name": "base"}).items() <= simulate(alone, 30).items()
    assert [len(each["looks"]["stopping"]) for each in (result, *result["alternatives"])] == [3, 1]
    rows = list(csv.DictReader(io.StringIO(table.getvalue())))
    assert (len(rows), any(None in row or None in row.values() for row in rows)) == (180, False)
    sizes = [float(row["sample_size"]) for row in rows if (row["truth"], row["design"]) == ("bent", "t")]
    assert np.mean(sizes) == pytest.approx(result["truths"][1]["looks"]["sample_size"]["mean"])
    page = simulation_page(study)
    order = (
        "seed 1",
        "Operating characteristics",
        "&lt;null&gt;: once",
        "Power against patients",
        "Assumptions",
        "age² 1",
        "In more detail",
    )
    assert sorted(order, key=page.index) == list(order)
    planned = caraway.plan(scenario)
    assert ([each["truth_name"] for each in planned["truths"]], planned["outside_the_theory"]) == (["<null>"], ["bent"])


def test_a_grid_needs_no_truth_of_its_own():
    scenario = world(n=30)
    truth = scenario.pop("truth")
    assert simulate(scenario | {"truths": {"only": {"truth": truth}}}, 2)["truth_name"] == "only"


@pytest.mark.parametrize(
    ("truths", "field"),
    [
        ({"x": {"patients": 5}}, "truths.x.patients"),
        ({"x": {"missing": 2}}, "truths.x.missing"),
        ({"x": {"shape": 2}}, "truths.x.shape"),
        ({"x": {"truth": {"other": {}}}}, "truths.x.truth.other"),
        ({"base": {}}, "truths.base"),
    ],
)
def test_a_bad_truth_is_refused_by_name(truths, field):
    with pytest.raises(ValueError, match=field):
        simulate(world() | {"truths": truths})


def test_progress_is_written_to_a_log_only_if_asked_for(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    caraway.simulate(grid(), 2, jobs=1)
    assert capsys.readouterr().err == ""
    caraway.simulate(grid(), 2, jobs=1, progress=True)
    assert [line.split(";")[0] for line in capsys.readouterr().err.splitlines()] == [
        f"Simulated {n} of 6 trials" for n in (2, 4, 6)
    ]
