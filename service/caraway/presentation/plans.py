"""What `plan` prints: the answers, and then the theory."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from caraway.design import Design
from caraway.presentation.studies import OVERALL, cases
from caraway.presentation.text import Grid, element, joined, number, percent, stratum_name
from caraway.simulation.best_arm import BestArmPlan
from caraway.simulation.planning import DesignPlan, Plan, StratumPlan
from caraway.simulation.power import EffectPlan
from caraway.simulation.trial_size import HypothesisPlan, TrialSize

CRITERIA = {
    "each_effect": "each real effect; the hardest is {}",
    "each_effect_in_a_subgroup": "each real effect in a subgroup; the hardest is {}",
    "best_arm": "that {} is the best arm",
}


def plan_note(plan: Plan) -> str:
    note = (
        "These are limits for a large trial. They allow for the looks, but not for the burn-in, delay or drift: "
        "simulate the size that you choose."
    )
    if plan.outside_the_theory:
        note += f" These truths are outside the theory, and left out: {', '.join(plan.outside_the_theory)}."
    return "\n".join([note, *_notes(plan)])


def _notes(plan: Plan) -> Iterator[str]:
    """Each once, with the cases that it is about unless it is about them all."""
    labelled = list(cases(plan.every_truth))
    about = defaultdict(list)
    for label, case in labelled:
        for note in case.notes:
            about[note.message].append(label)
    for message, labels in about.items():
        yield f"Note: {message}" if len(labels) == len(labelled) else f"Note ({', '.join(labels)}): {message}"


def plan_answers(plan: Plan, design: Design) -> Iterator[Grid]:
    labelled = list(cases(plan.every_truth))
    if any(len(case.hypotheses) > 1 for _, case in labelled):
        yield _size_grid(plan, labelled)
    if best_arms := [(label, case.best_arm) for label, case in labelled if case.best_arm]:
        yield _best_arm_grid(plan, best_arms)
    if design.subgroups:
        hypotheses = [(label, hypothesis) for label, case in labelled for hypothesis in case.hypotheses]
        tested = "−log hazard ratio" if design.tests_hazards else "Difference"
        yield _power_grid(plan, "for each hypothesis at its own alpha", tested, hypotheses)
        return
    comparisons = [(label, effect) for label, case in labelled for effect in case.comparisons]
    effects = [(label, effect) for label, case in labelled for effect in case.effects]
    tested = "−log hazard ratio" if design.response.kind.compares_hazards else "Difference"
    yield _power_grid(plan, "by the design-based test", tested, comparisons)
    yield _power_grid(plan, "by the model's Wald test", "Difference", effects)


def _size_grid(plan: Plan, labelled: list[tuple[str, DesignPlan]]) -> Grid:
    counts_events = any(case.size and case.size.events_needed for _, case in labelled)
    rows = []
    for label, case in labelled:
        size = case.size
        row = [label, _criterion(size), number(size and size.patients_needed)]
        if counts_events:
            row.append(number(size and size.events_needed))
        rows.append(row)
    header = ["Case", f"For {percent(plan.wanted_power, 0)} power to find", "Patients"]
    return Grid("Size of the trial", [*header, "Events"] if counts_events else header, rows, labels=2)


def _criterion(size: TrialSize | None) -> str:
    if size is None:
        return "nothing: no effect that the plan tests for is real"
    text = CRITERIA[size.criterion].format(size.set_by)
    return f"{text}; too slight to count: {joined(size.negligible)}" if size.negligible else text


def _best_arm_grid(plan: Plan, best_arms: list[tuple[str, BestArmPlan]]) -> Grid:
    header = ["Case", "Best arm", f"Power with {plan.patients:,}", f"Patients for {percent(plan.wanted_power, 0)}"]
    rows = [[label, best.arm, percent(best.power), number(best.patients_needed)] for label, best in best_arms]
    return Grid("Finding the best arm, which must beat every other at one look", header, rows, labels=2)


def _power_grid(plan: Plan, test: str, tested: str, effects: Sequence[tuple[str, EffectPlan]]) -> Grid:
    looks_matter = any(effect.patients_needed != effect.patients_needed_without_looks for _, effect in effects)
    counts_events = any(effect.events_needed for _, effect in effects)
    header = ["Case", "Comparison"]
    if isinstance(effects[0][1], HypothesisPlan):
        header += ["Share", "Alpha"]
    header += [tested, "SE", f"Power with {plan.patients:,}", f"Patients for {percent(plan.wanted_power, 0)}"]
    if looks_matter:
        header += ["Expected at stopping", "Without looks"]
    if counts_events:
        header.append("Events")
    rows = []
    for label, effect in effects:
        row = [label, f"{effect.arm} vs {effect.versus}"]
        if isinstance(effect, HypothesisPlan):
            row = [label, effect.name, percent(effect.share, 0), number(effect.alpha)]
        row += [
            number(effect.difference),
            number(effect.std_error),
            percent(effect.power),
            number(effect.patients_needed),
        ]
        if looks_matter:
            row += [number(effect.expected_patients), number(effect.patients_needed_without_looks)]
        if counts_events:
            row.append(number(effect.events_needed))
        rows.append(row)
    return Grid(f"Power and sample size, {test}", header, rows, labels=2)


def plan_theory(plan: Plan) -> Iterator[Grid]:
    """Under the first truth."""
    for design in plan.designs:
        yield _allocation_grid(plan, design)
        yield _variance_grid(plan, design)
        yield _outcomes_grid(plan, design)


def _allocation_grid(plan: Plan, design: DesignPlan) -> Grid:
    def rows_of(label: str, share: float, limit: DesignPlan | StratumPlan) -> Iterator[list[str]]:
        for k, arm in enumerate(plan.arms):
            yield [label, percent(share), arm, number(element(limit.target, k)), number(element(limit.sigma, k, k))]

    rows = list(rows_of(OVERALL, 1.0, design))
    for stratum in design.strata:
        rows += rows_of(stratum_name(stratum.covariates), stratum.share, stratum)
    return Grid(f"{design.design}: allocation in the limit", ["Patients", "Share", "Arm", "Target", "Σ"], rows)


def _variance_grid(plan: Plan, design: DesignPlan) -> Grid:
    rows = []
    for j, term in enumerate(plan.terms):
        by_arm = [number(element(variance, j, j)) for variance in design.variance]
        rows.append([term, *by_arm])
    return Grid(f"{design.design}: n × variance of each coefficient (V)", ["Term", *plan.arms], rows)


def _outcomes_grid(plan: Plan, design: DesignPlan) -> Grid:
    outcomes = {"Mean response": design.mean_response, "Expected failures": design.expected_failures}
    rows = [
        [label, number(outcome.design, 4), number(outcome.equal_allocation, 4)]
        for label, outcome in outcomes.items()
        if outcome
    ]
    return Grid(f"{design.design}: outcomes of {plan.patients} patients", ["", "This design", "Equal allocation"], rows)
