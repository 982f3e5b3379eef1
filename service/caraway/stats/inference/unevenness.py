"""Tests of whether responses arrive, or fail to, in a way that could bias a comparison.

Each test gives a p-value for each of B trials, and a report warns below `LEVEL`. Times are in days.
"""

import numpy as np
from scipy import special

from caraway.stats.cohort import Cohort
from caraway.stats.distributions import two_sided
from caraway.stats.inference.design_based import SurvivalContrast
from caraway.stats.inference.responding import chi_square
from caraway.stats.inference.survival import distinct_times
from caraway.stats.linalg import Array, cross, orthonormal, transpose

LEVEL = 0.01
#: Patients are compared within runs of so many. Delays and the arms' shares both change as a trial goes on.
RUN = 20


def uneven_delays(cohort: Cohort, elapsed: Array, delay: Array) -> Array:
    """Whether the time to report depends on the result or on the arm.

    `elapsed` (B, n) is the time since randomisation, and `delay` that from then to the response's entry, or NaN. The
    p-value is 1 if no response is still to be expected, as the order in which they came then does no harm.
    """
    timed = cohort.responded & np.isfinite(delay)
    days = np.floor(np.where(timed, delay, 0.0))
    is_awaited = ~cohort.responded & (elapsed <= days.max(axis=1, keepdims=True, initial=0.0) + 1)
    ranks = _ranks_in_runs(days, timed)
    results = _ranks_in_runs(cohort.y, timed)
    candidates = [results, *(_in_runs(surprise) for surprise in _surprises(cohort))]
    p_value = _least([_association(ranks, values, _in_runs(timed)) for values in candidates])
    return np.where(is_awaited.any(axis=1), p_value, 1.0)


def uneven_follow_up(cohort: Cohort, elapsed: Array, days_in_unit: float) -> Array:
    """For censored times: whether the last news of those who are free of the event is older on one arm."""
    waiting = ~(cohort.responded & (cohort.extra > 0)) & np.isfinite(elapsed)
    followed = np.where(cohort.responded, cohort.y, 0.0) * days_in_unit
    ranks = _ranks_in_runs(np.round(np.where(waiting, elapsed - followed, 0.0)), waiting)
    return _least([_association(ranks, _in_runs(surprise), _in_runs(waiting)) for surprise in _surprises(cohort)])


@np.errstate(all="ignore")
def uneven_loss(cohort: Cohort, censored_times: bool) -> Array:
    """Whether the arms differ in how many of the patients counted are missing or censored, or in which.

    Under the null, each patient's loss times their surprise of arm has a mean of 0, whatever the covariates.
    """
    counted = cohort.patients
    lost = _censoring_residuals(cohort, counted) if censored_times else _centred(~cohort.responded, counted)
    basis = np.nan_to_num(orthonormal(transpose(cohort.x), counted))
    p_values = []
    for surprise in _surprises(cohort):
        parts = basis * (lost * surprise)[:, None]
        p_values.append(_mean_is_zero(parts[:, :1]))
        if basis.shape[1] > 1:
            p_values.append(_mean_is_zero(parts))
    return _least(p_values)


def _surprises(cohort: Cohort) -> list[Array]:
    """For each arm, whether a patient got it less their chance of it, (B, n). Of two arms, one says it all."""
    arms = cohort.chance.shape[2]
    chances = [(arm, cohort.chance[:, :, arm]) for arm in range(1 if arms == 2 else arms)]
    return [np.where(chance > 0, (cohort.arm == arm) - chance, 0.0) for arm, chance in chances]


def _least(p_values: list[Array]) -> Array:
    """With Bonferroni's correction. A test that could not be made counts as 1."""
    return np.fmin(len(p_values) * np.fmin.reduce(p_values), 1.0)


def _in_runs(values: Array) -> Array:
    """(B, n) as (B, runs, RUN), with zeros at the end."""
    padded = np.pad(values, [(0, 0), (0, -values.shape[1] % RUN)])
    return padded.reshape(len(values), padded.shape[1] // RUN, RUN)


def _ranks_in_runs(values: Array, included: Array) -> Array:
    """How many of a run's `included` patients each lies above, less how many below, (B, runs, RUN)."""
    values = _in_runs(values)
    included = _in_runs(included)
    ranks = np.zeros(values.shape)
    for other in range(RUN):
        ranks += np.sign(values - values[..., other, None]) * included[..., other, None]
    return ranks * included


@np.errstate(all="ignore")
def _association(ranks: Array, values: Array, included: Array) -> Array:
    """The p-value of Σ rank × value, by its variance when the values are shuffled within runs."""
    values = _centred(values, included)
    freedom = np.maximum(included.sum(axis=2) - 1, 1)
    variance = (np.vecdot(ranks, ranks) * np.vecdot(values, values) / freedom).sum(axis=1)
    return two_sided(np.vecdot(ranks, values).sum(axis=1) / np.sqrt(variance))


def _centred(values: Array, included: Array) -> Array:
    size = np.maximum(included.sum(axis=-1, keepdims=True), 1)
    return included * (values - (values * included).sum(axis=-1, keepdims=True) / size)


def _censoring_residuals(cohort: Cohort, counted: Array) -> Array:
    """Whether each was censored, less all arms' cumulative hazard of censoring by then. No follow-up is one of 0."""
    times, rank = distinct_times(np.where(cohort.responded, cohort.y, 0.0))
    place = rank + times.shape[1] * np.arange(len(rank))[:, None]
    censored = counted & ~(cohort.responded & (cohort.extra > 0))
    leaving, lost = (np.bincount(place.ravel(), who.ravel(), times.size) for who in (counted, censored))
    at_risk = leaving.reshape(times.shape)[:, ::-1].cumsum(axis=1)[:, ::-1]
    hazard = (lost.reshape(times.shape) / np.maximum(at_risk, 1)).cumsum(axis=1)
    return counted * (censored - hazard.take(place))


def _mean_is_zero(parts: Array) -> Array:
    """The p-value of the score test that parts (B, d, n) have a mean of 0."""
    statistic, freedom = chi_square(parts.sum(axis=2), cross(parts, parts))
    return special.chdtrc(freedom, statistic)


def before_horizon(comparison: SurvivalContrast) -> Array:
    """Whether follow-up has yet to reach the horizon, (B,). It need not, once a curve has fallen to 0."""
    return (comparison.followed_to < comparison.horizon) & np.isnan(comparison.difference.estimate)
