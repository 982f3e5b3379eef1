"""A scenario and a design in the limit: the first paragraph of the paper's Remark 3.2."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from caraway.design import Design
from caraway.errors import Invalid
from caraway.simulation.expectations import Expectations
from caraway.simulation.outcomes import simulated_outcome
from caraway.simulation.population import Population
from caraway.simulation.steering import SmallerModel, lacks_true_terms
from caraway.simulation.variants import design_of_outcome, laid_on
from caraway.stats.allocation.proportions import Proportions, multinomial
from caraway.stats.allocation.rules import AdaptiveRule, FixedRule, SmoothRule
from caraway.stats.allocation.rules.winners import Urn
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import Covariance, covariance
from caraway.stats.models.model import MLE, Fit, Model
from caraway.stats.models.samples import Samples

OUTSIDE = "is outside the theory that a plan rests on; simulate this scenario instead"


class LimitingShares(NamedTuple):
    """How a set of patients is shared among the arms. Whatever is not defined is NaN."""

    share: float  # the part of the trial that they are
    target: Array  # (K,) v
    sigma2: Array  # (K, K) Σ₂, which comes of estimating θ
    sigma: Array  # (K, K) Σ, their number times the covariance of their shares


class Theory:
    """One design in the limit."""

    @np.errstate(all="ignore")
    def __init__(self, world: Expectations, design: Design) -> None:
        if departures := world.truth.departures():
            raise Invalid.field(departures[0], OUTSIDE)
        self.world = world
        self.design = design
        self.outcome = simulated_outcome(world.truth)
        self.rule = design.rule()
        steering = _of_steering_outcome(world, design)
        #: π at the true θ, (P, K).
        self.chances: Array = steering.chances if steering else self._chances()
        #: Of the model that has every term.
        self.fit, self.covariance = self.estimates(design.adjusting_model())
        self.proportions: Proportions = steering.proportions if steering else self._proportions()
        limit = self.proportions.limit()
        self.sigma1 = multinomial(limit.target)
        self.overall = LimitingShares(1.0, limit.target, limit.sigma2, self.proportions.sigma(self.sigma1, limit))

    def stratum(self, members: Array) -> LimitingShares:
        """For some of the points, by the paper's Theorem 2.2."""
        share = float(self.world.mass[members].sum())
        limit = self.proportions.limit(members)
        return LimitingShares(share, limit.target, limit.sigma2, self.proportions.stratum_sigma(limit, share))

    def estimates(self, model: Model, members: Array | None = None) -> tuple[Fit, Covariance]:
        """A true model's θ, and its covariance when fitted to everyone, or to the points that `members` (P,) marks.

        V_k = I_k⁻¹, with I_k = (1 − missing) E[π_k(x) I_k(θ_k | x)], after Remark 3.2(a).
        """
        samples = Samples(model, self._cohort, None if members is None else np.tile(members, (1, model.arms)))
        fit = _true_fit(self.world, model, self.design.id)
        fit.null[:] = samples.null
        weights = self.chances.T * self.world.mass * (1 - self.world.scenario.missing)
        return fit, covariance(samples, fit, samples.pack(weights.reshape(1, -1)))

    @cached_property
    def _steers_by_a_wrong_model(self) -> bool:
        uses_the_model = self.design.adapts and not isinstance(self.rule, Urn)
        return uses_the_model and lacks_true_terms(self.world, self.design)

    def _chances(self) -> Array:
        world = self.world
        if isinstance(self.rule, AdaptiveRule):
            if self._steers_by_a_wrong_model:
                return SmallerModel(world, self.outcome, self.design).chances(self.rule)
            eta = world.points.x @ world.truth.theta.T
            return self.rule.in_the_limit(eta, world.truth.dispersion, world.points.levels, world.mass)
        assert isinstance(self.rule, FixedRule)
        return np.tile(self.rule.target, (len(world.mass), 1))

    @cached_property
    def _cohort(self) -> Cohort:
        """One trial of K × P patients, in which every point is put on every arm and responds as expected."""
        model = self.design.adjusting_model()
        points = self.world.points
        count = len(points.x)
        cohort = Cohort(1, model.arms, model.terms, 0, model.arms * count)
        for arm in range(model.arms):
            cohort.extend(points.x[None], np.zeros((1, count, 0)), np.full((1, count), arm), self.chances)
        cohort.y[0] = self.outcome.expected_values(self.world).T.ravel()
        cohort.extra[0] = np.tile(points.exposure, model.arms)
        cohort.responded[:] = True
        return cohort

    def _proportions(self) -> Proportions:
        x = self.world.points.x
        given = None
        if self._steers_by_a_wrong_model or (self.design.adapts and not isinstance(self.rule, SmoothRule)):
            # There is then a target, but no Σ.
            given = (self.chances, np.ones(len(x), bool))
        model = self.design.model
        fit, spread = self.estimates(model) if model.used else (self.fit, self.covariance)
        return Proportions(model, self.rule, fit, spread, x, 1.0, self.world.mass, given)


def outside_the_theory(population: Population) -> bool:
    """Whether the response, or an outcome that steers some design, is beyond what a plan can speak of."""
    scenario = population.scenario
    steering = {name for design in scenario.designs if (name := design.allocation.outcome)}
    if any(scenario.outcomes[name].exposure for name in steering):
        return True
    return any(population.truth_of(name).departures() for name in (None, *steering))


def _of_steering_outcome(world: Expectations, design: Design) -> Theory | None:
    """If a further outcome steers, patients are shared out as in a trial that had it as its response."""
    name = design.allocation.outcome
    if name is None:
        return None
    steered = design_of_outcome(design, name, design.allocation.model_dump(exclude={"outcome"}))
    try:
        if world.scenario.outcomes[name].exposure:
            raise Invalid.field("exposure", OUTSIDE)
        return Theory(world.of_outcome(name), steered)
    except Invalid as invalid:
        raise laid_on(f"outcomes.{name}", invalid) from None


def _true_fit(world: Expectations, model: Model, design_id: str) -> Fit:
    theta = model.own(world.truth.theta)
    dispersion = world.truth.dispersion
    if model.common and (np.ptp(theta[:, 1:], axis=0).any() or np.ptp(dispersion)):
        raise Invalid.field("truth", f"must give all arms the same slopes and dispersion, as design {design_id} does")
    fit = Fit.empty(1, model.groups, model.parameters)
    fit.coefficients[0, model.group[:, None], model.column] = theta
    fit.dispersion[0, model.group] = dispersion
    fit.estimator[:] = MLE
    return fit
