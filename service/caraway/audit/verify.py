"""Verifying a bundle."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from caraway.audit.backlog import EarlierFault
from caraway.audit.bundle import Header, plainly_written
from caraway.audit.entries import Auditor
from caraway.audit.receipts import KeptReceipt, notes_in, read_receipts
from caraway.errors import Refusal
from caraway.formats import jsontext
from caraway.formats.jsontext import canonical
from caraway.ledger.entry import FORMAT, GENESIS, Entry
from caraway.ledger.kinds.base import Unsound, require
from caraway.ledger.notes import BUNDLE, PublicKey, note_text
from caraway.ledger.state import TrialState


@dataclass
class Verdict:
    sound: bool = False
    #: What is wrong, at the first place where anything is.
    fault: str | None = None
    #: The ledger position of the fault, if it lies in the ledger.
    position: int | None = None
    trial: str | None = None
    entries: int = 0
    patients: int = 0
    refits: dict[str, int] = field(default_factory=dict)
    draws_checked: bool = False
    #: In a closed trial, those whose secret was lost.
    draws_unchecked: int = 0
    receipts_found: int = 0
    #: By the ledger's own account, in restores from backup.
    entries_lost: int = 0
    #: The bundle's own, and the receipts'.
    signatures_checked: int = 0
    #: Entries that are dated before the one that they follow. Only formats 1 and 2 allow any.
    clock_set_back: int = 0
    head: str | None = None


def verify(
    lines: Iterable[bytes], receipts: Iterable[KeptReceipt | str] = (), keys: Collection[PublicKey] = ()
) -> Verdict:
    read = [receipt for given in receipts for receipt in (read_receipts(given) if isinstance(given, str) else [given])]
    walk = _Walk((line for line in lines if line.strip()), read, keys)
    try:
        walk.run()
        walk.verdict.sound = True
    except EarlierFault as fault:
        walk.verdict.fault = f"Entry {fault.position}: {fault}"
        walk.verdict.position = fault.position
        walk.verdict.entries = fault.position - 1
        walk.verdict.head = fault.previous
    except (Unsound, Refusal) as fault:
        walk.verdict.fault = f"{walk.place}: {fault}"
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        walk.verdict.fault = f"{walk.place}: it is not in the bundle's format ({type(error).__name__}: {error})"
    return walk.verdict


class _Walk:
    def __init__(self, lines: Iterator[bytes], receipts: list[KeptReceipt], keys: Collection[PublicKey]) -> None:
        self.lines = lines
        self.keys = keys
        self.verdict = Verdict()
        self.place = "The header"
        self.receipts: dict[str, list[KeptReceipt]] = {}
        for receipt in receipts:
            self.receipts.setdefault(receipt.hash, []).append(receipt)

    def run(self) -> None:
        verdict = self.verdict
        header = self._header()
        verdict.trial = header.trial
        missing = set(self.receipts)
        self._check_signatures(header)
        auditor = self._check_ledger(header, missing)
        for _ in self._chain(header.trial, header.access_entries, header.access_head, "Access log entry"):
            pass
        self.place = "The bundle"
        state = auditor.state
        require(next(self.lines, None) is None, "it has more lines than its header lists")
        require(state.format <= header.caraway_bundle, "its entries are of a later format than its header says")
        closed = state.conduct.status == "closed"
        secrets = header.secrets
        latest = len(state.conduct.commitments)
        whole = len(secrets) == latest and secrets[-1] is not None
        require(whole if closed else not any(secrets), "only a closed trial's has the secret, and it always does")
        if unexplained := sorted(missing - state.recovery.missing):
            others = f", nor has any of {len(unexplained) - 1} more" if len(unexplained) > 1 else ""
            raise Unsound(
                f"no entry has the hash {unexplained[0]}{others}: the ledger was rewritten or cut short since"
            )
        if missing:
            raise Unsound(
                f"no entry has the hash {min(missing)}: a restore from backup lost it, as the ledger says. So it is "
                f"for all {len(missing)} of the receipts that are not found, and every other check passed"
            )
        verdict.clock_set_back = auditor.clock_set_back
        verdict.entries_lost = len(state.recovery.missing)
        verdict.patients = len(state.patients)
        verdict.refits = dict(auditor.fits.refits)
        verdict.draws_unchecked = auditor.draws_unchecked * closed
        verdict.draws_checked = closed and not auditor.draws_unchecked
        verdict.receipts_found = len(self.receipts)

    def _check_ledger(self, header: Header, missing: set[str]) -> Auditor:
        """It takes out of `missing` the hashes that it meets."""
        auditor = None
        try:
            for entry in self._chain(header.trial, header.entries, header.head, "Entry"):
                if auditor is None:
                    auditor = Auditor(entry, header.secrets)
                else:
                    auditor.check_in_time(entry)
                for receipt in self.receipts.get(entry.hash, ()):
                    require(_told_truly(receipt, auditor.state), "a signed receipt says something else of it")
                missing.discard(entry.hash)
                self.verdict.entries = entry.position
                self.verdict.head = entry.hash
        except Exception:
            if auditor:
                auditor.backlog.settle()  # a fault there comes first
            raise
        if auditor is None:
            raise Unsound("it lists no entries")
        auditor.backlog.settle()
        return auditor

    def _header(self) -> Header:
        first = _parse(next(self.lines, b""))
        require(isinstance(first, dict) and "caraway_bundle" in first, "this is not a Caraway bundle")
        known = first["caraway_bundle"] in range(1, FORMAT + 1)
        require(known, "its format is one that only a later release of Caraway knows")
        return Header(**first)

    def _check_signatures(self, header: Header) -> None:
        if not self.keys:
            return
        require(header.signature, "it is not signed, so a key proves nothing of it")
        own = [note for note in notes_in(header.signature or "") if note.signed_by(self.keys)]
        require(own, "its signature is not by any of the keys given")
        require(own[0].text == note_text(BUNDLE, canonical(header.claims)), "it is not the one that was signed")
        signed = {receipt.note: receipt.hash for copies in self.receipts.values() for receipt in copies if receipt.note}
        for note, entry_hash in signed.items():
            self.place = f"The receipt for {entry_hash}"
            require(note.signed_by(self.keys), "it was changed, or its signature is not by any of the keys given")
        self.verdict.signatures_checked = 1 + len(signed)

    def _chain(self, trial: str, length: int, head: str, label: str) -> Iterator[Entry]:
        previous = GENESIS
        is_ledger = label == "Entry"
        lines = islice(self.lines, length)
        for position in range(1, length + 1):
            self.place = f"{label} {position}"
            self.verdict.position = position if is_ledger else None
            line = next(lines, b"")
            entry = plainly_written(line) if is_ledger else None
            entry = entry or _entry_in(line, is_ledger)
            require(
                entry.position == position,
                f"entry {entry.position} stands in its place: one is missing or out of order",
            )
            require(entry.hash == entry.digest(), "its contents do not match its hash")
            require(entry.previous == previous, "it does not follow from the entry before")
            require(entry.trial == trial, "it belongs to another trial")
            previous = entry.hash
            yield entry
        self.place = "The header"
        self.verdict.position = None
        require(previous == head, "its last hash is not that of the last entry")


def _told_truly(receipt: KeptReceipt, state: TrialState) -> bool:
    """`state` has just taken in the receipt's entry."""
    if receipt.note is None:
        return True
    patient = state.patients.find(receipt.patient or "")
    of_patient = receipt.patient is None or (patient is not None and receipt.arm in (None, patient.arm))
    given = [kit.code for kit in patient.kits] if patient else []
    if patient and receipt.kind in ("response", "response_correction"):
        responses = patient.responses_to(receipt.outcome)
        if not responses or responses.latest.place.position != state.head.position:
            return False
    return (
        of_patient
        and receipt.kit in (None, *given)
        and (receipt.trial, receipt.kind, receipt.time) == (state.trial, state.head.kind, state.head.time)
    )


def _entry_in(line: bytes, is_ledger: bool) -> Entry:
    data = _parse(line)
    require(data is not None and ("access" in data) != is_ledger, "it is missing, as the chain is cut short")
    return Entry.from_json(data if is_ledger else data["access"])


def _parse(line: bytes) -> Any:
    try:
        return jsontext.parse(line) if line else None
    except Refusal as refusal:
        raise Unsound(f"its line {refusal.errors[0]['message']}") from None
