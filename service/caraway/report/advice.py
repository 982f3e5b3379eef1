"""What a committee asks for beside a look's decision: intervals that allow for the looks, and conditional power."""

import math
from typing import NamedTuple

import numpy as np

from caraway.formats.nullable import plain
from caraway.report import schedule
from caraway.report.analysis import Analysis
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


def add_advice(comparisons: list[LookComparison], analysis: Analysis, occasion: Occasion) -> None:
    """Fill in the decided comparisons of a look."""
    direction = analysis.design.direction
    plan = occasion.series.boundaries
    taken = occasion.taken
    benefit = direction * np.array([comparison.z for comparison in comparisons], float)
    stopped = np.array([occasion.final or comparison.crossed for comparison in comparisons])
    stages = plan.stages(schedule.boundaries_of(occasion.earlier)) if stopped.any() else []
    outcomes = StoppedTrials(stages, np.where(stopped, benefit, np.nan), taken.fraction)
    for comparison, p_value in zip(comparisons, outcomes.p_value(plan.sides), strict=True):
        comparison.overall_p_value = plain(p_value)
    moves = _Moves(
        repeated=np.outer([-1, 1], np.full(len(comparisons), taken.efficacy)),
        adjusted=direction * np.array([outcomes.correction(tail) for tail in (0.5, plan.alpha, 1 - plan.alpha)]),
    )
    _add_differences(comparisons, analysis, occasion, moves)
    if analysis.design.tests_hazards:
        _add_hazard_ratios(comparisons, analysis, occasion, moves)
    _add_conditional_power(comparisons, analysis, occasion, benefit)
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
    comparisons: list[LookComparison], analysis: Analysis, occasion: Occasion, benefit: Array
) -> None:
    plan = occasion.series.boundaries
    fraction = occasion.taken.fraction
    so_far = (*schedule.boundaries_of(occasion.earlier), occasion.taken)
    ahead = schedule.pending(analysis.design, [look.fraction for look in so_far])
    later = () if occasion.final else plan.following(so_far, ahead)[len(so_far) :]
    for comparison, z in zip(comparisons, benefit, strict=True):
        comparison.conditional_power = None
        comparison.planned_conditional_power = None
        both_open = {comparison.arm, comparison.versus}.isdisjoint(analysis.snapshot.dropped)
        if later and both_open and math.isfinite(z):
            trend = z / math.sqrt(fraction)
            comparison.conditional_power = plain(conditional_power(z, fraction, later, trend))
            if plan.drift is not None:
                comparison.planned_conditional_power = plain(conditional_power(z, fraction, later, plan.drift))


def _keep_first_crossings(comparisons: list[LookComparison], occasion: Occasion) -> None:
    """The ordering knows no outcome after a crossing, so an arm's first one stands."""
    for k, comparison in enumerate(comparisons):
        history = (look["comparisons"][k] for look in occasion.earlier)
        if first := next((recorded for recorded in history if recorded["crossed"]), None):
            for field in AFTER_STOPPING & comparison.model_fields_set:
                setattr(comparison, field, first.get(field))
