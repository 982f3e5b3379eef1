"""What `plan` prints: the answers, and then the theory."""

from collections.abc import Iterator

from caraway.presentation.studies import OVERALL, cases, designs_of, versus
from caraway.presentation.text import Grid, Json, element, number, percent, stratum_name


def plan_note(plan: Json) -> str:
    outside = ", ".join(plan["outside_the_theory"])
    return (
        "These are limits for a large trial. They allow for the looks, but not for the burn-in, delay or drift: "
        "simulate the size that you choose."
    ) + (f" These truths are outside the theory, and left out: {outside}." if outside else "")


def plan_answers(plan: Json) -> Iterator[Grid]:
    for part, test in (("comparisons", "the design-based test"), ("effects", "the model's Wald test")):
        rows = [(label, each) for label, design in cases(plan) for each in design[part]]
        hazards = part == "comparisons" and plan["scenario"]["design"]["response"]["family"] == "exponential"
        needed = {"patients_needed": f"Patients for {percent(plan['wanted_power'], 0)}"}
        if any(each["patients_needed"] != each["patients_needed_without_looks"] for _, each in rows):
            needed |= {"expected_patients": "Expected at stopping", "patients_needed_without_looks": "Without looks"}
        if any(each["events_needed"] for _, each in rows):
            needed["events_needed"] = "Events"
        effect = "−log hazard ratio" if hazards else "Difference"
        yield Grid(
            f"Power and sample size, by {test}",
            ["Case", "Comparison", effect, "SE", f"Power with {plan['patients']:,}", *needed.values()],
            [
                [
                    *(label, versus(each), number(each["difference"]), number(each["std_error"])),
                    *(percent(each["power"]), *(number(each[key]) for key in needed)),
                ]
                for label, each in rows
            ],
            labels=2,
        )


def plan_theory(plan: Json) -> Iterator[Grid]:
    for design in designs_of(plan):
        name = design["design"]
        groups = [
            (OVERALL, 1.0, design),
            *((stratum_name(each["covariates"]), each["share"], each) for each in design["strata"]),
        ]
        yield Grid(
            f"{name}: allocation in the limit",
            ["Patients", "Share", "Arm", "Target", "Σ"],
            [
                [label, percent(share), arm, number(element(part["target"], k)), number(element(part["sigma"], k, k))]
                for label, share, part in groups
                for k, arm in enumerate(plan["arms"])
            ],
        )
        yield Grid(
            f"{name}: n × variance of each coefficient (V)",
            ["Term", *plan["arms"]],
            [
                [term, *(number(element(each, j, j)) for each in design["variance"])]
                for j, term in enumerate(plan["terms"])
            ],
        )
        outcomes = {"Mean response": design["mean_response"], "Expected failures": design["expected_failures"]}
        yield Grid(
            f"{name}: outcomes of {plan['patients']} patients",
            ["", "This design", "Equal allocation"],
            [
                [label, number(each["design"], 4), number(each["equal_allocation"], 4)]
                for label, each in outcomes.items()
                if each
            ],
        )
