"""A report's plots of how patients are allocated."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import (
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
from caraway.presentation.text import Json


def allocation_over_time(curve: Json, arms: Sequence[str], imported: bool) -> Plot:
    def paint(axes: Axes) -> None:
        for k, observed in enumerate(curve["observed"]):
            if curve["band"]:
                axes.fill_between(
                    curve["band_patients"], *floats(curve["band"][k]), color=colour(k), alpha=0.13, linewidth=0
                )
            if curve["target"][k] is not None:
                axes.axhline(curve["target"][k], color=colour(k), linestyle="--", linewidth=1)
            axes.plot(curve["patients"], observed, color=colour(k), marker=marker(k), markevery=[-1], clip_on=False)
        axes.set(
            xlabel="Patients enrolled", ylabel="Share of patients", ylim=(0, 1), xlim=(0, curve["patients"][-1] * 1.02)
        )
        as_percent(axes.yaxis)

    band = " Shading is the 95% band at the present fit, allowing for the burn-in." if curve["band"] else ""
    return plot(
        "Allocation over time",
        f"Solid lines are the shares so far, and dashed lines the present target.{band}"
        + " Imported patients count in the order of their file." * imported,
        paint,
        arms,
    )


def across_covariate(curve: Json, arms: Sequence[str]) -> Plot:
    values = curve["values"]
    target = floats(curve["target"])

    def lines(axes: Axes) -> None:
        for k, shares in enumerate(target):
            axes.plot(floats(values), shares, color=colour(k), marker=marker(k), markevery=10, markersize=4)
        axes.set(xlabel=short(curve["name"], 50), ylabel="Probability", ylim=(0, 1))
        axes.grid(axis="y")
        as_percent(axes.yaxis)

    def dots(axes: Axes) -> None:
        intervals(axes, values, [np.column_stack([shares, np.zeros_like(shares), shares]) for shares in target])
        axes.set(xlabel="Probability", xlim=(0, 1))
        as_percent(axes.xaxis)

    title = f"Probability of each arm by {curve['name']}"
    caption = "The rule at the present fit, averaged over the other covariates."
    if curve["type"] == "continuous":
        return plot(title, caption, lines, arms)
    return plot(title, caption, dots, arms, height=max(3.0, forest_height(len(values), len(arms))))
