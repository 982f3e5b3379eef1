"""Who has a response. Where that depends on the covariates, those who do must stand in for the others like them."""

import numpy as np
from scipy import special

from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array, apply, cross, orthonormal, pseudo_inverse, solve, transpose

#: No patient stands in for more than ten.
LEAST_CHANCE = 0.1
#: The precision of a normal prior on each slope, per standard deviation. It keeps a fit finite under separation.
RIDGE = 1.0
#: A dependence on the covariates that chance gives more often than this earns no weights.
NOISE_LEVEL = 0.05
ITERATIONS = 30
#: Newton's next step would be about the square of this.
TOLERANCE = 1e-5
#: Newton's method can overshoot where few are missing, so no coefficient moves by more than this at once.
LONGEST_STEP = 1.0


def weighted_for_loss(cohort: Cohort) -> Cohort:
    """With each chance of an arm multiplied by max(ρ̂, 0.1)^γ, where ρ̂ is the chance of responding on that arm.

    γ is the `credence` of the fit. It is the same cohort if there are no covariates, or nobody is missing.
    """
    if cohort.x.shape[2] == 1 or cohort.responded.all():
        return cohort
    chance = cohort.chance.copy()
    for arm in range(chance.shape[2]):
        on_arm = (cohort.arm == arm) & (chance[:, :, arm] > 0)
        trials = np.flatnonzero((on_arm & cohort.responded).any(axis=1) & (on_arm & ~cohort.responded).any(axis=1))
        if len(trials):
            basis, weight = standardised(cohort.x[trials], on_arm[trials], chance[trials, :, arm])
            chance[trials, :, arm] *= _responding(basis, cohort.responded[trials], weight)
    return cohort.seen_with(chance=chance)


def _responding(basis: Array, responded: Array, weight: Array) -> Array:
    """max(ρ̂, 0.1)^γ, (B, n)."""
    power = credence(*_score(basis, responded, weight))
    fitted = power > 0
    factor = np.ones(responded.shape)
    if fitted.any():
        responding = special.expit(ridge_logistic(basis[fitted], responded[fitted], weight[fitted]))
        factor[fitted] = np.maximum(responding, LEAST_CHANCE) ** power[fitted, None]
    return factor


def _score(basis: Array, y: Array, weight: Array) -> tuple[Array, Array]:
    """For the logistic model's slopes where they are 0, and its variance."""
    size = weight.sum(axis=1, keepdims=True)
    mean = np.vecdot(weight, y)[:, None] / size
    slopes = basis[:, 1:]
    centred = (slopes - (apply(slopes, weight) / size)[..., None]) * weight[:, None]
    return apply(centred, y - mean), cross(centred, centred) * (mean * (1 - mean))[..., None]


@np.errstate(all="ignore")
def credence(score: Array, variance: Array) -> Array:
    """γ = max(0, 1 − (c/χ²)²), (B,), where χ² tests that loss owes nothing to the terms, and c is its 5% point.

    Weights that follow noise cost power, as when responses are only late. This leaves most such trials unweighted.
    """
    statistic, freedom = chi_square(score, variance)
    return np.fmax(1 - (special.chdtri(freedom, NOISE_LEVEL) / statistic) ** 2, 0.0)


@np.errstate(all="ignore")
def chi_square(score: Array, variance: Array) -> tuple[Array, Array]:
    """sᵀV⁺s and its degrees of freedom, each (B,), for scores (B, d). The statistic is NaN if V is 0."""
    inverse = pseudo_inverse(variance)
    freedom = np.round((inverse * variance).sum(axis=(1, 2)))
    return np.where(freedom > 0, np.vecdot(score, apply(inverse, score)), np.nan), freedom


@np.errstate(all="ignore")
def standardised(x: Array, on_arm: Array, chance: Array) -> tuple[Array, Array]:
    """The terms (B, d, n), uncorrelated and of unit variance in all to whom an arm was open, and its patients' weights.

    The weights are 1/chance, with a mean of 1. Without them the latest patients, whose responses are not in yet, would
    seem to be missing for the covariates that the rule has come to favour.
    """
    is_open = chance > 0
    basis = orthonormal(transpose(x), is_open) * np.sqrt(is_open.sum(axis=1))[:, None, None]
    weight = np.where(on_arm, 1 / chance, 0.0)
    return basis, weight * (on_arm.sum(axis=1) / weight.sum(axis=1))[:, None]


def ridge_logistic(basis: Array, y: Array, weight: Array) -> Array:
    """The log odds (B, n) from a weighted logistic regression of y (B, n), in which both values must occur."""
    penalty = np.full(basis.shape[1], RIDGE)
    penalty[0] = 0.0
    coefficients = np.zeros(basis.shape[:2])
    coefficients[:, 0] = special.logit(np.vecdot(weight, y) / weight.sum(axis=1))
    moving = np.ones(len(basis), bool)
    # In a single trial, the patients of the other arms are most of the work, and have no weight.
    everyone = basis
    weighted = np.flatnonzero(weight.any(axis=0))
    basis, y, weight = (values.take(weighted, axis=-1) for values in (basis, y, weight))
    for _ in range(ITERATIONS):
        fitted = special.expit((coefficients[:, None] @ basis)[:, 0])
        score = apply(basis, weight * (y - fitted)) - penalty * coefficients
        information = cross(basis * (weight * fitted * (1 - fitted))[:, None], basis) + np.diag(penalty)
        step = np.nan_to_num(solve(information, score[..., None])[..., 0])
        length = np.abs(step).max(axis=1)
        # A trial that has converged stays put, so that it gets the same fit in any batch.
        coefficients += step * (moving * LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None]
        moving &= length > TOLERANCE
        if not moving.any():
            break
    return (coefficients[:, None] @ everyone)[:, 0]
