"""What a closed report's comparisons count, where that is not simply all that is on record."""

from collections.abc import Iterator

from caraway.design import Design
from caraway.presentation.text import number
from caraway.presentation.times import days
from caraway.report.schema import Report


def counting_sentences(report: Report, design: Design) -> Iterator[str]:
    response = design.response
    if report.as_of and report.responded:
        if response.window_days:
            yield _window(report, response.window_days, report.as_of[:10])
        if response.visit_gap_days:
            yield _gap(report, response.visit_gap_days, report.as_of[:10])
    if report.corrected_patients:
        yield _covariates(report.corrected_patients, is_corrected=report.covariates == "corrected")


def _window(report: Report, window: float, date: str) -> str:
    waiting = report.responded - sum(arm.responses_compared for arm in report.arms)
    rule = f"A response is counted only once its window of {days(window)} from randomisation has passed"
    if not waiting:
        return f"{rule}, as by {date} it had for all of them."
    return f"{rule}: on {date}, {number(waiting)} of those on record still awaited that."


def _gap(report: Report, gap: float, date: str) -> str:
    waiting = round(sum((arm.events or 0) - (arm.events_compared or 0) for arm in report.arms))
    cut = f"As visits are up to {days(gap)} apart, the comparisons cut every time at that long before {date}"
    if not waiting:
        return f"{cut}."
    return f"{cut}, so {number(waiting)} later {'event is' if waiting == 1 else 'events are'} not counted yet."


def _covariates(patients: int, is_corrected: bool) -> str:
    corrected = f"Covariates of {number(patients)} patient{'' if patients == 1 else 's'} have been corrected"
    if is_corrected:
        return (
            f"{corrected} or filled in, and this sensitivity analysis uses the new values. It is biased if a "
            "correction followed from the patient's outcome."
        )
    return f"{corrected} or filled in. The comparisons use the values with which they were randomised."
