"""Score tests for adding one variable to a fitted model."""

from dataclasses import replace

import numpy as np

from caraway.stats.cohort import Cohort
from caraway.stats.distributions import t_to_z
from caraway.stats.linalg import Array, solve
from caraway.stats.models.fitting import fit_all
from caraway.stats.models.model import FIRTH, MLE, UNFITTED, Fit, Model
from caraway.stats.models.samples import OVERLAPPING, Samples


def efficient_score(samples: Samples, fit: Fit, variable: Array) -> tuple[Array, Array]:
    """The score for a per-patient variable (B, n) and its variance, in each sample (S,); NaN where there is none.

    The variable is first made orthogonal to the terms, so the test holds at a Firth fit too.
    """
    rows, eta, values = samples.rows(), samples.predictors(fit), samples.pack(variable)
    score = rows.family.derivatives(eta, rows.y, rows.extra)[0] * rows.present
    weight = rows.family.weight(eta, rows.y, rows.extra) * rows.present
    explained = solve(rows.gram(weight) + rows.filler, rows.z @ (weight * values)[:, :, None])[:, :, 0]
    residual, dispersion = values - rows.project(explained), fit.dispersion.ravel()
    information = (weight * residual**2).sum(axis=1)
    variance = information * dispersion
    if samples.model.sandwich:
        # A small arm with no events has tiny scores, so the robust variance is kept from falling below the pooled one.
        pearson = rows.total(np.where(weight > 0, score**2 / weight, 0.0)) / np.maximum(rows.count - rows.rank, 1)
        scale = np.where(fit.estimator.ravel() == FIRTH, np.maximum(pearson, 1.0), pearson)
        variance = np.maximum(((score * residual) ** 2).sum(axis=1), information * scale)
    usable = (fit.estimator.ravel() != UNFITTED) & (information > 1e-10 * (weight * values**2).sum(axis=1))
    return np.where(usable, (score * residual).sum(axis=1) / dispersion, np.nan), variance / dispersion**2


@np.errstate(all="ignore")
def compare_arms(model: Model, cohort: Cohort, include: Array | None = None, fit: Fit | None = None) -> Array:
    """z (B, K − 1) for "this arm and the control are alike", positive where the arm's responses exceed the pooled fit.

    One model is fitted to the two arms together, and the arm's indicator is the added variable. The arms' own
    `fit` to the same data, if at hand, only saves time.
    """
    include = cohort.responded if include is None else include
    pooled, z = replace(model, arms=1, common=False), np.empty((cohort.replicates, model.arms - 1))
    as_one_arm = cohort.relabelled(np.zeros_like(cohort.arm))
    for arm in range(1, model.arms):
        samples = Samples(pooled, as_one_arm, include & ((cohort.arm == 0) | (cohort.arm == arm)))
        start = None if fit is None or model.common else _pooled_start(samples, fit, arm)
        score, variance = efficient_score(samples, fit_all(samples, start), cohort.arm == arm)
        statistic = score / np.sqrt(variance)
        if model.family.estimates_dispersion and not model.sandwich:
            # φ̂ under the null holds the tested contrast. Taking it out gives the linear model's exact t.
            freedom = samples.count - samples.rows().rank - 1.0
            statistic = t_to_z(statistic * np.sqrt(freedom / np.maximum(freedom + 1 - statistic**2, 0.0)), freedom)
        z[:, arm - 1] = statistic
    return z if model.family.link.increasing else -z


def _pooled_start(samples: Samples, fit: Fit, arm: int) -> Fit:
    """Where both arms have a full-rank MLE, so have the two together, and it lies near their average."""
    pair = [0, arm]
    regular = (fit.estimator[:, pair] == MLE).all(axis=1) & ~fit.null[:, pair].any(axis=(1, 2, 3))
    samples.separation[regular] = OVERLAPPING
    start = Fit.empty(len(regular), 1, samples.model.parameters)
    start.coefficients[:, 0], start.estimator[regular] = fit.coefficients[:, pair].mean(axis=1), MLE
    return start


@np.errstate(all="ignore")
def drift(samples: Samples, fit: Fit, patients: int) -> Array:
    """z (B,) for a trend in η with the order of enrolment, common to all arms."""
    order = np.broadcast_to(np.linspace(-1, 1, patients), (len(fit.estimator), patients))
    score, variance = (each.reshape(fit.estimator.shape) for each in efficient_score(samples, fit, order))
    usable = np.isfinite(score + variance)
    return score.sum(axis=1, where=usable) / np.sqrt(variance.sum(axis=1, where=usable))
