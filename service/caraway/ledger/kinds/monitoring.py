"""Entries that put an analysis on record. `audit` recomputes a look, as that takes the report's code."""

from typing import Any

from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds.base import Change, register


def _summary(change: Change, place: Place) -> dict[str, Any]:
    fields = {name: getattr(change, name) for name in change.__struct_fields__ if name != "report"}
    return {**fields, "ledger_position": place.position, "time": place.time}


@register
class LookEntry(Change):
    kind = "look"
    after_closing = True
    overwrites = True

    number: int
    final: bool
    information: int
    planned_information: int
    information_fraction: float
    statistic: str
    alpha_spent: float
    boundary: float
    comparisons: list[dict[str, Any]]
    report: dict[str, Any]
    method: int = 1
    futility_boundary: float | None = None
    deviation: str | None = None
    reason: str | None = None
    #: An added arm, whose looks are its own.
    arm: str | None = None
    key: str | None = None
    #: With no control.
    best: str | None = None
    worst: str | None = None
    best_boundary: float | None = None
    #: The time from which windows and visit gaps were reckoned, if the design has any.
    as_of: str | None = None

    def subjects(self) -> set[str]:
        return {"the looks"}

    def needs_format(self) -> int:
        if self.key or self.method >= 3 or self.as_of or self.best or self.worst or self.best_boundary is not None:
            return 3
        return 1 if self.method == 1 else 2

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.monitoring.looks += (_summary(self, place),)


@register
class RerandomisationEntry(Change):
    kind = "rerandomisation"
    after_closing = True

    replicates: int
    seed: int
    statistic: str
    comparisons: list[dict[str, Any]]
    data_position: int
    software: str
    key: str | None = None
    as_of: str | None = None

    def needs_format(self) -> int:
        return 3 if self.key or self.as_of else 1

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.monitoring.rerandomisations += (_summary(self, place),)
