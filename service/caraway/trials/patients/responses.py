"""Recording one response."""

from typing import Annotated, Any

from pydantic import WithJsonSchema

from caraway.access.roles import Permission
from caraway.design.fields import LONGEST_TEXT, Name, PatientId, Scalar, Strict
from caraway.formats.dates import Moment
from caraway.ledger.kinds.responses import ResponseEntry, is_new
from caraway.trials.patients import queries
from caraway.trials.patients.queries import DataQuery
from caraway.trials.patients.views import Acknowledgement, ResponseValue, naming, receipt_fields
from caraway.trials.service import Context, writing

# What is allowed depends on the trial's family, which a request model does not know.
Value = Annotated[Scalar, WithJsonSchema({"type": ["number", "boolean", "string"], "maxLength": LONGEST_TEXT})]
Exposure = Annotated[Any, WithJsonSchema({"type": ["number", "null"], "exclusiveMinimum": 0})]
Event = Annotated[Any, WithJsonSchema({"type": ["boolean", "integer", "null"], "minimum": 0, "maximum": 1})]


class NewResponse(Strict):
    patient: PatientId
    outcome: Name | None = None
    """One of the design's `outcomes`. Default: the primary response."""
    value: Value
    exposure: Exposure = None
    """For counts. Default 1."""
    event: Event = None
    """Required for censored times: true if the event happened at `value`, false if the patient was censored then."""
    happened_at: Moment | None = None
    """The date or time at which it was observed. When it was entered is recorded anyway."""


class RecordedResponse(ResponseValue, Acknowledgement):
    patient: str
    outcome: str | None = None
    warnings: list[DataQuery] = []


def respond(context: Context, request: NewResponse, confirmed: bool = True) -> tuple[RecordedResponse, bool]:
    """The response, and whether it is new. It and the refit are committed by the time that this returns.

    Unless it is `confirmed`, a value far from the others is refused, and not just warned of.
    """
    with writing(context, Permission.TREAT) as writer:
        state = writer.state
        name = state.design.check_outcome(request.outcome)
        kind = state.design.outcome(name).kind
        outcome = state.design.read_response(name, request.value, request.exposure, request.event)
        patient = context.patient(state, request.patient)
        fields: dict[str, Any] = {"patient": patient.id, **kind.fields(outcome), **naming(name)}
        new = is_new(kind, patient.responses_to(name).outcomes, outcome, name)
        warnings = queries.query_one(state, patient.id, outcome.value, new, confirmed, name)
        if new:
            writer.append(ResponseEntry(**fields, happened_at=request.happened_at))
        recorded = next(recorded for recorded in patient.responses_to(name).standing if recorded.outcome == outcome)
    fields |= warnings
    if recorded.happened_at:
        fields["happened_at"] = recorded.happened_at
    receipt = receipt_fields(context, recorded.place, patient=patient.id, **naming(name))
    return RecordedResponse(**fields, **receipt), new
