"""What each comparison of two arms tends to in a very large trial."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from caraway.simulation.outcomes import simulated_outcome
from caraway.simulation.theory import Theory
from caraway.stats.cohort import Question
from caraway.stats.inference.standardised import Standardised


class LimitingEffect(NamedTuple):
    """In a subgroup that has nobody, the effect and σ are NaN."""

    #: Δ.
    effect: float
    #: The Δ₀ that is tested.
    null: float
    #: σ: the estimate from a trial of n patients, in all its arms and subgroups, has the standard error σ/√n.
    sigma: float
    #: The parts of a trial's patients who are in the question's subgroup, and on its comparator and its arm.
    on_each_arm: tuple[float, float]
    #: Whether the test is of z*.
    is_tempered: bool


def design_based(theory: Theory, questions: Sequence[Question]) -> list[LimitingEffect]:
    design = theory.design
    # The test of a margin for the hazard ratio takes its variance under the null already.
    is_tempered = not (design.null and design.response.kind.compares_hazards)
    effects = []
    for question in questions:
        members = theory.world.members(question.subgroup)
        effect = sigma = math.nan
        if share := theory.world.mass[members].sum():
            world = theory.world.narrowed(question)
            chances = theory.chances[members][:, question.sides]
            (effect,), (variance,) = simulated_outcome(world.truth).design_based_limit(world, chances)
            sigma = np.sqrt(variance / share)
        effects.append(LimitingEffect(effect, design.null, sigma, _on_each_arm(theory, question), is_tempered))
    return effects


def model_based(theory: Theory, questions: Sequence[Question]) -> list[LimitingEffect]:
    """For the Wald test of the standardised difference, which in a subgroup is from a fit to that subgroup."""
    design = theory.design
    null = design.null
    if null and design.response.kind.compares_hazards:
        null = math.nan  # a margin for the hazard ratio says nothing of a difference of means
    means = {subgroup: _standardised(theory, subgroup) for subgroup in {question.subgroup for question in questions}}
    effects = []
    for question in questions:
        effect = sigma = math.nan
        if standardised := means[question.subgroup]:
            difference = standardised.difference([question])
            effect = difference.estimate[0, 0]
            sigma = difference.std_error[0, 0]
        effects.append(LimitingEffect(effect, null, sigma, _on_each_arm(theory, question), is_tempered=False))
    return effects


def as_tested(theory: Theory, questions: Sequence[Question]) -> list[LimitingEffect]:
    """By the statistic of the design's looks. The Wald test stands in for the score test."""
    return (design_based if theory.design.monitoring.statistic == "design_based" else model_based)(theory, questions)


def _standardised(theory: Theory, subgroup: int | None) -> Standardised | None:
    world = theory.world
    model = theory.design.adjusting_model()
    members = world.members(subgroup)
    if not world.mass[members].any():
        return None
    fit, covariance = (theory.fit, theory.covariance) if subgroup is None else theory.estimates(model, members)
    return Standardised(model, fit, covariance, world.points.x[None, members], world.mass[None, members])


def _on_each_arm(theory: Theory, question: Question) -> tuple[float, float]:
    mass = theory.world.mass * theory.world.members(question.subgroup)
    comparator, arm = mass @ theory.chances[:, question.sides]
    return comparator, arm
