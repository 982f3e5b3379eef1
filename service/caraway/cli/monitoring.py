"""Reports and looks, through a running service."""

from pathlib import Path
from typing import Annotated, Any

import typer

from caraway.cli.connecting import Trial, Url, connected
from caraway.cli.files import open_output
from caraway.cli.printing import AsJson, say, show_grids, show_json
from caraway.presentation import labels, monitoring, reports, summary

app = typer.Typer()

Key = Annotated[str | None, typer.Option(help="Your own name for it. The same key again gives the same answer.")]
Html = Annotated[Path | None, typer.Option(help="Also write a self-contained page with plots.")]


@app.command()
def report(
    trial: Trial,
    at: Annotated[int | None, typer.Option(help="A ledger position: the trial as it stood then.")] = None,
    cut_off: Annotated[str | None, typer.Option(help="Or a date: leave out what was entered later.")] = None,
    coded: Annotated[bool, typer.Option("--coded", help="Letters for the arms. Needs --html or --json.")] = False,
    by: Annotated[list[str] | None, typer.Option(help="The strata, such as sex,site.")] = None,
    html: Html = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show the closed report, which is unblinded."""
    if coded and not (html or as_json):
        raise typer.BadParameter("needs --html or --json", param_hint="--coded")
    with connected(url) as client:
        options: dict[str, Any] = {"at": at, "cut_off": cut_off, "coded": coded, "by": by}
        found = client.report(trial, **options)
        design = client.design(trial)
        taken = [] if as_json or coded else client.looks(trial)
        looks = [each for each in taken if each["ledger_position"] <= found["ledger_position"]]
        if html:
            options["at"] = None if cut_off else found["ledger_position"]
            text = client.report_html(trial, **options)
            with open_output(html) as page:
                page.write(text)
    if as_json or coded:
        return show_json(dict(found)) if as_json else None
    shown = labels.labelled(found, design)
    say(f"{summary.heading(found)}: {found['trial']}", "bold")
    for sentence in (labels.outcome_sentence(design), *summary.sentences(found, design, looks)):
        say(sentence)
    for warning in found["warnings"]:
        say(f"Warning: {warning['message']}", "yellow")
    show_grids([*monitoring.look_grids(looks, design), *reports.comparison_grids(shown, design)])
    return show_grids([*reports.allocation_grids(shown), reports.baseline_grid(shown), *reports.model_grids(shown)])


@app.command("open-report")
def open_report(trial: Trial, html: Html = None, url: Url = None, as_json: AsJson = False) -> None:
    """Show recruitment and conduct, with nothing by arm."""
    from caraway.presentation import conduct  # matplotlib is slow to import

    with connected(url) as client:
        found = client.open_report(trial)
        if html:
            text = client.open_report_html(trial)
            with open_output(html) as page:
                page.write(text)
    if as_json:
        return show_json(found)
    say(f"Open report: {found['trial']}, on {found['date']}", "bold")
    for sentence in conduct.sentences(found):
        say(sentence)
    return show_grids([*conduct.grids(found), conduct.baseline_grid(found)])


@app.command()
def look(
    trial: Trial,
    final: Annotated[bool, typer.Option("--final", help="Spend all the alpha that is left.")] = False,
    reason: Annotated[str | None, typer.Option(help="Why now, if the look departs from the plan.")] = None,
    arm: Annotated[str | None, typer.Option(help="An arm that was added, which has looks of its own.")] = None,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Take a planned look, which spends alpha."""
    with connected(url) as client:
        design = client.design(trial)
        taken = client.take_look(trial, final=final, reason=reason, arm=arm, key=key)
    if as_json:
        return show_json(taken)
    if taken["deviation"]:
        say(f"Warning: this is on record as a deviation from the plan. {taken['deviation']}", "yellow")
    return show_grids(monitoring.look_grids([taken], design))


@app.command()
def rerandomise(
    trial: Trial,
    replicates: Annotated[int, typer.Option(help="How many times to run the design again.")] = 1000,
    seed: Annotated[int | None, typer.Option(help="Default: a new one, which is recorded.")] = None,
    key: Key = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Run and record the re-randomisation test."""
    with connected(url) as client:
        test = client.rerandomise(trial, replicates, seed, key=key)
    return show_json(test) if as_json else show_grids([reports.rerandomisation_grid([test])])
