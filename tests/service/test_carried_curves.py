"""A subgroup's restricted mean that reaches beyond its follow-up says so."""

import pandas as pd
import pytest

from tests.support.api import ok
from tests.support.endings import create_with_subgroups, upload


@pytest.mark.parametrize("last_contact", [18, 24])
def test_a_curve_that_is_carried_to_the_horizon_is_named(lite, last_contact):
    create_with_subgroups(lite, response={"family": "exponential", "better": "higher", "horizon": 24})
    deaths = [
        (arm, marker, time, 1) for time in range(1, 12) for arm in ("Placebo", "Drug") for marker in ("pos", "neg")
    ]
    survivors = [("Placebo", "pos", 24, 0), ("Drug", "pos", 24, 0), ("Drug", "neg", last_contact, 0)]
    upload(lite, pd.DataFrame(deaths + survivors, columns=["arm", "marker", "response", "event"]))
    report = ok(lite.get("report"))
    assert report["subgroups"][1]["comparisons"][0]["mean"] == pytest.approx((66 + 24) / 12)
    said = [warning["message"].split(". ")[0] for warning in report["warnings"] if warning["code"] == "carried_curves"]
    short = ["Follow-up ends short of the horizon of 24 for Drug in the subgroup “negative” at 18"]
    assert said == (short if last_contact < 24 else [])
