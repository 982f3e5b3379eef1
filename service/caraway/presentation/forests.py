"""Forest plots of the comparisons: by subgroup, by stratum, or of every pair."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from caraway.design import Design
from caraway.presentation.canvas import GREY, INK, MOST_ROWS, Plot, floats, forest_height, intervals, plot, short
from caraway.presentation.comparison_grids import is_among_the_rest
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.studies import OVERALL
from caraway.presentation.subgroup_names import EVERYONE
from caraway.presentation.text import stratum_name
from caraway.report.schema import Comparison, Report, Stratum, StratumComparison, SurvivalComparison
from caraway.stats.linalg import Array

#: The most hazard ratios that an axis marks on each side of 1.
TICKS_A_SIDE = 3


def _largest_strata(report: Report) -> list[Stratum]:
    """In the report's order."""
    by_size = sorted(range(len(report.strata)), key=lambda index: -report.strata[index].enrolled)
    return [report.strata[index] for index in sorted(by_size[:MOST_ROWS])]


def _stratum_label(stratum: Stratum) -> str:
    """With several covariates there is room only for their levels."""
    levels = stratum.covariates
    return ", ".join(levels.values()) if len(levels) > 1 else stratum_name(levels)


def difference_label(design: Design) -> str:
    scale = Scale.of(design)
    return textwrap.fill(f"Difference in {short(scale.short, 50)}{scale.in_units}", 40)


def _main(comparisons: Sequence[Comparison] | None, report: Report, design: Design) -> list[Comparison]:
    return [row for row in comparisons or () if not is_among_the_rest(row, report, design)]


def _differences(rows: Sequence[StratumComparison], design: Design) -> Array:
    return Scale.of(design).factor * floats([(row.estimate, row.lower, row.upper) for row in rows])


def _hazard_ratios(rows: Sequence[Comparison]) -> Array:
    of_times = [row for row in rows if isinstance(row, SurvivalComparison)]
    return floats([(row.hazard_ratio, row.hazard_ratio_lower, row.hazard_ratio_upper) for row in of_times])


def _margin(report: Report, design: Design, of_hazards: bool) -> float | None:
    """Where it lies on the axis. It is of the plan's comparisons alone, and on their scale."""
    margin = design.monitoring.margin
    if not margin or report.versus or of_hazards != design.response.kind.compares_hazards:
        return None
    if of_hazards:
        return margin if design.direction > 0 else min(margin, 1 / margin)
    return -design.direction * Scale.of(design).factor * margin


def _notes(report: Report, margin: float | None) -> str:
    """With a space before them."""
    if report.versus:
        return " The plan does not test these comparisons."
    return "" if margin is None else " The dashed line is the margin."


def _mark_null(axes: Axes, null: float, margin: float | None) -> None:
    axes.axvline(null, color=INK, linewidth=1)
    if margin is not None:
        axes.axvline(margin, color=INK, linewidth=1, linestyle="--")


def forest(report: Report, design: Design) -> Plot | None:
    """In everyone, and by stratum. None until there is an estimate."""
    overall = _main(report.comparisons, report, design)
    every_part: list[Report | Stratum] = [report, *report.strata]
    if all(comparison.estimate is None for part in every_part for comparison in part.comparisons or ()):
        return None
    if len({row.versus for row in overall}) > 1:
        return _of_pairs(overall, design)
    strata = _largest_strata(report)
    labels = [OVERALL, *map(_stratum_label, strata)]
    rows: list[Sequence[StratumComparison]] = [overall, *(stratum.comparisons or [] for stratum in strata)]
    comparator = overall[0].versus
    arms = [row.arm for row in overall]
    styles = [design.arms.index(arm) for arm in arms]
    margin = _margin(report, design, of_hazards=False)

    def paint(axes: Axes) -> None:
        series = [_differences(of_one_arm, design) for of_one_arm in zip(*rows, strict=True)]
        intervals(axes, labels, series, styles=styles)
        _mark_null(axes, 0, margin)
        axes.set_xlabel(difference_label(design))

    side = "right" if design.direction > 0 else "left"
    caption = f"With nominal {confidence_level(design)} intervals. To the {side} of 0 is better than {comparator}."
    if len(strata) < len(report.strata):
        caption += f" Only the {MOST_ROWS} largest strata are drawn."
    title = f"Differences from {comparator}, by stratum" if strata else f"Differences from {comparator}"
    height = max(3.0, forest_height(len(labels), len(arms)))
    return plot(title, caption + _notes(report, margin), paint, arms, height=height, styles=styles)


def _of_pairs(pairs: Sequence[Comparison], design: Design) -> Plot:
    of_hazards = design.response.kind.compares_hazards

    def paint(axes: Axes) -> None:
        labels = [f"{short(pair.arm, 12)} v. {short(pair.versus, 12)}" for pair in pairs]
        _draw(axes, labels, [pairs], [1], design, None)
        _name_sides(axes, "the first", "the second", design)

    caption = f"With nominal {confidence_level(design)} intervals, which do not allow for the number of pairs."
    title = "Hazard ratios of every pair" if of_hazards else "Differences in every pair"
    return plot(title, caption, paint, height=max(3.0, forest_height(len(pairs), 1) + 0.3))


def subgroup_forest(report: Report, design: Design) -> Plot | None:
    """With everyone as its last row. None without subgroups, and until there is an estimate."""
    subgroups = report.subgroups or ()
    overall = _main(report.comparisons, report, design)
    rows = [*(_main(subgroup.comparisons, report, design) for subgroup in subgroups), overall]
    if not subgroups or all(comparison.estimate is None for row in rows for comparison in row):
        return None
    sizes = [*(subgroup.patients for subgroup in subgroups), report.enrolled]
    names = [*(subgroup.name for subgroup in subgroups), EVERYONE]
    labels = [f"{short(name, 19)} ({size:,})" for name, size in zip(names, sizes, strict=True)]
    comparator = overall[0].versus
    arms = [comparison.arm for comparison in overall]
    styles = [design.arms.index(arm) for arm in arms]
    of_hazards = design.response.kind.compares_hazards
    margin = _margin(report, design, of_hazards)

    def paint(axes: Axes) -> None:
        _draw(axes, labels, list(zip(*rows, strict=True)), styles, design, margin)
        axes.axhline(len(subgroups) - 0.5, color=GREY, linewidth=0.8)
        _name_sides(axes, arms[0] if len(arms) == 1 else "the arm", comparator, design)

    caption = (
        f"With nominal {confidence_level(design)} intervals, and the number of patients in brackets. Two subgroups "
        "need not differ because one interval crosses the line and the other does not."
    )
    if not (design.monitoring.everyone or report.versus):
        caption += " The plan does not test the last row."
    if any(subgroup.closed or subgroup.dropped_arms for subgroup in subgroups):
        caption += " Since an arm was stopped in a subgroup, its last row leans toward the other subgroups."
    title = f"Hazard ratios to {comparator}" if of_hazards else f"Differences from {comparator}"
    height = max(3.0, forest_height(len(labels), len(arms)) + 0.3)
    legend = arms if len(arms) > 1 else []
    return plot(f"{title}, by subgroup", caption + _notes(report, margin), paint, legend, height=height, styles=styles)


def _draw(
    axes: Axes,
    labels: Sequence[str],
    series: Sequence[Sequence[Comparison]],
    styles: Sequence[int],
    design: Design,
    margin: float | None,
) -> None:
    """On the scale that the plan tests. The null is in the middle, so that each half can be named."""
    of_hazards = design.response.kind.compares_hazards
    values = np.array([_hazard_ratios(rows) if of_hazards else _differences(rows, design) for rows in series])
    intervals(axes, labels, list(values), styles=styles)
    _mark_null(axes, 1 if of_hazards else 0, margin)
    shown = floats([*values.ravel(), margin])
    if of_hazards:
        _use_log_axis(axes, _reach(np.log2(shown)))
        axes.set_xlabel("Hazard ratio")
    else:
        axes.set_xlim(-_reach(shown), _reach(shown))
        axes.set_xlabel(difference_label(design))
    for row in np.flatnonzero(np.isnan(values[:, :, 0]).all(axis=0)).tolist():
        axes.text(0.02, row, "too few data", transform=axes.get_yaxis_transform(), va="center", style="italic")


def _reach(values: Array) -> float:
    return 1.08 * float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0


def _use_log_axis(axes: Axes, doublings: float) -> None:
    doublings = max(doublings, 1.1)
    step = np.ceil(np.floor(doublings) / TICKS_A_SIDE)
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(FixedLocator(list(2.0 ** (step * np.arange(-TICKS_A_SIDE, TICKS_A_SIDE + 1)))))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda ratio, _: f"{ratio:.3g}"))
    axes.set_xlim(2**-doublings, 2**doublings)


def _name_sides(axes: Axes, arm: str, comparator: str, design: Design) -> None:
    """A greater hazard means a shorter time."""
    arm_is_right = (design.direction > 0) != design.response.kind.compares_hazards
    left, right = (comparator, arm) if arm_is_right else (arm, comparator)
    style = {"transform": axes.transAxes, "va": "bottom", "size": 8.5}
    axes.text(0.48, 1.01, f"← Favours {short(left, 13)}", None, ha="right", **style)
    axes.text(0.52, 1.01, f"Favours {short(right, 13)} →", None, ha="left", **style)
