"""Batched linear algebra in which one bad matrix gives NaN for itself and leaves the rest of the batch alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]

# A column whose part outside the span of the earlier ones is below this share of its length is aliased.
RANK_TOLERANCE = 1e-10
ALIAS_TOLERANCE = 1e-9


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def as_index(which: Array) -> Array | slice:
    """A batch of one as a slice, which takes views where indexing would copy."""
    if len(which) != 1:
        return which
    only = which.item()
    return slice(only, only + 1)


def some(mask: Array) -> bool:
    """`mask.any()`, whose own overhead would be much of a live trial's refit."""
    return bool(np.count_nonzero(mask))


def every(mask: Array) -> bool:
    """`mask.all()`, for the same reason."""
    return bool(np.count_nonzero(mask) == mask.size)


def is_finite(values: Array) -> bool:
    return every(np.isfinite(values))


def apply(matrix: Array, vector: Array) -> Array:
    """Matrix (…, r, c) times vector (…, c)."""
    return (matrix @ vector[..., None])[..., 0]


def cross(left: Array, right: Array) -> Array:
    """Left (S, p, n) times the transpose of right (S, q, n). For a few rows, dot products beat a matrix product."""
    if left.shape[1] > 5:
        return left @ transpose(right)
    return np.vecdot(left[:, :, None], right[:, None])


def solve(matrix: Array, right: Array) -> Array:
    """X (S, p, q) with AX = B, for matrices A (S, p, p) and right sides B (S, p, q). NaN where A is singular."""
    if len(matrix) == 1:  # a live trial, for which NumPy's own checks would take longer than the work
        _, _, solution, singular = lapack.dgesv(matrix[0], right[0])
        return np.full(right.shape, np.nan) if singular else solution[None]
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        singular = ~np.isfinite(np.linalg.slogdet(matrix)[1])[:, None, None]
        solvable = np.where(singular, np.eye(matrix.shape[-1]), matrix)
        return np.where(singular, np.nan, np.linalg.solve(solvable, right))


def invert(matrix: Array) -> Array:
    """The inverses of matrices (S, p, p)."""
    return solve(matrix, np.eye(matrix.shape[-1])[None].repeat(len(matrix), axis=0))


def invert_definite(matrix: Array) -> Array:
    """The inverses of positive definite matrices (p, p, S), by Gauss and Jordan's method, which needs no pivots there.

    For many small ones that is far quicker than a call of LAPACK for each.
    """
    inverse = matrix.copy()
    for j in range(len(inverse)):
        pivot = 1 / inverse[j, j]
        column = inverse[:, j].copy()
        row = inverse[j] * pivot
        inverse -= column[:, None] * row
        inverse[j] = row
        inverse[:, j] = -column * pivot
        inverse[j, j] = pivot
    return inverse


def all_definite(matrix: Array) -> bool:
    """Whether all of some symmetric matrices (S, p, p) are positive definite. Far quicker than their eigenvalues."""
    if len(matrix) == 1:
        factor, failed = lapack.dpotrf(matrix[0], lower=True)
        return not failed and is_finite(factor)
    try:
        return is_finite(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return False


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues (ascending) and eigenvectors of symmetric matrices (S, p, p)."""
    finite = np.all(np.isfinite(matrix), axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(finite[:, None, None], matrix, 0.0))
    return np.where(finite[:, None], values, np.nan), vectors


def well_conditioned(matrix: Array, limit: float) -> Array:
    """Whether symmetric matrices (S, p, p) are positive definite with a condition number below the limit."""
    finite = np.all(np.isfinite(matrix), axis=(1, 2))
    values = np.linalg.eigvalsh(np.where(finite[:, None, None], matrix, 0.0))
    return finite & (values[:, 0] * limit > values[:, -1])


def root(matrix: Array) -> Array:
    """L = VΛ^½, so that L Lᵀ is the positive semi-definite matrix VΛVᵀ (S, p, p).

    Unlike Cholesky's factor, it exists for a singular matrix. An eigenvalue that rounding has made negative counts as
    0.
    """
    values, vectors = eigen(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :]


def definite_root(matrix: Array) -> Array:
    """Cholesky's factor, which is several times as quick, or `root` unless every matrix (S, p, p) is definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return root(matrix)


def pseudo_inverse(matrix: Array) -> Array:
    """The Moore–Penrose inverse VΛ⁺Vᵀ of well-scaled positive semi-definite matrices VΛVᵀ (S, p, p).

    Λ⁺ has 1/λ for each eigenvalue λ, but 0 for one that is no more than rounding error beside the greatest.
    """
    values, vectors = eigen(matrix)
    reciprocal = np.where(values <= 1e-12 * values[:, -1:], 0.0, 1 / values)
    return (vectors * reciprocal[:, None, :]) @ transpose(vectors)


def whiten(columns: Array) -> tuple[Array, Array, Array, Array]:
    """Orthogonalise the columns of X, given as (S, p, n), by Gram–Schmidt with a second sweep.

    Returns Zᵀ (S, p, n), T, R and N (each S, p, p), where Z = XT has orthonormal columns, X = ZR, and the non-zero
    columns of N span the null space of X. Z's column is zero for a term aliased with earlier ones. Columns are not
    pivoted, so the same terms are aliased whatever their units.
    """
    size, p, _ = columns.shape
    scale = np.abs(columns).max(axis=2, initial=0.0)
    scale[scale == 0] = 1.0
    z = columns / scale[:, :, None]
    length = np.sqrt((z * z).sum(axis=2))
    r = np.zeros((size, p, p))
    for j in range(p):
        earlier = z[:, :j]
        column = z[:, j]
        for _sweep in range(2 if j else 0):
            shared = apply(earlier, column)
            column -= apply(transpose(earlier), shared)
            r[:, :j, j] += shared
        remainder = np.sqrt((column * column).sum(axis=1))
        kept = remainder > RANK_TOLERANCE * length[:, j]
        r[:, j, j] = np.where(kept, remainder, 0.0)
        column *= np.where(kept, 1 / remainder, 0.0)[:, None]
    aliased = (np.diagonal(r, axis1=1, axis2=2) == 0)[:, None, :]
    # With 1 put on an aliased term's diagonal, its column of R⁻¹ is the combination of terms that vanishes.
    inverse = invert(r + aliased * np.eye(p))
    null = np.where(aliased & (np.abs(inverse) > ALIAS_TOLERANCE), inverse, 0.0)
    row_scale = scale[:, :, None]
    column_scale = scale[:, None, :]
    t = np.where(aliased, 0.0, inverse) / row_scale
    return z, t, r * column_scale, null / row_scale * column_scale


def estimable(x: Array, null: Array) -> Array:
    """Whether xθ is determined (…, n), for rows x (…, n, p) and a null space N (…, p, q).

    It is where xN = 0. That is judged against |x||N|, the size of what cancels, and so is free of the terms' units.
    """
    return (np.abs(x @ null) <= ALIAS_TOLERANCE * (np.abs(x) @ np.abs(null))).all(axis=-1)


@np.errstate(all="ignore")
def orthonormal(terms: Array, included: Array) -> Array:
    """An orthonormal basis (S, d, n) of terms (S, d, n) over the `included` (S, n), with 0 for everyone else.

    The first term is the intercept, and stays first. The rest are Λ^−½ Vᵀ U, where U holds the other terms, centred and
    of unit length, and VΛVᵀ is their correlation matrix. Rows are 0 where terms are aliased. This is far quicker than
    `whiten`, and precise enough where no coefficient is reported.
    """
    size = included.sum(axis=1)[:, None, None]
    first = np.take_along_axis(terms[:, 1:], included.argmax(axis=1)[:, None, None], axis=2)
    # Measured from one of its own values, a constant term is exactly 0.
    centred = np.subtract(terms[:, 1:], first, order="C")
    centred *= included[:, None]
    centred -= centred.sum(axis=2, keepdims=True) / size
    centred *= included[:, None]
    gram = cross(centred, centred)
    length = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    unit = np.where(length > 0, 1 / length, 0.0)
    values, vectors = eigen(gram * unit[:, :, None] * unit[:, None, :])
    inverse_root = np.where(values > 1e-10, values**-0.5, 0.0)
    rotation = transpose(vectors * inverse_root[:, None, :]) * unit[:, None, :]
    return np.concatenate([included[:, None] / np.sqrt(size), rotation @ centred], axis=1)
