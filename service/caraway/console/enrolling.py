"""Enrolment: a form, a confirmation, and then the one step that cannot be undone."""

from contextlib import suppress
from typing import Any

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design.fields import fold
from caraway.design.guards import looks_personal
from caraway.errors import Invalid, PatientConflict, PatientNotFound, Refusal, SubgroupClosed
from caraway.formats.tables.cells import typed_number
from caraway.trials.kits.drawing import stock_out
from caraway.trials.patients import enrolment, finding, listing

router = pages()


def posted_covariates(visit: Visit) -> dict[str, Any]:
    found = {}
    for covariate in visit.design.covariates:
        for text in visit.fields(f"covariates.{covariate.name}").values():
            found[covariate.name] = typed_number(text) if covariate.type == "continuous" else text
    return found


def posted_ineligible(visit: Visit) -> list[str]:
    return [arm for arm in visit.design.arms if f"ineligible.{arm}" in visit.form]


def _request(visit: Visit) -> enrolment.Enrolment:
    ticked = [
        criterion.name for criterion in visit.design.eligibility or () if f"confirmed.{criterion.name}" in visit.form
    ]
    fields = {"covariates": posted_covariates(visit), "confirmed": ticked, "ineligible": posted_ineligible(visit)}
    return enrolment.Enrolment.parse(visit.fields("id", "site") | fields)


def _looks_personal(visit: Visit, patient_id: str) -> bool:
    return not visit.design.patient_id_format and looks_personal(patient_id)


def _form(visit: Visit, refusal: Refusal | None = None) -> Response:
    # An administrator has yet to say which site it is.
    site = visit.caller.site or visit.form.get("site")
    knows_site = site in visit.design.sites or not visit.design.sites
    out = visit.design.kits and knows_site and stock_out(visit.context, site if visit.design.sites else None)
    closed = enrolment.closed_subgroups(visit.context) if visit.design.subgroups else []
    return visit.render("enrol.html", refusal, stock_out=out, closed_subgroups=closed)


@router.get("/enrol")
def enrolment_form(visit: Visiting) -> Response:
    visit.require(Permission.TREAT)
    visit.form = visit.held("enrol/confirm") or {}
    return _form(visit)


def _review(visit: Visit) -> Response:
    try:
        request = _request(visit)
        covariates, site = enrolment.check_enrolment(visit.caller, visit.design, request)
        with suppress(PatientNotFound):
            return visit.render("randomised_already.html", patient=listing.read_patient(visit.context, request.id))
        visit.design.check_new_patient(request.id, request.confirmed)
        enrolment.require_subgroup_open(visit.context, covariates)
        if visit.design.kits and stock_out(visit.context, site, covariates, request.ineligible):
            return _form(visit)
    except (Invalid, SubgroupClosed) as refusal:
        return _form(visit, refusal)
    similar = finding.similar_ids(visit.context, request.id)
    personal = _looks_personal(visit, request.id)
    return visit.render(
        "confirm.html",
        id=request.id,
        site=site,
        covariates=covariates,
        subgroup=visit.design.subgroup_of(covariates),
        similar=similar,
        personal=personal,
        ineligible=request.ineligible,
    )


@router.post("/enrol")
def submit_details(visit: Visiting) -> Response:
    visit.require(Permission.TREAT)
    # The site stays with the details, in case another of this person's roles is chosen meanwhile.
    site = {"site": visit.caller.site} if visit.caller.site else {}
    return visit.hand_over("enrol/confirm", site | visit.form)


@router.get("/enrol/confirm")
def review(visit: Visiting) -> Response:
    visit.require(Permission.TREAT)
    visit.form = visit.held("enrol/confirm") or {}
    return _review(visit) if visit.form else visit.go_to("enrol")


@router.post("/enrol/confirm")
def randomise(visit: Visiting) -> Response:
    """A second click is a retry, and leads to the same result."""
    visit.require(Permission.TREAT)
    try:
        request = _request(visit)
        # Such a patient may have been randomised since the details were reviewed.
        similar = set(map(fold, finding.similar_ids(visit.context, request.id)))
        if similar and fold(request.id) not in similar and "another" not in visit.form:
            return visit.hand_over("enrol/confirm", visit.form)
        allocation, is_new = enrolment.enrol(visit.context, request)
        if not is_new and fold(request.id) not in set(map(fold, finding.similar_ids(visit.context, request.id))):
            raise PatientConflict("This patient is randomised already, and has been transferred to another site.")
    except Refusal as refusal:
        return _form(visit, refusal)
    return visit.go_to("allocation", id=allocation.id, drawn=allocation.kit)


@router.get("/allocation")
def allocation(visit: Visiting, id: str) -> Response:
    return visit.render("allocation.html", patient=listing.read_patient(visit.context, id))
