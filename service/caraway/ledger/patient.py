"""What the ledger says of one patient."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from caraway.design import Outcome
from caraway.design.trial import Values


@dataclass(slots=True)
class Receipt:
    """Where an entry stands. It is filled in once the entry is sealed, and shared by all that the entry made."""

    position: int = 0
    hash: str = ""
    time: str = ""


class Recorded(NamedTuple):
    outcome: Outcome
    receipt: Receipt


@dataclass(slots=True)
class Patient:
    id: str
    number: int
    arm: str
    site: str | None
    covariates: Values
    as_randomised: Values
    phase: str
    probabilities: list[float] | None
    design_version: int
    receipt: Receipt
    #: The current response last, after any earlier follow-ups that still hold.
    responses: tuple[Recorded, ...] = ()
    #: What was corrected away or retracted.
    void: tuple[Outcome, ...] = ()
    withdrawn: bool = False
    randomised_in_error: bool = False
    unblinded: bool = False

    @property
    def outcome(self) -> Outcome | None:
        return self.responses[-1].outcome if self.responses else None


def outcome_of(fields: dict[str, Any]) -> Outcome:
    return Outcome(fields["value"], float(fields.get("exposure", fields.get("event", 1.0))))
