"""Mistakes in the fields that make a model wrong, and what a plan refuses."""

import re

import pytest

import caraway
from tests.support.trials import any_design, any_scenario

THREE = {"arms": ["control", "treatment", "third"]}


def world(family, treatment=(), design=(), **more):
    made = any_scenario(any_design(family, **dict(design)), 30, **more)
    made["truth"]["treatment"] |= dict(treatment)
    return made


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (world("binomial", {"squares": {"sex": 1}}), "truth.treatment.squares.sex: is not a continuous covariate"),
        (world("binomial", {"squares": {"age": "big"}}), "truth.treatment.squares.age: .*number"),
        (world("poisson", {"squares": {"age": 99}}), "truth.treatment.coefficients: .*check .*squares"),
        (world("binomial", shape=2), "shape: is not used by binomial"),
        (world("poisson", {"shape": 2}), "truth.treatment.shape: is not used by poisson"),
        (world("exponential", shape=0), "shape: .*0.1"),
        (world("gaussian", overdispersion=1), "overdispersion: is not used by gaussian"),
        (world("poisson", {"overdispersion": -1}), "truth.treatment.overdispersion: .*0"),
        (world("binomial", site_sd=1), "site_sd: needs a design with sites"),
        (world("binomial", site_sd=-1), "site_sd: .*0"),
        (world("binomial", site_sd=float("nan")), "site_sd: .*finite"),
        (world("poisson", design={"sites": ["x", "y"]}, site_sd=50), "truth.control.coefficients: .*check .*site_sd"),
        (world("binomial", accrual=5), "accrual: is not used by binomial"),
        (world("exponential", accrual=0), "accrual: must be"),
        (world("binomial", drop_arms={"treatment": 0.5}), "drop_arms: .*must leave at least two arms"),
        (world("binomial", design=THREE, drop_arms={"fourth": 0.5}), "drop_arms: .*must be among: control"),
        (world("binomial", design=THREE, drop_arms={"": 0.5}), "drop_arms: .*must name arms"),
        (world("binomial", design=THREE, drop_arms={"third": 20}), "drop_arms.third: .*1"),
        (world("binomial", read_every=0), "read_every: .*1"),
        (world("binomial", read_every=2.5), "read_every: must be"),
        ({**world("binomial"), "truth": {}}, "truth: is required, unless the table names a `response` column"),
        (world("exponential", table={"path": "t.csv", "event": "e"}), "table.event: is used only with a `response`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_field_is_named_and_explained(scenario, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        caraway.simulate(scenario, 2, seed=0)


@pytest.mark.parametrize(
    ("family", "columns", "more", "message"),
    [
        ("poisson", {}, {"truth": {"control": {}, "treatment": {}}}, "truth: must be left out"),
        ("poisson", {}, {"drift": 1}, "drift: must be left out"),
        ("poisson", {}, {"overdispersion": 1}, "overdispersion: must be left out"),
        ("poisson", {"event": "died"}, {}, "table.event: is not used by poisson"),
        ("gaussian", {"exposure": "days"}, {}, "table.exposure: is not used by gaussian"),
        ("poisson", {"response": "score"}, {}, "table: row 1, column score: .*name another with table.response$"),
        ("exponential", {}, {}, "table: row 1, column event: .*name another with table.event$"),
        ("binomial", {}, {}, "table: row 2, column days: "),
        ("poisson", {"response": "blank"}, {}, "table: response: .*no patient has a response"),
    ],
)
def test_a_bad_table_of_responses_is_explained(tmp_path, family, columns, more, message):
    (tmp_path / "t.csv").write_text("age,sex,days,died,blank\n40,male,7,1,\n60,female,1,0,\n")
    table = {"path": str(tmp_path / "t.csv"), "response": "days", **columns}
    with pytest.raises(ValueError, match=f"^{message}"):
        caraway.simulate({"design": any_design(family), "patients": 30, "table": table, **more}, 2, seed=0)


@pytest.mark.parametrize(
    ("scenario", "field"),
    [
        (world("binomial", {"squares": {"age": 1}}), "truth.treatment.squares"),
        (world("exponential", shape=2), "shape"),
        (world("exponential", {"shape": 2}), "truth.treatment.shape"),
        (world("poisson", overdispersion=1), "overdispersion"),
        (world("poisson", {"overdispersion": 1}), "truth.treatment.overdispersion"),
        (world("binomial", design={"sites": ["x", "y"]}, site_sd=1), "site_sd"),
        (world("binomial", design=THREE, drop_arms={"third": 0.5}), "drop_arms"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_plan_refuses_what_its_theory_does_not_cover_and_a_simulation_gives_no_theory(scenario, field):
    with pytest.raises(ValueError, match=f"^{re.escape(field)}: is outside the theory"):
        caraway.plan(scenario)
    assert caraway.simulate(scenario, 2, seed=0)["allocation"]["theory"] is None
