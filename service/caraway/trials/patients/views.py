"""Patients as each role may see them. A field that is not set is left out of the reply."""

from typing import Any, Literal, NamedTuple

from caraway.access.roles import Sight
from caraway.design import Design
from caraway.formats.views import View
from caraway.ledger.entry import Place
from caraway.ledger.notes import RECEIPT
from caraway.ledger.parts.conduct import Status
from caraway.ledger.parts.kits import Ending
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.report.due import Due, has_due_dates
from caraway.trials.patients.queries import DataQuery
from caraway.trials.service import Context

Phase = Literal["burn_in", "adaptive", "fallback", "fixed", "imported", "manual"]
Unusable = Literal[Ending, "expired"]
STAYS_IN_SUBGROUP = "A correction moves nobody between subgroups: the patient is analysed as they were randomised."


class Backdrop(NamedTuple):
    """What a patient's view needs to know of the trial. It outlasts the hold on the trial's state."""

    design: Design
    status: Status
    due: Due

    @classmethod
    def of(cls, state: TrialState) -> "Backdrop":
        return cls(state.design, state.conduct.status, Due.of(state))


def why_unusable(state: TrialState, code: str) -> Unusable | None:
    """Of a kit that has been drawn. It may be used to the end of its day of expiry."""
    kit = state.kits[code]
    return kit.ending or ("expired" if kit.expiry < state.today else None)


class Signed(View):
    receipt: str | None = None
    """With a key file: a signed note of the entry's hash, kind and time, and of the patient, arm and kit if told."""


class Acknowledgement(Signed):
    ledger_position: int | None = None
    ledger_hash: str | None = None
    """`caraway verify --receipt` proves with it that a bundle still holds this entry and all before it."""


class Allocation(Acknowledgement):
    id: str
    number: int | None = None
    arm: str | None = None
    site: str | None
    kit: str | None = None
    """The code of the kit to hand out, in a trial with kits."""
    kit_unusable: Unusable | None = None
    """Only in the answer to a repeated enrolment, if the kit has since become so. Do not hand it out."""
    test: bool | None = None
    """True in a practice trial."""
    phase: Phase | None = None
    probabilities: dict[str, float] | None = None
    design_version: int | None = None
    enrolled_at: str | None = None
    """When it was entered."""
    happened_at: str | None = None
    """When a patient who was allocated elsewhere got their arm, if that was given."""


class ResponseValue(View):
    value: float | str
    """Text for an ordinal response's level."""
    exposure: float | None = None
    event: bool | None = None
    happened_at: str | None = None


class OutcomeView(View):
    """What is on record of one further outcome of a patient."""

    response: ResponseValue | None
    due_on: str | None = None
    overdue: bool | None = None


class GivenKitView(Acknowledgement):
    code: str
    drawn_at: str
    unusable: Unusable | None


class PatientView(Allocation):
    site_as_randomised: str | None = None
    """After a transfer, when `site` is where the patient is now."""
    covariates: dict[str, float | str | None] | None = None
    covariates_as_randomised: dict[str, float | str | None] | None = None
    subgroup: str | None = None
    """In a design that has them. It goes by the covariates as randomised."""
    subgroup_note: str | None = None
    """Only if the corrected covariates would have put them in another subgroup, or in none."""
    ineligible: list[str] | None = None
    """Only for the site that gave it and for unblinded roles, as it narrows down the arm."""
    response: ResponseValue | None = None
    kits: list[str] | None = None
    """All that they have been given, the latest last. A monitor or manager gets no kits until the trial is closed."""
    given_kits: list[GivenKitView] | None = None
    """The same with their dates and standing, when one patient is read."""
    withdrawn: bool
    randomised_in_error: bool
    unblinded: bool
    due_on: str | None = None
    overdue: bool | None = None
    """With `due_on`, of the primary response, where it has `due_days`, `window_days` or `visit_gap_days`."""
    outcomes: dict[str, OutcomeView] | None = None
    """In a design with further outcomes: each of them, by name."""
    warnings: list[DataQuery] = []
    """In the reply to a correction."""


def naming(outcome: str | None) -> dict[str, Any]:
    """The field that names a further outcome. The primary one goes without."""
    return {"outcome": outcome} if outcome else {}


def receipt_fields(context: Context, place: Place, **told: Any) -> dict[str, Any]:
    """`told` is the `patient`, `arm`, `outcome` and kits, as far as the reply shows them."""
    fields: dict[str, Any] = {"ledger_hash": place.hash}
    if context.signer:
        claims = {"trial": context.trial, "kind": place.kind, "time": place.time, **fields, **told}
        fields["receipt"] = context.signer.sign(RECEIPT, claims)
    if context.caller.sees_results:
        fields["ledger_position"] = place.position
    return fields


def _allocation_fields(
    context: Context, backdrop: Backdrop, patient: Patient, place: Place | None, outcome: str | None = None
) -> dict[str, Any]:
    caller = context.caller
    design = backdrop.design
    arm = {"arm": patient.arm} if caller.sees_arm(design) else {}
    fields: dict[str, Any] = {"id": patient.id, "site": patient.site, **arm}
    if patient.kits and patient.kits[0].key is None and caller.sees_kits(backdrop.status):
        fields["kit"] = patient.kits[0].code
    if design.test:
        fields["test"] = True
    # Imports may come one file to an arm, so which one brought a patient in would tell.
    if patient.phase != "imported" or arm:
        fields["enrolled_at"] = patient.place.time
        place = place or patient.place
    if patient.happened_at:
        fields["happened_at"] = patient.happened_at
    if place:
        kit = {"kit": fields["kit"]} if "kit" in fields and place is patient.place else {}
        fields |= receipt_fields(context, place, patient=patient.id, **arm, **kit, **naming(outcome))
    if caller.sees_results:
        # An arm that was added later is left out.
        by_arm = patient.probabilities and dict(zip(design.arms, patient.probabilities, strict=False))
        fields |= {"number": patient.number, "phase": patient.phase, "probabilities": by_arm}
        fields["design_version"] = patient.design_version
    return fields


def allocation_view(context: Context, backdrop: Backdrop, patient: Patient) -> Allocation:
    """Holds only what never changes, so that a retry gets the first answer."""
    return Allocation(**_allocation_fields(context, backdrop, patient, None))


def _subgroup_fields(design: Design, patient: Patient) -> dict[str, Any]:
    if not design.subgroups:
        return {}
    fields = {"subgroup": design.subgroup_of(patient.as_randomised)}
    if patient.covariates != patient.as_randomised and design.subgroup_of(patient.covariates) != fields["subgroup"]:
        fields["subgroup_note"] = STAYS_IN_SUBGROUP
    return fields


def _outcome_fields(due: Due, patient: Patient, name: str | None) -> dict[str, Any]:
    responses = patient.responses_to(name)
    kind = due.design.outcome(name).kind
    fields: dict[str, Any] = {"response": responses.outcome and ResponseValue(**kind.fields(responses.outcome))}
    if responses.happened_at:
        fields["response"].happened_at = responses.happened_at
    # A program that lists the overdue patients reads the primary's date, whichever outcome is late.
    if has_due_dates(due.design, [name] if name else None):
        day = due.on(patient, name)
        fields["due_on"] = day and day.isoformat()
        fields["overdue"] = due.is_overdue(patient, name)
    return fields


def patient_view(
    context: Context, backdrop: Backdrop, patient: Patient, place: Place | None = None, outcome: str | None = None
) -> PatientView:
    """Its receipt is of the entry at `place`, which may be about an `outcome`, or else of the patient's arrival."""
    design, status, due = backdrop
    fields = _allocation_fields(context, backdrop, patient, place, outcome)
    if patient.current_site != patient.site:
        fields["site"] = patient.current_site
        fields["site_as_randomised"] = patient.site
    if design.kits and context.caller.sees_kits(status):
        fields["kits"] = [kit.code for kit in patient.kits]
    if patient.ineligible and context.caller.sees(Sight.INELIGIBILITY):
        fields["ineligible"] = patient.ineligible
    if context.caller.sees_data:
        fields["covariates"] = patient.covariates
        fields["covariates_as_randomised"] = patient.as_randomised
        fields |= _subgroup_fields(design, patient)
        fields |= _outcome_fields(due, patient, None)
        if names := design.outcome_names:
            fields["outcomes"] = {name: OutcomeView(**_outcome_fields(due, patient, name)) for name in names}
    return PatientView(
        **fields,
        withdrawn=patient.withdrawn,
        randomised_in_error=patient.randomised_in_error,
        unblinded=patient.unblinded,
    )
