"""Reference distributions. Infinite degrees of freedom give the normal and χ²; scipy.stats is too slow to import."""

import numpy as np
from scipy import special

from caraway.stats.linalg import Array

CONFIDENCE = 0.95


def critical_value(freedom: Array) -> Array:
    """The quantile of Student's t that gives a two-sided interval at `CONFIDENCE`."""
    level = (1 + CONFIDENCE) / 2
    return np.where(np.isinf(freedom), special.ndtri(level), special.stdtrit(freedom, level))


def normal_critical_value(alpha: float) -> float:
    """For a two-sided level."""
    return float(-special.ndtri(alpha / 2))


def t_to_z(t: Array, freedom: Array) -> Array:
    """The normal deviate with the same p-value: z = Φ⁻¹(F(t)), with F Student's distribution function.

    It goes by the smaller tail, which keeps its digits up to the z of 37.5 at which it underflows.
    """
    tail = np.maximum(special.stdtr(freedom, -np.abs(t)), np.finfo(float).tiny)
    return np.where(np.isinf(freedom), t, -np.sign(t) * special.ndtri(tail))


def two_sided(z: Array) -> Array:
    """The p-value 2Φ(−|z|)."""
    return 2 * special.ndtr(-np.abs(z))


def holm(p: Array, weights: Array | None = None) -> Array:
    """Holm's adjustment along the last axis: of m p-values, the i-th least becomes max_{j≤i} (m − j + 1) p_(j).

    With `weights` (m,), they are ordered by p/w, and Σ_{k≥j} w_(k)/w_(j) takes the place of m − j + 1.
    None goes above 1. A comparison that is NaN still counts in the family.
    """
    weights = np.ones(p.shape[-1]) if weights is None else weights
    order = np.argsort(p / weights, axis=-1)
    weight_left = np.flip(np.flip(weights[order], axis=-1).cumsum(axis=-1), axis=-1)
    stepped = np.take_along_axis(p / weights, order, axis=-1) * weight_left
    adjusted = np.empty_like(p)
    np.put_along_axis(adjusted, order, np.minimum(np.maximum.accumulate(stepped, axis=-1), 1.0), axis=-1)
    return adjusted
