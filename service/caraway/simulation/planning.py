"""The asymptotic answers for a scenario, with no simulation."""

from typing import Any

import numpy as np

from caraway import __version__
from caraway.design.hypotheses import Hypothesis, questions_of
from caraway.formats.nullable import Matrix, Part, Vector
from caraway.simulation import limits
from caraway.simulation.best_arm import BestArm, BestArmPlan
from caraway.simulation.expectations import Expectations
from caraway.simulation.plan_notes import PlanNote, plan_notes
from caraway.simulation.population import Population
from caraway.simulation.power import EffectPlan, Schedule, Sizing
from caraway.simulation.theory import Theory, outside_the_theory
from caraway.simulation.trial_size import HypothesisPlan, TrialSize, trial_size
from caraway.stats.linalg import Array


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
    """For the design-based test in everyone, with alpha split over these comparisons alone."""
    effects: list[EffectPlan]
    """The same for the model's Wald test."""
    hypotheses: list[HypothesisPlan]
    """What the design's looks test."""
    best_arm: BestArmPlan | None
    """With no control, if one arm is truly the best."""
    size: TrialSize | None
    """Null if there is nothing to find."""
    notes: list[PlanNote]


class TruthPlan(DesignPlan):
    truth_name: str
    alternatives: list[DesignPlan]

    @property
    def designs(self) -> list[DesignPlan]:
        return [self, *self.alternatives]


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

    @property
    def every_truth(self) -> list[TruthPlan]:
        return [self, *self.truths]


@np.errstate(all="ignore")
def make_plan(population: Population) -> Plan:
    scenario = population.scenario
    worlds = population.worlds
    outside = [name for name, world in worlds.items() if outside_the_theory(world)]
    inside = [name for name in worlds if name not in outside]
    # If every truth is outside the theory, the first raises an error that says why.
    first, *others = (_truth_plan(name, worlds[name]) for name in inside or outside)
    return Plan(
        **dict(first),
        version=__version__,
        patients=scenario.patients,
        arms=scenario.design.arms,
        terms=scenario.design.terms,
        wanted_power=scenario.wanted_power,
        truths=others,
        outside_the_theory=outside,
        scenario=scenario.assumptions(),
    )


def _truth_plan(name: str, population: Population) -> TruthPlan:
    world = Expectations(population)
    first, *alternatives = (_design_plan(Theory(world, design)) for design in population.scenario.designs)
    return TruthPlan(**dict(first), truth_name=name, alternatives=alternatives)


def _design_plan(theory: Theory) -> DesignPlan:
    design = theory.design
    overall = theory.overall
    mean_response = _mean_response(theory)
    schedule = Schedule(theory)
    questions = questions_of(design.comparisons)
    comparisons = _effect_plans(theory, schedule, design.comparisons, limits.design_based(theory, questions))
    effects = _effect_plans(theory, schedule, design.comparisons, limits.model_based(theory, questions))
    tested = comparisons if design.monitoring.statistic == "design_based" else effects
    if design.subgroups:
        in_the_limit = limits.as_tested(theory, questions_of(design.hypotheses))
        tested = _effect_plans(theory, schedule, design.hypotheses, in_the_limit)
    hypotheses = [HypothesisPlan.about(theory, *pair) for pair in zip(design.hypotheses, tested, strict=True)]
    best_arm = None if design.has_control else BestArm(theory, schedule, limits.as_tested(theory, questions)).plan()
    return DesignPlan(
        design=design.id,
        target=overall.target,
        variance=_variances(theory),
        sigma1=theory.sigma1 if np.isfinite(overall.sigma2).any() else None,
        sigma2=overall.sigma2,
        sigma=overall.sigma,
        strata=[_stratum_plan(theory, levels, members) for levels, members in theory.world.strata],
        mean_response=mean_response,
        expected_failures=_expected_failures(theory, mean_response),
        comparisons=comparisons,
        effects=effects,
        hypotheses=hypotheses,
        best_arm=best_arm,
        size=trial_size(hypotheses, best_arm),
        notes=plan_notes(theory.world, design),
    )


def _effect_plans(
    theory: Theory, schedule: Schedule, hypotheses: list[Hypothesis], effects: list[limits.LimitingEffect]
) -> list[EffectPlan]:
    return [Sizing(theory, schedule, *pair).plan() for pair in zip(hypotheses, effects, strict=True)]


def _variances(theory: Theory) -> list[Array]:
    """V_k = L_k L_kᵀ (d, d) for each arm, from the covariance's loadings L_k. NaN for what cannot be estimated."""
    coefficients = theory.design.adjusting_model().coefficients(theory.fit)[0]
    estimable = np.isfinite(coefficients) & theory.covariance.known[0, :, None]
    by_arm = np.where(estimable[:, :, None], theory.covariance.theta[0], np.nan)
    return [loadings @ loadings.T for loadings in by_arm]


def _stratum_plan(theory: Theory, levels: dict[str, str], members: Array) -> StratumPlan:
    limit = theory.stratum(members)
    return StratumPlan(covariates=levels, share=limit.share, target=limit.target, sigma=limit.sigma)


def _mean_response(theory: Theory) -> Outcomes:
    """E Σ_k π_k μ_k, with the design's chances π and with equal ones."""
    world = theory.world
    return Outcomes(
        design=world.mass @ (theory.proportions.pi * world.means).sum(axis=1),
        equal_allocation=world.mass @ world.means.mean(axis=1),
    )


def _expected_failures(theory: Theory, mean: Outcomes) -> Outcomes | None:
    response = theory.design.response
    if not response.kind.is_proportion:
        return None

    def failures(chance: float) -> float:
        return theory.world.scenario.patients * (1 - chance if response.better == "higher" else chance)

    return Outcomes(design=failures(mean.design), equal_allocation=failures(mean.equal_allocation))
