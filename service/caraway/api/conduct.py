"""Corrections, deviations and the trial's life cycle."""

from typing import Annotated

from fastapi import Query, Response

from caraway import errors
from caraway.api import routing
from caraway.api.routing import PAGE, Limit, Managing, Position, Running, Treating, Unblinding, Viewing, replies
from caraway.design.fields import Text
from caraway.formats.views import Page
from caraway.trials.conduct import lifecycle
from caraway.trials.conduct.lifecycle import Reason, Standing
from caraway.trials.patients import corrections, finding, unblinding
from caraway.trials.patients.views import Allocation, PatientView
from caraway.trials.recovery import losses
from caraway.web.lanes import emergency

router = routing.router("/v1/trials/{trial}", "Conduct")

OF_A_PATIENT = (errors.PatientNotFound, errors.TrialClosed)


@router.put("/patients/{id:path}/response", **replies(*OF_A_PATIENT, errors.NoResponse))
def correct_response(context: Treating, id: Text, body: corrections.ResponseCorrection) -> PatientView:
    """Correct a response, or retract it with a null value. The model is refitted, and past allocations stand."""
    return corrections.correct_response(context, id, body)


@router.put("/patients/{id:path}/covariates", **replies(*OF_A_PATIENT))
def correct_covariates(context: Treating, id: Text, body: corrections.CovariateCorrection) -> PatientView:
    """Correct covariates. The model is refitted. The covariates as randomised are kept, and so is the subgroup."""
    return corrections.correct_covariates(context, id, body)


@router.post("/patients/{id:path}/withdrawal", **replies(*OF_A_PATIENT))
def withdraw(context: Treating, id: Text, body: Reason) -> PatientView:
    """Record a withdrawal. The patient stays in the analysis."""
    return corrections.mark(context, id, "withdrawal", body)


@router.post("/patients/{id:path}/randomisation-error", **replies(*OF_A_PATIENT))
def mark_in_error(context: Treating, id: Text, body: Reason) -> PatientView:
    """Record that a patient was randomised in error. The patient stays in the analysis."""
    return corrections.mark(context, id, "randomisation_error", body)


@router.post("/patients/{id:path}/unblinding", **replies(errors.PatientNotFound))
@emergency
def unblind(context: Unblinding, id: Text, body: Reason) -> unblinding.Unblinding:
    """Reveal one patient's arm in an emergency. Every call is recorded."""
    return unblinding.unblind(context, id, body)


@router.get("/matches", **replies())
@emergency
def find_patients(context: Viewing, text: Annotated[str, Query(min_length=1, max_length=100)]) -> finding.Matches:
    """Your patients whose id or kit is this text, and then those whose id is like it or holds it."""
    return finding.find_patients(context, text)


@router.post(
    "/manual-allocations",
    **replies(
        errors.PatientConflict,
        errors.TrialClosed,
        errors.NoKits,
        errors.KitNotFound,
        errors.KitConflict,
        status=201,
        retry=Allocation,
    ),
)
def record_manual_allocation(context: Managing, body: corrections.ManualAllocation) -> Response:
    """Record an allocation made by hand during an outage."""
    return routing.stored(*corrections.record_manual_allocation(context, body))


@router.post("/pause", **replies(errors.TrialClosed))
def pause(context: Running, body: Reason) -> Standing:
    """Stop enrolment. Responses and corrections are still accepted."""
    return lifecycle.change_status(context, "pause", body)


@router.post("/resume", **replies(errors.TrialClosed, errors.LossesOutstanding))
def resume(context: Running, body: Reason) -> Standing:
    """Go on enrolling."""
    return lifecycle.change_status(context, "resume", body)


@router.post("/close", **replies(errors.LossesOutstanding))
def close(context: Managing, body: Reason) -> Standing:
    """End the trial for good. Its data can no longer change, and its bundle now holds the secret."""
    return lifecycle.change_status(context, "close", body)


@router.post("/secret", **replies(errors.TrialClosed, errors.KeyUnavailable))
def renew_secret(context: Managing, body: Reason) -> Standing:
    """Draw from a new secret from now on, as when the old one may have been seen or its key is lost."""
    return lifecycle.renew_secret(context, body)


@router.get("/losses", **replies())
def list_losses(context: Managing, limit: Limit = PAGE, after: Position = 0) -> Page[losses.LossView]:
    """What `caraway restore` found lost, and is neither recorded again nor written off."""
    return losses.list_losses(context, limit, after)


@router.post("/write-offs", **replies())
def write_off(context: Managing, body: losses.NewWriteOff) -> Standing:
    """Record that some lost entries have been dealt with, so that they no longer keep the trial paused."""
    return losses.write_off(context, body)


@router.post("/amendments", **replies(errors.TrialClosed, status=201, retry=Standing))
def amend(context: Running, body: lifecycle.Amendment) -> Response:
    """Change the sites, the arms, the subgroups that are open, the rule or the size. A manager may only add sites."""
    return routing.stored(*lifecycle.amend(context, body))
