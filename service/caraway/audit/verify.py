"""Verifying a bundle."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from caraway.audit.bundle import Header
from caraway.audit.entries import Auditor, Fault, require
from caraway.errors import Invalid, Refusal
from caraway.formats import jsontext
from caraway.ledger.entry import FORMAT, GENESIS, Entry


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
    receipts_found: int = 0
    head: str | None = None


def verify(lines: Iterable[bytes], receipts: Collection[str] = ()) -> Verdict:
    if not all(re.fullmatch("[0-9a-fA-F]{64}", receipt.strip()) for receipt in receipts):
        raise Invalid.field("receipt", "must be a whole ledger_hash: 64 hexadecimal digits")
    walk = _Walk((line for line in lines if line.strip()), {receipt.strip().lower() for receipt in receipts})
    try:
        walk.run()
        walk.verdict.sound = True
    except (Fault, Refusal) as fault:
        walk.verdict.fault = f"{walk.place}: {fault}"
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        walk.verdict.fault = f"{walk.place}: it is not in the bundle's format ({type(error).__name__}: {error})"
    return walk.verdict


class _Walk:
    def __init__(self, lines: Iterator[bytes], receipts: set[str]) -> None:
        self.lines, self.receipts, self.verdict, self.place = lines, receipts, Verdict(), "The header"

    def run(self) -> None:
        verdict, first = self.verdict, _parse(next(self.lines, b""))
        require(isinstance(first, dict) and "caraway_bundle" in first, "this is not a Caraway bundle")
        require(first["caraway_bundle"] == FORMAT, "its format is one that only a later release of Caraway knows")
        header = Header(**first)
        secret, auditor = None if header.secret is None else bytes.fromhex(header.secret), None
        verdict.trial, missing = header.trial, set(self.receipts)
        for entry in self._chain(header.trial, header.entries, header.head, "Entry"):
            if auditor is None:
                auditor = Auditor(entry, secret)
            else:
                auditor.check(entry)
            missing.discard(entry.hash)
            verdict.entries, verdict.head = entry.position, entry.hash
        if auditor is None:
            raise Fault("it lists no entries")
        for _ in self._chain(header.trial, header.access_entries, header.access_head, "Access log entry"):
            pass
        self.place = "The bundle"
        require(next(self.lines, None) is None, "it has more lines than its header lists")
        require(
            (secret is not None) == (auditor.state.status == "closed"),
            "only a closed trial's has the secret, and it always does",
        )
        require(
            not missing,
            f"no entry has the hash {min(missing, default='')}: the ledger was rewritten or cut short since",
        )
        verdict.patients, verdict.refits = len(auditor.state.patients), dict(auditor.fits.refits)
        verdict.draws_checked, verdict.receipts_found = secret is not None, len(self.receipts)

    def _chain(self, trial: str, length: int, head: str, label: str) -> Iterator[Entry]:
        previous, is_ledger = GENESIS, label == "Entry"
        lines = islice(self.lines, length)
        for position in range(1, length + 1):
            self.place, self.verdict.position = f"{label} {position}", position if is_ledger else None
            data = _parse(next(lines, b""))
            require(data is not None and ("access" in data) != is_ledger, "it is missing, as the chain is cut short")
            entry = Entry.from_json(data if is_ledger else data["access"])
            require(
                entry.position == position,
                f"entry {entry.position} stands in its place: one is missing or out of order",
            )
            require(entry.hash == entry.digest(), "its contents do not match its hash")
            require(entry.previous == previous, "it does not follow from the entry before")
            require(entry.trial == trial, "it belongs to another trial")
            previous = entry.hash
            yield entry
        self.place, self.verdict.position = "The header", None
        require(previous == head, "its last hash is not that of the last entry")


def _parse(line: bytes) -> Any:
    try:
        return jsontext.parse(line) if line else None
    except Refusal as refusal:
        raise Fault(f"its line {refusal.errors[0]['message']}") from None
