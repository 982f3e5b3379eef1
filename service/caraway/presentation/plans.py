"""What `plan` prints: the answers, and then the theory."""

from collections.abc import Iterator

from caraway.design import Design
from caraway.presentation.studies import OVERALL, cases
from caraway.presentation.text import Grid, element, number, percent, stratum_name
from caraway.simulation.planning import DesignPlan, Plan, StratumPlan
from caraway.simulation.power import EffectPlan


def plan_note(plan: Plan) -> str:
    note = (
        "These are limits for a large trial. They allow for the looks, but not for the burn-in, delay or drift: "
        "simulate the size that you choose."
    )
    if plan.outside_the_theory:
        note += f" These truths are outside the theory, and left out: {', '.join(plan.outside_the_theory)}."
    return note


def plan_answers(plan: Plan, design: Design) -> Iterator[Grid]:
    labelled = list(cases(plan.every_truth))
    comparisons = [(label, effect) for label, case in labelled for effect in case.comparisons]
    effects = [(label, effect) for label, case in labelled for effect in case.effects]
    tested = "−log hazard ratio" if design.response.kind.compares_hazards else "Difference"
    yield _power_grid(plan, "the design-based test", tested, comparisons)
    yield _power_grid(plan, "the model's Wald test", "Difference", effects)


def _power_grid(plan: Plan, test: str, tested: str, effects: list[tuple[str, EffectPlan]]) -> Grid:
    looks_matter = any(effect.patients_needed != effect.patients_needed_without_looks for _, effect in effects)
    counts_events = any(effect.events_needed for _, effect in effects)
    header = ["Case", "Comparison", tested, "SE", f"Power with {plan.patients:,}"]
    header.append(f"Patients for {percent(plan.wanted_power, 0)}")
    if looks_matter:
        header += ["Expected at stopping", "Without looks"]
    if counts_events:
        header.append("Events")
    rows = []
    for label, effect in effects:
        row = [
            label,
            f"{effect.arm} vs {effect.versus}",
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
    return Grid(f"Power and sample size, by {test}", header, rows, labels=2)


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
