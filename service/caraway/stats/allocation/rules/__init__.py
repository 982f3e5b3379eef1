"""Allocation rules. Importing a module here registers its rules."""

from caraway.stats.allocation.rules import adaptive, balancing, winners  # noqa: F401
from caraway.stats.allocation.rules.base import RULES, AdaptiveRule, FixedRule, Layout, Rule, SettingError, SmoothRule

__all__ = ["RULES", "AdaptiveRule", "FixedRule", "Layout", "Rule", "SettingError", "SmoothRule"]
