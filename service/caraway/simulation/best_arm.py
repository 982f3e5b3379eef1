"""The chance that a trial with no control finds its best arm."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from caraway.formats.nullable import Number, Part
from caraway.simulation.limits import LimitingEffect
from caraway.simulation.power import MOST_PATIENTS, Schedule, Sizing, least_size
from caraway.simulation.theory import Theory
from caraway.stats.linalg import Array

#: Of Sobol' points. The power's error is then about 0.002.
POINTS = 2**13


class BestArmPlan(Part):
    arm: str
    power: Number
    """At the scenario's size: that at some look it crosses the unadjusted boundary against every other arm."""
    patients_needed: int | None
    events_needed: int | None


class BestArm:
    """The z of the truly best arm against its K − 1 rivals are correlated Brownian motions, each with its own drift.

    With σ²_ab the variance of a pair's difference, the covariance of a − b and a − c is (σ²_ab + σ²_ac − σ²_bc)/2.
    """

    def __init__(self, theory: Theory, schedule: Schedule, limits: list[LimitingEffect]) -> None:
        """`limits` are those of the design's comparisons, which are all its pairs."""
        design = theory.design
        self._wanted = theory.world.scenario.wanted_power
        self._schedule = schedule
        advantage = np.zeros((len(design.arms), len(design.arms)))
        variance = np.zeros_like(advantage)
        for pair, limit in zip(design.comparisons, limits, strict=True):
            comparator, arm = pair.question.sides
            advantage[arm, comparator] = design.direction * limit.effect
            variance[arm, comparator] = limit.sigma**2
        advantage -= advantage.T
        variance += variance.T
        best = int(advantage.min(axis=1).argmax())
        self._arm = design.arms[best]
        rivals = np.arange(len(design.arms)) != best
        self._covariance = (variance[best] + variance[best, :, None] - variance)[np.ix_(rivals, rivals)] / 2
        self._deltas = advantage[best, rivals] / np.sqrt(variance[best, rivals] * schedule.end)
        # The comparisons come in the order of their arms, and so do these.
        self._pairs = [
            Sizing(theory, schedule, replace(pair, two_sided_alpha=design.monitoring.two_sided_alpha), limit)
            for pair, limit in zip(design.comparisons, limits, strict=True)
            if best in pair.question.sides
        ]

    def plan(self) -> BestArmPlan | None:
        """None if no arm is truly better than every other."""
        nearest = self._deltas.min()
        if not (nearest > 1 / math.sqrt(MOST_PATIENTS) and np.isfinite(self._covariance).all()):
            return None
        size, fractions = self._schedule.as_given
        power = self._power(size, fractions, self._noise(fractions))
        fractions = self._schedule.fractions
        noise = self._noise(fractions)
        needed = least_size(lambda size: self._power(size, fractions, noise) - self._wanted, (3 / nearest) ** 2)
        events = self._schedule.events_among(needed)
        return BestArmPlan(arm=self._arm, power=power, patients_needed=needed, events_needed=events)

    def _noise(self, fractions: list[float]) -> Array:
        """The z with no drift, (points, looks, rivals)."""
        from scipy.stats import qmc  # slow to import

        sigmas = np.sqrt(np.diag(self._covariance))
        values, vectors = np.linalg.eigh(self._covariance / np.outer(sigmas, sigmas))
        # The larger of two variances is no true variance, so an eigenvalue can be a little below 0.
        root = vectors * np.sqrt(values.clip(0))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        uniform = qmc.Sobol(len(fractions) * len(sigmas), seed=0).random(POINTS)
        steps = special.ndtri(uniform.clip(1e-12)).reshape(POINTS, len(fractions), -1) @ root.T
        paths = (steps * np.sqrt(np.diff([0.0, *fractions]))[:, None]).cumsum(axis=1)
        return paths / np.sqrt(fractions)[:, None]

    def _power(self, size: float, fractions: list[float], noise: Array) -> float:
        efficacy = np.transpose([[look.efficacy for look in pair.looks(size, fractions)] for pair in self._pairs])
        drift = np.outer(np.sqrt(size * np.array(fractions)), self._deltas)
        return float((noise >= efficacy - drift).all(axis=2).any(axis=1).mean())
