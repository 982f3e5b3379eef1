"""The tables of a trial's looks, and of its re-randomisation tests."""

from collections.abc import Sequence
from typing import NamedTuple

from caraway.design import Design
from caraway.presentation.monitoring import DECISIONS, sidedness
from caraway.presentation.scale import Scale
from caraway.presentation.text import UNKNOWN, Columns, Grid, grid_of, interval, number, p_value, percent
from caraway.presentation.times import up_to
from caraway.report.look_schema import Look, LookComparison, Rerandomisation, RerandomisedComparison
from caraway.report.verdict import stops
from caraway.report.verdict.follow_up import short_of_horizon


class LookRow(NamedTuple):
    look: Look
    comparison: LookComparison

    @property
    def information_fraction(self) -> float:
        """The comparison's own. Under methods 1 and 2 it has none, but the look's."""
        own = self.comparison.information_fraction
        return self.look.information_fraction if own is None else own

    @property
    def boundary(self) -> float | None:
        return self.look.boundary if self.comparison.information_fraction is None else self.comparison.boundary

    @property
    def futility_boundary(self) -> float | None:
        return None if self.boundary is None else self.look.futility_boundary


def look_grids(looks: Sequence[Look], design: Design) -> list[Grid]:
    rows = [LookRow(look, comparison) for look in looks for comparison in look.comparisons]
    return [
        _findings_grid(rows, design),
        *([] if design.has_control else [_ranks_grid(looks)]),
        _probabilities_grid(rows, design),
        _estimates_grid(rows, design),
        _stopping_grid(looks, rows, design),
    ]


def _look_name(look: Look) -> str:
    notes = []
    if look.final:
        notes.append("final")
    if look.deviation:
        notes.append("a deviation")
    return f"{look.number} ({', '.join(notes)})" if notes else str(look.number)


def _naming_columns(design: Design) -> Columns[LookRow]:
    columns: Columns[LookRow] = {"Look": lambda row: _look_name(row.look)}
    if design.subgroups:
        columns["Subgroup"] = lambda row: row.comparison.subgroup or "Everyone"
    columns["Arm"] = lambda row: row.comparison.arm
    if not design.has_control:
        columns["Against"] = lambda row: row.comparison.versus
    return columns


def _finding(row: LookComparison, design: Design) -> str:
    if row.decision == "not_estimable" and row.subgroup:
        return "Too little data to test"
    # A look records a null conditional power once the arm or the control has been dropped.
    is_dropped = "conditional_power" in row.model_fields_set and row.conditional_power is None
    if row.decision == "continue" and is_dropped:
        return DECISIONS["not_significant"]
    has_direction = row.crossed and row.decision != "arms_differ"
    holds_to = short_of_horizon([row.followed_to], design) if has_direction else None
    return DECISIONS[row.decision].format(versus=row.versus) + up_to(holds_to, design.response)


def _findings_grid(rows: Sequence[LookRow], design: Design) -> Grid:
    def on_the_scale_of_z(boundary: float | None) -> str:
        return number(boundary and design.direction * boundary)

    columns = _naming_columns(design)
    columns["Finding"] = lambda row: _finding(row.comparison, design)
    labels = len(columns)
    columns["Information"] = lambda row: percent(row.information_fraction, 0)
    columns["z"] = lambda row: number(row.comparison.z)
    if design.monitoring.sides == 1:
        columns["Boundary"] = lambda row: on_the_scale_of_z(row.boundary)
    else:
        columns["Boundary"] = lambda row: _either_way(row.boundary)
    if any(row.futility_boundary is not None for row in rows):
        columns["Futility boundary"] = lambda row: on_the_scale_of_z(row.futility_boundary)
    if not design.subgroups:
        return grid_of("Looks", columns, rows, labels)
    columns["Alpha"] = lambda row: number(row.comparison.alpha)
    note = (
        "Information is of what was planned for the subgroup. Alpha is the test's share over all the looks, with what "
        "the tests that crossed have passed on to it."
    )
    return grid_of("Looks", columns, rows, labels, note)


def _either_way(boundary: float | None) -> str:
    return UNKNOWN if boundary is None else f"±{number(boundary)}"


def _ranks_grid(looks: Sequence[Look]) -> Grid:
    columns: Columns[Look] = {
        "Look": _look_name,
        "Best": lambda look: look.best or "None shown",
        "Worst": lambda look: look.worst or "None shown",
        "Boundary": lambda look: _either_way(look.best_boundary),
    }
    note = (
        "The best arm crosses this boundary against every other, and the worst likewise. It is lower than one pair's "
        "if there are more than two arms, as several pairs must cross it at once."
    )
    return grid_of("The best and the worst arm", columns, looks, 3, note)


def _near_certainty(value: float | None) -> str:
    """With enough decimals to tell an early boundary from the probability beside it."""
    if value is None or 0.00001 <= value <= 0.99999:
        return percent(value, 3)
    return ">99.999%" if value > 0.5 else "<0.001%"


def _probabilities_grid(rows: Sequence[LookRow], design: Design) -> Grid:
    columns = _naming_columns(design)
    labels = len(columns)
    claim = "non-inferior" if design.monitoring.margin else "better"
    columns[f"Probability that it is {claim}"] = lambda row: _near_certainty(row.comparison.probability_better)
    columns["Needed to cross"] = lambda row: _near_certainty(row.comparison.boundary_probability)
    note = "These are z and its boundary on another scale, with a flat prior."
    if design.monitoring.sides != 1:
        note += " An arm crosses as worse when its probability is as near to 0."
    tested = [row for row in rows if row.comparison.probability_better is not None]
    return grid_of("The looks as probabilities", columns, tested, labels, note)


def _estimates_grid(rows: Sequence[LookRow], design: Design) -> Grid:
    scale = Scale.of(design)
    columns = _naming_columns(design)
    labels = len(columns)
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
    return grid_of(f"Estimates at each look{scale.in_units}", columns, estimated, labels)


def _test_of(row: LookRow) -> tuple[str, str, str | None]:
    return row.comparison.arm, row.comparison.versus, row.comparison.subgroup


def _stopping_grid(looks: Sequence[Look], rows: Sequence[LookRow], design: Design) -> Grid:
    scale = Scale.of(design)
    columns = _naming_columns(design)
    labels = len(columns)
    if any(row.comparison.adjusted_hazard_ratio is not None for row in rows):
        columns["Hazard ratio"] = lambda row: number(row.comparison.adjusted_hazard_ratio)
        columns["Its interval"] = lambda row: interval(
            row.comparison.adjusted_hazard_ratio_lower, row.comparison.adjusted_hazard_ratio_upper
        )
    columns["Difference"] = lambda row: scale.difference(row.comparison.adjusted_estimate)
    columns["Interval"] = lambda row: scale.interval(row.comparison.adjusted_lower, row.comparison.adjusted_upper)
    columns[f"{sidedness(design).capitalize()} p"] = lambda row: p_value(row.comparison.overall_p_value)
    # The tests are listed as the latest looks list them.
    last_place = {_test_of(row): place for place, row in enumerate(rows)}
    stopped = [LookRow(look, comparison) for look, comparison in stops(looks).values()]
    stopped.sort(key=lambda row: last_place[_test_of(row)])
    return grid_of(f"Adjusted for stopping{scale.in_units}", columns, stopped, labels)


class RerandomisedRow(NamedTuple):
    test: Rerandomisation
    comparison: RerandomisedComparison


def rerandomisation_grid(tests: Sequence[Rerandomisation]) -> Grid:
    rows = [RerandomisedRow(test, comparison) for test in tests for comparison in test.comparisons]
    columns: Columns[RerandomisedRow] = {}
    if any(row.comparison.subgroup for row in rows):
        columns["Subgroup"] = lambda row: row.comparison.subgroup or "Everyone"
    columns["Arm"] = lambda row: row.comparison.arm
    if len({row.comparison.versus for row in rows}) > 1:
        columns["Against"] = lambda row: row.comparison.versus
    labels = len(columns)
    columns["z"] = lambda row: number(row.comparison.z)
    columns["p"] = lambda row: number(row.comparison.p_value)
    columns["Monte Carlo error"] = lambda row: number(row.comparison.mc_error)
    columns["p, Holm"] = lambda row: number(row.comparison.adjusted_p_value)
    columns["Replicates"] = lambda row: str(row.test.replicates)
    columns["Seed"] = lambda row: str(row.test.seed)
    columns["Ledger position"] = lambda row: str(row.test.data_position)
    return grid_of("Re-randomisation tests", columns, rows, labels)
