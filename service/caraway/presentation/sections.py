"""The closed report's sections. A page shows all of each and adds its plots, and the terminal shows the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from caraway.design import Design
from caraway.presentation import conduct, reports
from caraway.presentation.comparison_grids import comparison_grids
from caraway.presentation.labels import labelled
from caraway.presentation.learned import learned_rule_grids
from caraway.presentation.look_grids import look_grids
from caraway.presentation.monitoring import plan_sentences
from caraway.presentation.text import Grid
from caraway.report.look_schema import Look
from caraway.report.pooled import OpenReport
from caraway.report.schema import Flow, Report, ReportWarning
from caraway.report.verdict import TrialVerdict

#: These warnings stand in the section that they are about. The others bear on the summary, and follow it.
ABOUT_ALLOCATION = {"burn_in", "fallback", "no_band"}
ABOUT_THE_MODEL = {
    *("no_responses", "no_fit", "unidentified", "firth", "no_variance", "zero_dispersion", "overdispersion"),
    *("no_effect_estimate", "extrapolated_mean", "opposite_directions", "few_events"),
}


class Topic(Enum):
    PLAN = auto()
    COMPARISONS = auto()
    LEARNED_RULE = auto()
    ALLOCATION = auto()
    CONDUCT = auto()
    MODEL = auto()


@dataclass(frozen=True)
class Section:
    topic: Topic
    title: str
    grids: Sequence[Grid]
    note: str = ""
    warnings: Sequence[ReportWarning] = ()
    flow: Sequence[Flow] | None = None


def general_warnings(report: Report) -> list[ReportWarning]:
    return [warning for warning in report.warnings if warning.code not in ABOUT_ALLOCATION | ABOUT_THE_MODEL]


def report_sections(
    report: Report, design: Design, looks: Sequence[Look], verdict: TrialVerdict, pooled: OpenReport | None = None
) -> list[Section]:
    """The section on conduct needs the open report, `pooled`."""
    report = labelled(report, design)
    plan = Section(
        Topic.PLAN,
        "The monitoring plan",
        look_grids(looks, design),
        note=" ".join(plan_sentences(design, looks)),
    )
    comparisons = Section(
        Topic.COMPARISONS,
        "Does it work, and for whom?",
        comparison_grids(report, design, verdict),
        note=(
            "These results are design-based. They weight each patient by their chance of their arm, so they hold "
            "even if the model that steers allocation is wrong, or responses drift."
        ),
    )
    results = [plan, comparisons]
    if learned := learned_rule_grids(report, design):
        results.append(Section(Topic.LEARNED_RULE, "Who should get what?", learned))
    allocation = Section(
        Topic.ALLOCATION,
        "Patients, and how they are allocated",
        reports.allocation_grids(report),
        warnings=[warning for warning in report.warnings if warning.code in ABOUT_ALLOCATION],
        flow=report.flow,
    )
    family = design.response.family.replace("_", " ")
    model = Section(
        Topic.MODEL,
        "What the model says",
        reports.model_grids(report),
        note=f"These results hold only if the {family} model is right and responses do not drift.",
        warnings=[warning for warning in report.warnings if warning.code in ABOUT_THE_MODEL],
    )
    if pooled is None:
        return [*results, allocation, model]
    recruitment = Section(
        Topic.CONDUCT, "Recruitment and conduct", conduct.grids(pooled), note="As in the open report."
    )
    return [*results, allocation, recruitment, model]
