"""Designs, and the daily work."""

from typing import Annotated, Any

from fastapi import Query, Response

from caraway import errors
from caraway.api import routing
from caraway.api.routing import (
    PAGE,
    Administrator,
    Anyone,
    Cursor,
    Limit,
    Managing,
    TableBody,
    Treating,
    Viewing,
    replies,
)
from caraway.design import Design
from caraway.design.fields import Text
from caraway.formats.views import Page
from caraway.trials.conduct import designs
from caraway.trials.patients import enrolment, listing, responses
from caraway.trials.patients.views import Allocation, PatientView
from caraway.trials.tables import batches, imports
from caraway.web.lanes import long_work

router = routing.router("/v1/trials", "Trials")


def _with_design(options: dict[str, Any]) -> dict[str, Any]:
    """Documents the reply as a Design. As a response model it would fill hidden fields back in with defaults."""
    options["responses"][options["status_code"]] = {"model": Design}
    return {**options, "response_model": None}


@router.post("", **_with_design(replies(errors.TrialExists, errors.KeyUnavailable, status=201)))
def create_trial(visitor: Administrator, design: Design) -> dict[str, Any]:
    """Create a trial. The reply is the design with every default filled in, which is what is stored."""
    return designs.create_trial(*visitor, design)


@router.get("", **replies())
def list_trials(visitor: Anyone, limit: Limit = PAGE, after: Cursor = None) -> Page[designs.TrialSummary]:
    """The trials that this token may see."""
    return designs.list_trials(*visitor, limit, after)


@router.get("/{trial}", **_with_design(replies()))
def read_design(context: Viewing) -> dict[str, Any]:
    """The design as last amended. Only a statistician or administrator gets `allocation` and `burn_in`.

    What has been dropped or closed is no part of a design, and is in `/progress`.
    """
    return designs.read_design(context)


@router.post(
    "/{trial}/patients",
    **replies(
        errors.PatientConflict,
        errors.TrialFull,
        errors.TrialPaused,
        errors.SiteSuspended,
        errors.SubgroupClosed,
        errors.OutOfStock,
        errors.TrialClosed,
        errors.KeyUnavailable,
        status=201,
        retry=Allocation,
    ),
)
@routing.busy
def enrol(context: Treating, patient: enrolment.Enrolment) -> Response:
    """Randomise a patient. The same request again gets 200 and the first answer."""
    return routing.stored(*enrolment.enrol(context, patient))


@router.post(
    "/{trial}/responses",
    **replies(
        errors.PatientNotFound,
        errors.ResponseConflict,
        errors.TrialClosed,
        status=201,
        retry=responses.RecordedResponse,
    ),
)
@routing.busy
def respond(context: Treating, body: responses.NewResponse) -> Response:
    """Record a response and refit. A censored time may be followed by a later one."""
    return routing.stored(*responses.respond(context, body))


@router.post(
    "/{trial}/responses/batch",
    **replies(errors.TrialClosed, status=201, retry=batches.BatchResult),
    openapi_extra=routing.table_body("patient_id,response\nB-001,1\nB-002,0\n"),
)
@long_work
def respond_in_batch(
    context: Treating, options: Annotated[batches.BatchOptions, Query()], table: TableBody
) -> Response:
    """Record a table of responses, all or nothing. It is safe to send twice."""
    result = batches.respond_in_batch(context, table, options)
    return routing.stored(result, result.recorded > 0 and not result.dry_run)


@router.post(
    "/{trial}/imports",
    **replies(
        errors.ImportsClosed,
        errors.PatientConflict,
        errors.TrialFull,
        errors.TrialClosed,
        status=201,
        retry=imports.ImportResult,
    ),
    openapi_extra=routing.table_body(
        "patient_id,arm,site,age,sex,response\nB-001,control,north,54,female,\nB-002,treatment,south,61,male,0\n"
    ),
)
@long_work
def import_patients(
    context: Managing, options: Annotated[imports.ImportOptions, Query()], table: TableBody
) -> Response:
    """Bring in patients allocated elsewhere, all or nothing, before the service's first own allocation."""
    result = imports.import_patients(context, table, options)
    return routing.stored(result, not result.dry_run and (result.imported > 0 or not result.unchanged))


@router.get("/{trial}/patients", **replies())
@long_work
def list_patients(
    context: Viewing,
    limit: Limit = PAGE,
    after: Cursor = None,
    outstanding: bool = False,
    overdue: bool = False,
    outcome: Annotated[str | None, Query(max_length=200)] = None,
) -> Page[PatientView]:
    """Patients in the order of enrolment; with `outstanding`, only those still to respond, or `overdue`.

    Both take a patient for any outcome, unless `outcome` names one. The primary one is `response`.
    """
    return listing.list_patients(context, limit, after, outstanding, overdue=overdue, outcome=outcome)


@router.get("/{trial}/patients/{id:path}", **replies(errors.PatientNotFound))
def read_patient(context: Viewing, id: Text) -> PatientView:
    """One patient."""
    return listing.read_patient(context, id)


@router.get("/{trial}/progress", **replies())
def read_progress(context: Viewing) -> listing.Progress:
    """The trial's status, and counts by site."""
    return listing.progress(context)
