"""Damped Newton ascent of S likelihoods at once, plain or with Jeffreys' penalty."""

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
#: The most that the penalty's Hessian multiplies out at a time.
ELEMENTS = 100_000


@dataclass(frozen=True)
class Objective:
    value: Callable[[Rows, Array], Array]
    #: Newton's step, and the matrix that it solved with.
    step: Callable[[Rows, Array], tuple[Array, Array]]


def log_likelihood(rows: Rows, beta: Array) -> Array:
    return rows.total(rows.family.log_likelihood(rows.predictors(beta), rows.y, rows.extra))


def likelihood_step(rows: Rows, beta: Array) -> tuple[Array, Array]:
    eta = rows.predictors(beta)
    score, observed = rows.family.derivatives(eta, rows.y, rows.extra)
    hessian = rows.gram(observed) + rows.filler
    if not rows.family.concave:
        hessian = _definite(hessian, lambda: rows.gram(rows.family.weight(eta, rows.y, rows.extra)) + rows.filler)
    return solve(hessian, rows.z @ score[:, :, None])[:, :, 0], hessian


def penalised_log_likelihood(rows: Rows, beta: Array) -> Array:
    """l + ½ log det ZᵀWZ."""
    eta = rows.predictors(beta)
    sign, size = np.linalg.slogdet(rows.gram(rows.family.weight(eta, rows.y, rows.extra)) + rows.filler)
    plain = rows.total(rows.family.log_likelihood(eta, rows.y, rows.extra))
    return np.where(sign > 0, plain + size / 2, -np.inf)


def penalised_step(rows: Rows, beta: Array) -> tuple[Array, Array]:
    """The penalty adds ½ Σ h_i a_i z_i to the score, where h is the leverage and a = d log w/dη.

    Its Hessian is ½ Σ h_i (a_i² + a_i′) z_i z_iᵀ − ½ [tr(J⁻¹ J_j J⁻¹ J_k)], with J = ZᵀWZ and J_j = ∂J/∂β_j.
    """
    score, observed, weight, slope, change = rows.family.penalty_terms(rows.predictors(beta), rows.y, rows.extra)
    z = rows.z
    weighted = rows.z * weight[:, None, :]
    size, p, n = z.shape
    information = cross(weighted, z) + rows.filler
    solved = invert(information) @ z
    half_leverage = np.einsum("spn,spn->sn", solved, weighted) / 2
    pull = weighted * slope[:, None, :]
    width = max(1, ELEMENTS // z.size)
    parts = ((pull[:, j : j + width, None] * solved[:, None]).reshape(size, -1, n) for j in range(0, p, width))
    changes = np.concatenate([part @ transpose(z) for part in parts], axis=1).reshape(size, p, p, p)
    traces = changes.reshape(size, p, -1) @ transpose(transpose(changes).reshape(size, p, -1))
    hessian = rows.gram(observed - half_leverage * (slope * slope + change)) + traces / 2 + rows.filler
    hessian = _definite(hessian, lambda: information)
    return solve(hessian, z @ (score + half_leverage * slope)[:, :, None])[:, :, 0], hessian


LIKELIHOOD = Objective(log_likelihood, likelihood_step)
JEFFREYS = Objective(penalised_log_likelihood, penalised_step)


def _definite(hessian: Array, substitute: Callable[[], Array]) -> Array:
    """Where Newton's direction might lead downhill, use Fisher scoring's."""
    if all_definite(hessian):
        return hessian
    return np.where(eigen(hessian)[0][:, :1, None] > 0, hessian, substitute())


def shorten(
    objective: Objective, rows: Rows, beta: Array, step: Array, before: Array | None = None
) -> tuple[Array, Array]:
    """Halve each step until it does not lower the objective; NaN if no length will do.

    Also returns the objective after the steps, which spares the next call its `before`.
    """
    if rows.family.link.unitless:
        reach = np.maximum(LONGEST_STEP, np.abs(beta).max(axis=1))
        step = step * np.minimum(1.0, reach / np.abs(step).max(axis=1))[:, None]
    if before is None or not is_finite(before):
        before = objective.value(rows, beta)
    least = before - 1e-12 * np.abs(before)
    step = step.copy()
    after = np.empty(len(beta))
    pending = np.arange(len(beta))
    for _ in range(30):
        after[pending] = objective.value(rows, beta[pending] + step[pending])
        fell = ~(after[pending] >= least[pending])
        if not some(fell):
            return step, after
        rows = rows.take(fell)
        pending = pending[fell]
        step[pending] /= 2
    step[pending] = np.nan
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
        beta[~well_conditioned(fitted + rows.filler * fitted.max(axis=(1, 2), keepdims=True), 1e13)] = np.nan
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
    if family.concave and every(rows.count >= LARGE_SAMPLE):
        going = size > TOLERANCE
    else:
        trust = np.minimum(rows.count / LARGE_SAMPLE, 1.0) ** 2 * family.concave
        going = size > np.maximum(TOLERANCE * trust, STRICT_TOLERANCE)
    if not some(going):
        return beta + step, hessian
    long = size > SHORT_STEP if family.link.unitless and iteration < TRUSTED_ITERATIONS else going
    before = value
    value = np.full(len(beta), np.nan)
    if some(long):
        before = None if before is None else before[long]
        step[long], value[long] = shorten(objective, rows.take(long), beta[long], step[long], before)
    beta = beta + step
    if iteration == ITERATIONS:
        beta[going] = np.nan
    elif every(going):
        return _iterate(objective, rows, beta, iteration + 1, value)
    else:
        beta[going], hessian[going] = _iterate(objective, rows.take(going), beta[going], iteration + 1, value[going])
    return beta, hessian
