"""The example protocols, and the level of the test under Thompson's rule and in a platform."""

from pathlib import Path

import pytest

import caraway
from caraway.presentation.study_page import simulation_page
from caraway.simulation.population import load
from caraway.simulation.study import run_study
from tests.support.trials import any_design, any_scenario

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["emergency", "platform", "stroke", "non_inferiority"])
@pytest.mark.slow
def test_an_example_finds_its_effect_and_seldom_one_that_is_not_there(name):
    study = run_study(load(EXAMPLES / f"{name}.toml"), 60, seed=1, jobs=1)
    result = study.as_dict()
    effective, null = ((each["looks"] or each)["comparisons"][-1] for each in (result, *result["truths"]))
    assert (effective["rejection_is"], null["rejection_is"]) == ("power", "type_i_error")
    assert effective["rejection"]["mean"] > 0.6
    assert null["rejection"]["mean"] < 0.13
    assert "Assumptions" in simulation_page(study)


def test_the_level_holds_under_thompson_and_for_an_arm_added_under_drift():
    added = {"arms": [*"abc"], "added_arms": [{"name": "c", "after": 100}], "burn_in": 15}
    body = any_design("gaussian", rule="thompson", allocation={"update_every": 10}, **added)
    result = caraway.simulate(any_scenario(body, 240, effect=0, drift=1.5), 1000, seed=2, jobs=1)
    assert [each["rejection"]["mean"] for each in result["comparisons"]] == pytest.approx(
        [0.05, 0.05], abs=0.021
    )  # 3 Monte Carlo errors
    # The model pools the earlier controls, and so finds the drift instead.
    assert result["effects"][1]["rejection"]["wald"]["mean"] > 0.3
