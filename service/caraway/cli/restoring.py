"""The command that follows a restore from backup."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from caraway.cli.auditing import keys_from, receipts_from, text_of
from caraway.cli.printing import AsJson, say, show, show_json
from caraway.errors import Invalid

if TYPE_CHECKING:
    from caraway.access.restoring import Access
    from caraway.audit.bundle import Bundle
    from caraway.audit.receipts import KeptReceipt
    from caraway.ledger.notes import PublicKey
    from caraway.trials.recovery.restoring import Finding
    from caraway.trials.service import Service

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

    Exits with 0 if nothing is known to be lost, and 1 if something is, or a trial is damaged.
    """
    from msgspec import to_builtins

    from caraway.access.restoring import service_wide_access
    from caraway.settings import Settings
    from caraway.trials.recovery import restoring
    from caraway.trials.startup import migrate_and_open

    service = migrate_and_open(Settings(), create=False)
    receipts = receipts_from(receipt or ())
    keys = keys_from(key or ())
    if keyring := service.vault.keyring():
        keys += keyring.public_keys
    if keys:
        _require_signed(receipts, keys)
    bundles = [_verified(service, path, keys) for path in bundle or ()]
    findings = restoring.restore(service, bundles, receipts, trial, dry_run)
    suspended = service_wide_access(service)
    if as_json:
        listed = [access._asdict() for access in suspended]
        show_json({"dry_run": dry_run, "trials": to_builtins(findings), "suspended": listed})
    else:
        for finding in findings:
            _tell(finding)
        _show_suspended(suspended)
        say(f"\n{_what_next(findings, dry_run)}")
    is_harmed = any(finding.lost or finding.fault for finding in findings)
    raise typer.Exit(1 if is_harmed else 0)


def _require_signed(receipts: list["KeptReceipt"], keys: list["PublicKey"]) -> None:
    for receipt in receipts:
        if receipt.note and not receipt.note.signed_by(keys):
            raise Invalid.field(
                "receipt", f"for the entry {receipt.hash} was not signed with any key in the key file or --key"
            )


def _what_next(findings: list["Finding"], dry_run: bool) -> str:
    if dry_run:
        return "This was a dry run: nothing above has been done."
    advice = "Revoke again any other token that was revoked since the backup."
    if any(finding.status == "paused" for finding in findings):
        advice += " Then resume each paused trial."
    return advice


@app.command("confirm-access")
def confirm(ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...", show_default=False)] = None) -> None:
    """After a restore: let those administrators of the whole service in again. With no id, list the suspended."""
    from caraway.access.restoring import confirm_access, service_wide_access
    from caraway.settings import Settings
    from caraway.trials.startup import migrate_and_open

    service = migrate_and_open(Settings(), create=False)
    confirm_access(service, ids or ())
    suspended = service_wide_access(service, only_suspended=True)
    _show_suspended(suspended)
    say(f"Confirmed: {len(ids or ())}. Still suspended: {len(suspended)}.")


def _show_suspended(suspended: list["Access"]) -> None:
    title = "SUSPENDED: access to the whole service. For each that should still work, run `caraway confirm-access ID`"
    show(title, ["Id", "Whose", "Given"], suspended, labels=3)


def _verified(service: "Service", path: Path, keys: list["PublicKey"]) -> "Bundle":
    from threadpoolctl import threadpool_limits

    from caraway.audit.bundle import Bundle
    from caraway.audit.verify import verify
    from caraway.trials.recovery.restoring import with_sound_entries

    lines = with_sound_entries(service, text_of(path).encode().splitlines())
    # One from before the key file has no signature to check.
    is_signed = bool(lines) and b'"signature"' in lines[0]
    with threadpool_limits(1):
        verdict = verify(lines, (), keys if is_signed else ())
    if not verdict.sound:
        raise Invalid.field(str(path), f"is not a sound bundle, so nothing was done. {verdict.fault}")
    return Bundle.read(lines)


def _counted(kinds: list[str]) -> str:
    return ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in Counter(kinds).items())


def _tell(finding: "Finding") -> None:
    if finding.fault:
        say(f"\nTrial {finding.trial} could NOT be restored. {finding.fault}", "bold red")
        say("It cannot enrol, but can be unblinded. Restore it from an earlier backup, and run this again.")
        return
    standing = {None: "is not in the database at all", "closed": "is closed"}
    say(f"\nTrial {finding.trial} {standing.get(finding.status, 'is paused, and has a new secret')}.", "bold")
    if not finding.compared:
        say("No bundle or receipt was given for it, so what it lost is unknown.")
    if finding.recovered:
        say(f"Put back unchanged: {_counted(finding.recovered)}.")
    if finding.redone:
        say(f"Made again in new entries: {_counted(finding.redone)}.")
    if finding.compared and not finding.lost:
        say("Nothing is lost that these bundles and receipts show.")
    if finding.revoked:
        say(f"Access revoked again: {', '.join(finding.revoked)}.")
    if finding.unknown_tokens:
        say(f"Access that no longer works, and must be given again: {', '.join(finding.unknown_tokens)}.")
    if finding.unaccounted:
        say(f"At least {finding.unaccounted} more entries are lost, for which no receipt was given.")
    if finding.has_kits and finding.status == "paused":
        say("Before it is resumed, have each site check its shelf against the Kits page, and supply its recalls.")
    _show_losses(finding)


def _show_losses(finding: "Finding") -> None:
    rows = []
    for loss in finding.lost:
        kits = ", ".join(loss.kits)
        if loss.gave_kit and not kits:
            kits = "unknown"
        remark = CONFLICT if loss.conflict else ""
        kind = f"{loss.kind} ({loss.outcome})" if loss.outcome else loss.kind
        rows.append([loss.hash, kind or "unknown", loss.time or "unknown", loss.patient or "", kits, remark])
    title = "LOST. Record each again (an allocation as a manual one) or write it off; until then it cannot resume"
    show(title if finding.status else "LOST", ["Entry", "Kind", "Time", "Patient", "Kits", ""], rows, labels=6)
