"""Allocation rules. Importing a module here registers its rules, and users are offered them in that order."""

from caraway.stats.allocation.rules import smooth, balancing, winners  # noqa: F401, I001
from caraway.stats.allocation.rules.adaptive import AdaptiveRule, SmoothRule
from caraway.stats.allocation.rules.base import RULES, Layout, Rule, SettingError
from caraway.stats.allocation.rules.fixed import FixedRule

__all__ = ["RULES", "AdaptiveRule", "FixedRule", "Layout", "Rule", "SettingError", "SmoothRule"]
