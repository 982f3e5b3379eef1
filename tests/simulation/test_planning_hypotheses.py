"""`plan` for subgroups, for trials with no control, and for z*."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, special, stats
from typer.testing import CliRunner

import caraway
from caraway.cli import app
from tests.support.api import design, ok
from tests.support.trials import categorical, continuous

BY_MARKER = [{"name": level, "where": {"marker": [level]}} for level in ("positive", "negative")]


def risks(negative, positive):
    intercept = special.logit(negative)
    return {"coefficients": {"intercept": intercept, "marker[positive]": special.logit(positive) - intercept}}


def crossover(positive=0.5, treatment=(0.16, 0.64), patients=400, **changes):
    """The control's risk is 40%, and the arm's is by marker."""
    fields = {
        "covariates": [categorical("marker", "negative", "positive")],
        "subgroups": BY_MARKER,
        "allocation": {"rule": "complete"},
        "monitoring": {"sides": 1},
    }
    return {
        "design": design(**fields | changes),
        "patients": patients,
        "covariates": {"marker": {"distribution": "categorical", "probabilities": [1 - positive, positive]}},
        "truth": {"control": risks(0.4, 0.4), "treatment": risks(*treatment)},
    }


def with_no_control(*means, **changes):
    arms = list("abcd"[: len(means)])
    response = {"family": "gaussian", "better": "higher"}
    body = design(arms=arms, control=False, covariates=[], response=response, allocation={"rule": "complete"})
    truth = {arm: {"coefficients": {"intercept": mean}, "dispersion": 1} for arm, mean in zip(arms, means, strict=True)}
    return {"design": body | changes, "patients": 300, "truth": truth}


def reach(tail, responses):
    critical = stats.norm.isf(tail)
    return critical / math.sqrt(1 - critical**2 / responses)


def two_proportions(patients, one, other, tail):
    """The power of z* with so many patients, half on each arm."""
    error = math.sqrt(2 * (one * (1 - one) + other * (1 - other)) / patients)
    return stats.norm.cdf(abs(other - one) / error - reach(tail, patients))


def size_for(power):
    return math.ceil(optimize.brentq(lambda patients: power(patients) - 0.8, 30, 1e5))


def test_the_tails_cost_a_few_patients():
    plan = caraway.plan(crossover(treatment=(0.7, 0.7), patients=60, subgroups=None))
    comparison = plan["comparisons"][0]
    assert comparison["power"] == pytest.approx(two_proportions(60, 0.4, 0.7, 0.025), abs=1e-6)
    assert comparison["patients_needed"] == size_for(lambda patients: two_proportions(patients, 0.4, 0.7, 0.025))
    assert 2 <= comparison["patients_needed"] - plan["effects"][0]["patients_needed"] <= 4
    assert plan["size"]["patients_needed"] == comparison["patients_needed"]


def test_a_subgroup_is_sized_from_its_true_share_at_its_own_alpha(lite):
    weighted = [{**BY_MARKER[0], "weight": 0.8}, BY_MARKER[1]]
    plan = ok(lite.post("/v1/plans", crossover(positive=0.3, subgroups=weighted)))
    helped, harmed = plan["hypotheses"]
    needed = size_for(lambda patients: two_proportions(0.3 * patients, 0.4, 0.64, 0.02))
    assert (helped["subgroup"], helped["planned_share"], helped["patients_needed"]) == ("positive", 0.5, needed)
    assert [helped["share"], helped["alpha"], helped["difference"]] == pytest.approx([0.3, 0.02, 0.24])
    assert helped["power"] == pytest.approx(two_proportions(120, 0.4, 0.64, 0.02), abs=1e-6)
    assert harmed["patients_needed"] is None
    assert (plan["size"]["patients_needed"], plan["size"]["set_by"]) == (needed, "treatment vs control in positive")
    assert [note["code"] for note in plan["notes"]] == ["share_far_from_planned"] * 2


def test_the_wald_test_in_a_subgroup_has_the_textbooks_size():
    plan = caraway.plan(crossover(monitoring={"sides": 1, "statistic": "wald"}))
    variance = 2 * (0.4 * 0.6 + 0.64 * 0.36) / 0.5
    drift = stats.norm.isf(0.0125) + stats.norm.ppf(0.8)
    assert plan["size"]["patients_needed"] == math.ceil(drift**2 * variance / 0.24**2)


def test_a_harm_counts_toward_the_size_only_if_the_plan_is_two_sided():
    def set_by(sides):
        return caraway.plan(crossover(treatment=(0.3, 0.64), monitoring={"sides": sides}))["size"]["set_by"]

    assert [set_by(1), set_by(2)] == ["treatment vs control in positive", "treatment vs control in negative"]


def test_neither_the_test_in_everyone_nor_a_rounding_error_sets_the_size():
    plan = caraway.plan(crossover(treatment=(0.401, 0.64), monitoring={"everyone": True}))
    helped, _, everyone = plan["hypotheses"]
    assert everyone["subgroup"] is None
    assert everyone["patients_needed"] > helped["patients_needed"] == plan["size"]["patients_needed"]
    assert plan["size"]["negligible"] == ["treatment vs control in negative"]
    assert caraway.plan(crossover(treatment=(0.4, 0.4)))["size"] is None


def test_a_subgroup_needs_ten_responses_on_each_arm_however_large_its_effect():
    plan = caraway.plan(crossover(positive=0.1, treatment=(0.4, 0.999), patients=190))
    assert plan["hypotheses"][0]["power"] == 0
    assert plan["size"]["patients_needed"] >= 200


@pytest.mark.parametrize("statistic", ["design_based", "wald"])
def test_an_empty_subgroup_is_named_and_has_no_power(statistic):
    scenario = crossover(positive=1.0, monitoring={"statistic": statistic, "looks": [0.5]})
    plan = caraway.plan(scenario)
    assert [plan["hypotheses"][1][field] for field in ("share", "power", "patients_needed")] == [0, None, None]
    assert "in the subgroup negative" in plan["notes"][1]["message"]
    assert plan["size"]["set_by"].endswith("in positive")


def test_futility_in_a_subgroup_is_a_z_of_nought():
    monitoring = {"sides": 1, "statistic": "wald", "looks": [0.25], "futility": {}}
    planned = caraway.plan(crossover(treatment=(0.4, 0.55), monitoring=monitoring))["hypotheses"][0]
    drift = planned["difference"] / planned["std_error"]
    # So early a look spends next to no alpha, and its z has a correlation of a half with the last.
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([drift / 2, drift - stats.norm.isf(0.0125)])
    assert planned["power"] == pytest.approx(both, abs=2e-4)


def test_censored_times_in_a_subgroup_need_schoenfelds_events():
    scenario = crossover(response={"family": "exponential", "better": "higher"})
    scenario["truth"] = {"control": {}, "treatment": {"coefficients": {"marker[positive]": 0.3}}}
    helped, null = caraway.plan(scenario)["hypotheses"]
    in_subgroup = 4 * (stats.norm.isf(0.0125) + stats.norm.ppf(0.8)) ** 2 / 0.3**2
    assert helped["events_needed"] == pytest.approx(in_subgroup / 0.5, rel=0.015)
    assert null["patients_needed"] is None


def test_effects_that_cancel_bring_a_hint_to_declare_subgroups():
    (note,) = caraway.plan(crossover(subgroups=None))["notes"]
    assert "better than control where marker is positive, and worse where marker is negative" in note["message"]
    for treatment in [(0.4, 0.64), (0.38, 0.64), (0.4, 0.4)]:
        assert caraway.plan(crossover(treatment=treatment, subgroups=None))["notes"] == []


def test_the_hint_names_a_number_along_which_the_effect_turns():
    scenario = {
        "design": design(covariates=[categorical("sex", "female", "male"), continuous("age", center=60, scale=10)]),
        "patients": 400,
        "covariates": {
            "sex": {"distribution": "categorical", "probabilities": [0.5, 0.5]},
            "age": {"distribution": "uniform", "low": 40, "high": 80},
        },
        "truth": {"control": {}, "treatment": {"coefficients": {"age": -1}}},
    }
    assert "better than control where age is below 60," in caraway.plan(scenario)["notes"][0]["message"]


def test_with_no_control_each_pair_has_its_share_of_alpha_and_the_best_arm_has_all_of_it():
    plan = caraway.plan(with_no_control(0, 0.4, 0.1))
    error = math.sqrt(2 / 100)
    assert [(pair["arm"], pair["versus"]) for pair in plan["hypotheses"]] == [("b", "a"), ("c", "a"), ("c", "b")]
    assert plan["hypotheses"][2]["power"] == pytest.approx(stats.norm.cdf(0.3 / error - reach(0.05 / 6, 200)), abs=1e-4)

    def beats_both(patients):
        margins = np.array([0.4, 0.3]) / math.sqrt(6 / patients) - reach(0.025, 2 * patients / 3)
        return stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(margins)

    best = plan["best_arm"]
    assert (best["arm"], plan["size"]["criterion"]) == ("b", "best_arm")
    assert best["power"] == pytest.approx(beats_both(300), abs=0.004)
    assert plan["size"]["patients_needed"] == pytest.approx(size_for(beats_both), rel=0.01)


def test_the_best_of_two_arms_is_found_as_often_as_their_pair_crosses():
    plan = caraway.plan(with_no_control(0.3, 0, monitoring={"looks": [0.3, 0.6], "spending": "pocock"}))
    assert plan["best_arm"]["power"] == pytest.approx(plan["hypotheses"][0]["power"], abs=0.004)


def test_arms_that_tie_for_best_are_sized_by_the_pairs_that_differ():
    plan = caraway.plan(with_no_control(0.4, 0.4, 0))
    assert (plan["best_arm"], plan["size"]["criterion"]) == (None, "each_effect")
    assert plan["size"]["patients_needed"] == plan["hypotheses"][1]["patients_needed"]


@pytest.mark.parametrize(
    ("scenario", "printed"),
    [
        (crossover(positive=0.2), "The subgroup positive has 20.0%"),
        (crossover(subgroups=None), "Declare `subgroups`"),
        (with_no_control(0, 0.4, 0.1), "that b is the best arm"),
    ],
)
def test_the_command_prints_the_size_and_the_notes(tmp_path, scenario, printed):
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps(scenario))
    result = CliRunner().invoke(app, ["plan", str(path)])
    assert printed in " ".join(result.output.split()), result.output


def test_a_huge_effect_is_found_for_sure_though_an_early_boundary_is_out_of_reach():
    plan = caraway.plan(with_no_control(0, 50, 100, monitoring={"looks": [0.1, 0.5]}))
    assert [pair["power"] for pair in plan["hypotheses"]] == pytest.approx([1, 1, 1])
    # z* is below √m, and two of the three arms must bring it to 1.96.
    assert plan["best_arm"]["patients_needed"] == math.ceil(1.5 * 1.96**2)
