"""The command that checks a bundle."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from caraway.cli.printing import AsJson, say, show_json

app = typer.Typer()


@app.command()
def verify(
    bundle: Annotated[Path, typer.Argument(exists=True, dir_okay=False, show_default=False)],
    receipt: Annotated[
        list[str] | None, typer.Option(help="A ledger_hash that the bundle must hold. May be given many times.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check a trial's bundle, with no server. Exits with 0 if it is sound and 1 if not."""
    from threadpoolctl import threadpool_limits

    from caraway.audit.verify import verify

    with bundle.open("rb") as lines, threadpool_limits(1):
        verdict = verify(lines, receipt or ())
    if as_json:
        show_json(asdict(verdict))
    elif not verdict.sound:
        say(f"NOT SOUND. {verdict.fault}", "bold red")
    else:
        say(f"Sound: trial {verdict.trial}, {verdict.entries} entries, {verdict.patients} patients.", "bold green")
        theirs, ours = verdict.refits.get("statsmodels", 0), verdict.refits.get("caraway", 0)
        say(
            f"Fits: {theirs} checked with statsmodels, and {ours} for which it has no answer with Caraway's own solver."
        )
        say(
            "Draws: checked against the secret."
            if verdict.draws_checked
            else "Draws: not checked until the trial is closed."
        )
        say(
            f"Receipts: {verdict.receipts_found} found."
            if receipt
            else "Receipts: none given, so a rewritten or shortened ledger could pass."
        )
        if unchecked := verdict.refits.get("unchecked"):
            say(
                f"{unchecked} fits could NOT be checked, as responses or exposures span over 15 orders of magnitude.",
                "yellow",
            )
        say(f"Last hash: {verdict.head}")
    raise typer.Exit(0 if verdict.sound else 1)
