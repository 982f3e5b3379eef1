"""The further outcomes in a closed report: their tables, and what the summary says of the harms."""

from collections.abc import Iterator, Sequence
from itertools import islice

from caraway.design import Design
from caraway.design.response import Response
from caraway.presentation.comparison_grids import OUTSIDE, ComparisonTables, Placed
from caraway.presentation.labels import outcome_sentence
from caraway.presentation.scale import Scale
from caraway.presentation.subgroup_names import EVERYONE, among, quoted
from caraway.presentation.text import Columns, Grid, grid_of, joined, number, p_statement, percent
from caraway.presentation.times import days
from caraway.report.schema import OutcomeArm, OutcomeReport, Report
from caraway.report.verdict import HarmSignal
from caraway.report.verdict.harms import can_be_judged
from caraway.stats.inference.weighting import LEAST_IN_A_SUBGROUP

UNCONTROLLED = (
    "These comparisons are outside the plan's error control. They are design-based, and their p-values allow neither "
    "for repeated looks nor for the number of outcomes, so some will be small by chance."
)

#: With these, `outcome_sentence` says only which way is better.
UNNAMED = {"label": None, "unit": None}

#: The patients, and one arm's counts among them.
CountRow = tuple[str, OutcomeArm]


def outcome_name(name: str, design: Design) -> str:
    """Its label. Two outcomes with one label keep their names, or they could not be told apart."""
    label = design.outcome(name).label
    uses = [outcome.label for outcome in (design.response, *(design.outcomes or ()))].count(label)
    return label if label and uses == 1 else name


def outcome_grids(report: Report, design: Design, harms: bool) -> list[Grid]:
    """Of the harms, or of the other outcomes. Each title names its outcome."""
    grids = []
    for outcome in report.outcomes or ():
        if outcome.harm == harms:
            name = outcome_name(outcome.name, design)
            for grid in (_count_grid(outcome, design), *_comparison_grids(outcome, report, design)):
                grids.append(
                    grid._replace(title=f"{name[0].upper()}{name[1:]}: {grid.title[0].lower()}{grid.title[1:]}")
                )
    return grids


def _comparison_grids(outcome: OutcomeReport, report: Report, design: Design) -> Iterator[Grid]:
    if not any(arm.counted for arm in outcome.arms):
        return
    rows = [Placed(None, comparison) for comparison in outcome.comparisons]
    yield from ComparisonTables(rows, report, design, OUTSIDE, outcome).grids()
    rows = []
    for subgroup in outcome.subgroups or ():
        counted = {arm.arm: arm.counted for arm in subgroup.arms}
        for row in subgroup.comparisons:
            rows.append(Placed(subgroup.name, row, min(counted[row.arm], counted[row.versus]) < LEAST_IN_A_SUBGROUP))
    if rows:
        # The first table has the test. More would bury the next outcome.
        yield from islice(ComparisonTables(rows, report, design, OUTSIDE, outcome).grids(), 1)


def _count_grid(outcome: OutcomeReport, design: Design) -> Grid:
    response = design.outcome(outcome.name)
    rows = [(EVERYONE, arm) for arm in outcome.arms]
    rows += [(subgroup.name, arm) for subgroup in outcome.subgroups or () for arm in subgroup.arms]
    columns: Columns[CountRow] = {"Subgroup": lambda row: row[0]} if outcome.subgroups else {}
    columns["Arm"] = lambda row: row[1].arm
    labels = len(columns)
    columns["Enrolled"] = lambda row: number(row[1].enrolled)
    columns["On record"] = lambda row: number(row[1].responded)
    has_events = outcome.arms[0].events is not None
    if has_events:
        columns[_events_heading(response)] = lambda row: _events(row[1].events, row[1].responded, response)
    if response.window_days or response.visit_gap_days:
        columns["Counted so far"] = lambda row: number(row[1].counted)
        if has_events:
            heading = f"{_events_heading(response)}, counted"
            columns[heading] = lambda row: _events(row[1].counted_events, row[1].counted, response)
    return grid_of("Patients by arm", columns, rows, labels, " ".join(_notes(outcome, design)))


def _events_heading(response: Response) -> str:
    if response.labels:
        return f"With {quoted(response.labels['1'])}"
    return "With a response of 1" if response.kind.is_proportion else "Events"


def _events(events: float | None, responses: int, response: Response) -> str:
    count = round(events or 0)
    return f"{count:,} ({percent(count / responses)})" if response.kind.is_proportion and responses else f"{count:,}"


def _notes(outcome: OutcomeReport, design: Design) -> Iterator[str]:
    response = design.outcome(outcome.name)
    yield outcome_sentence(design.model_copy(update={"response": response.model_copy(update=UNNAMED)}))
    if outcome.steers:
        yield "This outcome steers the allocation, and decides nothing."
    if response.window_days:
        yield f"A response is counted once {days(response.window_days)} have passed since randomisation."
    if response.visit_gap_days:
        yield f"The comparisons leave out the latest {days(response.visit_gap_days)}, the longest gap between visits."
    if outcome.arms[0].events is not None:
        yield "These are plain counts. The comparisons are weighted and adjusted, so their figures can differ."


def harm_sentences(report: Report, design: Design, signals: Sequence[HarmSignal]) -> Iterator[str]:
    """One paragraph, in a trial that records harms."""
    harms = [outcome for outcome in report.outcomes or () if outcome.harm]
    if not (harms and report.enrolled):
        return
    if signals:
        yield " ".join(
            [
                "Harms that need the committee's attention.",
                *(_signal(signal, design) for signal in signals),
                "This is no verdict: harms are outside the plan's error control, and chance alone can give a small p.",
            ]
        )
    else:
        yield _no_signal(harms, design)


def _no_signal(harms: Sequence[OutcomeReport], design: Design) -> str:
    """A harm that could not be judged must not pass for one that was."""
    names = {outcome.name: quoted(outcome_name(outcome.name, design)) for outcome in harms}
    judged = [names[outcome.name] for outcome in harms if can_be_judged(outcome.arms)]
    clauses = [f"no arm is clearly worse in {joined(judged, 'or')}"] if judged else []
    if unjudged := [names[outcome.name] for outcome in harms if not can_be_judged(outcome.arms)]:
        clauses.append(f"too few responses are counted to compare all the arms in {joined(unjudged, 'or')}")
    return f"Harms: {'; '.join(clauses)}. That does not show that the arms are safe: see the counts below."


def _signal(signal: HarmSignal, design: Design) -> str:
    response = design.outcome(signal.outcome)
    # The event is the harm if fewer are better, or longer times to it.
    bad_way = "higher" if response.kind.compares_hazards else "lower"
    counts_harms = signal.worse.events is not None and response.better == bad_way
    arms = (signal.worse, signal.better)
    if counts_harms:
        word = "of" if response.kind.labelled_field else "events in"
        figures = [f"{arm.counted_events:,.0f} {word} {arm.counted:,} patients" for arm in arms]
    else:
        scale = Scale.of(design, signal.outcome)
        means = {
            signal.comparison.arm: signal.comparison.mean,
            signal.comparison.versus: signal.comparison.control_mean,
        }
        unit = "" if response.kind.is_proportion else scale.unit
        figures = [scale.mean(means[arm.arm]) + unit for arm in arms]
        figures[0] = f"{scale.short} {figures[0]}"
    p_value = signal.comparison.p_value
    test = "" if p_value is None else f"; nominal {p_statement(p_value)}"
    where = f" {among(signal.subgroup)}" if signal.subgroup else ""
    return (
        f"{quoted(outcome_name(signal.outcome, design))} is {'commoner' if counts_harms else 'worse'} on "
        f"{signal.worse.arm} than on {signal.better.arm}{where} ({' against '.join(figures)}{test})."
    )
