"""Entries that are decisions about the whole trial."""

from typing import TYPE_CHECKING, Any, Self

from caraway.design import Design
from caraway.design.amendment import Changes
from caraway.formats.tables.mappings import Mapping
from caraway.ledger.entry import Place
from caraway.ledger.kinds.base import Change, alike, register, require
from caraway.ledger.kinds.recovery import STATUS, outstanding
from caraway.ledger.parts.conduct import RuleVersion, StoredMapping
from caraway.ledger.parts.recovery import Loss

if TYPE_CHECKING:
    from caraway.ledger.state import TrialState

#: The parts of an amendment that replace something, and what that is. The others only add.
AMENDED = {
    **dict.fromkeys(("max_patients", "max_events"), "the planned size"),
    **dict.fromkeys(("response", "covariates", "clear"), "the description of the outcome and covariates"),
    "allocation": "the design",
}


class Decision(Change):
    reason: str


class StatusChange(Decision):
    overwrites = True

    def subjects(self) -> set[str]:
        return {STATUS}


@register
class Pause(StatusChange):
    kind = "pause"

    def apply(self, state: "TrialState", place: Place) -> None:
        state.conduct.status = "paused"


@register
class Resume(StatusChange):
    kind = "resume"

    def check(self, state: "TrialState") -> None:
        super().check(state)
        require(not outstanding(state), "enrolment was resumed before a restore's losses were dealt with")

    def apply(self, state: "TrialState", place: Place) -> None:
        state.conduct.status = "open"
        state.recovery.stock_unchecked = False


@register
class Close(Decision):
    kind = "close"

    def apply(self, state: "TrialState", place: Place) -> None:
        state.conduct.status = "closed"
        state.conduct.closed_at = place.time

    @classmethod
    def made_good(cls, state: "TrialState", loss: Loss) -> bool:
        return state.conduct.status == "closed"


@register
class NewSecret(Decision):
    kind = "new_secret"
    since = 2

    overwrites = True

    secret_sha256: str

    def subjects(self) -> set[str]:
        return {"the trial's secret"}

    def check(self, state: "TrialState") -> None:
        super().check(state)
        require(self.secret_sha256 not in state.conduct.commitments, "its secret is not a new one")

    def apply(self, state: "TrialState", place: Place) -> None:
        state.conduct.commitments += (self.secret_sha256,)


@register
class NewMapping(Change):
    kind = "mapping"
    since = 2

    overwrites = True

    name: str
    mapping: dict[str, Any]

    def subjects(self) -> set[str]:
        return {f"the mapping {self.name}"}

    def check(self, state: "TrialState") -> None:
        super().check(state)
        Mapping.parse(self.mapping).check(state.design)

    def apply(self, state: "TrialState", place: Place) -> None:
        state.conduct.mappings = state.conduct.mappings | {self.name: StoredMapping(self.mapping, place.position)}


@register
class Amendment(Decision):
    kind = "amendment"
    overwrites = True

    changes: dict[str, Any]
    #: The design and the dropped arms after those changes.
    design: dict[str, Any]
    dropped_arms: list[str]
    enrolled: int

    def subjects(self) -> set[str]:
        return {AMENDED[name] for name in self.changes if name in AMENDED}

    def needs_format(self) -> int:
        if "clear" in self.changes:
            return 3
        later = self.design["allocation"].keys() & {"control_share", "factor_weights"} or (
            "factors" in self.design["allocation"] and self.design["burn_in"]
        )
        return 2 if self.changes.keys() & {"response", "covariates", "add_arms"} or later else 1

    @classmethod
    def of(cls, state: "TrialState", changes: dict[str, Any], reason: str) -> Self:
        design, dropped = Changes.parse(changes).applied(state.design, state.conduct.dropped, len(state.patients))
        return cls(reason, changes, design.model_dump(), dropped, len(state.patients))

    def check(self, state: "TrialState") -> None:
        super().check(state)
        given = self.of(state, self.changes, self.reason)
        same = alike([given.design, given.dropped_arms], [self.design, self.dropped_arms], 0)
        require(same, "its design is not the one that its changes give")

    def apply(self, state: "TrialState", place: Place) -> None:
        conduct = state.conduct
        design = Design.model_validate(self.design)
        started = len(state.patients) > 0
        before, after = ((each.allocation.model_dump(), each.arms) for each in (conduct.design, design))
        allocates_alike = (before, conduct.dropped) == (after, self.dropped_arms)
        conduct.design = design
        conduct.rules += (conduct.rules[-1] if allocates_alike else RuleVersion(design, self.dropped_arms),)
        summary = {key: value for key, value in self.body().items() if key != "design"}
        conduct.amendments += ({**summary, "ledger_position": place.position, "time": place.time},)
        if not started:
            conduct.planned_size = design.max_patients
            conduct.first_planned = design.planned_information
        if not allocates_alike:
            conduct.rule_changes += started
            state.steering.wait = 0
            state.steering.advance(conduct, state.patients, 0)

    @classmethod
    def made_good(cls, state: "TrialState", loss: Loss) -> bool:
        """What a lost one changed is unknown, so each needs an amendment of its own."""
        lost = [each for each in state.recovery.losses if each.kind == cls.kind and each.after == loss.after]
        return sum(each["ledger_position"] > loss.after for each in state.conduct.amendments) >= len(lost)
