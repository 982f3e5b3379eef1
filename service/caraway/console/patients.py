"""Patients, their responses, corrections and unblinding."""

from typing import Any, Literal

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console.enrolling import posted_covariates
from caraway.console.visits import Visit, Visiting, pages
from caraway.errors import Invalid, PatientNotFound, Refusal
from caraway.formats.tables.cells import typed_number
from caraway.trials import corrections, patients, responses
from caraway.trials.lifecycle import Reason
from caraway.trials.queries import OUTLYING

router = pages()

PAGE = 50
Action = Literal["respond", "correct_response", "retract", "correct_covariates", "withdrawal", "randomisation_error"]


@router.get("/patients")
def patient_list(
    visit: Visiting, after: str | None = None, outstanding: bool = False, overdue: bool = False, find: str = ""
) -> Response:
    refusal = None
    if find.strip():
        try:
            return visit.go_to("patient", id=patients.read_patient(visit.context, find).id)
        except PatientNotFound as missing:
            refusal = missing
    page = patients.list_patients(visit.context, PAGE, after, outstanding, not (outstanding or overdue), overdue)
    return visit.render("patients.html", refusal, page=page, outstanding=outstanding, overdue=overdue, find=find)


@router.get("/patient")
def patient_page(visit: Visiting, id: str, saved: bool = False) -> Response:
    return _page(visit, id, None, saved)


def _page(visit: Visit, patient_id: str, refusal: Refusal | None, saved: bool = False) -> Response:
    return visit.render(
        "patient.html",
        refusal,
        patient=patients.read_patient(visit.context, patient_id),
        saved=saved,
        outlying=OUTLYING,
    )


def _outcome(visit: Visit) -> dict[str, Any]:
    # An empty value must not pass for the null that retracts.
    return {
        "value": "",
        **{name: typed_number(text) for name, text in visit.fields("value", "exposure", "event").items()},
        **visit.fields("happened_at"),
    }


def _act(visit: Visit, patient_id: str, action: Action) -> None:
    context, reason = visit.context, visit.fields("reason")
    # The tick is for the value that was queried, and not for whatever is typed next.
    sure = visit.form.get("sure") == visit.form.get("value")
    if action == "respond":
        responses.respond(context, responses.NewResponse.parse({"patient": patient_id, **_outcome(visit)}), sure)
    elif action in ("correct_response", "retract"):
        fields = {"value": None} if action == "retract" else _outcome(visit)
        corrections.correct_response(context, patient_id, corrections.ResponseCorrection.parse(fields | reason), sure)
    elif action == "correct_covariates":
        covariates = visit.design.check_covariates(posted_covariates(visit))
        corrections.correct_covariates(
            context, patient_id, corrections.CovariateCorrection.parse({"covariates": covariates, **reason})
        )
    else:
        corrections.mark(context, patient_id, action, Reason.parse(reason))


@router.post("/patient")
def change_patient(visit: Visiting, id: str, action: Action) -> Response:
    visit.require(Permission.TREAT)
    try:
        _act(visit, id, action)
    except Refusal as refusal:
        return _page(visit, id, refusal)
    return visit.go_to("patient", id=id, saved=1)


@router.post("/unblinding")
def unblind(visit: Visiting, id: str) -> Response:
    """Answers the POST itself: the arm has no address that could be opened again without a reason."""
    visit.require(Permission.TREAT)
    try:
        revealed = corrections.unblind(visit.context, id, Reason.parse(visit.fields("reason")))
    except Invalid as invalid:
        return _page(visit, id, invalid)
    return visit.render("unblinded.html", revealed=revealed)
