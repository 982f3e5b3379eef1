"""Does the treatment work, and for whom? The design-based answer."""

from typing import Any

import numpy as np
from scipy import special

from caraway.report.analysis import Analysis
from caraway.report.schema import Comparison, OrdinalComparison, StratumComparison, SurvivalComparison
from caraway.stats.distributions import normal_critical_value, two_sided
from caraway.stats.inference import design_based, ordinal
from caraway.stats.inference.sequences import anytime_multiplier
from caraway.stats.inference.weighting import Difference, Pair
from caraway.stats.linalg import Array

Columns = dict[str, Array]


def _rows(analysis: Analysis, by_arm: list[Columns], **more: Array) -> list[dict[str, Any]]:
    return analysis.rows(**{name: np.stack([each[name] for each in by_arm], axis=1) for name in by_arm[0]}, **more)


def _interval(prefix: str, centre: Array, margin: Array) -> Columns:
    return {f"{prefix}lower": centre - margin, f"{prefix}upper": centre + margin}


def _difference_interval(analysis: Analysis, prefix: str, centre: Array, margin: Array) -> Columns:
    most = analysis.design.response.largest_difference
    return {name: values.clip(-most, most) for name, values in _interval(prefix, centre, margin).items()}


def _ratio(analysis: Analysis, name: str, log_ratio: Array, std_error: Array) -> Columns:
    margin = normal_critical_value(analysis.design.monitoring.two_sided_alpha) * std_error
    logs = {name: np.where(np.isfinite(margin), log_ratio, np.nan), **_interval(f"{name}_", log_ratio, margin)}
    return {key: np.exp(values) for key, values in logs.items()}


def nominal(analysis: Analysis, pair: Pair, difference: Difference) -> Columns:
    margin = normal_critical_value(analysis.design.monitoring.two_sided_alpha) * difference.std_error
    return {
        "patients": pair.patients[:, 0],
        "estimate": difference.estimate,
        "std_error": difference.std_error,
        **_difference_interval(analysis, "", difference.estimate, margin),
    }


def anytime(analysis: Analysis, arm: str, pair: Pair, difference: Difference) -> Columns:
    plan = analysis.design.plan_of(arm)
    size = analysis.snapshot.planned_size if plan is analysis.design else plan.max_patients
    reach = anytime_multiplier(pair, size, plan.alpha_per_comparison)
    return _difference_interval(analysis, "anytime_", difference.estimate, reach * difference.std_error)


def _on_the_scale(analysis: Analysis, pair: Pair, levels: int) -> Columns:
    design = analysis.design
    level = analysis.cohort.extra.astype(int) - 1
    cells = design_based.balanced_cells(analysis.snapshot.rule, analysis.cohort, False)
    higher, error = ordinal.win_probability(pair, level, levels, cells)
    win = higher if design.direction > 0 else 1 - higher
    # On the logit scale, so that the interval stays between 0 and 1.
    margin = normal_critical_value(design.monitoring.two_sided_alpha) * error / (win * (1 - win))
    ends = {name: special.expit(end) for name, end in _interval("win_probability_", special.logit(win), margin).items()}
    control, own = np.where(pair.enough[:, None], ordinal.distributions(pair, level, levels), np.nan)
    return {"win_probability": win, **ends, "distribution": own, "control_distribution": control}


def _overall(analysis: Analysis, arm: str, comparison: design_based.Comparison) -> Columns:
    pair = comparison.pair
    difference = comparison.difference
    control, mean = difference.means
    columns = {
        **nominal(analysis, pair, difference),
        **anytime(analysis, arm, pair, difference),
        **_ratio(analysis, "ratio", np.log(mean / control), difference.log_ratio_error),
        "mean": mean,
        "control_mean": control,
        "heterogeneity_p_value": comparison.heterogeneity_p_value,
    }
    if isinstance(comparison, design_based.SurvivalComparison):
        columns["horizon"] = comparison.horizon
        columns |= _ratio(analysis, "hazard_ratio", *comparison.log_hazard_ratio)
    if levels := analysis.design.response.levels:
        columns |= _on_the_scale(analysis, pair, len(levels))
    return columns


def overall(analysis: Analysis) -> list[Comparison]:
    design = analysis.design
    kind = SurvivalComparison if design.censored else OrdinalComparison if design.response.levels else Comparison
    if not analysis.n:
        return [kind.of(**dict.fromkeys(kind.model_fields) | row | {"patients": 0}) for row in analysis.rows()]
    z = analysis.evidence.z("design_based")
    by_arm = [_overall(analysis, *each) for each in zip(design.arms[1:], analysis.evidence.comparisons, strict=True)]
    rows = _rows(analysis, by_arm, z=z, p_value=two_sided(z), adjusted_p_value=design.adjusted(two_sided(z)))
    return [kind.of(**row) for row in rows]


def in_stratum(analysis: Analysis, members: Array) -> list[StratumComparison]:
    by_arm = [nominal(analysis, *each.within(members)) for each in analysis.evidence.comparisons]
    return [StratumComparison.of(**row) for row in _rows(analysis, by_arm)]
