"""The plot of recruitment, which both reports show."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from caraway.presentation.canvas import INK, Plot, colour, plot
from caraway.presentation.conduct import enrolment_target
from caraway.report.pooled import OpenReport


def recruitment_plots(pooled: OpenReport) -> list[Plot]:
    """One, or none until a patient has a date."""
    days = pooled.recruitment
    if not days:
        return []
    target = enrolment_target(pooled)
    dates = np.array([day.date for day in days], "datetime64[D]")
    end = max(np.datetime64(pooled.date), dates[-1])
    # A week at least, so that the axis is in days.
    start = min(dates[0] - 1, end - 7)
    undated = days[0].total - days[0].enrolled
    totals = [undated, *(day.total for day in days), pooled.enrolled]

    def paint(axes: Axes) -> None:
        axes.step(
            [start, *dates, end], totals, where="post", color=colour(1), marker="o", markevery=[-1], clip_on=False
        )
        if target:
            axes.axhline(target, color=INK, linestyle="--", linewidth=1)
        axes.set(ylabel="Patients enrolled", ylim=(0, 1.05 * max(target or 0, totals[-1])))
        days_between_ticks = 1 + (end - start).astype(int) // 4
        ticks = np.arange(end, start - 1, -days_between_ticks)
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(axis="y")

    caption = "The total at the end of each day."
    if target:
        caption += " The dashed line is the target."
    if undated:
        caption += " It starts from those imported with no date."
    return [plot("Recruitment", caption, paint)]
