"""The trial's life cycle."""

from typing import Any, Literal

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console.enrolling import posted_covariates, posted_ineligible
from caraway.console.outcome_form import posted_meaning, posted_response
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design.covariates import Described
from caraway.design.response import MAX_OUTCOMES, Meaning
from caraway.errors import Invalid, Refusal
from caraway.formats.tables.cells import typed_count, typed_fraction, typed_number
from caraway.stats.models.families import FAMILIES
from caraway.trials.conduct import costs, lifecycle
from caraway.trials.patients import corrections, listing
from caraway.trials.recovery import losses

router = pages()

#: How each is read.
ADDED_ARM_NUMBERS = {
    "alpha": typed_fraction,
    "max_patients": typed_count,
    "max_events": typed_count,
    "weight": typed_number,
}


def _management(visit: Visit, refusal: Refusal | None = None) -> Response:
    visit.require(Permission.RUN)
    lost = losses.list_losses(visit.context, 1000, 0).items if visit.caller.may(Permission.MANAGE) else []
    return visit.render(
        "manage.html",
        refusal,
        progress=listing.progress(visit.context),
        lost=lost,
        costs=costs,
        families=list(FAMILIES),
        most_outcomes=MAX_OUTCOMES,
    )


@router.get("/manage")
def management(visit: Visiting) -> Response:
    return _management(visit)


def _emptied(visit: Visit) -> list[str]:
    """The descriptions that the design has, and whose fields came back empty."""
    design = visit.design
    described = [f"response.{key}" for key in Meaning.model_fields if getattr(design.response, key) is not None]
    for outcome in design.outcomes or ():
        given = [key for key in Meaning.model_fields if getattr(outcome, key) is not None]
        described += [f"outcomes.{outcome.name}.{key}" for key in given]
    for covariate in design.covariates:
        described += [f"covariates.{covariate.name}.{key}" for key in Described.model_fields if getattr(covariate, key)]

    def is_emptied(path: str) -> bool:
        names = [f"{path}.0", f"{path}.1"] if path.endswith(".labels") else [path]
        return all(name in visit.form for name in names) and not visit.fields(*names)

    return list(filter(is_emptied, described))


def _added_arm(visit: Visit) -> dict[str, Any]:
    given = visit.fields_under("add_arms.0", *ADDED_ARM_NUMBERS)
    numbers = {name: ADDED_ARM_NUMBERS[name](text) for name, text in given.items()}
    return {"name": visit.form["add_arms.0.name"], **numbers}


def _added_outcome(visit: Visit) -> dict[str, Any]:
    path = "add_outcomes.0"
    harm = {"harm": True} if f"{path}.harm" in visit.form else {}
    return visit.fields_under(path, "name") | posted_response(visit, path) | harm


def _changes(visit: Visit) -> dict[str, Any]:
    listed = visit.fields("add_sites", "drop_arms", "close_subgroups")
    changes: dict[str, Any] = {name: [text] for name, text in listed.items()}
    if "subgroup" in visit.form:
        # An empty choice must not pass for a drop in everyone.
        changes["subgroup"] = visit.form["subgroup"]
    changes |= {name: typed_count(text) for name, text in visit.fields("max_patients", "max_events").items()}
    if "add_arms.0.name" in visit.form:
        changes["add_arms"] = [_added_arm(visit)]
    if "add_outcomes.0.name" in visit.form:
        changes["add_outcomes"] = [_added_outcome(visit)]
    if meaning := posted_meaning(visit):
        changes["response"] = meaning
    for name in visit.design.outcome_names:
        if meaning := posted_meaning(visit, f"outcomes.{name}"):
            changes.setdefault("outcomes", {})[name] = meaning
    for covariate in visit.design.covariates:
        if described := visit.fields_under(f"covariates.{covariate.name}", "label", "unit"):
            changes.setdefault("covariates", {})[covariate.name] = described
    if emptied := _emptied(visit):
        changes["clear"] = emptied
    return changes


@router.post("/manage")
def manage(
    visit: Visiting, action: Literal["pause", "resume", "close", "amend", "secret", "write_off", "manual"]
) -> Response:
    try:
        if action == "amend":
            for name in visit.fields("drop_arms", "close_subgroups"):
                if "sure" not in visit.form:
                    raise Invalid.field(name, "cannot be undone, so tick the box to confirm it")
            lifecycle.amend(visit.context, lifecycle.Amendment.parse(_changes(visit) | visit.fields("reason")))
        elif action == "secret":
            lifecycle.renew_secret(visit.context, lifecycle.Reason.parse(visit.fields("reason")))
        elif action == "manual":
            fields = visit.fields("id", "site", "arm", "kit", "reason", "happened_at") | {
                "covariates": posted_covariates(visit),
                "ineligible": posted_ineligible(visit),
            }
            made, _ = corrections.record_manual_allocation(visit.context, corrections.ManualAllocation.parse(fields))
            return visit.done("patient", id=made.id)
        elif action == "write_off":
            hashes = [name.removeprefix("lost.") for name in visit.form if name.startswith("lost.")]
            kits = [code for code in visit.form.get("kits", "").splitlines() if code.strip()]
            request = losses.NewWriteOff.parse(
                {"hashes": hashes, "kits": kits, "no_kit": "no_kit" in visit.form} | visit.fields("reason")
            )
            losses.write_off(visit.context, request)
            return visit.done("manage")
        else:
            lifecycle.change_status(visit.context, action, lifecycle.Reason.parse(visit.fields("reason")))
    except Refusal as refusal:
        return _management(visit, refusal)
    return visit.done()
