"""The trial as a whole: its design, its status and its secrets."""

from typing import Any, Literal, NamedTuple

from msgspec import Struct

from caraway.design import Design
from caraway.design.subgroups import Closures
from caraway.stats.allocation.rules import Rule

Status = Literal["open", "paused", "closed"]


class RuleVersion(NamedTuple):
    """A design as it stood when its allocation last changed."""

    design: Design
    dropped: list[str]

    def build(self) -> Rule:
        return self.design.rule(self.dropped)


class StoredMapping(NamedTuple):
    mapping: dict[str, Any]
    position: int


class Conduct(Struct):
    design: Design
    #: For each version of the design. Versions that allocate alike share one object, and so their open blocks.
    rules: tuple[RuleVersion, ...]
    #: `max_patients` as it was before the first patient. What is tuned to it must not follow the results.
    planned_size: int | None
    #: The responses or events that looks counted on then.
    first_planned: int | None
    #: The SHA-256 of each secret that the trial has had. Draws follow from the last.
    commitments: tuple[str, ...]
    status: Status = "open"
    closed_at: str | None = None
    amendments: tuple[dict[str, Any], ...] = ()
    #: Amendments that changed how patients are allocated, once there were patients.
    rule_changes: int = 0
    closures: Closures = Closures()
    mappings: dict[str, StoredMapping] = {}
    last_import_at: str | None = None

    @property
    def design_version(self) -> int:
        return len(self.rules)

    @property
    def dropped(self) -> list[str]:
        return self.rules[-1].dropped
