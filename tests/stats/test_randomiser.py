import numpy as np
import pytest

from caraway.ledger.draw import draw
from caraway.stats.allocation.randomiser import choose
from caraway.stats.allocation.start import block_urn


def test_the_draw_has_its_published_values():
    assert [draw(bytes(range(32)), number) for number in (1, 2)] == [0.4663344500924128, 0.5033838274172965]


def test_the_arm_is_the_first_whose_cumulative_probability_exceeds_the_draw():
    probabilities = np.array([[0.25, 0.0, 0.75 - 1e-15, 0.0]] * 4)
    assert choose(probabilities, np.array([0.0, 0.2499, 0.25, 1 - 2**-53])).tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize("arms", [2, 3, 5])
def test_the_urn_ends_the_burn_in_level_and_stays_within_three(arms):
    rng, counts, trials = np.random.default_rng(0), np.zeros((500, arms), int), np.arange(500)
    for n in range(1, arms * 30):
        counts[trials, choose(block_urn(counts, 20), rng.random(500))] += 1
        assert np.ptp(counts, axis=1).max() <= 3
        if n == arms * 20:
            assert (counts == 20).all()
    assert np.ptp(counts, axis=1).max() > 1
