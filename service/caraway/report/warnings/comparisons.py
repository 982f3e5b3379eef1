"""Warnings about the design-based comparisons."""

import math

from caraway.design import testing
from caraway.design.fields import listing
from caraway.design.hypotheses import questions_of
from caraway.report.analysis import Analysis
from caraway.report.schema import Comparison, SurvivalComparison
from caraway.report.warnings.trial import Warnings
from caraway.stats.inference import design_based, sequences
from caraway.stats.inference.weighting import LEAST_RESPONSES, Pair

#: An arm's effective sample size as a share of its responses. The default floor keeps it above this.
UNEVEN = 0.4
FEW_AT_RISK = 10

#: A comparison as the report has it, and the statistics that it came from.
Sourced = tuple[Comparison, design_based.ArmContrast]


def _named(row: Comparison) -> str:
    """By both arms, as the comparator need not be a control."""
    return f"{row.arm} against {row.versus}"


def about_comparisons(analysis: Analysis, compared: list[Comparison]) -> Warnings:
    if not analysis.n:
        return
    sourced = list(zip(compared, analysis.evidence.comparisons, strict=True))
    if lacking := [_named(row) for row, source in sourced if not source.pair.enough[0]]:
        yield (
            "no_comparison",
            f"There is no comparison for {listing(lacking)} yet: it needs {LEAST_RESPONSES} responses on each of the "
            "two arms, from patients who could have had either.",
        )
    estimable = [(row, source) for row, source in sourced if source.pair.enough[0]]
    if not estimable:
        return
    if few := [_named(row) for row, source in estimable if source.pair.responses.min() < sequences.LEAST_RESPONSES]:
        yield (
            "few_responses",
            f"For {listing(few)}, at least one arm has under {sequences.LEAST_RESPONSES} responses. The "
            "nominal interval and test are rough, and there is no any-time interval yet.",
        )
    for row, source in estimable:
        yield from _about_one(analysis, row, source.pair)
    yield from _about_horizons(estimable)
    yield from _about_carried_curves(analysis)
    if analysis.snapshot.phases["imported"]:
        yield (
            "assumed_chances",
            "The chances of the imported patients are unknown, so the comparisons assume that they were randomised"
            " in a fixed ratio: each arm's share of them.",
        )
    yield (
        "nominal_p_values",
        "Apart from the any-time intervals, the p-values and intervals are nominal: they do not allow for repeated "
        "looks. Reading the report spends no alpha; a planned look does.",
    )


def _about_one(analysis: Analysis, row: Comparison, pair: Pair) -> Warnings:
    if row.is_at_odds and (row.p_value or 0) < analysis.design.monitoring.two_sided_alpha:
        yield (
            "crossing_curves",
            f"For {_named(row)} the log-rank test and the restricted means point opposite ways, as when survival "
            "curves cross. No one figure says which arm is better: read the curves.",
        )
    counted = analysis.evidence.cohort.patients.sum()
    if row.patients < counted:
        yield (
            "concurrent_only",
            f"The comparison of {row.arm} uses the {row.patients} of {counted} patients who could have had "
            f"either it or {row.versus}. The model's effects use them all.",
        )
    for side, arm in enumerate((row.versus, row.arm)):
        responses = pair.responses[side, 0]
        effective = pair.effective_responses[side, 0]
        if effective < UNEVEN * responses:
            yield (
                "uneven_weights",
                f"In the comparison of {row.arm}, a few patients with small chances carry most of the weight on "
                f"{arm}: its {responses} responses count as {effective:.0f}. The interval may "
                "be too narrow. A higher floor would keep later patients' weights in bounds.",
            )
    if missing := _missing_parts(analysis, row):
        yield (
            "incomplete_comparison",
            f"The comparison of {_named(row)} has no {', no '.join(missing)}. That happens when an arm has no "
            "events, a mean is not positive, the data do not vary or are extreme, or too few responses bound an "
            "interval.",
        )


def _missing_parts(analysis: Analysis, row: Comparison) -> list[str]:
    # Restricted means that follow-up has yet to reach get a warning of their own.
    awaits_means = isinstance(row, SurvivalComparison) and row.estimate is None
    is_missing = {
        "test": row.z is None,
        "interval": row.lower is None and not awaits_means,
        "ratio": row.ratio is None and not awaits_means,
        "test of heterogeneity": row.heterogeneity_p_value is None and len(analysis.design.terms) > 1,
        "hazard ratio": isinstance(row, SurvivalComparison) and row.hazard_ratio is None,
    }
    return [part for part, missing in is_missing.items() if missing]


def _about_horizons(estimable: list[Sourced]) -> Warnings:
    thin = []
    for row, source in estimable:
        if not isinstance(source, design_based.SurvivalContrast):
            continue
        if row.estimate is None:
            yield (
                "short_follow_up",
                f"There are no restricted means for {_named(row)} yet. Follow-up must reach the horizon on both "
                f"arms, and has reached {source.survival.longest.min():.6g}.",
            )
        elif source.survival.patients_at_risk_at(source.horizon[:, None]).min() < FEW_AT_RISK:
            thin.append(_named(row))
    if thin:
        yield (
            "few_at_risk",
            f"For {listing(thin)}, at least one arm has under {FEW_AT_RISK} patients still at risk at the "
            "horizon, so the restricted means take in the curves' uncertain ends.",
        )


def _about_carried_curves(analysis: Analysis) -> Warnings:
    """A subgroup has restricted means a little before its follow-up reaches the horizon, which its reader must know."""
    design = analysis.design
    horizon = analysis.response.horizon
    if not (design.subgroups and horizon):
        return
    tested = testing.by_subgroup(design, analysis.compared)
    hypotheses = [hypothesis for hypothesis in tested if hypothesis.subgroup is not None]
    sources = analysis.evidence.about(questions_of(hypotheses)).survival_comparisons
    carried: dict[str, None] = {}
    for hypothesis, source in zip(hypotheses, sources, strict=True):
        if math.isnan(source.difference.estimate[0]):
            continue
        for side, arm in enumerate(source.question.sides):
            longest = source.survival.longest[side, 0]
            if longest < horizon and source.survival.curves[side, 0, -1] > 0:
                carried[f"{design.arms[arm]} in the subgroup “{hypothesis.subgroup}” at {longest:.3g}"] = None
    if carried:
        yield (
            "carried_curves",
            f"Follow-up ends short of the horizon of {horizon:g} for {listing(carried)}. Those restricted means take "
            "it that nobody has the event from then until the horizon, so they are probably too high.",
        )
