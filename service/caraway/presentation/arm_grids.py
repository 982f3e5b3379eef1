"""The arms side by side: in each subgroup, and ranked."""

import math

from caraway.design import Design
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.subgroup_names import conditions_of
from caraway.presentation.text import UNKNOWN, Columns, Grid, grid_of, interval, number, probability
from caraway.report.schema import RankedArm, Report, SubgroupReport


def _measure(design: Design) -> str:
    return "restricted mean time" if design.response.kind.compares_hazards else Scale.of(design).short


def _unit(design: Design) -> str:
    """Of a mean. A chance has its percent sign."""
    return "" if design.response.kind.is_proportion else Scale.of(design).in_units


def subgroup_grid(report: Report, design: Design) -> Grid:
    scale = Scale.of(design)
    rows = []
    for subgroup in report.subgroups or ():
        naming = [subgroup.name, conditions_of(subgroup.name, design)]
        for mean, enrolled, responded in zip(subgroup.means, subgroup.enrolled, subgroup.responded, strict=True):
            arm = mean.arm + _state_of(mean.arm, subgroup, report)
            ends = interval(mean.lower, mean.upper, scale.mean)
            rows.append([*naming, arm, number(enrolled), number(responded), scale.mean(mean.mean), ends])
            naming = ["", ""]
    measure = _measure(design)
    header = ["Subgroup", "Who is in it", "Arm", "Patients", "Responses", measure[0].upper() + measure[1:]]
    note = (
        "Patients are in a subgroup by their covariates as randomised. The means are weighted, as the differences are."
    )
    if design.response.kind.compares_hazards:
        note += " Each runs to the horizon of its comparison."
    title = f"Each arm in each subgroup{_unit(design)}"
    return Grid(title, [*header, f"{confidence_level(design)} interval"], rows, 3, note)


def _state_of(arm: str, subgroup: SubgroupReport, report: Report) -> str:
    if subgroup.closed:
        return " (closed)"
    return " (dropped)" if arm in (*subgroup.dropped_arms, *report.dropped_arms) else ""


def ranking_grids(report: Report, design: Design) -> list[Grid]:
    """None for an arm and its control, as their comparison says it all."""
    ranking = report.ranking or ()
    if (design.has_control and len(ranking) < 3) or all(arm.mean is None for arm in ranking):
        return []
    scale = Scale.of(design)
    measure = _measure(design)

    def place(arm: RankedArm) -> tuple[float, str]:
        return math.inf if arm.mean is None else -design.direction * arm.mean, arm.arm

    def std_error(arm: RankedArm) -> str:
        return UNKNOWN if arm.std_error is None else scale.difference(arm.std_error)

    columns: Columns[RankedArm] = {
        "Arm": lambda arm: f"{arm.arm} (dropped)" if arm.arm in report.dropped_arms else arm.arm,
        measure[0].upper() + measure[1:]: lambda arm: scale.mean(arm.mean),
        "Standard error": std_error,
        "P(best)": lambda arm: probability(arm.probability_best),
        "P(worst)": lambda arm: probability(arm.probability_worst),
    }
    note = (
        "P(best) and P(worst) are probabilities with a flat prior. They describe the data and decide nothing, as they "
        "do not allow for repeated looks."
    )
    if report.dropped_arms or design.added_arms:
        note += " The arms were not all open at the same times, so their means may be of different patients."
    if design.subgroups:
        note += " The best arm on average need not be the best in each subgroup."
    return [
        grid_of(f"The arms in order of their results{_unit(design)}", columns, sorted(ranking, key=place), note=note)
    ]
