"""One link of a hash chain."""

import hashlib
import json
import secrets
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from json.encoder import encode_basestring_ascii as quoted
from typing import Any, NamedTuple

from msgspec import Struct

from caraway.formats.jsontext import canonical, canonical_in_slices

#: The latest that this release knows, and the one in which it begins a trial.
FORMAT = 3
GENESIS = "0" * 64


def timestamp(moment: datetime | None = None) -> str:
    """UTC as fixed-width text, which sorts by time and which no database reinterprets."""
    return (moment or datetime.now(UTC)).astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def time_after(earlier: str) -> str:
    """Now, unless the clock has been set back: then just after the earlier time."""
    now = timestamp()
    return now if now > earlier else timestamp(datetime.fromisoformat(earlier) + timedelta(microseconds=1))


class Place(Struct, gc=False):
    """An entry without its contents, shared by all that it made."""

    position: int
    kind: str
    time: str
    #: Filled in once the entry is sealed.
    hash: str = ""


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
    def seal(
        cls,
        trial: str,
        position: int,
        kind: str,
        actor: str,
        body: dict[str, Any],
        previous: str,
        time: str | None = None,
    ) -> "Entry":
        text = canonical_in_slices(body)
        entry = cls(trial, position, kind, actor, time or timestamp(), text, secrets.token_hex(16), previous, "")
        return entry._replace(hash=entry.digest())

    def digest(self) -> str:
        """SHA-256 of the canonical JSON object of every other field, with the body as an object."""
        trial, position, kind, actor, time, body, salt, previous, _ = self
        # Written out, as loading a trial checks every entry.
        text = (
            f'{{"actor":{quoted(actor)},"body":{body},"kind":{quoted(kind)},"position":{position},'
            f'"previous":{quoted(previous)},"salt":{quoted(salt)},"time":{quoted(time)},"trial":{quoted(trial)}}}'
        )
        return hashlib.sha256(text.encode()).hexdigest()

    def is_sound(self) -> bool:
        try:
            return self.hash == self.digest()
        except TypeError:  # damage has left a field that is not text
            return False

    def follows(self, position: int, previous: str) -> bool:
        return self.position == position + 1 and self.previous == previous and self.is_sound()

    def true_hash(self) -> str:
        """Even of a damaged entry. Other contents give a wholly other digest, so a near miss is a damaged hash."""
        with suppress(TypeError):
            digest = self.digest()
            if sum(ours == stored for ours, stored in zip(digest, self.hash, strict=False)) > len(digest) / 2:
                return digest
        return str(self.hash)

    def moved_after(self, last: "Entry") -> "Entry":
        """The same change, sealed anew as the next entry."""
        moved = self._replace(position=last.position + 1, previous=last.hash, time=time_after(last.time))
        return moved._replace(hash=moved.digest())

    def to_json(self) -> dict[str, Any]:
        """A damaged body that is no JSON object is given as the text that it is."""
        fields = {name: str(value) if isinstance(value, bytes) else value for name, value in self._asdict().items()}
        with suppress(ValueError, TypeError):
            if isinstance(body := json.loads(self.body), dict):
                return {**fields, "body": body}
        return {**fields, "body": {"damaged_text": fields["body"]}}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Entry":
        return cls(**{**data, "body": canonical(data["body"])})
