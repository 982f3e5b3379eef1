"""The tables of a report's design-based comparisons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from caraway.design import Design
from caraway.design.response import Response
from caraway.presentation import intervals
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.text import Columns, Grid, number, p_value, percent, probability, stratum_name
from caraway.report.schema import Comparison, OrdinalComparison, OutcomeReport, Report, SurvivalComparison
from caraway.stats.inference.weighting import LEAST_IN_A_SUBGROUP

Kind = TypeVar("Kind", bound=Comparison)

OUTSIDE = "The plan does not test these comparisons."
AN_AVERAGE = "The plan does not test this average over all patients, which can hide opposite effects."
RETIRED = "Once an arm is stopped in a subgroup, its test in all patients is retired: the results chose the later ones."
DESCRIBES = (
    "P(better) is the probability that the arm is the better of the two, with a flat prior. It describes the data and "
    "decides nothing, as it does not allow for repeated looks or for other comparisons."
)


class Placed(NamedTuple):
    #: None for everyone.
    subgroup: str | None
    comparison: Comparison
    #: Whether its subgroup has too few responses on either arm, which is then why every interval is missing.
    is_too_small: bool = False


def is_among_the_rest(comparison: Comparison, report: Report, design: Design) -> bool:
    """Whether it is one of the other arms' pairs, which follow once the control is dropped."""
    return design.has_control and comparison.versus != (report.versus or design.arms[0])


def comparison_grids(report: Report, design: Design) -> list[Grid]:
    """In everyone."""
    rows = [Placed(None, comparison) for comparison in report.comparisons or ()]
    return [*_grids(rows, report, design, _standing_in_everyone(report, design)), _stratum_grid(report, design)]


def subgroup_comparison_grids(report: Report, design: Design) -> list[Grid]:
    rows = []
    for subgroup in report.subgroups or ():
        responses = {arm.name: count for arm, count in zip(report.arms, subgroup.responded, strict=True)}
        for row in subgroup.comparisons:
            rows.append(
                Placed(subgroup.name, row, min(responses[row.arm], responses[row.versus]) < LEAST_IN_A_SUBGROUP)
            )
    return list(_grids(rows, report, design, OUTSIDE if report.versus else ""))


def _standing_in_everyone(report: Report, design: Design) -> str:
    if report.versus:
        return OUTSIDE
    if design.subgroups and not design.monitoring.everyone:
        return AN_AVERAGE
    return RETIRED if any(subgroup.closed or subgroup.dropped_arms for subgroup in report.subgroups or ()) else ""


def _grids(rows: Sequence[Placed], report: Report, design: Design, standing: str) -> Iterator[Grid]:
    the_rest = [row for row in rows if is_among_the_rest(row.comparison, report, design)]
    if main := [row for row in rows if row not in the_rest]:
        yield from ComparisonTables(main, report, design, standing).grids()
    if the_rest:
        yield from ComparisonTables(the_rest, report, design, OUTSIDE).grids()


@dataclass(frozen=True)
class ComparisonTables:
    """Of comparisons that have the same standing in the plan."""

    rows: Sequence[Placed]
    report: Report
    design: Design
    #: What must be said of that standing. Empty for the plan's own hypotheses.
    standing: str
    #: What is compared, if it is not the primary outcome.
    outcome: OutcomeReport | None = None

    def grids(self) -> Iterator[Grid]:
        kind = self.rows[0].comparison
        if isinstance(kind, SurvivalComparison):
            yield self._hazards()
            yield self._restricted_means()
        else:
            yield self._differences()
            yield self._ratios()
        if isinstance(kind, OrdinalComparison):
            yield self._wins()

    @property
    def _response(self) -> Response:
        return self.design.outcome(self.outcome.name if self.outcome else None)

    @property
    def _scale(self) -> Scale:
        return Scale.of(self.design, self.outcome.name if self.outcome else None)

    @property
    def _comparator(self) -> str | None:
        """None if the rows have several."""
        first, *others = {row.comparison.versus for row in self.rows}
        return None if others else first

    @property
    def _against(self) -> str:
        return f"against {self._comparator}" if self._comparator else "between the arms"

    @property
    def _interval_heading(self) -> str:
        return f"{confidence_level(self.design)} interval"

    def _grid(self, title: str, kind: type[Kind], columns: Columns[Kind], units: str = "", note: str = "") -> Grid:
        naming: Columns[Placed] = {}
        if self.rows[0].subgroup is not None:
            title += ", by subgroup"
            naming["Subgroup"] = lambda row: str(row.subgroup)
        naming["Arm"] = lambda row: row.comparison.arm
        if self._comparator is None:
            naming["Against"] = lambda row: row.comparison.versus
        title += units
        if self.standing in (OUTSIDE, AN_AVERAGE):
            title += " (outside the plan)"
        cells = []
        for row in self.rows:
            assert isinstance(row.comparison, kind)
            figures = {heading: cell(row.comparison) for heading, cell in columns.items()}
            if row.is_too_small:
                figures |= {heading: intervals.TOO_FEW for heading in figures if heading.endswith(" interval")}
            cells.append([*(name(row) for name in naming.values()), *figures.values()])
        return Grid(title, [*naming, *columns], cells, len(naming), note)

    def _tests(self) -> Columns[Comparison]:
        prefix = self._response.kind.test_prefix.capitalize()
        columns: Columns[Comparison] = {f"{prefix}p": lambda row: p_value(row.p_value)}
        if self._is_adjusted():
            columns["p, Holm"] = lambda row: p_value(row.adjusted_p_value)
        if self.outcome is None:
            columns["P(better)"] = lambda row: probability(row.probability_better)
        return columns

    def _is_adjusted(self) -> bool:
        if self.standing == OUTSIDE:
            return len(self.rows) > 1 and any(row.comparison.adjusted_p_value is not None for row in self.rows)
        return self.standing != AN_AVERAGE and len(self.design.look_series[0].hypotheses) > 1

    @property
    def _note_on_tests(self) -> str:
        return "" if self.outcome else f"{self.standing} {DESCRIBES}".strip()

    def _heterogeneity(self) -> Columns[Comparison]:
        if self.outcome or not self.design.covariates or self.rows[0].subgroup is not None:
            return {}
        return {"Heterogeneity p": lambda row: p_value(row.heterogeneity_p_value)}

    def _means(self) -> Columns[Comparison]:
        scale = self._scale
        of_times = self._response.kind.compares_hazards
        # The heading must not be that of the column before it, whatever the arm is called.
        on_comparator = f"On {self._comparator or 'the other'}"
        return {
            "On the arm": lambda row: scale.mean(row.mean),
            on_comparator if on_comparator != "On the arm" else "On the other": lambda row: scale.mean(
                row.control_mean
            ),
            "Difference": lambda row: scale.difference(row.estimate),
            self._interval_heading: lambda row: intervals.difference_interval(row, scale, of_times),
            "Any-time interval": lambda row: intervals.anytime_interval(row, scale, of_times),
        }

    def _ratio_columns(self) -> Columns[Comparison]:
        of_times = self._response.kind.compares_hazards
        return {
            "Ratio": lambda row: number(row.ratio),
            f"Its {self._interval_heading}": lambda row: intervals.ratio_interval(row, of_times, self.outcome),
        }

    def _differences(self) -> Grid:
        scale = self._scale
        columns: Columns[Comparison] = {"Patients": lambda row: number(row.patients), **self._means(), **self._tests()}
        title = f"Differences in {scale.short} {self._against}"
        return self._grid(title, Comparison, columns, scale.in_units, self._note_on_tests)

    def _ratios(self) -> Grid:
        heterogeneity = self._heterogeneity()
        title = "Ratios, and whether the difference varies" if heterogeneity else "Ratios"
        if self.standing == OUTSIDE:
            title = title.replace("Ratios", f"Ratios {self._against}", 1)
        return self._grid(title, Comparison, self._ratio_columns() | heterogeneity)

    def _hazards(self) -> Grid:
        columns: Columns[SurvivalComparison] = {
            "Patients": lambda row: number(row.patients),
            "Hazard ratio": lambda row: number(row.hazard_ratio),
            f"Its {self._interval_heading}": lambda row: intervals.hazard_interval(row, self.outcome or self.report),
            **self._tests(),
            **self._heterogeneity(),
        }
        return self._grid(f"Hazards {self._against}", SurvivalComparison, columns, note=self._note_on_tests)

    def _restricted_means(self) -> Grid:
        columns: Columns[SurvivalComparison] = {
            "Horizon": lambda row: number(row.horizon),
            **self._means(),
            **self._ratio_columns(),
        }
        title = f"Restricted mean times {self._against}"
        return self._grid(title, SurvivalComparison, columns, self._scale.in_units)

    def _wins(self) -> Grid:
        columns: Columns[OrdinalComparison] = {
            "Win probability": lambda row: percent(row.win_probability),
            self._interval_heading: intervals.win_interval,
        }
        title = f"The chance of doing better than a patient on {self._comparator or 'the other arm'}"
        return self._grid(title, OrdinalComparison, columns)


def _stratum_grid(report: Report, design: Design) -> Grid:
    scale = Scale.of(design)
    names_both = not design.has_control or report.versus is not None
    rows = [
        [
            stratum_name(stratum.covariates),
            f"{comparison.arm} against {comparison.versus}" if names_both else comparison.arm,
            number(comparison.patients),
            scale.difference(comparison.estimate),
            intervals.difference_interval(comparison, scale, design.response.kind.compares_hazards),
        ]
        for stratum in report.strata
        for comparison in stratum.comparisons or ()
    ]
    header = ["Stratum", "Arm", "Patients", "Difference", f"{confidence_level(design)} interval"]
    note = "Unlike the subgroups, strata are no hypotheses of the plan." if design.subgroups else ""
    return Grid(f"Differences in {scale.short} by stratum{scale.in_units}", header, rows, 2, note)
