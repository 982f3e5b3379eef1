"""Minimisation in an unequal ratio, over equal virtual arms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from caraway.design import Design
from caraway.design.creation import as_created
from caraway.errors import Invalid
from caraway.stats.allocation.randomiser import choose
from caraway.stats.allocation.rules.virtual_arms import whole_ratio
from tests.support.trials import any_design

SITES = [f"s{index}" for index in range(12)]


def minimising(weights, **settings):
    allocation = {"weights": weights, "factors": ["sex", "site"], **settings}
    return Design.parse(
        any_design(rule="minimisation", arms=[*"abcd"][: len(weights)], sites=SITES, allocation=allocation)
    )


def allocate(design, n, trials, barred=lambda place: 0):
    """Each patient's arm (trials, n), probabilities (trials, n, K) and levels (trials, n, 2)."""
    rng = np.random.default_rng(0)
    randomiser = design.randomiser(trials)
    used = []
    for place in range(n):
        x, levels = design.assemble([np.full(trials, 50.0), rng.integers(0, 2, trials)], rng.integers(0, 12, trials))
        out = np.where(np.arange(trials) % 2, barred(place), 0)
        used.append(randomiser.probabilities(x, levels, out)[0])
        randomiser.enrol(x, levels, choose(used[-1], rng.random(trials)), used[-1], rng.random(trials), out)
    return randomiser.cohort.arm, np.stack(used, axis=1), randomiser.cohort.levels


@pytest.mark.parametrize(
    ("weights", "ratio"),
    [([2, 6], [1, 3]), ([1.5, 1], [3, 2]), ([0.1, 0.2, 0.7], [1, 2, 7]), ([1, 31], [1, 31])]
    + [(weights, None) for weights in ([1, 32], [0.33, 0.67], [1, 2**0.5], [1e-6, 1e6], [1 / 5, 1 / 7, 23 / 35])],
)
def test_a_ratio_is_put_in_lowest_terms(weights, ratio):
    assert whole_ratio(weights) == ratio


@pytest.mark.parametrize("weights", [[1, 3], [1.5, 1], [2, 1, 3]])
def test_every_place_has_the_planned_share_only_with_virtual_arms(weights):
    planned = np.array(weights) / sum(weights)
    furthest = {}
    for virtual in (True, False):
        _, used, _ = allocate(minimising(weights, virtual_arms=virtual), 30, 4000)
        assert_allclose(used.sum(axis=2), 1)
        furthest[virtual] = np.abs(used.mean(axis=0) - planned).max()
    assert furthest[True] < 0.02 < 0.15 < furthest[False]


def test_the_factors_are_balanced():
    arms, _, levels = allocate(minimising([1, 3], virtual_arms=True), 200, 200)
    excess_of_men = (((arms == 0) - 0.25) * levels[:, :, 0]).sum(axis=1)
    by_fair_tosses = np.sqrt(100 * 0.25 * 0.75)
    assert np.sqrt(np.mean(excess_of_men**2)) < by_fair_tosses / 4


def test_one_virtual_arm_each_is_plain_minimisation():
    plain, virtual = (
        allocate(minimising([1, 1, 1], factor_weights={"sex": 0.3}, virtual_arms=setting), 60, 20)[1]
        for setting in (False, True)
    )
    assert_allclose(virtual, plain, atol=1e-14)


def test_the_ineligible_have_the_planned_shares_of_the_arms_left():
    design = minimising([1, 2, 3], virtual_arms=True)
    _, used, _ = allocate(design, 24, 6000, barred=lambda place: 0b010 if place % 3 else 0)
    shares = used[1::2].mean(axis=0)
    assert_allclose(shares[0::3], np.tile([1 / 6, 2 / 6, 3 / 6], (8, 1)), atol=0.025)
    assert_allclose(shares[1::3], np.tile([1 / 4, 0, 3 / 4], (8, 1)), atol=0.025)
    assert not used[1::2, 1::3, 1].any()


def test_only_a_new_design_with_a_small_unequal_ratio_gains_the_setting():
    stored = minimising([1, 3])
    assert "virtual_arms" not in stored.model_dump()["allocation"]
    created = as_created(stored)
    assert created.allocation.virtual_arms
    assert as_created(Design.parse(created.model_dump())).model_dump() == created.model_dump()
    for design in (minimising([2, 2]), minimising([1, 1.41]), minimising([1, 3], virtual_arms=False)):
        assert as_created(design).model_dump() == design.model_dump()


def test_a_ratio_that_needs_too_many_virtual_arms_is_refused():
    with pytest.raises(Invalid) as raised:
        minimising([1, 1.41], virtual_arms=True)
    assert raised.value.errors[0]["field"] == "allocation.weights"
    assert "add up to at most 32" in raised.value.errors[0]["message"]
