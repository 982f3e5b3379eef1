"""Wald tests that the arms' coefficients agree."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from caraway.stats.linalg import Array, apply, transpose
from caraway.stats.models.covariance import Covariance
from caraway.stats.models.model import Fit, Model


class WaldTests(NamedTuple):
    """Each (B,), and NaN where a trial has no test. χ² on `df`, or F where the dispersion is estimated."""

    statistic: Array
    df: Array
    denominator_df: Array
    p_value: Array


@np.errstate(all="ignore")
def arms_agree(model: Model, fit: Fit, covariance: Covariance, slopes_only: bool) -> WaldTests:
    """Tests what every arm's data determine, so an unseen level costs degrees of freedom and not the test.

    The statistic is δᵀ(LLᵀ)⁺δ, where δ holds each arm's coefficients less the control's, and LLᵀ is its covariance.
    """
    theta = model.by_arm(fit.coefficients)
    null = model.by_arm(fit.null)
    loadings = covariance.theta
    size = len(theta)
    testable = covariance.known.all(axis=1)
    is_intercept = np.arange(model.terms) == 0
    wanted = is_intercept if model.common else ~(is_intercept & slopes_only)
    # A column of zeros tests nothing.
    tested = np.tile(np.diag(wanted.astype(float)), (size, 1, 1))
    for trial in np.flatnonzero(testable & null.any(axis=(1, 2, 3))):
        determined = _determined(model, null[trial], loadings[trial], slopes_only)
        tested[trial] = np.pad(determined, [(0, 0), (0, model.terms - determined.shape[1])])
    used = np.tile(tested.any(axis=1), model.arms - 1)
    difference = ((theta[:, 1:] - theta[:, :1]) @ tested).reshape(size, -1)
    spread = (transpose(tested)[:, None] @ (loadings[:, 1:] - loadings[:, :1])).reshape(*used.shape, -1)
    length = np.where(used, np.sqrt((spread**2).sum(axis=2)), 1.0)
    df = used.sum(axis=1)
    testable &= (df > 0) & (np.isfinite(length) & (length > 0)).all(axis=1)
    scaled = np.where(testable[:, None, None], spread / length[:, :, None], 0.0)
    left, values, _ = np.linalg.svd(scaled, full_matrices=False)
    kept = values > 1e-11 * values[:, :1]
    chi_square = (np.where(kept, apply(transpose(left), difference / length) / values, 0.0) ** 2).sum(axis=1)
    freedom = covariance.freedom[:, : model.groups].sum(axis=1)
    by_chi_square = chi_square, df, np.full(size, np.nan), special.chdtrc(df, chi_square)
    by_f = chi_square / df, df, freedom, special.fdtrc(df, freedom, chi_square / df)
    testable &= kept.sum(axis=1) >= df
    tests = np.where(np.isinf(freedom), by_chi_square, by_f)
    return WaldTests(*np.where(testable, tests, np.nan))


def _determined(model: Model, null: Array, loadings: Array, slopes_only: bool) -> Array:
    """A basis (d, q) of the combinations of coefficients that can be tested in one trial with aliased terms."""
    left_open = np.concatenate(list(null), axis=1)
    nothing = np.empty((model.terms, 0))
    if model.common:
        confounded = (np.ptp(null[:, 0], axis=0) > 1e-8 * np.abs(left_open[0]).max()).any()
        return nothing if confounded else np.eye(model.terms)[:, :1]
    if slopes_only:
        left_open = np.column_stack([left_open, np.eye(model.terms)[0]])
    # Terms are measured in standard errors first, so that their units cannot decide the rank.
    unit = np.sqrt((loadings**2).sum(axis=(0, 2)))[:, None]
    unit[unit == 0] = 1.0
    left_open = left_open[:, left_open.any(axis=0)] / unit
    if not np.isfinite(left_open).all():
        return nothing
    return linalg.null_space((left_open / np.abs(left_open).max(axis=0)).T, rcond=1e-9) / unit
