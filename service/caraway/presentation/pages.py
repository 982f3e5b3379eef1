"""The two reports and a simulation as pages."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from caraway.presentation import (
    allocation_plots,
    comparison_plots,
    conduct,
    labels,
    monitoring,
    ordinal_plots,
    reports,
    studies,
    study_plots,
    summary,
)
from caraway.presentation.assumptions import assumption_grids
from caraway.presentation.canvas import Plot
from caraway.presentation.templating import environment
from caraway.presentation.text import Grid, Json

TEMPLATES = environment()
#: These warnings stand in the section that they are about. The others bear on the summary, and follow it.
ABOUT_ALLOCATION = {"burn_in", "fallback", "no_band"}
ABOUT_THE_MODEL = {
    *("no_responses", "no_fit", "unidentified", "firth", "no_variance", "zero_dispersion", "overdispersion"),
    *("no_effect_estimate", "extrapolated_mean", "opposite_directions", "few_events"),
}


class Section(NamedTuple):
    title: str
    note: str
    warnings: list[Json]
    plots: list[Plot]
    grids: list[Grid]
    flow: list[Json] | None = None


def _comparison_plots(report: Json, design: Json, curves: Json) -> Iterator[Plot]:
    yield from (
        comparison_plots.kaplan_meier(each, report["enrolled"], design["response"]) for each in curves["survival"]
    )
    if "levels" in design["response"] and (bars := ordinal_plots.stacked_bars(report, design)):
        yield bars
    if any(each["estimate"] is not None for part in (report, *report["strata"]) for each in part["comparisons"]):
        yield comparison_plots.forest(report, design)
    yield from (comparison_plots.sequence(each, report, design) for each in curves["sequences"])


def _allocation_plots(design: Json, curves: Json, imported: bool) -> Iterator[Plot]:
    if curves["allocation"]:
        yield allocation_plots.allocation_over_time(curves["allocation"], design["arms"], imported)
    for curve in curves["covariates"]:
        title = labels.covariate_titles(design)[curve["name"]]
        yield allocation_plots.across_covariate({**curve, "name": title}, design["arms"])


def report_content(illustrated: Json) -> dict[str, Any]:
    """What report_content.html shows."""
    report, design, looks, curves = (illustrated[key] for key in ("report", "design", "looks", "curves"))
    report = labels.labelled(report, design)

    def about(codes: set[str]) -> list[Json]:
        return [each for each in report["warnings"] if each["code"] in codes]

    plan = Section(
        "The monitoring plan",
        "" if illustrated["findings_withheld"] else " ".join(monitoring.plan_sentences(design, looks)),
        [],
        [comparison_plots.boundaries(each, looks, design) for each in curves["boundaries"]],
        list(monitoring.look_grids(looks, design)),
    )
    sections = [
        *([plan] if plan.plots else []),
        Section(
            "Does it work, and for whom?",
            "These results are design-based. They weight each patient by their chance of their arm, so they hold "
            "even if the model that steers allocation is wrong, or responses drift.",
            [],
            list(_comparison_plots(report, design, curves)),
            list(reports.comparison_grids(report, design)),
        ),
        Section(
            "Patients, and how they are allocated",
            "",
            about(ABOUT_ALLOCATION),
            list(_allocation_plots(design, curves, illustrated["pooled"]["imported"] > 0)),
            [*reports.allocation_grids(report), reports.baseline_grid(report)],
            report["flow"],
        ),
        Section(
            "Recruitment and conduct",
            "As in the open report.",
            [],
            list(conduct.plots(illustrated["pooled"])),
            list(conduct.grids(illustrated["pooled"])),
        ),
        Section(
            "What the model says",
            f"These results hold only if the {design['response']['family'].replace('_', ' ')} model is right and "
            "responses do not drift.",
            about(ABOUT_THE_MODEL),
            [],
            list(reports.model_grids(report)),
        ),
    ]
    return {
        "report": report,
        "design": design,
        **{key: illustrated[key] for key in ("produced", "cut_off", "coded")},
        "outcome": labels.outcome_sentence(design),
        "heading": summary.heading(report),
        "sentences": list(summary.sentences(report, design, looks)),
        "warnings": [each for each in report["warnings"] if each["code"] not in ABOUT_ALLOCATION | ABOUT_THE_MODEL],
        "sections": sections,
    }


def report_page(illustrated: Json) -> str:
    return TEMPLATES.get_template("report_file.html").render(report_content(illustrated))


def open_report_content(pooled: Json) -> dict[str, Any]:
    return {
        "pooled": pooled,
        "sentences": list(conduct.sentences(pooled)),
        "plots": list(conduct.plots(pooled)),
        "grids": [*conduct.grids(pooled), conduct.baseline_grid(pooled)],
    }


def open_report_page(pooled: Json) -> str:
    return TEMPLATES.get_template("open_report_file.html").render(open_report_content(pooled))


def simulation_page(result: Json) -> str:
    return TEMPLATES.get_template("simulation_file.html").render(
        result=result,
        heading=studies.simulation_heading(result),
        sentences=list(studies.simulation_sentences(result)),
        characteristics=studies.operating_characteristics(result),
        headline_plots=list(study_plots.headline_plots(result)),
        assumptions=list(assumption_grids(result["scenario"])),
        plots=list(study_plots.simulation_plots(result)),
        grids=list(studies.simulation_grids(result)),
    )
