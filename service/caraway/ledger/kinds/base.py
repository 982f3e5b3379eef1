"""What all kinds of entry have in common."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import msgspec

from caraway.errors import TrialClosed, UnknownFormat
from caraway.ledger.entry import Entry, Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.fits import Written
from caraway.ledger.parts.recovery import Loss


class Unsound(Exception):
    """What is wrong with an entry that no request could lead to. One that a request can lead to gets a `Refusal`."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Unsound(otherwise)


def require_not_closed(state: TrialFacts) -> None:
    if state.conduct.status == "closed":
        raise TrialClosed


def alike(ours: Any, theirs: Any, tolerance: float) -> bool:
    """Equal, but for the rounding in which two machines' floats may differ."""
    if isinstance(ours, dict):
        return isinstance(theirs, dict) and all(alike(value, theirs.get(key), tolerance) for key, value in ours.items())
    if isinstance(ours, list):
        both = isinstance(theirs, list) and len(ours) == len(theirs)
        return both and all(alike(*pair, tolerance) for pair in zip(ours, theirs, strict=True))
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=tolerance)
    return ours == theirs


class Body(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """An unknown field is refused, as it would be a later release's, and would mean something."""

    def body(self) -> dict[str, Any]:
        """For a new entry. A stored one is hashed as its own text, and never as this."""
        return msgspec.to_builtins(self)


class Change(Body):
    """Any entry but the first."""

    kind: ClassVar[str]
    #: The format that brought the kind in.
    since: ClassVar[int] = 1
    after_closing: ClassVar[bool] = False
    #: Whether it would undo, or repeat, what another entry has done to one of its `subjects`.
    overwrites: ClassVar[bool] = False

    def needs_format(self) -> int:
        return self.since

    def subjects(self) -> set[str]:
        """What it sets, in words that any role may read."""
        return set()

    def admit(self, state: TrialFacts, format: int) -> None:
        """Raise unless this may be the next entry. The writer asks before it writes, and `verify` asks again.

        The writer gives the present `format`, and `verify` that of the ledger so far. A rule that an earlier release
        did not keep must be tied to a format, or that release's ledgers would no longer verify.
        """
        if not self.after_closing:
            require_not_closed(state)

    def recompute(self, state: TrialFacts) -> None:
        """For `verify` alone: work out again what the writer has only just worked out, and raise if it differs."""

    def apply(self, state: TrialFacts, place: Place) -> None:
        raise NotImplementedError

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        """Whether a lost entry of this kind is seen to have been recorded again."""
        return False


class Refitting(Change, kw_only=True):
    """It changes the data under the models, and so carries the refit."""

    fit: Written = []

    def response_count(self, steering_outcome: str | None) -> int:
        """How far it counts toward `update_every`."""
        return 1


class FromTable(Refitting, kw_only=True):
    #: The one by which the table was read, and the entry that holds that version of it.
    mapping: str | None = None
    mapping_position: int | None = None

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        stored = state.conduct.mappings.get(self.mapping or "")
        known = stored and self.mapping_position and self.mapping_position <= stored.position
        require(
            known or (self.mapping, self.mapping_position) == (None, None), "it names a mapping that was not stored"
        )


C = TypeVar("C", bound=Change)
KINDS: dict[str, type[Change]] = {}
_DECODERS: dict[str, Callable[[str], Change]] = {}


def register(change: type[C]) -> type[C]:
    KINDS[change.kind] = change
    _DECODERS[change.kind] = msgspec.json.Decoder(change).decode
    return change


def unknown(entry: Entry, cause: object) -> UnknownFormat:
    return UnknownFormat(
        f"Entry {entry.position} of trial {entry.trial} is in a format that this release of Caraway does not know "
        f"({cause}). A later release may have written it."
    )


def read_change(entry: Entry) -> Change:
    try:
        return _DECODERS[entry.kind](entry.body)
    except KeyError:
        raise unknown(entry, "a new kind of entry") from None
    except msgspec.DecodeError as error:
        raise unknown(entry, error) from None
