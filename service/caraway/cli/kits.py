"""The daily work with kits, through a running service."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from caraway.cli.connecting import Trial, Url, connected
from caraway.cli.printing import say, show
from caraway.errors import Invalid, KitConflict
from caraway.formats.documents import read_bytes

app = typer.Typer(name="kits", no_args_is_help=True, help="List, ship, receive and hand out blinded kits.")


ROUTE_OPTION = re.compile(r"\b(code|arm|lot|expiry|dates|sheet|encoding|ids)=")
Column = Annotated[str | None, typer.Option(help="That column's heading, if it is not a usual one.")]


@app.command("import")
def import_kits(
    trial: Trial,
    file: Path,
    mapping: Annotated[str | None, typer.Option(help="One of the trial's stored mappings.")] = None,
    code: Column = None,
    arm: Column = None,
    lot: Column = None,
    expiry: Column = None,
    dates: Annotated[str | None, typer.Option(help="dmy or mdy, for dates that end with the year.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1252.")] = None,
    ids: Annotated[str | None, typer.Option(help="as_written takes a code or a lot such as 12E45.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show how it is read, and store nothing.")] = False,
    url: Url = None,
) -> None:
    """Bring in a packer's list, with each kit's code, arm, lot and expiry."""
    from caraway.client import CarawayError

    options = {"mapping": mapping, "code": code, "arm": arm, "lot": lot, "expiry": expiry, "dates": dates}
    options |= {"sheet": sheet, "encoding": encoding, "ids": ids}
    with connected(url) as client:
        try:
            reply = client.import_kits(trial, read_bytes(file), dry_run=dry_run or None, **options)
        except CarawayError as error:
            if error.code != "invalid" or not error.errors:
                raise
            raise Invalid([_in_options(fault) for fault in error.errors]) from None
    if dry_run:
        _show_preview(reply["preview"])
    say(f"New kits: {reply['imported']}. Listed already: {reply['unchanged']}.")
    if reply.get("recalled"):
        say(f"{reply['recalled']} of the new kits are of a recalled lot, and so are recalled too.", "yellow")
    if dry_run:
        say("Nothing was stored.", "bold")


def _in_options(fault: Mapping[str, Any]) -> dict[str, Any]:
    """With the route's options as this command takes them."""
    return {**fault, "message": ROUTE_OPTION.sub(r"--\1 ", fault["message"])}


def _show_preview(preview: Mapping[str, Any]) -> None:
    show("Columns", ["Of", "Heading"], preview["columns"].items())
    show("Arms", ["Arm", "Kits"], preview.get("arms", {}).items(), labels=1)
    lots = [[each["lot"], each["written"], each["expiry"], each["kits"]] for each in preview["lots"]]
    show("Lots", ["Lot", "Expiry in the file", "Read as", "Kits"], lots, labels=3)
    say(f"\nThe codes run from {preview['first_code']} to {preview['last_code']}.")
    if preview["ignored_columns"]:
        say(f"Not read: {', '.join(preview['ignored_columns'])}.")
    if preview["rows_left_out"]:
        say(f"Rows left out: {preview['rows_left_out']}.")
    if preview["too_old"]:
        say(f"Kits that expire too soon to be shipped: {preview['too_old']}.", "yellow")


@app.command()
def resupply(
    trial: Trial, ship: Annotated[bool, typer.Option("--ship", help="Record them as sent.")] = False, url: Url = None
) -> None:
    """Show the shipments that are due."""
    rows = []
    with connected(url) as client:
        for proposal in client.resupply(trial):
            number = ""
            if ship and proposal["kits"]:
                number = client.ship(trial, proposal["site"], proposal["kits"])["number"]
            kits = ", ".join(proposal["kits"]) or f"The depot lacks: {', '.join(proposal['lacking'])}"
            rows.append([proposal["site"] or "", kits, number])
    show("Resupply", ["Site", "Kits", "Shipment"], rows, labels=3)
    say(f"{len(rows)} due.")


@app.command()
def receive(
    trial: Trial,
    number: int,
    damaged: Annotated[list[str] | None, typer.Option(help="A kit's code. Give each.")] = None,
    url: Url = None,
) -> None:
    """Record that a shipment has come."""
    with connected(url) as client:
        client.receive(trial, number, damaged or ())
    say(f"Shipment {number} is received.")


@app.command()
def dispense(
    trial: Trial,
    patient: str,
    key: Annotated[str, typer.Option(help="Such as week-4. The same key again gives the same kit.")],
    reason: Annotated[str, typer.Option(help="For the ledger.")],
    url: Url = None,
) -> None:
    """Draw a replacement or a repeat kit."""
    with connected(url) as client:
        reply = client.dispense(trial, patient, key, reason)
    require_usable(reply)
    say(f"Hand out kit {reply['kit']}.")


def require_usable(reply: Mapping[str, Any]) -> None:
    if ending := reply.get("kit_unusable"):
        raise KitConflict(f"Kit {reply['kit']} is {ending}, and must not be used.")


@app.command()
def export(
    trial: Trial, unblinded: Annotated[bool, typer.Option("--unblinded", help="With arms.")] = False, url: Url = None
) -> None:
    """Print what became of every kit, as CSV."""
    with connected(url) as client:
        typer.echo(client.kits(trial, unblinded=unblinded).encode(), nl=False)
