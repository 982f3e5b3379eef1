"""A scenario and a design in the limit: the first paragraph of the paper's Remark 3.2."""

import numpy as np

from caraway.design import Design
from caraway.design.strata import cells, largest
from caraway.errors import Invalid
from caraway.simulation.population import Population
from caraway.simulation.scenario import Censoring
from caraway.stats.allocation.proportions import Limit, Proportions, multinomial
from caraway.stats.allocation.rules import AdaptiveRule, FixedRule, SmoothRule
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import Covariance, covariance
from caraway.stats.models.model import MLE, Fit
from caraway.stats.models.samples import Samples


class Expectations:
    """A scenario's population as weighted points."""

    def __init__(self, population: Population) -> None:
        self.scenario = population.scenario
        self.truth = population.truth
        self.points, self.mass = population.quadrature()
        self.means = self.truth.means(self.points.x)
        strata = cells(self.scenario.design, self.points.levels, None)
        self.strata = largest(strata, [self.mass[members].sum() for _, members in strata])

    def shifts(self) -> tuple[Array, Array]:
        """What drift and sites add to η, as points and their weights."""
        scenario = self.scenario
        moments, weights = np.polynomial.legendre.leggauss(9 if scenario.drift else 1)
        sites, masses = np.polynomial.hermite_e.hermegauss(9 if scenario.site_sd else 1)
        shifts = np.add.outer(scenario.drift * moments / 2, scenario.site_sd * sites)
        return shifts.ravel(), np.outer(weights / 2, masses / masses.sum()).ravel()

    def events(self) -> Array:
        """Each point's chance of an event on each arm, for exponential times."""
        return _expected_response(self) / self.means


class Theory:
    """One design in the limit."""

    @np.errstate(all="ignore")
    def __init__(self, world: Expectations, design: Design) -> None:
        for field in world.truth.departures():
            raise Invalid.field(field, "is outside the theory that a plan rests on; simulate this scenario instead")
        self.world = world
        self.design = design
        self.rule = design.rule()
        self.fit = _true_fit(world, design)
        self.chances = self._chances()
        self.covariance = self._covariance()
        x = world.points.x
        mass = world.mass
        given = (
            (self.chances, np.ones(len(x), bool)) if design.adapts and not isinstance(self.rule, SmoothRule) else None
        )
        self.proportions = Proportions(design.model, self.rule, self.fit, self.covariance, x, 1.0, mass, given)
        self.limit = self.proportions.limit()
        self.sigma1 = multinomial(self.limit.target)
        self.sigma = self.proportions.sigma(self.sigma1, self.limit)

    def _chances(self) -> Array:
        rule = self.rule
        truth = self.world.truth
        x = self.world.points.x
        if isinstance(rule, AdaptiveRule):
            return rule.in_the_limit(x @ truth.theta.T, truth.dispersion, self.world.points.levels, self.world.mass)
        assert isinstance(rule, FixedRule)
        return np.tile(rule.target, (len(x), 1))

    def _covariance(self) -> Covariance:
        """Every point is put on every arm, weighted by its mass and by its chance of that arm and of a response."""
        world = self.world
        model = self.design.model
        pi = self.chances
        x = world.points.x
        exposure = world.points.exposure
        scenario = world.scenario
        cohort = Cohort(1, model.arms, model.terms, 0, model.arms * len(x))
        for arm in range(model.arms):
            cohort.extend(x[None], np.zeros((1, len(x), 0)), np.full((1, len(x)), arm), pi)
        cohort.y[0] = _expected_response(world).T.ravel()
        cohort.extra[0] = np.tile(exposure, model.arms)
        cohort.responded[:] = True
        samples = Samples(model, cohort)
        self.fit.null[:] = samples.null
        weights = (pi.T * world.mass * (1 - scenario.missing)).reshape(1, -1)
        return covariance(samples, self.fit, samples.pack(weights))

    def stratum(self, members: Array) -> tuple[float, Limit, Array]:
        share = float(self.world.mass[members].sum())
        limit = self.proportions.limit(members)
        return share, limit, self.proportions.stratum_sigma(limit, share)


def _expected_response(world: Expectations) -> Array:
    """Only censored times' information depends on the response: through the time observed, E min(T, C)."""
    if not world.scenario.design.censored:
        return world.means
    censoring = world.scenario.censoring or Censoring()
    hazard = 1 / world.means + censoring.rate
    return -np.expm1(-hazard * (censoring.follow_up or np.inf)) / hazard


def _true_fit(world: Expectations, design: Design) -> Fit:
    model = design.model
    theta = world.truth.theta
    dispersion = world.truth.dispersion
    if model.common and (np.ptp(theta[:, 1:], axis=0).any() or np.ptp(dispersion)):
        raise Invalid.field("truth", f"must give all arms the same slopes and dispersion, as design {design.id} does")
    fit = Fit.empty(1, model.groups, model.parameters)
    fit.coefficients[0, model.group[:, None], model.column] = theta
    fit.dispersion[0, model.group] = dispersion
    fit.estimator[:] = MLE
    return fit
