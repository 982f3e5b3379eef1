"""The tables of a report's design-based comparisons."""

from collections.abc import Sequence

from caraway.design import Design
from caraway.presentation import intervals
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.text import Columns, Grid, grid_of, number, p_value, percent, stratum_name
from caraway.report.schema import Comparison, OrdinalComparison, Report, SurvivalComparison
from caraway.report.verdict import TrialVerdict


def comparison_grids(report: Report, design: Design, verdict: TrialVerdict) -> list[Grid]:
    comparisons = [arm.comparison for arm in verdict.arms]
    tests = _test_columns(design, verdict)
    heterogeneity: Columns[Comparison] = {}
    if design.covariates:
        heterogeneity["Heterogeneity p"] = lambda row: p_value(row.heterogeneity_p_value)
    if of_times := [row for row in comparisons if isinstance(row, SurvivalComparison)]:
        grids = [_hazard_grid(of_times, report, design, tests | heterogeneity), _restricted_mean_grid(of_times, design)]
    else:
        grids = [_difference_grid(comparisons, design, tests), _ratio_grid(comparisons, design, heterogeneity)]
    if of_levels := [row for row in comparisons if isinstance(row, OrdinalComparison)]:
        grids.append(_win_grid(of_levels, design))
    return [*grids, _stratum_grid(report, design)]


def _interval_heading(design: Design) -> str:
    return f"{confidence_level(design)} interval"


def _test_columns(design: Design, verdict: TrialVerdict) -> Columns[Comparison]:
    prefix = design.response.kind.test_prefix.capitalize()
    columns: Columns[Comparison] = {f"{prefix}p": lambda row: p_value(row.p_value)}
    if any(arm.thresholds.after_holm for arm in verdict.arms):
        columns["p, Holm"] = lambda row: p_value(row.adjusted_p_value)
    return columns


def _mean_columns(design: Design) -> Columns[Comparison]:
    scale = Scale.of(design)
    of_times = design.response.kind.compares_hazards
    return {
        "On the arm": lambda row: scale.mean(row.mean),
        f"On {design.arms[0]}": lambda row: scale.mean(row.control_mean),
        "Difference": lambda row: scale.difference(row.estimate),
        _interval_heading(design): lambda row: intervals.difference_interval(row, scale, of_times),
        "Any-time interval": lambda row: intervals.anytime_interval(row, scale, of_times),
    }


def _ratio_columns(design: Design) -> Columns[Comparison]:
    of_times = design.response.kind.compares_hazards
    return {
        "Ratio": lambda row: number(row.ratio),
        f"Its {_interval_heading(design)}": lambda row: intervals.ratio_interval(row, of_times),
    }


def _difference_grid(rows: Sequence[Comparison], design: Design, tests: Columns[Comparison]) -> Grid:
    scale = Scale.of(design)
    columns: Columns[Comparison] = {
        "Arm": lambda row: row.arm,
        "Patients": lambda row: number(row.patients),
        **_mean_columns(design),
        **tests,
    }
    return grid_of(f"Differences in {scale.short} against {design.arms[0]}{scale.in_units}", columns, rows)


def _ratio_grid(rows: Sequence[Comparison], design: Design, heterogeneity: Columns[Comparison]) -> Grid:
    columns: Columns[Comparison] = {"Arm": lambda row: row.arm, **_ratio_columns(design), **heterogeneity}
    return grid_of("Ratios, and whether the difference varies" if heterogeneity else "Ratios", columns, rows)


def _hazard_grid(
    rows: Sequence[SurvivalComparison], report: Report, design: Design, tests: Columns[Comparison]
) -> Grid:
    columns: Columns[SurvivalComparison] = {
        "Arm": lambda row: row.arm,
        "Patients": lambda row: number(row.patients),
        "Hazard ratio": lambda row: number(row.hazard_ratio),
        f"Its {_interval_heading(design)}": lambda row: intervals.hazard_interval(row, report),
        **tests,
    }
    return grid_of(f"Hazards against {design.arms[0]}", columns, rows)


def _restricted_mean_grid(rows: Sequence[SurvivalComparison], design: Design) -> Grid:
    columns: Columns[SurvivalComparison] = {
        "Arm": lambda row: row.arm,
        "Horizon": lambda row: number(row.horizon),
        **_mean_columns(design),
        **_ratio_columns(design),
    }
    return grid_of(f"Restricted mean times against {design.arms[0]}{Scale.of(design).in_units}", columns, rows)


def _win_grid(rows: Sequence[OrdinalComparison], design: Design) -> Grid:
    columns: Columns[OrdinalComparison] = {
        "Arm": lambda row: row.arm,
        "Win probability": lambda row: percent(row.win_probability),
        _interval_heading(design): intervals.win_interval,
    }
    return grid_of(f"The chance of doing better than a patient on {design.arms[0]}", columns, rows)


def _stratum_grid(report: Report, design: Design) -> Grid:
    scale = Scale.of(design)
    rows = [
        [
            stratum_name(stratum.covariates),
            comparison.arm,
            number(comparison.patients),
            scale.difference(comparison.estimate),
            intervals.difference_interval(comparison, scale, design.response.kind.compares_hazards),
        ]
        for stratum in report.strata
        for comparison in stratum.comparisons or ()
    ]
    header = ["Stratum", "Arm", "Patients", "Difference", _interval_heading(design)]
    return Grid(f"Differences in {scale.short} by stratum{scale.in_units}", header, rows, labels=2)
