"""Pausing, resuming, closing and amending a trial. Each is safe to send twice."""

from typing import Literal

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.amendment import Changes
from caraway.design.fields import Sentence, Strict
from caraway.errors import Invalid
from caraway.formats.views import View
from caraway.ledger.state import STATUSES, Status, TrialState
from caraway.trials.service import Context, writing

Action = Literal["pause", "resume", "close"]


class Reason(Strict):
    reason: Sentence


class Amendment(Changes, Reason):
    pass


class Standing(View):
    status: Status
    design_version: int
    design: Design
    dropped_arms: list[str]
    ledger_position: int
    ledger_hash: str


def _standing(state: TrialState) -> Standing:
    return Standing.model_construct(
        status=state.status,
        design_version=state.design_version,
        design=Design.parse(state.design.model_dump()),  # so that every default counts as set, and is sent
        dropped_arms=state.dropped,
        ledger_position=state.position,
        ledger_hash=state.hash,
    )


def change_status(context: Context, action: Action, request: Reason) -> Standing:
    with writing(context, Permission.MANAGE) as writer:
        if writer.state.status != STATUSES[action]:
            writer.require_not_closed()
            writer.append(action, {"reason": request.reason})
        return _standing(writer.state)


def amend(context: Context, request: Amendment) -> tuple[Standing, bool]:
    """The trial as amended, and whether anything changed."""
    changes = request.model_dump(exclude={"reason"}, exclude_defaults=True)
    if not any(changes.values()):
        raise Invalid.field("body", f"must change something: {', '.join(Changes.model_fields)}")
    with writing(context, Permission.MANAGE) as writer:
        state, enrolled = writer.state, len(writer.state.patients)
        design, dropped = request.applied(state.design, state.dropped)
        is_new = (design.model_dump(), dropped) != (state.design.model_dump(), state.dropped)
        if is_new:
            writer.require_not_closed()
            if request.max_patients and request.max_patients < enrolled:
                raise Invalid.field("max_patients", f"must be at least the {enrolled} already enrolled")
            body = {"changes": changes, "design": design.model_dump(), "dropped_arms": dropped, "enrolled": enrolled}
            writer.append("amendment", {**body, "reason": request.reason})
        return _standing(state), is_new
