"""The bundle's format: JSON Lines, with a header, then the ledger, then the access log."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from caraway.formats.jsontext import MAX_DEPTH, canonical
from caraway.ledger.entry import Entry
from caraway.ledger.notes import BUNDLE, Signer

_in_order = msgspec.json.Encoder(order="sorted").encode
#: The end of a number with an exponent, which msgspec and Python write differently.
_EXPONENT = re.compile(rb"e[-+]?\d+[,\]}]")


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


def plainly_written(line: bytes) -> Entry | None:
    """The entry, if the line is canonical JSON as it stands. Any other must be parsed with care, which is slow.

    Text that msgspec writes back unchanged has sorted keys, none twice, and no spare spaces or digits. Python writes
    the same but for escapes, characters beyond plain ASCII, and very large or small numbers.
    """
    if not line.isascii() or b"\\" in line or b"\x7f" in line:
        return None
    if line.count(b"[") + line.count(b"{") > MAX_DEPTH:
        return None  # it may be nested too deep
    try:
        fields = msgspec.json.decode(line)
        body = _in_order(fields["body"])
        if _in_order(fields) != line.rstrip(b"\r\n") or b"0.0000" in body or _EXPONENT.search(body):
            return None
        return Entry(**{**fields, "body": body.decode()})
    except (msgspec.DecodeError, LookupError, TypeError):
        return None


def entry_line(entry: Entry) -> str:
    return canonical(entry.to_json()) + "\n"


def access_line(entry: Entry) -> str:
    return canonical({"access": entry.to_json()}) + "\n"
