"""What is on record of one outcome of one patient."""

from typing import NamedTuple

from msgspec import Struct

from caraway.design.outcomes import Outcome, OutcomeKind
from caraway.ledger.entry import Place


class Recorded(NamedTuple):
    outcome: Outcome
    #: When it was entered, and when it happened if the sender said.
    place: Place
    happened_at: str | None = None


class Responses(Struct, frozen=True, gc=False):
    """It knows nothing of the patient. Each change gives a new one, and it is false while nothing stands."""

    #: The current response last, after any earlier follow-ups that still hold.
    standing: tuple[Recorded, ...] = ()
    #: What was corrected away or retracted.
    void: tuple[Outcome, ...] = ()
    corrections: int = 0
    #: The reason, if the last change was a retraction.
    retracted_because: str | None = None

    def __bool__(self) -> bool:
        return bool(self.standing)

    @property
    def latest(self) -> Recorded:
        return self.standing[-1]

    @property
    def outcome(self) -> Outcome | None:
        return self.standing[-1].outcome if self.standing else None

    @property
    def outcomes(self) -> list[Outcome]:
        return [recorded.outcome for recorded in self.standing]

    @property
    def happened_at(self) -> str | None:
        """When the current response was observed, if the sender said."""
        return self.standing[-1].happened_at if self.standing else None

    def has_had(self, outcome: Outcome) -> bool:
        return outcome in self.void or outcome in self.outcomes

    def followed_by(self, new: Recorded) -> "Responses":
        return Responses((*self.standing, new), self.void, self.corrections)

    def corrected_to(self, right: Recorded, kind: OutcomeKind) -> "Responses":
        """Earlier follow-ups stay, as far as the right response can follow them."""
        kept = tuple(earlier for earlier in self.standing[:-1] if kind.follows(earlier.outcome, right.outcome))
        wrong = tuple(old.outcome for old in self.standing if old not in kept and old.outcome != right.outcome)
        return Responses((*kept, right), self.void + wrong, self.corrections + 1)

    def retracted(self, reason: str, latest_only: bool) -> "Responses":
        kept = self.standing[:-1] if latest_only else ()
        wrong = tuple(self.outcomes[len(kept) :])
        return Responses(kept, self.void + wrong, self.corrections + 1, reason)


NO_RESPONSES = Responses()
