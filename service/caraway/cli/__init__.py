"""The command line. Commands import what they need when they run, which keeps `--help` quick."""

import sys
from typing import Annotated

import typer

from caraway import __version__
from caraway.cli import (
    auditing,
    keys,
    kits,
    monitoring,
    people,
    redcap,
    restoring,
    serving,
    studies,
    trials,
    tuning,
    unblinding,
)
from caraway.errors import Refusal, describe

# A traceback's locals could hold a token or patient data.
app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for commands in (serving, unblinding, restoring, studies, tuning, trials, people, monitoring, auditing):
    app.add_typer(commands.app)
app.add_typer(keys.app)
app.add_typer(kits.app)
app.add_typer(redcap.app)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"caraway {__version__}")
        raise typer.Exit


@app.callback()
def caraway(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Covariate-adjusted response-adaptive randomisation for live clinical trials."""


def main() -> None:
    try:
        app(prog_name="caraway")
    except Refusal as refusal:
        lines = [describe(error) for error in refusal.errors] or [refusal.detail]
        for line in lines:
            print(f"Error: {line}", file=sys.stderr)
        sys.exit(2)
