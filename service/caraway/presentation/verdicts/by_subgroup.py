"""The verdict of a trial with subgroups: which arm for whom."""

from collections.abc import Iterator, Sequence

from caraway.design import Design
from caraway.presentation.subgroup_names import among, conditions_of, quoted
from caraway.presentation.text import joined, percent
from caraway.presentation.verdicts import figures
from caraway.presentation.verdicts.phrases import (
    WITHOUT_LOOKS,
    after_crossing,
    aim,
    among_the_rest,
    are,
    finding,
    harm,
    have,
    look_name,
)
from caraway.report.look_schema import Look
from caraway.report.verdict import ArmVerdict, Conclusion, SubgroupVerdict, TrialVerdict, VerdictBasis
from caraway.stats.inference.weighting import LEAST_IN_A_SUBGROUP


def headline(trial: TrialVerdict, design: Design) -> str:
    opening = WITHOUT_LOOKS.get(trial.basis) or f"By the planned looks, up to {_latest_looks(trial)},"
    return " ".join([f"{opening} {_findings(trial, design)}.", *_qualifications(trial)])


def _latest_looks(trial: TrialVerdict) -> str:
    latest = sorted((series.looks[-1] for series in trial.series), key=lambda look: look.number)
    return joined(
        [f"{look_name(look)} ({percent(look.information_fraction, 0)} of the information)" for look in latest]
    )


def _findings(trial: TrialVerdict, design: Design) -> str:
    where_found: dict[str, list[str | None]] = {}
    for verdict in trial.arms:
        if verdict.is_significant:
            where_found.setdefault(finding(verdict, design), []).append(verdict.subgroup)
    if where_found:
        comma = "," if design.monitoring.margin else ""
        return "; ".join(f"{found}{comma} {_places(places)}" for found, places in where_found.items())
    is_over = trial.basis is VerdictBasis.SINGLE_TEST or all(
        verdict.look and verdict.look.final for verdict in trial.arms
    )
    shown = "is shown" if is_over else "is yet shown"
    relation = "to be better than" if design.monitoring.sides == 1 else "to differ from"
    if design.monitoring.margin:
        relation = "to be non-inferior to"
    return f"no arm {shown} {relation} {design.arms[0]} in any subgroup"


def _places(subgroups: Sequence[str | None]) -> str:
    names = [quoted(name) for name in subgroups if name is not None]
    places = [f"in the {'subgroups' if len(names) > 1 else 'subgroup'} {joined(names)}"] if names else []
    if None in subgroups:
        places.append("on average over all patients")
    return ", and ".join(places)


def _qualifications(trial: TrialVerdict) -> Iterator[str]:
    """So that nobody who reads only the headline takes more from it than the trial shows."""
    found = [verdict for verdict in trial.arms if verdict.is_significant]
    is_weakened = any(verdict.later_look and not verdict.is_confirmed for verdict in found)
    if is_weakened or any(change.undermines for change in trial.changed):
        yield "But the present data do not support all of that: see below."
    elif trial.opposed:
        yield f"So whether {joined(trial.opposed, 'or')} helps or harms depends on the subgroup."
    if trial.uneven:
        yield (
            "A finding in one subgroup, and none in another, does not by itself show that the effect differs between "
            "them."
        )
    for verdict in trial.seem_harmful:
        yield f"The data point to harm from {verdict.arm} {among(verdict.subgroup)}."


def paragraphs(trial: TrialVerdict, design: Design, is_judged: bool) -> Iterator[str]:
    """One for each subgroup, and one for everyone. With no verdict, only what has been stopped is told."""
    for subgroup in trial.subgroups:
        sentences = list(_judgements(subgroup.arms, trial, design)) if is_judged else []
        sentences += _stopped(subgroup, trial, design)
        if sentences:
            opening = f"Subgroup {quoted(subgroup.name)} ({conditions_of(subgroup.name, design)})."
            yield " ".join([opening, *sentences])
    if sentences := list(_everyone(trial, design, is_judged)):
        yield " ".join(sentences)


def _everyone(trial: TrialVerdict, design: Design, is_judged: bool) -> Iterator[str]:
    overall = trial.in_everyone
    if not overall:
        yield "The plan does not test the average over all patients, which can hide opposite effects."
    elif is_judged:
        yield "All patients together, on average."
        yield from _judgements(overall, trial, design)
        if any(verdict.conclusion not in (Conclusion.RETIRED, Conclusion.UNDECIDED) for verdict in overall):
            yield "What holds on average need not hold in each subgroup."
    if trial.in_no_subgroup:
        patients = f"{trial.in_no_subgroup:,} patients are" if trial.in_no_subgroup > 1 else "One patient is"
        yield f"{patients} in no subgroup, and the plan has no verdict for such patients by themselves."
    if trial.dropped:
        yield f"{have(trial.dropped)} been dropped for all patients."
    yield from among_the_rest([pair for pair in trial.outside_the_plan if pair.subgroup is None], design)


def _stopped(subgroup: SubgroupVerdict, trial: TrialVerdict, design: Design) -> Iterator[str]:
    if subgroup.closed:
        yield "This subgroup has been closed, and takes no more patients."
    elif subgroup.dropped:
        yield f"{have(subgroup.dropped)} been dropped in this subgroup."
    yield from among_the_rest([pair for pair in trial.outside_the_plan if pair.subgroup == subgroup.name], design)


def _judgements(arms: Sequence[ArmVerdict], trial: TrialVerdict, design: Design) -> Iterator[str]:
    """Of the hypotheses in one subgroup, or in everyone."""
    alike: dict[tuple[Conclusion, int | None, bool], list[ArmVerdict]] = {}
    for verdict in arms:
        if verdict.is_significant:
            yield from _crossing(verdict, trial, design)
        else:
            key = (verdict.conclusion, verdict.look.number if verdict.look else None, verdict.halt is None)
            alike.setdefault(key, []).append(verdict)
    for verdicts in alike.values():
        yield _without_a_finding(verdicts, trial, design)
    for verdict in arms:
        if verdict.futile_at and verdict.conclusion is not Conclusion.FUTILE:
            yield f"{verdict.arm} had crossed the futility boundary at {look_name(verdict.futile_at)}."
    yield from harm([verdict for verdict in trial.seem_harmful if verdict in arms])
    yield from figures.changes(trial, design, arms[0].subgroup)


def _crossing(verdict: ArmVerdict, trial: TrialVerdict, design: Design) -> Iterator[str]:
    crossed = f": the boundary was crossed at {look_name(verdict.look)}" if verdict.look else ""
    yield f"{finding(verdict, design)}{crossed}."
    yield from after_crossing(verdict, design)
    if verdict.is_retired:
        yield "That was before an arm was stopped in a subgroup, which ended this test."
    if verdict.conclusion is Conclusion.WORSE and verdict.halt is None and not trial.is_final:
        yield f"These patients can still be randomised to {verdict.arm}."


def _without_a_finding(verdicts: Sequence[ArmVerdict], trial: TrialVerdict, design: Design) -> str:
    """They have the same conclusion and look, and all or none still get patients."""
    first = verdicts[0]
    names = [verdict.arm for verdict in verdicts]
    either = joined(names, "or")
    at = f" at {look_name(first.look)}" if first.look else ""
    is_open = first.halt is None and not trial.is_final
    match first.conclusion:
        case Conclusion.RETIRED:
            return (
                f"The test of {joined(names)} is retired, with no verdict: once an arm is stopped in a subgroup, the "
                "later patients have been chosen by the results."
            )
        case Conclusion.TOO_SMALL:
            tense = "were" if first.look else "are"
            return (
                f"{are(names)} undecided: there {tense} too few responses{at}, as a test needs {LEAST_IN_A_SUBGROUP} "
                "on each arm."
            )
        case Conclusion.UNTESTED:
            return f"{are(names)} undecided, as no test could be made{at}."
        case Conclusion.FUTILE:
            return _futility(names, at, first.subgroup is not None, is_open, design)
        case Conclusion.NOT_SHOWN:
            reason = f", as no boundary was crossed{at}" if at else ""
            caution = "" if design.monitoring.margin else " That is not proof of no effect."
            return f"The trial does not show {aim(either, design)}{reason}.{caution}"
    return f"{are(names)} undecided{_why_undecided(first.look, is_open, trial)}."


def _futility(names: Sequence[str], at: str, in_a_subgroup: bool, is_open: bool, design: Design) -> str:
    hope = "non-inferiority" if design.monitoring.margin else "a benefit"
    found = f"{joined(names)} crossed the futility boundary{at}, so more patients are unlikely to show {hope}."
    if not (is_open and in_a_subgroup):
        return found
    pronoun = "them" if len(names) > 1 else "it"
    return f"{found} The plan advises giving {pronoun} up in this subgroup. That advice does not bind."


def _why_undecided(look: Look | None, is_open: bool, trial: TrialVerdict) -> str:
    if look is None:
        return ", with no look so far" if trial.basis is VerdictBasis.LOOKS else ""
    reason = f": no boundary was crossed at {look_name(look)}"
    if trial.is_final:
        return f"{reason}, and the final look has not been taken"
    return f"{reason}, so the plan says to continue" if is_open else reason
