"""Creating a trial, from a form or a file, with a review before it is fixed."""

import json
from contextlib import suppress

from fastapi import Response
from fastapi.responses import RedirectResponse

from caraway.access.log import WHOLE_SERVICE
from caraway.access.roles import Permission
from caraway.console.design_form import COVARIATE_ROWS, posted_design
from caraway.console.outcome_form import FOLDED, PostedOutcomes
from caraway.console.routing import Visiting, pages
from caraway.console.subgroup_form import SUBGROUP_ROWS
from caraway.console.visits import Visit
from caraway.design import Design
from caraway.design.creation import as_created
from caraway.design.response import MAX_OUTCOMES
from caraway.design.trial import trial_key
from caraway.errors import Invalid, Refusal, TrialNotFound
from caraway.formats import jsontext
from caraway.formats.documents import design_in, parse_document
from caraway.stats.allocation.rules import RULES
from caraway.stats.models.families import FAMILIES
from caraway.stats.models.links import LINKS
from caraway.trials.conduct import designs
from caraway.trials.service import Context

router = pages("/console/new")


def _form(visit: Visit, refusal: Refusal | None = None) -> Response:
    return visit.render(
        "new.html",
        refusal,
        families=FAMILIES,
        links=LINKS,
        rules=RULES,
        rows=COVARIATE_ROWS,
        subgroup_rows=SUBGROUP_ROWS,
        outcome_rows=MAX_OUTCOMES,
        outcomes_in_use=list(PostedOutcomes(visit).by_row),
        folded_outcome_fields=FOLDED,
    )


def _exists(visit: Visit, trial: str) -> bool:
    with suppress(TrialNotFound):
        return bool(designs.current_design(Context(visit.service, visit.caller, trial_key(trial))))
    return False


@router.get("")
def design_form(visit: Visiting) -> Response:
    visit.caller.require(Permission.MANAGE, WHOLE_SERVICE)
    visit.form = (visit.held("new/confirm") or {}).get("form", {})
    return _form(visit)


@router.post("")
def submit_design(visit: Visiting) -> Response:
    visit.caller.require(Permission.MANAGE, WHOLE_SERVICE)
    name, data = visit.upload
    try:
        parsed = Design.parse(design_in(parse_document(data, name))) if name else posted_design(visit)
        parsed.check_ready()
        if _exists(visit, parsed.id):
            raise Invalid.field("id", "is that of a trial that exists already")
    except Invalid as invalid:
        return _form(visit, invalid)
    return visit.hand_over("new/confirm", {"design": as_created(parsed).model_dump(), "form": visit.form})


@router.get("/confirm")
def review_design(visit: Visiting) -> Response:
    visit.caller.require(Permission.MANAGE, WHOLE_SERVICE)
    if not (held := visit.held("new/confirm")):
        return visit.go_to("new")
    design = held["design"]
    visit.form = held["form"]
    text = json.dumps(design, indent=2, ensure_ascii=False)
    return visit.render("review_design.html", design=design, text=text, exists=_exists(visit, design["id"]))


@router.post("/confirm")
def create(visit: Visiting) -> Response:
    visit.caller.require(Permission.MANAGE, WHOLE_SERVICE)
    try:
        created = designs.create_trial(
            visit.service, visit.caller, Design.parse(jsontext.parse(visit.form.get("design", "")))
        )
    except Refusal as refusal:
        return _form(visit, refusal)
    return RedirectResponse(f"/console/trials/{created['id'].lower()}", 303)
