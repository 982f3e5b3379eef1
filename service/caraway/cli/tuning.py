"""`caraway tune`."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from caraway.cli.files import open_output
from caraway.cli.printing import AsJson, say, show_grids, show_json
from caraway.cli.studies import Jobs, Page, ScenarioFile, Scheduler, Seed, leaving_cleanly

app = typer.Typer()


@app.command()
def tune(
    scenario: ScenarioFile,
    replicates: Annotated[int, typer.Option(min=1, help="How many fresh trials confirm each power.")] = 2000,
    seed: Seed = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    csv: Annotated[Path | None, typer.Option(help="Also write one row for each design tried to this file.")] = None,
    html: Page = None,
    design: Annotated[Path | None, typer.Option(help="Also write the recommended design, ready to post.")] = None,
) -> None:
    """Search for the design that is best for the patients, and say whether adapting is worth it."""
    from caraway.presentation.tuning import designs_grid, tuning_heading, tuning_sentences, write_tried
    from caraway.simulation.population import load
    from caraway.simulation.tuning.tuner import run_tuning

    population = load(scenario)
    with leaving_cleanly(), ExitStack() as stack:
        rows, page, chosen = (path and stack.enter_context(open_output(path)) for path in (csv, html, design))
        tuning = run_tuning(population, replicates, seed, jobs, scheduler, progress=True)
        if rows:
            write_tried(tuning, rows)
        if page:
            from caraway.presentation.tuning_page import tuning_page

            page.write(tuning_page(tuning, population.scenario))
        if chosen:
            chosen.write(json.dumps(tuning.recommended.design, indent=2) + "\n")
    if as_json:
        show_json(tuning.model_dump())
        return
    for sentence in tuning_sentences(tuning, population.scenario.design):
        say(sentence)
    show_grids([designs_grid(tuning)])
    say(tuning_heading(tuning))
