"""The hazard ratio that Cox's model with the arm alone aims at.

Where covariates predict the time, it lies nearer to 1 than any one patient's own ratio.
"""

import numpy as np
from scipy import special

from caraway.simulation.scenario import Censoring
from caraway.simulation.theory import Expectations
from caraway.stats.linalg import Array

BINS = 400
TIMES = 1500


def binned(eta: Array, mass: Array) -> tuple[Array, Array]:
    """The same distribution on a few hundred points, in rising order."""
    bins = np.digitize(eta, np.linspace(eta.min(), eta.max(), BINS))
    total = np.bincount(bins, mass)
    return np.bincount(bins, mass * eta)[total > 0] / total[total > 0], total[total > 0]


@np.errstate(all="ignore")
def log_hazard_ratios(world: Expectations) -> Array:
    """With follow-up complete, (K − 1,). It is the root of the partial likelihood's expected score."""
    truth = world.truth
    censoring = world.scenario.censoring or Censoring()
    shifts, weights = world.shifts()
    arms = [binned(eta, world.mass) for eta in truth.predictors(world.points.x).T]
    arms = [binned(np.add.outer(eta, shifts).ravel(), np.outer(mass, weights).ravel()) for eta, mass in arms]
    last = min(np.log(censoring.follow_up or np.inf), max(eta[-1] for eta, _ in arms) + 3 / truth.shape.min())
    first = min(last, *(eta[0] for eta, _ in arms)) - 10 / truth.shape.min()
    times = np.exp(np.linspace(first, last, TIMES))[:, None]
    curves = np.array(
        [
            np.exp(-((times * special.gamma(1 + 1 / shape) / np.exp(eta)) ** shape)) @ mass
            for shape, (eta, mass) in zip(truth.shape, arms, strict=True)
        ]
    )
    at_risk = (curves[:, 1:] + curves[:, :-1]) / 2
    events = -np.diff(curves) * np.exp(-censoring.rate * times[1:, 0])
    low, high = np.full((2, len(arms) - 1, 1), [[[-30.0]], [[30.0]]])
    for _ in range(50):
        beta = (low + high) / 2
        expected = np.nan_to_num(at_risk[1:] / (at_risk[1:] + at_risk[0] / np.exp(beta)))
        rising = (events[1:] - expected * (events[0] + events[1:])).sum(axis=1, keepdims=True) > 0
        low = np.where(rising, beta, low)
        high = np.where(rising, high, beta)
    return np.where([truth.alike(arm) for arm in range(1, len(arms))], 0.0, beta[:, 0])
