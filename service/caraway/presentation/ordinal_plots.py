"""An ordinal outcome's distribution by arm."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import INK, Plot, as_percent, plot, short
from caraway.presentation.text import Json


def stacked_bars(report: Json, design: Json) -> Plot | None:
    response = design["response"]
    bars = list[tuple[str, list[float]]]()
    controls = list[list[float]]()
    for each in report["comparisons"]:
        if each["estimate"] is not None:
            # Arms that had other controls get those beside them.
            if each["control_distribution"] not in controls:
                name = f"{each['versus']}, for {each['arm']}" if controls else each["versus"]
                controls.append(each["control_distribution"])
                bars.append((name, controls[-1]))
            bars.append((each["arm"], each["distribution"]))
    if not bars:
        return None
    levels = response["levels"]
    shares = np.array([each for _, each in bars])
    darkness = np.linspace(0.08, 0.92, len(levels))[:: -1 if response["better"] == "higher" else 1]

    def paint(axes: Axes) -> None:
        rows = range(len(bars))
        starts = shares.cumsum(axis=1) - shares
        drawn = []
        for share, start, dark in zip(shares.T, starts.T, darkness, strict=True):
            drawn.append(axes.barh(rows, share, 0.7, start, color=matplotlib.colormaps["Blues"](dark), edgecolor="w"))
            labels = [(f"{100 * each:.0f}" if each >= 0.045 else "") for each in share]
            axes.bar_label(drawn[-1], labels, label_type="center", color="w" if dark > 0.55 else INK, fontsize=8)
        axes.set_yticks(rows, [short(name, 20) for name, _ in bars])
        axes.set(xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5), xlabel="Share of patients")
        as_percent(axes.xaxis)
        names = [short(level, 18) for level in levels]
        columns = 7 if max(map(len, names)) < 4 else 3
        axes.legend(
            drawn, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=1, handlelength=1
        )

    caption = "Lighter is better. Patients are weighted by their chance of their arm, so the arms are comparable."
    return plot(f"{response.get('label', 'The outcome')} by arm", caption, paint, height=1.6 + 0.5 * len(bars))
