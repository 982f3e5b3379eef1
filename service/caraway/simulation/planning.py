"""The asymptotic answers for a scenario, with no simulation: the first paragraph of the paper's Remark 3.2."""

import math
from typing import Any

import numpy as np
from scipy import special

from caraway import __version__
from caraway.design import Design
from caraway.design.strata import cells, largest
from caraway.errors import Invalid
from caraway.formats.nullable import Matrix, Number, Part, Vector
from caraway.simulation.population import Population
from caraway.simulation.scenario import Censoring
from caraway.stats.allocation.proportions import Limit, Proportions, multinomial
from caraway.stats.allocation.rules import AdaptiveRule, FixedRule
from caraway.stats.cohort import Cohort
from caraway.stats.distributions import normal_critical_value
from caraway.stats.inference.standardised import Standardised
from caraway.stats.linalg import Array
from caraway.stats.models.covariance import Covariance, covariance
from caraway.stats.models.model import MLE, Fit
from caraway.stats.models.samples import Samples


class StratumPlan(Part):
    covariates: dict[str, str]
    share: float
    target: Vector
    sigma: Matrix


class Outcomes(Part):
    design: float
    equal_allocation: float


class EffectPlan(Part):
    arm: str
    versus: str
    difference: Number
    std_error: Number
    power: Number
    """Of the Wald test at the scenario's size, with alpha split equally over the comparisons, and no interim look."""
    patients_needed: int | None
    """For the scenario's wanted power; null if there is no difference."""


class DesignPlan(Part):
    design: str
    target: Vector
    """v."""
    variance: list[Matrix]
    """V_k for each arm: n times the covariance of its coefficients."""
    sigma1: Matrix
    sigma2: Matrix
    sigma: Matrix
    strata: list[StratumPlan]
    mean_response: Outcomes
    """At unit exposure, and uncensored."""
    expected_failures: Outcomes | None
    """For binary responses."""
    effects: list[EffectPlan]


class Plan(DesignPlan):
    version: str
    patients: int
    arms: list[str]
    terms: list[str]
    wanted_power: float
    alternatives: list[DesignPlan]


class Expectations:
    """A scenario's population as weighted points."""

    def __init__(self, population: Population) -> None:
        self.scenario, self.truth = population.scenario, population.truth
        self.points, self.mass = population.quadrature()
        self.means = self.truth.means(self.points.x)
        strata = cells(self.scenario.design, self.points.levels, None)
        self.strata = largest(strata, [self.mass[members].sum() for _, members in strata])


class Theory:
    """One design in the limit."""

    @np.errstate(all="ignore")
    def __init__(self, world: Expectations, design: Design) -> None:
        for field in world.truth.departures():
            raise Invalid.field(field, "is outside the theory that a plan rests on; simulate this scenario instead")
        self.world, self.design, self.rule = world, design, design.rule()
        self.fit = _true_fit(world, design)
        self.covariance = self._covariance()
        x, mass = world.points.x, world.mass
        self.proportions = Proportions(design.model, self.rule, self.fit, self.covariance, x, 1.0, mass)
        self.limit = self.proportions.limit()
        self.sigma1 = multinomial(self.limit.target)
        self.sigma = self.proportions.sigma(self.sigma1, self.limit)

    def _covariance(self) -> Covariance:
        """Every point is put on every arm, weighted by its mass and by its chance of that arm and of a response."""
        world, model, rule = self.world, self.design.model, self.rule
        x, exposure, scenario = world.points.x, world.points.exposure, world.scenario
        if isinstance(rule, AdaptiveRule):
            pi = rule.with_floor(rule.shares(x @ world.truth.theta.T, world.truth.dispersion)[0])
        else:
            assert isinstance(rule, FixedRule)
            pi = np.tile(rule.target, (len(x), 1))
        cohort = Cohort(1, model.arms, model.terms, 0, model.arms * len(x))
        for arm in range(model.arms):
            cohort.extend(x[None], np.zeros((1, len(x), 0)), np.full((1, len(x)), arm), pi)
        cohort.y[0], cohort.extra[0] = _expected_response(world).T.ravel(), np.tile(exposure, model.arms)
        cohort.responded[:] = True
        samples = Samples(model, cohort)
        self.fit.null[:] = samples.null
        weights = (pi.T * world.mass * (1 - scenario.missing)).reshape(1, -1)
        return covariance(samples, self.fit, samples.pack(weights))

    def stratum(self, members: Array) -> tuple[float, Limit, Array]:
        share, limit = float(self.world.mass[members].sum()), self.proportions.limit(members)
        return share, limit, self.proportions.stratum_sigma(limit, share)


def _expected_response(world: Expectations) -> Array:
    """Only censored times' information depends on the response: through the time observed, E min(T, C)."""
    if not world.scenario.design.censored:
        return world.means
    censoring = world.scenario.censoring or Censoring()
    hazard = 1 / world.means + censoring.rate
    return -np.expm1(-hazard * (censoring.follow_up or np.inf)) / hazard


def _true_fit(world: Expectations, design: Design) -> Fit:
    model, theta, dispersion = design.model, world.truth.theta, world.truth.dispersion
    if model.common and (np.ptp(theta[:, 1:], axis=0).any() or np.ptp(dispersion)):
        raise Invalid.field("truth", f"must give all arms the same slopes and dispersion, as design {design.id} does")
    fit = Fit.empty(1, model.groups, model.parameters)
    fit.coefficients[0, model.group[:, None], model.column] = theta
    fit.dispersion[0, model.group], fit.estimator[:] = dispersion, MLE
    return fit


@np.errstate(all="ignore")
def make_plan(population: Population) -> Plan:
    scenario, world = population.scenario, Expectations(population)
    first, *others = (_design_fields(Theory(world, design)) for design in scenario.designs)
    return Plan(
        **first,
        version=__version__,
        patients=scenario.patients,
        arms=scenario.design.arms,
        terms=scenario.design.terms,
        wanted_power=scenario.power,
        alternatives=[DesignPlan(**fields) for fields in others],
    )


def _design_fields(theory: Theory) -> dict[str, Any]:
    world, design = theory.world, theory.design
    mean = np.array(
        [world.mass @ (theory.proportions.pi * world.means).sum(axis=1), world.mass @ world.means.mean(axis=1)]
    )
    failures = world.scenario.patients * (1 - mean if design.response.better == "higher" else mean)
    known = np.isfinite(design.model.coefficients(theory.fit)[0]) & theory.covariance.known[0, :, None]
    loadings = np.where(known[:, :, None], theory.covariance.theta[0], np.nan)
    strata = [(levels, *theory.stratum(members)) for levels, members in world.strata]
    return {
        "design": design.id,
        "target": theory.limit.target,
        "variance": [each @ each.T for each in loadings],
        "sigma1": theory.sigma1 if np.isfinite(theory.limit.sigma2).any() else None,
        "sigma2": theory.limit.sigma2,
        "sigma": theory.sigma,
        "strata": [
            StratumPlan.of(covariates=levels, share=share, target=limit.target, sigma=sigma)
            for levels, share, limit, sigma in strata
        ],
        "mean_response": Outcomes(design=mean[0], equal_allocation=mean[1]),
        "expected_failures": Outcomes(design=failures[0], equal_allocation=failures[1])
        if design.response.family == "binomial"
        else None,
        "effects": _effects(theory),
    }


def _effects(theory: Theory) -> list[EffectPlan]:
    world, design, n = theory.world, theory.design, theory.world.scenario.patients
    one = Standardised(design.model, theory.fit, theory.covariance, world.points.x[None], world.mass[None]).difference()
    critical, effects = normal_critical_value(design.alpha_per_comparison), []
    for arm, difference, error in zip(design.arms[1:], one.estimate[0], one.std_error[0], strict=True):
        shift = abs(difference) / error
        needed = ((critical + special.ndtri(world.scenario.power)) / shift) ** 2
        effect = EffectPlan(
            arm=arm,
            versus=design.arms[0],
            difference=difference,
            std_error=error / math.sqrt(n),
            power=special.ndtr(shift * math.sqrt(n) - critical) + special.ndtr(-shift * math.sqrt(n) - critical),
            patients_needed=math.ceil(needed) if needed < 1e12 else None,
        )
        effects.append(effect)
    return effects
