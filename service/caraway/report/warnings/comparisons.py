"""Warnings about the design-based comparisons."""

from caraway.design.fields import listing
from caraway.report.analysis import Analysis
from caraway.report.schema import Comparison, SurvivalComparison
from caraway.report.warnings.trial import Warnings
from caraway.stats.inference import design_based, sequences
from caraway.stats.inference.weighting import LEAST_RESPONSES

#: An arm's effective sample size as a share of its responses. The default floor keeps it above this.
UNEVEN = 0.4
FEW_AT_RISK = 10


def about_comparisons(analysis: Analysis, compared: list[Comparison]) -> Warnings:
    if not analysis.n:
        return
    both = list(zip(compared, analysis.evidence.comparisons, strict=True))
    if lacking := [row.arm for row, source in both if not source.pair.enough[0]]:
        yield (
            "no_comparison",
            (
                f"There is no comparison for {listing(lacking)} yet: it needs {LEAST_RESPONSES} responses on that arm "
                "and on the control, from patients who could have had either."
            ),
        )
    both = [(row, source) for row, source in both if source.pair.enough[0]]
    if not both:
        return
    if few := [row.arm for row, source in both if source.pair.responses.min() < sequences.LEAST_RESPONSES]:
        yield (
            "few_responses",
            (
                f"For {listing(few)}, the arm or the control has under {sequences.LEAST_RESPONSES} responses. The "
                "nominal interval and test are rough, and there is no any-time interval yet."
            ),
        )
    for row, source in both:
        yield from _about_one(analysis, row, source)
    if analysis.design.censored:
        yield from _about_horizons(both)
    if analysis.snapshot.phases["imported"]:
        yield (
            "assumed_chances",
            (
                "The chances of the imported patients are unknown, so the comparisons assume that they were randomised"
                " in a fixed ratio: each arm's share of them."
            ),
        )
    yield (
        "nominal_p_values",
        (
            "Apart from the any-time intervals, the p-values and intervals are nominal: they do not allow for repeated "
            "looks. Reading the report spends no alpha; a planned look does."
        ),
    )


def _about_one(analysis: Analysis, row: Comparison, source: design_based.Comparison) -> Warnings:
    pair = source.pair
    if (row.z or 0) * (row.estimate or 0) < 0 and (row.p_value or 0) < analysis.design.monitoring.two_sided_alpha:
        yield (
            "crossing_curves",
            (
                f"For {row.arm} the log-rank test and the restricted means point opposite ways, as when survival "
                "curves cross. No one figure says which arm is better: read the curves."
            ),
        )
    if row.patients < analysis.n:
        yield (
            "concurrent_only",
            (
                f"The comparison of {row.arm} uses the {row.patients} of {analysis.n} patients who could have had "
                f"either it or {row.versus}. The model's effects use them all."
            ),
        )
    effective = pair.effective_responses[:, 0]
    for side, arm in enumerate((row.versus, row.arm)):
        if effective[side] < UNEVEN * pair.responses[side, 0]:
            yield (
                "uneven_weights",
                (
                    f"In the comparison of {row.arm}, a few patients with small chances carry most of the weight on "
                    f"{arm}: its {pair.responses[side, 0]} responses count as {effective[side]:.0f}. The interval may "
                    "be too narrow. A higher floor would keep later patients' weights in bounds."
                ),
            )
    missing = {"test": row.z is None, "interval": row.lower is None, "ratio": row.ratio is None}
    missing["test of heterogeneity"] = row.heterogeneity_p_value is None and analysis.model.terms > 1
    if isinstance(row, SurvivalComparison):
        missing |= {part: missing[part] and row.estimate is not None for part in ("interval", "ratio")}
        missing["hazard ratio"] = row.hazard_ratio is None
    if any(missing.values()):
        yield (
            "incomplete_comparison",
            (
                f"The comparison of {row.arm} has no {', no '.join(part for part in missing if missing[part])}. That"
                " happens when an arm has no events, a mean is not positive, or the data do not vary or are extreme."
            ),
        )


def _about_horizons(both: list[tuple[Comparison, design_based.Comparison]]) -> Warnings:
    thin = []
    for row, source in both:
        assert isinstance(source, design_based.SurvivalComparison)
        if row.estimate is None:
            yield (
                "short_follow_up",
                (
                    f"There are no restricted means for {row.arm} yet. Follow-up must reach the horizon on both that "
                    f"arm and the control, and has reached {source.survival.longest.min():.6g}."
                ),
            )
        elif source.survival.patients_at_risk_at(source.horizon[:, None]).min() < FEW_AT_RISK:
            thin.append(row.arm)
    if thin:
        yield (
            "few_at_risk",
            (
                f"For {listing(thin)}, the arm or the control has under {FEW_AT_RISK} patients still at risk at the "
                "horizon, so the restricted means take in the curves' uncertain ends."
            ),
        )
