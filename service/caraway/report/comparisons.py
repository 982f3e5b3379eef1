"""Does the treatment work, and for whom? The design-based answer.

Each statistic is an array (1), as the live trial is a batch of one. An interval is its two ends, (2, 1).
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from caraway.design.hypotheses import Hypothesis, adjusted, questions_of
from caraway.report.analysis import Analysis, rows_of
from caraway.report.schema import Comparison, OrdinalComparison, StratumComparison, SurvivalComparison
from caraway.stats.distributions import normal_critical_value, two_sided
from caraway.stats.inference import design_based, ordinal
from caraway.stats.inference.sequences import anytime_multiplier
from caraway.stats.inference.weighting import Difference, Pair
from caraway.stats.linalg import Array

#: Fields of a comparison, by name.
Columns = dict[str, Array]


def compare(
    analysis: Analysis, hypotheses: Sequence[Hypothesis], untested: Sequence[Hypothesis] = ()
) -> list[Comparison]:
    """Their p-values are adjusted for each other. The `untested` keep their alpha, and have no adjusted one."""
    row_type = _row_type(analysis)
    if not (analysis.n and hypotheses):
        unknown = dict.fromkeys(row_type.model_fields)
        return [row_type.of(**{**unknown, **row, "patients": 0}) for row in rows_of(hypotheses)]
    evidence = analysis.evidence.about(questions_of(hypotheses))
    by_arm = [
        _overall_columns(analysis, hypothesis, comparison)
        for hypothesis, comparison in zip(hypotheses, evidence.comparisons, strict=True)
    ]
    z = evidence.z("design_based")
    p_value = two_sided(z)
    is_tested = [hypothesis not in untested for hypothesis in hypotheses]
    tests = {
        "z": z,
        "p_value": p_value,
        "adjusted_p_value": adjusted(hypotheses, np.where(is_tested, p_value, np.nan)),
        "probability_better": special.ndtr(analysis.direction * z),
    }
    return [row_type.of(**row) for row in rows_of(hypotheses, **_stacked(by_arm), **tests)]


def in_stratum(analysis: Analysis, members: Array) -> list[StratumComparison]:
    by_arm = []
    for comparison in analysis.evidence.comparisons:
        pair, difference = comparison.within(members)
        if not analysis.evidence.has_intervals(pair)[0]:
            difference = difference._replace(std_error=np.full(1, np.nan))
        by_arm.append(_nominal_columns(analysis, pair, difference))
    return [StratumComparison.of(**row) for row in analysis.rows(**_stacked(by_arm))]


def nominal_interval(analysis: Analysis, pair: Pair, difference: Difference) -> Array:
    """At the design's two-sided alpha."""
    return analysis.evidence.difference_interval(pair, difference, critical_value(analysis))


def anytime_interval(analysis: Analysis, hypothesis: Hypothesis, pair: Pair, difference: Difference) -> Array:
    """The confidence sequence, at the hypothesis's own alpha and planned size."""
    size = analysis.snapshot.planned_patients(hypothesis)
    multiplier = anytime_multiplier(pair, size, hypothesis.two_sided_alpha)
    return analysis.evidence.difference_interval(pair, difference, multiplier)


def critical_value(analysis: Analysis) -> float:
    return normal_critical_value(analysis.design.monitoring.two_sided_alpha)


def _row_type(analysis: Analysis) -> type[Comparison]:
    response = analysis.response
    if response.kind.compares_hazards:
        return SurvivalComparison
    return OrdinalComparison if response.levels else Comparison


def _stacked(by_arm: list[Columns]) -> Columns:
    return {name: np.stack([columns[name] for columns in by_arm], axis=1) for name in by_arm[0]}


def _nominal_columns(analysis: Analysis, pair: Pair, difference: Difference) -> Columns:
    lower, upper = nominal_interval(analysis, pair, difference)
    return {
        "patients": pair.patients[:, 0],
        "estimate": difference.estimate,
        "std_error": difference.std_error,
        "lower": lower,
        "upper": upper,
    }


def _overall_columns(analysis: Analysis, hypothesis: Hypothesis, comparison: design_based.ArmContrast) -> Columns:
    pair = comparison.pair
    difference = comparison.difference
    control_mean, mean = difference.means
    anytime_lower, anytime_upper = anytime_interval(analysis, hypothesis, pair, difference)
    columns = {
        **_nominal_columns(analysis, pair, difference),
        **_ratio_columns(analysis, pair, "ratio", np.log(mean / control_mean), difference.log_ratio_error),
        "anytime_lower": anytime_lower,
        "anytime_upper": anytime_upper,
        "mean": mean,
        "control_mean": control_mean,
        "heterogeneity_p_value": comparison.heterogeneity_p_value,
    }
    if isinstance(comparison, design_based.SurvivalContrast):
        columns["horizon"] = comparison.horizon
        columns["followed_to"] = comparison.followed_to
        columns |= _ratio_columns(analysis, pair, "hazard_ratio", *comparison.log_hazard_ratio)
    if levels := analysis.response.levels:
        columns |= _ordinal_columns(analysis, pair, len(levels))
    return columns


def _ratio_columns(analysis: Analysis, pair: Pair, name: str, log_ratio: Array, std_error: Array) -> Columns:
    """`std_error` is that of the log. A ratio that has none is not given."""
    lower, upper = analysis.evidence.ratio_interval(pair, log_ratio, std_error, critical_value(analysis))
    ratio = np.where(np.isfinite(std_error), np.exp(log_ratio), np.nan)
    return {name: ratio, f"{name}_lower": lower, f"{name}_upper": upper}


def _ordinal_columns(analysis: Analysis, pair: Pair, levels: int) -> Columns:
    counted = analysis.evidence.cohort
    level = counted.extra.astype(int) - 1
    cells = design_based.balanced_cells(analysis.snapshot.rule, counted, False)
    chance_of_higher, std_error = ordinal.win_probability(pair, level, levels, cells)
    win = chance_of_higher if analysis.direction > 0 else 1 - chance_of_higher
    lower, upper = analysis.evidence.chance_interval(pair, win, std_error, critical_value(analysis))
    on_control, on_arm = np.where(pair.enough[:, None], ordinal.distributions(pair, level, levels), np.nan)
    return {
        "win_probability": win,
        "win_probability_lower": lower,
        "win_probability_upper": upper,
        "distribution": on_arm,
        "control_distribution": on_control,
    }
