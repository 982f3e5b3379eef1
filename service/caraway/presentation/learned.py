"""The learned rule in a clinician's words. All of it is in tables, so that the terminal shows it too."""

from collections.abc import Sequence

from caraway.design import Design
from caraway.presentation.labels import covariate_titles
from caraway.presentation.outcomes import outcome_name
from caraway.presentation.scale import Scale, confidence_level
from caraway.presentation.subgroup_names import quoted
from caraway.presentation.text import Grid, exact, number, percent
from caraway.report.schema import CovariateRange, LearnedRule, Report, RuleGain, RuleGroup

#: A group is said to get an arm if this share of it would, and mostly to get it from the second share on.
NEARLY_ALL = 0.995
MOST = 0.75


def learned_rule_grids(report: Report, design: Design) -> list[Grid]:
    rule = report.learned_rule
    if rule is None:
        if report.no_learned_rule is None:
            return []
        return [_answers([["Does personalising help?", f"This report cannot say. {report.no_learned_rule}"]])]
    answers = [
        ["Does personalising help?", _whether_it_helps(rule)],
        ["What would the trial now give?", _present_rule(rule, report, design)],
        ["What is the gain?", _estimand(rule, report)],
    ]
    if rule.chosen_by:
        guide = quoted(outcome_name(rule.chosen_by, design))
        basis = (
            f"The arm is chosen by the model of {guide}, which steers the allocation. The gain is measured on the "
            "primary outcome, so it also shows whether that is a good guide."
        )
        answers.insert(0, ["How is the arm chosen?", basis])
    return [_answers(answers), _gain_grid(rule, design), _group_grid(rule, report, design)]


def _answers(rows: list[list[str]]) -> Grid:
    return Grid("Choosing each patient's arm by their covariates", ["Question", "Answer"], rows, labels=2)


def _either(names: Sequence[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} or {last}" if first else last


def _whether_it_helps(rule: LearnedRule) -> str:
    if rule.personalising_helps:
        return (
            "Yes, on these data. Patients do better on the arm chosen for them than they would if all had the same "
            "arm, whichever that was. This is no planned look, and does not allow for reading the report repeatedly."
        )
    gains = [gain for gain in rule.gains if gain.patients]
    unbeaten = [gain.versus for gain in gains if gain.lower is not None and gain.lower <= 0]
    unknown = [gain.versus for gain in gains if gain.lower is None]
    sentences = ["That has not been shown."]
    if unbeaten:
        sentences.append(f"Giving everyone {_either(unbeaten)} may be as good as choosing for each patient, or better.")
    if unknown:
        sentences.append(f"There are too few responses to compare with giving everyone {_either(unknown)}.")
    return " ".join(sentences)


def _present_rule(rule: LearnedRule, report: Report, design: Design) -> str:
    if not rule.groups:
        return "The latest fit has no prediction for any open arm."
    sentences = [f"{_patients_of(group, report, design)}: {_arms_of(group, design)}." for group in rule.groups]
    for subgroup in report.subgroups or ():
        if subgroup.closed:
            sentences.append(f"The subgroup {subgroup.name} is closed.")
        elif subgroup.dropped_arms:
            sentences.append(f"In the subgroup {subgroup.name}, nobody gets {_either(subgroup.dropped_arms)} now.")
    if rule.personalising_helps:
        sentences.append("This is the model's best guess, and where it draws the line between patients is uncertain.")
    else:
        sentences.append("This is only the model's best guess, and may be chance.")
    return " ".join(sentences)


def _patients_of(group: RuleGroup, report: Report, design: Design) -> str:
    titles = covariate_titles(design)
    conditions = [f"{titles[name]} is {_condition(condition)}" for name, condition in group.where.items()]
    where = " and ".join(conditions)
    if not any(subgroup.closed or subgroup.dropped_arms for subgroup in report.subgroups or ()):
        return f"Where {where}" if where else "All patients"
    patients = f"In the subgroup {group.subgroup}" if group.subgroup else "In no subgroup"
    return f"{patients}, where {where}" if where else patients


def _condition(condition: list[str] | CovariateRange) -> str:
    if isinstance(condition, list):
        return _either(condition)
    if condition.at_least is None:
        return f"under {exact(condition.below)}"
    if condition.below is None:
        return f"{exact(condition.at_least)} or more"
    return f"from {exact(condition.at_least)} to under {exact(condition.below)}"


def _arms_of(group: RuleGroup, design: Design) -> str:
    by_share = sorted(zip(group.shares, design.arms, strict=True), key=lambda pair: -pair[0])
    share, arm = by_share[0]
    if share >= NEARLY_ALL:
        return arm
    if share >= MOST:
        return f"mostly {arm} ({percent(share, 0)} of them)"
    return ", ".join(f"{arm} for {percent(share, 0)}" for share, arm in by_share if share > 1 - NEARLY_ALL)


def _estimand(rule: LearnedRule, report: Report) -> str:
    chosen = "the trial thought best for each just before they were randomised"
    if rule.refitted:
        chosen = "a fit to earlier patients alone thinks best for each"
    sentences = [
        f"How much better {number(rule.patients)} patients would have done, on average, on the arm that {chosen}, "
        "than all on one arm. It judges the rules learned along the way; the latest has learned from more patients, "
        "and usually does better. The interval holds even if the model is wrong."
    ]
    if rule.refitted and report.allocation_history and report.allocation_history.imported:
        sentences.append(
            "Imported patients are taken in a shuffled order, and count only on the assumption that they were "
            "randomised with fixed chances."
        )
    return " ".join(sentences)


def _gain_grid(rule: LearnedRule, design: Design) -> Grid:
    scale = Scale.of(design)
    change = "rise" if design.direction > 0 else "fall"
    header = ["Over giving everyone", "Patients who could have it", "Gain", f"{confidence_level(design)} interval"]
    rows = [
        [gain.versus, number(gain.patients), scale.difference(gain.estimate), _interval(gain, scale)]
        for gain in rule.gains
    ]
    return Grid(f"The gain from choosing: the {change} in the {scale.name}{scale.in_units}", header, rows)


def _interval(gain: RuleGain, scale: Scale) -> str:
    if gain.estimate is None:
        return "too few responses"
    if gain.estimate == gain.std_error == 0:
        return "no patient would differ"
    return scale.interval(gain.lower, gain.upper)


def _group_grid(rule: LearnedRule, report: Report, design: Design) -> Grid:
    rows = []
    for group in rule.groups:
        shares = [percent(share, 0) for share in group.shares]
        rows.append([_patients_of(group, report, design), number(group.patients), *shares])
    return Grid("Share for whom the latest fit prefers each arm", ["Patients", "Enrolled", *design.arms], rows)
