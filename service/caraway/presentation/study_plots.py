"""The plots of a simulation."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import (
    MOST_ROWS,
    Plot,
    as_percent,
    floats,
    forest_height,
    intervals,
    plot,
)
from caraway.presentation.studies import OVERALL, designs_of, has_best_arm
from caraway.presentation.text import Json, stratum_name


def simulation_plots(result: Json) -> Iterator[Plot]:
    designs, arms = designs_of(result), result["arms"]
    names = [design["design"] for design in designs]
    rates = {"Given their best arm": [design["best_arm"] for design in designs]} if has_best_arm(result) else {}
    for k, arm in enumerate(arms[1:]):
        kind = "Power" if result["comparisons"][k]["rejection_is"] == "power" else "Type I error"
        ours, model = ([design[part][k] for design in designs] for part in ("comparisons", "effects"))
        rates |= {
            f"{kind}: {arm}": [each["rejection"] for each in ours],
            f"{kind}, model: {arm}": [each["rejection"]["score"] for each in model],
            f"Coverage: {arm}": [each["coverage"] for each in ours],
            f"Coverage, model: {arm}": [each["coverage"] for each in model],
        }
    caption = "Design-based results, each above the model's score test or Wald interval."
    yield _rates("Operating characteristics", caption, rates, names)
    if result["looks"]:
        stops = {
            f"Look {index + 1}, at {each['information_fraction']:.0%}": [
                design["looks"]["stopping"][index] for design in designs
            ]
            for index, each in enumerate(result["looks"]["stopping"])
        }
        yield _rates("Stopping", "The chance that a boundary is first crossed at each look.", stops, names)
    for design in designs:
        yield _shares(design, arms)


def _rates(title: str, caption: str, rates: dict[str, list[Json]], names: list[str]) -> Plot:
    def paint(axes: Axes) -> None:
        mean, error = (
            floats([[each[key] for each in row] for row in rates.values()]).T for key in ("mean", "mc_error")
        )
        spans = np.stack([mean, mean - 1.96 * error, mean + 1.96 * error], axis=2).clip(0, 1)
        intervals(axes, list(rates), list(spans), 1)
        axes.set_xlim(-0.02, 1.02)
        as_percent(axes.xaxis)

    caption += " Lines are 95% Monte Carlo intervals."
    return plot(title, caption, paint, names, 1, max(3.0, forest_height(len(rates), len(names))))


def _shares(design: Json, arms: Sequence[str]) -> Plot:
    parts = [design["allocation"], *design["strata"][:MOST_ROWS]]
    labels = [OVERALL, *(stratum_name(each["covariates"]) for each in parts[1:])]

    def paint(axes: Axes) -> None:
        intervals(
            axes, labels, [floats([part["quantiles"][k] for part in parts])[:, [2, 0, 4]] for k in range(len(arms))]
        )
        axes.set(xlabel="Share of patients", xlim=(0, 1))
        as_percent(axes.xaxis)

    caption = "The median over simulated trials, and the range that holds 95% of them."
    return plot(
        f"Allocation under {design['design']}",
        caption,
        paint,
        arms,
        height=max(3.0, forest_height(len(parts), len(arms))),
    )
