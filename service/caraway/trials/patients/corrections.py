"""Mistakes and deviations. They are recorded and never erased, and past allocations stand."""

from collections.abc import Callable
from typing import Literal

from caraway.access.roles import Permission
from caraway.design import Continuous
from caraway.design.fields import Level, Name, Scalar
from caraway.errors import Invalid, KitConflict, NoResponse, PatientConflict
from caraway.formats.dates import Moment
from caraway.ledger import kinds
from caraway.ledger.kinds import Change
from caraway.ledger.kinds.kits import GivenKit
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.kits.stock import find_kit
from caraway.trials.patients import queries
from caraway.trials.patients.enrolment import Covariates, NewPatient, check_enrolment, is_same_arrival
from caraway.trials.patients.queries import DataQuery
from caraway.trials.patients.responses import Event, Exposure
from caraway.trials.patients.views import Allocation, Backdrop, PatientView, allocation_view, patient_view
from caraway.trials.service import Context, writing

IF_TRUE = ". If it is truly outside that, record it as a deviation"
Mark = Literal["withdrawal", "randomisation_error"]
MARKINGS: dict[Mark, type[kinds.patients.Marking]] = {
    "withdrawal": kinds.patients.Withdrawal,
    "randomisation_error": kinds.patients.RandomisationError,
}


class ResponseCorrection(Reason):
    """A field that is left out stays as it is."""

    outcome: Name | None = None
    """One of the design's `outcomes`. Default: the primary response."""
    value: Scalar = None
    """Null retracts the response. Any earlier follow-up then holds again, and needs another reason to be retracted."""
    exposure: Exposure = None
    event: Event = None
    happened_at: Moment | None = None
    all_follow_ups: bool = False
    """With a null value: retract the earlier follow-ups too."""


class CovariateCorrection(Reason):
    covariates: Covariates
    """Only those that change."""
    deviation: bool = False
    """Take a true value that is outside the design's range. The patient is then marked as randomised in error."""


class ManualAllocation(NewPatient, Reason):
    arm: Level | None = None
    """Required, unless `kit` says."""
    kit: Level | None = None
    """The code of the kit that they were given."""
    happened_at: Moment | None = None
    """The date or time at which the patient was given the arm."""


def _record(context: Context, patient_id: str, decide: Callable[[TrialState, Patient], Change | None]) -> PatientView:
    """`decide` gives None if the record says that already. The reply's receipt is the new entry's, if there is one."""
    with writing(context, Permission.TREAT) as writer:
        design = writer.state.design
        patient = context.patient(writer.state, patient_id)
        change = decide(writer.state, patient)
        place = writer.append(change) if change else None
        view = patient_view(context, Backdrop.of(writer.state), patient, place, getattr(change, "outcome", None))
    context.record_patient_read(design, patient.id)
    return view


def correct_response(
    context: Context, patient_id: str, request: ResponseCorrection, confirmed: bool = True
) -> PatientView:
    """Unless it is `confirmed`, a value far from the others is refused, and not just warned of."""
    given = request.model_dump(include={"value", "exposure", "event"}, exclude_unset=True)
    moment = request.happened_at
    if not given and not moment:
        raise Invalid.field("value", "is required: the right value, or null to retract the response")
    warnings: list[DataQuery] = []

    def decide(state: TrialState, patient: Patient) -> Change | None:
        name = state.design.check_outcome(request.outcome)
        kind = state.design.outcome(name).kind
        responses = patient.responses_to(name)
        before = responses.outcome and kind.fields(responses.outcome)
        if "value" in given and request.value is None:
            # Sent twice, it must not take the follow-up before as well.
            # A form needs no such guess, as it says what its page showed.
            is_retry = responses.retracted_because == request.reason and not (request.all_follow_ups or context.opened)
            if not before or is_retry:
                return None
            latest_only = len(responses.standing) > 1 and not request.all_follow_ups
            return kinds.responses.ResponseRetraction(patient.id, before, request.reason, latest_only, name)
        if not before:
            raise NoResponse(f"This patient has no response to the outcome {name} to correct.") if name else NoResponse
        after = kind.fields(state.design.read_response(name, **before | given))
        kinds.responses.require_in_order(moment, patient.randomised_at)
        changed = after["value"] != before["value"]
        queried = queries.query_one(state, patient.id, after["value"], changed, confirmed, name)
        warnings.extend(queried.get("warnings", ()))
        if after == before and moment in (None, responses.happened_at):
            return None
        return kinds.responses.ResponseCorrectionEntry(
            patient.id, **after, happened_at=moment, outcome=name, before=before, reason=request.reason
        )

    view = _record(context, patient_id, decide)
    if warnings:
        view.warnings = warnings
    return view


def correct_covariates(context: Context, patient_id: str, request: CovariateCorrection) -> PatientView:
    with writing(context, Permission.TREAT) as writer:
        state = writer.state
        design = writer.state.design
        place = None
        patient = context.patient(state, patient_id)
        after = design.check_covariates(patient.covariates | request.covariates, any_size=True)
        outside = [
            covariate
            for covariate in design.covariates
            if isinstance(covariate, Continuous) and not covariate.holds(after[covariate.name])
        ]
        newly = [covariate for covariate in outside if after[covariate.name] != patient.covariates[covariate.name]]
        if newly and not request.deviation:
            raise Invalid(
                [
                    {"field": f"covariates.{covariate.name}", "message": f"must be {covariate.allowed}{IF_TRUE}"}
                    for covariate in newly
                ]
            )
        if after != patient.covariates:
            if newly and not patient.randomised_in_error:
                writer.append(kinds.patients.RandomisationError(patient.id, request.reason))
            change = kinds.patients.CovariateCorrectionEntry(
                patient.id, after, patient.covariates, request.reason, bool(outside)
            )
            place = writer.append(change)
        view = patient_view(context, Backdrop.of(state), patient, place)
    context.record_patient_read(design, patient.id)
    return view


def mark(context: Context, patient_id: str, kind: Mark, request: Reason) -> PatientView:
    def decide(state: TrialState, patient: Patient) -> Change | None:
        return None if getattr(patient, MARKINGS[kind].mark) else MARKINGS[kind](patient.id, request.reason)

    return _record(context, patient_id, decide)


def record_manual_allocation(context: Context, request: ManualAllocation) -> tuple[Allocation, bool]:
    """It has happened already, so it is recorded even while the trial is paused or full.

    For administrators only: a blinded site could try each arm in turn, and learn from which one is a retry.
    """
    with writing(context, Permission.MANAGE) as writer:
        state = writer.state
        design = writer.state.design
        covariates, site = check_enrolment(context.caller, design, request)
        kit = find_kit(context, state, request.kit) if request.kit else None
        arm = design.check_arm(request.arm or (kit and kit.arm))
        if kit and (kit.arm != arm or not (kit.site == site or state.kits.was_used_in_a_lost_entry(kit))):
            raise Invalid.field("kit", "is of another arm, or was not shipped to that site")
        patient = state.patients.find(request.id)
        ineligible = design.check_ineligible(request.ineligible)
        is_new = patient is None
        if patient is None:
            change = kinds.patients.ManualAllocationEntry(
                patient=request.id,
                site=site,
                covariates=covariates,
                arm=arm,
                reason=request.reason,
                happened_at=request.happened_at,
                ineligible=ineligible,
                kit=kit and GivenKit(kit.code),
            )
            writer.append(change)
            patient = state.patients.all[-1]
        elif kit and kit.patient != patient.id:
            raise KitConflict("This patient is in the trial already. Record that kit as a further one for them.")
        elif patient.arm != arm or not is_same_arrival(patient, site, covariates, ineligible):
            raise PatientConflict(
                "This patient is in the trial already, with other details. If the service allocated them before the "
                "outage, record that as a randomisation error, and give the arm dispensed in its reason."
            )
        backdrop = Backdrop.of(state)
    if not is_new:
        context.record_patient_read(design, patient.id)
    return allocation_view(context, backdrop, patient), is_new
