"""What the rules that follow responses share: the floor, the control's share, and the doubly adaptive coin."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from caraway.stats.allocation.rules.base import Layout, Rule, SettingError, Settings, eligible
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array
from caraway.stats.models.model import Fit, Model


class Knowledge(NamedTuple):
    """What B trials know when they allocate."""

    model: Model
    fit: Fit
    cohort: Cohort
    #: Added arms that have yet to get their burn-in, (B, K).
    waiting: Array | None = None


class AdaptiveRule(Rule):
    """π_k = f + (1 − Kf) R_k, where R follows the responses. A control with a share of its own stands outside that."""

    optional: ClassVar[tuple[str, ...]] = ("control_share", "factors")
    #: Whether the fit must carry its covariance.
    needs_errors: ClassVar[bool] = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self.floor = float(settings["floor"])
        self.gamma = float(settings.get("gamma", 0))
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
            eta = eta[..., self.active]
            dispersion = dispersion[..., self.active]
        score, slope = self.scores(eta)
        if self.dispersion_slope:
            score = score + self.dispersion_slope * np.log(dispersion)
        if (among := self.among if among is None else among) is not None:
            eta, score, slope = (np.where(among, each, 0.0) for each in (eta, score, slope))
        defined = np.isfinite(score + eta).all(axis=-1)
        if not defined.all():
            score = np.where(defined[..., None], score, 0.0)
            slope = np.where(defined[..., None], slope, 0.0)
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


def softmax(score: Array) -> Array:
    odds = np.exp(score - score.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)
