"""An ordinal outcome's distribution by arm."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from caraway.design import Design
from caraway.formats.nullable import Vector
from caraway.presentation.canvas import INK, Plot, as_percent, floats, plot, short
from caraway.report.schema import OrdinalComparison, Report

#: A smaller share has no room for its number.
LEAST_LABELLED = 0.045


def _bars(report: Report) -> list[tuple[str, Vector]]:
    """Each bar's name and shares. An arm that is compared among other patients gets another bar, for those."""
    bars: list[tuple[str, Vector]] = []
    drawn: dict[str, list[Vector]] = {}
    for row in report.comparisons or ():
        if not isinstance(row, OrdinalComparison) or row.estimate is None:
            continue
        for arm, other, shares in (
            (row.versus, row.arm, row.control_distribution),
            (row.arm, row.versus, row.distribution),
        ):
            earlier = drawn.setdefault(arm, [])
            if shares not in earlier:
                bars.append((f"{arm}, for {other}" if earlier else arm, shares))
                earlier.append(shares)
    return bars


def stacked_bars(report: Report, design: Design) -> Plot | None:
    """None for any other outcome, and until there is a comparison."""
    response = design.response
    levels = response.levels
    bars = _bars(report)
    if not levels or not bars:
        return None
    shares = floats([distribution for _, distribution in bars])
    darkness = np.linspace(0.08, 0.92, len(levels))
    if response.better == "higher":
        darkness = darkness[::-1]

    def paint(axes: Axes) -> None:
        rows = range(len(bars))
        starts = shares.cumsum(axis=1) - shares
        segments = []
        for widths, lefts, dark in zip(shares.T, starts.T, darkness, strict=True):
            segment = axes.barh(rows, widths, 0.7, lefts, color=matplotlib.colormaps["Blues"](dark), edgecolor="w")
            labels = [f"{100 * width:.0f}" if width >= LEAST_LABELLED else "" for width in widths]
            axes.bar_label(segment, labels, label_type="center", color="w" if dark > 0.55 else INK, fontsize=8)
            segments.append(segment)
        axes.set_yticks(rows, [short(name, 20) for name, _ in bars])
        axes.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5), xlabel="Share of patients")
        as_percent(axes.xaxis)
        names = [short(level, 18) for level in levels]
        columns = 7 if max(map(len, names)) < 4 else 3
        axes.legend(
            segments, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=1, handlelength=1
        )

    caption = "Lighter is better. Patients are weighted by their chance of their arm, so the arms are comparable."
    return plot(f"{response.label or 'The outcome'} by arm", caption, paint, height=1.6 + 0.5 * len(bars))
