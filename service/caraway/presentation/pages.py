"""The two reports as pages."""

from collections.abc import Iterator
from typing import Any

from caraway.presentation import allocation_plots, comparison_plots, conduct, forests, labels, ordinal_plots, summary
from caraway.presentation.canvas import Plot
from caraway.presentation.recruitment_plot import recruitment_plots
from caraway.presentation.sections import Topic, general_warnings, report_sections
from caraway.presentation.templating import environment
from caraway.report.illustrated import IllustratedReport
from caraway.report.pooled import OpenReport
from caraway.report.verdict import VerdictBasis

TEMPLATES = environment()


def _boundary_plots(illustrated: IllustratedReport) -> Iterator[Plot]:
    for curve in illustrated.curves.boundaries:
        yield comparison_plots.boundaries(curve, illustrated.looks, illustrated.design)


def _comparison_plots(illustrated: IllustratedReport) -> Iterator[Plot]:
    design = illustrated.design
    report = labels.labelled(illustrated.report, design)
    for panel in illustrated.curves.survival:
        if panel.subgroup is None:
            yield comparison_plots.kaplan_meier(panel, report.enrolled, design)
    if bars := ordinal_plots.stacked_bars(report, design):
        yield bars
    # With subgroups, a second forest would put strata beside the plan's hypotheses as their equals.
    if not report.subgroups and (forest := forests.forest(report, design)):
        yield forest


def _subgroup_plots(illustrated: IllustratedReport) -> Iterator[Plot]:
    design = illustrated.design
    report = illustrated.report
    if forest := forests.subgroup_forest(report, design):
        yield forest
    for panel in illustrated.curves.survival:
        if panel.subgroup is not None:
            yield comparison_plots.kaplan_meier(panel, report.enrolled, design)


def _plots_over_the_trial(illustrated: IllustratedReport) -> Iterator[Plot]:
    for sequence in illustrated.curves.sequences:
        yield comparison_plots.over_the_trial(sequence, illustrated.report, illustrated.design)


def _allocation_plots(illustrated: IllustratedReport) -> Iterator[Plot]:
    design = illustrated.design
    curves = illustrated.curves
    if curves.allocation:
        yield allocation_plots.allocation_over_time(curves.allocation, design.arms, illustrated.pooled.imported > 0)
    titles = labels.covariate_titles(design)
    for curve in curves.covariates:
        yield allocation_plots.across_covariate(curve, titles[curve.covariate.name], design.arms)


def report_content(illustrated: IllustratedReport) -> dict[str, Any]:
    """What report_content.html shows."""
    report = illustrated.report
    design = illustrated.design
    verdict = illustrated.verdict
    plots = {
        Topic.PLAN: list(_boundary_plots(illustrated)),
        Topic.SUBGROUPS: list(_subgroup_plots(illustrated)),
        Topic.COMPARISONS: list(_comparison_plots(illustrated)),
        Topic.ALLOCATION: list(_allocation_plots(illustrated)),
        Topic.ALLOCATION_HISTORY: list(allocation_plots.chance_plots(illustrated)),
        Topic.CONDUCT: recruitment_plots(illustrated.pooled),
    }
    sections = report_sections(report, design, illustrated.looks, verdict, illustrated.pooled)
    has_own_section = any(section.topic is Topic.OVER_THE_TRIAL for section in sections)
    topic = Topic.OVER_THE_TRIAL if has_own_section else Topic.COMPARISONS
    plots.setdefault(topic, []).extend(_plots_over_the_trial(illustrated))
    sections = [section for section in sections if section.grids or plots.get(section.topic)]
    has_plan = plots[Topic.PLAN] or illustrated.looks or (design.subgroups and design.planned_information)
    if not has_plan or verdict.basis is VerdictBasis.WITHHELD:
        # There is no plan, or a coded report withholds it.
        sections = [section for section in sections if section.topic is not Topic.PLAN]
    return {
        "report": report,
        "design": design,
        "produced": illustrated.produced,
        "cut_off": illustrated.cut_off,
        "coded": illustrated.coded,
        "outcome": labels.outcome_sentence(design),
        "heading": summary.heading(verdict),
        "sentences": list(summary.sentences(report, design, verdict)),
        "warnings": general_warnings(report),
        "sections": [(section, plots.get(section.topic, [])) for section in sections],
    }


def report_page(illustrated: IllustratedReport) -> str:
    return TEMPLATES.get_template("report_file.html").render(report_content(illustrated))


def open_report_content(pooled: OpenReport) -> dict[str, Any]:
    """What open_report_content.html shows."""
    return {
        "pooled": pooled,
        "sentences": list(conduct.sentences(pooled)),
        "plots": recruitment_plots(pooled),
        "grids": conduct.open_report_grids(pooled),
    }


def open_report_page(pooled: OpenReport) -> str:
    return TEMPLATES.get_template("open_report_file.html").render(open_report_content(pooled))
