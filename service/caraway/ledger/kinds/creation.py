"""A trial's first entry."""

from typing import Any, ClassVar

import msgspec

from caraway.ledger.entry import FORMAT, Entry
from caraway.ledger.kinds.base import Body, unknown


class Creation(Body):
    kind: ClassVar[str] = "trial"

    format: int
    software: str
    #: With every default filled in.
    design: dict[str, Any]
    secret_sha256: str


def read_creation(entry: Entry) -> Creation:
    try:
        creation = msgspec.json.decode(entry.body, type=Creation)
    except msgspec.DecodeError as error:
        raise unknown(entry, error) from None
    if not 1 <= creation.format <= FORMAT:
        raise unknown(entry, f"format {creation.format}")
    return creation
