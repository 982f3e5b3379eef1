"""A simulation as a self-contained page."""

from caraway.presentation import studies, study_plots
from caraway.presentation.assumptions import assumption_grids
from caraway.presentation.templating import environment
from caraway.simulation.results import Study

TEMPLATES = environment()


def simulation_page(study: Study) -> str:
    return TEMPLATES.get_template("simulation_file.html").render(
        study=study,
        heading=studies.simulation_heading(study),
        sentences=list(studies.simulation_sentences(study)),
        characteristics=studies.operating_characteristics(study),
        stopping_rule=studies.stopping_rule(study),
        headline_plots=list(study_plots.headline_plots(study)),
        assumptions=list(assumption_grids(study.scenario)),
        plots=list(study_plots.simulation_plots(study)),
        grids=list(studies.simulation_grids(study)),
    )
