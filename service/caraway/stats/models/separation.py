"""Whether the maximum likelihood estimate exists.

It does not exactly when some direction b moves every row's η the way that its likelihood never falls (Albert and
Anderson, 1984). A linear programme settles that, but slowly, so Newton's iteration is searched for a proof first:

- With scores u, weights w and step δ, Zᵀ(u − w·Zδ) = 0. If u − w·Zδ keeps the sign of u in every one-sided row, the
  rows balance with positive weights, and by Stiemke's lemma no such b exists.
- Under separation δ tends to such a b. Once it is projected off the rows that it hardly moves, it can be checked.
"""

import numpy as np

from caraway.stats.linalg import Array, apply, eigen, solve, transpose, well_conditioned
from caraway.stats.models.newton import LIKELIHOOD, shorten
from caraway.stats.models.samples import SEPARATION_TOLERANCE, Rows, margin

ITERATIONS = 15


def separating_directions(rows: Rows, start: Array) -> Array:
    """A separating direction (S, p) for each sample, or zeros where the MLE exists.

    The search begins at β = `start` (S, p). A sample that yields neither proof in time goes to the linear programme.
    """
    directions = np.zeros_like(start)
    beta = start
    pending = np.arange(len(start))
    for _ in range(ITERATIONS):
        side = rows.family.side(rows.y, rows.extra)
        score, weight = rows.family.derivatives(rows.predictors(beta), rows.y, rows.extra)
        hessian = rows.gram(weight) + rows.filler
        step = solve(hessian, rows.z @ score[:, :, None])[:, :, 0]
        shift = rows.project(step)
        # Half of each score is held back, so that rounding cannot decide a sign.
        overlap = (side * (score / 2 - weight * shift) >= 0).all(axis=1)
        # Once the separated rows' weights have vanished, the step along b is rounding error and proves nothing.
        overlap &= well_conditioned(hessian, 1e8)
        going = ~overlap
        if going.any():
            doubtful = rows.take(going)
            n = doubtful.y.shape[1]
            direction, separated = _sharpen(doubtful, side[going, :n], step[going], shift[going, :n])
            directions[pending[going][separated]] = direction[separated]
            going[going] = ~separated
        if not going.any():
            return directions
        rows = rows.take(going)
        beta = beta[going]
        pending = pending[going]
        beta = beta + shorten(LIKELIHOOD, rows, beta, step[going])[0]
    side = rows.family.side(rows.y, rows.extra)
    for index, sample in enumerate(pending):
        directions[sample] = by_linear_programme(rows.z[index].T, side[index])
    return directions


def _sharpen(rows: Rows, side: Array, step: Array, shift: Array) -> tuple[Array, Array]:
    """The step δ (S, p) projected off the rows that it hardly moves, and whether that direction separates (S,).

    `shift` is Zδ (S, n). The projection is onto the null space of those rows, so it leaves their η exactly as it is.
    """
    still = ~(margin(side, shift) > 0.05)
    values, vectors = eigen(rows.gram(still))
    free = vectors * (values < 1e-12 * rows.count[:, None])[:, None, :]
    direction = apply(free, apply(transpose(free), step))
    push = margin(side, rows.project(direction))
    return direction, (push.max(axis=1) > 0.01) & (push.min(axis=1) >= -SEPARATION_TOLERANCE)


def by_linear_programme(z: Array, side: Array) -> Array:
    """Konis' (2007) programme for one sample z (n, p), whose rows have the sides s (n,). Returns b (p,), or zeros.

    Maximise Σ s_i z_i·b over |b_j| ≤ 1, with s_i z_i·b ≥ 0 in the one-sided rows and z_i·b = 0 in the others. The
    maximum is positive exactly when the sample is separated.
    """
    from scipy.optimize import linprog  # slow to import and seldom needed

    nothing = np.zeros(z.shape[1])
    signed = (z * side[:, None])[side != 0]
    fixed = z[side == 0]
    if not len(signed) or not np.isfinite(z).all():
        return nothing
    answer = linprog(
        -signed.sum(axis=0),
        A_ub=-signed,
        b_ub=np.zeros(len(signed)),
        A_eq=fixed,
        b_eq=np.zeros(len(fixed)),
        bounds=(-1, 1),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return answer.x if answer.status == 0 and -answer.fun > 1e-6 else nothing
