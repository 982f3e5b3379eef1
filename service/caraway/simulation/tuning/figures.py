"""The few figures by which a search judges a simulated trial."""

import numpy as np

from caraway.design import Design
from caraway.simulation.inputs import Inputs
from caraway.simulation.measures import Targets, conclusions
from caraway.stats.linalg import Array

FIGURES = ("finding", "error", "mean_response", "patients")


def worth_finding(targets: Targets, design: Design) -> tuple[Array, Array]:
    """For each hypothesis: whether its null is false, and whether that is by a benefit to the arm."""
    estimands = targets.estimands
    questions = [hypothesis.question for hypothesis in design.hypotheses]
    is_false = ~np.array([estimands.is_null(design, question) for question in questions])
    helps = np.array([estimands.benefit(design, question) > 0 for question in questions])
    return is_false, is_false & (helps | bool(design.null))


def figures_of(targets: Targets, design: Design, inputs: Inputs) -> Array:
    """(B, FIGURES).

    A finding is a true one: the best arm if there is no control and one is the best, or else a benefit, or if no arm
    has one, any difference.
    """
    measures = conclusions(targets, design, inputs)
    is_false, helps = worth_finding(targets, design)
    crossed = measures["arm_crossed"] == 1
    finding = (crossed & is_false).any(axis=1)
    if design.has_control and helps.any():
        finding = ((measures["crossed_for_benefit"] == 1) & helps).any(axis=1)
    elif not design.has_control and (best := targets.estimands.extremes(design)[0]).any():
        finding = measures["called_best"][:, best.argmax()]
    error = (crossed & ~is_false).any(axis=1)
    return np.column_stack([finding, error, measures["true_mean_until_stopping"], measures["sample_size"]])
