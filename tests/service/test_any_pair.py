"""Trials with no control, reports against any arm, and the ranking."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from caraway.stats.inference.ranking import all_below
from tests.support import weighted
from tests.support.api import design, faults, ok
from tests.support.trials import any_design, patients

ARMS = ["a", "b", "c", "d"]
FAMILIES = ["binomial", "gaussian", "poisson", "ordinal", "exponential"]


def imported(api, body, frame, **changes):
    api.create(body, **changes)
    ok(api.upload(frame), 201)
    return api.report()


def numbers_of(row):
    return {name: value for name, value in row.items() if isinstance(value, float)}


def by_pair(rows):
    return {(row["arm"], row["versus"]): row for row in rows}


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"monitoring": {"sides": 1}}, "monitoring.sides"),
        ({"monitoring": {"margin": 0.1}}, "monitoring.margin"),
        ({"monitoring": {"looks": [0.5], "futility": {}}, "max_patients": 100}, "monitoring.futility"),
        ({"allocation": {"control_share": 0.4}}, "allocation.control_share"),
        ({"subgroups": [{"name": "men", "where": {"sex": ["male"]}}]}, "subgroups"),
    ],
)
def test_what_needs_a_control_is_refused_without_one(lite, changes, field):
    assert "`control: false`" in faults(lite.post("/v1/trials", design(arms=ARMS, control=False, **changes)))[field]


@pytest.mark.parametrize("family", FAMILIES)
def test_reordering_the_arms_changes_no_result(lite, family):
    body = any_design(family, arms=ARMS, control=False)
    frame = patients(body, 320, effect=0.1)
    report = imported(lite, body, frame)
    other = imported(lite, body, frame, id="other", arms=["c", "a", "d", "b"])
    assert list(by_pair(report["comparisons"])) == [(arm, versus) for versus, arm in combinations(ARMS, 2)]
    others = by_pair(other["comparisons"])
    for (arm, versus), row in by_pair(report["comparisons"]).items():
        twin = others.get((arm, versus)) or others[versus, arm]
        sign = 1 if twin["arm"] == arm else -1
        for name in ("estimate", "z"):
            assert sign * twin[name] == pytest.approx(row[name], rel=1e-6)
        for name in ("std_error", "adjusted_p_value", "heterogeneity_p_value"):
            assert twin[name] == pytest.approx(row[name], rel=1e-6)
    for row, twin in zip(report["ranking"], sorted(other["ranking"], key=lambda row: row["arm"]), strict=True):
        assert numbers_of(twin) == pytest.approx(numbers_of(row), rel=1e-5)


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_the_ranking_is_that_of_draws_from_the_means_normal_distribution(lite, better):
    body = any_design(arms=ARMS, control=False, better=better)
    frame = patients(body, 900, effect=0.12)
    ranking = imported(lite, body, frame)["ranking"]
    frame = weighted.as_imported(frame, ARMS)
    arms = [weighted.one_arm(frame, arm, *weighted.working_model(body, frame, arm)) for arm in ARMS]
    parts = np.array([arm.f for arm in arms]) / len(frame)
    means = np.array([arm.mean for arm in arms])
    assert [row["mean"] for row in ranking] == pytest.approx(means)
    assert [row["std_error"] for row in ranking] == pytest.approx(np.linalg.norm(parts, axis=1))
    draws = np.random.default_rng(1).multivariate_normal(means, parts @ parts.T, 100_000)
    draws *= 1 if better == "higher" else -1
    for field, winners in (("probability_best", draws.argmax(axis=1)), ("probability_worst", draws.argmin(axis=1))):
        assert [row[field] for row in ranking] == pytest.approx(np.bincount(winners, minlength=4) / 1e5, abs=0.008)


@pytest.mark.parametrize("size", [1, 2, 5, 15])
def test_the_normal_probability_agrees_with_scipy(size):
    rng = np.random.default_rng(size)
    correlation = np.corrcoef(rng.normal(size=(size, 60)) + rng.normal(size=60)).reshape(size, size)
    limits = rng.normal(1, 0.7, size)
    expected = stats.multivariate_normal.cdf(limits, np.zeros(size), correlation, abseps=1e-4, releps=0)
    assert all_below(limits, correlation) == pytest.approx(expected, abs=1e-3)


def test_with_two_arms_the_best_is_the_better(lite):
    body = any_design(better="lower")
    report = imported(lite, body, patients(body, 100))
    (row,) = report["comparisons"]
    assert row["probability_better"] == pytest.approx(stats.norm.cdf(-row["z"]))
    assert report["ranking"][1]["probability_best"] == pytest.approx(row["probability_better"])


def test_an_arm_with_too_few_responses_is_not_ranked(lite):
    body = design(arms=ARMS)
    frame = patients(body, 200)
    frame.loc[frame.arm == "b", "response"] = np.nan
    best = [row["probability_best"] for row in imported(lite, body, frame)["ranking"]]
    assert best[1] is None
    assert best[0] + best[2] + best[3] == pytest.approx(1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_report_against_an_arm_is_that_of_a_trial_with_it_as_the_control(lite, family):
    body = any_design(family, arms=ARMS[:3], subgroups=[{"name": "men", "where": {"sex": ["male"]}}])
    frame = patients(body, 240)
    expected = imported(lite, body, frame, id="other", arms=["c", "a", "b"])
    plain = imported(lite, body, frame)
    report = lite.report(versus="C")
    assert report["versus"] == "c"
    assert lite.report(versus="a") == plain
    for parts in ((report, expected), (report["subgroups"][0], expected["subgroups"][0])):
        for name in {"comparisons", "effects", "ratios"} & parts[0].keys():
            for row, twin in zip(*(part[name] for part in parts), strict=True):
                assert (row["arm"], row["versus"]) == (twin["arm"], "c")
                assert numbers_of(row) == pytest.approx(numbers_of(twin), rel=1e-5)
    assert "a, b, c" in faults(lite.get("report", versus="e"))["versus"]


def test_the_other_arms_are_compared_once_the_control_is_dropped(lite):
    body = design(arms=ARMS[:3])
    imported(lite, body, patients(body, 150))
    ok(lite.post("amendments", {"drop_arms": ["a"], "reason": "because"}), 201)
    rows = by_pair(lite.report()["comparisons"])
    assert list(rows) == [("b", "a"), ("c", "a"), ("c", "b")]
    assert rows["c", "b"]["z"] == by_pair(lite.report(versus="b")["comparisons"])["c", "b"]["z"]
