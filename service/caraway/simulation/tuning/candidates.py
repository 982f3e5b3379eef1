"""The designs that a search tries."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from caraway.design import Design
from caraway.errors import Invalid
from caraway.simulation.scenario import Scenario
from caraway.stats.allocation.rules import RULES, FixedRule

MOST_CANDIDATES = 500
#: Of the family's usual strength.
SOFTMAX_STRENGTHS = (0.5, 1, 2, 3, 5)
THOMPSON_STRENGTHS = (0.5, 1.0)
#: Of an arm's equal share. The default floor is 0.4 of it.
LOW_FLOOR = 0.1
#: A logistic variable's standard deviation, by which a strength on the log odds carries over to a measurement.
LOGISTIC_SD = 1.8

#: What differs from the scenario's design. None takes a setting back to its default.
Settings = dict[str, Any]


@dataclass(frozen=True)
class Candidate:
    """Two are equal if they would run the same trial."""

    key: str
    patients: int
    design: Design = field(compare=False)

    @classmethod
    def of(cls, design: Design, patients: int) -> "Candidate":
        return cls(design.model_dump_json(), patients, design)


def resized(scenario: Scenario, design: Design, patients: int) -> Design:
    """Planned for so many patients, and with the scenario's looks, so that it can be posted as it is."""
    fields = design.model_dump()
    scale = patients / (design.max_patients or scenario.patients)
    fields["max_patients"] = patients
    if events := design.monitoring.max_events:
        fields["monitoring"]["max_events"] = max(round(events * scale), 1)
    if scenario.looks:
        fields["monitoring"]["looks"] = scenario.schedule(design)
    return Design.parse(fields)


def with_settings(design: Design, settings: Settings) -> Design:
    fields = design.model_dump()
    changes = dict(settings)
    rule = changes.get("rule", design.allocation.rule if design.adapts else "softmax")
    is_fixed = isinstance(rule, str) and rule in RULES and issubclass(RULES[rule], FixedRule)
    if "burn_in" in changes or is_fixed:
        fields["burn_in"] = changes.pop("burn_in", None)
    if changes.get("control_share") == 0:
        changes["control_share"] = None
    allocation = {**_carried_over(design, rule, is_fixed), **changes, "rule": rule}
    fields["allocation"] = {name: value for name, value in allocation.items() if value is not None}
    return Design.parse(fields)


def _carried_over(design: Design, rule: Any, is_fixed: bool) -> Settings:
    """The design's settings that mean the same under that rule."""
    settings = design.allocation.model_dump()
    if design.adapts:
        usual = RULES[design.allocation.rule].defaults(design.rule().layout, settings)
        if settings["floor"] == usual["floor"]:
            del settings["floor"]  # the default depends on the control's share
    if rule == design.allocation.rule:
        return settings
    kept = ["factors"] if is_fixed else ["factors", "outcome", "floor", "control_share"]
    if not is_fixed and rule != "urn":
        kept.append("update_every")
    return {name: settings[name] for name in kept if name in settings}


def equal_allocation(design: Design) -> Design:
    return with_settings(design, {"rule": "blocks", "weights": None, "block_sizes": None})


def asked_for(design: Design, vary: dict[str, list[Any]]) -> list[Design]:
    """Every combination that makes a design. A value that is in none of them is refused, with the reason."""
    size = math.prod(map(len, vary.values()))
    if size > MOST_CANDIDATES:
        sizes = " × ".join(str(len(values)) for values in vary.values())
        raise Invalid.field("tune.vary", f"makes {sizes} = {size:,} designs, and the limit is {MOST_CANDIDATES}")
    designs = []
    reasons: dict[tuple[str, int], dict[str, Any]] = {}
    usable = set()
    for places in product(*(range(len(values)) for values in vary.values())):
        chosen = list(zip(vary, places, strict=True))
        try:
            designs.append(with_settings(design, {name: vary[name][place] for name, place in chosen}))
            usable.update(chosen)
        except Invalid as invalid:
            reasons |= dict.fromkeys(chosen, invalid.errors[0])
    unusable = [(name, place, error) for (name, place), error in reasons.items() if (name, place) not in usable]
    if unusable:
        # If every combination failed, the setting that the error names is the one to blame.
        name, place, error = max(unusable, key=lambda case: case[2]["field"].endswith(case[0]))
        raise Invalid.field(f"tune.vary.{name}", f"has {vary[name][place]}, but {error['field']} {error['message']}")
    return designs


def usual_search(scenario: Scenario) -> list[Design]:
    design = scenario.design
    arms = len(design.first_arms)
    rules: list[Settings] = [{"rule": "thompson", "strength": strength} for strength in THOMPSON_STRENGTHS]
    if unit := _usual_strength(scenario):
        rules += [{"rule": "softmax", "strength": _rounded(unit * multiple)} for multiple in SOFTMAX_STRENGTHS]
    floors = [None, _rounded(LOW_FLOOR / arms)]
    shares: list[float | None] = [None]
    if design.has_control and arms > 2:
        # This share makes the comparisons with the control most precise, if the other arms stay level.
        square_root_rule = 1 / (1 + math.sqrt(arms - 1))
        shares += [_rounded((1 / arms + square_root_rule) / 2), _rounded(square_root_rule)]
    grid = ({**rule, "floor": floor, "control_share": share} for rule, floor, share in product(rules, floors, shares))
    return list(_those_that_work(design, grid))


def other_starts(design: Design) -> list[Design]:
    """With half and with twice the burn-in."""
    if not design.burn_in:
        return []
    least = 2 * len(design.steering_terms) + 2
    starts = (max(design.burn_in // 2, least), 2 * design.burn_in)
    return list(_those_that_work(design, ({"burn_in": start} for start in starts)))


def _those_that_work(design: Design, grid: Iterable[Settings]) -> Iterator[Design]:
    """Not every rule suits every design: thompson needs separate slopes, for one."""
    for settings in grid:
        try:
            yield with_settings(design, settings)
        except Invalid:
            continue


def _usual_strength(scenario: Scenario) -> float | None:
    """Under the identity and inverse links a strength has units, so the design or the truth must give the scale."""
    design = scenario.design
    family = design.model.family
    if family.usual_strength:
        return family.usual_strength
    if design.allocation.rule == "softmax":
        return design.allocation.strength
    variance = max(truth.dispersion or 0.0 for truth in scenario.truth.values())
    return LOGISTIC_SD / math.sqrt(variance) if family.linear and variance and not design.allocation.outcome else None


def _rounded(value: float) -> float:
    """A protocol should not have to state sixteen digits."""
    return float(f"{value:.2g}")
