import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from caraway.stats.distributions import holm
from caraway.stats.inference.boundaries import next_boundary


def boundaries(spending, alpha, fractions):
    looks = []
    for index, fraction in enumerate(fractions, 1):
        looks.append((fraction, next_boundary(spending, alpha, looks, fraction, index == len(fractions))))
    return np.array(looks)[:, 1]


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
    steps = np.random.default_rng(0).standard_normal((400_000, len(fractions))) * np.sqrt(np.diff([0, *fractions]))
    crossed = np.abs(steps.cumsum(axis=1) / np.sqrt(fractions)) >= boundaries(spending, 0.05, fractions)
    assert crossed.any(axis=1).mean() == pytest.approx(0.05, abs=0.0012)


def test_holm_agrees_with_statsmodels_and_counts_a_missing_comparison():
    p = np.random.default_rng(0).random((20, 5)) ** 3
    assert_allclose(holm(p), [multipletests(row, method="holm")[1] for row in p])
    assert_allclose(holm(np.array([np.nan, 0.01])), [np.nan, 0.02])
