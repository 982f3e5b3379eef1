"""A report's plots of how patients are allocated."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from caraway.design import Continuous, Design
from caraway.presentation.allocation_history import change_numbers
from caraway.presentation.canvas import (
    GREY,
    INK,
    Plot,
    as_percent,
    colour,
    forest_height,
    intervals,
    marker,
    plot,
    short,
)
from caraway.report.chances import ChanceCurve
from caraway.report.curves import AllocationCurve, CovariateCurve
from caraway.report.illustrated import IllustratedReport
from caraway.report.schema import AllocationHistory

#: With more arms than this, their ranges would hide each other.
MOST_SHADED = 4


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


def chance_plots(illustrated: IllustratedReport) -> Iterator[Plot]:
    if history := illustrated.report.allocation_history:
        last_patient = max((int(curve.patients.max()) for curve in illustrated.curves.chances), default=0)
        for curve in illustrated.curves.chances:
            yield _chances_over_time(curve, history, illustrated.design, last_patient)


def _chances_over_time(curve: ChanceCurve, history: AllocationHistory, design: Design, last_patient: int) -> Plot:
    # Each run is a level step, from just before its first patient to its last.
    steps = (curve.patients.T - [1, 0]).ravel()
    marks = _changes_in(curve.subgroup, history)
    is_shaded = len(design.arms) <= MOST_SHADED

    def paint(axes: Axes) -> None:
        for k, mean in enumerate(curve.mean):
            if is_shaded:
                ends = (curve.least[k].repeat(2), curve.greatest[k].repeat(2))
                axes.fill_between(steps, *ends, color=colour(k), alpha=0.13, linewidth=0)
            last_open = np.flatnonzero(np.isfinite(mean.repeat(2)))[-1:].tolist()
            axes.plot(steps, mean.repeat(2), color=colour(k), marker=marker(k), markevery=last_open, clip_on=False)
        if history.adapted_after:
            axes.axvline(history.adapted_after, color=GREY, linestyle=":", linewidth=1.2)
        for patient, label in marks.items():
            axes.axvline(patient, color=INK, linestyle="--", linewidth=0.8)
            axes.text(patient, 1.02, label, transform=axes.get_xaxis_transform(), ha="center")
        end = max([last_patient, *marks])
        axes.set(xlabel="Patients enrolled in the trial", ylabel="Chance", ylim=(0, 1), xlim=(0, end * 1.02))
        as_percent(axes.yaxis)

    caption = "The mean recorded chance in each run of patients to whom the arm was open."
    if is_shaded:
        caption += " Shading spans the least and the greatest."
    if history.in_burn_in:
        caption += " The dotted line ends the burn-in, which is drawn at its planned shares."
    if marks:
        caption += " Dashed lines are the numbered changes."
    title = "Chance of each arm over time"
    if design.subgroups:
        title += f", in {curve.subgroup or 'no subgroup'}"
    return plot(title, caption, paint, design.arms)


def _changes_in(subgroup: str | None, history: AllocationHistory) -> dict[int, str]:
    """The numbers of the changes that bear on a subgroup, by the patient after whom they came."""
    numbers = change_numbers(history)
    by_patient = defaultdict(set)
    for change in history.changes:
        if change.after_patient and change.subgroup in (None, subgroup):
            by_patient[change.after_patient].add(numbers[change.ledger_position])
    return {patient: ", ".join(map(str, sorted(together))) for patient, together in by_patient.items()}
