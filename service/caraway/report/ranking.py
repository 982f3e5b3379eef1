"""The arms side by side: each one's design-based mean, and its chance of being the best and the worst."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from caraway.report.analysis import Analysis
from caraway.report.schema import RankedArm
from caraway.stats.cohort import Question
from caraway.stats.inference.design_based import ArmContrast
from caraway.stats.inference.ranking import chances_of_the_top
from caraway.stats.inference.statistics import Evidence
from caraway.stats.inference.weighting import LEAST_RESPONSES, Pair
from caraway.stats.linalg import Array


class ArmMean(NamedTuple):
    mean: float
    std_error: float
    #: The comparison that it is from.
    pair: Pair


def mean_on(arm: int, comparisons: Sequence[ArmContrast]) -> ArmMean:
    """From the arm's comparison that has the most patients.

    Among equals it is the one with the shortest horizon, which follow-up has reached on every arm.
    """

    def preference(comparison: ArmContrast) -> tuple[bool, int, float]:
        is_estimable = bool(np.isfinite(comparison.difference.estimate[0]))
        horizon = np.nan_to_num(getattr(comparison, "horizon", [0.0]))[0]
        return is_estimable, comparison.pair.patients[0, 0], -horizon

    chosen = max((comparison for comparison in comparisons if arm in comparison.question.sides), key=preference)
    side = chosen.question.sides.index(arm)
    difference = chosen.difference
    mean = difference.means[side, 0]
    # Responses that do not vary, as when there is no event, say nothing of the error.
    has_error = np.isfinite(mean + difference.std_error[0]) and not chosen.is_constant(side)
    std_error = np.linalg.norm(difference.influence[side, 0]) if has_error else np.nan
    return ArmMean(mean, float(std_error), chosen.pair)


def ranking(analysis: Analysis) -> list[RankedArm]:
    """In the design's order. An arm with too few responses takes no part."""
    arms = analysis.design.arms
    counted = analysis.evidence.cohort
    responses = counted.by_arm(counted.responded, len(arms))[0]
    ranked = np.flatnonzero(responses >= LEAST_RESPONSES).tolist()
    mean, std_error, best, worst = np.full((4, len(arms)), np.nan)
    if len(ranked) > 1:
        evidence = analysis.evidence.about([Question(arm, other) for other, arm in combinations(ranked, 2)])
        for arm in ranked:
            mean[arm], std_error[arm], _ = mean_on(arm, evidence.comparisons)
        best[ranked], worst[ranked] = _chances(evidence, ranked, analysis.direction)
    return [
        RankedArm.of(
            arm=name, mean=mean[k], std_error=std_error[k], probability_best=best[k], probability_worst=worst[k]
        )
        for k, name in enumerate(arms)
    ]


def _chances(evidence: Evidence, ranked: list[int], direction: int) -> Array:
    """Of being the best and the worst, (2, ranked). NaN unless every pair has a test."""
    size = len(ranked)
    z = np.zeros((size, size))
    z[np.triu_indices(size, 1)] = -direction * evidence.z("design_based")[0]
    z -= z.T
    if not np.isfinite(z).all():
        return np.full((2, size), np.nan)
    correlations = np.stack([_correlations(evidence, ranked, arm) for arm in ranked])
    return np.array([chances_of_the_top(z, correlations), chances_of_the_top(-z, correlations)])


def _correlations(evidence: Evidence, ranked: list[int], arm: int) -> Array:
    """Of an arm's differences from the others, (ranked, ranked), by the patients' parts in their errors."""
    parts = np.zeros((len(ranked), evidence.cohort.size))
    for comparison in evidence.comparisons:
        sides = comparison.question.sides
        if arm in sides:
            own = sides.index(arm)
            influence = comparison.tested.difference.influence[:, 0]
            parts[ranked.index(sides[1 - own])] = influence[own] - influence[1 - own]
    parts = np.nan_to_num(parts / np.linalg.norm(parts, axis=1, keepdims=True))
    correlations = parts @ parts.T
    np.fill_diagonal(correlations, 1.0)
    return correlations
