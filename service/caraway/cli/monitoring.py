"""Reports and looks, through a running service.

The models that replies are parsed into are imported by the commands, as they would slow `--help`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from caraway.cli.connecting import Trial, Url, connected
from caraway.cli.files import open_output
from caraway.cli.printing import AsJson, say, show_grids, show_json
from caraway.presentation.text import Json

if TYPE_CHECKING:
    from pydantic import BaseModel

app = typer.Typer()

Model = TypeVar("Model", bound="BaseModel")
Key = Annotated[str | None, typer.Option(help="Your own name for it. The same key again gives the same answer.")]
Html = Annotated[Path | None, typer.Option(help="Also write a self-contained page with plots.")]


@app.command()
def report(
    trial: Trial,
    at: Annotated[int | None, typer.Option(help="A ledger position: the trial as it stood then.")] = None,
    cut_off: Annotated[str | None, typer.Option(help="Or a date: leave out what was entered later.")] = None,
    coded: Annotated[bool, typer.Option("--coded", help="Letters for the arms. Needs --html or --json.")] = False,
    by: Annotated[list[str] | None, typer.Option(help="The strata, such as sex,site.")] = None,
    versus: Annotated[str | None, typer.Option(help="An arm to compare the others with, outside the plan.")] = None,
    covariates: Annotated[str | None, typer.Option(help="`corrected`, for a sensitivity analysis.")] = None,
    html: Html = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show the closed report, which is unblinded."""
    if coded and not (html or as_json):
        raise typer.BadParameter("needs --html or --json", param_hint="--coded")
    with connected(url) as client:
        options: dict[str, Any] = {"coded": coded, "by": by, "versus": versus, "covariates": covariates}
        reply = dict(client.report(trial, at=at, cut_off=cut_off, **options))
        same_data = _same_data(reply, at, cut_off)
        design = client.design(trial)
        looks = [] if as_json or coded else client.looks(trial)
        of_the_plan = reply
        if (reply.get("versus") or covariates) and not (as_json or coded):
            of_the_plan = dict(client.report(trial, by=by, **same_data))
        if html:
            _write_page(html, client.report_html(trial, **options, **same_data))
    if as_json:
        show_json(reply)
    elif not coded:
        _show_report(reply, of_the_plan, design, looks)


def _same_data(reply: Json, at: int | None, cut_off: str | None) -> dict[str, Any]:
    """What asks for that report again, even if the trial has gone on or a window has passed meanwhile."""
    if not (at or cut_off or reply.get("closed_at")):
        cut_off = reply.get("as_of")
    return {"cut_off": cut_off} if cut_off else {"at": reply["ledger_position"]}


def _parsed(model: type[Model], reply: Json) -> Model:
    """A later release of the service may send fields that this one does not know."""
    return model.model_validate(reply, extra="ignore")


def _write_page(path: Path, text: str) -> None:
    with open_output(path) as page:
        page.write(text)


def _show_report(report_json: Json, of_the_plan: Json, design_json: Json, looks_json: Sequence[Json]) -> None:
    """`of_the_plan` is the same report with the plan's own comparisons, on which the verdict rests."""
    from caraway.design import Design
    from caraway.presentation import labels, summary
    from caraway.presentation.sections import report_sections
    from caraway.report import Report
    from caraway.report.look_schema import Look
    from caraway.report.verdict import reach_verdict

    closed_report = _parsed(Report, report_json)
    design = _parsed(Design, design_json)
    taken = [_parsed(Look, look_json) for look_json in looks_json]
    looks = [look for look in taken if look.ledger_position <= closed_report.ledger_position]
    verdict = reach_verdict(_parsed(Report, of_the_plan), design, looks)
    say(f"{summary.heading(verdict)}: {closed_report.trial}", "bold")
    say(labels.outcome_sentence(design))
    for sentence in summary.sentences(closed_report, design, verdict):
        say(sentence)
    for warning in closed_report.warnings:
        say(f"Warning: {warning.message}", "yellow")
    for section in report_sections(closed_report, design, looks, verdict):
        show_grids(section.grids)


@app.command("open-report")
def open_report(trial: Trial, html: Html = None, url: Url = None, as_json: AsJson = False) -> None:
    """Show recruitment and conduct, with nothing by arm."""
    with connected(url) as client:
        reply = client.open_report(trial)
        if html:
            _write_page(html, client.open_report_html(trial))
    if as_json:
        show_json(reply)
    else:
        _show_open_report(reply)


def _show_open_report(report_json: Json) -> None:
    from caraway.presentation import conduct
    from caraway.report.pooled import OpenReport

    pooled = _parsed(OpenReport, report_json)
    say(f"Open report: {pooled.trial}, on {pooled.date}", "bold")
    for sentence in conduct.sentences(pooled):
        say(sentence)
    show_grids(conduct.open_report_grids(pooled))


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
    """Take a planned look, which spends alpha. If the final look is due, it takes that one."""
    with connected(url) as client:
        design = client.design(trial)
        is_repeat = key is not None and any(taken.get("key") == key for taken in client.looks(trial))
        final = final or (not is_repeat and _final_is_due(client.progress(trial), arm))
        reply = client.take_look(trial, final=final, reason=reason, arm=arm, key=key)
    if as_json:
        show_json(reply)
    else:
        _show_look(reply, design)


def _final_is_due(progress: Json, arm: str | None) -> bool:
    if progress["status"] == "closed":
        return True
    planned = progress.get("next_look")
    return bool(planned and planned["final"] and planned["due"] and planned.get("arm") == arm)


def _show_look(look_json: Json, design_json: Json) -> None:
    from caraway.design import Design
    from caraway.presentation.look_grids import look_grids
    from caraway.report.look_schema import Look

    taken = _parsed(Look, look_json)
    if taken.deviation:
        say(f"Warning: this is on record as a deviation from the plan. {taken.deviation}", "yellow")
    show_grids(look_grids([taken], _parsed(Design, design_json)))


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
        reply = client.rerandomise(trial, replicates, seed, key=key)
    if as_json:
        show_json(reply)
    else:
        _show_rerandomisation(reply)


def _show_rerandomisation(test_json: Json) -> None:
    from caraway.presentation.look_grids import rerandomisation_grid
    from caraway.report.look_schema import Rerandomisation

    show_grids([rerandomisation_grid([_parsed(Rerandomisation, test_json)])])
