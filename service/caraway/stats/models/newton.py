"""Damped Newton ascent of S likelihoods at once, plain or with Jeffreys' penalty.

β is (S, p), and Z holds a sample's rows z_i. In η, row i has the score u_i and the weight w_i, and W = diag(w). The
"Hessian" is that of minus the objective, so it is positive definite at a maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from caraway.stats.linalg import (
    Array,
    all_definite,
    cross,
    eigen,
    every,
    invert,
    is_finite,
    solve,
    some,
    transpose,
    well_conditioned,
)
from caraway.stats.models.samples import Rows

# Convergence is quadratic, so the error left after a step this small is about its square. That takes a concave
# likelihood that is close to a parabola, so small samples and other likelihoods are held to more.
TOLERANCE = 5e-5
STRICT_TOLERANCE = 1e-7
LARGE_SAMPLE = 80
ITERATIONS = 80
# Steps are in units of η. Short ones skip the costly check that the objective rose.
SHORT_STEP = 0.3
LONGEST_STEP = 10.0
TRUSTED_ITERATIONS = 6
HALVINGS = 30
#: The most that the penalty's Hessian multiplies out at a time.
ELEMENTS = 100_000


@dataclass(frozen=True)
class Objective:
    value: Callable[[Rows, Array], Array]
    #: Newton's step, and the matrix that it solved with.
    step: Callable[[Rows, Array], tuple[Array, Array]]


def log_likelihood(rows: Rows, beta: Array) -> Array:
    """l (S,), at unit dispersion."""
    return rows.total(rows.family.log_likelihood(rows.predictors(beta), rows.y, rows.extra))


def likelihood_step(rows: Rows, beta: Array) -> tuple[Array, Array]:
    """δ = H⁻¹Zᵀu (S, p), and H (S, p, p): the observed information or, where that is not definite, ZᵀWZ."""
    eta = rows.predictors(beta)
    score, observed = rows.family.derivatives(eta, rows.y, rows.extra)
    hessian = rows.gram(observed) + rows.filler
    if not rows.family.concave:
        hessian = _definite(hessian, lambda: rows.gram(rows.family.weight(eta, rows.y, rows.extra)) + rows.filler)
    return solve(hessian, rows.z @ score[:, :, None])[:, :, 0], hessian


def penalised_log_likelihood(rows: Rows, beta: Array) -> Array:
    """l + ½ log det ZᵀWZ (S,), whose maximiser is Firth's estimate. That is finite even under separation."""
    eta = rows.predictors(beta)
    sign, log_determinant = np.linalg.slogdet(rows.gram(rows.family.weight(eta, rows.y, rows.extra)) + rows.filler)
    plain = rows.total(rows.family.log_likelihood(eta, rows.y, rows.extra))
    return np.where(sign > 0, plain + log_determinant / 2, -np.inf)


def penalised_step(rows: Rows, beta: Array) -> tuple[Array, Array]:
    """Newton's step (S, p) for the penalised likelihood, and its Hessian (S, p, p).

    With J = ZᵀWZ, the leverages h_i = w_i z_iᵀJ⁻¹z_i and a = d log w/dη, the penalty adds ½ Σ h_i a_i z_i to the score.
    Its second derivatives are ½ Σ h_i (a_i² + a_i′) z_i z_iᵀ − ½ [tr(J⁻¹ J_j J⁻¹ J_k)], where J_j = ∂J/∂β_j.
    """
    eta = rows.predictors(beta)
    score, observed, weight, slope, slope_change = rows.family.penalty_terms(eta, rows.y, rows.extra)
    z = rows.z
    weighted = z * weight[:, None, :]
    information = cross(weighted, z) + rows.filler
    solved = invert(information) @ z
    half_leverage = np.einsum("spn,spn->sn", solved, weighted) / 2
    traces = _traces(z, solved, weighted * slope[:, None, :])
    hessian = rows.gram(observed - half_leverage * (slope * slope + slope_change)) + traces / 2 + rows.filler
    hessian = _definite(hessian, lambda: information)
    gradient = z @ (score + half_leverage * slope)[:, :, None]
    return solve(hessian, gradient)[:, :, 0], hessian


def _traces(z: Array, solved: Array, weight_gradient: Array) -> Array:
    """[tr(J⁻¹ J_j J⁻¹ J_k)] (S, p, p), from z_i, J⁻¹z_i and ∂w_i/∂β, which are each (S, p, n).

    J⁻¹J_j = Σ_i (∂w_i/∂β_j) J⁻¹z_i z_iᵀ. It is multiplied out for a few j at a time, to bound the memory.
    """
    size, p, n = z.shape
    width = max(1, ELEMENTS // z.size)
    parts = []
    for j in range(0, p, width):
        left = weight_gradient[:, j : j + width, None] * solved[:, None]
        parts.append(left.reshape(size, -1, n) @ transpose(z))
    changes = np.concatenate(parts, axis=1).reshape(size, p, p, p)
    return changes.reshape(size, p, -1) @ transpose(transpose(changes).reshape(size, p, -1))


LIKELIHOOD = Objective(log_likelihood, likelihood_step)
JEFFREYS = Objective(penalised_log_likelihood, penalised_step)


def _definite(hessian: Array, substitute: Callable[[], Array]) -> Array:
    """Where Newton's direction might lead downhill, use Fisher scoring's."""
    if all_definite(hessian):
        return hessian
    least_eigenvalue = eigen(hessian)[0][:, :1, None]
    return np.where(least_eigenvalue > 0, hessian, substitute())


def shorten(
    objective: Objective, rows: Rows, beta: Array, step: Array, before: Array | None = None
) -> tuple[Array, Array]:
    """Halve each step (S, p) until it does not lower the objective beyond rounding; NaN if no length will do.

    Also returns the objective (S,) after the steps, which spares the next call its `before`.
    """
    if rows.family.link.unitless:
        reach = np.maximum(LONGEST_STEP, np.abs(beta).max(axis=1))
        step = step * np.minimum(1.0, reach / np.abs(step).max(axis=1))[:, None]
    if before is None or not is_finite(before):
        before = objective.value(rows, beta)
    least = before - 1e-12 * np.abs(before)
    after = objective.value(rows, beta + step)
    fell = ~(after >= least)
    if not some(fell):
        return step, after
    step = step.copy()
    pending = np.arange(len(beta))
    for _ in range(HALVINGS - 1):
        rows = rows.take(fell)
        pending = pending[fell]
        step[pending] /= 2
        after[pending] = objective.value(rows, beta[pending] + step[pending])
        fell = ~(after[pending] >= least[pending])
        if not some(fell):
            return step, after
    step[pending[fell]] = np.nan
    return step, after


def maximise(objective: Objective, rows: Rows, start: Array) -> tuple[Array, Array]:
    """The maximiser (S, p) reached from `start`, NaN for a sample that does not converge, and the Hessian near it."""
    if rows.family.linear:
        step, hessian = objective.step(rows, start)
        return start + step, hessian
    beta, curvature = _iterate(objective, rows, start)
    if not rows.family.concave or not every(np.abs(beta) < LONGEST_STEP / 2):
        # On the way to infinity the weights vanish, and a step that is all rounding error can pass for convergence.
        fitted = curvature * (1 - rows.filler)
        filler_to_scale = rows.filler * fitted.max(axis=(1, 2), keepdims=True)
        beta[~well_conditioned(fitted + filler_to_scale, 1e13)] = np.nan
    return beta, curvature


def _iterate(
    objective: Objective, rows: Rows, beta: Array, iteration: int = 0, value: Array | None = None
) -> tuple[Array, Array]:
    """One step for all, and then more for those that need them. `value` is the objective at β; NaN if not known."""
    family = rows.family
    step, hessian = objective.step(rows, beta)
    size = np.abs(step).max(axis=1)
    if not family.link.unitless:
        size /= np.abs(beta).max(axis=1)
    if not family.concave:
        going = size > STRICT_TOLERANCE
    elif every(rows.count >= LARGE_SAMPLE):
        going = size > TOLERANCE
    else:
        trust = np.minimum(rows.count / LARGE_SAMPLE, 1.0) ** 2
        going = size > np.maximum(TOLERANCE * trust, STRICT_TOLERANCE)
    if not some(going):
        return beta + step, hessian
    trusts_short_steps = family.link.unitless and iteration < TRUSTED_ITERATIONS
    checked = size > SHORT_STEP if trusts_short_steps else going
    before = value
    if every(checked):
        step, value = shorten(objective, rows, beta, step, before)
    else:
        value = np.full(len(beta), np.nan)
        if some(checked):
            before = None if before is None else before[checked]
            step[checked], value[checked] = shorten(objective, rows.take(checked), beta[checked], step[checked], before)
    beta = beta + step
    if iteration == ITERATIONS:
        beta[going] = np.nan
    elif every(going):
        return _iterate(objective, rows, beta, iteration + 1, value)
    else:
        beta[going], hessian[going] = _iterate(objective, rows.take(going), beta[going], iteration + 1, value[going])
    return beta, hessian
