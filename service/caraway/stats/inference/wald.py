"""Wald tests that the arms' coefficients agree, for one trial."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from caraway.stats.models.covariance import Covariance
from caraway.stats.models.model import Fit, Model


class WaldTest(NamedTuple):
    """χ² on `df`, or F on `df` and `denominator_df` where the dispersion is estimated."""

    statistic: float = np.nan
    df: int | None = None
    denominator_df: float = np.nan
    p_value: float = np.nan


def arms_agree(model: Model, fit: Fit, covariance: Covariance, slopes_only: bool, trial: int = 0) -> WaldTest:
    """Tests what every arm's data determine, so an unseen level costs degrees of freedom and not the test."""
    if not covariance.known[trial].all():
        return WaldTest()
    theta, null = (model.by_arm(each[trial, None])[0] for each in (fit.coefficients, fit.null))
    loadings, left_open = covariance.theta[trial], np.concatenate(null, axis=1)
    if model.common:
        tested = np.eye(model.terms)[:, :1]
        if (np.ptp(null[:, 0], axis=0) > 1e-8 * np.abs(left_open[0]).max()).any():
            return WaldTest()
    else:
        if slopes_only:
            left_open = np.column_stack([left_open, np.eye(model.terms)[0]])
        # Terms are measured in standard errors first, so that their units cannot decide the rank.
        unit = np.sqrt((loadings**2).sum(axis=(0, 2)))[:, None]
        unit[unit == 0] = 1.0
        left_open = left_open[:, left_open.any(axis=0)] / unit
        if not np.isfinite(left_open).all():
            return WaldTest()
        tested = linalg.null_space((left_open / np.abs(left_open).max(axis=0)).T, rcond=1e-9) / unit
    difference = ((theta[1:] - theta[0]) @ tested).ravel()
    if not len(difference):
        return WaldTest()
    spread = (tested.T @ (loadings[1:] - loadings[0])).reshape(len(difference), -1)
    size = np.sqrt((spread**2).sum(axis=1))
    if not (np.isfinite(size) & (size > 0)).all():
        return WaldTest()
    solution, _, rank, _ = np.linalg.lstsq(spread / size[:, None], difference / size, rcond=1e-11)
    df, chi_square = len(difference), float(solution @ solution)
    if rank < df:
        return WaldTest()
    freedom = float(covariance.freedom[trial, : model.groups].sum())
    if np.isinf(freedom):
        return WaldTest(chi_square, df, np.nan, special.chdtrc(df, chi_square))
    return WaldTest(chi_square / df, df, freedom, special.fdtrc(df, freedom, chi_square / df))
