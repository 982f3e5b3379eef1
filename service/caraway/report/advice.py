"""What a committee asks for beside a look's decision: intervals that allow for the looks, and conditional power."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from caraway.formats.nullable import plain
from caraway.report.analysis import Analysis
from caraway.report.courses import HypothesisCourse
from caraway.report.look_schema import LookComparison
from caraway.report.looks import Occasion
from caraway.stats.inference.boundaries import conditional_power
from caraway.stats.inference.stagewise import StoppedTrials
from caraway.stats.linalg import Array

#: The fields that follow from the stage-wise ordering.
AFTER_STOPPING = frozenset(
    {
        "overall_p_value",
        *("adjusted_estimate", "adjusted_lower", "adjusted_upper"),
        *("adjusted_hazard_ratio", "adjusted_hazard_ratio_lower", "adjusted_hazard_ratio_upper"),
    }
)


class _Moves(NamedTuple):
    """How far from the estimate each value lies, on the scale of z and toward larger responses."""

    #: The two ends, (2, hypotheses).
    repeated: Array
    #: The median-unbiased estimate and the two ends, (3, hypotheses). NaN for a hypothesis that has not stopped.
    adjusted: Array


def add_advice(
    comparisons: list[LookComparison],
    analysis: Analysis,
    occasion: Occasion,
    courses: Sequence[HypothesisCourse | None],
) -> None:
    """Fill in the decided comparisons of a look. One that has no course has no test, and so no advice."""
    direction = analysis.design.direction
    benefit = direction * np.array([comparison.z for comparison in comparisons], float)
    stopped = np.array([occasion.final or comparison.crossed for comparison in comparisons])
    p_values = np.full(len(comparisons), np.nan)
    moves = _Moves(np.full((2, len(comparisons)), np.nan), np.full((3, len(comparisons)), np.nan))
    for course in filter(None, dict.fromkeys(courses)):
        alike = np.array([course == other for other in courses])
        plan = course.plan
        stages = plan.stages(course.earlier) if stopped[alike].any() else []
        outcomes = StoppedTrials(stages, np.where(stopped, benefit, np.nan)[alike], course.now.fraction)
        p_values[alike] = outcomes.p_value(plan.sides)
        moves.repeated[:, alike] = [[-course.now.efficacy], [course.now.efficacy]]
        corrections = [outcomes.correction(tail) for tail in (0.5, plan.alpha, 1 - plan.alpha)]
        moves.adjusted[:, alike] = direction * np.array(corrections)
    for comparison, p_value in zip(comparisons, p_values, strict=True):
        comparison.overall_p_value = plain(p_value)
    _add_differences(comparisons, analysis, occasion, moves)
    if analysis.design.tests_hazards:
        _add_hazard_ratios(comparisons, analysis, occasion, moves)
    for comparison, own_course, z in zip(comparisons, courses, benefit, strict=True):
        # With no control, it is the arm that is ahead that may yet cross.
        _add_conditional_power(comparison, analysis, own_course, z if analysis.design.has_control else abs(z))
    _keep_first_crossings(comparisons, occasion)


def _in_order(ends: Array) -> tuple[float | None, float | None]:
    return plain(ends.min()), plain(ends.max())


def _add_differences(comparisons: list[LookComparison], analysis: Analysis, occasion: Occasion, moves: _Moves) -> None:
    design = analysis.design
    statistic = design.monitoring.statistic
    evidence = analysis.evidence.about(occasion.series.questions)
    effect = evidence.effect(statistic, design.null)
    repeated, adjusted = (evidence.differences_at(move, statistic, design.null) for move in moves)
    for k, comparison in enumerate(comparisons):
        comparison.std_error = plain(effect.std_error[0, k])
        comparison.repeated_lower, comparison.repeated_upper = _in_order(repeated[:, k])
        comparison.adjusted_estimate = plain(adjusted[0, k])
        comparison.adjusted_lower, comparison.adjusted_upper = _in_order(adjusted[1:, k])


def _add_hazard_ratios(
    comparisons: list[LookComparison], analysis: Analysis, occasion: Occasion, moves: _Moves
) -> None:
    evidence = analysis.evidence.about(occasion.series.questions)
    ratio = np.exp(-evidence.tested_effect("design_based").estimate)
    repeated, adjusted = (evidence.hazard_ratios_at(move, analysis.design.null) for move in moves)
    for k, comparison in enumerate(comparisons):
        comparison.hazard_ratio = plain(ratio[0, k])
        comparison.repeated_hazard_ratio_lower, comparison.repeated_hazard_ratio_upper = _in_order(repeated[:, k])
        comparison.adjusted_hazard_ratio = plain(adjusted[0, k])
        comparison.adjusted_hazard_ratio_lower, comparison.adjusted_hazard_ratio_upper = _in_order(adjusted[1:, k])


def _add_conditional_power(
    comparison: LookComparison, analysis: Analysis, course: HypothesisCourse | None, z: float
) -> None:
    comparison.conditional_power = None
    comparison.planned_conditional_power = None
    is_stopped = any(
        analysis.snapshot.is_stopped(arm, comparison.subgroup) for arm in (comparison.arm, comparison.versus)
    )
    if course is None or not course.later or is_stopped or not math.isfinite(z):
        return
    fraction = course.now.fraction
    trend = z / math.sqrt(fraction)
    comparison.conditional_power = plain(conditional_power(z, fraction, course.later, trend))
    if course.plan.drift is not None:
        comparison.planned_conditional_power = plain(conditional_power(z, fraction, course.later, course.plan.drift))


def _keep_first_crossings(comparisons: list[LookComparison], occasion: Occasion) -> None:
    """The ordering knows no outcome after a crossing, so a hypothesis's first one stands."""
    for k, comparison in enumerate(comparisons):
        history = (look["comparisons"][k] for look in occasion.earlier)
        if first := next((recorded for recorded in history if recorded["crossed"]), None):
            for field in AFTER_STOPPING & comparison.model_fields_set:
                setattr(comparison, field, first.get(field))
