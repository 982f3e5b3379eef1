"""The verdict's sentences that give figures: what changed data now show, and estimates that allow for stopping."""

import math
from collections.abc import Iterator

from caraway.design import Design
from caraway.presentation.monitoring import sidedness
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.subgroup_names import among
from caraway.presentation.text import interval, number, p_statement
from caraway.presentation.verdicts.phrases import look_name
from caraway.report.schema import SurvivalComparison
from caraway.report.verdict import ArmVerdict, ChangedData, Conclusion, StoppingEstimate, TrialVerdict

#: With more hypotheses than this, only those with a finding get sentences of figures. The tables have them all.
MOST_WITH_FIGURES = 8


def has_figures(verdict: ArmVerdict, trial: TrialVerdict, design: Design) -> bool:
    if verdict.conclusion is Conclusion.RETIRED:
        return False
    is_one_for_each_arm = design.has_control and not design.subgroups
    return is_one_for_each_arm or verdict.is_significant or len(trial.arms) <= MOST_WITH_FIGURES


def changes(trial: TrialVerdict, design: Design, subgroup: str | None = None) -> Iterator[str]:
    here = [change for change in trial.changed if change.verdict.subgroup == subgroup]
    for change in here:
        if not change.is_certain:
            result = _present_result(change, design)
            yield f"For {change.verdict.arm} the design-based comparison now gives {result}{_bearing(change)}."
    changed = [change for change in here if change.is_certain]
    for since in dict.fromkeys(look_name(change.since) for change in changed):
        if trial.excludes_patients:
            yield f"This report leaves out some patients, so its data are not those of {since}."
        elif trial.corrects_covariates:
            yield f"This report uses the corrected covariates, so its data are not those of {since}."
        elif all(change.has_only_settled for change in changed if look_name(change.since) == since):
            yield f"More responses have settled since {since}."
        else:
            yield f"The data have changed since {since}."
        for change in changed:
            verdict = change.verdict
            if look_name(change.since) == since and has_figures(verdict, trial, design):
                name = verdict.arm if design.has_control else f"{verdict.arm} against {verdict.versus}"
                yield f"For {name} they now give {_present_result(change, design)}{_bearing(change)}."


def _present_result(change: ChangedData, design: Design) -> str:
    comparison = change.verdict.comparison
    scale = Scale.of(design)
    if isinstance(comparison, SurvivalComparison):
        estimate = comparison.hazard_ratio
        result = f"a hazard ratio of {number(estimate)}"
        ends = interval(comparison.hazard_ratio_lower, comparison.hazard_ratio_upper)
        has_interval = comparison.hazard_ratio_lower is not None
    else:
        estimate = comparison.estimate
        result = f"a difference of {scale.difference(estimate)}{scale.unit}"
        ends = scale.interval(comparison.lower, comparison.upper)
        has_interval = comparison.lower is not None
    if estimate is None:
        result = "no estimate"
    details = [f"{confidence_level(design)} interval {ends}"] if has_interval else []
    if comparison.adjusted_p_value is not None and not design.monitoring.margin:
        holm = " after Holm" if change.verdict.thresholds.after_holm else ""
        details.append(f"nominal {p_statement(comparison.adjusted_p_value)}{holm}")
    return f"{result} ({'; '.join(details)})" if details else result


def _bearing(change: ChangedData) -> str:
    if change.undermines:
        return ", which does not support the look's finding"
    if change.verdict.is_significant:
        return ", which agrees with the look's finding"
    return "" if change.nominal is Conclusion.NOT_SHOWN else ", but no planned look has tested that"


def stopping_sentences(trial: TrialVerdict, design: Design) -> Iterator[str]:
    for estimate in trial.stopping_estimates:
        if has_figures(estimate.verdict, trial, design):
            yield _stopping_sentence(estimate, design)


def _stopping_sentence(estimate: StoppingEstimate, design: Design) -> str:
    row = estimate.comparison
    if row.adjusted_hazard_ratio is not None:
        measure = "hazard ratio" if design.has_control else f"hazard ratio to {row.versus}"
        value = number(row.adjusted_hazard_ratio)
        ends = interval(row.adjusted_hazard_ratio_lower, row.adjusted_hazard_ratio_upper)
    else:
        scale = Scale.of(design)
        measure = "difference" if design.has_control else f"difference from {row.versus}"
        value = f"{scale.difference(row.adjusted_estimate)}{scale.unit}"
        ends = scale.interval(row.adjusted_lower, row.adjusted_upper)
    if design.subgroups:
        measure += f" {among(row.subgroup)}"
    assert row.overall_p_value is not None
    test = f"{sidedness(design)} {p_statement(row.overall_p_value)}"
    if not math.isclose(estimate.alpha, design.monitoring.alpha):
        test += f", to be held against {estimate.alpha:.3g}"
    level = f"{100 * (1 - estimate.two_sided_alpha):.4g}%"
    return (
        f"Adjusted for stopping at look {estimate.look.number}, {row.arm}'s {measure} is {value} "
        f"({level} interval {ends}; {test})."
    )
