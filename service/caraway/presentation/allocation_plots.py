"""A report's plots of how patients are allocated."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.design import Continuous
from caraway.presentation.canvas import Plot, as_percent, colour, forest_height, intervals, marker, plot, short
from caraway.report.curves import AllocationCurve, CovariateCurve


def allocation_over_time(curve: AllocationCurve, arms: Sequence[str], any_imported: bool) -> Plot:
    has_band = len(curve.band_patients) > 0

    def paint(axes: Axes) -> None:
        for k, observed in enumerate(curve.observed):
            if has_band:
                axes.fill_between(curve.band_patients, *curve.band[k], color=colour(k), alpha=0.13, linewidth=0)
            if np.isfinite(curve.target[k]):
                axes.axhline(curve.target[k], color=colour(k), linestyle="--", linewidth=1)
            axes.plot(curve.patients, observed, color=colour(k), marker=marker(k), markevery=[-1], clip_on=False)
        axes.set(
            xlabel="Patients enrolled", ylabel="Share of patients", ylim=(0, 1), xlim=(0, curve.patients[-1] * 1.02)
        )
        as_percent(axes.yaxis)

    caption = "Solid lines are the shares so far, and dashed lines the present target."
    if has_band:
        caption += " Shading is the 95% band at the present fit, allowing for the burn-in."
    if any_imported:
        caption += " Imported patients count in the order of their file."
    return plot("Allocation over time", caption, paint, arms)


def across_covariate(curve: CovariateCurve, covariate_title: str, arms: Sequence[str]) -> Plot:
    title = f"Probability of each arm by {covariate_title}"
    caption = "The rule at the present fit, averaged over the other covariates."

    def paint_lines(axes: Axes) -> None:
        for k, shares in enumerate(curve.target):
            axes.plot(curve.values, shares, color=colour(k), marker=marker(k), markevery=10, markersize=4)
        axes.set(xlabel=short(covariate_title, 50), ylabel="Probability", ylim=(0, 1))
        axes.grid(axis="y")
        as_percent(axes.yaxis)

    if isinstance(curve.covariate, Continuous):
        return plot(title, caption, paint_lines, arms)
    levels = curve.covariate.levels

    def paint_dots(axes: Axes) -> None:
        # Each is a dot on a stem from 0.
        stems = [np.column_stack([shares, np.zeros_like(shares), shares]) for shares in curve.target]
        intervals(axes, levels, stems)
        axes.set(xlabel="Probability", xlim=(0, 1))
        as_percent(axes.xaxis)

    return plot(title, caption, paint_dots, arms, height=max(3.0, forest_height(len(levels), len(arms))))
