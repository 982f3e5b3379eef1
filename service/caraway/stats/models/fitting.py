"""Fit each sample: by maximum likelihood where the estimate exists, by Firth's penalised likelihood where not."""

import math

import numpy as np

from caraway.stats.linalg import Array, apply, as_index, every, is_finite, solve, some
from caraway.stats.models.covariance import coefficient_loadings
from caraway.stats.models.model import FIRTH, MLE, UNFITTED, Fit
from caraway.stats.models.newton import JEFFREYS, LIKELIHOOD, LONGEST_STEP, SHORT_STEP, maximise
from caraway.stats.models.samples import OVERLAPPING, SEPARATED, UNSETTLED, Rows, Samples
from caraway.stats.models.separation import separating_directions

#: Matrix elements that are fitted at a time.
BLOCK = 50_000
#: The most new rows from which alone a first step is taken.
FEW_ROWS = 16


def fit_all(samples: Samples, start: Fit | None = None) -> Fit:
    """A new fit of every sample, from the coefficients of `start` if there is one."""
    model = samples.model
    size = len(samples.count)
    fit = start.copy() if start else model.no_fit(size // model.groups)
    refit(samples, fit, np.arange(size))
    return fit


@np.errstate(all="ignore")
def refit(samples: Samples, fit: Fit, which: Array) -> None:
    """Bring `fit` up to date for the samples `which` (m,), in place. A failure gives UNFITTED.

    A sample whose estimate exists starts from its last one, which is usually a step or two away. The rest, and any that
    fail from there, start afresh. The solver works in β, and θ = Tβ: see `Samples`.
    """
    family = samples.model.family
    p = samples.model.parameters
    theta = fit.coefficients.reshape(-1, p)
    estimator = fit.estimator.reshape(-1)
    at = as_index(which)
    warm = (estimator[at] != UNFITTED) & (not family.linear)
    if family.can_separate:
        _settle_separation(samples, which, theta)
        warm &= samples.separation[at] == OVERLAPPING

    if every(warm):
        beta = _fit_warm(samples, which, theta[at])
    else:
        beta = np.full((len(which), p), np.nan)
        if some(warm):
            beta[warm] = _fit_warm(samples, which[warm], theta[which[warm]])
    method = np.full(len(which), MLE)
    if not is_finite(beta):
        _fit_afresh(samples, which, beta, method)

    coefficients = apply(samples.to_theta[at], beta)
    null = samples.null[at]
    dispersion = _dispersion(samples.rows(which), beta) if family.estimates_dispersion else 1.0
    theta[at] = coefficients
    estimator[at] = method
    fit.dispersion.reshape(-1)[at] = dispersion
    fit.null.reshape(-1, p, p)[at] = null
    if not (is_finite(coefficients) and is_finite(null)):
        finite = np.isfinite(coefficients).all(axis=1) & np.isfinite(null).all(axis=(1, 2))
        failed = which[~finite]
        theta[failed] = 0.0
        estimator[failed] = UNFITTED
        fit.dispersion.reshape(-1)[failed] = np.nan
        fit.null.reshape(-1, p, p)[failed] = 0.0
    if fit.loadings is not None:
        for block in _blocks(samples, which):
            fit.loadings.reshape(-1, p, p)[which[block]] = coefficient_loadings(samples, fit, which[block])


def _fit_warm(samples: Samples, which: Array, theta: Array) -> Array:
    """The maximum likelihood β (m, p), from the last coefficients θ (m, p); NaN where it does not converge."""
    at = as_index(which)
    count = samples.count[at]
    beta = _first_step(samples, which, apply(samples.to_beta[at], theta))
    samples.fitted[at] = count
    if len(which) == 1:
        beta, samples.hessian[at] = maximise(LIKELIHOOD, samples.rows(which), beta)
        return beta
    for block in _blocks(samples, which):
        beta[block], samples.hessian[which[block]] = maximise(LIKELIHOOD, samples.rows(which[block]), beta[block])
    return beta


def _blocks(samples: Samples, which: Array) -> list[Array | slice]:
    """Places in `which`. Blocks of samples of like length need little padding, and stay in the processor's cache."""
    count = samples.count[which]
    blocks = math.ceil(count.sum() * samples.model.parameters / BLOCK)
    if blocks <= 1 or len(which) == 1:
        return [slice(None)]
    return [*np.array_split(count.argsort(), min(blocks, len(which)))]


def _first_step(samples: Samples, which: Array, beta: Array) -> Array:
    """Newton's first step from the last estimate β (m, p), where a few rows have been added since and it is short.

    The old rows' score is 0 there, so it needs only the new ones, Z: δ = (H + ZᵀWZ)⁻¹ Zᵀu, where H is the last fit's
    Hessian, and u and W are the new rows' scores and information.
    """
    at = as_index(which)
    fitted = samples.fitted[at]
    added = samples.count[at] - fitted
    few = (added > 0) & (added <= np.minimum(fitted, FEW_ROWS))
    if not some(few):
        return beta
    rows = samples.newest(which, added * few)
    score, weight = rows.family.derivatives(rows.predictors(beta), rows.y, rows.extra)
    step = solve(samples.hessian[at] + rows.gram(weight), rows.z @ score[:, :, None])[:, :, 0]
    trusted = np.vecdot(step, step) < SHORT_STEP**2
    return np.where(trusted[:, None], beta + step, beta)


def _settle_separation(samples: Samples, which: Array, theta: Array) -> None:
    """Decide whether the estimate exists, for those of the samples whose new rows have put it in doubt."""
    unsettled = samples.separation[as_index(which)] == UNSETTLED
    if not some(unsettled):
        return
    chosen = which[unsettled & samples.to_theta[which].any(axis=(1, 2))]
    if len(chosen):
        rows = samples.rows(chosen)
        last = apply(samples.to_beta[chosen], theta[chosen])
        # Any start gives the same verdict, and the last estimate gives it soonest.
        usable = last.any(axis=1) & (np.abs(last).max(axis=1) < LONGEST_STEP / 2)
        start = np.where(usable[:, None], last, samples.start(chosen, rows))
        direction = separating_directions(rows, start)
        samples.direction[chosen] = direction
        samples.separation[chosen] = np.where(direction.any(axis=1), SEPARATED, OVERLAPPING)


def _fit_afresh(samples: Samples, which: Array, beta: Array, method: Array) -> None:
    """Fill in the rows of `beta` (m, p) that are NaN, and say in `method` (m,) by which estimator.

    A penalised likelihood can have several modes, so Firth's fit always starts here, and not from an estimate that
    depends on the order in which the data came.
    """
    has_data = samples.to_theta[which].any(axis=(1, 2))
    attempts = [(LIKELIHOOD, MLE, has_data & (samples.separation[which] != SEPARATED))]
    if samples.model.family.can_separate:
        attempts.append((JEFFREYS, FIRTH, has_data))
    for objective, estimator, eligible in attempts:
        wanted = eligible & ~np.isfinite(beta).all(axis=1)
        if some(wanted):
            chosen = which[wanted]
            rows = samples.rows(chosen)
            beta[wanted], samples.hessian[chosen] = maximise(objective, rows, samples.start(chosen, rows))
            method[wanted] = estimator
            samples.fitted[chosen] = rows.count if estimator == MLE else -1


def _dispersion(rows: Rows, beta: Array) -> Array:
    """φ̂ = Σ (y − μ)²/V(μ) / (n − rank), (S,): Pearson's χ² over the residual degrees of freedom. NaN without any."""
    family = rows.family
    eta = rows.predictors(beta)
    precision = np.exp(-family.log_variance(eta)[0])
    chi_square = rows.total((rows.y - family.link.mean(eta)) ** 2 * precision)
    # A perfect fit leaves rounding error, which must not pass for a variance.
    chi_square[chi_square < 1e-27 * rows.total(rows.y**2 * precision)] = 0.0
    freedom = rows.count - rows.rank
    return np.where((freedom > 0) & np.isfinite(chi_square), chi_square / freedom, np.nan)
