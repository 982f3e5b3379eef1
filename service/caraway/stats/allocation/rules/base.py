"""What an allocation rule provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array
from caraway.stats.models.families import Family
from caraway.stats.models.model import Fit, Model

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

    @property
    def first_arms(self) -> list[int]:
        """The open arms whose responses end the restricted start."""
        return [arm for arm in self.active if arm not in self.added] or list(self.active)


class Knowledge(NamedTuple):
    """What B trials know when they allocate."""

    model: Model
    fit: Fit
    cohort: Cohort
    #: Added arms that have yet to get their burn-in, (B, K).
    waiting: Array | None = None


def eligible(barred: Array, arms: Array) -> Array:
    """(…, arms). A patient's `barred` has bit k set if they may not get arm k."""
    return (barred[..., None] >> arms) & 1 == 0


class Rule(ABC):
    name: ClassVar[str]
    #: Settings that it takes, but that stay out of a design unless they are given.
    optional: ClassVar[tuple[str, ...]] = ()
    takes_new_arms: ClassVar[bool] = True

    def __init__(self, layout: Layout, settings: Settings) -> None:
        """Raise SettingError for settings that make no sense together."""
        self.layout, self.settings = layout, settings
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


class AdaptiveRule(Rule):
    """π_k = f + (1 − Kf) R_k, where R follows the responses. A control with a share of its own stands outside that."""

    optional: ClassVar[tuple[str, ...]] = ("control_share", "factors")
    #: Whether the fit must carry its covariance.
    needs_errors: ClassVar[bool] = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self.floor, self.gamma = float(settings["floor"]), float(settings.get("gamma", 0))
        #: 0 for a rule that uses no fit.
        self.update_every = int(settings.get("update_every", 0))
        self.control_share = float(settings.get("control_share", 0)) * (0 in layout.active)
        #: The open arms over which R is taken, or None for all of them.
        self.among = self.active > 0 if self.control_share else None
        sharing = len(layout.active) - bool(self.control_share)
        self.free = 1 - self.control_share - sharing * self.floor
        self.base = np.where(self.among, self.floor, self.control_share) if self.among is not None else self.floor
        if self.control_share and layout.arms < 3:
            raise SettingError("control_share", "needs three arms or more, as with two nothing is left to adapt")
        if self.control_share and self.control_share < self.floor:
            raise SettingError("control_share", f"must be at least the floor, {self.floor:.4g}")
        if self.gamma and layout.added:
            raise SettingError("gamma", "must be 0 once an arm is added, or its pull would flood the new arm")
        if self.gamma and self.control_share:
            raise SettingError("gamma", "must be 0 with a control_share, as its pull would move that share")
        if self.floor >= (1 - self.control_share) / sharing:
            most = f"{(1 - self.control_share) / sharing:.4g}" if self.control_share else f"1/{sharing}"
            raise SettingError("floor", f"must be below {most}, or nothing is left to adapt")

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        first = layout.arms - len(layout.added)  # as a live trial fixes it before any arm is added
        return {"floor": min(0.4 / first, (1 - given.get("control_share", 0)) / (first - 1) / 2)}

    @abstractmethod
    def odds(self, known: Knowledge, x: Array, levels: Array, among: Array | None) -> Array:
        """R up to a factor (B, n, open arms), for patients x (B, n, d); NaN where the rule cannot be evaluated."""

    @abstractmethod
    def in_the_limit(self, eta: Array, dispersion: Array, levels: Array, mass: Array) -> Array:
        """π (n, K) in a very large trial, at points with true predictors (n, K) and masses (n,)."""

    def with_floor(self, shares: Array) -> Array:
        return self.spread(self.base + self.free * shares)

    def probabilities(
        self, known: Knowledge, x: Array, levels: Array, barred: Array | None = None
    ) -> tuple[Array, Array]:
        """π (B, n, K), and whether the rule could be evaluated (B, n). Where not, R is equal over its arms."""
        if barred is None and known.waiting is None:
            shares, defined = _normalised(self.odds(known, x, levels, self.among), self.among)
            return self.with_floor(shares), defined
        open_arms = eligible(np.zeros(x.shape[:2], int) if barred is None else barred, self.active)
        new = open_arms & (False if known.waiting is None else known.waiting[:, None, self.active])
        control = open_arms & (self.active == 0) & bool(self.control_share)
        among = open_arms & ~new & ~control
        opened, waiting, protected, sharing = (each.sum(-1, keepdims=True) for each in (open_arms, new, control, among))
        left = 1 - self.control_share * protected
        # An added arm gets 1/K, unless the control's share leaves too little for that, or nobody to take the rest.
        fits = (sharing > 0) & (left - waiting / opened >= sharing * self.floor)
        fixed = np.where(fits, 1 / opened, left / (opened - protected))
        shares, defined = _normalised(self.odds(known, x, levels, among), among)
        rest = self.floor + (left - waiting * fixed - sharing * self.floor) * shares
        return self.spread(np.select([control, new, among], [self.control_share, fixed, rest])), defined | ~among.any(
            -1
        )


def _normalised(odds: Array, among: Array | None) -> tuple[Array, Array]:
    odds = odds if among is None else np.where(among, odds, 0.0)
    total = odds.sum(axis=-1, keepdims=True)
    defined = np.isfinite(total) & (total > 0)
    if not defined.all():
        odds = np.where(defined, odds, 1.0 if among is None else among)
        total = odds.sum(axis=-1, keepdims=True)
    return odds / total, defined[..., 0]


class SmoothRule(AdaptiveRule):
    """R_k ∝ exp(score_k), a smooth function of the fit, as the paper's theory needs."""

    #: ∂ score_k/∂ log φ_k.
    dispersion_slope: ClassVar[float] = 0.0

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {**super().defaults(layout, given), "gamma": 0.0, "update_every": 1}

    @property
    def steepness(self) -> float:
        """A bound on |∂/∂η_k| of any sum of the R_j, such as max |c_k|/4. Simulation is faster where there is one."""
        return np.inf

    @abstractmethod
    def scores(self, eta: Array) -> tuple[Array, Array]:
        """score_k for predictors (…, K), and slopes c_k such that ∂R_j/∂η_k = R_j (δ_jk − R_k) c_k.

        Where score_k depends on η_k alone, c_k is its derivative.
        """

    def shares(self, eta: Array, dispersion: Array, among: Array | None = None) -> tuple[Array, Array, Array]:
        """R and c over the active arms, and whether R is defined; where it is not, R is equal and c is 0."""
        if len(self.active) < self.layout.arms:
            eta, dispersion = eta[..., self.active], dispersion[..., self.active]
        score, slope = self.scores(eta)
        if self.dispersion_slope:
            score = score + self.dispersion_slope * np.log(dispersion)
        if (among := self.among if among is None else among) is not None:
            eta, score, slope = (np.where(among, each, 0.0) for each in (eta, score, slope))
        defined = np.isfinite(score + eta).all(axis=-1)
        if not defined.all():
            score, slope = np.where(defined[..., None], score, 0.0), np.where(defined[..., None], slope, 0.0)
        return softmax(score if among is None else np.where(among, score, -np.inf)), slope, defined

    def odds(self, known: Knowledge, x: Array, levels: Array, among: Array | None) -> Array:
        model, fit, cohort, _ = known
        dispersion = fit.dispersion[:, None, model.group]
        shares, _, defined = self.shares(model.predictors(fit, x), dispersion, among)
        if self.gamma:
            shares = self._pulled(shares, self.shares(model.predictors(fit, cohort.x), dispersion)[0], cohort)
        return shares if defined.all() else np.where(defined[..., None], shares, np.nan)

    def _pulled(self, shares: Array, everyone: Array, cohort: Cohort) -> Array:
        """The doubly adaptive coin. The n in ρ/(N/n) is the same for every arm and cancels."""
        target = self.floor + self.free * everyone.mean(axis=1, keepdims=True)
        enrolled = cohort.by_arm(np.ones(cohort.arm.shape), self.layout.arms)[:, None, self.active]
        steered = softmax(np.log(shares) + self.gamma * np.log(target / enrolled))
        return np.where(np.isfinite(steered).all(axis=2, keepdims=True), steered, shares)

    def in_the_limit(self, eta: Array, dispersion: Array, levels: Array, mass: Array) -> Array:
        return self.with_floor(self.shares(eta, dispersion)[0])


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
        self._barred, self._narrowed = 0, dict[int, Self]()
        self._seen: tuple[Cohort | None, int, int] = None, 0, 0

    def without(self, barred: int) -> Self:
        """For the patients who may not get these arms. They are balanced among themselves, so their ratio holds."""
        if barred and barred not in self._narrowed:
            left = tuple(arm for arm in self.layout.active if not barred >> arm & 1)
            self._narrowed[barred] = type(self)(replace(self.layout, active=left, narrowed=True), self.settings)
            self._narrowed[barred]._barred = barred
        return self._narrowed.get(barred, self)

    def unseen(self, cohort: Cohort) -> tuple[slice, Array]:
        """For running sums: the m patients who came since the last call, and each one's open arm as 0 or 1 (B, m, K).

        It starts at 0, and so must the sums, after a correction. Only those count who are balanced with the next
        patient: an added arm must not catch up on those who came before it.
        """
        seen, corrections, size = self._seen
        new = slice(size if seen is cohort and corrections == cohort.corrections else 0, cohort.size)
        self._seen = cohort, cohort.corrections, cohort.size
        counted = (cohort.barred[:, new] == self._barred) & (np.arange(new.start, new.stop) >= self.layout.since)
        return new, ((cohort.arm[:, new, None] == self.active) & counted[:, :, None]).astype(float)

    @cached_property
    def planned_shares(self) -> Array:
        return self.spread(self.target)

    @abstractmethod
    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        """(B, active arms) for the next patient, whose terms are x (B, d) and levels (B, F)."""

    def record(self, levels: Array, arm: Array, block_draw: Array, own: Array) -> None:
        """Take note of m allocations, each array (B, m, …), where this rule made them. `arm` counts all arms."""


def softmax(score: Array) -> Array:
    odds = np.exp(score - score.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


RULES: dict[str, type[Rule]] = {}
R = TypeVar("R", bound=type[Rule])


def register(rule: R) -> R:
    RULES[rule.name] = rule
    return rule
