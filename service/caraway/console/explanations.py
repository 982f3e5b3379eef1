"""What each family, rule, setting, outcome and subgroup means, for the pages on which a design is made and shown."""

from collections.abc import Iterator, Mapping
from typing import Any

from caraway.design import Design
from caraway.design.hypotheses import Hypothesis, LookSeries
from caraway.design.response import FurtherOutcome, Response
from caraway.design.subgroups import Range
from caraway.presentation.design_json import as_design
from caraway.presentation.labels import covariate_titles
from caraway.presentation.text import Json, exact, joined, number
from caraway.stats.allocation.rules.virtual_arms import MAX_VIRTUAL_ARMS

FAMILIES = {
    "binomial": "Yes or no, such as recovery by day 28.",
    "gaussian": "A measurement, such as blood pressure.",
    "ordinal": "A step on an ordered scale, such as the modified Rankin scale.",
    "poisson": "A count of events over some time, such as infections.",
    "negative_binomial": "A count that varies much between patients, such as seizures.",
    "gamma": "A positive, skewed amount, such as a cost.",
    "inverse_gaussian": "A positive amount that is more skewed still.",
    "exponential": "The time to an event, which some patients have not had yet.",
}
RULES = {
    "softmax": "Leans toward the arm that looks better for patients like this one. The usual adaptive choice.",
    "ratio": "Leans the same way, in proportion to how well each arm is expected to do. It is gentler.",
    "probit": "Leans by the difference between two arms, more steeply than softmax.",
    "neyman": "Sends more patients to the arm whose responses vary more, for precision. It can favour the worse arm.",
    "rsihr": "Aims at the fewest bad outcomes for a given precision.",
    "thompson": "Leans by each arm's chance of being best for this patient, so it leans harder as evidence grows.",
    "urn": "Play-the-winner, for yes-or-no responses: each success makes its arm likelier. It uses no model.",
    "complete": "A fresh toss for each patient. It ignores responses.",
    "blocks": "Keeps the arms level within each group of like patients. It ignores responses.",
    "minimisation": "Keeps the arms level over many factors at once. It ignores responses.",
    "atkinson": "Balances numeric covariates too, for precision. It ignores responses.",
}
SETTINGS = {
    "strength": "Strength of the lean",
    "floor": "Least chance of any arm",
    "gamma": "Pull toward the target (gamma)",
    "g": "Curve of the ratio",
    "contrast": "Scale of comparison",
    "follow_up": "Planned follow-up",
    "update_every": "Responses between updates",
    "weights": "Ratio of the arms",
    "factors": "Balanced over",
    "factor_weights": "Weights of the factors",
    "control_share": "Control's protected share",
    "balls": "Balls of each arm at the start",
    "block_sizes": "Block sizes",
    "coin": "Chance of the preferred arm",
    "virtual_arms": "Over equal virtual arms",
}


def settings(allocation: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in allocation.items():
        if isinstance(value, list):
            text = (" : " if name == "weights" else ", ").join(map(exact, value)) or "nothing"
        elif isinstance(value, dict):
            text = ", ".join(f"{factor} {exact(weight)}" for factor, weight in value.items())
        elif isinstance(value, bool):
            text = "yes, so every patient has the planned chances" if value else "no"
        else:
            text = min(exact(value), number(value), key=len) if isinstance(value, float) else str(value)
        if name not in ("rule", "outcome"):
            yield SETTINGS.get(name, name), text


def timing(design: Json) -> list[tuple[str, str]]:
    """When the response is compared, if the design says."""
    return _timing(as_design(design).response)


def _timing(response: Response) -> list[tuple[str, str]]:
    if response.window_days:
        why = "Until then no comparison counts it, as results that come in early are not typical."
        return [(f"Settled {exact(response.window_days)} days after randomisation", why)]
    if response.visit_gap_days:
        why = "Comparisons leave out that many of the latest days, for which only the events would be known."
        return [(f"At most {exact(response.visit_gap_days)} days between visits", why)]
    return []


def further_outcomes(design: Json) -> list[tuple[str, str]]:
    return [(_name_of(outcome), _account_of(outcome)) for outcome in as_design(design).outcomes or ()]


def _name_of(outcome: FurtherOutcome) -> str:
    name = f"{outcome.name}: {outcome.label}" if outcome.label else outcome.name
    return f"{name} (a harm)" if outcome.harm else name


def _account_of(outcome: FurtherOutcome) -> str:
    parts = [outcome.family + (f", in {outcome.unit}" if outcome.unit else ""), f"{outcome.better} is better"]
    if outcome.labels:
        parts.append(f"1 is “{outcome.labels['1']}” and 0 is “{outcome.labels['0']}”")
    if outcome.levels:
        parts.append(f"from “{outcome.levels[0]}” up to “{outcome.levels[-1]}”")
    if outcome.due_days is not None:
        parts.append(f"due after {exact(outcome.due_days)} days")
    parts += [when.lower() for when, _ in _timing(outcome)]
    return f"{'; '.join(parts)}."


def roles_of_outcomes(design: Json) -> list[tuple[str, str, str]]:
    """Which decides and which steers, where there are several. A blinded reader is not told of the allocation."""
    parsed = as_design(design)
    if not parsed.outcomes:
        return []
    response = f"The response: {parsed.response.label}" if parsed.response.label else "The response"
    roles = [("Decides the trial", response, "The plan tests it alone. The others are outside its error control.")]
    if "allocation" not in design:
        return roles
    steering = parsed.steering_outcome
    name = _name_of(steering) if isinstance(steering, FurtherOutcome) else response
    if not parsed.adapts:
        return [*roles, ("Steers the allocation", "None", "The rule ignores responses.")]
    return [*roles, ("Steers the allocation", name, "The rule goes by it, and by no other outcome.")]


def cautions(design: Json) -> Iterator[str]:
    """What is worth a second thought before the trial is created."""
    parsed = as_design(design)
    response = parsed.response
    if response.kind.has_follow_ups and not response.visit_gap_days:
        yield (
            "No gap between visits is set. If events are entered at once, and the other patients only at their "
            "visits, an interim look can find a difference that is not there."
        )
    if response.due_days and not response.kind.has_follow_ups and not response.window_days:
        yield (
            "The design does not say when the response is settled. If one kind of result is entered sooner than "
            "another, an interim look can mislead."
        )
    if parsed.allocation.ratio_wanders:
        yield (
            "Without virtual arms, minimisation keeps this ratio only in the long run, and a drift in the responses "
            f"biases the comparisons. They need a ratio of whole numbers that add up to at most {MAX_VIRTUAL_ARMS}."
        )


def subgroups(design: Json) -> list[tuple[str, str]]:
    """Who is in each, and its planned share."""
    if not design.get("subgroups"):
        return []
    parsed = as_design(design)
    partition = parsed.partition
    titles = covariate_titles(parsed)
    described = []
    for subgroup, share in zip(partition.subgroups, partition.shares, strict=True):
        conditions = [f"{titles[name]} is {_condition(condition)}" for name, condition in subgroup.where.items()]
        described.append((f"{subgroup.name}: {', and '.join(conditions)}", f"Planned as {_share(share)} of patients."))
    if not partition.holds_everyone:
        counted = "count only in the test in everyone" if parsed.monitoring.everyone else "are in none of the tests"
        described.append(("Some patients may be in no subgroup", f"They are randomised, and {counted}."))
    return described


def _condition(condition: list[str] | Range) -> str:
    if not isinstance(condition, Range):
        return joined(condition, "or")
    ends = {"at least": condition.lowest, "below": condition.below}
    return " and ".join(f"{word} {exact(end)}" for word, end in ends.items() if end is not None)


def hypotheses(design: Json) -> list[tuple[str, str]]:
    """Each with its alpha and its patients, where there are several.

    A blinded reader gets none, as their design does not say which arms were added, and so which share the alpha.
    """
    if "allocation" not in design:
        return []
    parsed = as_design(design)
    if len(parsed.hypotheses) == 1:
        return []
    return [
        (_question(parsed, hypothesis), _allowance(parsed, series, hypothesis))
        for series in parsed.look_series
        for hypothesis in series.hypotheses
    ]


def _question(design: Design, hypothesis: Hypothesis) -> str:
    monitoring = design.monitoring
    claim = "is better than" if monitoring.sides == 1 else "differs from"
    if monitoring.margin:
        claim = "is non-inferior to"
    question = f"Whether {hypothesis.arm} {claim} {hypothesis.comparator}"
    if hypothesis.subgroup:
        return f"{question} in the subgroup {hypothesis.subgroup}"
    return f"{question} in everyone" if design.subgroups else question


def _allowance(design: Design, series: LookSeries, hypothesis: Hypothesis) -> str:
    alpha = hypothesis.two_sided_alpha / design.monitoring.as_two_sided(1.0)
    whole = "the added arm's own alpha" if series.added_arm else "alpha"
    text = f"At a level of {_share(alpha)}, which is {_share(alpha / series.alpha)} of {whole}"
    if hypothesis.planned_patients:
        text += f", among {round(hypothesis.share * hypothesis.planned_patients):,} planned patients"
        if len(design.arms) > 2:
            text += " on all arms"
    return f"{text}."


def _share(value: float) -> str:
    return f"{100 * value:.3g}%"
