"""Everything that a reader should know before trusting the numbers. docs/reference/report.md lists the codes."""

from caraway.report.analysis import Analysis
from caraway.report.schema import ArmReport, Comparison, OverallEffect
from caraway.report.warnings import arrivals, comparisons, models, ratio, trial


def gather(
    analysis: Analysis, arms: list[ArmReport], compared: list[Comparison], effects: list[OverallEffect]
) -> list[tuple[str, str]]:
    return [
        *trial.about_looks(analysis),
        *trial.about_data(analysis),
        *arrivals.about_arrivals(analysis),
        *models.about_fits(analysis, arms),
        *trial.about_allocation(analysis),
        *ratio.about_ratio(analysis),
        *trial.about_amendments(analysis),
        *trial.about_conduct(analysis),
        *models.about_effects(analysis, arms, compared, effects),
        *comparisons.about_comparisons(analysis, compared),
        *arrivals.about_horizons(analysis, compared),
    ]
