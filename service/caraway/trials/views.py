"""Patients as each role may see them. A field that is not set is left out of the reply."""

from typing import Any, Literal

from caraway.access.roles import Caller
from caraway.design import Design
from caraway.formats.views import View
from caraway.ledger.patient import Patient, Receipt

Phase = Literal["burn_in", "adaptive", "fallback", "fixed", "imported", "manual"]


class Acknowledgement(View):
    ledger_position: int | None = None
    ledger_hash: str | None = None
    """A receipt: `caraway verify --receipt` proves that a bundle still holds this entry and all before it."""


class Allocation(Acknowledgement):
    id: str
    number: int | None = None
    arm: str | None = None
    site: str | None
    phase: Phase | None = None
    probabilities: dict[str, float] | None = None
    design_version: int | None = None
    enrolled_at: str | None = None


class ResponseValue(View):
    value: float
    exposure: float | None = None
    event: bool | None = None


class PatientView(Allocation):
    covariates: dict[str, float | str] | None = None
    covariates_as_randomised: dict[str, float | str] | None = None
    response: ResponseValue | None = None
    withdrawn: bool
    randomised_in_error: bool
    unblinded: bool


def receipt_fields(caller: Caller, receipt: Receipt) -> dict[str, Any]:
    return {"ledger_hash": receipt.hash, **({"ledger_position": receipt.position} if caller.sees_results else {})}


def _allocation_fields(caller: Caller, design: Design, patient: Patient) -> dict[str, Any]:
    fields: dict[str, Any] = {"id": patient.id, "site": patient.site}
    # Imports may come one file to an arm, so which one brought a patient in would tell.
    if patient.phase != "imported" or caller.sees_arm(design):
        fields |= {"enrolled_at": patient.receipt.time, **receipt_fields(caller, patient.receipt)}
    if caller.sees_arm(design):
        fields["arm"] = patient.arm
    if caller.sees_results:
        by_arm = patient.probabilities and dict(zip(design.arms, patient.probabilities, strict=True))
        fields |= {"number": patient.number, "phase": patient.phase, "probabilities": by_arm}
        fields["design_version"] = patient.design_version
    return fields


def allocation_view(caller: Caller, design: Design, patient: Patient) -> Allocation:
    """Holds only what never changes, so that a retry gets the first answer."""
    return Allocation(**_allocation_fields(caller, design, patient))


def patient_view(caller: Caller, design: Design, patient: Patient) -> PatientView:
    fields = _allocation_fields(caller, design, patient)
    if caller.sees_data:
        fields["covariates"], fields["covariates_as_randomised"] = patient.covariates, patient.as_randomised
        fields["response"] = patient.outcome and ResponseValue(**design.response.fields(patient.outcome))
    return PatientView(
        **fields,
        withdrawn=patient.withdrawn,
        randomised_in_error=patient.randomised_in_error,
        unblinded=patient.unblinded,
    )
