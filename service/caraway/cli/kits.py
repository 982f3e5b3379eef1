"""The daily work with kits, through a running service."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from caraway.cli.connecting import Trial, Url, connected
from caraway.cli.printing import say, show
from caraway.errors import KitConflict
from caraway.formats.documents import read_bytes

app = typer.Typer(name="kits", no_args_is_help=True, help="List, ship, receive and hand out blinded kits.")


@app.command("import")
def import_kits(trial: Trial, file: Path, url: Url = None) -> None:
    """Bring in a list with columns code, arm, lot and expiry."""
    with connected(url) as client:
        reply = client.import_kits(trial, read_bytes(file))
    say(f"New kits: {reply['imported']}. Listed already: {reply['unchanged']}.")
    if reply.get("recalled"):
        say(f"{reply['recalled']} of the new kits are of a recalled lot, and so are recalled too.", "yellow")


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
