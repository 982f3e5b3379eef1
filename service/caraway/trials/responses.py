"""Recording responses, one at a time or from a table."""

from typing import Annotated, Any

from pydantic import WithJsonSchema

from caraway.access.roles import Permission
from caraway.design import Design, Outcome
from caraway.design.fields import PatientId, Strict
from caraway.errors import PatientNotFound, ResponseConflict
from caraway.formats.tables.records import Table, TableOptions, response_columns
from caraway.ledger.kinds.responses import BatchedResponse, Response, ResponseBatch
from caraway.trials.designs import current_design
from caraway.trials.service import Context, writing
from caraway.trials.views import Acknowledgement, ResponseValue, receipt_fields

# What is allowed depends on the trial's family, which a request model does not know.
Value = Annotated[Any, WithJsonSchema({"type": ["number", "boolean"]})]
Exposure = Annotated[Any, WithJsonSchema({"type": ["number", "null"], "exclusiveMinimum": 0})]
Event = Annotated[Any, WithJsonSchema({"enum": [True, False, 0, 1, None]})]


class NewResponse(Strict):
    patient: PatientId
    value: Value
    exposure: Exposure = None
    """For counts. Default 1."""
    event: Event = None
    """Required for censored times: true if the event happened at `value`, false if the patient was censored then."""


class RecordedResponse(ResponseValue, Acknowledgement):
    patient: str


class BatchOptions(TableOptions):
    dry_run: bool = False
    """Check the table and say what would happen, but store nothing."""


class BatchResult(Acknowledgement):
    recorded: int
    unchanged: int
    """Rows whose response was on record already."""
    empty: int
    """Rows with no response."""
    ignored_columns: list[str]
    dry_run: bool


def _is_new(design: Design, known: list[Outcome], outcome: Outcome) -> bool:
    if outcome in known:
        return False
    if known and not design.response.follows(known[-1], outcome):
        raise ResponseConflict
    return True


def respond(context: Context, request: NewResponse) -> tuple[RecordedResponse, bool]:
    """The response, and whether it is new. It and the refit are committed by the time that this returns."""
    with writing(context, Permission.TREAT) as writer:
        design = writer.state.design
        outcome = design.response.check(request.value, request.exposure, request.event)
        patient = context.patient(writer.state, request.patient)
        fields: dict[str, Any] = {"patient": patient.id, **design.response.fields(outcome)}
        is_new = _is_new(design, [each.outcome for each in patient.responses], outcome)
        if is_new:
            writer.require_not_closed()
            writer.append(Response(**fields))
        place = next(each.place for each in patient.responses if each.outcome == outcome)
    return RecordedResponse(**fields, **receipt_fields(context, place, patient=patient.id)), is_new


def respond_in_batch(context: Context, data: bytes, options: BatchOptions) -> BatchResult:
    """All or nothing, with one refit."""
    design = current_design(context, Permission.TREAT)
    required, optional = response_columns(design)
    table = Table(data, design, options, ["patient_id", *required], optional)
    ids, outcomes = table.ids(), table.outcomes()
    table.finish()
    with writing(context, Permission.TREAT) as writer:
        new: list[BatchedResponse] = []
        known: dict[int, list[Outcome]] = {}
        for index, (patient_id, outcome) in enumerate(zip(ids, outcomes, strict=True)):
            try:
                patient = context.patient(writer.state, patient_id)
                history = known.setdefault(patient.number, [each.outcome for each in patient.responses])
                if outcome in patient.void and outcome not in history:
                    # A cumulative file still holds the mistake, and must not bring it back.
                    table.fault(index, "response", "was corrected or retracted; if it is right, record it on its own")
                elif outcome is not None and _is_new(design, history, outcome):
                    history.append(outcome)
                    new.append(BatchedResponse(patient.id, **design.response.fields(outcome)))
            except PatientNotFound:
                table.fault(index, "patient_id", "is not an enrolled patient")
            except ResponseConflict:
                table.fault(index, "response", "differs from this patient's response on record or in an earlier row")
        table.finish()
        receipt = {}
        if new:
            writer.require_not_closed()
            if not options.dry_run:
                receipt = receipt_fields(context, writer.append(ResponseBatch(new)))
    empty = outcomes.count(None)
    return BatchResult(
        recorded=len(new),
        unchanged=len(ids) - len(new) - empty,
        empty=empty,
        ignored_columns=table.ignored,
        dry_run=options.dry_run,
        **receipt,
    )
