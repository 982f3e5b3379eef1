"""Blocks' weights are a ratio, and numbered levels score as themselves. Stored designs stay as they were."""

from collections import Counter

import pytest
from scipy import stats

import caraway
from caraway.design import Design
from tests.support.api import design, faults, ok
from tests.support.bundles import assert_sound

WHY = {"reason": "because"}
RANKIN = {"family": "ordinal", "better": "lower", "levels": [0, 1, 2, 3, 4, 5, 6]}


def blocks(**settings):
    return design(allocation={"rule": "blocks", "factors": [], **settings})


@pytest.mark.parametrize(
    ("given", "weights", "sizes"),
    [
        ({"weights": [50, 50]}, [1, 1], [4, 6, 8]),
        ({"weights": [60, 40]}, [3, 2], [10, 15, 20]),
        ({"weights": [2, 1]}, [2, 1], [6, 9, 12]),
        ({"weights": [2, 2], "block_sizes": [4, 8]}, [2, 2], [4, 8]),
        # As 0.2.0 stored it.
        ({"weights": [50, 50], "block_sizes": [200, 300, 400]}, [50, 50], [200, 300, 400]),
    ],
)
def test_weights_go_to_lowest_terms_unless_the_sizes_are_given(given, weights, sizes):
    stored = Design.parse(blocks(**given)).model_dump()
    assert (stored["allocation"]["weights"], stored["allocation"]["block_sizes"]) == (weights, sizes)
    assert Design.parse(stored).model_dump() == stored


def test_fifty_fifty_stays_balanced_and_an_added_arm_cannot_swamp_it(lite):
    made = lite.create(blocks(weights=[50, 50]))
    counts = Counter()
    for number in range(40):
        counts[ok(lite.enrol(str(number)), 201)["arm"]] += 1
        assert abs(counts[made["arms"][0]] - counts[made["arms"][1]]) <= 4
    assert "1:1:50" in faults(lite.post("amendments", {"add_arms": [{"name": "new", "weight": 50}], **WHY}))["add_arms"]
    reply = lite.post("amendments", {"allocation": {"weights": [100, 50], "block_sizes": [3, 6]}, **WHY})
    assert "give the weights as 2, 1" in faults(reply)["allocation.block_sizes"]
    allocation = ok(lite.post("amendments", {"add_arms": ["new"], **WHY}), 201)["design"]["allocation"]
    assert (allocation["weights"], allocation["block_sizes"]) == ([1, 1, 1], [6, 9, 12])
    assert_sound(lite)


@pytest.mark.parametrize(
    ("fields", "scores"),
    [
        ({"levels": [0, 1, 2]}, [0, 1, 2]),
        ({"levels": ["−1", "0", "+1"]}, [-1, 0, 1]),
        ({"levels": ["0", "0.5", "10"]}, [0, 0.5, 10]),
        ({"levels": ["0", "1", "2+"]}, [1, 2, 3]),
        ({"levels": ["+1", "0", "-1"]}, [1, 2, 3]),
        ({"levels": ["1", "2", "99999999999"]}, [1, 2, 3]),
        ({"levels": [0, 1, 2], "scores": [1, 2, 3]}, [1, 2, 3]),
    ],
)
def test_numbered_levels_score_as_themselves(fields, scores):
    further = {**RANKIN, **fields, "name": "grade"}
    stored = Design.parse(design(response=RANKIN | fields, outcomes=[further])).model_dump()
    assert stored["response"]["scores"] == stored["outcomes"][0]["scores"] == scores
    assert Design.parse(stored).model_dump() == stored


def test_an_added_outcome_scores_as_its_levels(lite):
    lite.create(design(response=RANKIN))
    amended = ok(lite.post("amendments", {"add_outcomes": [RANKIN | {"name": "later"}], **WHY}), 201)["design"]
    assert amended["outcomes"][0]["scores"] == amended["response"]["scores"] == RANKIN["levels"]
    assert_sound(lite)


def test_a_scenarios_intercept_is_on_the_scale_of_the_levels():
    body = design(covariates=[], response=RANKIN, allocation={"rule": "complete"})
    truth = {arm: {"coefficients": {"intercept": 0}, "dispersion": 1} for arm in body["arms"]}
    result = caraway.simulate({"design": body, "patients": 100, "truth": truth}, 40, seed=0, jobs=1)
    assert result["response"]["mean"] == pytest.approx(
        sum(stats.norm.sf(level - 0.5) for level in range(1, 7)), abs=0.05
    )
