"""The verdict in words. What is concluded, and at which alpha, is settled in `report.verdict`."""

from collections.abc import Iterator

from caraway.design import Design
from caraway.presentation.monitoring import planned_size_name
from caraway.presentation.verdicts import by_arm, by_pair, by_subgroup, cautions, figures
from caraway.report.verdict import TrialVerdict, VerdictBasis


def verdict_sentences(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    """Each is a paragraph, and the first answers the trial's question."""
    if verdict.basis is not VerdictBasis.NO_RESPONSES:
        yield from _conclusions(verdict, design)
    yield from cautions.short_follow_up(verdict, design)
    yield from cautions.deviations(verdict, design)
    yield from figures.stopping_sentences(verdict, design)


def _conclusions(verdict: TrialVerdict, design: Design) -> Iterator[str]:
    none = _why_there_is_none(verdict, design)
    if design.subgroups:
        yield none or by_subgroup.headline(verdict, design)
        yield from by_subgroup.paragraphs(verdict, design, is_judged=none is None)
        return
    conclusions = by_arm.conclusions if design.has_control else by_pair.conclusions
    sentences = [none or conclusions(verdict, design), *figures.changes(verdict, design)]
    yield " ".join([*sentences, *by_arm.without_control(verdict, design)])


def _why_there_is_none(verdict: TrialVerdict, design: Design) -> str | None:
    match verdict.basis:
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
    return None
