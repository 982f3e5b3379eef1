"""Checks of what is sent about a patient, against what the design asks for."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from caraway.design.covariates import Categorical, Continuous
from caraway.design.encoding import Values
from caraway.design.fields import as_text, fold, listing
from caraway.design.guards import fits
from caraway.errors import Invalid


def _refuse(errors: Mapping[str, str], prefix: str = "") -> None:
    if errors:
        raise Invalid([{"field": prefix + field, "message": message} for field, message in errors.items()])


def as_spelt(field: str, given: Any, spellings: Mapping[str, str]) -> str:
    """The design's spelling of a name. `spellings` has each by its folded form."""
    text = as_text(given)
    name = spellings.get(fold(text)) if isinstance(text, str) else None
    if name is None:
        raise Invalid.field(field, f"must be one of: {listing(spellings.values())}")
    return name


def check_id_and_criteria(
    patient_id: str, id_format: str | None, confirmed: Collection[str], criteria: Sequence[str]
) -> None:
    errors = {}
    if id_format and not fits(patient_id, id_format):
        errors["id"] = f"must look like {id_format}, where A is a letter and 9 a digit"
    given = set(map(fold, confirmed))
    if unconfirmed := [name for name in criteria if fold(name) not in given]:
        errors["confirmed"] = f"must list every criterion, and lacks: {listing(unconfirmed, 50)}"
    elif len(given) > len(criteria):
        errors["confirmed"] = f"may list only the design's criteria: {listing(criteria, 50) or 'none'}"
    _refuse(errors)


def read_covariates(covariates: Sequence[Continuous | Categorical], given: Mapping[str, Any], any_size: bool) -> Values:
    values: Values = {}
    errors = {}
    for covariate in covariates:
        value = given.get(covariate.name)
        if value is not None:
            checked = covariate.unbounded if any_size and isinstance(covariate, Continuous) else covariate
            try:
                values[covariate.name] = checked.check(value)
            except ValueError as error:
                errors[covariate.name] = str(error)
        elif covariate.if_missing is not None:
            values[covariate.name] = None
        else:
            errors[covariate.name] = f"is required, and must be {covariate.allowed}"
    for name in given:
        if name not in values and name not in errors:
            names = listing(covariate.name for covariate in covariates) or "none"
            errors[name[:100]] = f"is not a covariate of this design, which has: {names}"
    _refuse(errors, "covariates.")
    return values
