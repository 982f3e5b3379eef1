"""The trial's life cycle."""

from typing import Any, Literal

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console.designing import posted_meaning
from caraway.console.enrolling import posted_covariates, posted_ineligible
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.errors import Invalid, Refusal
from caraway.formats.tables.cells import typed_number
from caraway.trials import corrections, lifecycle, losses, patients

router = pages()


def _management(visit: Visit, refusal: Refusal | None = None) -> Response:
    visit.require(Permission.RUN)
    lost = losses.list_losses(visit.context, 1000, 0).items if visit.caller.may(Permission.MANAGE) else []
    return visit.render("manage.html", refusal, progress=patients.progress(visit.context), lost=lost)


@router.get("/manage")
def management(visit: Visiting) -> Response:
    return _management(visit)


def _changes(visit: Visit) -> dict[str, Any]:
    lists = {name: [text] for name, text in visit.fields("add_sites", "drop_arms").items()}
    changes: dict[str, Any] = lists | {name: typed_number(text) for name, text in visit.fields("max_patients").items()}
    if "add_arms.0.name" in visit.form:
        given = visit.fields(*(f"add_arms.0.{name}" for name in ("alpha", "max_patients", "max_events", "weight")))
        numbers = {name.rpartition(".")[2]: typed_number(text) for name, text in given.items()}
        changes["add_arms"] = [{"name": visit.form["add_arms.0.name"], **numbers}]
    described = {
        each.name: {
            key: text for key in ("label", "unit") for text in visit.fields(f"covariates.{each.name}.{key}").values()
        }
        for each in visit.design.covariates
    }
    more = {"response": posted_meaning(visit), "covariates": {name: each for name, each in described.items() if each}}
    return {**changes, **{name: each for name, each in more.items() if each}}


@router.post("/manage")
def manage(
    visit: Visiting, action: Literal["pause", "resume", "close", "amend", "secret", "write_off", "manual"]
) -> Response:
    try:
        if action == "amend":
            if visit.form.get("drop_arms") and "sure" not in visit.form:
                raise Invalid.field("drop_arms", "cannot be undone, so tick the box to confirm it")
            lifecycle.amend(visit.context, lifecycle.Amendment.parse(_changes(visit) | visit.fields("reason")))
        elif action == "secret":
            lifecycle.renew_secret(visit.context, lifecycle.Reason.parse(visit.fields("reason")))
        elif action == "manual":
            fields = visit.fields("id", "site", "arm", "kit", "reason", "happened_at") | {
                "covariates": posted_covariates(visit),
                "ineligible": posted_ineligible(visit),
            }
            made, _ = corrections.record_manual_allocation(visit.context, corrections.ManualAllocation.parse(fields))
            return visit.go_to("patient", id=made.id)
        elif action == "write_off":
            hashes = [name.removeprefix("lost.") for name in visit.form if name.startswith("lost.")]
            losses.write_off(visit.context, losses.NewWriteOff.parse({"hashes": hashes} | visit.fields("reason")))
            return visit.go_to("manage")
        else:
            lifecycle.change_status(visit.context, action, lifecycle.Reason.parse(visit.fields("reason")))
    except Refusal as refusal:
        return _management(visit, refusal)
    return visit.go_to()
