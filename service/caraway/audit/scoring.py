"""Confirming many fits of one growing sample at once, by a step of Fisher scoring on statsmodels' own functions.

A fit that is confirmed here is well inside every tolerance of the full check. One that is not may still be right, and
is left to that check, so nothing is ever refused here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from caraway.audit.counterparts import FAMILIES, counterpart
from caraway.stats.linalg import Array
from caraway.stats.models.model import Model

#: How far a recorded η may be from the true one, relative to its size.
TOLERANCE = 1e-6
#: With fewer residual degrees of freedom, one step may be a poor measure of the distance to the maximum.
LEAST_FREEDOM = 30
#: The most that a condition number may be, of the scaled terms or of the information.
WELL_CONDITIONED = 1e4
#: A smaller variance is a sign of separation, where a score can vanish by rounding alone.
LEAST_VARIANCE = 1e-10
#: Far beyond this, an η without units is so large that statsmodels' step is lost beside it, and anything would pass.
GREATEST_ETA = 1e4
#: Numbers that are worked on at a time, so that they stay in the processor's cache.
BLOCK = 16_000


class Responders(NamedTuple):
    """One model's responders: their design-matrix rows (n, p), and their responses (n,)."""

    x: Array
    y: Array
    extra: Array


class Sums(NamedTuple):
    """Over the rows z of each of m fits, with their scores u and weights w."""

    score: Array  # (m, p), Σ uz
    information: Array  # (m, p, p), Σ wzzᵀ
    meat: Array  # (m, p, p), Σ u²zzᵀ; only for a sandwich
    chi_square: Array  # (m,), Pearson's Σ u²/w; only where the dispersion is estimated
    largest_eta: Array  # (m,)
    least_variance: Array  # (m,)


def is_plain(model: Model, recorded: dict[str, Any]) -> bool:
    """Whether it is a well-formed record of a maximum likelihood estimate that leaves nothing undetermined."""
    if recorded.get("estimator") != "mle" or recorded.get("undetermined") != []:
        return False
    root = recorded.get("covariance_root", [])
    if model.keeps_errors != ("covariance_root" in recorded) or not isinstance(root, list):
        return False
    if model.keeps_errors and len(root) != model.parameters:
        return False
    for row in (recorded.get("coefficients"), *root):
        if not isinstance(row, list) or len(row) != model.parameters or set(map(type, row)) != {float}:
            return False
    return isinstance(recorded.get("dispersion"), float)


def scaled(x: Array) -> Array:
    """Each column over its greatest size, so that a rank does not depend on the terms' units."""
    return x / _sizes(x)


def _sizes(x: Array) -> Array:
    return np.maximum(np.abs(x.T, order="C").max(axis=1), np.finfo(float).tiny)


def confirmed(model: Model, sample: Responders, records: Sequence[dict[str, Any]], counts: Array) -> Array:
    """Which of m plain records are surely the fits of the sample's first `counts` (m,) rows. The counts never fall."""
    sure = np.zeros(len(records), bool)
    first = int(np.searchsorted(counts, model.parameters + LEAST_FREEDOM))
    if first < len(records) and model.family.name in FAMILIES and model.family.informative(sample.y).all():
        try:
            sure[first:] = _confirmed(model, sample, records[first:], counts[first:])
        except np.linalg.LinAlgError:
            return sure
    return sure


def _confirmed(model: Model, sample: Responders, records: Sequence[dict[str, Any]], counts: Array) -> Array:
    """In an orthogonal basis z of the terms, the step δ = (Σ wzzᵀ)⁻¹ Σ uz moves no η by more than max ‖z‖ ‖δ‖.

    It is the step that statsmodels' own iteration would take first, and must be under a tenth of the tolerance.
    """
    family = model.family
    sizes = _sizes(sample.x)
    unit = sample.x / sizes
    squares, axes = np.linalg.eigh(unit.T @ unit / len(unit))
    if not squares[0] * WELL_CONDITIONED**2 > squares[-1]:
        return np.zeros(len(records), bool)
    z = (axes / np.sqrt(squares)).T @ unit.T
    to_basis = (axes * np.sqrt(squares)).T * sizes
    coefficients = np.array([recorded["coefficients"] for recorded in records])
    sums = _sums(model, sample, z, coefficients, counts)

    spectrum = np.linalg.eigvalsh(sums.information)
    sure = spectrum[:, 0] * WELL_CONDITIONED > spectrum[:, -1]
    sure &= sums.least_variance > LEAST_VARIANCE
    if family.link.unitless:
        sure &= sums.largest_eta <= GREATEST_ETA
    inverse = np.linalg.inv(sums.information)
    step = (inverse @ sums.score[:, :, None])[:, :, 0]
    greatest_move = np.sqrt((z * z).sum(axis=0).max() * (step * step).sum(axis=1))
    sure &= greatest_move <= TOLERANCE / 10 * np.maximum(sums.largest_eta, 1.0 if family.link.unitless else 0.0)

    dispersion = np.array([recorded["dispersion"] for recorded in records])
    if family.estimates_dispersion:
        sure &= np.abs(dispersion * (counts - model.parameters) / sums.chi_square - 1) <= TOLERANCE
        # In a nearly perfect fit, even so short a step would change χ².
        sure &= (step * sums.score).sum(axis=1) <= TOLERANCE**2 * sums.chi_square
    else:
        sure &= dispersion == 1.0

    if model.keeps_errors:
        covariance = inverse @ sums.meat @ inverse if model.sandwich else dispersion[:, None, None] * inverse
        root = to_basis @ np.array([recorded["covariance_root"] for recorded in records])
        # The norm bounds the relative error in the variance of every η.
        excess = np.linalg.solve(covariance, root @ root.swapaxes(1, 2)) - np.eye(model.parameters)
        sure &= np.linalg.norm(excess, axis=(1, 2)) <= 10 * TOLERANCE
    return sure


def _sums(model: Model, sample: Responders, z: Array, coefficients: Array, counts: Array) -> Sums:
    """For the rows z (p, n), at each of the `coefficients` (m, p) of the original terms.

    With statsmodels' link g and variance V, w = 1/(g′(μ)² V(μ)) and u = w g′(μ)(y − μ).
    """
    family = model.family
    distribution = counterpart(family)
    fits, parameters = coefficients.shape
    squares = np.zeros((2, fits, parameters, parameters))
    sums = Sums(np.empty((fits, parameters)), squares[0], squares[1], np.zeros(fits), np.empty(fits), np.ones(fits))
    terms = sample.x.T.copy()
    # Censored times are Poisson events over those times, with η negated. The sign of u is then of no account.
    is_timed = family.extra == "event"
    observed = sample.extra if is_timed else sample.y
    offset = np.log(sample.y if is_timed else sample.extra) if family.extra else None
    at_a_time = max(1, BLOCK // len(observed))
    for start in range(0, fits, at_a_time):
        block = slice(start, start + at_a_time)
        shared = counts[start]
        size = counts[block][-1]
        rows = z[:, :size]
        # A fit's later rows are given an η of its own sample's, and then no weight.
        is_own = np.arange(shared, size) < counts[block, None]
        eta = coefficients[block] @ terms[:, :size]
        eta[:, shared:] = np.where(is_own, eta[:, shared:], eta[:, :1])
        sums.largest_eta[block] = np.maximum(eta.max(axis=1), -eta.min(axis=1))
        if offset is not None:
            eta = offset[:size] - eta if is_timed else offset[:size] + eta
        mean = distribution.link.inverse(eta)
        slope = distribution.link.deriv(mean)
        variance = distribution.variance(mean)
        gain = 1 / (slope * variance)
        gain[:, shared:] *= is_own
        residual = observed[:size] - mean
        score = gain * residual
        sums.score[block] = score @ rows.T
        sums.information[block] = _weighted_squares(rows, gain / slope)
        if model.keeps_errors and model.sandwich:
            sums.meat[block] = _weighted_squares(rows, score * score)
        if family.estimates_dispersion:
            sums.chi_square[block] = (score * residual * slope).sum(axis=1)
        if family.can_separate:
            sums.least_variance[block] = variance.min(axis=1)
        elif family.link.name == "inverse":
            sums.least_variance[block] = eta.min(axis=1) > 0  # a negative mean is no fit at all
    return sums


def _weighted_squares(rows: Array, weights: Array) -> Array:
    """Σ wzzᵀ (m, p, p), for rows (p, n) and weights (m, n)."""
    weighted = weights[:, None] * rows
    return (weighted.reshape(-1, rows.shape[1]) @ rows.T).reshape(len(weights), len(rows), len(rows))
