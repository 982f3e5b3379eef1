"""Boundaries of each hypothesis's own, recycled alpha, and the best and the worst arm."""

from itertools import combinations, permutations

import numpy as np
import pytest
from scipy import stats

from caraway.stats.cohort import Question
from caraway.stats.inference.boundaries import Boundaries
from caraway.stats.inference.decisions import Claim
from caraway.stats.inference.family import NO_ARM, History, HypothesisFamily, look_at
from caraway.stats.inference.own_boundaries import own_boundaries

NAN = np.nan


def spent(spending, alpha, time):
    if spending == "pocock":
        return alpha * np.log(1 + (np.e - 1) * time)
    return 2 * stats.norm.sf(stats.norm.isf(alpha / 2) / np.sqrt(time))


def chance_of_no_crossing(boundaries, fractions, sides):
    correlation = np.sqrt(np.minimum.outer(fractions, fractions) / np.maximum.outer(fractions, fractions))
    normal = stats.multivariate_normal(cov=correlation, seed=1, abseps=1e-6, releps=1e-6)
    return normal.cdf(boundaries, lower_limit=-boundaries if sides == 2 else np.full(len(boundaries), -12.0))


def boundaries_at(fractions, times, alpha=0.025, spending="pocock", sides=1):
    return own_boundaries(spending, sides, np.array([alpha]), np.array([fractions]), np.array([times]))[0]


def subgroups(*weights, sides=1, beta=None, spending="obrien_fleming"):
    alphas = tuple(0.025 * weight for weight in weights)
    questions = tuple(Question(1, 0, place) for place in range(len(weights)))
    return HypothesisFamily(
        Claim(1, sides, False), questions, alphas, Boundaries(alphas[0], spending, sides, beta=beta)
    )


def one_look(family, z, fraction=1.0, own=None, after=None, **options):
    z = np.array([z], float)
    history = after.history if after else History.empty(*z.shape)
    own = np.array([own], float) if own else np.full(z.shape, fraction)
    return look_at(family, history, z, z, np.array([fraction]), own, fraction >= 1, **options)


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock"])
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize(
    ("fractions", "times"),
    [([0.2, 0.5, 0.8], [0.2, 0.5, 1]), ([0.6, 1.3, 2.1], [0.4, 0.7, 1]), ([0.5, 0.501, 0.9], [0.4, 0.501, 1])],
)
def test_boundaries_spend_their_alpha_under_scipys_multivariate_normal(spending, sides, fractions, times):
    boundaries = boundaries_at(fractions, times, 0.02, spending, sides)
    for looks in (2, 3):
        crossing = 1 - chance_of_no_crossing(boundaries[:looks], np.array(fractions[:looks]), sides)
        assert crossing == pytest.approx(sides * spent(spending, 0.02, times[looks - 1]), abs=1e-5)


def test_they_are_the_plans_own_where_information_and_spending_agree():
    fractions = [0.02, 0.3, 0.3004, 0.75, 1.0]
    for sides in (1, 2):
        looks = Boundaries(0.01, sides=sides).following((), fractions[:-1])
        found = boundaries_at(fractions, fractions, 0.01, "obrien_fleming", sides)
        assert found == pytest.approx([look.efficacy for look in looks], abs=1e-5)


@pytest.mark.parametrize("again", [0.6, 0.600001, 0.55])
def test_a_look_on_no_more_information_takes_the_last_ones_place(again):
    found = boundaries_at([0.3, 0.6, again], [0.3, 0.6, 1])
    assert np.isnan(found[1])
    assert found[2] == pytest.approx(boundaries_at([0.3, 0.6], [0.3, 1])[1], abs=1e-5)


def test_a_hand_worked_recycling():
    """At one look, 2.3 passes the 2.241 of 0.0125. Then 2.2 passes the 2.170 of 0.015, and 1.9 misses 1.960."""
    looked = one_look(subgroups(0.5, 0.3, 0.2), [2.3, 2.2, 1.9])
    assert looked.alpha[0] == pytest.approx([0.0125, 0.015, 0.025])
    assert looked.boundary[0] == pytest.approx([2.241, 2.170, 1.960], abs=1e-3)
    assert looked.decision[0].tolist() == ["arm_better", "arm_better", "not_significant"]
    assert not one_look(subgroups(0.5, 0.3, 0.2), [2.2, 2.2, 1.9]).crossed.any()


def test_recycled_alpha_counts_from_the_first_look_and_outlasts_the_crossing():
    family = subgroups(0.5, 0.5)
    second = one_look(family, [3.5, 0.5], 0.7, after=one_look(family, [1, 1], 0.4))
    last = one_look(family, [0.3, 2.05], after=second)
    whole = Boundaries(0.025, sides=1).following((), [0.4, 0.7])
    assert [second.boundary[0, 1], last.boundary[0, 1]] == pytest.approx([look.efficacy for look in whole[1:]])
    assert last.alpha[0] == pytest.approx([0.0125, 0.025])
    assert last.decision[0].tolist() == ["not_significant", "arm_better"]


def test_harm_passes_alpha_on_only_where_the_plan_tests_for_it():
    assert one_look(subgroups(0.5, 0.5, sides=2), [-3, 2.1]).decision[0].tolist() == ["arm_worse", "arm_better"]
    assert not one_look(subgroups(0.5, 0.5), [-3, 2.1]).crossed.any()


def test_a_retired_or_untested_hypothesis_keeps_its_alpha():
    looked = one_look(subgroups(0.25, 0.25, 0.25, 0.25), [4, 1, NAN, 9], retired=np.array([[0, 0, 0, 1]], bool))
    assert looked.decision[0].tolist() == ["arm_better", "not_significant", "not_estimable", "retired"]
    assert looked.alpha[0] == pytest.approx([0.025 / 4, 0.025 / 3, NAN, NAN], nan_ok=True)


def test_a_subgroup_that_was_too_small_has_spent_nothing():
    family = subgroups(0.5, 0.5, spending="pocock")
    last = one_look(family, [1, 1], after=one_look(family, [1, NAN], 0.5))
    assert last.boundary[0, 0] > last.boundary[0, 1] == pytest.approx(stats.norm.isf(0.0125))


def test_alpha_is_spent_at_the_lesser_of_the_two_fractions():
    looked = one_look(subgroups(0.5, 0.5), [1, 1], 0.5, own=[0.3, 1.4])
    assert stats.norm.sf(looked.boundary[0]) == pytest.approx(spent("obrien_fleming", 0.0125, np.array([0.3, 0.5])))


def test_futility_is_no_benefit_at_an_interim_look_of_a_plan_that_has_it():
    assert one_look(subgroups(0.5, 0.5, beta=0.2), [0, 0.01], 0.9).decision[0].tolist() == ["futile", "continue"]
    assert set(one_look(subgroups(0.5, 0.5), [-1, 0], 0.9).decision[0]) == {"continue"}
    assert set(one_look(subgroups(0.5, 0.5, beta=0.2), [-1, 0]).decision[0]) == {"not_significant"}


def brownian_trials(family, drifts, trials, rng):
    """Subgroups fill at random, and far from their planned shares."""
    history = History.empty(trials, len(drifts))
    own, walk = np.zeros((2, trials, len(drifts)))
    for fraction in (1 / 3, 2 / 3, 1):
        step = rng.binomial(100, [0.5, 0.3, 0.15], own.shape) / 100
        own = own + step
        walk = walk + rng.normal(step * drifts, np.sqrt(step))
        z = walk / np.sqrt(own)
        history = look_at(family, history, z, z, np.full(trials, fraction), own, fraction == 1).history
    return np.isfinite(history.rejected_at)


@pytest.mark.parametrize("drifts", [(0, 0, 0), (5, 0, 0), (6, 6, 0)])
def test_the_familywise_error_of_normal_paths_is_the_plans(drifts):
    rejected = brownian_trials(subgroups(0.5, 0.3, 0.2, spending="pocock"), drifts, 20_000, np.random.default_rng(4))
    # Three standard errors.
    assert rejected[:, np.equal(drifts, 0)].any(axis=1).mean() == pytest.approx(0.025, abs=0.0033)


def test_a_trial_is_decided_alike_alone_and_in_a_batch():
    rng = np.random.default_rng(1)
    family = subgroups(0.5, 0.3, 0.2, sides=2)
    z = np.where(rng.random((3, 30, 3)) < 0.3, NAN, rng.normal(2, 1.5, (3, 30, 3)))
    own = rng.choice([0, 0.002, 0.3, 0.6], z.shape).cumsum(axis=0) + 0.1

    def last_look(trials):
        history = History.empty(len(trials), 3)
        for look, fraction in enumerate([0.4, 0.7, 1]):
            now = z[look, trials]
            looked = look_at(family, history, now, now, np.full(len(trials), fraction), own[look, trials], look == 2)
            history = looked.history
        return looked.boundary

    together = last_look(np.arange(30))
    assert np.array_equal(np.isnan(together), np.isnan(z[2]))
    assert np.vstack([last_look([trial]) for trial in range(30)]) == pytest.approx(together, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(("means", "top", "bottom"), [((0, 1, 3), 2, None), ((0, 2, 3.9), None, 0), ((0, 2, 4), 2, 0)])
def test_the_best_and_the_worst_cross_the_unadjusted_boundary_in_any_order(direction, means, top, bottom):
    questions = tuple(Question(arm, other) for other, arm in combinations(range(3), 2))
    family = HypothesisFamily(Claim(direction, 2, False), questions, (0.025 / 3,) * 3, Boundaries(0.025 / 3), True)
    for order in permutations(range(3)):
        looked = one_look(family, [means[order[pair.arm]] - means[order[pair.comparator]] for pair in questions])
        found = [None if arm == NO_ARM else order[arm] for arm in (looked.best[0], looked.worst[0])]
        assert found == [top, bottom][::direction]
        assert (looked.best_boundary[0], *looked.boundary[0]) == pytest.approx([1.960, 2.394, 2.394, 2.394], abs=1e-3)
