"""Emergency unblinding from the database, for when the service is down."""

import getpass
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.cli.connecting import Trial
from caraway.cli.printing import AsJson, say, show_json
from caraway.errors import Invalid, PatientNotFound, Refusal, Unavailable

if TYPE_CHECKING:
    from caraway.trials.patients.finding import Match
    from caraway.trials.service import Context, Service

app = typer.Typer()


class Kind(StrEnum):
    ID = "id"
    KIT = "kit"


@app.command()
def unblind(
    trial: Trial,
    patient: Annotated[str, typer.Argument(help="The patient's id, or the code of their kit.", show_default=False)],
    reason: Annotated[str, typer.Option(help="For the ledger.", show_default=False)],
    by: Annotated[str | None, typer.Option(help="Who is asking. Default: your user name.")] = None,
    only: Annotated[Kind | None, typer.Option(help="Say which, if it is one patient's id and another's kit.")] = None,
    as_json: AsJson = False,
) -> None:
    """Reveal one patient's arm in an emergency. It works on the database with no server, and is recorded."""
    from caraway.access.tokens import COMMAND_LINE
    from caraway.design.trial import trial_key
    from caraway.mail.sending import send_due
    from caraway.trials.conduct.lifecycle import Reason
    from caraway.trials.patients import unblinding
    from caraway.trials.service import Context

    request = Reason.parse({"reason": reason})
    service = _open()
    caller = replace(COMMAND_LINE, name=f"command line ({_asker(by)})")
    context = Context(service, caller, trial_key(trial))
    match = _one_match(context, patient, only)
    revealed = unblinding.unblind(context, match.patient, request, match.kit)
    if as_json:
        show_json(revealed.model_dump(exclude_unset=True))
    else:
        site = f" at {match.site}" if match.site else ""
        kit = f", who was given kit {revealed.kit}," if revealed.kit else ""
        say(f"Patient {revealed.id}{site}{kit} was allocated to {revealed.arm}.", "bold")
        say(f"This is recorded. Receipt: {revealed.ledger_hash}")
    # Only now, as the mail server may hang. Whatever is not sent goes once the service is back.
    if service.relay:
        with suppress(Unavailable):
            send_due(service.database, service.relay)


def _asker(given: str | None) -> str:
    from caraway.design.fields import check_name

    try:
        return check_name(given or getpass.getuser())
    except (ValueError, KeyError, OSError):
        if given:
            raise Invalid.field("--by", "must be a name of up to 100 characters") from None
        return "unknown user"


def _open() -> "Service":
    """A wrong setting may be the very reason why the service is down, and only the database's is needed."""
    from caraway.settings import Settings
    from caraway.trials.startup import migrate_and_open

    try:
        return migrate_and_open(Settings(), create=False)
    except Invalid:
        return migrate_and_open(Settings.of_database_alone(), create=False)


def _one_match(context: "Context", text: str, only: Kind | None) -> "Match":
    from caraway.trials.patients.finding import NOTES, find_patients

    matches = find_patients(context, text)
    exact = [match for match in matches.items if match.is_exact and only in (None, match.matched)]
    if matches.notes and not (exact and only):
        notes = " ".join(NOTES[note] for note in matches.notes)
        advice = " Or say what you mean with --only." if exact else ""
        raise Refusal(notes + advice)
    if len({match.patient for match in exact}) == 1:
        return exact[0]
    if exact:
        described = "; ".join(_described(match) for match in exact)
        raise Refusal(f"Nobody was unblinded, as that matches: {described}. Give the patient's id, with --only id.")
    near = ", ".join(match.patient for match in matches.items)
    if matches.more:
        near += " and more"
    raise PatientNotFound(f"No patient has that id or kit. These come near: {near}." if near else None)


def _described(match: "Match") -> str:
    matched_by = f"kit {match.kit}" if match.kit else "id"
    return f"patient {match.patient}, by {matched_by}"
