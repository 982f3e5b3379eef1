"""The level and power of the test of a hazard ratio's margin, and the interval that inverts it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from caraway.stats.inference.survival import Survival, distinct_times
from caraway.stats.inference.weighting import Pair

MARGIN = 1.3


def survival(on_arm, chance, time, event):
    """Each is (B, n), and `chance` is that of the arm."""
    everyone = np.ones_like(on_arm)
    chance = np.broadcast_to(chance, on_arm.shape)
    pair = Pair(everyone, everyone, np.stack([~on_arm, on_arm]), np.stack([1 - chance, chance]))
    return Survival(pair, *distinct_times(time), event, [])


def with_counts(counts, share, patients=600):
    """One trial for each pair of counts (2, B), on the control and the arm. `share` of the patients are on the arm."""
    place = np.arange(patients)
    event = (place < counts[0][:, None]) | (place[::-1] < counts[1][:, None])
    on_arm = np.broadcast_to(place[::-1] < share * patients, event.shape)
    return survival(on_arm, share, np.where(event, 1.0, 2.0), event)


def exact_rejection(share, events, ratio, boundary):
    """Summed over every outcome with up to 44 events an arm. There are `events` on average at the margin."""
    counts = np.indices((45, 45)).reshape(2, -1)
    risk = events / (600 * (1 - share + MARGIN * share))
    chance = stats.binom.pmf(counts[0], round(600 * (1 - share)), risk)
    chance *= stats.binom.pmf(counts[1], round(600 * share), ratio * risk)
    assert chance.sum() > 0.9999
    z = with_counts(counts, share).score_z(np.log(MARGIN))
    return (z >= np.c_[boundary]) @ chance


def simulated(seed, trials, patients, chances, hazards, follow_up):
    """Patients are of two kinds, each with a chance of the arm, and a hazard on the control and on the arm."""
    rng = np.random.default_rng(seed)
    kind = rng.integers(2, size=(trials, patients))
    chance = np.take(chances, kind)
    on_arm = rng.random(kind.shape) < chance
    time = rng.exponential(size=kind.shape) / np.array(hazards)[on_arm.astype(int), kind]
    return survival(on_arm, chance, np.minimum(time, follow_up), time < follow_up)


@pytest.mark.parametrize("share", [1 / 5, 1 / 3, 1 / 2, 4 / 5])
@pytest.mark.parametrize("events", [6, 12, 24])
def test_the_exact_level_holds_at_the_last_boundary_and_at_an_early_one(share, events):
    last, early = exact_rejection(share, events, MARGIN, [1.96, 2.963])
    assert last < 0.029
    assert early < 0.0018
    assert last > 0.015 or events == 6


@pytest.mark.parametrize(("share", "least"), [(1 / 2, 0.59), (4 / 5, 0.42)])
def test_a_much_better_arm_is_found_with_few_events(share, least):
    """At 1:1 these trials have six events on average."""
    assert exact_rejection(share, 12, 0.1, [1.96])[0] > least


@pytest.mark.parametrize(("share", "counts"), [(1 / 5, (20, 2)), (1 / 2, (11, 5)), (4 / 5, (5, 9))])
def test_z_is_near_that_of_the_exact_binomial_mid_p_value(share, counts):
    on_arm = stats.binom(sum(counts), MARGIN * share / (1 - share + MARGIN * share))
    mid_p = on_arm.cdf(counts[1]) - on_arm.pmf(counts[1]) / 2
    z = with_counts(np.c_[list(counts)], share, 10_000).score_z(np.log(MARGIN))
    assert z[0] == pytest.approx(stats.norm.isf(mid_p), abs=0.05)


def test_the_level_holds_when_those_least_likely_to_get_the_arm_have_most_of_its_events():
    """The null's variance is wrong here, and the robust one without its allowance for skewness rejects in 6%."""
    hazards = [[0.4, 1.6], [1.6 * MARGIN, 0.4 * MARGIN]]
    trials = simulated(0, 10_000, 200, [0.1, 0.5], hazards, follow_up=0.13)
    assert 0.02 < np.mean(trials.score_z(np.log(MARGIN)) >= 1.96) < 0.035


@pytest.mark.parametrize("chances", [(0.2, 0.2), (0.5, 0.5), (0.2, 0.8)])
@pytest.mark.parametrize("boundary", [-2.963, -1.96, 1.96, 2.963])
def test_a_limit_is_passed_by_just_the_ratios_that_the_test_rejects(chances, boundary):
    trials = simulated(1, 200, 60, chances, [[1, 1], [0.5, 0.5]], follow_up=0.15)
    limit = trials.log_ratio_at(boundary)
    for log_ratio in np.linspace(-6, 6, 25):
        assert ((trials.score_z(log_ratio) > boundary) == (log_ratio > limit)).all()


def test_z_is_0_at_coxs_estimate_and_changes_sign_when_the_arms_change_places():
    trials = simulated(2, 20, 100, (0.2, 0.6), [[1, 2], [1, 1]], follow_up=0.5)
    assert_allclose(trials.log_ratio_at(0), trials.log_hazard_ratio()[0], atol=1e-8)
    time = np.take_along_axis(trials.times, trials.rank, axis=1)
    swapped = survival(trials.pair.observed[0], trials.pair.chance[0], time, trials.event)
    assert_allclose(swapped.score_z(-0.3), -trials.score_z(0.3))
