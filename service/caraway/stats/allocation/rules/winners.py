"""The two rules that the paper starts from. Neither is a fixed function of θ̂, so its Σ does not cover them."""

from typing import Any

import numpy as np

from caraway.stats.allocation.best import NEGLIGIBLE, ROUGHNESS, chance_of_being_best, rough_chance_of_being_best
from caraway.stats.allocation.rules.adaptive import AdaptiveRule, Knowledge, clearance
from caraway.stats.allocation.rules.base import Layout, SettingError, Settings, register
from caraway.stats.inference.factors import cell_numbers
from caraway.stats.linalg import Array

#: The most by which a rough probability may be out. Comparisons weight by them.
WIDEST = 1e-3


@register
class Thompson(AdaptiveRule):
    """R_k ∝ P(arm k is best at x)^T, with each η_k normal about its estimate (Thall and Wathen)."""

    name = "thompson"
    needs_errors = True

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if layout.common_slopes:
            raise SettingError("rule", "thompson needs separate slopes, as it takes the arms' estimates as independent")

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {"strength": 0.5, **super().defaults(layout, given), "update_every": 1}

    def best(self, knowledge: Knowledge, x: Array, among: Array | None = None) -> Array:
        """The chance that each arm is best (B, n, active arms); NaN where an arm's η or its error is unknown."""
        eta = knowledge.model.predictors(knowledge.fit, x)
        error = knowledge.model.errors(knowledge.fit, x)
        usable = np.where(np.isfinite(eta + error) & (error > 0), error, np.nan)
        integral = rough_chance_of_being_best if knowledge.rough else chance_of_being_best
        return integral(self.layout.sign * eta[..., self.active], usable[..., self.active], among)

    def odds(self, knowledge: Knowledge, x: Array, levels: Array, among: Array | None) -> Array:
        return self.best(knowledge, x, among) ** self.settings["strength"]

    def for_draw(
        self, knowledge: Knowledge, x: Array, levels: Array, barred: Array | None, draw: Array
    ) -> tuple[Array, Array]:
        """By the rough integral, and by the exact one where the draw is too near a boundary for that.

        A relative error of r in each chance is one of Tr in its odds, which moves a sum of shares by at most Tr/2. An
        absolute error of a is at most a^T in each of K odds, if T ≤ 1, and their total is then at least 1.
        """
        strength = self.settings["strength"]
        margin = strength * ROUGHNESS + len(self.active) * NEGLIGIBLE ** min(strength, 1)
        if margin > WIDEST:
            return self.probabilities(knowledge, x, levels, barred)
        pi, defined = self.probabilities(knowledge._replace(rough=True), x, levels, barred)
        near = np.flatnonzero(clearance(pi[:, 0], draw) <= margin)
        if len(near):
            waiting = None if knowledge.waiting is None else knowledge.waiting[near]
            theirs = knowledge._replace(fit=knowledge.fit.of(near), waiting=waiting)
            pi[near], _ = self.probabilities(theirs, x[near], levels[near], None if barred is None else barred[near])
        return pi, defined

    def in_the_limit(self, eta: Array, dispersion: Array, levels: Array, mass: Array) -> Array:
        """Errors vanish, so each patient's best arms take all that the floor leaves."""
        benefit = self.layout.sign * eta[:, self.active]
        if self.among is not None:
            benefit = np.where(self.among, benefit, -np.inf)
        best = benefit >= benefit.max(axis=1, keepdims=True) - 1e-12
        return self.with_floor(best / best.sum(axis=1, keepdims=True))


@register
class Urn(AdaptiveRule):
    """Wei and Durham's randomised play-the-winner, with one urn in each cell of the factors."""

    name = "urn"
    takes_new_arms = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if not layout.family.is_binary:
            raise SettingError("rule", "urn counts successes and failures, so it needs a binomial response")

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        factors = [name for name in layout.factors if name != "site"]
        return {"balls": 1.0, "factors": factors, **super().defaults(layout, given)}

    def _added(self, successes: Array, failures: Array) -> Array:
        """A success adds a ball of its arm, and a failure 1/(K − 1) of each other."""
        return successes + (failures.sum(axis=-1, keepdims=True) - failures) / (len(self.active) - 1)

    def odds(self, knowledge: Knowledge, x: Array, levels: Array, among: Array | None) -> Array:
        cohort = knowledge.cohort
        balls = np.empty((*levels.shape[:2], len(self.active)))
        success = cohort.y == self.layout.higher_is_better
        # Either many trials have one patient each, or one trial has many.
        cells = cell_numbers(levels[:1], self.factors)[0]
        for cell in np.unique(cells):
            members = cells == cell
            alike = cohort.responded & cohort.like(levels[:, members.argmax()], self.factors)
            successes = cohort.by_arm(alike & success, self.layout.arms)[:, self.active]
            failures = cohort.by_arm(alike & ~success, self.layout.arms)[:, self.active]
            balls[:, members] = self.settings["balls"] + self._added(successes, failures)[:, None]
        return balls

    def in_the_limit(self, eta: Array, dispersion: Array, levels: Array, mass: Array) -> Array:
        """Where each urn gains balls in the proportions that it holds, found by iteration.

        With no floor those are ∝ 1/q_k, where q_k is the cell's chance of failure on arm k.
        """
        mean = self.layout.family.link.mean(eta[:, self.active])
        _, cells = np.unique(cell_numbers(levels[None], self.factors)[0], return_inverse=True)
        totals = np.stack([np.bincount(cells, mass * of_arm) for of_arm in mean.T], axis=1)
        cell_mean = totals / np.bincount(cells, mass)[:, None]
        success = cell_mean if self.layout.higher_is_better else 1 - cell_mean
        balls = np.ones_like(success)
        for _ in range(2000):
            if self.among is not None:
                balls = np.where(self.among, balls, 0.0)
            shares = balls / balls.sum(axis=1, keepdims=True)
            pi = self.with_floor(shares)[:, self.active]
            # Half a step, as a whole one can swing for ever.
            balls = (shares + self._added(pi * success, pi * (1 - success))) / 2
        return self.spread(pi)[cells]
