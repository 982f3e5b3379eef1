"""Patients, their responses and corrections."""

from typing import Any, Literal

from fastapi import Response

from caraway.access.roles import Permission, Sight
from caraway.console.emergency import matches_in
from caraway.console.enrolling import posted_covariates
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import PatientNotFound, Refusal
from caraway.formats.tables.cells import typed_count, typed_number
from caraway.presentation.history import Wording
from caraway.trials.conduct import history, sites
from caraway.trials.conduct.lifecycle import Reason
from caraway.trials.kits import dispensing
from caraway.trials.patients import corrections, listing, responses
from caraway.trials.patients.queries import OUTLYING
from caraway.trials.patients.views import STAYS_IN_SUBGROUP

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
    outcome: str | None = None,
    find: str = "",
    arms: bool = False,
) -> Response:
    refusal = None
    matches = None
    if find.strip():
        matches = matches_in([context for context in visit.each_role if context.caller.sees(Sight.PATIENTS)], find)
        if only := matches.only_patient:
            return visit.go_to("patient", id=only.patient, kit=only.kit)
        if not (matches.items or matches.notes):
            refusal = PatientNotFound()
            matches = None
    # A pharmacist who saw many arms together could tell which is winning.
    listed = visit.caller.sees_data
    page = listed and listing.list_patients(
        visit.context, PAGE, after, outstanding, not (outstanding or overdue), overdue, outcome
    )
    shown = {"outstanding": outstanding, "overdue": overdue, "find": find, "matches": matches, "asked": arms}
    return visit.render("patients.html", refusal, None, page=page, outcome=outcome, **shown)


@router.get("/patient")
def patient_page(visit: Visiting, id: str) -> Response:
    return _page(visit, id, None)


def _page(visit: Visit, patient_id: str, refusal: Refusal | None) -> Response:
    patient = listing.read_patient(visit.context, patient_id)
    return visit.render(
        "patient.html",
        refusal,
        patient=patient,
        changes=history.changes_to(visit.context, patient_id),
        wording=Wording(visit.design, sites.site_names(visit.context)),
        outlying=OUTLYING,
        stays_in_subgroup=STAYS_IN_SUBGROUP,
        if_true=corrections.IF_TRUE,
    )


def _posted_response(visit: Visit, outcome: str | None) -> dict[str, Any]:
    # An empty value must not pass for the null that retracts.
    kind = visit.design.outcome(visit.design.check_outcome(outcome)).kind
    fields = {"outcome": outcome, "value": "", **visit.fields("value", "happened_at")}
    if fields["value"] and kind.cell != "level":
        read = typed_count if kind.is_whole_number else typed_number
        fields["value"] = read(fields["value"])
    return fields | {name: typed_number(text) for name, text in visit.fields("exposure", "event").items()}


def _act(visit: Visit, patient_id: str, action: Action, outcome: str | None) -> str | None:
    """The kit to hand out, if one was drawn."""
    context = visit.context
    reason = visit.fields("reason")
    # The tick is for the value that was queried, and not for whatever is typed next.
    sure = visit.form.get("sure") == visit.form.get("value")
    if action == "respond":
        response = responses.NewResponse.parse({"patient": patient_id, **_posted_response(visit, outcome)})
        responses.respond(context, response, sure)
    elif action in ("correct_response", "retract"):
        retraction = {"outcome": outcome, "value": None, "all_follow_ups": "all_follow_ups" in visit.form}
        fields: dict[str, Any] = retraction if action == "retract" else _posted_response(visit, outcome)
        corrections.correct_response(context, patient_id, corrections.ResponseCorrection.parse(fields | reason), sure)
    elif action == "correct_covariates":
        # Only what this person changed, or a form that was opened earlier would undo someone else's correction.
        form = visit.form
        posted = posted_covariates(visit)
        changed = {
            covariate.name: posted.get(covariate.name)
            for covariate in visit.design.covariates
            if form.get(f"covariates.{covariate.name}") != form.get(f"was.{covariate.name}")
        }
        fields = {"covariates": changed, "deviation": "deviation" in form}
        corrections.correct_covariates(context, patient_id, corrections.CovariateCorrection.parse(fields | reason))
    elif action == "dispense":
        request = dispensing.NewKit.parse(visit.fields("key", "kit") | reason)
        given, _ = dispensing.dispense(context, patient_id, request)
        return None if request.kit else given.kit
    elif action == "transfer":
        sites.transfer(context, patient_id, sites.NewSite.parse(visit.fields("site") | reason))
    else:
        corrections.mark(context, patient_id, action, Reason.parse(reason))
    return None


@router.post("/patient")
def change_patient(visit: Visiting, id: str, action: Action, outcome: str | None = None) -> Response:
    visit.require({"transfer": Permission.RUN, "dispense": Permission.DISPENSE}.get(action, Permission.TREAT))
    try:
        drawn = _act(visit, id, action, outcome)
    except Refusal as refusal:
        return _page(visit, id, refusal)
    return visit.done("patient", id=id, drawn=drawn)
