"""Subgroups in a design, and their comparisons in the report."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from caraway.design import Design
from caraway.stats.distributions import holm
from tests.support import weighted
from tests.support.api import design, faults, ok
from tests.support.trials import any_design, patients

ARMS = ["control", "low", "high"]
WOMEN = {"name": "women", "where": {"sex": ["female"]}}
MEN = {"name": "men", "where": {"sex": ["male"]}}
YOUNG = {"name": "young", "where": {"age": {"below": 50}}}
OLD = {"name": "old", "where": {"age": {"from": 50}}}


def where(name, **conditions):
    return {"name": name, "where": conditions}


@pytest.mark.parametrize(
    ("subgroups", "field", "words"),
    [
        ([WOMEN, OLD], "subgroups.1.where", "of old overlaps that of women"),
        ([OLD, where("middle", age={"from": 30, "below": 50.5})], "subgroups.1.where", "middle overlaps that of old"),
        ([WOMEN, where("all", sex=["male", "FEMALE"])], "subgroups.1.where", "overlaps"),
        ([where("none", sex=[])], "subgroups.0.where.sex", "none would be empty"),
        ([where("none", age={"from": 60, "below": 60})], "subgroups.0.where.age", "none would be empty"),
        ([where("none", age={"from": 121})], "subgroups.0.where.age", "none would be empty"),
        ([where("none", age={"below": 0})], "subgroups.0.where.age", "none would be empty"),
        ([where("all")], "subgroups.0.where", "monitoring.everyone"),
        ([where("x", sex=["other"])], "subgroups.0.where.sex", "may list only: female, male"),
        ([where("x", sex={"from": 1})], "subgroups.0.where.sex", "list of levels"),
        ([where("x", sex="male")], "subgroups.0.where.sex", "list of levels"),
        ([where("x", age=["50"])], "subgroups.0.where.age", "continuous"),
        ([where("x", age={})], "subgroups.0.where.age", "`from`, `below` or both"),
        ([where("x", weight={"from": 1})], "subgroups.0.where.weight", "age, sex"),
        ([WOMEN, {**MEN, "name": "Women"}], "subgroups", "twice"),
        ([{**MEN, "name": "Everyone"}], "subgroups.0.name", "everyone"),
        ([{**WOMEN, "share": 0.7}, {**MEN, "share": 0.6}], "subgroups", "not 1.3: women 0.7, men 0.6"),
        ([{**WOMEN, "share": 0.3}, {**MEN, "share": 0.3}], "subgroups", "not 0.6"),
        ([{**WOMEN, "share": 1}, MEN], "subgroups", "leaves none for men"),
        ([{**WOMEN, "share": 0}, MEN], "subgroups.0.share", "0.001"),
        ([{**WOMEN, "share": 40}, MEN], "subgroups.0.share", "1"),
        ([{**WOMEN, "weight": 0.9}, {**MEN, "weight": 0.9}], "subgroups", "`weight`"),
    ],
)
def test_subgroups_that_make_no_sense_are_refused_by_name(lite, subgroups, field, words):
    assert words in faults(lite.post("/v1/trials", design(subgroups=subgroups)))[field]


def test_a_covariate_that_may_be_unknown_defines_no_subgroup(lite):
    body = design(subgroups=[OLD])
    body["covariates"][0]["if_missing"] = 50
    assert "if_missing" in faults(lite.post("/v1/trials", body))["subgroups.0.where.age"]


@pytest.mark.parametrize(
    ("subgroups", "everyone", "shares", "weights"),
    [
        ([WOMEN, MEN], None, [0.5, 0.5], [0.5, 0.5]),
        ([{**YOUNG, "share": 0.2, "weight": 0.75}, OLD], None, [0.2, 0.8], [0.75, 0.25]),
        ([WOMEN, MEN], True, [0.5, 0.5, 1], [1 / 3] * 3),
        ([{**MEN, "weight": 0.2}], True, [0.5, 1], [0.2, 0.8]),
        ([WOMEN, where("old men", sex=["male"], age={"from": 50})], None, [1 / 3] * 2, [0.5, 0.5]),
        (
            [WOMEN, *(where(str(age), sex=["male"], age=age) for age in ({"from": 50}, {"from": 0, "below": 50}))],
            None,
            [1 / 3] * 3,
            [1 / 3] * 3,
        ),
    ],
)
def test_shares_that_are_not_given_divide_the_rest(subgroups, everyone, shares, weights):
    parsed = Design.parse(design(subgroups=subgroups, monitoring={"everyone": everyone}))
    assert [hypothesis.share for hypothesis in parsed.hypotheses] == pytest.approx(shares)
    assert [hypothesis.two_sided_alpha / 0.05 for hypothesis in parsed.hypotheses] == pytest.approx(weights)
    assert Design.parse(parsed.model_dump()).hypotheses == parsed.hypotheses


def test_a_range_holds_its_lower_end_and_not_its_upper():
    parsed = Design.parse(design(subgroups=[where("middle", age={"from": 40.1, "below": 60.3})]))
    found = [parsed.subgroup_of({"age": age, "sex": "male"}) for age in (40.09, 40.1, 60.29, 60.3)]
    assert found == [None, "middle", "middle", None]


def test_weighted_holm_by_hand():
    # By p/w the order is second, first, third: 0.012/0.6, 0.01 × 0.4/0.1 and 0.03 × 0.3/0.3, which may not fall.
    assert holm(np.array([0.01, 0.012, 0.036]), np.array([0.1, 0.6, 0.3])) == pytest.approx([0.04, 0.02, 0.04])


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson", "exponential"])
def test_a_subgroup_is_compared_among_its_own_patients(lite, family):
    response = {"horizon": 3} if family == "exponential" else {}
    body = any_design(family, arms=ARMS, subgroups=[YOUNG, OLD], response=response)
    frame = patients(body, 420)
    lite.create(body)
    ok(lite.upload(frame), 201)
    report = lite.report()
    frame = weighted.as_imported(frame, ARMS)
    for subgroup, members in zip(report["subgroups"], (frame.age < 50, frame.age >= 50), strict=True):
        assert subgroup["patients"] == members.sum()
        assert subgroup["responded"] == [(members & (frame.arm == arm)).sum() for arm in ARMS]
        for k, row in enumerate(subgroup["comparisons"], 1):
            if family == "exponential":
                expected = weighted.restricted_means(frame[members], [ARMS[0], ARMS[k]], 3)
                z = weighted.log_rank(body, frame[members], ARMS[k]).z
            else:
                expected = weighted.augmented(body, frame, ARMS[k], members.to_numpy())
                if family != "binomial":
                    parts = expected.arms[1].f - expected.arms[0].f
                    skewness = stats.skew(parts) / np.sqrt(len(parts))
                    expected.std_error = max(expected.std_error, expected.errors[0] * (1 + 0.75 * abs(skewness)))
                z = expected.estimate / expected.std_error
            z = weighted.star(z, (members & frame.arm.isin([ARMS[0], ARMS[k]])).sum())
            found = [row["estimate"], row["std_error"], row["z"], row["probability_better"]]
            assert found == pytest.approx([expected.estimate, expected.std_error, z, stats.norm.cdf(z)], rel=1e-3)
            mean = subgroup["means"][k]
            assert mean["lower"] < mean["mean"] == pytest.approx(expected.means[1], rel=1e-5)
            half_width = 1.96 * np.linalg.norm(expected.arms[1].f) / members.sum()
            assert (mean["upper"] - mean["lower"]) / 2 == pytest.approx(half_width, rel=0.04)
    rows = [row for subgroup in report["subgroups"] for row in subgroup["comparisons"]]
    by_holm = multipletests([row["p_value"] for row in rows], method="holm")[1]
    assert [row["adjusted_p_value"] for row in rows] == pytest.approx(by_holm)
    assert [row["adjusted_p_value"] for row in report["comparisons"]] == [None, None]


def test_the_test_in_everyone_joins_the_family(lite):
    body = design(subgroups=[WOMEN, MEN], monitoring={"everyone": True})
    lite.create(body)
    ok(lite.upload(patients(body, 200, effect=0.8)), 201)
    report = lite.report()
    rows = [part["comparisons"][0] for part in (*report["subgroups"], report)]
    by_holm = multipletests([row["p_value"] for row in rows], method="holm")[1]
    assert [row["adjusted_p_value"] for row in rows] == pytest.approx(by_holm)


def test_a_subgroup_has_no_comparison_under_ten_responses_an_arm(lite):
    body = design(subgroups=[WOMEN, MEN])
    lite.create(body)
    assert [subgroup["patients"] for subgroup in lite.report()["subgroups"]] == [0, 0]
    frame = patients(body, 120)
    held_back = frame[(frame.sex == "male") & (frame.arm == "control")][9:]
    frame.loc[held_back.index, "response"] = np.nan
    ok(lite.upload(frame), 201)
    women, men = (subgroup["comparisons"][0] for subgroup in lite.report()["subgroups"])
    assert women["z"] is not None
    assert (men["z"], men["lower"], men["probability_better"]) == (None, None, None)
    ok(lite.respond(held_back.patient_id.iloc[0], 1), 201)
    assert lite.report()["subgroups"][1]["comparisons"][0]["z"] is not None
