"""Allowing for the factors that blocks and minimisation balance over.

Balance takes the differences between cells out of a comparison's error, so a variance that leaves them in is too large
(Ye, Shao, Yi and Zhao, 2023). Cells such as sites can be many and small, so their effects are shrunk as random effects,
and the variance follows the balance that was reached, not the one that was aimed at.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from caraway.stats.linalg import Array


class Balance(NamedTuple):
    #: What each arm's mean (2, B) owes to the cells that it happened to get.
    shift: Array | float = 0.0
    #: The share of the residual variance that is left, (B, 1).
    design_effect: Array | float = 1.0


def cell_numbers(levels: Array, factors: Sequence[int]) -> Array:
    """A number (B, n) for each patient's cell of some columns of `levels`. No two replicates share one."""
    cell = np.broadcast_to(np.arange(len(levels))[:, None], levels.shape[:2])
    for factor in factors:
        cell = cell * (levels[:, :, factor].max(initial=0) + 1) + levels[:, :, factor]
        if cell.max(initial=0) > cell.size:
            cell = np.unique(cell, return_inverse=True)[1].reshape(cell.shape)
    return cell


def allow_for_factors(weight: Array, residual: Array, included: Array, cells: Sequence[Array], adjust: bool) -> Balance:
    """For an error of Σ aᵢeᵢ, with a the arm's `weight` less the control's, and e the `residual`; both (2, B, n).

    A one-way analysis of variance gives σ² within cells and τ² between them, and a cell of N responses has its mean
    residual shrunk by λ = Nτ²/(Nτ² + σ²). With `adjust`, that is taken out of the means, and the error becomes Σ bᵢeᵢ,
    where b = (1 + κ)a − λā and κ makes up for the residuals being centred in each arm. Otherwise b = a. The variance is
    Σ bᵢ²σᵢ² + τ² Σ_cells (Σb)². Several sets of cells are taken in turn, each on what the last has left.
    """
    a = weight[1] - weight[0]
    e = residual.sum(axis=0)
    seen = weight.sum(axis=0) > 0
    shift = np.zeros(weight.shape[:2])
    design_effect = np.ones((len(a), 1))
    for cell in cells:
        size = _by_cell(cell, seen)
        imbalance = _by_cell(cell, a)
        lean = _by_cell(cell, np.sign(a) / 2)
        per_patient = np.where(size > 0, 1 / size, 0.0)
        mean = _by_cell(cell, e) * per_patient
        # Summing with `once` counts each cell once.
        once = seen * per_patient
        responses = seen.sum(axis=1, keepdims=True)
        count = once.sum(axis=1, keepdims=True)
        squares = seen * (e - mean) ** 2
        within = squares.sum(axis=1, keepdims=True) / (responses - count)
        spread = (seen * mean**2).sum(axis=1, keepdims=True) - (count - 1) * within
        between = np.maximum(spread / (responses - (seen * size).sum(axis=1, keepdims=True) / responses), 0.0)
        shrink = size * between / (size * between + within)
        taken = shrink if adjust else 0.0
        kappa = (once * taken * imbalance * lean * per_patient).sum(axis=1, keepdims=True)
        b = seen * ((1 + kappa) * a - taken * imbalance * per_patient)
        patient_variance = np.where(size > 1, squares * size / (size - 1), within)
        variance = b**2 * patient_variance + once * between * ((1 + kappa - taken) * imbalance) ** 2
        ratio = variance.sum(axis=1, keepdims=True) / ((a * e) ** 2).sum(axis=1, keepdims=True)
        # With too few patients who share a cell, σ² is unknown.
        usable = (count > 1.5) & (responses - count > np.maximum(responses / 10, 4.5)) & (ratio > 0)
        effect = np.where(usable, shrink * mean, 0.0)
        if adjust:
            shift += np.vecdot(weight - included / included.sum(axis=1, keepdims=True), effect)
        design_effect *= np.where(usable, ratio, 1.0)
        e = e - seen * effect
    return Balance(shift, design_effect)


def _by_cell(cell: Array, values: Array) -> Array:
    """For each patient, the sum over their cell."""
    return np.bincount(cell.ravel(), values.ravel()).take(cell)
