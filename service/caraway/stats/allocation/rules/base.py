"""What an allocation rule provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from caraway.stats.cohort import Cohort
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


class Rule(ABC):
    name: ClassVar[str]

    def __init__(self, layout: Layout, settings: Settings) -> None:
        """Raise SettingError for settings that make no sense together."""
        self.layout, self.settings = layout, settings
        self.active = np.array(layout.active)

    @classmethod
    @abstractmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        """Every setting that the rule uses, with None for one that the design must state."""

    @cached_property
    def planned_shares(self) -> Array:
        """Each arm's share (K,) before any response is known."""
        return self.spread(np.full(len(self.active), 1 / len(self.active)))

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


class AdaptiveRule(Rule):
    """π_k = f + (1 − Kf) R_k, where R_k is proportional to exp(score_k)."""

    #: ∂ score_k/∂ log φ_k.
    dispersion_slope: ClassVar[float] = 0.0

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self.floor, self.gamma = float(settings["floor"]), float(settings["gamma"])
        self.update_every = int(settings["update_every"])
        self.free = 1 - len(layout.active) * self.floor
        if self.floor >= 1 / len(layout.active):
            raise SettingError("floor", f"must be below 1/{len(layout.active)}, or nothing is left to adapt")

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {"floor": 0.4 / layout.arms, "gamma": 0.0, "update_every": 1}

    @abstractmethod
    def scores(self, eta: Array) -> tuple[Array, Array]:
        """score_k for predictors (…, K), and slopes c_k such that ∂R_j/∂η_k = R_j (δ_jk − R_k) c_k.

        Where score_k depends on η_k alone, c_k is its derivative.
        """

    def shares(self, eta: Array, dispersion: Array) -> tuple[Array, Array, Array]:
        """R and c over the active arms, and whether R is defined; where it is not, R is 1/K and c is 0."""
        if len(self.active) < self.layout.arms:
            eta, dispersion = eta[..., self.active], dispersion[..., self.active]
        score, slope = self.scores(eta)
        if self.dispersion_slope:
            score = score + self.dispersion_slope * np.log(dispersion)
        defined = np.isfinite(score + eta).all(axis=-1)
        if not defined.all():
            score, slope = np.where(defined[..., None], score, 0.0), np.where(defined[..., None], slope, 0.0)
        return softmax(score), slope, defined

    def with_floor(self, shares: Array) -> Array:
        return self.spread(self.floor + self.free * shares)


class FixedRule(Rule):
    """A rule that ignores responses."""

    #: Whether patients are allocated independently of each other, so that the paper's Σ applies.
    independent: ClassVar[bool] = False
    #: Whether `record` needs a random number of its own.
    uses_block_draw: ClassVar[bool] = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        weights = settings.get("weights", [1] * layout.arms)
        if len(weights) != layout.arms:
            raise SettingError("weights", f"must hold one weight for each of the {layout.arms} arms")
        self.weights = np.array(weights, float)[self.active]
        self.target = self.weights / self.weights.sum()

    @cached_property
    def planned_shares(self) -> Array:
        return self.spread(self.target)

    @abstractmethod
    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        """(B, active arms) for the next patient, whose terms are x (B, d) and levels (B, F)."""

    def record(self, levels: Array, arm: Array, block_draw: Array) -> None:
        """Take note of m allocations that this rule made, each array (B, m, …). `arm` counts all arms."""


def softmax(score: Array) -> Array:
    odds = np.exp(score - score.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


RULES: dict[str, type[Rule]] = {}
R = TypeVar("R", bound=type[Rule])


def register(rule: R) -> R:
    RULES[rule.name] = rule
    return rule
