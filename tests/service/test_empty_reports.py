"""A trial's report answers before its first patient."""

import pytest

from caraway.stats.allocation.rules import RULES
from tests.support.api import ok
from tests.support.trials import any_design


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_has_a_report_with_no_patients(lite, rule):
    lite.create(any_design(rule=rule))
    assert ok(lite.get("report"))["enrolled"] == 0
