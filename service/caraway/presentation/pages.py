"""The report and a simulation as pages."""

from typing import Any

from caraway.presentation import plots, reports, studies
from caraway.presentation.templating import environment
from caraway.presentation.text import Json

TEMPLATES = environment()


def report_content(illustrated: Json) -> dict[str, Any]:
    """What report_content.html shows."""
    report, design, looks, curves = (illustrated[key] for key in ("report", "design", "looks", "curves"))
    effect_plots, allocation_plots = [], []
    if any(effect["estimate"] is not None for part in (report, *report["strata"]) for effect in part["effects"]):
        effect_plots.append(plots.forest(report, design["response"]["better"]))
    if curves["boundary"]:
        effect_plots.append(plots.boundaries(curves["boundary"], looks, report, design["monitoring"]["statistic"]))
    if curves["allocation"]:
        allocation_plots.append(plots.allocation_over_time(curves["allocation"], design["arms"]))
    allocation_plots += [plots.across_covariate(curve, design["arms"]) for curve in curves["covariates"]]
    return {
        "report": report,
        "design": design,
        "sentences": list(reports.sentences(report, design, looks)),
        "sections": [
            ("Does it work, and for whom?", effect_plots, [*reports.effect_grids(report), reports.look_grid(looks)]),
            ("How patients are allocated", allocation_plots, list(reports.allocation_grids(report))),
            ("Patients and models", [], list(reports.model_grids(report))),
        ],
    }


def report_page(illustrated: Json) -> str:
    return TEMPLATES.get_template("report_file.html").render(report_content(illustrated))


def simulation_page(result: Json) -> str:
    return TEMPLATES.get_template("simulation_file.html").render(
        result=result,
        heading=studies.simulation_heading(result),
        sentences=list(studies.simulation_sentences(result)),
        plots=list(plots.simulation_plots(result)),
        grids=list(studies.simulation_grids(result)),
    )
