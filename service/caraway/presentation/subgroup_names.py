"""Subgroups in the words of their covariates' labels and units."""

from collections import Counter

from caraway.design import Design
from caraway.design.subgroups import Range
from caraway.presentation.text import exact, joined

EVERYONE = "All patients"


def quoted(name: str) -> str:
    """A name may be any part of speech."""
    return f"“{name}”"


def among(subgroup: str | None) -> str:
    return "in all patients" if subgroup is None else f"in the subgroup {quoted(subgroup)}"


def conditions_of(name: str, design: Design) -> str:
    """Such as "Age is 65 years or more, and Stage is III or IV"."""
    subgroup = next(subgroup for subgroup in design.subgroups or () if subgroup.name == name)
    covariates = {covariate.name: covariate for covariate in design.covariates}
    uses = Counter(covariate.label or covariate.name for covariate in design.covariates)
    conditions = []
    for key, condition in subgroup.where.items():
        covariate = covariates[key]
        # Two covariates with one label could not be told apart.
        label = covariate.label if covariate.label and uses[covariate.label] == 1 else key
        unit = f" {covariate.unit}" if covariate.unit else ""
        values = _range(condition, unit) if isinstance(condition, Range) else joined(condition, "or") + unit
        conditions.append(f"{label} is {values}")
    return ", and ".join(conditions)


def _range(condition: Range, unit: str) -> str:
    if condition.lowest is None:
        return f"under {exact(condition.below)}{unit}"
    if condition.below is None:
        return f"{exact(condition.lowest)}{unit} or more"
    return f"from {exact(condition.lowest)} to under {exact(condition.below)}{unit}"
