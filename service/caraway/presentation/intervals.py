"""A comparison's intervals as text. In place of one that is missing stands the reason."""

from caraway.presentation.scale import Scale
from caraway.presentation.text import interval, percent
from caraway.report.schema import (
    Comparison,
    OrdinalComparison,
    OutcomeReport,
    Report,
    StratumComparison,
    SurvivalComparison,
)

TOO_FEW = "too few responses"


def _events(report: Report | OutcomeReport) -> dict[str, float | None]:
    """Those that comparisons count, by arm."""
    if isinstance(report, OutcomeReport):
        return {arm.arm: arm.counted_events for arm in report.arms}
    return {arm.name: arm.events_compared for arm in report.arms}


def why_no_difference_interval(row: StratumComparison, of_times: bool) -> str:
    if row.estimate is None:
        return "too little follow-up" if of_times else TOO_FEW
    if row.std_error:
        return TOO_FEW
    return "too few events" if of_times else "too little variation"


def _why_eventless(row: Comparison, report: Report | OutcomeReport) -> str | None:
    eventless = [arm for arm, events in _events(report).items() if arm in (row.arm, row.versus) and events == 0]
    return f"no events on {' or '.join(eventless)}" if eventless else None


def why_no_hazard_interval(row: SurvivalComparison, report: Report | OutcomeReport) -> str:
    return _why_eventless(row, report) or "too few events while both arms were at risk"


def why_no_win_interval(row: OrdinalComparison) -> str:
    if row.win_probability is None:
        return TOO_FEW
    if min(row.win_probability, 1 - row.win_probability) < 1e-9:
        return "the arms do not overlap"
    return why_no_difference_interval(row, of_times=False)


def difference_interval(row: StratumComparison, scale: Scale, of_times: bool) -> str:
    if row.lower is None or row.upper is None:
        return f"none: {why_no_difference_interval(row, of_times)}"
    return scale.interval(row.lower, row.upper)


def anytime_interval(row: Comparison, scale: Scale, of_times: bool) -> str:
    if row.anytime_lower is None or row.anytime_upper is None:
        return f"none: {why_no_difference_interval(row, of_times)}"
    return scale.interval(row.anytime_lower, row.anytime_upper)


def ratio_interval(row: Comparison, of_times: bool, outcome: OutcomeReport | None = None) -> str:
    if row.ratio_lower is not None and row.ratio_upper is not None:
        return interval(row.ratio_lower, row.ratio_upper)
    if outcome and not of_times and (reason := _why_eventless(row, outcome)):
        return f"none: {reason}"
    if row.mean is not None and row.control_mean is not None and min(row.mean, row.control_mean) <= 0:
        return "none: a mean is not positive"
    return f"none: {why_no_difference_interval(row, of_times)}"


def hazard_interval(row: SurvivalComparison, report: Report | OutcomeReport) -> str:
    if row.hazard_ratio_lower is None or row.hazard_ratio_upper is None:
        return f"none: {why_no_hazard_interval(row, report)}"
    return interval(row.hazard_ratio_lower, row.hazard_ratio_upper)


def win_interval(row: OrdinalComparison) -> str:
    if row.win_probability_lower is None or row.win_probability_upper is None:
        return f"none: {why_no_win_interval(row)}"
    return interval(row.win_probability_lower, row.win_probability_upper, percent)
