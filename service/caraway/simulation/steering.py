"""Where a rule settles when its model lacks covariates that bear on the response."""

import numpy as np

from caraway.design import Design
from caraway.simulation.expectations import Expectations
from caraway.simulation.outcomes import SimulatedOutcome, SimulatedTimes
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.linalg import Array

MOST_STEPS = 40
#: After so many the chances take half steps, as whole ones can swing for ever.
WHOLE_STEPS = 10
MOST_HALVINGS = 30
#: Chances and predictors that change by less than this in a step have settled.
SETTLED = 1e-6


def lacks_true_terms(world: Expectations, design: Design) -> bool:
    """Whether a term that does not steer has a true coefficient, so that the model that allocates is wrong."""
    used = design.model.used
    return used is not None and bool(np.delete(world.truth.theta, used, axis=1).any())


class SmallerModel:
    """The model that allocates, fitted to a very large trial in which it is not the true one.

    Its coefficients are then the root of the expected score, E[π_k u(η_k; Y) x] = 0, where x are the terms that steer
    and π the chances. The score u is linear in the response, so the expected response stands in for it. The chances
    depend on the coefficients in turn, and the two are found together.
    """

    def __init__(self, world: Expectations, outcome: SimulatedOutcome, design: Design) -> None:
        self._world = world
        self._model = design.model
        self._family = design.model.family
        self._exposure = world.points.exposure[:, None]
        #: The expected response and its second number, each (P, K).
        self._y = outcome.expected_values(world) * self._exposure
        self._extra = np.broadcast_to(self._exposure, self._y.shape)
        if isinstance(outcome, SimulatedTimes):
            self._extra = self._y / world.means  # the chance of an event

    def chances(self, rule: AdaptiveRule) -> Array:
        """π in the limit, (P, K)."""
        world = self._world
        chances = np.full(self._y.shape, 1 / self._model.arms)
        eta = np.full(self._y.shape, self._family.link.predictor(world.mass @ world.means.mean(axis=1)))
        for count in range(MOST_STEPS):
            weights = world.mass[:, None] * chances
            step = self._step(eta, weights)
            eta = eta + step
            change = rule.in_the_limit(eta, self._dispersion(eta, weights), world.points.levels, world.mass) - chances
            if np.abs(change).max() < SETTLED and np.abs(step).max() <= SETTLED * max(1.0, np.abs(eta).max()):
                return chances + change
            chances = chances + (change if count < WHOLE_STEPS else change / 2)
        return chances

    def _step(self, eta: Array, weights: Array) -> Array:
        """One of Fisher scoring, as the change in η (P, K), halved until the likelihood does not fall."""
        model = self._model
        x = self._world.points.x
        score = weights * self._family.derivatives(eta, self._y, self._extra)[0]
        weight = weights * self._family.weight(eta, self._y, self._extra)
        gradient = np.zeros((model.groups, model.parameters))
        information = np.zeros((model.groups, model.parameters, model.parameters))
        for arm, group in enumerate(model.group):
            rows = model.rows(x, np.full(len(x), arm))
            gradient[group] += score[:, arm] @ rows
            information[group] += (rows.T * weight[:, arm]) @ rows
        change = np.linalg.pinv(information, hermitian=True) @ gradient[:, :, None]
        step = model.own(x) @ change[model.group[:, None], model.column, 0].T
        before = self._log_likelihood(eta, weights)
        for _ in range(MOST_HALVINGS):
            if self._log_likelihood(eta + step, weights) >= before - 1e-12 * abs(before):
                return step
            step = step / 2
        return np.zeros_like(step)

    def _log_likelihood(self, eta: Array, weights: Array) -> float:
        return float((weights * self._family.log_likelihood(eta, self._y, self._extra)).sum())

    def _dispersion(self, eta: Array, weights: Array) -> Array:
        """Pearson's estimate (K,), which takes in the spread that the missing terms cause."""
        truth = self._world.truth
        family = self._family
        if not family.estimates_dispersion:
            return truth.dispersion
        true_variance = family.log_variance(truth.predictors(self._world.points.x))[0]
        noise = truth.dispersion * np.exp(true_variance - family.log_variance(eta)[0])
        squares = (weights * (noise + family.pearson(eta, self._y, self._extra))).sum(axis=0)
        group = self._model.group
        return (np.bincount(group, squares) / np.bincount(group, weights.sum(axis=0)))[group]
