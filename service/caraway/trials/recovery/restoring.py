"""Bringing a database that was restored from backup up to date with what is known to have come after."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import sqlalchemy as sa

from caraway.access.restoring import forget_sign_ins, revoke_again, suspend_service_wide_access
from caraway.access.tokens import COMMAND_LINE
from caraway.audit.bundle import Bundle, Header, entry_line
from caraway.audit.receipts import KeptReceipt
from caraway.design.trial import trial_key
from caraway.errors import Invalid, LedgerDamaged, Refusal, UnknownFormat
from caraway.ledger.draw import commitment
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import read_change
from caraway.ledger.kinds.base import Unsound
from caraway.ledger.kinds.recovery import Restore, outstanding
from caraway.ledger.parts.conduct import Status
from caraway.ledger.parts.recovery import Loss
from caraway.ledger.state import TrialState, begin, replay
from caraway.store.chains import LEDGER
from caraway.store.damage import note_damage
from caraway.store.keys import Keyring
from caraway.store.secrets import Secrets, trial_ids
from caraway.trials.holding.writer import Writer
from caraway.trials.recovery.redoing import left_to_do, losses_in
from caraway.trials.service import Service


@dataclass
class Finding:
    trial: str
    #: Afterwards; None for a trial that neither the database nor a bundle holds.
    status: Status | None = None
    #: Whether any bundle or receipt spoke of the trial.
    compared: bool = False
    #: The kinds of the entries that were put back unchanged, and of those whose changes were made again.
    recovered: list[str] = field(default_factory=list)
    redone: list[str] = field(default_factory=list)
    lost: list[Loss] = field(default_factory=list)
    #: Entries that no receipt speaks of, but whose positions one shows to have been filled.
    unaccounted: int = 0
    #: Tokens' names.
    revoked: list[str] = field(default_factory=list)
    unknown_tokens: list[str] = field(default_factory=list)
    #: Why nothing could be done for the trial. The service will not act on it either.
    fault: str | None = None
    has_kits: bool = False


def restore(
    service: Service, bundles: Sequence[Bundle], receipts: Sequence[KeptReceipt], trial: str | None, dry_run: bool
) -> list[Finding]:
    """The bundles must have been verified. `trial` is that of the receipts that name none.

    Every trial in the database is paused, as one of which nothing is heard may have lost entries too.
    """
    keyring = service.vault.keyring()
    with service.database.connect() as connection:
        held = {name: LEDGER.hashes(connection, name) for name in trial_ids(connection)}
        if keyring is None and any(Secrets.of(connection, name).any_encrypted for name in held):
            raise Invalid.field("CARAWAY_KEY_FILE", "must be set, as the trials' secrets are encrypted")
    for bundle in bundles:
        name = bundle.header.trial
        if name in held and not any(entry.hash in held[name] for entry in bundle.ledger[:2]):
            raise Invalid.field("bundle", f"is of another trial than the one that this database calls {name}")
    for bundle in bundles:
        held.setdefault(bundle.header.trial, set()).update(entry.hash for entry in bundle.ledger)
    by_trial = _sorted_out(receipts, held, trial and trial_key(trial))
    findings = []
    if not dry_run:
        forget_sign_ins(service)
        suspend_service_wide_access(service)
    for name in sorted(held.keys() | by_trial.keys()):
        own = sorted(
            (bundle for bundle in bundles if bundle.header.trial == name), key=lambda given: -given.header.entries
        )
        finding = Finding(name, compared=bool(own or name in by_trial))
        if name not in held:
            finding.lost = [_loss(receipt, 0) for receipt in by_trial[name]]
        else:
            try:
                with service.database.transaction(f"trial {name}") as connection:
                    _Mending(connection, finding, keyring).run(own, by_trial.get(name, []), dry_run)
            except (LedgerDamaged, UnknownFormat) as fault:
                finding = Finding(name, fault=fault.detail)
                if isinstance(fault, LedgerDamaged):
                    note_damage(service.database, name, fault.position)
            accesses = [entry for bundle in own for entry in bundle.access_log]
            finding.revoked, finding.unknown_tokens = revoke_again(service, name, accesses, dry_run)
        findings.append(finding)
    return findings


def with_sound_entries(service: Service, lines: list[bytes]) -> list[bytes]:
    """A bundle's lines, with each damaged entry replaced by the database's own. It is still to be verified."""
    mended = list(lines)
    with suppress(ValueError, LookupError, TypeError), service.database.connect() as connection:
        header = Header(**json.loads(lines[0]))
        for position in range(1, header.entries + 1):
            if not Entry.from_json(json.loads(lines[position])).is_sound():
                ours = LEDGER.at(connection, header.trial, position)
                mended[position] = entry_line(ours).encode() if ours else lines[position]
    return mended


def _sorted_out(
    receipts: Sequence[KeptReceipt], held: dict[str, set[str]], trial: str | None
) -> dict[str, list[KeptReceipt]]:
    """By trial, and of those for one entry the one that says most."""
    found: dict[str, dict[str, KeptReceipt]] = {}
    for receipt in sorted(receipts, key=lambda kept: (bool(kept.note), sum(map(bool, kept)))):
        holders = [name for name in held if receipt.hash in held[name]] or list(held)
        name = receipt.trial or (holders[0] if len(holders) == 1 else trial)
        if name is None:
            raise Invalid.field("trial", f"is needed, as the lost entry {receipt.hash} does not say whose it is")
        found.setdefault(name, {})[receipt.hash] = receipt
    return {name: list(by_hash.values()) for name, by_hash in found.items()}


def _loss(receipt: KeptReceipt, after: int, has_kits: bool = False) -> Loss:
    loss = Loss(receipt.hash, after, receipt.kind, receipt.time, receipt.patient, receipt.arm, outcome=receipt.outcome)
    if has_kits:
        loss.kits = [receipt.kit] if receipt.kit else list(receipt.kits)
        loss.ending = receipt.ending
        loss.lots = list(receipt.lots)
        loss.gave_kit = bool(receipt.kit) or receipt.kind in ("allocation", "dispensing", None)
    return loss


class _Mending:
    """Of one trial, in one transaction."""

    def __init__(self, connection: sa.Connection, finding: Finding, keyring: Keyring | None) -> None:
        self.connection = connection
        self.finding = finding
        self.keyring = keyring
        self.known = LEDGER.hashes(connection, finding.trial)
        self.redone: list[str] = []
        self.lost: list[Loss] = []

    def run(self, bundles: list[Bundle], receipts: list[KeptReceipt], dry_run: bool) -> None:
        connection = self.connection
        finding = self.finding
        end = LEDGER.head(connection, finding.trial)[0]
        state = replay(LEDGER.read(connection, finding.trial, 1, end))
        if state is None and not bundles:
            raise LedgerDamaged.at(finding.trial, 1)
        if state is None:
            first = bundles[0].ledger[0]
            state = begin(first)
            self.known = {first.hash}
            finding.recovered = [first.kind]
            if not dry_run:
                Secrets(finding.trial, []).insert(connection)
                LEDGER.append(connection, first)
        with state.tentatively() as journal:
            writer = Writer(state, journal, COMMAND_LINE.actor)
            for bundle in bundles:
                self._take(writer, bundle)
            self._compare(state, receipts)
            self._conclude(writer, bundles)
            if not dry_run:
                writer.flush(connection)
        finding.status = state.conduct.status
        finding.lost = outstanding(state)
        finding.has_kits = state.design.kits is not None

    def _take(self, writer: Writer, bundle: Bundle) -> None:
        shared = max(entry.position for entry in bundle.ledger if entry.hash in self.known)
        for entry in bundle.ledger[shared:]:
            if entry.previous == writer.state.head.hash:
                writer.put_back(entry)
                self.known.add(entry.hash)
                self.finding.recovered.append(entry.kind)
            elif entry.hash not in self.known and entry.hash not in writer.state.recovery.compared:
                # Even if it was recorded again or written off: that was done from a receipt, which says less.
                self._redo(writer, entry, shared)

    def _redo(self, writer: Writer, entry: Entry, shared: int) -> None:
        """The ledger has gone another way since, so the entry cannot stand in it. Its change may still be made."""
        self.known.add(entry.hash)
        writer.state.time = max(writer.state.time, entry.time)
        try:
            if again := left_to_do(writer.state, read_change(entry), entry, shared):
                writer.admit(again)
                again.recompute(writer.state)
                writer.append(again)
                self.finding.redone.append(entry.kind)
            self.redone.append(entry.hash)
        except (Unsound, Refusal):
            self.lost += [loss for loss in losses_in(entry, shared) if loss.conflict or loss.hash not in self.known]

    def _compare(self, state: TrialState, receipts: list[KeptReceipt]) -> None:
        accounted = self.known | state.recovery.missing | {loss.hash for loss in self.lost}
        new = [receipt for receipt in receipts if receipt.hash not in accounted]
        new.sort(key=lambda receipt: (receipt.time or "", receipt.position or 0))
        self.lost += [_loss(receipt, state.head.position, state.design.kits is not None) for receipt in new]
        # The trial has seen these times, whatever the clock says now.
        state.time = max([state.time, *(receipt.time for receipt in new if receipt.note and receipt.time)])
        last = max((receipt.position or 0 for receipt in new), default=0)
        self.finding.unaccounted = max(0, last - state.head.position - len(new))

    def _conclude(self, writer: Writer, bundles: list[Bundle]) -> None:
        conduct = writer.state.conduct
        recovered = len(self.finding.recovered)
        stored = Secrets.of(self.connection, self.finding.trial).opened(self.keyring)
        released = {commitment(secret): secret for bundle in bundles for secret in bundle.header.secrets if secret}
        for committed in conduct.commitments:
            if committed in released and committed not in stored:
                writer.keep_secret(released[committed], self.keyring)
        if conduct.status != "closed" or recovered or self.redone or self.lost:
            writer.append(Restore(recovered, self.redone, self.lost))
        if conduct.status != "closed":
            # The old secret's next draws may have been used and seen, or the secret released.
            writer.renew_secret("The database was restored from a backup", self.keyring)
