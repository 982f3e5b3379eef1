"""The bundle's format: JSON Lines, with a header, then the ledger, then the access log."""

from typing import NamedTuple

from caraway.formats.jsontext import canonical
from caraway.ledger.entry import Entry


class Header(NamedTuple):
    caraway_bundle: int
    trial: str
    entries: int
    head: str
    access_entries: int
    access_head: str
    #: In hex, once the trial is closed.
    secret: str | None

    def line(self) -> str:
        return canonical(self._asdict()) + "\n"


def entry_line(entry: Entry) -> str:
    return canonical(entry.to_json()) + "\n"


def access_line(entry: Entry) -> str:
    return canonical({"access": entry.to_json()}) + "\n"
