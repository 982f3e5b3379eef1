import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from caraway.design import Design
from caraway.stats.allocation.randomiser import choose
from caraway.stats.allocation.rules import RULES
from tests.support import oracle
from tests.support.api import faults, ok
from tests.support.fits import next_probabilities
from tests.support.trials import ADAPTIVE, any_design, categorical, continuous, patients, run

FIXED = [rule for rule in RULES if rule not in ADAPTIVE]


def allocate(body, n, trials=200):
    """The cohorts of simulated trials, and each patient's probabilities (trials, n, K)."""
    design, rng, used = Design.parse(body), np.random.default_rng(0), []
    randomiser = design.randomiser(trials)
    for _ in range(n):
        codes = [rng.uniform(30, 70, trials), rng.integers(0, 2, trials)][: len(design.covariates)]
        x, levels = design.assemble(codes, rng.integers(0, 3, trials))
        used.append(randomiser.probabilities(x, levels)[0])
        randomiser.enrol(x, levels, choose(used[-1], rng.random(trials)), used[-1], rng.random(trials))
    return randomiser.cohort, np.stack(used, axis=1)


@pytest.mark.parametrize("rule", FIXED)
def test_probabilities_are_probabilities_and_no_arm_is_favoured(rule):
    cohort, used = allocate(any_design(rule=rule, arms=["a", "b", "c"]), 40)
    assert used.min() >= 0
    assert_allclose(used.sum(axis=2), 1)
    assert_allclose(np.bincount(cohort.arm.ravel()) / cohort.arm.size, 1 / 3, atol=0.02)


@pytest.mark.parametrize("rule", ["complete", "blocks", "minimisation"])
def test_unequal_weights_are_met_the_right_way_round(rule):
    cohort, _ = allocate(any_design(rule=rule, arms=["a", "b", "c"], allocation={"weights": [1, 3, 2]}), 200, trials=50)
    assert_allclose(np.bincount(cohort.arm.ravel()) / cohort.arm.size, [1 / 6, 3 / 6, 2 / 6], atol=0.015)


def test_blocks_close_level_within_each_stratum_at_random_sizes():
    settings = {"factors": ["sex", "site"], "block_sizes": [4, 6]}
    cohort, used = allocate(any_design(rule="blocks", allocation=settings, sites=["x", "y", "z"]), 120)
    first_sizes = []
    for trial in range(200):
        members = (cohort.levels[trial] == [1, 2]).all(axis=1)
        arms, p = cohort.arm[trial, members], used[trial, members, 0]
        assert np.abs(np.cumsum(2 * arms - 1)).max() <= 3
        # After one patient, a block of 4 has a third of its places left for the same arm, and a block of 6 two fifths.
        size = {0.3333: 4, 0.4: 6}[round(min(p[1], 1 - p[1]), 4)]
        assert arms[:size].sum() == size / 2
        first_sizes.append(size)
    assert 70 < first_sizes.count(4) < 130


def test_minimisation_without_factors_is_efrons_coin():
    cohort, used = allocate(any_design(rule="minimisation", covariates=[]), 30, trials=20)
    lead = np.cumsum(1 - 2 * cohort.arm, axis=1)[:, :-1]
    assert_allclose(used[:, 1:, 0], np.select([lead > 0, lead < 0], [1 / 3, 2 / 3], 1 / 2))


def test_minimisation_prefers_the_arm_that_leaves_least_imbalance():
    body = any_design(
        rule="minimisation",
        arms=["a", "b", "c"],
        sites=["x", "y", "z"],
        allocation={"factors": ["sex", "site"], "coin": 0.7},
    )
    cohort, used = allocate(body, 40, trials=3)
    for trial, n in np.ndindex(3, 40):
        margins = [
            np.bincount(cohort.arm[trial, :n][cohort.levels[trial, :n, f] == cohort.levels[trial, n, f]], minlength=3)
            for f in range(2)
        ]
        imbalance = np.array([sum(np.var(counts + np.eye(3)[k]) for counts in margins) for k in range(3)])
        best = np.isclose(imbalance, imbalance.min())
        assert_allclose(
            used[trial, n], np.mean([np.where(np.arange(3) == k, 0.7, 0.15) for k in np.flatnonzero(best)], axis=0)
        )


def test_atkinsons_coin_is_proportional_to_the_d_a_variance():
    body = any_design(rule="atkinson", arms=["a", "b", "c"])
    frame = patients(body, 25)
    rows = np.c_[frame.arm.to_numpy()[:, None] == np.array(body["arms"]), oracle.terms(body, frame)[:, 1:]].astype(
        float
    )
    inverse, contrasts = np.linalg.inv(rows.T @ rows), np.array([[1, -1, 0, 0, 0], [1, 0, -1, 0, 0]]).T
    kernel = inverse @ contrasts @ np.linalg.inv(contrasts.T @ inverse @ contrasts) @ contrasts.T @ inverse
    gains = np.array([row @ kernel @ row for row in np.c_[np.eye(3), np.tile([1.1, 1], (3, 1))]])
    assert_allclose(next_probabilities(body, frame), gains / gains.sum())


@pytest.mark.parametrize("rule", FIXED)
def test_the_order_of_arms_and_a_covariates_units_change_nothing(rule):
    body = any_design(rule=rule, arms=["a", "b", "c"])
    other = {
        **body,
        "arms": ["c", "b", "a"],
        "covariates": [continuous("age", scale=1e-9), categorical("sex", "male", "female")],
    }
    frame = patients(body, 30)
    assert_allclose(next_probabilities(body, frame), next_probabilities(other, frame)[::-1])


def test_atkinson_with_three_and_four_in_the_stratum(lite):
    lite.create(any_design(rule="atkinson"), arms=["A", "B"], covariates=[categorical("sex", "female", "male")])
    frame = pd.DataFrame({"patient_id": range(10), "arm": list("AAABBBBAAB"), "sex": ["male"] * 7 + ["female"] * 3})
    ok(lite.upload(frame), 201)
    assert ok(lite.enrol("next", sex="male"), 201)["probabilities"]["A"] == pytest.approx(0.64)


@pytest.mark.parametrize("rule", FIXED)
def test_a_live_trial_under_a_rule_that_ignores_responses(lite, rule):
    body = any_design(rule=rule)
    assert lite.create(body)["burn_in"] is None
    assert {reply["phase"] for reply in run(lite, patients(body, 40))} == {"fixed"}
    report = lite.report()
    allocation = report["allocation"]
    assert allocation["target"] == [0.5, 0.5]
    assert allocation["sigma"] == (allocation["sigma1"] if rule == "complete" else None)
    assert (allocation["lower"] is None) == (report["strata"][0]["sigma"] is None) == (rule != "complete")
    assert all(arm["estimator"] for arm in report["arms"])


def test_asking_for_probabilities_needs_the_site_only_where_it_is_a_factor(lite):
    query = {"covariates": {"age": 50, "sex": "male"}}
    lite.create(any_design(rule="minimisation"), sites=["x", "y"])
    assert ok(lite.post("probabilities", query))["phase"] == "fixed"
    lite.create(any_design(rule="minimisation", allocation={"factors": ["site"], "coin": 1}), sites=["x", "y"], id="u")
    arm = ok(lite.enrol("p", "x"), 201)["arm"]
    assert "site" in faults(lite.post("probabilities", query))
    assert [ok(lite.post("probabilities", {**query, "site": site}))["probabilities"][arm] for site in "xy"] == [0, 0.5]


@pytest.mark.parametrize("centre", [0, 1e9])
@pytest.mark.parametrize("rule", ["atkinson", "minimisation"])
def test_running_sums_give_what_a_restart_does_even_after_a_correction(rule, centre):
    design, rng = Design.parse(any_design(rule=rule)), np.random.default_rng(0)
    levels = rng.integers(0, 2, (1, 200, 1))
    x, arm = np.dstack([np.ones((1, 200)), centre + rng.normal(size=(1, 200)), levels]), rng.integers(0, 2, (1, 200))
    running = design.randomiser()
    for n in range(199):
        running.admit(x[:, [n]], levels[:, [n]], arm[:, [n]])
        if n == 120:
            x[0, 5, 2] = levels[0, 5, 0] = 1 - levels[0, 5, 0]
            running.correct(5, x[0, 5], levels[0, 5])
        (restarted := design.randomiser()).admit(x[:, : n + 1], levels[:, : n + 1], arm[:, : n + 1])
        ours, theirs = (each.probabilities(x[:, n + 1], levels[:, n + 1])[0] for each in (running, restarted))
        assert ours == pytest.approx(theirs, abs=1e-10)
