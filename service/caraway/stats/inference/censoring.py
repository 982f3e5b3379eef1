"""Who is still followed. Where that depends on the covariates, those who are must stand in for the others like them.

The hazard of censoring on each arm is additive in the terms, as in Aalen's model. So censoring by the calendar, which
is the same for all, goes into the intercept and leaves the slopes alone.
"""

from typing import NamedTuple

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.inference.responding import LEAST_CHANCE, credence, standardised
from caraway.stats.linalg import Array, apply, cross, pseudo_inverse, transpose

#: Follow-up is cut into so many periods with equally many events, and a patient's weight is fixed within each.
PERIODS = 8
#: By how much a score is enlarged in screening, which is far more than rounding could take from it.
SCREENING_ALLOWANCE = 1.05


class Uncensored(NamedTuple):
    """Each patient's weight for not having been censored, beside that of a typical patient at risk on their arm."""

    #: When each period but the first begins, (B, PERIODS − 1).
    starts: Array
    weights: Array  # (PERIODS, B, n)

    def within(self, members: Array) -> "Uncensored":
        return Uncensored(self.starts, self.weights.take(members, -1))

    def period_of(self, times: Array) -> Array:
        """(B, T), for times (B, T)."""
        return (times[..., None] >= self.starts[:, None]).sum(axis=2)


@np.errstate(all="ignore")
def uncensored(cohort: Cohort) -> Uncensored | None:
    """None if no trial's censoring is seen to depend on the covariates."""
    if cohort.x.shape[2] == 1 or not cohort.size:
        return None
    quantiles = _event_quantiles(cohort, np.arange(1, 2 * PERIODS) / (2 * PERIODS))
    middles = quantiles[:, ::2]
    is_censored = cohort.responded & (cohort.extra == 0)
    log_weights = np.zeros((PERIODS, *cohort.y.shape))
    for arm in range(cohort.chance.shape[2]):
        on_arm = cohort.responded & (cohort.arm == arm) & (cohort.chance[:, :, arm] > 0)
        trials = np.flatnonzero((on_arm & is_censored & (cohort.y < middles[:, -1:])).any(axis=1))
        if len(trials):
            basis, weight = standardised(cohort.x[trials], on_arm[trials], cohort.chance[trials, :, arm])
            followed = (basis[:, 1:], weight, cohort.y[trials], is_censored[trials], middles[trials])
            suspect = _may_earn_weights(*followed)
            if suspect.any():
                excess = _excess_hazard(*(values[suspect] for values in followed))
                log_weights[:, trials[suspect]] += excess * on_arm[trials[suspect]]
    if not log_weights.any():
        return None
    return Uncensored(quantiles[:, 1::2], np.exp(log_weights).clip(LEAST_CHANCE, 1 / LEAST_CHANCE))


def _event_quantiles(cohort: Cohort, shares: Array) -> Array:
    """Of the event times on all arms, (B, shares). They are 0 if there is none."""
    is_event = cohort.responded & (cohort.extra > 0)
    ordered = np.sort(np.where(is_event, cohort.y, np.inf), axis=1)
    places = (shares * is_event.sum(axis=1, keepdims=True)).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, places, axis=1), posinf=0.0)


def _may_earn_weights(terms: Array, weight: Array, time: Array, is_censored: Array, ends: Array) -> Array:
    """Whether `_excess_hazard` can be other than 0, (B,). Most trials of a batch are spared it by this.

    It takes the same score and variance from uncentred sums, which is quick but loses digits, and so asks less of them.
    """
    if len(terms) == 1:
        return np.ones(1, bool)
    # Up to each end, and then within each period.
    exposure = np.minimum(time[:, None], ends[:, :, None])
    ones_and_terms = np.concatenate([np.ones_like(terms[:, :1]), terms], axis=1)
    weighted = ones_and_terms * weight[:, None]
    followed = np.diff(exposure @ transpose(weighted), axis=1, prepend=0)
    lost = np.diff((time[:, None] < ends[:, :, None]) @ transpose(weighted * is_censored[:, None]), axis=1, prepend=0)
    means = np.where(followed[..., :1] > 0, followed / followed[..., :1], 0.0)[..., 1:]
    rate = np.where(followed[..., :1] > 0, lost[..., :1] / followed[..., :1], 0.0)
    score = (lost[..., 1:] - rate * followed[..., 1:]).sum(axis=1)

    # Σ rate · w² · exposure · (t − mean)(t − mean)ᵀ, multiplied out.
    expected = transpose(-np.diff(rate, axis=1, append=0)) @ exposure
    sums = rate * np.diff(exposure @ transpose(weighted * weight[:, None]), axis=1, prepend=0)
    mixed = transpose(means) @ (sums[..., 1:] - sums[..., :1] * means / 2)
    variance = cross(weighted[:, 1:] * expected, weighted[:, 1:]) - mixed - transpose(mixed)
    return credence(SCREENING_ALLOWANCE * score, variance) > 0


def _excess_hazard(terms: Array, weight: Array, time: Array, is_censored: Array, ends: Array) -> Array:
    """By how much each patient's cumulative hazard of censoring passes the mean of those at risk, (PERIODS, B, n).

    From one of the `ends` (B, PERIODS) to the next, it grows by the least-squares fit of the rate of censoring to the
    `terms` (B, d, n). It is damped by its `credence`.
    """
    trials, size, _ = terms.shape
    score = np.zeros((trials, size))
    variance = np.zeros((trials, size, size))
    slopes = np.zeros_like(score)
    excess = []
    start = np.zeros((trials, 1))
    for end in ends.T[..., None]:
        exposure = weight * (np.clip(time, start, end) - start)
        lost = weight * (is_censored & (start <= time) & (time < end))
        followed = exposure.sum(axis=1, keepdims=True)
        centred = terms - np.nan_to_num(apply(terms, exposure) / followed)[..., None]
        gained = apply(centred, lost) * (followed > 0)
        rate = np.nan_to_num(lost.sum(axis=1, keepdims=True) / followed, posinf=0.0)
        score += gained
        variance += cross(centred * (rate * weight * exposure)[:, None], centred)
        slopes += (end - start) * apply(pseudo_inverse(cross(centred * exposure[:, None], centred)), gained)
        excess.append((slopes[:, None] @ centred)[:, 0])
        start = end
    return np.stack(excess) * credence(score, variance)[:, None]
