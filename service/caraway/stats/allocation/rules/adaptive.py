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
    #: Whether `for_draw` will check the result, so that a rule may cut corners.
    rough: bool = False


class AdaptiveRule(Rule):
    """π_k = f + (1 − Kf) R_k, where R follows the responses and f is the floor.

    The floor is mixed in, and not a clip, as that keeps π smooth, which the paper's Condition A needs. A control with a
    share c of its own gets just that, and the others f + (1 − c − (K − 1)f) R_k, with R taken over them alone.
    """

    optional: ClassVar[tuple[str, ...]] = ("control_share", "factors")
    #: Whether the fit must carry its covariance.
    needs_errors: ClassVar[bool] = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self.floor = float(settings["floor"])
        self.gamma = float(settings.get("gamma", 0))
        #: 0 for a rule that uses no fit.
        self.update_every = int(settings.get("update_every", 0))
        self.control_share = float(settings.get("control_share", 0)) if 0 in layout.active else 0.0
        #: The open arms over which R is taken, or None for all of them.
        self.among = self.active > 0 if self.control_share else None
        sharing = len(layout.active) - 1 if self.control_share else len(layout.active)
        #: π = base + free × R.
        self.base = self.floor if self.among is None else np.where(self.among, self.floor, self.control_share)
        self.free = 1 - self.control_share - sharing * self.floor
        self._check_settings(sharing)

    def _check_settings(self, sharing: int) -> None:
        """`sharing` counts the arms over which R is taken."""
        layout = self.layout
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
        first_arms = layout.arms - len(layout.added)  # as a live trial fixes it before any arm is added
        share_beside_control = (1 - given.get("control_share", 0)) / (first_arms - 1)
        return {"floor": min(0.4 / first_arms, share_beside_control / 2)}

    @abstractmethod
    def odds(self, knowledge: Knowledge, x: Array, levels: Array, among: Array | None) -> Array:
        """R up to a factor (B, n, open arms), for patients x (B, n, d); NaN where the rule cannot be evaluated."""

    @abstractmethod
    def in_the_limit(self, eta: Array, dispersion: Array, levels: Array, mass: Array) -> Array:
        """π (n, K) in a very large trial, at points with true predictors (n, K) and masses (n,)."""

    def with_floor(self, shares: Array) -> Array:
        """π (…, K) from R (…, open arms)."""
        return self.spread(self.base + self.free * shares)

    def probabilities(
        self, knowledge: Knowledge, x: Array, levels: Array, barred: Array | None = None
    ) -> tuple[Array, Array]:
        """π (B, n, K), and whether the rule could be evaluated (B, n). Where not, R is equal over its arms."""
        if barred is None and knowledge.waiting is None:
            shares, defined = _normalised(self.odds(knowledge, x, levels, self.among), self.among)
            return self.with_floor(shares), defined
        if barred is None:
            barred = np.zeros(x.shape[:2], int)
        return self._by_patient(knowledge, x, levels, barred)

    def for_draw(
        self, knowledge: Knowledge, x: Array, levels: Array, barred: Array | None, draw: Array
    ) -> tuple[Array, Array]:
        """`probabilities` of one patient in each trial, exact at least as far as the arm that the draw (B,) chooses."""
        return self.probabilities(knowledge, x, levels, barred)

    def _by_patient(self, knowledge: Knowledge, x: Array, levels: Array, barred: Array) -> tuple[Array, Array]:
        """`probabilities` where patients differ in their open arms, or an added arm has yet to get its burn-in.

        The control takes any share of its own, and each waiting arm a fixed one. The other arms get the floor, and
        divide the rest by R.
        """
        is_open = eligible(barred, self.active)
        is_waiting = is_open & (False if knowledge.waiting is None else knowledge.waiting[:, None, self.active])
        is_protected = is_open & (self.active == 0) & bool(self.control_share)
        among = is_open & ~is_waiting & ~is_protected
        opened = is_open.sum(axis=-1, keepdims=True)
        waiting = is_waiting.sum(axis=-1, keepdims=True)
        protected = is_protected.sum(axis=-1, keepdims=True)
        sharing = among.sum(axis=-1, keepdims=True)

        left = 1 - self.control_share * protected
        # An added arm gets 1/K, unless the control's share leaves too little for that, or nobody to take the rest.
        has_room = (sharing > 0) & (left - waiting / opened >= sharing * self.floor)
        fixed = np.where(has_room, 1 / opened, left / np.maximum(opened - protected, 1))
        shares, defined = _normalised(self.odds(knowledge, x, levels, among), among)
        adapted = self.floor + (left - waiting * fixed - sharing * self.floor) * shares
        pi = among * adapted + is_waiting * fixed + is_protected * self.control_share
        return self.spread(pi), defined | ~among.any(axis=-1)


def clearance(probabilities: Array, draw: Array) -> Array:
    """How far each draw (B,) is from the nearest boundary between two arms, for probabilities (B, K)."""
    boundary = np.zeros(len(draw))
    nearest = np.ones(len(draw))
    for of_arm in probabilities.T[:-1]:
        boundary += of_arm
        np.minimum(nearest, np.abs(boundary - draw), out=nearest)
    return nearest


def _normalised(odds: Array, among: Array | None) -> tuple[Array, Array]:
    """Odds (…, K) as shares of the arms `among`, and whether they had a positive total. If not, shares are equal."""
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
        if among is None:
            among = self.among
        if among is not None:
            # An arm that takes no part must not make R undefined.
            eta = np.where(among, eta, 0.0)
            score = np.where(among, score, 0.0)
            slope = np.where(among, slope, 0.0)
        defined = np.isfinite(score + eta).all(axis=-1)
        if not defined.all():
            score = np.where(defined[..., None], score, 0.0)
            slope = np.where(defined[..., None], slope, 0.0)
        if among is not None:
            score = np.where(among, score, -np.inf)
        return softmax(score), slope, defined

    def odds(self, knowledge: Knowledge, x: Array, levels: Array, among: Array | None) -> Array:
        model, fit, cohort, *_ = knowledge
        dispersion = fit.dispersion[:, None, model.group]
        shares, _, defined = self.shares(model.predictors(fit, x), dispersion, among)
        if self.gamma:
            of_enrolled, _, _ = self.shares(model.predictors(fit, cohort.x), dispersion)
            shares = self._pulled(shares, of_enrolled, cohort)
        return shares if defined.all() else np.where(defined[..., None], shares, np.nan)

    def _pulled(self, shares: Array, of_enrolled: Array, cohort: Cohort) -> Array:
        """Zhang and Hu's doubly adaptive coin: R_k (ρ_k/(N_k/n))^γ, renormalised, which favours an arm that is behind.

        `shares` (B, m, open arms) is R for the new patients, and `of_enrolled` (B, n, open arms) for those so far. The
        target ρ is the mean of π over those, and N_k counts them by arm. The n is the same for every arm and cancels.
        """
        target = self.floor + self.free * of_enrolled.mean(axis=1, keepdims=True)
        enrolled = cohort.by_arm(np.ones(cohort.arm.shape), self.layout.arms)[:, None, self.active]
        steered = softmax(np.log(shares) + self.gamma * np.log(target / enrolled))
        return np.where(np.isfinite(steered).all(axis=2, keepdims=True), steered, shares)

    def in_the_limit(self, eta: Array, dispersion: Array, levels: Array, mass: Array) -> Array:
        return self.with_floor(self.shares(eta, dispersion)[0])


def softmax(score: Array) -> Array:
    """exp(score_k)/Σ_j exp(score_j) over the last axis. The greatest is taken off first, so nothing overflows."""
    odds = np.exp(score - score.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)
