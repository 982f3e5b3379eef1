"""The verdict on each arm against the control, in a trial with no subgroups."""

from collections.abc import Iterator
from itertools import chain

from caraway.design import Design
from caraway.presentation.text import joined
from caraway.presentation.verdicts.phrases import (
    WITHOUT_LOOKS,
    after_crossing,
    aim,
    among_the_rest,
    are,
    at_look,
    findings,
    harm,
    have,
    named,
    without_repeats,
)
from caraway.report.verdict import Conclusion, SeriesVerdict, TrialVerdict, VerdictBasis


def conclusions(verdict: TrialVerdict, design: Design) -> str:
    if verdict.basis is VerdictBasis.LOOKS:
        return " ".join(_look_sentences(verdict, design))
    shown = "yet shown" if verdict.basis is VerdictBasis.ANYTIME_INTERVALS else "shown"
    found = findings(verdict.arms, design) or f"no arm is {shown} to differ from {design.arms[0]}"
    return f"{WITHOUT_LOOKS[verdict.basis]} {found}.{_the_rest(verdict)}"


def _the_rest(verdict: TrialVerdict) -> str:
    """With no looks: the arms that the findings leave out, with a space before them."""
    text = ""
    if any(arm.is_significant for arm in verdict.arms):
        if undecided := named(verdict.arms, Conclusion.UNDECIDED):
            text += f" {are(undecided)} undecided."
        if not_shown := named(verdict.arms, Conclusion.NOT_SHOWN):
            text += f" {are(not_shown)} not shown to differ from {verdict.arms[0].comparison.versus}."
    if untested := named(verdict.arms, Conclusion.UNTESTED):
        text += f" {are(untested)} undecided, as the responses are too few or too alike for a test."
    return text


def _look_sentences(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    for series in verdict.series:
        sentences = chain(
            _crossings(series, design),
            _futility(series, verdict),
            _last_test(series, design),
            _undecided(series, verdict, design),
        )
        yield from without_repeats(sentences, series.looks)
    yield from harm(verdict.seem_harmful)
    if unseen := [arm.arm for arm in verdict.arms if arm.look is None]:
        yield f"{have(unseen)} had no look, and so {'are' if len(unseen) > 1 else 'is'} undecided."


def _crossings(series: SeriesVerdict, design: Design) -> Iterator[str]:
    for look in series.looks:
        if found := findings([verdict for verdict in series.arms if verdict.look is look], design):
            yield f"{at_look(look)}, the boundary was crossed: {found}."
    for verdict in series.arms:
        yield from after_crossing(verdict, design)


def _futility(series: SeriesVerdict, trial: TrialVerdict) -> Iterator[str]:
    futile = named(series.arms, Conclusion.FUTILE)
    if not futile:
        return
    pronoun = "them" if len(futile) > 1 else "it"
    finding = f"{at_look(series.looks[-1])}, the futility boundary was crossed for {joined(futile)}"
    if trial.is_final or set(futile) <= set(trial.dropped):
        yield f"{finding}, so the plan advised giving {pronoun} up. No more patients are given {pronoun}."
    else:
        yield f"{finding}, so the plan advises giving {pronoun} up. That advice does not bind."


def _last_test(series: SeriesVerdict, design: Design) -> Iterator[str]:
    at = at_look(series.looks[-1])
    if not_shown := named(series.arms, Conclusion.NOT_SHOWN):
        arms = joined(not_shown, "or")
        yield f"{at}, no boundary was crossed for {arms}, so the trial does not show {aim(arms, design)}."
    if untested := named(series.arms, Conclusion.UNTESTED):
        yield f"{at}, no test could be made for {joined(untested, 'or')}, so {are(untested)} undecided."


def _undecided(series: SeriesVerdict, trial: TrialVerdict, design: Design) -> Iterator[str]:
    undecided = named(series.arms, Conclusion.UNDECIDED)
    if not undecided:
        return
    finding = f"{at_look(series.looks[-1])}, no boundary was crossed for {joined(undecided, 'or')}"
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
        yield f"{finding}. {have(dropped)} been dropped, and the plan says to continue with {joined(still_open)}."
    else:
        yield f"{finding}. {have(dropped)} been dropped."


def without_control(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    control = design.arms[0]
    if design.has_control and control in verdict.dropped:
        yield f"The control, {control}, has been dropped, so the plan's tests count no patient enrolled since then."
        yield from among_the_rest(verdict.outside_the_plan, design)
