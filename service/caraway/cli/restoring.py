"""The command that follows a restore from backup."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.cli.auditing import keys_from, receipts_from, text_of
from caraway.cli.printing import AsJson, say, show, show_json
from caraway.errors import Invalid

if TYPE_CHECKING:
    from caraway.audit.bundle import Bundle
    from caraway.ledger.notes import PublicKey
    from caraway.trials.restoring import Finding

app = typer.Typer()

CONFLICT = "In a bundle, but the trial says otherwise: compare them, correct, and write it off"


@app.command()
def restore(
    bundle: Annotated[
        list[Path] | None,
        typer.Option(exists=True, dir_okay=False, help="A trial's latest bundle. May be given many times."),
    ] = None,
    receipt: Annotated[
        list[str] | None, typer.Option(help="A receipt or ledger_hash, or a file of them. May be given many times.")
    ] = None,
    key: Annotated[
        list[str] | None, typer.Option(help="A public key that the key file no longer has, or a file of them.")
    ] = None,
    trial: Annotated[str | None, typer.Option(help="The trial of the receipts that name none.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what was lost, and change no trial.")] = False,
    as_json: AsJson = False,
) -> None:
    """After putting a backup in place: put back what can be, say what was lost, and pause every trial.

    Exits with 0 if nothing is known to be lost, and 1 if something is.
    """
    from msgspec import to_builtins

    from caraway.settings import Settings
    from caraway.trials import restoring
    from caraway.trials.startup import migrate_and_open

    service, receipts = migrate_and_open(Settings(), create=False), receipts_from(receipt or ())
    keys = keys_from(key or ()) + (keyring.public_keys if (keyring := service.vault.keyring()) else [])
    for each in receipts:
        if keys and each.note and not each.note.signed_by(keys):
            raise Invalid.field(
                "receipt", f"for the entry {each.hash} was not signed with any key in the key file or --key"
            )
    findings = restoring.restore(service, [_verified(path, keys) for path in bundle or ()], receipts, trial, dry_run)
    if as_json:
        show_json({"dry_run": dry_run, "trials": to_builtins(findings)})
    else:
        for finding in findings:
            _tell(finding)
        then = " Then resume each paused trial." * any(finding.status == "paused" for finding in findings)
        advice = f"Revoke again any other token that was revoked since the backup.{then}"
        say(f"\n{'This was a dry run: nothing above has been done.' if dry_run else advice}")
    raise typer.Exit(int(any(finding.lost for finding in findings)))


def _verified(path: Path, keys: list["PublicKey"]) -> "Bundle":
    from threadpoolctl import threadpool_limits

    from caraway.audit.bundle import Bundle
    from caraway.audit.verify import verify

    lines = text_of(path).encode().splitlines()
    # One from before the key file has no signature to check.
    with threadpool_limits(1):
        verdict = verify(lines, (), keys if lines and b'"signature"' in lines[0] else ())
    if not verdict.sound:
        raise Invalid.field(str(path), f"is not a sound bundle, so nothing was done. {verdict.fault}")
    return Bundle.read(lines)


def _counted(kinds: list[str]) -> str:
    return ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in Counter(kinds).items())


def _tell(finding: "Finding") -> None:
    standing = {None: "is not in the database at all", "closed": "is closed"}
    say(f"\nTrial {finding.trial} {standing.get(finding.status, 'is paused, and has a new secret')}.", "bold")
    lines = {
        "No bundle or receipt was given for it, so what it lost is unknown.": not finding.compared,
        f"Put back unchanged: {_counted(finding.recovered)}.": finding.recovered,
        f"Made again in new entries: {_counted(finding.redone)}.": finding.redone,
        "Nothing is lost that these bundles and receipts show.": finding.compared and not finding.lost,
        f"Access revoked again: {', '.join(finding.revoked)}.": finding.revoked,
        f"Access that no longer works, and must be given again: {', '.join(finding.unknown_tokens)}.": (
            finding.unknown_tokens
        ),
        f"At least {finding.unaccounted} more entries are lost, for which no receipt was given.": finding.unaccounted,
    }
    for line in filter(lines.get, lines):
        say(line)
    rows = [
        [
            loss.hash,
            *(each or "unknown" for each in (loss.kind, loss.time)),
            loss.patient or "",
            CONFLICT * loss.conflict,
        ]
        for loss in finding.lost
    ]
    title = "LOST. Record each again (an allocation as a manual one) or write it off; until then it cannot resume"
    show(title if finding.status else "LOST", ["Entry", "Kind", "Time", "Patient", ""], rows, labels=5)
