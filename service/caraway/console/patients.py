"""Patients, their responses, corrections and unblinding."""

from contextlib import suppress
from typing import Any, Literal

from fastapi import Response

from caraway.access import sign_ins
from caraway.access.roles import Permission
from caraway.console.enrolling import posted_covariates
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import Busy, Invalid, KitNotFound, NoKits, PatientNotFound, Refusal, TooManyAttempts
from caraway.formats.tables.cells import typed_number
from caraway.trials import corrections, patients, responses, sites
from caraway.trials.kits import dispensing
from caraway.trials.lifecycle import Reason
from caraway.trials.queries import OUTLYING

router = pages()

PAGE = 50
Action = Literal[
    "respond",
    "correct_response",
    "retract",
    "correct_covariates",
    "withdrawal",
    "randomisation_error",
    "transfer",
    "dispense",
]


@router.get("/patients")
def patient_list(
    visit: Visiting,
    after: str | None = None,
    outstanding: bool = False,
    overdue: bool = False,
    find: str = "",
    arms: bool = False,
) -> Response:
    refusal, found = None, []
    if find.strip():
        try:
            return visit.go_to("patient", id=patients.read_patient(visit.context, find).id)
        except PatientNotFound as missing:
            with suppress(KitNotFound, NoKits):
                return visit.go_to("patient", id=dispensing.holder_of(visit.context, find))
            found = patients.similar_ids(visit.context, find, partly=True)
            if visit.other_roles and not found:
                raise
            refusal = None if found else missing
    # A pharmacist who saw many arms together could tell which is winning.
    listed = visit.caller.sees_data
    page = listed and patients.list_patients(
        visit.context, PAGE, after, outstanding, not (outstanding or overdue), overdue
    )
    shown = {"outstanding": outstanding, "overdue": overdue, "find": find, "found": found, "asked": arms}
    return visit.render("patients.html", refusal, None, page=page, **shown)


@router.get("/patient")
def patient_page(visit: Visiting, id: str, saved: bool = False) -> Response:
    return _page(visit, id, None, saved)


def _page(visit: Visit, patient_id: str, refusal: Refusal | None, saved: bool = False) -> Response:
    patient = patients.read_patient(visit.context, patient_id)
    return visit.render(
        "patient.html",
        refusal,
        patient=patient,
        saved=saved,
        outlying=OUTLYING,
        if_true=corrections.IF_TRUE,
    )


def _outcome(visit: Visit) -> dict[str, Any]:
    # An empty value must not pass for the null that retracts.
    return {
        "value": "",
        **{name: typed_number(text) for name, text in visit.fields("value", "exposure", "event").items()},
        **visit.fields("happened_at", *["value"] * bool(visit.design.response.levels)),
    }


def _act(visit: Visit, patient_id: str, action: Action) -> None:
    context, reason = visit.context, visit.fields("reason")
    # The tick is for the value that was queried, and not for whatever is typed next.
    sure = visit.form.get("sure") == visit.form.get("value")
    if action == "respond":
        responses.respond(context, responses.NewResponse.parse({"patient": patient_id, **_outcome(visit)}), sure)
    elif action in ("correct_response", "retract"):
        fields: dict[str, Any] = {"value": None} if action == "retract" else _outcome(visit)
        corrections.correct_response(context, patient_id, corrections.ResponseCorrection.parse(fields | reason), sure)
    elif action == "correct_covariates":
        # Only what this person changed, or a form that was opened earlier would undo someone else's correction.
        form, posted = visit.form, posted_covariates(visit)
        changed = {
            each.name: posted.get(each.name)
            for each in visit.design.covariates
            if form.get(f"covariates.{each.name}") != form.get(f"was.{each.name}")
        }
        fields = {"covariates": changed, "deviation": "deviation" in form}
        corrections.correct_covariates(context, patient_id, corrections.CovariateCorrection.parse(fields | reason))
    elif action == "dispense":
        dispensing.dispense(context, patient_id, dispensing.NewKit.parse(visit.fields("key", "kit") | reason))
    elif action == "transfer":
        sites.transfer(context, patient_id, sites.NewSite.parse(visit.fields("site") | reason))
    else:
        corrections.mark(context, patient_id, action, Reason.parse(reason))


@router.post("/patient")
def change_patient(visit: Visiting, id: str, action: Action) -> Response:
    visit.require({"transfer": Permission.RUN, "dispense": Permission.DISPENSE}.get(action, Permission.TREAT))
    try:
        _act(visit, id, action)
    except Refusal as refusal:
        return _page(visit, id, refusal)
    return visit.go_to("patient", id=id, saved=1)


@router.post("/unblinding")
def unblind(visit: Visiting, id: str) -> Response:
    visit.require(Permission.UNBLIND)
    try:
        reason = Reason.parse(visit.fields("reason"))
        if not any(map(str.isalpha, reason.reason)):
            raise Invalid.field("reason", "must say why, in a word or two")
        sign_ins.require_proof(visit.service, visit.signed_in, visit.form.get("password", ""))
        revealed = corrections.unblind(visit.context, id, reason).model_dump()
    except (Invalid, Busy, TooManyAttempts) as refusal:
        return _page(visit, id, refusal)
    return visit.hand_over("unblinding", revealed, lambda revealed: visit.render("unblinded.html", revealed=revealed))


@router.get("/unblinding")
def unblinded(visit: Visiting) -> Response:
    """The arm is shown once, so that a blinded colleague who presses Back does not see it."""
    visit.require(Permission.UNBLIND)
    return visit.render("unblinded.html", revealed=visit.held("unblinding", once=True))
