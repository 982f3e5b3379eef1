"""The plots of a report and of a simulation."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import (
    INK,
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
from caraway.presentation.studies import OVERALL, designs_of
from caraway.presentation.text import Json, stratum_name

MOST_ROWS = 24


def allocation_over_time(curve: Json, arms: Sequence[str]) -> Plot:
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
        f"Solid lines are the shares so far, and dashed lines the present target.{band}",
        paint,
        arms,
    )


def across_covariate(curve: Json, arms: Sequence[str]) -> Plot:
    values, target = curve["values"], floats(curve["target"])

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

    title, caption = (
        f"Probability of each arm by {curve['name']}",
        "The rule at the present fit, averaged over the other covariates.",
    )
    if curve["type"] == "continuous":
        return plot(title, caption, lines, arms)
    return plot(title, caption, dots, arms, height=max(3.0, forest_height(len(values), len(arms))))


def forest(report: Json, better: str) -> Plot:
    strata = sorted(report["strata"], key=lambda each: -each["enrolled"])[:MOST_ROWS]
    parts = [report, *(each for each in report["strata"] if each in strata)]
    several = len(parts) > 1 and len(parts[1]["covariates"]) > 1
    labels = [
        OVERALL,
        *(
            ", ".join(each["covariates"].values()) if several else stratum_name(each["covariates"])
            for each in parts[1:]
        ),
    ]
    arms = [effect["arm"] for effect in report["effects"]]

    def paint(axes: Axes) -> None:
        keys = ("estimate", "lower", "upper")
        intervals(
            axes,
            labels,
            [floats([[part["effects"][k][key] for key in keys] for part in parts]) for k in range(len(arms))],
            1,
        )
        axes.axvline(0, color=INK, linewidth=1)
        axes.set_xlabel(f"Difference in {report['measure']} from control")

    side = "right" if better == "higher" else "left"
    cut = f" Only the {MOST_ROWS} largest strata are drawn." if len(report["strata"]) > MOST_ROWS else ""
    caption = f"Standardised differences with nominal 95% intervals. To the {side} of 0 is better than control.{cut}"
    return plot("Effects by stratum", caption, paint, arms, 1, max(3.0, forest_height(len(labels), len(arms))))


def boundaries(curve: Json, looks: Sequence[Json], report: Json, statistic: str) -> Plot:
    taken, now = (
        [look["information_fraction"] for look in looks],
        floats([each[f"{statistic}_z"] for each in report["effects"]]),
    )
    seen = floats([[each["z"] for each in look["comparisons"]] for look in looks]).reshape(len(looks), len(now))

    def paint(axes: Axes) -> None:
        for sign in (1, -1):
            axes.plot(curve["fractions"], sign * floats(curve["boundaries"]), "--", color=INK, linewidth=1)
            axes.plot(
                taken, [sign * look["boundary"] for look in looks], "_", color=INK, markersize=16, markeredgewidth=2
            )
        for k, z in enumerate(now, 1):
            axes.plot(curve["now"], z, marker(k), color=colour(k), markerfacecolor="white", markersize=7)
            axes.plot(taken, seen[:, k - 1], color=colour(k), marker=marker(k))
        reach = max(5.0, 1.15 * np.nanmax(np.abs([0, *now, *seen.ravel()])))
        axes.axhline(0, color="#9aa5a0", linewidth=0.8)
        axes.set(
            xlabel="Information",
            ylabel=f"z, {statistic} test",
            ylim=(-reach, reach),
            xlim=(0, max(1, curve["now"], *taken) + 0.04),
        )
        as_percent(axes.xaxis)

    caption = (
        "Filled marks are looks, and bars their boundaries. Dashes are the boundary that the next look would have. "
        "A hollow mark is the present z, which is not a look."
    )
    return plot("The statistic against the boundaries", caption, paint, [each["arm"] for each in report["effects"]], 1)


def simulation_plots(result: Json) -> Iterator[Plot]:
    designs, arms = designs_of(result), result["arms"]
    names = [design["design"] for design in designs]
    rates = {
        "Given their best arm": [design["best_arm"] for design in designs],
        **{
            f"Rejection: {arm}": [design["effects"][k]["rejection"]["score"] for design in designs]
            for k, arm in enumerate(arms[1:])
        },
        **{
            f"Coverage: {arm}": [design["effects"][k]["coverage"] for design in designs]
            for k, arm in enumerate(arms[1:])
        },
    }
    yield _rates("Operating characteristics", "Rejection is by the score test.", rates, names)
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
        intervals(axes, list(rates), list(np.stack([mean, mean - 1.96 * error, mean + 1.96 * error], axis=2)), 1)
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
