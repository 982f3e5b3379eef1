"""A monitoring plan in words."""

from collections.abc import Sequence

from caraway.design import Design
from caraway.design.platform import AddedArm
from caraway.presentation.design_json import as_design
from caraway.presentation.text import Json, exact, joined
from caraway.report.look_schema import Look

STATISTICS = {"design_based": "design-based", "score": "score", "wald": "Wald"}
SPENDING = {"obrien_fleming": "O'Brien–Fleming type", "pocock": "Pocock type"}
DECISIONS = {
    "continue": "Boundary not crossed: continue",
    "futile": "Futility boundary crossed",
    "non_inferior": "Boundary crossed: non-inferior to {versus}",
    "arm_better": "Boundary crossed: better than {versus}",
    "arm_worse": "Boundary crossed: worse than {versus}",
    "arms_differ": "Boundary crossed: the arms differ, but not in one direction throughout",
    "not_significant": "Boundary not crossed",
    "not_estimable": "Cannot be estimated",
    "retired": "No longer tested, as an arm has stopped in a subgroup",
}


def sidedness(design: Design) -> str:
    return "one-sided" if design.monitoring.sides == 1 else "two-sided"


def margin_text(design: Design) -> str:
    margin = design.monitoring.margin
    response = design.response
    assert margin is not None
    if response.kind.compares_hazards:
        return f"a hazard ratio of {exact(margin)}"
    if response.kind.is_proportion:
        return f"{100 * margin:.6g} percentage points"
    return f"{exact(margin)} {response.unit}" if response.unit else exact(margin)


def counts_events(design: Design | Json) -> bool:
    return as_design(design).response.kind.information_unit == "events"


def planned_size_name(design: Design) -> str:
    return "a planned number of events" if counts_events(design) else "a planned size"


def plan_sentences(design: Design | Json, taken: Sequence[Look] = (), frozen: int | None = None) -> list[str]:
    """The first look freezes the planned information. A reader who may not see those `taken` gives it as `frozen`."""
    # A blinded reader's design does not say which arms were added, and so which share the alpha.
    is_whole = isinstance(design, Design) or "allocation" in design
    design = as_design(design)
    plan = design.monitoring
    sentences = [_test_sentence(design, is_whole)]
    size = next((look.planned_information for look in taken if not look.arm), frozen or design.planned_information)
    if plan.looks is not None:
        sentences.append(_schedule_sentence(design, size))
    if size and design.planned_information and size != design.planned_information:
        sentences.append(_resized_sentence(design, size, design.planned_information))
    if design.subgroups:
        sentences.append(_subgroups_sentence(design))
    if is_whole and not design.has_control and len(design.arms) > 2:
        sentences.append("An arm is the best, or the worst, if it differs from every other at the undivided level.")
    if plan.futility and design.subgroups:
        no_better = "no better than the margin" if plan.margin else "no better than the control"
        sentences.append(f"An arm is futile wherever a look finds it {no_better}. That does not bind.")
    elif plan.futility:
        sentences.append(
            f"A futility boundary, which does not bind, keeps {_share(plan.futility.power)} power by "
            f"{SPENDING[plan.futility.spending]} spending."
        )
    return sentences + [_added_arm_sentence(design, arm) for arm in design.added_arms or ()]


def _share(value: float) -> str:
    return f"{100 * value:.6g}%"


def _test_sentence(design: Design, with_split: bool) -> str:
    plan = design.monitoring
    if plan.margin:
        aim = f"non-inferiority, with a margin of {margin_text(design)}"
    else:
        aim = "benefit" if plan.sides == 1 else "a difference"
    level = f"a {sidedness(design)} level of {_share(plan.alpha)}"
    if with_split and len(design.first_arms) > 2 and not design.has_control:
        level += ", split equally over the pairs of arms"
    elif with_split and len(design.first_arms) > 2:
        level += ", split equally over the first arms" if design.added_arms else ", split equally over the arms"
    return f"The {STATISTICS[plan.statistic]} test is for {aim}, at {level}."


def _subgroups_sentence(design: Design) -> str:
    partition = design.partition
    weights = dict(zip(partition.names, partition.weights, strict=True))
    if design.monitoring.everyone:
        weights["everyone"] = 1 - sum(partition.weights)
    parts = joined([f"{name} ({100 * weight:.3g}%)" for name, weight in weights.items()])
    return f"That level is shared among the tests in {parts}. A test that crosses passes its share on to the rest."


def _resized_sentence(design: Design, frozen: int, amended: int) -> str:
    unit = design.response.kind.information_unit
    change = f"An amendment after the first look changed the plan from {frozen:,} {unit} to {amended:,}"
    if amended < frozen:
        return f"{change}, so the final look comes at {amended:,}."
    return f"{change}, but the final look still comes at {frozen:,}."


def _schedule_sentence(design: Design, size: int | None) -> str:
    plan = design.monitoring
    whole = f"{size:,} {design.response.kind.information_unit}" if size else "the information"
    if not plan.looks:
        return f"One look is planned, at {whole}."
    fractions = ", ".join(f"{100 * fraction:.3g}%" for fraction in plan.looks)
    return f"Looks are planned at {fractions} and 100% of {whole}, with {SPENDING[plan.spending]} spending."


def _added_arm_sentence(design: Design, arm: AddedArm) -> str:
    kind = design.response.kind
    assert arm.alpha is not None
    looks = "looks of its own"
    if size := getattr(arm, kind.size_field):
        looks += f", over {size:,} {kind.information_unit} of patients who could have had it"
    return (
        f"The arm {arm.name} was added after {arm.after:,} patients. It has a level of {_share(arm.alpha)} and {looks}."
    )
