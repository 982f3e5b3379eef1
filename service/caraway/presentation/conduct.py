"""The open report's sentences, tables and plot. The closed report repeats them."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from caraway.presentation.canvas import INK, Plot, colour, plot
from caraway.presentation.text import UNKNOWN, Grid, Json, number, percent

CONDUCT = {
    "withdrawn": "Patients withdrawn",
    "withdrawn_without_response": "Of those, with no response",
    "randomised_in_error": "Patients randomised in error",
    "manual": "Patients allocated by hand",
    "imported": "Patients imported from elsewhere",
    "response_corrections": "Responses corrected or retracted",
    "covariate_corrections": "Corrections of covariates",
    "unblinded": "Patients unblinded",
    "unblindings": "Unblindings, with repeats",
}


def _patients(count: int) -> str:
    return f"{count:,} patient{'s have' if count != 1 else ' has'}"


def sentences(pooled: Json) -> Iterator[str]:
    n = pooled["enrolled"]
    target = None if pooled["site"] else pooled["max_patients"]
    share = f", which is {percent(n / target, 0)} of the {target:,} planned" if target else ""
    active = sum(site["enrolled"] > 0 for site in pooled["sites"])
    where = f" {active} of {len(pooled['sites'])} sites have enrolled." if len(pooled["sites"]) > 1 else ""
    yield f"{_patients(n)} been enrolled{share}.{where}"
    if not n:
        return
    outcome = f" for {pooled['outcome']}" if pooled["outcome"] else ""
    overdue = f" {_patients(pooled['overdue'])} one overdue." if pooled["due_days"] is not None else ""
    share = percent(pooled["completeness"], 0)
    yield f"{_patients(pooled['responded'])} a response{outcome}, which is {share} of them.{overdue}"
    if pooled["events"] is not None:
        planned = f", of the {pooled['max_events']:,} planned" if pooled["max_events"] and not pooled["site"] else ""
        yield f"{_patients(pooled['events'])} had the event{planned}."
    yield f"{_patients(pooled['withdrawn'])} withdrawn, and {_patients(pooled['unblinded'])} been unblinded."


def plots(pooled: Json) -> Iterator[Plot]:
    days = pooled["recruitment"]
    target = None if pooled["site"] else pooled["max_patients"]
    if not days:
        return
    dates = np.array([each["date"] for each in days], "datetime64[D]")
    # A week at least, so that the axis is in days.
    end = max(np.datetime64(pooled["date"]), dates[-1])
    start = min(dates[0] - 1, end - 7)
    undated = days[0]["total"] - days[0]["enrolled"]
    totals = [undated, *(each["total"] for each in days), pooled["enrolled"]]

    def paint(axes: Axes) -> None:
        axes.step(
            [start, *dates, end], totals, where="post", color=colour(1), marker="o", markevery=[-1], clip_on=False
        )
        if target:
            axes.axhline(target, color=INK, linestyle="--", linewidth=1)
        axes.set(ylabel="Patients enrolled", ylim=(0, 1.05 * max(target or 0, totals[-1])))
        ticks = np.arange(end, start - 1, -(1 + (end - start).astype(int) // 4))
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(axis="y")

    caption = "The total at the end of each day." + (" The dashed line is the target." if target else "")
    yield plot("Recruitment", caption + (" It starts from those imported with no date." if undated else ""), paint)


def grids(pooled: Json) -> Iterator[Grid]:
    total: Json = {**pooled, "name": "All sites", "target": None}
    rows = [*pooled["sites"], *([total] if len(pooled["sites"]) > 1 else [])]
    yield Grid(
        "By site",
        [
            "Site",
            "Enrolled",
            "With a response",
            "Outstanding",
            "Withdrawn",
            "Corrections",
            "Unblinded",
            "Last enrolment",
        ],
        [
            [
                each["name"],
                number(each["enrolled"]) + (f" of {each['target']:,}" if each["target"] else ""),
                f"{each['responded']:,} ({percent(each['completeness'], 0)})" if each["enrolled"] else UNKNOWN,
                number(each["outstanding"]) + (f" ({each['overdue']:,} overdue)" if each["overdue"] else ""),
                number(each["withdrawn"]),
                number(each["response_corrections"] + each["covariate_corrections"]),
                number(each["unblinded"]),
                each["last_enrolled_on"] or UNKNOWN,
            ]
            for each in rows
        ],
    )
    counts = {"Responses outstanding": pooled["outstanding"]} | {label: pooled[key] for key, label in CONDUCT.items()}
    yield Grid("Conduct", ["What", "Count"], [[label, number(count)] for label, count in counts.items()])


def baseline_grid(pooled: Json) -> Grid:
    return Grid(
        "Baseline covariates: mean (SD), or patients (share)",
        ["Covariate", "All patients"],
        [
            [f"{each['label']}: {each['level']}", f"{each['count']:,} ({percent(each['mean'], 0)})"]
            if each["level"]
            else [each["label"], f"{number(each['mean'])} ({number(each['sd'])})"]
            for each in pooled["baseline"]
        ],
    )
