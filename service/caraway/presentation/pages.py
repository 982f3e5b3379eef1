"""The report and a simulation as pages."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from caraway.presentation import allocation_plots, comparison_plots, reports, studies, study_plots, summary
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


def _comparison_plots(report: Json, design: Json, looks: list[Json], curves: Json) -> Iterator[Plot]:
    yield from (comparison_plots.kaplan_meier(each, report["enrolled"]) for each in curves["survival"])
    if any(each["estimate"] is not None for part in (report, *report["strata"]) for each in part["comparisons"]):
        yield comparison_plots.forest(report, design)
    if curves["boundary"]:
        yield comparison_plots.boundaries(curves["boundary"], looks, report, design["monitoring"]["statistic"])
    yield from (comparison_plots.sequence(each, report, design) for each in curves["sequences"])


def _allocation_plots(design: Json, curves: Json) -> Iterator[Plot]:
    if curves["allocation"]:
        yield allocation_plots.allocation_over_time(curves["allocation"], design["arms"])
    yield from (allocation_plots.across_covariate(curve, design["arms"]) for curve in curves["covariates"])


def report_content(illustrated: Json) -> dict[str, Any]:
    """What report_content.html shows."""
    report, design, looks, curves = (illustrated[key] for key in ("report", "design", "looks", "curves"))

    def about(codes: set[str]) -> list[Json]:
        return [each for each in report["warnings"] if each["code"] in codes]

    sections = [
        Section(
            "Does it work, and for whom?",
            "These results are design-based. They weight each patient by their chance of their arm, so they hold "
            "even if the model that steers allocation is wrong, or responses drift.",
            [],
            list(_comparison_plots(report, design, looks, curves)),
            [reports.look_grid(looks), *reports.comparison_grids(report, design)],
        ),
        Section(
            "Patients, and how they are allocated",
            "",
            about(ABOUT_ALLOCATION),
            list(_allocation_plots(design, curves)),
            [*reports.allocation_grids(report), reports.baseline_grid(report)],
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
        "time": illustrated["time"],
        "heading": summary.heading(report),
        "sentences": list(summary.sentences(report, design, looks)),
        "warnings": [each for each in report["warnings"] if each["code"] not in ABOUT_ALLOCATION | ABOUT_THE_MODEL],
        "sections": sections,
    }


def report_page(illustrated: Json) -> str:
    return TEMPLATES.get_template("report_file.html").render(report_content(illustrated))


def simulation_page(result: Json) -> str:
    return TEMPLATES.get_template("simulation_file.html").render(
        result=result,
        heading=studies.simulation_heading(result),
        sentences=list(studies.simulation_sentences(result)),
        plots=list(study_plots.simulation_plots(result)),
        grids=list(studies.simulation_grids(result)),
    )
