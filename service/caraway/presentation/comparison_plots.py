"""A report's plots of how the arms compare."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from caraway.presentation.canvas import (
    FAINT,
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
from caraway.presentation.labels import title_of
from caraway.presentation.monitoring import direction
from caraway.presentation.studies import OVERALL
from caraway.presentation.text import Json, Scale, level, number, stratum_name


def forest(report: Json, design: Json) -> Plot:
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
    (control, *arms) = design["arms"]
    scale = Scale.of(design)
    margin = None if report["measure"] == "mean time" else design["monitoring"].get("margin")

    def paint(axes: Axes) -> None:
        keys = ("estimate", "lower", "upper")
        series = [[[part["comparisons"][k][key] for key in keys] for part in parts] for k in range(len(arms))]
        intervals(axes, labels, [scale.factor * floats(each) for each in series], 1)
        axes.axvline(0, color=INK, linewidth=1)
        if margin:
            axes.axvline(-direction(design) * scale.factor * margin, color=INK, linewidth=1, linestyle="--")
        axes.set_xlabel(_difference_label(design))

    side = "right" if design["response"]["better"] == "higher" else "left"
    cut = f" Only the {MOST_ROWS} largest strata are drawn." if len(report["strata"]) > MOST_ROWS else ""
    caption = f"With nominal {level(design)} intervals. To the {side} of 0 is better than {control}.{cut}"
    caption += " The dashed line is the margin." if margin else ""
    title = f"Differences from {control}" + (", by stratum" if len(parts) > 1 else "")
    return plot(title, caption, paint, arms, 1, max(3.0, forest_height(len(labels), len(arms))))


def _difference_label(design: Json) -> str:
    scale = Scale.of(design)
    return textwrap.fill(f"Difference in {short(scale.short, 50)}{scale.in_units}", 40)


def sequence(curve: Json, report: Json, design: Json) -> Plot:
    k = design["arms"].index(curve["arm"])
    factor = Scale.of(design).factor
    enrolled = curve["enrolled"]
    line, *bounds = (
        factor * floats(curve[key]) for key in ("estimate", "anytime_lower", "anytime_upper", "lower", "upper")
    )

    def paint(axes: Axes) -> None:
        axes.fill_between(enrolled, bounds[0], bounds[1], color=colour(k), alpha=0.13, linewidth=0)
        axes.fill_between(enrolled, bounds[2], bounds[3], color=colour(k), alpha=0.25, linewidth=0)
        axes.plot(enrolled, line, color=colour(k), marker=marker(k), markevery=[-1])
        axes.vlines(enrolled[-1], bounds[0][-1], bounds[1][-1], color=colour(k), linewidth=1)
        axes.axhline(0, color=INK, linewidth=1)
        # The first intervals are so wide that they would leave no room for the rest.
        low = min(0, np.nanmin(bounds[0][-3:]))
        high = max(0, np.nanmax(bounds[1][-3:]))
        if np.isfinite(high - low):
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, low - 1.5 * (high - low)), min(top, high + 1.5 * (high - low)))
        axes.set(xlabel="Patients enrolled", ylabel=_difference_label(design), xlim=(0, enrolled[-1] * 1.02))

    caption = (
        f"The pale band holds at {level(design)} however often it is read, and the dark one only if read once. Each "
        "point uses the patients enrolled by then, with their responses as now known."
    )
    if any(each["code"] == "assumed_chances" for each in report["warnings"]):
        caption += " Imported patients count in the order of their file, which may not be that of enrolment."
    return plot(f"{curve['arm']} against {design['arms'][0]}, over the trial", caption, paint)


def kaplan_meier(curves: Json, enrolled: int, response: Json) -> Plot:
    free = short(response["labels"]["0"], 36) if "labels" in response else "Free of the event"
    arms = curves["arms"]
    moments = curves["moments"]

    def paint(axes: Axes) -> None:
        for arm in arms:
            k = arm["index"]
            corners = (floats(arm["times"]), floats(arm["values"]))
            axes.step(*corners, where="post", color=colour(k), marker=marker(k), markevery=[-1], clip_on=False)
        for horizon in set(curves["horizons"]) - {None}:
            axes.axvline(horizon, color="#9aa5a0", linewidth=0.8)
        end = max(arm["times"][-1] for arm in arms)
        axes.set(
            xlabel=short(title_of(response, "Time"), 60),
            ylabel=free,
            ylim=(0, 1),
            xticks=moments,
            xlim=(0, 1.02 * end or 1),
        )
        axes.grid(axis="y")
        as_percent(axes.yaxis)

        def write(text: str, x: float, row: int, nudge: float = 0, **style: Any) -> None:
            style |= {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
            axes.annotate(text, (x, 0), (nudge, -44 - 13 * row), annotation_clip=False, size=8.5, **style)

        write("Number at risk", 0, 0, -22, ha="right", weight="bold")
        for row, arm in enumerate(arms, 1):
            write(short(arm["name"], 22), 0, row, -22, ha="right", color=colour(arm["index"]))
            for moment, count in zip(moments, arm["at_risk"], strict=True):
                write(number(int(count)), moment, row, ha="center")

    some = (
        f" Only the {curves['patients']:,} patients who could have had these arms count."
        if curves["patients"] < enrolled
        else ""
    )
    caption = (
        "Each patient is weighted by the inverse of their chance of their arm; the numbers at risk are not. An "
        f"upright line marks the horizon of the restricted means.{some}"
    )
    names = [arm["name"] for arm in arms] if [arm["index"] for arm in arms] == list(range(len(arms))) else []
    return plot("Kaplan–Meier curves", caption, paint, names, height=3.2 + 0.18 * len(arms))


def boundaries(curve: Json, looks: Sequence[Json], design: Json) -> Plot:
    plan = design["monitoring"]
    benefit = direction(design)
    first = curve["first"]
    looks = [look for look in looks if look.get("arm") == curve["arm"]]
    taken = [look["information_fraction"] for look in looks]
    now = floats(curve["z"])
    seen = floats([[each["z"] for each in look["comparisons"]] for look in looks]).reshape(len(looks), len(now))

    def paint(axes: Axes) -> None:
        for sign in (benefit,) if plan.get("sides") == 1 else (1, -1):
            axes.plot(curve["fractions"], sign * floats(curve["boundaries"]), "--", color=INK, linewidth=1)
            axes.plot(
                taken, [sign * look["boundary"] for look in looks], "_", color=INK, markersize=16, markeredgewidth=2
            )
        axes.plot(curve["fractions"], benefit * floats(curve["futility"]), ":", color=INK, linewidth=1)
        futility = benefit * floats([look["futility_boundary"] for look in looks])
        axes.plot(taken, futility, "_", color="#9aa5a0", markersize=16, markeredgewidth=2)
        for fraction in plan.get("looks", ()):
            axes.axvline(fraction, color=FAINT, zorder=0)
        for k, z in enumerate(now, first):
            axes.plot(curve["now"], z, marker(k), color=colour(k), markerfacecolor="white", markersize=7)
            axes.plot(taken, seen[:, k - first], color=colour(k), marker=marker(k))
        reach = max(5.0, 1.15 * np.nanmax(np.abs([0, *now, *seen.ravel()])))
        axes.axhline(0, color="#9aa5a0", linewidth=0.8)
        axes.set(
            xlabel="Information",
            ylabel=f"z, {plan['statistic'].replace('_', '-')} test" + (" of the margin" if "margin" in plan else ""),
            ylim=(-reach, reach),
            xlim=(0, max(1, curve["now"], *taken) + 0.04),
        )
        as_percent(axes.xaxis)

    caption = (
        "Filled marks are looks, and bars their boundaries. Dashes are the boundary that the next look would have. "
        "A hollow mark is the present z, which is not a look."
    )
    caption += " Grey bars and dots are for futility." if "futility" in plan else ""
    caption += " Upright lines are the planned looks." if plan.get("looks") else ""
    title = "The statistic against the boundaries" + (f" of {curve['arm']}" if curve["arm"] else "")
    return plot(title, caption, paint, design["arms"][first : first + len(now)], first)
