"""Warnings and verdicts that must read right with no control, or after several looks."""

from tests.support.api import ok
from tests.support.endings import add, create, lead, look


def test_a_warning_names_both_arms_where_there_is_no_control(lite):
    create(lite, ("Red", "Green", "Blue", "Grey"), control=False)
    add(lite, 25, Green=0, Blue=0)
    add(lite, 6, Red=0)
    said = {warning["code"]: warning["message"] for warning in ok(lite.get("report"))["warnings"]}
    assert said["few_responses"].startswith("For Green against Red, Blue against Red, at least one arm has under 20")
    assert "Grey against Red, Grey against Green, Grey against Blue yet" in said["no_comparison"]
    assert "control" not in said["few_responses"] + said["no_comparison"]


def test_several_deviations_are_listed_in_words(lite):
    create(lite, max_patients=200, monitoring={"looks": [0.8]})
    for _ in range(2):
        add(lite, 20, Placebo=0, Drug=0)
        look(lite)
    assert "Looks 1 and 2 departed from the monitoring plan" in " ".join(lead(lite))
