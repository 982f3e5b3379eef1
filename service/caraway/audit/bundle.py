"""The bundle's format: JSON Lines, with a header, then the ledger, then the access log."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from caraway.formats.jsontext import canonical
from caraway.ledger.entry import Entry
from caraway.ledger.notes import BUNDLE, Signer


class Header(NamedTuple):
    #: The format. It is the earliest that has all that the bundle holds.
    caraway_bundle: int
    trial: str
    entries: int
    head: str
    access_entries: int
    access_head: str
    #: The trial's first, in hex, once it is closed.
    secret: str | None
    #: From format 2, as is the signature. One that was lost with a key or in a restore is null.
    later_secrets: Sequence[str | None] = ()
    signature: str | None = None

    @property
    def secrets(self) -> list[bytes | None]:
        return [None if text is None else bytes.fromhex(text) for text in (self.secret, *self.later_secrets)]

    @property
    def claims(self) -> dict[str, Any]:
        """What the signature is of. The secrets need none, as the ledger commits to them."""
        return {name: getattr(self, name) for name in ("trial", "entries", "head", "access_entries", "access_head")}

    def signed(self, signer: Signer) -> "Header":
        return self._replace(caraway_bundle=max(self.caraway_bundle, 2), signature=signer.sign(BUNDLE, self.claims))

    def line(self) -> str:
        fields = {name: value for name, value in self._asdict().items() if value or name not in self._field_defaults}
        return canonical(fields) + "\n"


class Bundle(NamedTuple):
    header: Header
    ledger: list[Entry]
    access_log: list[Entry]

    @classmethod
    def read(cls, lines: Iterable[bytes]) -> "Bundle":
        """One that has been verified."""
        first, *rest = (json.loads(line) for line in lines if line.strip())
        header = Header(**first)
        accesses = [Entry.from_json(line["access"]) for line in rest[header.entries :]]
        return cls(header, [Entry.from_json(line) for line in rest[: header.entries]], accesses)


def entry_line(entry: Entry) -> str:
    return canonical(entry.to_json()) + "\n"


def access_line(entry: Entry) -> str:
    return canonical({"access": entry.to_json()}) + "\n"
