"""A simulation's tables, sentences and rows say what its result does."""

import io

import pandas as pd
import pytest

from caraway.presentation.studies import simulation_grids, simulation_sentences
from caraway.simulation.population import load
from caraway.simulation.replicate_table import RowWriter
from caraway.simulation.study import run_study
from tests.support.trials import any_design, any_scenario


def side_by_side(study):
    return {
        row[1]: row[2:] for row in next(each for each in simulation_grids(study) if "model-based" in each.title).rows
    }


@pytest.mark.parametrize("slopes", [("separate", "common"), ("common", "separate")])
def test_designs_with_and_without_an_interaction_test_share_the_csvs_columns(slopes):
    body, other = any_design(rule="complete", response={"slopes": slopes[0]}), {"id": "other", "slopes": slopes[1]}
    file = io.StringIO()
    study = run_study(load(any_scenario(body, 60, alternatives=[other])), 6, 0, 1, observe=RowWriter(file))
    result = study.as_dict()
    rows = pd.read_csv(io.StringIO(file.getvalue()))
    for design, kind in zip((result, *result["alternatives"]), slopes, strict=True):
        own, comparison = rows[rows.design == design["design"]], design["comparisons"][0]
        assert own["comparison_error.treatment"].mean() == pytest.approx(comparison["bias"]["mean"])
        assert own.interaction_rejected.isna().all() == (design["interaction_rejection"] is None) == (kind == "common")
    assert "%" in side_by_side(study)["Finds that the effect depends on covariates"][0]


def test_alike_arms_have_no_best_and_without_covariates_there_is_no_heterogeneity_test():
    body = any_design(rule="complete", covariates=[])
    study = run_study(load({"design": body, "patients": 40, "truth": {"control": {}, "treatment": {}}}), 5, seed=0)
    result = study.as_dict()
    assert (result["comparisons"][0]["heterogeneity_rejection"], result["interaction_rejection"]) == (None, None)
    assert next(simulation_sentences(study)).startswith("Design t (complete) has a type I error of")
    assert "best arm" not in str(list(simulation_grids(study)))


def test_the_table_tells_restricted_means_from_means_and_says_how_few_trials_reached_the_horizon():
    body = any_design("exponential", rule="complete", response={"horizon": 4})
    study = run_study(load(any_scenario(body, 40, censoring={"rate": 0.4})), 20, seed=0)
    result = study.as_dict()
    rows, (ours,), (model,) = side_by_side(study), result["comparisons"], result["effects"]
    assert rows["True difference of restricted means"] == [f"{ours['truth']:.3f}", "–"]
    assert rows["True difference of means"] == ["–", f"{model['truth']:.2f}"]
    assert 0 < int(rows["Trials that gave an interval"][0]) == ours["estimated_in"] < 20


@pytest.mark.parametrize("hazards_cross", [True, False])
def test_the_endings_have_a_column_for_arms_that_differ_only_if_some_trial_ends_so(hazards_cross):
    plan = {"alpha": 0.2, "spending": "pocock", "looks": [0.5], "max_events": 90}
    body = any_design("exponential", rule="complete", response={"horizon": 1.2}, monitoring=plan)
    scenario = any_scenario(body, 150, 1.2, censoring={"follow_up": 20})
    if hazards_cross:
        scenario["truth"]["control"]["shape"] = 3
        scenario["truth"]["treatment"]["shape"] = 0.7
    study = run_study(load(scenario), 10, seed=0)
    share = study.as_dict()["looks"]["endings"]["arms_differ"]["mean"]
    grid = next(grid for grid in simulation_grids(study) if grid.title == "How trials end")
    cells = dict(zip(grid.header, grid.rows[0], strict=True))
    assert (share > 0) == ("Arms differ" in cells) == hazards_cross
    if hazards_cross:
        assert cells["Arms differ"].startswith(f"{share:.1%}")
