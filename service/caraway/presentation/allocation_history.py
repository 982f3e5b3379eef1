"""How patients were allocated, in the words that a paper's methods need. It is all in tables, for the terminal too."""

from collections.abc import Iterator, Mapping
from typing import Any

from caraway.design import Design
from caraway.presentation.labels import covariate_titles
from caraway.presentation.outcomes import outcome_name
from caraway.presentation.subgroup_names import quoted
from caraway.presentation.text import Grid, exact, joined, number, percent
from caraway.report.schema import AllocationChange, AllocationHistory, Report

#: Each completes "The … rule".
RULES = {
    "softmax": "raises a patient's chance of an arm exponentially with the model's prediction of benefit for them",
    "ratio": "makes a patient's chance of an arm proportional to a bounded function of its predicted benefit for them",
    "probit": "sets a patient's chances by the normal distribution function of the arms' predicted difference for them",
    "neyman": "gives a patient the greater chance of the arm whose responses are predicted to vary more",
    "rsihr": "sets a patient's chances so as to expect the least harm for a given power",
    "thompson": "makes a patient's chance of an arm proportional to a power of its probability of being best for them",
    "urn": "is randomised play-the-winner: a success adds to its own arm's chance, and a failure to the others'",
    "complete": "randomises each patient independently",
    "blocks": "randomises in permuted blocks",
    "minimisation": "favours, with a biased coin, the arm that leaves the arms most alike",
    "atkinson": "favours, with a biased coin, the arm that makes the comparisons most precise given the covariates",
}


def allocation_history_grids(report: Report, design: Design) -> list[Grid]:
    history = report.allocation_history
    if history is None:
        return []
    facts = _adaptive_facts(history, design) if history.adaptive else _fixed_facts(history, design)
    rows = [*facts, ("Patients", _patients(history, report))]
    if not history.changes:
        rows.append(("Changes", "There have been no changes."))
    return [Grid("The method of allocation", ["Item", "In this trial"], rows, labels=2), _change_grid(history)]


def _rule(history: AllocationHistory) -> str:
    kind = "Response-adaptive." if history.adaptive else "Fixed: responses play no part."
    sentences = [kind, f"The {history.rule} rule {RULES.get(history.rule, 'is used')}."]
    if history.settings:
        now = "are now" if any(change.settings for change in history.changes) else "are"
        sentences.append(f"Its settings {now}: {_settings(history.settings)}.")
    return " ".join(sentences)


def _settings(settings: Mapping[str, Any]) -> str:
    """Under the names that the design gives them."""
    return "; ".join(f"{name} {_value(name, value)}" for name, value in settings.items())


def _value(name: str, value: Any) -> str:
    if value is None:
        return "(not shown in a coded report)"
    if isinstance(value, list):
        return (" : " if name == "weights" else ", ").join(map(exact, value)) or "none"
    if isinstance(value, dict):
        return ", ".join(f"{factor} {exact(weight)}" for factor, weight in value.items())
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _titled(names: list[str], design: Design) -> str:
    titles = covariate_titles(design)
    return joined([titles.get(name, name) for name in names])


def _fixed_facts(history: AllocationHistory, design: Design) -> Iterator[tuple[str, str]]:
    rule = _rule(history)
    if factors := history.settings.get("factors"):
        rule += f" It balances the arms over {_titled(factors, design)}."
    yield "Rule", rule


def _adaptive_facts(history: AllocationHistory, design: Design) -> Iterator[tuple[str, str]]:
    yield "Rule", _rule(history)
    if history.outcome:
        name = quoted(outcome_name(history.outcome, design))
        yield "Outcome that steers", f"{name}, and not the primary outcome. The responses below are of that one."
    elif design.outcomes:
        yield "Outcome that steers", "The primary outcome."
    yield "Covariates that steer", _covariates(history, design)
    yield "Start", _start(history, design)
    yield "Updates", _updates(history)
    yield "Chances", _chances(history)


def _covariates(history: AllocationHistory, design: Design) -> str:
    steering = history.steering_covariates
    sentences = [f"{_titled(steering, design)}." if steering else "No covariate steers."]
    if steering and design.model.common:
        sentences.append("The model has common slopes, so it favours the same arm for every patient.")
    if others := [covariate.name for covariate in design.covariates if covariate.name not in steering]:
        sentences.append(f"The comparisons are {'also ' if steering else ''}adjusted for {_titled(others, design)}.")
    return " ".join(sentences)


def _start(history: AllocationHistory, design: Design) -> str:
    sentences = ["There is no burn-in."]
    if history.burn_in:
        factors = history.settings.get("factors")
        strata = f", stratified by {_titled(factors, design)}," if factors else ""
        until = _counted(history.burn_in, "response")
        sentences = [f"The burn-in keeps the arms equal by a block urn{strata} until each has {until}."]
    if history.adapted_after is None:
        sentences.append("No patient has been allocated adaptively.")
    elif history.adapted_after:
        sentences.append(f"Adaptation began after patient {number(history.adapted_after)}.")
    else:
        sentences.append("Adaptation began with the first patient.")
    if history.burn_in and design.added_arms:
        sentences.append("An added arm has a fixed share until it has as many responses.")
    return " ".join(sentences)


def _updates(history: AllocationHistory) -> str:
    every = history.settings.get("update_every")
    if not every:
        return "The chances follow every response, and no model is fitted for them."
    responses = "response" if every == 1 else f"{number(every)} responses"
    schedule = f"Allocation takes a new fit of the model after every {responses}."
    return f"{schedule} It has used {_counted(history.fits, 'fit')}." if history.fits else schedule


def _chances(history: AllocationHistory) -> str:
    floor = history.settings["floor"]
    was_changed = any("floor" in change.settings for change in history.changes)
    now = "now " if was_changed else ""
    sentences = [f"The floor for each open arm is {now}{percent(floor)}." if floor else f"There is {now}no floor."]
    if history.least_chance is not None:
        sentences.append(
            f"Since adaptation began, the least chance that any patient had of an open arm was "
            f"{percent(history.least_chance)}, and the greatest {percent(history.greatest_chance)}."
        )
    return " ".join(sentences)


def _patients(history: AllocationHistory, report: Report) -> str:
    counts = {
        "imported with their arms": history.imported,
        "allocated by hand": history.manual,
        "randomised in the burn-in": history.in_burn_in,
        "randomised by the rule": history.by_the_rule,
        "randomised by the fallback, which treats the arms alike where the rule cannot be evaluated": (
            history.by_the_fallback
        ),
    }
    total = sum(counts.values())
    if not total:
        return "Nobody has been enrolled yet."
    parts = "; ".join(f"{number(count)} {how}" for how, count in counts.items() if count)
    sentence = f"{number(total)} in all: {parts}."
    if total > report.enrolled:
        sentence += f" They include the {number(total - report.enrolled)} whom this report's analyses leave out."
    return sentence


def _counted(count: int, noun: str) -> str:
    return f"{number(count)} {noun}{'' if count == 1 else 's'}"


def change_numbers(history: AllocationHistory) -> dict[int, int]:
    """By ledger position, the number that an amendment's changes have in the table and the plots."""
    positions = dict.fromkeys(change.ledger_position for change in history.changes)
    return {position: count for count, position in enumerate(positions, 1)}


def _change_grid(history: AllocationHistory) -> Grid:
    numbers = change_numbers(history)
    header = ["Number", "Date (UTC)", "When", "Change"]
    has_reasons = any(change.reason for change in history.changes)
    rows = []
    for change in history.changes:
        when = f"After patient {number(change.after_patient)}" if change.after_patient else "Before the first patient"
        row = [str(numbers[change.ledger_position]), change.time[:10], when, _what_changed(change)]
        rows.append([*row, change.reason or ""] if has_reasons else row)
    if has_reasons:
        header.append("Reason")
    return Grid("Changes to the allocation", header, rows, labels=len(header))


def _what_changed(change: AllocationChange) -> str:
    if change.kind == "settings":
        earlier = f" Until then: {_settings(change.earlier_settings)}." if change.earlier_settings else ""
        return f"New settings: {_settings(change.settings)}.{earlier}"
    if change.kind == "subgroup_closed":
        return f"The subgroup {change.subgroup} was closed."
    arm = f"The arm {change.arm}" if change.arm else "An arm"
    if change.kind == "arm_added":
        return f"{arm} was added."
    return f"{arm} was dropped in the subgroup {change.subgroup}." if change.subgroup else f"{arm} was dropped."
