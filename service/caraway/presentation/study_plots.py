"""The plots of a simulation."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import (
    MOST_ROWS,
    Plot,
    as_percent,
    colour,
    floats,
    forest_height,
    intervals,
    marker,
    plot,
)
from caraway.presentation.studies import OVERALL, as_conducted, designs_of, has_best_arm, truths_of, versus
from caraway.presentation.text import Json, stratum_name

MOST_TRUTHS = 6


def headline_plots(result: Json) -> Iterator[Plot]:
    """Power against what patients gain, under each truth that has any power, and then every rejection rate."""
    effective = [
        truth
        for truth in truths_of(result)
        if has_best_arm(truth) and any(each["rejection_is"] == "power" for each in truth["comparisons"])
    ]
    yield from (_trade_off(truth, bool(result["truths"])) for truth in effective[:MOST_TRUTHS])
    if result["truths"]:
        rates = {
            truth["truth_name"] + (f", {arm}" if len(result["arms"]) > 2 else ""): [
                as_conducted(design)["comparisons"][k]["rejection"] for design in designs_of(truth)
            ]
            for truth in truths_of(result)
            for k, arm in enumerate(result["arms"][1:])
        }
        names = [design["design"] for design in designs_of(result)]
        yield _rates("Rejections under each truth", "Power, or where the null is true the type I error.", rates, names)


def _trade_off(truth: Json, named: bool) -> Plot:
    designs = designs_of(truth)
    # With several arms, of the one that the first design most often finds.
    k = max(range(len(truth["comparisons"])), key=lambda k: as_conducted(truth)["comparisons"][k]["rejection"]["mean"])

    def paint(axes: Axes) -> None:
        for index, design in enumerate(map(as_conducted, designs), 1):
            x = design["best_arm"]
            y = design["comparisons"][k]["rejection"]
            errors = 1.96 * floats([y["mc_error"], x["mc_error"]])
            axes.errorbar(x["mean"], y["mean"], *errors, color=colour(index), marker=marker(index), markersize=7)
        axes.set(xlabel="Patients given the arm that is best for them", ylabel="Power")
        # A span of a point or two would make noise look like a trade-off.
        for low_high, set_limits in ((axes.get_xlim(), axes.set_xlim), (axes.get_ylim(), axes.set_ylim)):
            set_limits(max(0, low_high[0] - 0.04), min(1, low_high[1] + 0.04))
        as_percent(axes.xaxis)
        as_percent(axes.yaxis)
        axes.locator_params(nbins=5)
        axes.grid()

    caption = (
        f"For {versus(truth['comparisons'][k])}. Up and to the right is better. Lines are 95% Monte Carlo intervals."
    )
    title = "Power against patients' benefit" + f": {truth['truth_name']}" * named
    return plot(title, caption, paint, [design["design"] for design in designs], 1)


def simulation_plots(result: Json) -> Iterator[Plot]:
    """Under the first truth."""
    designs = designs_of(result)
    arms = result["arms"]
    names = [design["design"] for design in designs]
    rates: dict[str, list[Json]] = {}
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
    yield _rates("Trials run to the end", caption, rates, names)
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
