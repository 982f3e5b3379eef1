"""A report's plots of how the arms compare."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from caraway.design import Design
from caraway.presentation.canvas import (
    FAINT,
    GREY,
    INK,
    Plot,
    as_percent,
    colour,
    floats,
    marker,
    plot,
    short,
)
from caraway.presentation.forests import difference_label
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.subgroup_names import among
from caraway.presentation.text import number
from caraway.report.curves import BoundaryCurve, IntervalSequence, SurvivalPanel
from caraway.report.look_schema import Look
from caraway.report.schema import Report
from caraway.stats.linalg import Array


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
        axes.set(xlabel="Patients enrolled", ylabel=difference_label(design), xlim=(0, enrolled[-1] * 1.02))

    caption = (
        f"The pale band holds at {confidence_level(design)} however often it is read, and the dark one only if read "
        "once. Each point uses the patients enrolled by then, with their responses as now known."
    )
    if any(warning.code == "assumed_chances" for warning in report.warnings):
        caption += " Imported patients count in the order of their file, which may not be that of enrolment."
    if report.versus or (design.subgroups and sequence.subgroup is None and not design.monitoring.everyone):
        caption += " The plan does not test this comparison."
    title = f"{sequence.arm} against {sequence.versus}{_whom(sequence.subgroup, design)}, over the trial"
    return plot(title, caption, paint)


def _whom(subgroup: str | None, design: Design) -> str:
    """For a title, with a space before it. Without subgroups it goes without saying."""
    return f" {among(subgroup)}" if design.subgroups else ""


def kaplan_meier(panel: SurvivalPanel, enrolled: int, design: Design) -> Plot:
    response = design.response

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
        whose = "patients" if panel.subgroup is None else "patients of the subgroup"
        caption += f" Only the {panel.patients:,} {whose} who could have had these arms count."
    return plot(
        f"Kaplan–Meier curves{_whom(panel.subgroup, design)}",
        caption,
        paint,
        [curve.arm for curve in panel.curves],
        height=3.2 + 0.18 * len(panel.curves),
        styles=[curve.arm_index for curve in panel.curves],
    )


def _write_numbers_at_risk(axes: Axes, panel: SurvivalPanel) -> None:
    def write(text: str, x: float, row: int, nudge: float = 0, **style: Any) -> None:
        style |= {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
        axes.annotate(text, (x, 0), (nudge, -44 - 13 * row), annotation_clip=False, size=8.5, **style)

    write("Number at risk", 0, 0, -22, ha="right", weight="bold")
    for row, curve in enumerate(panel.curves, 1):
        write(short(curve.arm, 22), 0, row, -22, ha="right", color=colour(curve.arm_index))
        for time, count in zip(panel.ticks, curve.at_risk, strict=True):
            write(number(int(count)), time, row, ha="center")


def _at_looks(looks: Sequence[Look], places: Sequence[int], design: Design) -> Array:
    """The information, the boundary and z of the hypotheses in those places, (3, looks, hypotheses)."""
    marks = []
    for look in looks:
        for place in places:
            row = look.comparisons[place]
            if design.subgroups:
                marks.append((row.information_fraction, row.boundary, row.z))
            else:
                marks.append((look.information_fraction, look.boundary, row.z))
    return floats(marks).T.reshape(3, len(looks), len(places))


def _series_of(curve: BoundaryCurve, design: Design) -> tuple[list[str], list[int]]:
    """The legend, and each hypothesis's colour."""
    hypotheses = curve.hypotheses
    if design.has_control:
        return [each.arm for each in hypotheses], [each.arm_index for each in hypotheses]
    pairs = [f"{short(each.arm, 10)} v. {short(each.comparator, 10)}" for each in hypotheses]
    return pairs, list(range(1, len(pairs) + 1))


def boundaries(curve: BoundaryCurve, all_looks: Sequence[Look], design: Design) -> Plot:
    plan = design.monitoring
    benefit = design.direction
    legend, styles = _series_of(curve, design)
    looks = [look for look in all_looks if look.arm == curve.arm]
    fractions, efficacy, z_at_looks = _at_looks(looks, curve.places, design)
    # With subgroups, a look's futility boundary is not that of each hypothesis.
    futility = floats([None if design.subgroups else look.futility_boundary for look in looks])
    z_label = f"z, {plan.statistic.replace('_', '-')} test"
    if plan.margin:
        z_label += " of the margin"

    def paint(axes: Axes) -> None:
        for sign in (benefit,) if plan.sides == 1 else (1, -1):
            axes.plot(curve.fractions, sign * curve.efficacy, "--", color=INK, linewidth=1)
            bars = np.unique(np.c_[fractions.ravel(), sign * efficacy.ravel()], axis=0)
            axes.plot(*bars.T, "_", color=INK, markersize=16, markeredgewidth=2)
        axes.plot(curve.fractions, benefit * curve.futility, ":", color=INK, linewidth=1)
        axes.plot(fractions[:, 0], benefit * futility, "_", color=GREY, markersize=16, markeredgewidth=2)
        for planned in plan.looks or ():
            axes.axvline(planned, color=FAINT, zorder=0)
        for column, (k, z) in enumerate(zip(styles, curve.present_z, strict=True)):
            axes.plot(curve.present_fraction, z, marker(k), color=colour(k), markerfacecolor="white", markersize=7)
            axes.plot(fractions[:, column], z_at_looks[:, column], color=colour(k), marker=marker(k))
        reach = max(5.0, 1.15 * np.nanmax(np.abs([0, *curve.present_z, *z_at_looks.ravel()])))
        axes.axhline(0, color=GREY, linewidth=0.8)
        end = np.nanmax([1, curve.present_fraction, *fractions.ravel()])
        axes.set(xlabel="Information", ylabel=z_label, ylim=(-reach, reach), xlim=(0, end + 0.04))
        as_percent(axes.xaxis)

    caption = (
        "Filled marks are looks, and bars their boundaries. Dashes are the boundary that the next look would have. "
        "A hollow mark is the present z, which is not a look."
    )
    if plan.futility:
        caption += " Dots are for futility." if design.subgroups else " Grey bars and dots are for futility."
    if plan.looks:
        caption += " Upright lines are the planned looks."
    title = "The statistic against the boundaries"
    if curve.arm:
        title += f" of {curve.arm}"
    return plot(title + _whom(curve.subgroup, design), caption, paint, legend, styles=styles)
