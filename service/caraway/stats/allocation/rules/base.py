"""What an allocation rule provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from caraway.stats.allocation.schedule import awaited_arms
from caraway.stats.linalg import Array
from caraway.stats.models.families import Family

Settings = Mapping[str, Any]


class SettingError(ValueError):
    def __init__(self, setting: str, message: str) -> None:
        super().__init__(message)
        self.setting = setting


@dataclass(frozen=True)
class Layout:
    """What a rule may know of its trial."""

    family: Family
    higher_is_better: bool
    arms: int
    #: The arms still open to allocation. A rule's K counts only these.
    active: tuple[int, ...]
    #: The names of the columns of `Cohort.levels`.
    factors: tuple[str, ...] = ()
    common_slopes: bool = False
    #: The arms that joined the running trial, and how many patients came before the last of them.
    added: tuple[int, ...] = ()
    since: int = 0
    #: Whether `active` is only what some patients may get.
    narrowed: bool = False

    @property
    def sign(self) -> int:
        """What puts η on the scale where larger is better."""
        return 1 if self.higher_is_better == self.family.link.increasing else -1

    @cached_property
    def first_arms(self) -> list[int]:
        """The open arms whose responses end the restricted start."""
        return awaited_arms(self.active, set(range(self.arms)) - set(self.added))


def eligible(barred: Array, arms: Array) -> Array:
    """Who may get each of some arms, (…, arms). A patient's `barred` has bit k set if they may not get arm k."""
    # Laid out arm by arm in memory: NumPy is slow along a short last axis.
    by_arm = np.bitwise_and.outer(1 << arms, barred) == 0
    return by_arm.transpose(*range(1, by_arm.ndim), 0)


class Rule(ABC):
    """How the next patient's probabilities are found. docs/explanation/allocation.md compares the rules."""

    name: ClassVar[str]
    #: Settings that it takes, but that stay out of a design unless they are given.
    optional: ClassVar[tuple[str, ...]] = ()
    takes_new_arms: ClassVar[bool] = True

    def __init__(self, layout: Layout, settings: Settings) -> None:
        """Raise SettingError for settings that make no sense together."""
        self.layout = layout
        self.settings = settings
        self.active = np.array(layout.active)
        names = settings.get("factors", ())
        if len(set(names)) < len(names) or not set(names) <= set(layout.factors):
            allowed = ", ".join(layout.factors) or "none, as the design has neither"
            raise SettingError("factors", f"must be distinct categorical covariates or site; allowed: {allowed}")
        #: As columns of `Cohort.levels`.
        self.factors = [layout.factors.index(name) for name in names]
        if layout.added and not self.takes_new_arms:
            raise SettingError("rule", f"{self.name} cannot take a new arm")

    @classmethod
    @abstractmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        """Every setting that the rule uses, with None for one that the design must state."""

    @cached_property
    def planned_shares(self) -> Array:
        """Each arm's share (K,) before any response is known."""
        return self.spread(np.full(len(self.active), 1 / len(self.active)))

    def planned_for(self, barred: Array | None) -> Array:
        """The same (…, K) for patients who may be barred from some arms."""
        if barred is None:
            return self.planned_shares
        shares = self.planned_shares * eligible(barred, np.arange(self.layout.arms))
        return shares / shares.sum(axis=-1, keepdims=True)

    @property
    def balanced(self) -> list[list[int]]:
        """The sets of factors within whose cells the rule keeps the arms in step, as columns of `Cohort.levels`."""
        return []

    def spread(self, values: Array) -> Array:
        """Values (…, active arms) laid out over all arms, with 0 for a dropped one."""
        if len(self.active) == self.layout.arms:
            return values
        full = np.zeros((*values.shape[:-1], self.layout.arms))
        full[..., self.active] = values
        return full


RULES: dict[str, type[Rule]] = {}
R = TypeVar("R", bound=type[Rule])


def register(rule: R) -> R:
    RULES[rule.name] = rule
    return rule
