"""One link of a hash chain."""

import hashlib
import json
import secrets
from datetime import UTC, datetime
from typing import Any, NamedTuple

from caraway.formats.jsontext import canonical, canonical_in_slices

FORMAT = 1
GENESIS = "0" * 64


def timestamp(moment: datetime | None = None) -> str:
    """UTC as fixed-width text, which sorts by time and which no database reinterprets."""
    return (moment or datetime.now(UTC)).astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


class Entry(NamedTuple):
    trial: str
    position: int
    kind: str
    actor: str
    time: str
    #: Canonical JSON text, hashed and stored byte for byte.
    body: str
    #: Keeps a blinded holder of the hash from trying each arm in turn.
    salt: str
    previous: str
    hash: str

    @classmethod
    def seal(cls, trial: str, position: int, kind: str, actor: str, body: dict[str, Any], previous: str) -> "Entry":
        text = canonical_in_slices(body)
        entry = cls(trial, position, kind, actor, timestamp(), text, secrets.token_hex(16), previous, "")
        return entry._replace(hash=entry.digest())

    def digest(self) -> str:
        """SHA-256 of the canonical JSON object of every other field, with the body as an object."""
        rest = {name: getattr(self, name) for name in ("kind", "position", "previous", "salt", "time", "trial")}
        text = f'{{"actor":{canonical(self.actor)},"body":{self.body},{canonical(rest)[1:]}'
        return hashlib.sha256(text.encode()).hexdigest()

    def follows(self, position: int, previous: str) -> bool:
        return self.position == position + 1 and self.previous == previous and self.hash == self.digest()

    def to_json(self) -> dict[str, Any]:
        return {**self._asdict(), "body": json.loads(self.body)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Entry":
        return cls(**{**data, "body": canonical(data["body"])})
