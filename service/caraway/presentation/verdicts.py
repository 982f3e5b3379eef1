"""The verdict in words. What is concluded, and at which alpha, is settled in `report.verdict`."""

from collections.abc import Iterator, Sequence

from caraway.design import Design
from caraway.presentation.monitoring import margin_text, sidedness
from caraway.presentation.scale import Scale
from caraway.presentation.text import interval, number, p_statement, percent
from caraway.report.look_schema import Look
from caraway.report.verdict import ArmVerdict, Conclusion, SeriesVerdict, StoppingEstimate, TrialVerdict, VerdictBasis

FINDINGS = {
    Conclusion.BETTER: "{arm} is better than {versus}",
    Conclusion.WORSE: "{arm} is worse than {versus}",
    Conclusion.DIFFERS: "{arm} differs from {versus}, though not in one direction throughout",
    Conclusion.NON_INFERIOR: "{arm} is non-inferior to {versus}",
}


def verdict_sentences(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    if conclusions := _conclusions(verdict, design):
        yield conclusions
    if verdict.deviations:
        noun = "Looks" if len(verdict.deviations) > 1 else "Look"
        numbers = ", ".join(str(look.number) for look in verdict.deviations)
        yield f"{noun} {numbers} departed from the monitoring plan, so the verdict may not keep its error rate."
    for estimate in verdict.stopping_estimates:
        yield _stopping_sentence(estimate, design)


def _conclusions(verdict: TrialVerdict, design: Design) -> str | None:
    match verdict.basis:
        case VerdictBasis.LOOKS:
            return " ".join(" ".join(_series_sentences(series, verdict.is_final, design)) for series in verdict.series)
        case VerdictBasis.ANYTIME_INTERVALS:
            findings = _findings(verdict.arms, design) or "no arm is yet shown to differ from control"
            return (
                "No looks are planned. By the any-time intervals, which hold however often the report is read, "
                f"{findings}."
            )
        case VerdictBasis.SINGLE_TEST:
            findings = _findings(verdict.arms, design) or "no arm is shown to differ from control"
            return (
                "No looks were planned. Tested once, which is valid if the results did not prompt the closing, "
                f"{findings}."
            )
        case VerdictBasis.NO_LOOK_YET:
            no_verdict = "No planned look has been taken, so the monitoring plan has no verdict."
            if verdict.is_final:
                return f"{no_verdict} The final look can still be taken."
            return f"{no_verdict} Until one is, the figures below decide nothing."
        case VerdictBasis.TOO_FEW_RESPONSES:
            return (
                "No looks were planned, and there are too few responses for a test to be trusted, so there is no "
                "verdict."
            )
        case VerdictBasis.WITHHELD:
            return "This plan treats the control differently, so what its looks found is only in the uncoded report."
        case VerdictBasis.NO_RESPONSES:
            return None


def _findings(arms: Sequence[ArmVerdict], design: Design) -> str:
    """Of those arms whose results are significant. Empty if there is none."""
    margin = f", within a margin of {margin_text(design)}" if design.monitoring.margin else ""
    return "; ".join(
        FINDINGS[verdict.conclusion].format(arm=verdict.arm, versus=verdict.comparison.versus) + margin
        for verdict in arms
        if verdict.is_significant
    )


def _at(look: Look) -> str:
    name = "the final look" if look.final else f"look {look.number}"
    if look.arm:
        name += f" for {look.arm}"
    return f"At {name}, with {percent(look.information_fraction, 0)} of the information"


def _series_sentences(series: SeriesVerdict, is_final: bool, design: Design) -> Iterator[str]:
    for look in series.looks:
        if findings := _findings([verdict for verdict in series.arms if verdict.look is look], design):
            yield f"{_at(look)}, the boundary was crossed: {findings}."
    for verdict in series.arms:
        if verdict.conflicts:
            yield f"But a later look crossed the opposite boundary for {verdict.arm}, so its results conflict."
    if futile := [verdict.arm for verdict in series.arms if verdict.conclusion is Conclusion.FUTILE]:
        pronoun = "them" if len(futile) > 1 else "it"
        yield (
            f"{_at(series.looks[-1])}, the futility boundary was crossed for {', '.join(futile)}, so the plan advises "
            f"giving {pronoun} up. That advice does not bind."
        )
    yield from _no_crossing(series, is_final, design)


def _no_crossing(series: SeriesVerdict, is_final: bool, design: Design) -> Iterator[str]:
    uncrossed = [
        verdict for verdict in series.arms if verdict.conclusion in (Conclusion.NOT_SHOWN, Conclusion.UNDECIDED)
    ]
    if not uncrossed:
        return
    latest = series.looks[-1]
    others_crossed = len(uncrossed) < len(series.arms)
    if uncrossed[0].conclusion is Conclusion.NOT_SHOWN:
        advice = f"so the trial does not show {_aim(design)}"
        if others_crossed:
            advice += " there"
    elif is_final:
        advice = "and the final look has not been taken"
    else:
        advice = "so the monitoring plan says to continue"
    finding = "no boundary was crossed"
    if others_crossed or (design.added_arms is not None and not latest.arm):
        finding += f" for {', '.join(verdict.arm for verdict in uncrossed)}"
    yield f"{_at(latest)}, {finding}, {advice}."


def _aim(design: Design) -> str:
    if design.monitoring.margin:
        return "non-inferiority"
    return "benefit" if design.monitoring.sides == 1 else "a difference from control"


def _stopping_sentence(estimate: StoppingEstimate, design: Design) -> str:
    row = estimate.comparison
    thresholds = estimate.thresholds
    if row.adjusted_hazard_ratio is not None:
        value = f"hazard ratio is {number(row.adjusted_hazard_ratio)}"
        ends = interval(row.adjusted_hazard_ratio_lower, row.adjusted_hazard_ratio_upper)
    else:
        scale = Scale.of(design)
        value = f"difference is {scale.difference(row.adjusted_estimate)}{scale.unit}"
        ends = scale.interval(row.adjusted_lower, row.adjusted_upper)
    assert row.overall_p_value is not None
    test = f"{sidedness(design)} {p_statement(row.overall_p_value)}"
    if thresholds.alpha != design.monitoring.alpha:
        test += f", to be held against {thresholds.alpha:.3g}"
    level = f"{100 * (1 - thresholds.two_sided_alpha):.4g}%"
    return (
        f"Adjusted for stopping at look {estimate.look.number}, {row.arm}'s {value} ({level} interval {ends}; {test})."
    )
