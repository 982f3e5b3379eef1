import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from caraway.stats.distributions import holm
from caraway.stats.inference.boundaries import Boundaries, conditional_power
from caraway.stats.inference.stagewise import StoppedTrials

RPACT = Boundaries(0.025, sides=1, schedule=(0.4, 0.7), beta=0.2)


def boundaries(spending, alpha, fractions, sides=2):
    plan, looks = Boundaries(alpha / sides, spending, sides), ()
    for index, fraction in enumerate(fractions, 1):
        looks += (plan.look(looks, fraction, index == len(fractions)),)
    return np.array(looks)[:, 1]


def brownian(fractions, drift=0.0, count=400_000):
    """z at each fraction."""
    gaps = np.diff([0, *fractions])
    steps = drift * gaps + np.random.default_rng(0).standard_normal((count, len(gaps))) * np.sqrt(gaps)
    return steps.cumsum(axis=1) / np.sqrt(fractions)


def test_the_values_of_ldbounds_and_rpact():
    assert_allclose(
        boundaries("obrien_fleming", 0.05, [0.2, 0.4, 0.6, 0.8, 1]), [4.8769, 3.3569, 2.6803, 2.2898, 2.0310], atol=2e-4
    )
    assert_allclose(boundaries("obrien_fleming", 0.09, [0.4, 0.65, 1]), [2.9623919, 2.2442359, 1.7391729], atol=1e-6)
    assert_allclose(
        2 * stats.norm.sf(boundaries("pocock", 0.05, [1 / 3, 2 / 3, 1])),
        [0.02264162, 0.02173822, 0.02167941],
        atol=1e-7,
    )


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock"])
@pytest.mark.parametrize("fractions", [[0.5, 0.8], [0.6, 1.3], [0.5, 0.5], [1e-4, 0.01, 0.5, 0.5001, 1]], ids=str)
def test_all_of_alpha_is_spent_however_the_looks_fall(spending, fractions):
    z = brownian(fractions)
    assert (np.abs(z) >= boundaries(spending, 0.05, fractions)).any(axis=1).mean() == pytest.approx(0.05, abs=0.0012)
    assert (z >= boundaries(spending, 0.2, fractions, sides=1)).any(axis=1).mean() == pytest.approx(0.2, abs=0.002)


def test_futility_has_the_values_of_rpact():
    """rpact 3.3.4: O'Brien–Fleming type spending of both errors, not binding."""
    _, efficacy, futility = np.transpose(RPACT.following((), RPACT.schedule))
    assert_allclose(efficacy, [3.356869, 2.444542, 2.000539], atol=1e-6)
    assert_allclose(futility[:2], [0.1520924, 1.2667283], atol=1e-6)
    assert RPACT.drift**2 == pytest.approx(8.760104, abs=1e-5)


def test_inference_after_stopping_has_the_values_of_rpact():
    estimate, z = 0.05285714, 3.127122
    outcomes = StoppedTrials(RPACT.stages(RPACT.following((), [0.4])[:1]), np.array([z]), 0.7)
    found = [estimate + outcomes.correction(tail)[0] * estimate / z for tail in (0.5, 0.025, 0.975)]
    assert_allclose(found, [0.052477, 0.018949, 0.085747], atol=1e-6)
    assert outcomes.p_value(1)[0] == pytest.approx(0.0011664, abs=1e-7)


@pytest.mark.parametrize(
    "plan",
    [
        RPACT,
        Boundaries(0.025, "pocock", 2, (0.2, 0.4, 0.6, 0.8), 0.1, "pocock"),
        Boundaries(0.005, "obrien_fleming", 1, (0.01, 0.5, 0.99), 0.5, "pocock"),
        Boundaries(0.25, "pocock", 1, (0.02, 0.5), 0.01),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("late", [1, 0.8], ids=["on schedule", "early"])
def test_futility_spends_its_error_and_keeps_its_power(plan, late):
    looks = plan.following((), [late * each for each in plan.schedule])
    fractions, efficacy, futility = np.transpose(looks)
    z = brownian(fractions, plan.drift)
    stop = ((z >= efficacy) | (z <= np.r_[futility[:-1], np.inf])).argmax(axis=1)
    won = z[np.arange(len(z)), stop] >= efficacy[stop]
    t, beta = fractions[-2], plan.beta
    spent = (
        beta * np.log1p((np.e - 1) * t)
        if plan.beta_spending == "pocock"
        else 2 * stats.norm.sf(stats.norm.isf(beta / 2) / t**0.5)
    )
    assert (~won & (stop < len(looks) - 1)).mean() == pytest.approx(spent, abs=0.002)
    assert won.mean() == pytest.approx(1 - beta if late == 1 else plan.power(looks, plan.drift), abs=0.002)
    assert fractions[stop].mean() == pytest.approx(plan.expected_fraction(looks, plan.drift), abs=0.002)


@pytest.mark.parametrize(("z", "drift"), [(1.2, 2.96), (0.3, 0.47), (-1, 3), (3, 4.7), (9, 14), (-9, -14)])
def test_conditional_power_is_the_share_of_later_paths_that_cross(z, drift):
    _, *later = RPACT.following((), RPACT.schedule)
    fractions, efficacy, _ = np.transpose(later)
    ahead = (z * 0.4**0.5 + brownian(fractions - 0.4, drift) * np.sqrt(fractions - 0.4)) / np.sqrt(fractions)
    assert conditional_power(z, 0.4, later, drift) == pytest.approx((ahead >= efficacy).any(axis=1).mean(), abs=0.002)
    only_the_last = stats.norm.sf(efficacy[1], z * 0.4**0.5 + drift * 0.6, 0.6**0.5)
    assert conditional_power(z, 0.4, later[1:], drift) == pytest.approx(only_the_last)


@pytest.mark.parametrize(("sides", "drift"), [(1, 0), (1, 3), (2, -2.5), (2, 2)])
def test_the_adjusted_estimate_is_median_unbiased_and_its_interval_and_p_value_exact(sides, drift):
    plan = Boundaries(0.05, "pocock", sides)
    looks = plan.following((), [0.3, 0.6])
    fractions, efficacy, _ = np.transpose(looks)
    z = brownian(fractions, drift, 3000)
    crossed = (z if sides == 1 else np.abs(z)) >= efficacy
    stop, above = np.where(crossed.any(axis=1), crossed.argmax(axis=1), 2), 0
    for look, fraction in enumerate(fractions):
        outcomes = StoppedTrials(plan.stages(looks[:look]), at_stop := z[stop == look, look], fraction)
        ends = np.array([at_stop + outcomes.correction(tail) for tail in (0.05, 0.5, 0.95)]) / fraction**0.5
        above += (ends > drift).sum(axis=1)
        assert np.array_equal(outcomes.p_value(sides) <= 0.05 * sides, crossed[stop == look, look])
        assert np.array_equal(ends[0] > 0, at_stop >= efficacy[look])
    assert_allclose(above / len(z), [0.05, 0.5, 0.95], atol=0.02)


@pytest.mark.parametrize("z", [-60, -12, 12, 60])
def test_an_extreme_outcome_is_bounded_by_the_look_that_it_did_not_cross(z):
    first = RPACT.following((), [0.4])[0]
    shift = StoppedTrials(RPACT.stages([first]), np.array([z, np.nan]), 0.7).correction(0.5)
    # Far above, only the first boundary is in doubt. Far below, it does not matter.
    assert (z + shift[0]) / 0.7**0.5 == pytest.approx(first.efficacy / 0.4**0.5 if z > 0 else z / 0.7**0.5, abs=1e-5)
    assert np.isnan(shift[1])


def test_holm_agrees_with_statsmodels_and_counts_a_missing_comparison():
    p = np.random.default_rng(0).random((20, 5)) ** 3
    assert_allclose(holm(p), [multipletests(row, method="holm")[1] for row in p])
    assert_allclose(holm(np.array([np.nan, 0.01])), [np.nan, 0.02])
