"""A report's plots of how the arms compare."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from caraway.design import Design
from caraway.design.response import Response
from caraway.presentation.canvas import (
    FAINT,
    GREY,
    INK,
    MOST_ROWS,
    Plot,
    as_percent,
    colour,
    floats,
    forest_height,
    intervals,
    marker,
    plot,
    short,
)
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.studies import OVERALL
from caraway.presentation.text import number, stratum_name
from caraway.report.curves import BoundaryCurve, IntervalSequence, SurvivalPanel
from caraway.report.look_schema import Look
from caraway.report.schema import Report, Stratum, StratumComparison


def _largest_strata(report: Report) -> list[Stratum]:
    """In the report's order."""
    by_size = sorted(range(len(report.strata)), key=lambda index: -report.strata[index].enrolled)
    return [report.strata[index] for index in sorted(by_size[:MOST_ROWS])]


def _stratum_label(stratum: Stratum) -> str:
    """With several covariates there is room only for their levels."""
    levels = stratum.covariates
    return ", ".join(levels.values()) if len(levels) > 1 else stratum_name(levels)


def _difference_label(design: Design) -> str:
    scale = Scale.of(design)
    return textwrap.fill(f"Difference in {short(scale.short, 50)}{scale.in_units}", 40)


def forest(report: Report, design: Design) -> Plot | None:
    """None until there is an estimate."""
    every_part: list[Report | Stratum] = [report, *report.strata]
    if all(comparison.estimate is None for part in every_part for comparison in part.comparisons or ()):
        return None
    strata = _largest_strata(report)
    labels = [OVERALL, *map(_stratum_label, strata)]
    rows: list[Sequence[StratumComparison]] = [report.comparisons or []]
    rows += [stratum.comparisons or [] for stratum in strata]
    control, *arms = design.arms
    factor = Scale.of(design).factor
    # A margin for the hazard ratio has no place on an axis of differences.
    margin = None if design.response.kind.compares_hazards else design.monitoring.margin

    def paint(axes: Axes) -> None:
        series = []
        for of_one_arm in zip(*rows, strict=True):
            series.append(factor * floats([(row.estimate, row.lower, row.upper) for row in of_one_arm]))
        intervals(axes, labels, series, 1)
        axes.axvline(0, color=INK, linewidth=1)
        if margin:
            axes.axvline(-design.direction * factor * margin, color=INK, linewidth=1, linestyle="--")
        axes.set_xlabel(_difference_label(design))

    side = "right" if design.direction > 0 else "left"
    caption = f"With nominal {confidence_level(design)} intervals. To the {side} of 0 is better than {control}."
    if len(strata) < len(report.strata):
        caption += f" Only the {MOST_ROWS} largest strata are drawn."
    if margin:
        caption += " The dashed line is the margin."
    title = f"Differences from {control}, by stratum" if strata else f"Differences from {control}"
    return plot(title, caption, paint, arms, 1, max(3.0, forest_height(len(labels), len(arms))))


def over_the_trial(sequence: IntervalSequence, report: Report, design: Design) -> Plot:
    k = design.arms.index(sequence.arm)
    factor = Scale.of(design).factor
    enrolled = sequence.enrolled
    anytime_lower, anytime_upper = factor * sequence.anytime
    lower, upper = factor * sequence.nominal

    def paint(axes: Axes) -> None:
        axes.fill_between(enrolled, anytime_lower, anytime_upper, color=colour(k), alpha=0.13, linewidth=0)
        axes.fill_between(enrolled, lower, upper, color=colour(k), alpha=0.25, linewidth=0)
        axes.plot(enrolled, factor * sequence.estimate, color=colour(k), marker=marker(k), markevery=[-1])
        axes.vlines(enrolled[-1], anytime_lower[-1], anytime_upper[-1], color=colour(k), linewidth=1)
        axes.axhline(0, color=INK, linewidth=1)
        # The first intervals are so wide that they would leave no room for the rest.
        low = min(0, np.nanmin(anytime_lower[-3:]))
        high = max(0, np.nanmax(anytime_upper[-3:]))
        room = 1.5 * (high - low)
        if np.isfinite(high - low):
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, low - room), min(top, high + room))
        axes.set(xlabel="Patients enrolled", ylabel=_difference_label(design), xlim=(0, enrolled[-1] * 1.02))

    caption = (
        f"The pale band holds at {confidence_level(design)} however often it is read, and the dark one only if read "
        "once. Each point uses the patients enrolled by then, with their responses as now known."
    )
    if any(warning.code == "assumed_chances" for warning in report.warnings):
        caption += " Imported patients count in the order of their file, which may not be that of enrolment."
    return plot(f"{sequence.arm} against {design.arms[0]}, over the trial", caption, paint)


def kaplan_meier(panel: SurvivalPanel, enrolled: int, response: Response) -> Plot:
    def paint(axes: Axes) -> None:
        for curve in panel.curves:
            k = curve.arm_index
            axes.step(
                curve.times,
                curve.survival,
                where="post",
                color=colour(k),
                marker=marker(k),
                markevery=[-1],
                clip_on=False,
            )
        for horizon in set(panel.horizons):
            axes.axvline(horizon, color=GREY, linewidth=0.8)
        end = max(float(curve.times[-1]) for curve in panel.curves)
        axes.set(
            xlabel=short(response.title("Time"), 60),
            ylabel=short(response.labels["0"], 36) if response.labels else "Free of the event",
            ylim=(0, 1),
            xticks=panel.ticks,
            xlim=(0, 1.02 * end or 1),
        )
        axes.grid(axis="y")
        as_percent(axes.yaxis)
        _write_numbers_at_risk(axes, panel)

    caption = (
        "Each patient is weighted by the inverse of their chance of their arm; the numbers at risk are not. An "
        "upright line marks the horizon of the restricted means."
    )
    if panel.patients < enrolled:
        caption += f" Only the {panel.patients:,} patients who could have had these arms count."
    # A legend's colours run on from the first. Where an arm is skipped, the numbers at risk serve as the key.
    skips_an_arm = any(curve.arm_index != place for place, curve in enumerate(panel.curves))
    legend = [] if skips_an_arm else [curve.arm for curve in panel.curves]
    return plot("Kaplan–Meier curves", caption, paint, legend, height=3.2 + 0.18 * len(panel.curves))


def _write_numbers_at_risk(axes: Axes, panel: SurvivalPanel) -> None:
    def write(text: str, x: float, row: int, nudge: float = 0, **style: Any) -> None:
        style |= {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        axes.annotate(text, (x, 0), (nudge, -44 - 13 * row), annotation_clip=False, size=8.5, **style)

    write("Number at risk", 0, 0, -22, ha="right", weight="bold")
    for row, curve in enumerate(panel.curves, 1):
        write(short(curve.arm, 22), 0, row, -22, ha="right", color=colour(curve.arm_index))
        for time, count in zip(panel.ticks, curve.at_risk, strict=True):
            write(number(int(count)), time, row, ha="center")


def boundaries(curve: BoundaryCurve, all_looks: Sequence[Look], design: Design) -> Plot:
    plan = design.monitoring
    benefit = design.direction
    first = curve.first_arm_index
    arms = design.arms[first : first + len(curve.present_z)]
    looks = [look for look in all_looks if look.arm == curve.arm]
    fractions = [look.information_fraction for look in looks]
    efficacy = floats([look.boundary for look in looks])
    futility = floats([look.futility_boundary for look in looks])
    z_at_looks = floats([comparison.z for look in looks for comparison in look.comparisons]).reshape(-1, len(arms))
    z_label = f"z, {plan.statistic.replace('_', '-')} test"
    if plan.margin:
        z_label += " of the margin"

    def paint(axes: Axes) -> None:
        for sign in (benefit,) if plan.sides == 1 else (1, -1):
            axes.plot(curve.fractions, sign * curve.efficacy, "--", color=INK, linewidth=1)
            axes.plot(fractions, sign * efficacy, "_", color=INK, markersize=16, markeredgewidth=2)
        axes.plot(curve.fractions, benefit * curve.futility, ":", color=INK, linewidth=1)
        axes.plot(fractions, benefit * futility, "_", color=GREY, markersize=16, markeredgewidth=2)
        for planned in plan.looks or ():
            axes.axvline(planned, color=FAINT, zorder=0)
        for k, z in enumerate(curve.present_z, first):
            axes.plot(curve.present_fraction, z, marker(k), color=colour(k), markerfacecolor="white", markersize=7)
            axes.plot(fractions, z_at_looks[:, k - first], color=colour(k), marker=marker(k))
        reach = max(5.0, 1.15 * np.nanmax(np.abs([0, *curve.present_z, *z_at_looks.ravel()])))
        axes.axhline(0, color=GREY, linewidth=0.8)
        end = max(1, curve.present_fraction, *fractions)
        axes.set(xlabel="Information", ylabel=z_label, ylim=(-reach, reach), xlim=(0, end + 0.04))
        as_percent(axes.xaxis)

    caption = (
        "Filled marks are looks, and bars their boundaries. Dashes are the boundary that the next look would have. "
        "A hollow mark is the present z, which is not a look."
    )
    if plan.futility:
        caption += " Grey bars and dots are for futility."
    if plan.looks:
        caption += " Upright lines are the planned looks."
    title = "The statistic against the boundaries"
    if curve.arm:
        title += f" of {curve.arm}"
    return plot(title, caption, paint, arms, first)
