"""Commands that need a scenario and no server."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from caraway.cli.files import open_output
from caraway.cli.printing import AsJson, say, show_grids, show_json

app = typer.Typer()

ScenarioFile = Annotated[Path, typer.Argument(help="A JSON or TOML scenario.", show_default=False)]
Seed = Annotated[int | None, typer.Option(min=0, help="Default: a new one, which the output records.")]
Jobs = Annotated[int | None, typer.Option(help="How many cores to use. Default: all.")]
Scheduler = Annotated[str | None, typer.Option(help="The address of a Dask scheduler to use instead.")]
Page = Annotated[Path | None, typer.Option(help="Also write a self-contained page with plots.")]


@contextmanager
def leaving_cleanly() -> Iterator[None]:
    """On SIGTERM as on Ctrl-C, or the worker processes and half-written files would stay behind."""
    usual_handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual_handler)


@app.command()
def plan(scenario: ScenarioFile, as_json: AsJson = False) -> None:
    """Give a design's asymptotic power, sample size, allocation and variances, without simulating."""
    from caraway.presentation.assumptions import assumption_grids
    from caraway.presentation.plans import plan_answers, plan_note, plan_theory
    from caraway.simulation.planning import make_plan
    from caraway.simulation.population import load

    population = load(scenario)
    answers = make_plan(population)
    if as_json:
        show_json(answers.model_dump())
        return
    say(plan_note(answers))
    show_grids(plan_answers(answers, population.scenario.design))
    show_grids(assumption_grids(population.scenario))
    show_grids(plan_theory(answers))


@app.command()
def simulate(
    scenario: ScenarioFile,
    replicates: Annotated[int, typer.Option(min=1, help="How many trials to simulate.")] = 1000,
    seed: Seed = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    csv: Annotated[Path | None, typer.Option(help="Also write one row for each replicate to this file.")] = None,
    html: Page = None,
    tables: Annotated[bool, typer.Option("--tables", help="Also print the assumptions and every table.")] = False,
) -> None:
    """Simulate a design with the code that will run it."""
    from caraway.presentation.assumptions import assumption_grids
    from caraway.presentation.studies import (
        operating_characteristics,
        simulation_grids,
        simulation_heading,
        simulation_sentences,
    )
    from caraway.simulation.population import load
    from caraway.simulation.replicate_table import RowWriter
    from caraway.simulation.study import run_study

    population = load(scenario)
    with leaving_cleanly(), ExitStack() as stack:
        rows = RowWriter(stack.enter_context(open_output(csv))) if csv else None
        page = stack.enter_context(open_output(html)) if html else None
        study = run_study(population, replicates, seed, jobs, scheduler, rows, progress=True)
        if page:
            from caraway.presentation.study_page import simulation_page

            page.write(simulation_page(study))
    if as_json:
        show_json(study.as_dict())
        return
    for sentence in simulation_sentences(study):
        say(sentence)
    say(simulation_heading(study))
    if tables:
        show_grids([operating_characteristics(study), *assumption_grids(study.scenario), *simulation_grids(study)])
    else:
        say("--tables prints every table, and --html writes them as a page.")
