"""Censored times in two weighted arms: Kaplan–Meier curves, restricted means, the hazard ratio and log-rank scores.

Everything is summed onto each replicate's T distinct times first. Variances come from each patient's influence, as a
formula that takes weights for counts would be wrong.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from caraway.stats.inference.censoring import Uncensored
from caraway.stats.inference.factors import allow_for_factors
from caraway.stats.inference.weighting import Difference, Pair, difference, total
from caraway.stats.linalg import Array

COX_ITERATIONS = 60
COX_TOLERANCE = 1e-10
#: How far from 0 a limit for the log hazard ratio is sought, and in how many bisections.
FARTHEST_LIMIT = 15.0
BISECTIONS = 45
#: Cornish and Fisher's allowance for skewness at a deviate c is the share (1 − 1/c²)/3, which is this at c = 2.
#: Holding it fixed keeps z at 0 where the score is 0.
SKEW_SHARE = 0.25


def distinct_times(time: Array, tolerance: float = 0.0) -> tuple[Array, Array]:
    """The distinct values (B, T) of `time` (B, n), padded with the last, and each patient's place among them.

    A time is tied with the one before it unless the gap is over the share `tolerance` of it. The latest stands for all.
    """
    order = np.argsort(time, axis=1)
    ordered = np.take_along_axis(time, order, axis=1)
    steps = (np.diff(ordered, prepend=ordered[:, :1]) > tolerance * ordered).cumsum(axis=1)
    times = np.repeat(time.max(axis=1, keepdims=True, initial=0.0), steps.max(initial=0) + 1, axis=1)
    rank = np.empty_like(steps)
    np.put_along_axis(times, steps, ordered, axis=1)
    np.put_along_axis(rank, order, steps, axis=1)
    return times, rank


def _share(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(np.broadcast_shapes(part.shape, whole.shape)), where=whole > 0)


def _from_the_end(values: Array) -> Array:
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _places(rank: Array, on_arm: Array, times: int) -> Array:
    """Each patient's place in a flattened (2, B, T): in the arm's half if observed there, else the control's."""
    return rank + times * (np.arange(len(rank))[:, None] + len(rank) * on_arm)


def _tabulate(place: Array, values: Array, shape: tuple[int, ...]) -> Array:
    return np.bincount(place.ravel(), values.ravel(), 2 * math.prod(shape)).reshape(2, *shape)


class Reweighted(NamedTuple):
    """The m trials of a batch in which patients have weights for being uncensored. Most have none."""

    trials: Array
    #: Of each time, (m, T).
    period: Array
    weights: Array  # (PERIODS, m, n)
    #: As `_places` gives them.
    place: Array


@dataclass(frozen=True)
class Survival:
    pair: Pair
    times: Array  # (B, T)
    rank: Array  # (B, n)
    event: Array  # (B, n)
    cells: Sequence[Array]
    #: With it, each patient's weight changes from one period to the next.
    uncensored: Uncensored | None = None

    def within(self, members: Array) -> "Survival":
        rank = self.rank.take(members, -1)
        event = self.event.take(members, -1)
        cells = [cell.take(members, -1) for cell in self.cells]
        uncensored = self.uncensored and self.uncensored.within(members)
        return Survival(self.pair.within(members), self.times, rank, event, cells, uncensored)

    @cached_property
    def _place(self) -> Array:
        return _places(self.rank, self.pair.observed[1], self.times.shape[1])

    def tabulate(self, values: Array) -> Array:
        """Sum per-patient values (B, n) by arm and time, (2, B, T). They must be 0 for patients on neither arm."""
        return _tabulate(self._place, values, self.times.shape)

    @cached_property
    def _weight(self) -> Array:
        return self.pair.inverse_chance.sum(axis=0)

    @cached_property
    def _reweighted(self) -> "Reweighted | None":
        if self.uncensored is None:
            return None
        trials = np.flatnonzero((self.uncensored.weights != 1).any(axis=(0, 2)))
        if not len(trials):
            return None
        own = Uncensored(self.uncensored.starts[trials], self.uncensored.weights[:, trials])
        period = own.period_of(self.times[trials])
        place = _places(self.rank[trials], self.pair.observed[1, trials], self.times.shape[1])
        return Reweighted(trials, period, own.weights, place)

    @cached_property
    def _weighted_event(self) -> Array:
        """δ, times the patient's weight for being uncensored at their own time, (B, n)."""
        if self._reweighted is None:
            return self.event
        trials, period, weights, _ = self._reweighted
        own_period = np.take_along_axis(period, self.rank[trials], axis=1)
        events = self.event.astype(float)
        events[trials] *= np.take_along_axis(weights, own_period[None], axis=0)[0]
        return events

    def _sum_at_risk(self, power: int) -> Array:
        """Of that power of the weights, (2, B, T)."""
        sums = _from_the_end(self.tabulate(np.where(self._weight > 0, self._weight**power, 0.0)))
        if self._reweighted and power:
            trials, period, weights, place = self._reweighted
            own = np.zeros((2, *period.shape))
            for number, powers in enumerate((self._weight[trials] * weights) ** power):
                own += (period == number) * _from_the_end(_tabulate(place, powers, period.shape))
            sums[:, trials] = own
        return sums

    def _while_at_risk(self, steps: Array) -> Array:
        """For each patient (B, n), the sum of their arm's `steps` (2, B, T) up to their own time, as then weighted."""
        sums = steps.cumsum(axis=-1).take(self._place)
        if self._reweighted:
            trials, period, weights, place = self._reweighted
            own = steps[:, trials]
            parts = (((period == number) * own).cumsum(axis=-1).take(place) for number in range(len(weights)))
            sums[trials] = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        return sums

    @cached_property
    def events(self) -> Array:
        return self.tabulate(self._weight * self._weighted_event)

    @cached_property
    def at_risk(self) -> Array:
        return self._sum_at_risk(1)

    @cached_property
    def _arm_totals(self) -> Array:
        """Σ 1/p on each arm, (2, B, 1)."""
        return total(self.pair.inverse_chance)

    def patients_at_risk_at(self, moments: Array) -> Array:
        """Unweighted, (2, B, m) for moments (B, m)."""
        return np.vecdot(self.tabulate(self._weight > 0)[:, :, None], self.times[:, None] >= moments[:, :, None])

    @cached_property
    @np.errstate(all="ignore")
    def curves(self) -> Array:
        """Kaplan and Meier's estimate just after each time, (2, B, T)."""
        return (1 - _share(self.events, self.at_risk)).cumprod(axis=-1)

    @cached_property
    def longest(self) -> Array:
        """Each arm's longest follow-up, (2, B)."""
        return np.where(self.at_risk > 0, self.times, 0.0).max(axis=-1)

    @np.errstate(all="ignore")
    def restricted_means(self, horizon: Array, carried: float = 0.0) -> Difference:
        """The areas under the curves up to `horizon` (B,).

        A curve that ends before it, above 0, is carried on flat. The means are NaN if that adds more than the share
        `carried` of the horizon.
        """
        pair = self.pair
        edges = np.minimum(self.times, horizon[:, None])
        later = _from_the_end(self.curves * np.diff(edges, append=horizon[:, None]))
        followed = (self.curves[..., -1] * (horizon - self.longest) <= carried * horizon).all(axis=0)
        means = np.where(followed, edges[:, 0] + later[..., 0], np.nan)
        # ∂mean/∂wᵢ = −Σ_t (area after t)(dNᵢ − Yᵢ dΛ)/(Y − dN). With equal weights this gives Greenwood's variance.
        gain = _share(later, self.at_risk - self.events)
        exposed = self._while_at_risk(gain * _share(self.events, self.at_risk))
        slope = exposed - self._weighted_event * gain.take(self._place)
        residual = pair.observed * slope * self._arm_totals
        return difference(pair, means, np.zeros(1), residual, pair.weight, self.cells, adjust=False)

    @np.errstate(all="ignore")
    def log_hazard_ratio(self) -> tuple[Array, Array]:
        """From Cox's model with the arm alone and Breslow's ties, with Lin and Wei's standard error; each (B,).

        With weighted numbers at risk R and events dN, let E(t) = e^β R₁/(R₀ + e^β R₁). Newton's method solves
        Σ_t (dN₁ − E dN) = 0. The variance is Σ(wᵢsᵢ)²/I², for score residuals s and information I = Σ_t E(1 − E)dN.
        """
        events = self.events.sum(axis=0)
        at_risk = self.at_risk
        pair = self.pair
        # The partial likelihood has a maximum only if each arm has an event while the other is still at risk.
        exists = pair.enough & ((self.events > 0) & (at_risk[::-1] > 0)).any(axis=2).all(axis=0)
        beta = np.zeros((len(events), 1))
        for _ in range(COX_ITERATIONS):
            risk = at_risk[0] + np.exp(beta) * at_risk[1]
            expected = _share(np.exp(beta) * at_risk[1], risk)
            information = total(events * expected * (1 - expected))
            step = np.where(exists[:, None], total(self.events[1] - events * expected) / information, 0.0)
            if not np.abs(step).max() > COX_TOLERANCE:
                break
            beta += np.clip(step, -1, 1)
        score = self._score_residuals(beta, risk, expected)
        variance = total((self._weight * score) ** 2) / information**2
        if self.cells:
            residual = pair.observed * score * self._arm_totals * np.array([-1, 1])[:, None, None]
            variance *= allow_for_factors(pair.weight, residual, pair.included, self.cells, adjust=False).design_effect
        # Where all times are tied only rounding is left.
        spread = exists & (variance[:, 0] > 1e-20)
        return np.where(exists, beta[:, 0], np.nan), np.sqrt(np.where(spread, variance[:, 0], np.nan))

    def _score_residuals(self, beta: Array, risk: Array, expected: Array) -> Array:
        """sᵢ = δᵢ(Aᵢ − E(tᵢ)) − e^(βAᵢ) Σ_{t ≤ tᵢ}(Aᵢ − E(t))dΛ(t), (B, n), where A is 1 on the arm.

        `beta` is (B, 1). `risk` is R₀ + e^β R₁ and `expected` is E, each (B, T), and dΛ = dN/`risk`.
        """
        surprise = np.stack([-expected, 1 - expected])
        hazard = _share(self.events.sum(axis=0), risk) * np.stack([np.ones_like(beta), np.exp(beta)])
        return self._weighted_event * surprise.take(self._place) - self._while_at_risk(surprise * hazard)

    @np.errstate(all="ignore")
    def score_z(self, log_ratio: Array | float) -> Array:
        """Cox's score test that the log hazard ratio is β, (B,). It needs no estimate, so an arm may have no events.

        z = −U/√V, for the score U = Σ_t (dN₁ − E dN). It is positive where the arm's hazard is lower than that.

        With few events U is skewed, so its variance changes on the way from the null to the data, by about S = Uκ₃/κ₂.
        V is the variance a quarter of the way along. It is reached from both ends, and the larger is kept: from the
        null's κ₂, and from the robust Σ(wᵢsᵢ)², which is still right if patients differ in their hazards.
        """
        beta = np.broadcast_to(log_ratio, len(self.times))[:, None]
        ratio = np.exp(beta)
        risk = self.at_risk[0] + ratio * self.at_risk[1]
        expected = _share(ratio * self.at_risk[1], risk)
        score = total(self.events[1] - self.events.sum(axis=0) * expected)
        robust = total((self._weight * self._score_residuals(beta, risk, expected)) ** 2)
        second, third = (self._null_cumulant(order, ratio, expected) for order in (2, 3))
        change = score * _share(third, second)
        variance = np.maximum(second + SKEW_SHARE * change, robust - (1 - SKEW_SHARE) * change)
        return np.where(self.pair.enough[:, None] & (variance > 1e-20), -score / np.sqrt(variance), np.nan)[:, 0]

    def _null_cumulant(self, order: int, ratio: Array, expected: Array) -> Array:
        """The score's κ₂ or κ₃ (B, 1), if each event falls on a patient at risk with a chance in proportion to ratio^A.

        The events are counted without weights. With them, a small arm that has few by chance would shrink the variance.
        """
        patients = self._powers_at_risk[0]
        powers = self._powers_at_risk[order]
        moment = (-1) ** order * powers[0] * expected**order + ratio * powers[1] * (1 - expected) ** order
        return total(self._event_counts * _share(moment, patients[0] + ratio * patients[1]))

    @cached_property
    def _powers_at_risk(self) -> dict[int, Array]:
        """For each power k, the sums of wᵏ over those at risk, (2, B, T)."""
        return {power: self._sum_at_risk(power) for power in (0, 2, 3)}

    @cached_property
    def _event_counts(self) -> Array:
        """On both arms together and unweighted, (B, T)."""
        return self.tabulate(np.where(self._weight > 0, self.event, 0.0)).sum(axis=0)

    def log_ratio_at(self, z: float) -> Array:
        """The log hazard ratio (B,) at which `score_z` is `z`, or an infinity if it never gets there.

        `score_z` rises with the ratio. It is 0 at Cox's estimate, so that is infinite if an arm has no events.
        """
        high = np.full(len(self.times), FARTHEST_LIMIT)
        low = -high
        unbounded = [self.score_z(low) > z, self.score_z(high) < z]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_short = self.score_z(middle) < z
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        return np.select([np.isnan(self.score_z(0.0)), *unbounded], [np.nan, -np.inf, np.inf], middle)

    @np.errstate(all="ignore")
    def log_rank_scores(self) -> Array:
        """Λ̂(tᵢ) − δᵢ (B, n), with Λ̂ the two arms' pooled Nelson–Aalen estimate. Longer times score higher."""
        hazard = _share(self.events.sum(axis=0), self.at_risk.sum(axis=0))
        return self._while_at_risk(np.stack([hazard, hazard])) - self._weighted_event
