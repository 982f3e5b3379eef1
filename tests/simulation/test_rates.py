"""A truth in means, and a simulation that leads with its answer."""

import json

import pytest
from typer.testing import CliRunner

import caraway
from caraway.cli import app
from caraway.errors import Invalid
from tests.support.trials import MODELS, any_design, any_scenario

BY_SEX = {"sex": {"Male": 0.7, "female": 0.2}}


def in_means(family, link=None, control=0.4, treatment=BY_SEX, **beside):
    scenario = any_scenario(any_design(family, link, "complete"), 400)
    scenario.pop("censoring", None)
    scenario.pop("exposure", None)
    for arm, means in (("control", control), ("treatment", treatment)):
        scenario["truth"][arm] |= {"means": means, "coefficients": {}, **beside}
    return scenario


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_simulated_responses_have_the_stated_means(family, link):
    # 60% are women, so both arms average 0.4.
    result = caraway.simulate(in_means(family, link), 40, 1, jobs=1)
    assert result["response"]["mean"] == pytest.approx(0.4, abs=4 * result["response"]["mc_error"])
    assert result["comparisons"][0]["truth"] == pytest.approx(0, abs=0.02)


def test_coefficients_beside_means_are_the_other_terms():
    stated = in_means("binomial", coefficients={"age": 0.3})
    by_hand = in_means("binomial")
    by_hand["truth"] = {
        "control": {"coefficients": {"intercept": -0.4054651, "age": 0.3}},
        "treatment": {"coefficients": {"intercept": -1.3862944, "sex[male]": 2.2335922, "age": 0.3}},
    }
    assert caraway.plan(stated)["mean_response"] == pytest.approx(caraway.plan(by_hand)["mean_response"])


@pytest.mark.parametrize(
    ("scenario", "field", "words"),
    [
        (in_means("binomial", control=40), "truth.control.means", "40% is 0.4"),
        (in_means("poisson", control=0), "truth.control.means", "positive"),
        (in_means("ordinal", control=3), "truth.control.means", "between -1 and 3"),
        (in_means("binomial", control={"age": {"50": 0.4}}), "truth.control.means", "design has: sex"),
        (in_means("binomial", control={"sex": {"male": 0.4}}), "truth.control.means.sex", "female, male"),
        (in_means("binomial", control={"sex": {"male": 1, "female": 0.4}}), "truth.control.means.sex.male", "chance"),
        (in_means("binomial", coefficients={"intercept": 1}), "truth.control.coefficients.intercept", "follows from"),
        (in_means("binomial", coefficients={"sex[male]": 1}), "truth.treatment.coefficients.sex[male]", "follows"),
    ],
)
def test_means_that_make_no_sense_are_refused(scenario, field, words):
    with pytest.raises(Invalid) as refusal:
        caraway.plan(scenario)
    (error,) = refusal.value.errors
    assert error["field"] == field
    assert words in error["message"]


@pytest.mark.parametrize(
    ("rule", "burn_in", "delay", "codes"),
    [
        ("softmax", 5, 10, []),
        ("softmax", 5, 75, ["late_responses"]),
        ("urn", None, 200, ["late_responses"]),
        ("softmax", 40, 0, ["long_burn_in"]),
        ("blocks", None, 200, []),
    ],
)
def test_a_design_that_cannot_adapt_in_time_is_warned_of(rule, burn_in, delay, codes):
    scenario = any_scenario(any_design(rule=rule, burn_in=burn_in), 90, delay=delay)
    result = caraway.simulate(scenario, 5, 1, jobs=1)
    assert [warning["code"] for warning in result["warnings"]] == codes
    assert result["responses_in_time"]["mean"] == pytest.approx(max(89 - delay, 0) / 90)


def test_the_command_prints_the_answer_and_the_tables_on_request(tmp_path):
    path = tmp_path / "scenario.json"
    path.write_text(json.dumps({**in_means("binomial"), "design": any_design(), "patients": 80, "delay": 100}))
    command = ["simulate", str(path), "--replicates", "5", "--jobs", "1"]
    brief = CliRunner().invoke(app, command).stdout
    assert brief.startswith("Design t (softmax)")
    assert "never adapts" in brief
    assert len(brief.splitlines()) < 9
    assert "means 0.4" in CliRunner().invoke(app, [*command, "--tables"]).stdout
