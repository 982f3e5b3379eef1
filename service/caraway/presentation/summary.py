"""A report's opening sentences. The verdict comes first, and nothing after it says which arm is better."""

from collections.abc import Iterable, Iterator

from caraway.design import Design
from caraway.presentation.counting import counting_sentences
from caraway.presentation.intervals import why_no_difference_interval, why_no_hazard_interval, why_no_win_interval
from caraway.presentation.outcomes import harm_sentences, outcome_name
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.subgroup_names import among, quoted
from caraway.presentation.text import interval, joined, number, p_statement, percent
from caraway.presentation.verdicts import verdict_sentences
from caraway.presentation.verdicts.figures import has_figures
from caraway.report.schema import Comparison, LearnedRule, OrdinalComparison, Report, SurvivalComparison
from caraway.report.verdict import ArmVerdict, HeterogeneityVerdict, TrialVerdict, VerdictBasis

#: A p-value below this is strong evidence.
STRONG = 0.001


def heading(verdict: TrialVerdict) -> str:
    return "Final report" if verdict.is_final else "Interim report"


def sentences(report: Report, design: Design, verdict: TrialVerdict) -> Iterator[str]:
    """`verdict` is of the plan's hypotheses, even if `report` compares with another arm."""
    yield from verdict_sentences(verdict, design)
    yield from harm_sentences(report, design, verdict.harm_signals)
    yield " ".join([_enrolment(report, design), *counting_sentences(report, design)])
    # Beside any other verdict, the any-time interval would be a second one.
    with_anytime = verdict.basis is VerdictBasis.ANYTIME_INTERVALS
    for arm in verdict.arms:
        if has_figures(arm, verdict, design):
            yield from _paragraph(
                arm, _estimates(arm, report, design, _nominal_test(arm, design), with_anytime), design
            )
    for pair in verdict.outside_the_plan:
        if pair.is_significant or len(verdict.outside_the_plan) == 1:
            yield from _paragraph(pair, _estimates(pair, report, design, "outside the plan", True), design)
    if verdict.heterogeneity:
        yield _heterogeneity(verdict.heterogeneity, design)
    if report.learned_rule:
        yield _learned_rule(report.learned_rule, design)
    target = report.allocation.target
    if target and report.enrolled and not verdict.is_final:
        shares = ", ".join(f"{percent(share, 0)} {arm}" for share, arm in zip(target, design.arms, strict=True))
        steering = design.allocation.outcome
        guide = (
            f" It follows {quoted(outcome_name(steering, design))}, and not the primary outcome." if steering else ""
        )
        yield f"For patients like those enrolled, the rule now aims at {shares}.{guide}"
    if report.versus:
        yield (
            f"The tables and plots below compare the arms with {report.versus}, as was asked. The plan does not test "
            "them in that way, and the verdict above is that of its own hypotheses."
        )


def _paragraph(verdict: ArmVerdict, estimates: Iterable[str], design: Design) -> Iterator[str]:
    """With subgroups it opens with whom it is about. There is none if there is no estimate."""
    text = " ".join(estimates)
    if text and design.subgroups:
        where = among(verdict.subgroup)
        yield f"{where[0].upper()}{where[1:]}, {text[0].lower()}{text[1:]}"
    elif text:
        yield text


def _learned_rule(rule: LearnedRule, design: Design) -> str:
    learned = f"learned to from {quoted(outcome_name(rule.chosen_by, design))}" if rule.chosen_by else "learned to"
    choosing = f"choosing each patient's arm by their covariates, as the trial {learned},"
    judged = " in the primary outcome" if rule.chosen_by else ""
    if rule.personalising_helps:
        return f"On these data, and outside the plan, {choosing} does better than giving everyone any one arm{judged}."
    return f"It has not been shown that {choosing} improves on giving everyone the best single arm{judged}."


def _event(design: Design) -> str:
    labels = design.response.labels
    return f"the event ({labels['1']})" if labels else "the event"


def _enrolment(report: Report, design: Design) -> str:
    response = "a response for the primary outcome" if design.outcomes else "a response"
    counts = f"Of {report.enrolled:,} patients enrolled, {report.responded:,} have {response}"
    if design.response.kind.information_unit == "events":
        events = sum(arm.events or 0 for arm in report.arms)
        counts += f", and {events:,.0f} have had {_event(design)}"
    if report.closed_at:
        return f"{counts}. The trial was closed on {report.closed_at[:10]}."
    return f"{counts}."


def _bracketed(*details: str) -> str:
    """Those that are not empty, with a space before them."""
    return f" ({'; '.join(filter(None, details))})" if any(details) else ""


def _nominal_test(verdict: ArmVerdict, design: Design) -> str:
    """Empty if there is none."""
    p_value = verdict.comparison.adjusted_p_value
    thresholds = verdict.thresholds
    if verdict.comparison.z is None or p_value is None:
        return ""
    test = f"nominal {design.response.kind.test_prefix}{p_statement(p_value)}"
    if thresholds.after_holm:
        test += " after Holm"
    if thresholds.is_own:
        test += f", to be held against its own {thresholds.nominal_alpha:.3g}"
    if design.monitoring.margin:
        test += " against no difference"
    return test


def _estimates(verdict: ArmVerdict, report: Report, design: Design, test: str, with_anytime: bool) -> Iterator[str]:
    comparison = verdict.comparison
    scale = Scale.of(design)
    if isinstance(comparison, SurvivalComparison):
        yield from _hazard_ratio(comparison, report, design, test)
        horizon = number(comparison.horizon)
        until = f"{horizon}{scale.unit}" if scale.unit else f"time {horizon}"
        subject = f"Up to {until}, the mean time without {_event(design)}"
        yield from _difference(subject, comparison, design, "", with_anytime)
    else:
        yield from _difference(f"The {scale.name}", comparison, design, test, with_anytime)
    if isinstance(comparison, OrdinalComparison):
        yield from _win_probability(comparison, design)


def _hazard_ratio(comparison: SurvivalComparison, report: Report, design: Design, test: str) -> Iterator[str]:
    subject = f"The hazard ratio of {comparison.arm} to {comparison.versus}"
    if comparison.hazard_ratio is not None:
        ends = interval(comparison.hazard_ratio_lower, comparison.hazard_ratio_upper)
        nominal = f"{confidence_level(design)} interval {ends}"
        if comparison.hazard_ratio_lower is None or comparison.hazard_ratio_upper is None:
            nominal = f"no interval: {why_no_hazard_interval(comparison, report)}"
        yield f"{subject} is {number(comparison.hazard_ratio)}{_bracketed(nominal, test)}."
    elif comparison.z is not None:
        yield f"{subject} cannot be estimated{_bracketed(why_no_hazard_interval(comparison, report), test)}."


def _difference(subject: str, comparison: Comparison, design: Design, test: str, with_anytime: bool) -> Iterator[str]:
    if comparison.estimate is None:
        return
    scale = Scale.of(design)
    nominal = f"no interval: {why_no_difference_interval(comparison, design.response.kind.compares_hazards)}"
    if comparison.lower is not None:
        nominal = f"{confidence_level(design)} interval {scale.interval(comparison.lower, comparison.upper)}"
    anytime = ""
    if with_anytime and comparison.anytime_lower is not None:
        anytime = f"any-time interval {scale.interval(comparison.anytime_lower, comparison.anytime_upper)}"
    on_arm = f"{scale.mean(comparison.mean)} on {comparison.arm}"
    on_control = f"{scale.mean(comparison.control_mean)} on {comparison.versus}"
    difference = f"{scale.difference(comparison.estimate)}{scale.unit}"
    yield f"{subject} is {on_arm} and {on_control}, a difference of {difference}{_bracketed(nominal, test, anytime)}."


def _win_probability(comparison: OrdinalComparison, design: Design) -> Iterator[str]:
    if comparison.win_probability is None:
        return
    details = _bracketed(f"no interval: {why_no_win_interval(comparison)}")
    if comparison.win_probability_lower is not None:
        ends = interval(comparison.win_probability_lower, comparison.win_probability_upper, percent)
        details = _bracketed(f"{confidence_level(design)} interval {ends}")
    yield (
        f"A patient on {comparison.arm} does better than one on {comparison.versus} with probability "
        f"{percent(comparison.win_probability)}, counting ties as half{details}."
    )


def _heterogeneity(verdict: HeterogeneityVerdict, design: Design) -> str:
    if design.response.kind.compares_hazards:
        effect = "effect"
        null = "one difference in log-rank scores"
    else:
        effect = f"difference in {Scale.of(design).short}"
        null = "one difference"
    test = p_statement(verdict.p_value)
    if verdict.after_holm:
        test += " after Holm"
        if verdict.is_significant:
            effect += (
                f" for {verdict.arm}"
                if design.has_control
                else f" between {joined(sorted([verdict.arm, verdict.versus]))}"
            )
    strength = "no clear"
    if verdict.is_significant:
        strength = "strong" if verdict.p_value < STRONG else "some"
    return (
        f"There is {strength} evidence that the {effect} depends on the covariates ({test}, against {null} for all "
        "patients)."
    )
