"""A manager's commands, through a running service."""

from typing import Annotated

import typer

from caraway.cli.connecting import Trial, Url, connected
from caraway.cli.printing import AsJson, say, show, show_json

app = typer.Typer()

Site = Annotated[str | None, typer.Option(help="The site's name in the design.")]


@app.command()
def invite(
    trial: Trial, email: str, name: str, role: str, site: Site = None, url: Url = None, as_json: AsJson = False
) -> None:
    """Offer a person a role in a trial."""
    with connected(url) as client:
        reply = client.invite(trial, [{"email": email, "name": name, "role": role, "site": site}])
    if as_json:
        show_json(reply)
    elif not reply["invited"]:
        say("They have that role already.")
    elif link := reply["invited"][0]["link"]:
        print(f"Pass this link on privately. It works once:\n{link}")
    else:
        say("A link is on its way by mail.")


@app.command()
def history(
    trial: Trial,
    site: Site = None,
    patient: Annotated[str | None, typer.Option(help="Only what concerns this patient.")] = None,
    kind: Annotated[str | None, typer.Option(help="Such as unblinding.")] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List who changed what, when and why. With --json it also has the values before and after."""
    with connected(url) as client:
        events = client.history(trial, site=site, patient=patient, kind=kind)
    if as_json:
        show_json({"items": events})
        return
    columns = ("time", "actor", "kind", "patient", "site", "reason")
    rows = [[event[name] or "" for name in columns] for event in events]
    show("History", [name.capitalize() for name in columns], rows, labels=len(columns))
