"""Mistakes and deviations. They are recorded and never erased, and past allocations stand."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import WithJsonSchema

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.fields import Level
from caraway.errors import Invalid, NoResponse, PatientConflict
from caraway.ledger.patient import Patient, Receipt
from caraway.ledger.state import MARKS, Body
from caraway.trials.enrolment import Covariates, Enrolment, check_enrolment
from caraway.trials.lifecycle import Reason
from caraway.trials.responses import Event, Exposure
from caraway.trials.service import Context, writing
from caraway.trials.views import Acknowledgement, Allocation, PatientView, allocation_view, patient_view, receipt_fields

Mark = Literal["withdrawal", "randomisation_error"]
#: An entry's kind and body, or None if the record says that already.
Change = tuple[str, Body] | None


class ResponseCorrection(Reason):
    """A field that is left out stays as it is."""

    value: Annotated[Any, WithJsonSchema({"type": ["number", "boolean", "null"]})] = None
    """Null retracts the response."""
    exposure: Exposure = None
    event: Event = None


class CovariateCorrection(Reason):
    covariates: Covariates
    """Only those that change."""


class ManualAllocation(Enrolment, Reason):
    arm: Level


class Unblinding(Acknowledgement):
    id: str
    arm: str


def _record(context: Context, patient_id: str, reason: str, decide: Callable[[Design, Patient], Change]) -> PatientView:
    """The reply's receipt is that of the new entry, if there is one."""
    with writing(context, Permission.TREAT) as writer:
        design, patient = writer.state.design, context.patient(writer.state, patient_id)
        receipt = {}
        if change := decide(design, patient):
            writer.require_not_closed()
            entry = writer.append(change[0], {**change[1], "patient": patient.id, "reason": reason})
            receipt = receipt_fields(context.caller, Receipt(entry.position, entry.hash))
        view = patient_view(context.caller, design, patient).model_copy(update=receipt)
    context.record_patient_read(design, patient.id)
    return view


def correct_response(context: Context, patient_id: str, request: ResponseCorrection) -> PatientView:
    given = request.model_dump(exclude={"reason"}, exclude_unset=True)
    if not given:
        raise Invalid.field("value", "is required: the right value, or null to retract the response")

    def decide(design: Design, patient: Patient) -> Change:
        before = patient.outcome and design.response.fields(patient.outcome)
        if "value" in given and request.value is None:
            return ("response_retraction", {"before": before}) if before else None
        if not before:
            raise NoResponse
        after = design.response.fields(design.response.check(**before | given))
        return None if after == before else ("response_correction", {**after, "before": before})

    return _record(context, patient_id, request.reason, decide)


def correct_covariates(context: Context, patient_id: str, request: CovariateCorrection) -> PatientView:
    def decide(design: Design, patient: Patient) -> Change:
        after = design.check_covariates(patient.covariates | request.covariates)
        body = {"covariates": after, "before": patient.covariates}
        return None if after == patient.covariates else ("covariate_correction", body)

    return _record(context, patient_id, request.reason, decide)


def mark(context: Context, patient_id: str, kind: Mark, request: Reason) -> PatientView:
    def decide(design: Design, patient: Patient) -> Change:
        return None if getattr(patient, MARKS[kind]) else (kind, {})

    return _record(context, patient_id, request.reason, decide)


def unblind(context: Context, patient_id: str, request: Reason) -> Unblinding:
    """Every call is recorded, and works on a closed trial too: an emergency can come at any time."""
    with writing(context, Permission.TREAT) as writer:
        patient = context.patient(writer.state, patient_id)
        entry = writer.append("unblinding", {"patient": patient.id, "reason": request.reason})
    return Unblinding(
        id=patient.id, arm=patient.arm, **receipt_fields(context.caller, Receipt(entry.position, entry.hash))
    )


def record_manual_allocation(context: Context, request: ManualAllocation) -> tuple[Allocation, bool]:
    """It has happened already, so it is recorded even while the trial is paused or full.

    For administrators only: a blinded site could try each arm in turn, and learn from which one is a retry.
    """
    with writing(context, Permission.MANAGE) as writer:
        state, design = writer.state, writer.state.design
        (covariates, site), arm = check_enrolment(context.caller, design, request), design.check_arm(request.arm)
        patient = state.find(request.id)
        is_new = patient is None
        if patient is None:
            writer.require_not_closed()
            body = {"patient": request.id, "site": site, "covariates": covariates, "arm": arm}
            writer.append("manual_allocation", {**body, "reason": request.reason})
            patient = state.patients[-1]
        elif (patient.site, patient.as_randomised, patient.arm) != (site, covariates, arm):
            raise PatientConflict(
                "This patient is in the trial already, with other details. If the service allocated them before the "
                "outage, record that as a randomisation error, and give the arm dispensed in its reason."
            )
    if not is_new:
        context.record_patient_read(design, patient.id)
    return allocation_view(context.caller, design, patient), is_new
