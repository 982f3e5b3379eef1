"""Pausing, resuming, closing and amending a trial, and giving it a new secret. Each is safe to send twice."""

from typing import Any, Literal

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.amendment import Changes
from caraway.design.creation import filled_in_by_amendment
from caraway.design.fields import Sentence, Strict
from caraway.errors import Invalid
from caraway.ledger.kinds import conduct
from caraway.ledger.parts.conduct import Status
from caraway.ledger.state import TrialState
from caraway.trials.conduct import costs
from caraway.trials.conduct.designs import HIDDEN_FROM_THE_BLINDED, ClosuresView, closures_shown
from caraway.trials.patients.views import Signed, receipt_fields
from caraway.trials.service import Context, writing

Action = Literal["pause", "resume", "close"]
ACTIONS: dict[Action, tuple[type[conduct.Decision], Status]] = {
    "pause": (conduct.Pause, "paused"),
    "resume": (conduct.Resume, "open"),
    "close": (conduct.Close, "closed"),
}


class Reason(Strict):
    reason: Sentence


class Amendment(Changes, Reason):
    pass


class Standing(ClosuresView, Signed):
    status: Status
    design: Design
    """A manager gets it without `allocation` and `burn_in`, and gets none of the next three."""
    design_version: int | None = None
    dropped_arms: list[str] | None = None
    ledger_position: int | None = None
    ledger_hash: str
    costs: list[str] | None = None
    """After an amendment that drops the control or stops something in a subgroup: what that does to the analysis."""


def standing(context: Context, state: TrialState) -> Standing:
    design = Design.parse(state.design.model_dump())  # so that every default counts as set, and is sent
    fields: dict[str, Any] = {"status": state.conduct.status, **receipt_fields(context, state.head)}
    fields |= closures_shown(context.caller, state.conduct)
    if context.caller.sees_results:
        fields |= {"design_version": state.conduct.design_version, "dropped_arms": state.conduct.dropped}
    else:
        design.model_fields_set.difference_update(HIDDEN_FROM_THE_BLINDED)
    return Standing.model_construct(design=design, **fields)


def change_status(context: Context, action: Action, request: Reason) -> Standing:
    decision, status = ACTIONS[action]
    with writing(context, Permission.MANAGE if action == "close" else Permission.RUN) as writer:
        if writer.state.conduct.status != status:
            writer.append(decision(request.reason))
        return standing(context, writer.state)


def renew_secret(context: Context, request: Reason) -> Standing:
    """It works when the old secret's key is lost, too."""
    with writing(context, Permission.MANAGE) as writer:
        writer.renew_secret(request.reason, context.service.vault.keyring())
        context.service.vault.renewed(context.trial)
        return standing(context, writer.state)


def amend(context: Context, request: Amendment) -> tuple[Standing, bool]:
    """The trial as amended, and whether anything changed."""
    changes = request.model_dump(exclude={"reason"}, exclude_defaults=True)
    if not any(changes.values()):
        raise Invalid.field("body", f"must change something: {', '.join(Changes.model_fields)}")
    with writing(context, Permission.RUN if changes.keys() == {"add_sites"} else Permission.MANAGE) as writer:
        state = writer.state
        new = conduct.AmendmentEntry.of(writer.state, changes, request.reason)
        if settings := filled_in_by_amendment(state.design, Design.parse(new.design)):
            changes["allocation"] = changes.get("allocation", {}) | settings
            new = conduct.AmendmentEntry.of(state, changes, request.reason)
        is_new = not new.changes_nothing(state)
        if is_new:
            writer.append(new)
        reply = standing(context, state)
        if incurred := list(costs.of_amendment(request, state.conduct.openings)):
            reply.costs = incurred
        return reply, is_new
