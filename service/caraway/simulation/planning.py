"""The asymptotic answers for a scenario, with no simulation."""

from typing import Any

import numpy as np

from caraway import __version__
from caraway.formats.nullable import Matrix, Part, Vector
from caraway.simulation import power
from caraway.simulation.population import Population
from caraway.simulation.power import EffectPlan
from caraway.simulation.theory import Expectations, Theory


class StratumPlan(Part):
    covariates: dict[str, str]
    share: float
    target: Vector
    sigma: Matrix


class Outcomes(Part):
    design: float
    equal_allocation: float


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
    comparisons: list[EffectPlan]
    """For the design-based test."""
    effects: list[EffectPlan]
    """For the model's Wald test."""


class TruthPlan(DesignPlan):
    truth_name: str
    alternatives: list[DesignPlan]


class Plan(TruthPlan):
    version: str
    patients: int
    arms: list[str]
    terms: list[str]
    wanted_power: float
    truths: list[TruthPlan]
    """Under the scenario's other truths."""
    outside_the_theory: list[str]
    """The truths that only simulation can speak of."""
    scenario: dict[str, Any]
    """With every default filled in."""


@np.errstate(all="ignore")
def make_plan(population: Population) -> Plan:
    scenario = population.scenario
    worlds = population.worlds
    # If that is all of them, the first says why.
    outside = [name for name, each in worlds.items() if any(each.truth.departures())]
    first, *others = (
        _truth_fields(name, worlds[name]) for name in [each for each in worlds if each not in outside] or outside
    )
    return Plan(
        **first,
        version=__version__,
        patients=scenario.patients,
        arms=scenario.design.arms,
        terms=scenario.design.terms,
        wanted_power=scenario.wanted_power,
        truths=[TruthPlan(**fields) for fields in others],
        outside_the_theory=outside,
        scenario=scenario.assumptions(),
    )


def _truth_fields(name: str, population: Population) -> dict[str, Any]:
    world = Expectations(population)
    first, *others = (_design_fields(Theory(world, design)) for design in population.scenario.designs)
    return {**first, "truth_name": name, "alternatives": [DesignPlan(**fields) for fields in others]}


def _design_fields(theory: Theory) -> dict[str, Any]:
    world = theory.world
    design = theory.design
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
        "comparisons": power.design_based(theory),
        "effects": power.model_based(theory),
    }
