"""A search for a design as a self-contained page, which can be a protocol's appendix."""

import json

from matplotlib.axes import Axes

from caraway.design import Design
from caraway.presentation import tuning as words
from caraway.presentation.assumptions import assumption_grids
from caraway.presentation.canvas import GREY, Plot, as_percent, colour, floats, marker, plot
from caraway.presentation.templating import environment
from caraway.simulation.scenario import Scenario
from caraway.simulation.tuning.nulls import changed
from caraway.simulation.tuning.results import TunedDesign, Tuning
from caraway.stats.linalg import Array

TEMPLATES = environment()
Z_95 = 1.96
#: The plot leaves out screened designs whose power is so far below every confirmed one.
FAR_BELOW = 0.1


def tuning_page(tuning: Tuning, scenario: Scenario) -> str:
    best = tuning.recommended
    chosen = changed(scenario, design=Design.parse(best.design), patients=best.patients)
    return TEMPLATES.get_template("tuning_file.html").render(
        design=chosen.design,
        heading=words.tuning_heading(tuning),
        sentences=list(words.tuning_sentences(tuning, chosen.design)),
        designs=words.designs_grid(tuning),
        nulls=words.nulls_grid(tuning, chosen.design),
        plots=[frontier_plot(tuning, chosen.design)],
        assumptions=list(assumption_grids(chosen)),
        design_json=json.dumps(best.design, indent=2, ensure_ascii=False),
    )


def frontier_plot(tuning: Tuning, design: Design) -> Plot:
    marked = {
        "Equal allocation": tuning.equal_allocation,
        "Frontier": None,
        "Recommended" if tuning.reached else "Best found": tuning.recommended,
        "As given": tuning.as_given,
    }
    confirmed = [*tuning.frontier, *filter(None, marked.values())]
    least_power = min(tuned.power.mean or 0.0 for tuned in confirmed) - FAR_BELOW
    tried = [candidate for candidate in tuning.tried if candidate.power >= least_power]

    def points(designs: list[TunedDesign]) -> Array:
        return floats([(tuned.power.mean, tuned.mean_response.mean) for tuned in designs]).T

    def paint(axes: Axes) -> None:
        axes.plot([each.power for each in tried], [each.mean_response for each in tried], ".", color=GREY, alpha=0.6)
        axes.axvline(tuning.wanted_power, color=GREY, linestyle="--", linewidth=1)
        axes.plot(*points(tuning.frontier), color=colour(1), marker=marker(1), markersize=4)
        for style, tuned in enumerate(marked.values()):
            if tuned:
                reach = Z_95 * (tuned.power.mc_error or 0.0)
                power, mean = points([tuned])
                axes.errorbar(power, mean, xerr=reach, color=colour(style), marker=marker(style), markersize=8)
        as_percent(axes.xaxis)
        if design.response.kind.is_proportion:
            as_percent(axes.yaxis)
        axes.set_xlabel("Power")
        axes.set_ylabel(f"Mean response ({design.response.better} is better)")
        axes.grid()

    caption = (
        "The line joins designs that no other beat on both counts, with their figures from fresh trials. Bars are 95% "
        "Monte Carlo intervals. Grey dots are the search's own figures, and the dashed line is the wanted power."
    )
    return plot("Power against what the trial's patients gain", caption, paint, list(marked), height=3.6)
