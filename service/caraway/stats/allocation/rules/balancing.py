"""Rules that ignore responses."""

from typing import Any

import numpy as np

from caraway.stats.allocation.rules.base import FixedRule, Layout, SettingError, Settings, register
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array, apply, eigen, estimable, pseudo_inverse, transpose, whiten


@register
class Complete(FixedRule):
    """Each patient independently, in proportion to the weights."""

    name = "complete"
    independent = True

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {"weights": [1] * layout.arms}

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        return np.tile(self.target, (len(x), 1))


class OverFactors(FixedRule):
    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {"weights": [1] * layout.arms, "factors": [name for name in layout.factors if name != "site"]}


@register
class Blocks(OverFactors):
    """Permuted blocks within each stratum, each block's size drawn when it opens."""

    name = "blocks"
    uses_block_draw = True

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if any(weight != int(weight) for weight in settings["weights"]):
            raise SettingError("weights", "must be whole numbers, as blocks hold whole patients")
        unit = int(sum(settings["weights"]))
        if any(size % unit for size in settings["block_sizes"]):
            raise SettingError("block_sizes", f"must be multiples of {unit}, the sum of the weights")
        self.rounds = [size // unit for size in settings["block_sizes"]]
        self.places: dict[tuple[int, ...], list[float]] = {}

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        unit = max(1, int(sum(given.get("weights", [1] * layout.arms))))
        return {**super().defaults(layout, given), "block_sizes": [2 * unit, 3 * unit, 4 * unit]}

    @property
    def balanced(self) -> list[list[int]]:
        return [self.factors] if self.factors else []

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        strata = ((replicate, *row) for replicate, row in enumerate(levels[:, self.factors].tolist()))
        places = np.array([self.places.get(stratum, self.weights) for stratum in strata])
        return places / places.sum(axis=1, keepdims=True)

    def record(self, levels: Array, arm: Array, block_draw: Array, own: Array) -> None:
        weights, columns = (
            self.weights.tolist(),
            (levels[:, :, self.factors], self.active.searchsorted(arm), block_draw, own),
        )
        for replicate, patients in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            for row, index, draw, is_own in zip(*patients, strict=True):
                if not is_own:
                    continue
                if (stratum := (replicate, *row)) not in self.places:
                    self.places[stratum] = [weight * self.rounds[int(draw * len(self.rounds))] for weight in weights]
                self.places[stratum][index] -= 1
                if not any(self.places[stratum]):
                    del self.places[stratum]


@register
class Minimisation(OverFactors):
    """Pocock and Simon's method with the variance as its measure of imbalance, and a biased coin.

    With unequal weights an arm of greater weight gets a heavier coin, and the rest is shared by weight (Han, Enas and
    McEntegart, 2009).
    """

    name = "minimisation"
    optional = ("factor_weights",)

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if settings["coin"] <= self.target.min() and not layout.narrowed:
            raise SettingError("coin", f"must exceed {self.target.min():.4g}, or it would not favour balance")
        given = settings.get("factor_weights", {})
        if not given.keys() <= set(settings["factors"]):
            raise SettingError(
                "factor_weights", f"may name only the factors: {', '.join(settings['factors']) or 'none'}"
            )
        self.factor_weights = [given.get(name, 1.0) for name in settings["factors"]]
        # Among the fewer arms that a patient may get, a weak coin is at worst a fair one.
        rest = self.target * (1 - max(settings["coin"], self.target.min())) / (1 - self.target.min())
        # Row k holds the probabilities when arm k is preferred.
        self.coins = rest + np.eye(len(rest)) * (1 - rest.sum())

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        settings = super().defaults(layout, given)
        return {**settings, "coin": 0.8 if given.get("factors", settings["factors"]) else 2 / 3}

    @property
    def balanced(self) -> list[list[int]]:
        return [[factor] for factor in self.factors]

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        alike = np.zeros(cohort.arm.shape) if self.factors else np.ones(cohort.arm.shape)
        for factor, weight in zip(self.factors, self.factor_weights, strict=True):
            alike += weight * (cohort.levels[:, :, factor] == levels[:, factor, None])
        counts = cohort.by_arm(alike * self.counted(cohort), self.layout.arms)[:, self.active]
        # What the patient would add to Σ_factors Σ_k n_k²/w_k, which is the imbalance up to a constant.
        cost = (2 * counts + (sum(self.factor_weights) or 1)) / self.weights
        preferred = (cost <= cost.min(axis=1, keepdims=True) * (1 + 1e-12)) * self.target
        return preferred / preferred.sum(axis=1, keepdims=True) @ self.coins


@register
class Atkinson(FixedRule):
    """The D_A-optimal coin for the arm contrasts of a linear model in the terms: P(k) ∝ r_kᵀ S⁺ r_k.

    S is the arm indicators' residual sum of squares given the terms, and r_k the patient's residual if put on arm k.
    Probabilities are equal until both are determined.
    """

    name = "atkinson"

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {}

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        indicators = ((cohort.arm[:, :, None] == self.active) & self.counted(cohort)[:, :, None]).astype(float)
        z, to_theta, _, null = whiten(transpose(cohort.x * indicators.sum(axis=2, keepdims=True)))
        explained = z @ indicators
        squares = transpose(indicators) @ indicators - transpose(explained) @ explained
        residual = np.eye(len(self.active)) - apply(transpose(to_theta @ explained), x)[:, None, :]
        # S is singular along the vector of ones, which no residual has a part in.
        squares += 1.0
        gain = ((residual @ pseudo_inverse(squares)) * residual).sum(axis=2)
        total = gain.sum(axis=1, keepdims=True)
        known = estimable(x[:, None, :], null) & (eigen(squares)[0][:, :1] > 1e-8) & np.isfinite(total)
        return np.where(known, np.maximum(gain, 0.0) / total, self.target)
