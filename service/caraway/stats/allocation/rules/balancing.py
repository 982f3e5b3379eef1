"""Rules that ignore responses."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np

from caraway.stats.allocation.rules.base import Layout, SettingError, Settings, register
from caraway.stats.allocation.rules.fixed import FixedRule
from caraway.stats.allocation.rules.virtual_arms import MAX_VIRTUAL_ARMS, VirtualArms, whole_ratio
from caraway.stats.cohort import Cohort, widen
from caraway.stats.linalg import Array, apply, eigen, estimable, is_finite, pseudo_inverse, transpose, whiten

#: How many rows Atkinson's rule gathers before it folds them into fewer.
FOLDED_EVERY = 32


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
    """A rule that balances over factors: by default, all but the site."""

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {"weights": [1] * layout.arms, "factors": [name for name in layout.factors if name != "site"]}


class Numbering(dict[tuple[int, ...], int]):
    """Gives each key that it has not seen the next number."""

    def __missing__(self, key: tuple[int, ...]) -> int:
        self[key] = len(self)
        return self[key]


@register
class Blocks(OverFactors):
    """Permuted blocks within each stratum, each block's size drawn when it opens.

    P(k) is arm k's share of the places that are left in the block.
    """

    name = "blocks"
    uses_block_draw = True

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if any(weight != int(weight) for weight in settings["weights"]):
            raise SettingError("weights", "must be whole numbers, as blocks hold whole patients")
        unit = int(sum(settings["weights"]))
        if any(size % unit for size in settings["block_sizes"]):
            raise SettingError("block_sizes", f"must be multiples of {unit}, the sum of the weights")
        #: For each size of block, how many times it holds the weights.
        self.rounds = [size // unit for size in settings["block_sizes"]]
        #: The strata that have been met, each known by its replicate and then its levels.
        self._strata = Numbering()
        #: Each arm's places in each stratum's open block, (strata, K), or the weights if none is open.
        self._places = np.zeros((0, len(self.weights)))
        self._is_open = np.zeros(0, bool)

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        unit = max(1, int(sum(given.get("weights", [1] * layout.arms))))
        return {**super().defaults(layout, given), "block_sizes": [2 * unit, 3 * unit, 4 * unit]}

    @property
    def balanced(self) -> list[list[int]]:
        return [self.factors] if self.factors else []

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        strata = self._strata_of(levels[:, None])
        places = self._places.take(strata, axis=0)
        return places / places.sum(axis=1, keepdims=True)

    def _strata_of(self, levels: Array) -> list[int]:
        """The stratum of each patient, from levels (B, m, F), replicate by replicate."""
        replicates = np.arange(len(levels)).repeat(levels.shape[1]).tolist()
        columns = [levels[:, :, factor].ravel().tolist() for factor in self.factors]
        strata = list(map(self._strata.__getitem__, zip(replicates, *columns, strict=True)))
        if len(self._strata) > len(self._places):
            self._places = np.vstack([self._places, np.tile(self.weights, (len(self._strata), 1))])
            self._is_open = widen(self._is_open, 0, len(self._places))
        return strata

    def record(self, levels: Array, arm: Array, block_draw: Array, governed: Array) -> None:
        strata = self._strata_of(levels)
        open_arm = self.active.searchsorted(arm).ravel()
        if len(arm) == 1 or arm.shape[1] > 1:
            patients = zip(strata, open_arm.tolist(), block_draw.ravel().tolist(), strict=True)
            self._record_in_turn(compress(patients, governed.ravel().tolist()))
        else:
            at = governed.ravel()
            self._record_at_once(np.array(strata)[at], open_arm[at], block_draw.ravel()[at])

    def _record_at_once(self, strata: Array, open_arm: Array, block_draw: Array) -> None:
        """One patient in each of many simulated trials, so that no two share a stratum."""
        rounds = np.take(self.rounds, (block_draw * len(self.rounds)).astype(int))
        places = self._places[strata] * np.where(self._is_open[strata], 1, rounds)[:, None]
        places[np.arange(len(strata)), open_arm] -= 1
        is_open = places.sum(axis=1) > 0
        self._is_open[strata] = is_open
        self._places[strata] = np.where(is_open[:, None], places, self.weights)

    def _record_in_turn(self, patients: Iterable[tuple[int, int, float]]) -> None:
        """The same for patients who may share strata. Lists are far quicker than arrays for one at a time."""
        weights = self.weights.tolist()
        blocks: dict[int, list[float]] = {}
        for stratum, index, draw in patients:
            if stratum not in blocks:
                blocks[stratum] = self._places[stratum].tolist() if self._is_open[stratum] else []
            if not any(blocks[stratum]):
                rounds = self.rounds[int(draw * len(self.rounds))]
                blocks[stratum] = [weight * rounds for weight in weights]
            blocks[stratum][index] -= 1
        for stratum, places in blocks.items():
            self._is_open[stratum] = any(places)
            self._places[stratum] = places if any(places) else weights


@register
class Minimisation(OverFactors):
    """Pocock and Simon's (1975) method with the variance as its measure of imbalance, and a biased coin.

    Up to a constant the imbalance is Σ_f a_f Σ_k n_fk²/w_k. There n_fk counts arm k's patients at the new patient's
    level of factor f, a_f is the factor's weight and w_k the arm's. The arm that would add least is preferred, and gets
    the coin's probability. With no factors this is Efron's (1971) coin.

    Unequal weights are met by `virtual_arms`. Without that setting, an arm of greater weight gets a heavier coin, and
    the rest is shared by weight (Han, Enas and McEntegart, 2009), which meets the ratio only in the long run.
    """

    name = "minimisation"
    optional = ("factor_weights", "virtual_arms")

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
        #: For each factor, the patients so far (B, levels, K).
        self._counts: list[Array] = []
        self._virtual = self._virtual_arms() if settings.get("virtual_arms") else None
        self.uses_block_draw = self._virtual is not None

    def _virtual_arms(self) -> VirtualArms:
        ratio = whole_ratio(self.settings["weights"])
        if ratio is None:
            raise SettingError(
                "weights",
                f"must be in a ratio of whole numbers that add up to at most {MAX_VIRTUAL_ARMS}, such as 2:3, "
                "for minimisation over virtual arms",
            )
        open_ratio = np.array(ratio)[self.active]
        lowest_terms = open_ratio // np.gcd.reduce(open_ratio)
        return VirtualArms(lowest_terms.tolist(), self.factor_weights or [1.0], self.settings["coin"])

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        settings = super().defaults(layout, given)
        return {**settings, "coin": 0.8 if given.get("factors", settings["factors"]) else 2 / 3}

    @property
    def balanced(self) -> list[list[int]]:
        return [[factor] for factor in self.factors]

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        if self._virtual:
            return self._virtual.probabilities(self._factor_levels(levels))
        new, arms = self.unseen(cohort)
        if not new.start:
            self._counts = [np.zeros((len(x), 1, len(self.active))) for _ in self.factors or [0]]
        everyone = np.arange(len(x))
        counts = np.zeros((len(x), len(self.active)))
        earlier_levels = self._factor_levels(cohort.levels[:, new])
        next_levels = self._factor_levels(levels)
        for factor, weight in enumerate(self.factor_weights or [1.0]):
            earlier = earlier_levels[..., factor]
            level = next_levels[:, factor]
            highest = max(earlier.max(initial=0), level.max())
            if highest >= self._counts[factor].shape[1]:
                self._counts[factor] = widen(self._counts[factor], 1, highest + 1)
            np.add.at(self._counts[factor], (everyone[:, None], earlier), arms)
            counts += weight * self._counts[factor][everyone, level]
        # On arm k the patient would add Σ_f a_f (2n_fk + 1)/w_k.
        cost = (2 * counts + (sum(self.factor_weights) or 1)) / self.weights
        is_least = cost <= cost.min(axis=1, keepdims=True) * (1 + 1e-12)
        preferred = np.where(is_least, self.target, 0.0)
        return preferred / preferred.sum(axis=1, keepdims=True) @ self.coins

    def record(self, levels: Array, arm: Array, block_draw: Array, governed: Array) -> None:
        # Like blocks, virtual arms hold patients as they were randomised. A load applies corrections last, so only
        # then does it put each patient in the virtual arm that they joined.
        if self._virtual:
            self._virtual.record(self._factor_levels(levels), self.active.searchsorted(arm), block_draw, governed)

    def _factor_levels(self, levels: Array) -> Array:
        """The rule's columns of levels (…, F). With no factors, everyone is at the one level of a single factor."""
        return levels[..., self.factors] if self.factors else np.zeros((*levels.shape[:-1], 1), int)


@register
class Atkinson(FixedRule):
    """Atkinson's (1982) D_A-optimal coin for the arm contrasts of a linear model in the terms: P(k) ∝ r_kᵀ S⁺ r_k.

    S (B, K, K) is the arm indicators' residual sum of squares given the terms, and r_k the patient's residual if put on
    arm k. Probabilities are equal until both are determined.
    """

    name = "atkinson"
    #: The terms and the arms' indicators so far, or fewer rows that stand for them.
    _rows: Array

    @classmethod
    def defaults(cls, layout: Layout, given: Settings) -> dict[str, Any]:
        return {}

    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        new, arms = self.unseen(cohort)
        terms = x.shape[1]
        counted = arms.sum(axis=2, keepdims=True)
        rows = np.concatenate([cohort.x[:, new] * counted, arms], axis=2)
        if new.start:
            rows = np.concatenate([self._rows, rows], axis=1)
        if rows.shape[1] > rows.shape[2] + FOLDED_EVERY:
            rows = _folded(rows, terms)
        self._rows = rows

        indicators = rows[:, :, terms:]
        z, to_theta, _, null = whiten(transpose(rows[:, :, :terms]))
        explained = z @ indicators
        squares = transpose(indicators) @ indicators - transpose(explained) @ explained
        residual = np.eye(len(self.active)) - apply(transpose(to_theta @ explained), x)[:, None, :]
        # S is singular along the vector of ones, which no residual has a part in.
        squares += 1.0
        gain = ((residual @ pseudo_inverse(squares)) * residual).sum(axis=2)
        total = gain.sum(axis=1, keepdims=True)
        least_eigenvalue = eigen(squares)[0][:, :1]
        determined = estimable(x[:, None, :], null) & (least_eigenvalue > 1e-8) & np.isfinite(total)
        return np.where(determined, np.maximum(gain, 0.0) / total, self.target)


def _folded(rows: Array, terms: int) -> Array:
    """The triangle of a QR factorisation, which has the rows' sums of squares and keeps digits that sums would lose.

    Nearly aliased terms stay as they are: their rounding error would depend on when they were folded.
    """
    triangle = np.asarray(np.linalg.qr(rows, "r"))
    unexplained = np.abs(np.diagonal(triangle, axis1=1, axis2=2))
    length = np.linalg.norm(triangle, axis=1)
    return triangle if is_finite(length) and (unexplained >= 1e-4 * length)[:, :terms].all() else rows
