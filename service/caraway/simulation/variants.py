"""What a scenario's named truths and further outcomes are made from. Each is a scenario of its own."""

from typing import TYPE_CHECKING, Any

from caraway.design import Design
from caraway.design.fields import fold
from caraway.errors import Invalid
from caraway.simulation.conditions import OutcomeWorld

if TYPE_CHECKING:
    from caraway.simulation.scenario import Scenario


def laid_on(place: str, invalid: Invalid) -> Invalid:
    """The first error, as one in a part of the scenario."""
    error = invalid.errors[0]
    return Invalid.field(f"{place}.{error['field']}", error["message"])


def _overridden(world: "Scenario | OutcomeWorld", changes: dict[str, Any]) -> dict[str, Any]:
    """The fields that were given, with the changes. An arm that their `truth` leaves out keeps its own."""
    fields = {field: getattr(world, field) for field in world.model_fields_set} | changes
    if isinstance(arms := changes.get("truth"), dict):
        unchanged = {arm: truth for arm, truth in world.truth.items() if fold(arm) not in map(fold, arms)}
        fields["truth"] = unchanged | arms
    return fields


def design_of_outcome(design: Design, name: str, allocation: dict[str, Any]) -> Design:
    """The same arms and covariates, with a further outcome as the response, and no plan."""
    fields = design.model_dump(include={"id", "arms", "control", "covariates", "interactions", "sites"})
    response = design.outcome(name).model_dump(exclude={"name", "harm"})
    return Design.parse({**fields, "response": response, "allocation": allocation})


def under_a_truth(scenario: "Scenario", changes: dict[str, Any]) -> dict[str, Any]:
    """The scenario's fields with a named truth's changes. An outcome keeps those of its own that are not changed."""
    fields = _overridden(scenario, changes)
    fields.pop("truths", None)
    if isinstance(changed := changes.get("outcomes"), dict):
        outcomes: dict[str, Any] = dict(scenario.outcomes)
        for name, own in changed.items():
            outcomes[name] = _overridden(outcomes[name], own) if name in outcomes and isinstance(own, dict) else own
        fields["outcomes"] = outcomes
    return fields


def with_outcome(scenario: "Scenario", name: str) -> dict[str, Any]:
    """The fields of a scenario that has the same patients, and that outcome as their response."""
    world = scenario.outcomes[name]
    if not world.truth:
        raise Invalid.field("truth", "is required")
    return {
        **{field: getattr(world, field) for field in world.model_fields_set - {"correlation"}},
        "design": design_of_outcome(scenario.design, name, {"rule": "complete"}),
        "patients": scenario.patients,
        "covariates": scenario.covariates,
        "table": scenario.table and scenario.table.path,
        "patients_per_day": scenario.daily_rate,
    }
