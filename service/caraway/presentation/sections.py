"""The closed report's sections. A page shows all of each and adds its plots, and the terminal shows the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from caraway.design import Design
from caraway.presentation import conduct, reports
from caraway.presentation.allocation_history import allocation_history_grids
from caraway.presentation.arm_grids import ranking_grids, subgroup_grid
from caraway.presentation.comparison_grids import comparison_grids, subgroup_comparison_grids
from caraway.presentation.labels import labelled
from caraway.presentation.learned import learned_rule_grids
from caraway.presentation.look_grids import look_grids
from caraway.presentation.monitoring import plan_sentences
from caraway.presentation.outcomes import UNCONTROLLED, outcome_grids, outcome_name
from caraway.presentation.subgroup_names import quoted
from caraway.presentation.text import Grid
from caraway.report.look_schema import Look
from caraway.report.pooled import OpenReport
from caraway.report.schema import Flow, Report, ReportWarning
from caraway.report.verdict import TrialVerdict

#: These warnings stand in the section that they are about. The others bear on the summary, and follow it.
ABOUT_ALLOCATION = {"burn_in", "fallback", "no_band", "steering_model"}
ABOUT_THE_MODEL = {
    *("no_responses", "no_fit", "unidentified", "firth", "no_variance", "zero_dispersion", "overdispersion"),
    *("no_effect_estimate", "extrapolated_mean", "opposite_directions", "few_events"),
}
DESIGN_BASED = (
    "These results are design-based. They weight each patient by their chance of their arm, so they hold even if the "
    "model that steers allocation is wrong, or responses drift."
)


class Topic(Enum):
    PLAN = auto()
    SUBGROUPS = auto()
    COMPARISONS = auto()
    HARMS = auto()
    SECONDARY_OUTCOMES = auto()
    OVER_THE_TRIAL = auto()
    LEARNED_RULE = auto()
    ALLOCATION = auto()
    ALLOCATION_HISTORY = auto()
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
    results = [plan, *_comparison_sections(report, design)]
    if harms := outcome_grids(report, design, harms=True):
        results.append(Section(Topic.HARMS, "Harms", harms, UNCONTROLLED))
    if secondary := outcome_grids(report, design, harms=False):
        results.append(Section(Topic.SECONDARY_OUTCOMES, "Secondary outcomes", secondary, UNCONTROLLED))
    if learned := learned_rule_grids(report, design):
        results.append(Section(Topic.LEARNED_RULE, "Who should get what?", learned))
    if design.subgroups or not design.has_control:
        # Among the comparisons, so many plots would bury the tables.
        results.append(Section(Topic.OVER_THE_TRIAL, "The comparisons over the trial", []))
    allocation = Section(
        Topic.ALLOCATION,
        "Patients, and the arms' shares",
        [*reports.allocation_grids(report), *reports.steering_grids(report, design)],
        note=_steering_note(design),
        warnings=[warning for warning in report.warnings if warning.code in ABOUT_ALLOCATION],
        flow=report.flow,
    )
    patients = [allocation]
    if history := allocation_history_grids(report, design):
        patients.append(Section(Topic.ALLOCATION_HISTORY, "How patients were allocated", history))
    family = design.response.family.replace("_", " ")
    model = Section(
        Topic.MODEL,
        "What the primary outcome's model says" if design.outcomes else "What the model says",
        reports.model_grids(report, design),
        note=f"These results hold only if the {family} model is right and responses do not drift.",
        warnings=[warning for warning in report.warnings if warning.code in ABOUT_THE_MODEL],
    )
    if pooled is None:
        return [*results, *patients, model]
    recruitment = Section(
        Topic.CONDUCT, "Recruitment and conduct", conduct.grids(pooled), note="As in the open report."
    )
    return [*results, *patients, recruitment, model]


def _steering_note(design: Design) -> str:
    if design.allocation.outcome is None:
        return ""
    return (
        f"The allocation is steered by {quoted(outcome_name(design.allocation.outcome, design))}, so the targets and "
        "the chances come from that outcome's model. The responses that are counted here are the primary outcome's."
    )


def _comparison_sections(report: Report, design: Design) -> list[Section]:
    title = "Does it work, and for whom?" if design.has_control else "Which arm is best, and for whom?"
    note = f"{DESIGN_BASED} {reports.only_adjusting(design)}".strip()
    in_everyone = [*ranking_grids(report, design), *comparison_grids(report, design)]
    if not report.subgroups:
        return [Section(Topic.COMPARISONS, title, in_everyone, note)]
    by_subgroup = [subgroup_grid(report, design), *subgroup_comparison_grids(report, design)]
    return [
        Section(Topic.SUBGROUPS, title, by_subgroup, note),
        Section(Topic.COMPARISONS, "All patients together", in_everyone),
    ]
