"""The tables of a trial's looks, and of its re-randomisation tests."""

from collections.abc import Sequence
from typing import NamedTuple

from caraway.design import Design
from caraway.presentation.monitoring import DECISIONS, sidedness
from caraway.presentation.scale import Scale
from caraway.presentation.text import Columns, Grid, grid_of, interval, number, p_value, percent
from caraway.report.look_schema import Look, LookComparison, Rerandomisation
from caraway.report.verdict import stops


class LookRow(NamedTuple):
    look: Look
    comparison: LookComparison


def look_grids(looks: Sequence[Look], design: Design) -> list[Grid]:
    rows = [LookRow(look, comparison) for look in looks for comparison in look.comparisons]
    return [_findings_grid(rows, design), _estimates_grid(rows, design), _stopping_grid(looks, rows, design)]


def _look_name(look: Look) -> str:
    notes = []
    if look.final:
        notes.append("final")
    if look.deviation:
        notes.append("a deviation")
    return f"{look.number} ({', '.join(notes)})" if notes else str(look.number)


def _naming_columns() -> Columns[LookRow]:
    return {"Look": lambda row: _look_name(row.look), "Arm": lambda row: row.comparison.arm}


def _finding(row: LookComparison) -> str:
    # A look records a null conditional power once the arm or the control has been dropped.
    is_dropped = "conditional_power" in row.model_fields_set and row.conditional_power is None
    if row.decision == "continue" and is_dropped:
        return DECISIONS["not_significant"]
    return DECISIONS[row.decision].format(versus=row.versus)


def _findings_grid(rows: Sequence[LookRow], design: Design) -> Grid:
    def on_the_scale_of_z(boundary: float | None) -> str:
        return number(boundary and design.direction * boundary)

    columns = _naming_columns()
    columns["Finding"] = lambda row: _finding(row.comparison)
    columns["Information"] = lambda row: percent(row.look.information_fraction, 0)
    columns["z"] = lambda row: number(row.comparison.z)
    if design.monitoring.sides == 1:
        columns["Boundary"] = lambda row: on_the_scale_of_z(row.look.boundary)
    else:
        columns["Boundary"] = lambda row: f"±{number(row.look.boundary)}"
    if any(row.look.futility_boundary is not None for row in rows):
        columns["Futility boundary"] = lambda row: on_the_scale_of_z(row.look.futility_boundary)
    return grid_of("Looks", columns, rows, labels=3)


def _estimates_grid(rows: Sequence[LookRow], design: Design) -> Grid:
    scale = Scale.of(design)
    columns = _naming_columns()
    if any(row.comparison.hazard_ratio is not None for row in rows):
        columns["Hazard ratio"] = lambda row: number(row.comparison.hazard_ratio)
        columns["Its repeated interval"] = lambda row: interval(
            row.comparison.repeated_hazard_ratio_lower, row.comparison.repeated_hazard_ratio_upper
        )
    columns["Difference"] = lambda row: scale.difference(row.comparison.estimate)
    columns["Repeated interval"] = lambda row: scale.interval(
        row.comparison.repeated_lower, row.comparison.repeated_upper
    )
    if any(row.comparison.conditional_power is not None for row in rows):
        columns["Conditional power, at the trend"] = lambda row: percent(row.comparison.conditional_power, 0)
    if any(row.comparison.planned_conditional_power is not None for row in rows):
        columns["At the planned effect"] = lambda row: percent(row.comparison.planned_conditional_power, 0)
    estimated = [row for row in rows if row.comparison.std_error is not None]
    return grid_of(f"Estimates at each look{scale.in_units}", columns, estimated, labels=2)


def _stopping_grid(looks: Sequence[Look], rows: Sequence[LookRow], design: Design) -> Grid:
    scale = Scale.of(design)
    columns = _naming_columns()
    if any(row.comparison.adjusted_hazard_ratio is not None for row in rows):
        columns["Hazard ratio"] = lambda row: number(row.comparison.adjusted_hazard_ratio)
        columns["Its interval"] = lambda row: interval(
            row.comparison.adjusted_hazard_ratio_lower, row.comparison.adjusted_hazard_ratio_upper
        )
    columns["Difference"] = lambda row: scale.difference(row.comparison.adjusted_estimate)
    columns["Interval"] = lambda row: scale.interval(row.comparison.adjusted_lower, row.comparison.adjusted_upper)
    columns[f"{sidedness(design).capitalize()} p"] = lambda row: p_value(row.comparison.overall_p_value)
    # The arms are listed as the latest looks list them.
    last_place = {row.comparison.arm: place for place, row in enumerate(rows)}
    stopped = [LookRow(look, comparison) for look, comparison in stops(looks).values()]
    stopped.sort(key=lambda row: last_place[row.comparison.arm])
    return grid_of(f"Adjusted for stopping{scale.in_units}", columns, stopped, labels=2)


def rerandomisation_grid(tests: Sequence[Rerandomisation]) -> Grid:
    rows = [
        [
            comparison.arm,
            number(comparison.z),
            number(comparison.p_value),
            number(comparison.mc_error),
            number(comparison.adjusted_p_value),
            str(test.replicates),
            str(test.seed),
            str(test.data_position),
        ]
        for test in tests
        for comparison in test.comparisons
    ]
    header = ["Arm", "z", "p", "Monte Carlo error", "p, Holm", "Replicates", "Seed", "Ledger position"]
    return Grid("Re-randomisation tests", header, rows)
