"""The verdict in words. What is concluded, and at which alpha, is settled in `report.verdict`."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from caraway.design import Design
from caraway.presentation.monitoring import margin_text, planned_size_name, sidedness
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.text import interval, joined, number, p_statement, percent
from caraway.report.look_schema import Look
from caraway.report.schema import SurvivalComparison
from caraway.report.verdict import (
    ArmVerdict,
    ChangedData,
    Conclusion,
    SeriesVerdict,
    StoppingEstimate,
    TrialVerdict,
    VerdictBasis,
)

FINDINGS = {
    Conclusion.BETTER: "{arm} is better than {versus}",
    Conclusion.WORSE: "{arm} is worse than {versus}",
    Conclusion.DIFFERS: "{arm} differs from {versus}, though not in one direction throughout",
    Conclusion.NON_INFERIOR: "{arm} is non-inferior to {versus}",
}


def verdict_sentences(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    if conclusions := _conclusions(verdict, design):
        yield " ".join([conclusions, *_changes(verdict, design), *_without_control(verdict, design)])
    if verdict.deviations:
        noun = "Looks" if len(verdict.deviations) > 1 else "Look"
        numbers = ", ".join(str(look.number) for look in verdict.deviations)
        yield f"{noun} {numbers} departed from the monitoring plan, so the verdict may not keep its error rate."
    for estimate in verdict.stopping_estimates:
        yield _stopping_sentence(estimate, design)


def _conclusions(verdict: TrialVerdict, design: Design) -> str | None:
    control = design.arms[0]
    match verdict.basis:
        case VerdictBasis.LOOKS:
            return " ".join(_look_sentences(verdict, design))
        case VerdictBasis.ANYTIME_INTERVALS:
            findings = _findings(verdict.arms, design) or f"no arm is yet shown to differ from {control}"
            return (
                "No looks are planned. By the any-time intervals, which hold however often the report is read, "
                f"{findings}.{_the_rest(verdict)}"
            )
        case VerdictBasis.SINGLE_TEST:
            findings = _findings(verdict.arms, design) or f"no arm is shown to differ from {control}"
            return (
                "No looks were planned. Tested once, which is valid if the results did not prompt the closing, "
                f"{findings}.{_the_rest(verdict)}"
            )
        case VerdictBasis.NO_LOOK_YET:
            no_verdict = "No planned look has been taken, so the monitoring plan has no verdict."
            if not any(series.planned_information for series in design.look_series):
                return f"{no_verdict} A look needs {planned_size_name(design)}, which the design lacks."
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


def _named(arms: Sequence[ArmVerdict], conclusion: Conclusion) -> list[str]:
    return [verdict.arm for verdict in arms if verdict.conclusion is conclusion]


def _are(arms: Sequence[str]) -> str:
    return f"{joined(arms)} {'are' if len(arms) > 1 else 'is'}"


def _have(arms: Sequence[str]) -> str:
    return f"{joined(arms)} {'have' if len(arms) > 1 else 'has'}"


def _the_rest(verdict: TrialVerdict) -> str:
    """With no looks: the arms that the findings leave out, with a space before them."""
    text = ""
    if any(arm.is_significant for arm in verdict.arms):
        if undecided := _named(verdict.arms, Conclusion.UNDECIDED):
            text += f" {_are(undecided)} undecided."
        if not_shown := _named(verdict.arms, Conclusion.NOT_SHOWN):
            text += f" {_are(not_shown)} not shown to differ from {verdict.arms[0].comparison.versus}."
    if untested := _named(verdict.arms, Conclusion.UNTESTED):
        text += f" {_are(untested)} undecided, as the responses are too few or too alike for a test."
    return text


def _name(look: Look) -> str:
    name = "the final look" if look.final else f"look {look.number}"
    return f"{name} for {look.arm}" if look.arm else name


def _at(look: Look) -> str:
    return f"At {_name(look)}, with {percent(look.information_fraction, 0)} of the information"


def _look_sentences(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    for series in verdict.series:
        sentences = chain(
            _crossings(series, design),
            _futility(series, verdict),
            _last_test(series, design),
            _undecided(series, verdict, design),
        )
        yield from _without_repeats(sentences, series.looks)
    if verdict.seem_harmful:
        yield (
            "The plan is one-sided and has no boundary for harm, but the data point to harm from "
            f"{joined(verdict.seem_harmful)}: see the estimates below."
        )
    if unseen := [arm.arm for arm in verdict.arms if arm.look is None]:
        yield f"{_have(unseen)} had no look, and so {'are' if len(unseen) > 1 else 'is'} undecided."


def _without_repeats(sentences: Iterable[str], looks: Sequence[Look]) -> Iterator[str]:
    """A look is described once for all the sentences in a row that are about it."""
    previous = None
    for sentence in sentences:
        opening = next((_at(look) for look in looks if sentence.startswith(_at(look))), None)
        yield sentence.replace(opening, "At that look", 1) if opening and opening == previous else sentence
        previous = opening


def _crossings(series: SeriesVerdict, design: Design) -> Iterator[str]:
    for look in series.looks:
        if findings := _findings([verdict for verdict in series.arms if verdict.look is look], design):
            yield f"{_at(look)}, the boundary was crossed: {findings}."
    for verdict in series.arms:
        if verdict.look and verdict.conflicts:
            yield (
                f"But a later look crossed the opposite boundary for {verdict.arm}, so its results conflict. By the "
                f"plan the crossing at look {verdict.look.number} stands, but it should not be relied on."
            )
        elif verdict.look and verdict.later_look:
            yield _after_crossing(verdict, verdict.look, verdict.later_look)


def _after_crossing(verdict: ArmVerdict, first: Look, later: Look) -> str:
    if verdict.is_confirmed:
        return f"{_at(later)}, the finding for {verdict.arm} was the same."
    return (
        f"{_at(later)}, that finding for {verdict.arm} was not repeated. By the plan the crossing at look "
        f"{first.number} stands, but the later data weaken it."
    )


def _futility(series: SeriesVerdict, trial: TrialVerdict) -> Iterator[str]:
    futile = _named(series.arms, Conclusion.FUTILE)
    if not futile:
        return
    pronoun = "them" if len(futile) > 1 else "it"
    finding = f"{_at(series.looks[-1])}, the futility boundary was crossed for {joined(futile)}"
    if trial.is_final or set(futile) <= set(trial.dropped):
        yield f"{finding}, so the plan advised giving {pronoun} up. No more patients are given {pronoun}."
    else:
        yield f"{finding}, so the plan advises giving {pronoun} up. That advice does not bind."


def _last_test(series: SeriesVerdict, design: Design) -> Iterator[str]:
    at = _at(series.looks[-1])
    if not_shown := _named(series.arms, Conclusion.NOT_SHOWN):
        arms = joined(not_shown, "or")
        yield f"{at}, no boundary was crossed for {arms}, so the trial does not show {_aim(arms, design)}."
    if untested := _named(series.arms, Conclusion.UNTESTED):
        yield f"{at}, no test could be made for {joined(untested, 'or')}, so {_are(untested)} undecided."


def _undecided(series: SeriesVerdict, trial: TrialVerdict, design: Design) -> Iterator[str]:
    undecided = _named(series.arms, Conclusion.UNDECIDED)
    if not undecided:
        return
    finding = f"{_at(series.looks[-1])}, no boundary was crossed for {joined(undecided, 'or')}"
    finding += f", which {'are' if len(undecided) > 1 else 'is'} undecided"
    dropped = [arm for arm in undecided if arm in trial.dropped]
    still_open = [arm for arm in undecided if arm not in trial.dropped]
    if trial.is_final:
        yield f"{finding}, as the final look has not been taken."
    elif design.arms[0] in trial.dropped:
        yield f"{finding}."
    elif not dropped:
        yield f"{finding}, so the monitoring plan says to continue."
    elif still_open:
        yield f"{finding}. {_have(dropped)} been dropped, and the plan says to continue with {joined(still_open)}."
    else:
        yield f"{finding}. {_have(dropped)} been dropped."


def _without_control(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    control = design.arms[0]
    if control in verdict.dropped:
        yield (
            f"The control, {control}, has been dropped. Patients enrolled since then count in no comparison, and the "
            "other arms are not compared with each other."
        )


def _aim(arms: str, design: Design) -> str:
    control = design.arms[0]
    if design.monitoring.margin:
        return f"non-inferiority of {arms} to {control}"
    if design.monitoring.sides == 1:
        return f"a benefit of {arms} over {control}"
    return f"that {arms} differs from {control}"


def _changes(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    for since in dict.fromkeys(_name(change.since) for change in verdict.changed):
        if verdict.excludes_patients:
            yield f"This report leaves out some patients, so its data are not those of {since}."
        else:
            yield f"The data have changed since {since}."
        for change in verdict.changed:
            if _name(change.since) == since:
                yield f"For {change.verdict.arm} they now give {_present_result(change, design)}{_bearing(change)}."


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
