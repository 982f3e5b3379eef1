"""Fit each sample: by maximum likelihood where the estimate exists, by Firth's penalised likelihood where not."""

import numpy as np

from caraway.stats.linalg import Array, apply, solve
from caraway.stats.model import FIRTH, MLE, UNFITTED, Fit
from caraway.stats.newton import JEFFREYS, LIKELIHOOD, SHORT_STEP, maximise
from caraway.stats.samples import OVERLAPPING, SEPARATED, UNSETTLED, Rows, Samples
from caraway.stats.separation import separating_directions

#: Matrix elements that are fitted at a time.
BLOCK = 120_000


def fit_all(samples: Samples, start: Fit | None = None) -> Fit:
    model, size = samples.model, len(samples.count)
    fit = start.copy() if start else Fit.empty(size // model.groups, model.groups, model.parameters)
    refit(samples, fit, np.arange(size))
    return fit


@np.errstate(all="ignore")
def refit(samples: Samples, fit: Fit, which: Array) -> None:
    """Bring `fit` up to date for the samples `which`, starting from its coefficients. A failure gives UNFITTED."""
    family, p = samples.model.family, samples.model.parameters
    theta, estimator = fit.coefficients.reshape(-1, p), fit.estimator.reshape(-1)
    beta = np.full((len(which), p), np.nan)
    warm = np.zeros(len(which), bool) if family.linear else estimator[which] != UNFITTED
    if family.can_separate:
        _settle_separation(samples, which)
        warm &= samples.separation[which] == OVERLAPPING
    if warm.any():
        beta[warm] = _fit_warm(samples, which[warm], theta[which[warm]])
    method = np.full(len(which), MLE)
    if not np.isfinite(beta).all():
        _fit_afresh(samples, which, beta, method)
    coefficients = apply(samples.to_theta[which], beta)
    failed = ~np.isfinite(coefficients).all(axis=1)
    null = samples.null[which]
    dispersion = _dispersion(samples.rows(which), beta) if family.estimates_dispersion else np.ones(len(which))
    if failed.any() or not np.isfinite(null).all():
        failed |= ~np.isfinite(null).all(axis=(1, 2))
        coefficients[failed], method[failed], dispersion[failed], null[failed] = 0.0, UNFITTED, np.nan, 0.0
    theta[which], estimator[which] = coefficients, method
    fit.dispersion.reshape(-1)[which], fit.null.reshape(-1, p, p)[which] = dispersion, null


def _fit_warm(samples: Samples, which: Array, theta: Array) -> Array:
    beta, count = apply(samples.to_beta[which], theta), samples.count[which]
    # The old rows' score is 0 at the old estimate, so with one row more Newton's first step needs that row alone.
    last = (which, count - 1)
    z = samples.z[which, :, count - 1]
    score, weight = samples.model.family.derivatives((z * beta).sum(axis=1), samples.y[last], samples.extra[last])
    hessian = samples.hessian[which] + weight[:, None, None] * z[:, :, None] * z[:, None, :]
    ready = (samples.fitted[which] == count - 1) & (count > 1)
    if ready.any():
        step = solve(hessian[ready], (z * score[:, None])[ready, :, None])[:, :, 0]
        beta[ready] += np.where(np.abs(step).max(axis=1, keepdims=True) < SHORT_STEP, step, 0.0)
    # Blocks of like length need little padding, and stay in the processor's cache.
    order, width = count.argsort(), max(1, BLOCK // (count.max() * len(z[0])))
    for start in range(0, len(order), width):
        block = order[start : start + width]
        beta[block], samples.hessian[which[block]] = maximise(LIKELIHOOD, samples.rows(which[block]), beta[block])
    samples.fitted[which] = count
    return beta


def _settle_separation(samples: Samples, which: Array) -> None:
    unsettled = samples.separation[which] == UNSETTLED
    if not unsettled.any():
        return
    chosen = which[unsettled & samples.to_theta[which].any(axis=(1, 2))]
    if len(chosen):
        rows = samples.rows(chosen)
        direction = separating_directions(rows, samples.start(chosen, rows))
        samples.direction[chosen] = direction
        samples.separation[chosen] = np.where(direction.any(axis=1), SEPARATED, OVERLAPPING)


def _fit_afresh(samples: Samples, which: Array, beta: Array, method: Array) -> None:
    """Fill in the rows of `beta` that are NaN.

    A penalised likelihood can have several modes, so Firth's fit always starts here, and not from an estimate that
    depends on the order in which the data came.
    """
    has_data = samples.to_theta[which].any(axis=(1, 2))
    attempts = [(LIKELIHOOD, MLE, has_data & (samples.separation[which] != SEPARATED))]
    if samples.model.family.can_separate:
        attempts.append((JEFFREYS, FIRTH, has_data))
    for objective, estimator, eligible in attempts:
        wanted = eligible & ~np.isfinite(beta).all(axis=1)
        if wanted.any():
            rows = samples.rows(which[wanted])
            beta[wanted] = maximise(objective, rows, samples.start(which[wanted], rows))[0]
            method[wanted] = estimator


def _dispersion(rows: Rows, beta: Array) -> Array:
    """Pearson's χ² over the residual degrees of freedom; NaN without any."""
    family, eta = rows.family, rows.predictors(beta)
    precision = np.exp(-family.log_variance(eta)[0])
    chi_square = rows.total((rows.y - family.link.mean(eta)) ** 2 * precision)
    # A perfect fit leaves rounding error, which must not pass for a variance.
    chi_square[chi_square < 1e-27 * rows.total(rows.y**2 * precision)] = 0.0
    freedom = rows.count - rows.rank
    return np.where((freedom > 0) & np.isfinite(chi_square), chi_square / freedom, np.nan)
