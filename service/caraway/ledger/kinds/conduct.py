"""Entries that are decisions about the whole trial."""

from typing import Any, Self

from caraway.design import Design
from caraway.design.amendment import Changes
from caraway.design.fields import fold
from caraway.design.subgroups import Closures
from caraway.errors import Invalid, LossesOutstanding
from caraway.formats.tables.mappings import Mapping, format_needed
from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds.base import Change, alike, register, require
from caraway.ledger.kinds.recovery import STATUS, outstanding
from caraway.ledger.parts.conduct import RuleVersion, StoredMapping
from caraway.ledger.parts.recovery import Loss

#: The parts of an amendment that replace something, and what that is. The others only add.
AMENDED = {
    **dict.fromkeys(("max_patients", "max_events"), "the planned size"),
    **dict.fromkeys(("response", "outcomes", "covariates", "clear"), "the description of the outcome and covariates"),
    "allocation": "the design",
}


MOST_MAPPINGS = 100


def _require_no_losses(losses: list[Loss]) -> None:
    if losses:
        raise LossesOutstanding(f"{LossesOutstanding.title()} There are {len(losses)} left.")


class Decision(Change):
    reason: str


class StatusChange(Decision):
    overwrites = True

    def subjects(self) -> set[str]:
        return {STATUS}


@register
class Pause(StatusChange):
    kind = "pause"

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.conduct.status = "paused"


@register
class Resume(StatusChange):
    kind = "resume"

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        _require_no_losses(outstanding(state))

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.conduct.status = "open"
        state.recovery.stock_unchecked = False


@register
class Close(Decision):
    kind = "close"

    #: A restore is recording a closing that it had lost, and which has happened whatever else is outstanding.
    redone: bool = False

    def needs_format(self) -> int:
        return 3 if self.redone else 1

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        if format >= 3 and not self.redone:
            # A closed trial takes nothing more, so its losses could never be made good.
            _require_no_losses([loss for loss in outstanding(state) if loss.kind != self.kind])

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.conduct.status = "closed"
        state.conduct.closed_at = place.time

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        return state.conduct.status == "closed"


@register
class NewSecret(Decision):
    kind = "new_secret"
    since = 2

    overwrites = True

    secret_sha256: str

    def subjects(self) -> set[str]:
        return {"the trial's secret"}

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require(self.secret_sha256 not in state.conduct.commitments, "its secret is not a new one")

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.conduct.commitments += (self.secret_sha256,)


@register
class NewMapping(Change):
    kind = "mapping"
    since = 2

    overwrites = True

    name: str
    mapping: dict[str, Any]
    #: Whether it names a kit list's own columns.
    of_kits: bool = False

    def needs_format(self) -> int:
        return 3 if self.of_kits else format_needed(self.mapping)

    def subjects(self) -> set[str]:
        return {f"the mapping {self.name}"}

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        Mapping.parse(self.mapping).check(state.design)
        if format >= 3 and len(state.conduct.mappings.keys() | {self.name}) > MOST_MAPPINGS:
            raise Invalid.field("name", f"must be that of one of the {MOST_MAPPINGS} mappings that the trial has")

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.conduct.mappings = state.conduct.mappings | {self.name: StoredMapping(self.mapping, place.position)}


@register
class AmendmentEntry(Decision):
    kind = "amendment"
    overwrites = True

    changes: dict[str, Any]
    #: The design and the dropped arms after those changes.
    design: dict[str, Any]
    dropped_arms: list[str]
    enrolled: int
    #: All that is stopped in the subgroups after them.
    dropped_in_subgroups: dict[str, list[str]] = {}
    closed_subgroups: list[str] = []

    @property
    def closures(self) -> Closures:
        return Closures(self.dropped_in_subgroups, tuple(self.closed_subgroups))

    def changes_nothing(self, state: TrialFacts) -> bool:
        conduct = state.conduct
        same_arms = self.dropped_arms == conduct.dropped and self.closures == conduct.closures
        return same_arms and self.design == conduct.design.model_dump()

    def subjects(self) -> set[str]:
        return {AMENDED[name] for name in self.changes if name in AMENDED}

    def needs_format(self) -> int:
        if self.changes.keys() & {"clear", "subgroup", "close_subgroups", "outcomes", "add_outcomes"}:
            return 3
        if self.closures != Closures() or self.design["response"].keys() & {"window_days", "visit_gap_days"}:
            return 3
        if "virtual_arms" in self.design["allocation"]:
            return 3
        later = self.design["allocation"].keys() & {"control_share", "factor_weights"} or (
            "factors" in self.design["allocation"] and self.design["burn_in"]
        )
        return 2 if self.changes.keys() & {"response", "covariates", "add_arms"} or later else 1

    @classmethod
    def of(cls, state: TrialFacts, changes: dict[str, Any], reason: str) -> Self:
        asked = Changes.parse(changes)
        enrolled = len(state.patients)
        design, dropped = asked.applied(state.design, state.conduct.dropped, enrolled)
        closures = asked.closures_after(design, dropped, state.conduct.closures)
        dropped_in = {subgroup: list(arms) for subgroup, arms in closures.dropped.items()}
        return cls(reason, changes, design.model_dump(), dropped, enrolled, dropped_in, list(closures.closed))

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        if format < 3:
            return
        renamed = {fold(state.sites[site].name or "") for site in state.design.sites}
        added_sites = self.design["sites"][len(state.design.sites) :]
        if any(fold(site) in renamed for site in added_sites):
            raise Invalid.field("add_sites.0", "is the name that another site now has")
        enrolled = len(state.patients)
        if self.changes.get("max_patients", enrolled) < enrolled:
            raise Invalid.field("max_patients", f"must be at least the {enrolled} already enrolled")

    def recompute(self, state: TrialFacts) -> None:
        given = self.of(state, self.changes, self.reason)
        same = alike([given.design, given.dropped_arms], [self.design, self.dropped_arms], 0)
        require(same, "its design is not the one that its changes give")
        require(given.closures == self.closures, "what it stops in the subgroups is not what its changes give")

    def apply(self, state: TrialFacts, place: Place) -> None:
        conduct = state.conduct
        design = Design.model_validate(self.design)
        started = len(state.patients) > 0
        allocates_alike = (
            design.allocation.model_dump() == conduct.design.allocation.model_dump()
            and design.arms == conduct.design.arms
            and self.dropped_arms == conduct.dropped
        )
        closes_more = self.closures != conduct.closures
        conduct.closures_by_version += (self.closures,)
        conduct.design = design
        conduct.rules += (conduct.rules[-1] if allocates_alike else RuleVersion(design, self.dropped_arms),)
        summary = {key: value for key, value in self.body().items() if key != "design"}
        conduct.amendments += ({**summary, "ledger_position": place.position, "time": place.time},)
        if not started:
            conduct.planned_size = design.max_patients
            conduct.first_planned = design.planned_information
        if closes_more or not allocates_alike:
            conduct.rule_changes += started
            state.steering.wait = 0
            state.steering.advance(conduct, state.patients, 0)

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        """What a lost one changed is unknown, so each needs an amendment of its own."""
        lost = [other for other in state.recovery.losses if other.kind == cls.kind and other.after == loss.after]
        since = [amendment for amendment in state.conduct.amendments if amendment["ledger_position"] > loss.after]
        if state.design.subgroups:
            # It may have closed a subgroup, which adding a site must not open again. Any other is written off.
            since = [amendment for amendment in since if amendment["changes"].keys() & {"drop_arms", "close_subgroups"}]
        return len(since) >= len(lost)
