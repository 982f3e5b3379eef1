"""Reading the form for a new design. Each field is named by its path in the design, as its errors are."""

import re
from collections.abc import Callable
from typing import Any

from caraway.console.outcome_form import PostedOutcomes, posted_response
from caraway.console.subgroup_form import PostedSubgroups
from caraway.console.typed_lists import lines, numbers
from caraway.console.visits import Visit
from caraway.design import Design
from caraway.design.fields import listing
from caraway.design.kits import KitPlan
from caraway.errors import Invalid
from caraway.formats.tables.cells import typed_count, typed_fraction, typed_number

COVARIATE_ROWS = 8
#: What a design with no control refuses, in the form's words.
WITH_NO_CONTROL = {
    "must be 2 with `control: false`": "must be two-sided with no control",
    "`control: false` says there is none": "this trial has none",
    "need a control: with `control: false`": "must not be ticked with subgroups: with no control",
}
_COUNTS = ("burn_in", "max_patients", "monitoring.max_events", *(f"kits.{name}" for name in KitPlan.model_fields))
_FRACTIONS = ("allocation.floor", "allocation.control_share", "monitoring.alpha", "monitoring.futility.power")
_OTHERS = ("monitoring.sides", "monitoring.margin", "allocation.strength", "allocation.follow_up", "allocation.balls")
#: How each numeric field is read.
NUMBERS = {
    **dict.fromkeys(_COUNTS, typed_count),
    **dict.fromkeys(_FRACTIONS, typed_fraction),
    **dict.fromkeys(_OTHERS, typed_number),
}


def _fractions(text: str) -> list[float | str]:
    """Such as "50%, 75%" or "0.5 0.75"."""
    spaced = re.sub(r"\s*%\s*[,;]?", "% ", text).strip()
    return [typed_fraction(part.strip(",;")) for part in re.split(r"[,;]?\s+|;|,(?=0?\.)", spaced)]


def _ratio(text: str) -> list[float | str]:
    return [typed_number(part) for part in text.split(":")]


def _name_lists(text: str) -> list[list[str]]:
    return [[name.strip() for name in line.split(",")] for line in lines(text)]


def _named_numbers(text: str) -> dict[str, float | str]:
    rows = (line.partition(",") for line in lines(text))
    return {name.strip(): typed_number(number) for name, _, number in rows}


#: How each field that stands alone is read.
READERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("id", "title", "allocation.rule"), str),
    **NUMBERS,
    "monitoring.spending": str,
    "monitoring.looks": _fractions,
    "allocation.weights": _ratio,
    "interactions": _name_lists,
    "allocation.factor_weights": _named_numbers,
    "patient_id_format": str,
}


def _covariate(visit: Visit, row: int) -> dict[str, Any]:
    """Empty for a row that is not in use."""
    prefix = f"covariates.{row}"
    fields = visit.fields_under(prefix, "name", "type", "levels", "min", "max", "knots", "if_missing")
    if not fields:
        return {}
    for name in fields.keys() & {"min", "max", "if_missing"}:
        fields[name] = typed_number(fields[name])
    if "knots" in fields:
        fields["knots"] = numbers(fields["knots"])
    if "levels" in fields:
        if fields.keys() & {"min", "max", "knots", "if_missing"}:
            raise Invalid.field(f"{prefix}.levels", "are for categories, which have no range, knots or stand-in value")
        return {"type": "categorical", **fields, "levels": fields["levels"].split(",")}
    if not fields.keys() & {"type", "min", "max"}:
        raise Invalid.field(f"{prefix}.type", "must be chosen, as it has neither levels nor a range")
    return {"type": "continuous", **fields}


def _rows_in_use(visit: Visit) -> list[int]:
    return [row for row in range(COVARIATE_ROWS) if _covariate(visit, row)]


def _mark_adjusting(visit: Visit, covariates: list[dict[str, Any]]) -> None:
    by_name = {covariate.get("name", "").strip(): covariate for covariate in covariates}
    for names in _name_lists(visit.form.get("adjusting", "")):
        for name in filter(None, names):
            if name not in by_name:
                raise Invalid.field("adjusting", f"may list only covariates: {listing(by_name) or 'none is given'}")
            by_name[name]["steers"] = False


def _set(design: dict[str, Any], path: str, value: Any) -> None:
    *parents, name = path.split(".")
    for parent in parents:
        design = design.setdefault(parent, {})
    design[name] = value


def _from_form(visit: Visit) -> dict[str, Any]:
    form = visit.form
    design: dict[str, Any] = {name: lines(form.get(name, "")) for name in ("arms", "sites")}
    for path, text in visit.fields(*READERS).items():
        _set(design, path, READERS[path](text))
    design["covariates"] = [_covariate(visit, row) for row in _rows_in_use(visit)]
    _mark_adjusting(visit, design["covariates"])
    if "no_control" in form:
        design["control"] = False
    if "monitoring.everyone" in form:
        _set(design, "monitoring.everyone", True)
    if "by_site" in form or "stratified" in form:
        factors = [covariate.get("name") for covariate in design["covariates"] if covariate["type"] == "categorical"]
        if "by_site" in form:
            factors.append("site")
        _set(design, "allocation.factors", factors)
    if "test" in form:
        design["test"] = True
    if criteria := lines(form.get("eligibility", "")):
        design["eligibility"] = [{"name": str(number), "text": text} for number, text in enumerate(criteria, 1)]
    design["response"] = posted_response(visit)
    if "kits" in form:
        design.setdefault("kits", {})
    design["blinded"] = "blinded" in form or "kits" in design
    return design


def posted_design(visit: Visit) -> Design:
    fields = _from_form(visit)
    rows = _rows_in_use(visit)
    outcomes = PostedOutcomes(visit)
    outcomes.add_to(fields)
    subgroups = PostedSubgroups(visit)
    fields["subgroups"] = subgroups.as_json() or None
    if "monitoring.everyone" in visit.form and not fields["subgroups"]:
        raise Invalid.field("monitoring.everyone", "needs subgroups; without them the test is in everyone already")
    try:
        return Design.parse(fields)
    except Invalid as invalid:
        # Empty rows were left out, and a fault belongs beside its own.
        for error in invalid.errors:
            error["field"] = re.sub(r"(?<=^covariates\.)\d+", lambda place: str(rows[int(place[0])]), error["field"])
            _reword_for_no_control(error)
            subgroups.place(error)
            outcomes.place(error)
        raise


def _reword_for_no_control(error: dict[str, Any]) -> None:
    if error["field"] == "subgroups" and error["message"].startswith("need a control"):
        error["field"] = "no_control"
    for phrase, words in WITH_NO_CONTROL.items():
        error["message"] = error["message"].replace(phrase, words)
