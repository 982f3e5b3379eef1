"""Creating a trial, from a form or a file, with a review before it is fixed."""

import json
import re
from contextlib import suppress
from functools import reduce
from typing import Any

from fastapi import Response
from fastapi.responses import RedirectResponse

from caraway.access.log import WHOLE_SERVICE
from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design import Design
from caraway.design.kits import KitPlan
from caraway.design.trial import trial_key
from caraway.errors import Invalid, Refusal, TrialNotFound
from caraway.formats import jsontext
from caraway.formats.documents import design_in, parse_document
from caraway.formats.tables.cells import typed_count, typed_fraction, typed_number
from caraway.stats.allocation.rules import RULES
from caraway.stats.models.families import FAMILIES
from caraway.stats.models.links import LINKS
from caraway.trials.conduct import designs
from caraway.trials.service import Context

router = pages("/console/new")

COVARIATE_ROWS = 8
_COUNTS = ("burn_in", "max_patients", "monitoring.max_events", *(f"kits.{name}" for name in KitPlan.model_fields))
_FRACTIONS = ("allocation.floor", "allocation.control_share", "monitoring.alpha", "monitoring.futility.power")
_OTHERS = (
    *("response.alpha", "response.horizon", "monitoring.sides", "monitoring.margin"),
    *("allocation.strength", "allocation.follow_up", "allocation.balls"),
)
#: How each numeric field is read.
NUMBERS = {
    **dict.fromkeys(_COUNTS, typed_count),
    **dict.fromkeys(_FRACTIONS, typed_fraction),
    **dict.fromkeys(_OTHERS, typed_number),
}


def _form(visit: Visit, refusal: Refusal | None = None) -> Response:
    return visit.render("new.html", refusal, families=FAMILIES, links=LINKS, rules=RULES, rows=COVARIATE_ROWS)


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip()]


def _numbers(text: str) -> list[float | str]:
    """A comma with no space after it is a decimal mark, unless no one number could be meant."""
    parts = re.split(r"\s*;\s*|,?\s+", text.strip(" ,;"))
    if len(parts) == 1 and parts[0].count(",") > 1:
        parts = parts[0].split(",")
    return list(map(typed_number, parts))


def _covariate(visit: Visit, row: int) -> dict[str, Any]:
    prefix = f"covariates.{row}."
    given = visit.fields(*(prefix + name for name in ("name", "type", "levels", "min", "max", "knots", "if_missing")))
    fields = {name.removeprefix(prefix): text for name, text in given.items()}
    fields |= {name: typed_number(fields[name]) for name in ("min", "max", "if_missing") if name in fields}
    fields |= {name: _numbers(fields[name]) for name in ("knots",) if name in fields}
    if "levels" in fields and fields.keys() & {"min", "max", "knots", "if_missing"}:
        raise Invalid.field(f"{prefix}levels", "are for categories, which have no range, knots or stand-in value")
    if "levels" in fields:
        return {"type": "categorical", **fields, "levels": fields["levels"].split(",")}
    if fields and not fields.keys() & {"type", "min", "max"}:
        raise Invalid.field(f"{prefix}type", "must be chosen, as it has neither levels nor a range")
    return fields and {"type": "continuous", **fields}


def _rows_in_use(visit: Visit) -> list[int]:
    return [row for row in range(COVARIATE_ROWS) if _covariate(visit, row)]


def posted_meaning(visit: Visit) -> dict[str, Any]:
    """The fields of the `meaning` macro."""
    given = {
        name: visit.form.get(f"response.{name}", "").strip() for name in ("label", "unit", "min", "max", "due_days")
    }
    found = {name: text if name in ("label", "unit") else typed_number(text) for name, text in given.items() if text}
    labels = {name[-1]: text for name, text in visit.fields("response.labels.0", "response.labels.1").items()}
    return {**found, "labels": labels} if labels else found


def _from_form(visit: Visit) -> dict[str, Any]:
    """A field is named by its path in the design, so that errors find their way back to it."""
    flat = visit.fields("id", "title", "response.family", "response.link", "response.better", "allocation.rule")
    flat |= {name: NUMBERS[name](text) for name, text in visit.fields(*NUMBERS).items()}
    flat |= visit.fields("monitoring.spending")
    for name, text in visit.fields("monitoring.looks").items():
        spaced = re.sub(r"\s*%\s*[,;]?", "% ", text).strip()
        flat[name] = [typed_fraction(each.strip(",;")) for each in re.split(r"[,;]?\s+|;|,(?=0?\.)", spaced)]
    for name, text in visit.fields("allocation.weights").items():
        flat[name] = [typed_number(each) for each in text.split(":")]
    covariates = [_covariate(visit, row) for row in _rows_in_use(visit)]
    flat |= {name: _lines(text) for name, text in visit.fields("response.levels").items()}
    flat |= {name: _numbers(text) for name, text in visit.fields("response.scores").items()}
    for name, text in visit.fields("interactions").items():
        flat[name] = [[each.strip() for each in line.split(",")] for line in _lines(text)]
    for name, text in visit.fields("allocation.factor_weights").items():
        weights = (line.partition(",") for line in _lines(text))
        flat[name] = {factor.strip(): typed_number(weight) for factor, _, weight in weights}
    if "by_site" in visit.form or "stratified" in visit.form:
        levelled = [each.get("name") for each in covariates if each["type"] == "categorical"]
        flat["allocation.factors"] = levelled + (["site"] if "by_site" in visit.form else [])
    design: dict[str, Any] = {name: _lines(visit.form.get(name, "")) for name in ("arms", "sites")}
    for path, value in flat.items():
        *parts, name = path.split(".")
        reduce(lambda fields, part: fields.setdefault(part, {}), parts, design)[name] = value
    design |= visit.fields("patient_id_format") | ({"test": True} if "test" in visit.form else {})
    if criteria := _lines(visit.form.get("eligibility", "")):
        design["eligibility"] = [{"name": str(number), "text": text} for number, text in enumerate(criteria, 1)]
    design["response"] = design.get("response", {}) | posted_meaning(visit)
    if "kits" in visit.form:
        design.setdefault("kits", {})
    return {**design, "covariates": covariates, "blinded": "blinded" in visit.form or "kits" in design}


def _parsed_form(visit: Visit) -> Design:
    fields = _from_form(visit)
    rows = _rows_in_use(visit)
    try:
        return Design.parse(fields)
    except Invalid as invalid:
        # Empty rows were left out, and a fault belongs beside its own.
        for error in invalid.errors:
            error["field"] = re.sub(r"(?<=^covariates\.)\d+", lambda place: str(rows[int(place[0])]), error["field"])
        raise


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
        parsed = Design.parse(design_in(parse_document(data, name))) if name else _parsed_form(visit)
        parsed.check_ready()
        if _exists(visit, parsed.id):
            raise Invalid.field("id", "is that of a trial that exists already")
    except Invalid as invalid:
        return _form(visit, invalid)
    return visit.hand_over("new/confirm", {"design": parsed.model_dump(), "form": visit.form})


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
