"""The hazard ratio that Cox's model with the arm alone aims at.

Where covariates predict the time, it lies nearer to 1 than any one patient's own ratio.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from caraway.simulation.conditions import Censoring
from caraway.simulation.expectations import Expectations, binned
from caraway.stats.cohort import Question, against_control
from caraway.stats.linalg import Array

TIMES = 1500
LARGEST_LOG_RATIO = 30.0
HALVINGS = 50


@np.errstate(all="ignore")
def log_hazard_ratios(world: Expectations, censoring: Censoring, pairs: Sequence[Question] | None = None) -> Array:
    """With follow-up complete, in the world's patients, for each pair. By default, of each later arm to the first.

    It is the root β of the partial likelihood's expected score,

        U(β) = ∫ [dF_k − S_k e^β/(S_k e^β + S_0) (dF_0 + dF_k)] e^(−ct),

    where S = 1 − F is an arm's survival curve over all patients, and c the hazard of loss. U falls as β rises, so
    bisection finds it.
    """
    times, curves = _survival_curves(world, censoring)
    at_risk = (curves[:, 1:] + curves[:, :-1]) / 2
    events = -np.diff(curves) * np.exp(-censoring.rate * times[1:])
    pairs = pairs or against_control(len(curves))
    comparators, arms = np.transpose([pair.sides for pair in pairs])
    high = np.full((len(pairs), 1), LARGEST_LOG_RATIO)
    low = -high
    for _ in range(HALVINGS):
        beta = (low + high) / 2
        share_of_risk = np.nan_to_num(at_risk[arms] / (at_risk[arms] + at_risk[comparators] / np.exp(beta)))
        score = (events[arms] - share_of_risk * (events[comparators] + events[arms])).sum(axis=1, keepdims=True)
        low = np.where(score > 0, beta, low)
        high = np.where(score > 0, high, beta)
    alike = [world.truth.alike(pair.arm, pair.comparator) for pair in pairs]
    return np.where(alike, 0.0, beta[:, 0])


def _survival_curves(world: Expectations, censoring: Censoring) -> tuple[Array, Array]:
    """Times (T,), even on the log scale, and each arm's curve at them, (K, T).

    With Weibull's shape a and mean e^η, S(t) = E exp(−(t Γ(1 + 1/a)/e^η)^a), over covariates, drift and sites.
    """
    shapes = world.truth.shape
    shifts, weights = world.shifts()
    arms = [
        binned(np.add.outer(eta, shifts).ravel(), np.outer(mass, weights).ravel())
        for eta, mass in world.binned_predictors()
    ]
    least = min(eta[0] for eta, _ in arms)
    most = max(eta[-1] for eta, _ in arms)
    # Hardly any event falls outside these log times.
    last = min(np.log(censoring.follow_up or np.inf), most + 3 / shapes.min())
    first = min(last, least) - 10 / shapes.min()
    times = np.exp(np.linspace(first, last, TIMES))
    curves = []
    for shape, (eta, mass) in zip(shapes, arms, strict=True):
        cumulative_hazard = (times[:, None] * special.gamma(1 + 1 / shape) / np.exp(eta)) ** shape
        curves.append(np.exp(-cumulative_hazard) @ mass)
    return times, np.array(curves)
