"""The trial as a whole: its design, its status and its secrets."""

from typing import Any, Literal, NamedTuple

from msgspec import Struct

from caraway.design import Design
from caraway.design.openings import Openings
from caraway.design.subgroups import Closures
from caraway.design.trial import Values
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
    #: For each version of the design, as `rules` is. They are apart, as other subgroups' open blocks go on.
    closures_by_version: tuple[Closures, ...] = (Closures(),)
    mappings: dict[str, StoredMapping] = {}
    last_import_at: str | None = None

    @property
    def design_version(self) -> int:
        return len(self.rules)

    @property
    def dropped(self) -> list[str]:
        return self.rules[-1].dropped

    @property
    def closures(self) -> Closures:
        return self.closures_by_version[-1]

    @property
    def openings(self) -> Openings:
        return Openings(self.design, self.dropped, self.closures)

    def allocates_as(self, version: int) -> bool:
        """Whether patients are still allocated as they were under a version of the design."""
        return self.rules[version - 1] is self.rules[-1] and self.closures_by_version[version - 1] == self.closures

    def closed_subgroups_at(self, version: int) -> list[str]:
        """Those that took no patients under a version of the design."""
        return Openings(*self.rules[version - 1], self.closures_by_version[version - 1]).closed_subgroups

    def barred_arms(self, covariates: Values, ineligible: list[str] | None, version: int | None = None) -> list[str]:
        """A patient's own ineligibility, and what was dropped in their subgroup by a version (default: the present).

        It tells of the committee's decisions, so it is neither recorded nor shown.
        """
        dropped_in = self.closures_by_version[(version or self.design_version) - 1].dropped
        if not dropped_in:
            return ineligible or []
        barred = {*(ineligible or ()), *dropped_in.get(self.design.subgroup_of(covariates) or "", ())}
        return [arm for arm in self.design.arms if arm in barred]
