"""The worlds in which a design's type I error is measured, which follow from the scenario's own truth."""

from typing import Any

import numpy as np
from scipy import optimize

from caraway.design.fields import fold
from caraway.errors import Invalid
from caraway.simulation.conditions import Truth
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.population import Population
from caraway.simulation.rates import in_coefficients
from caraway.simulation.scenario import Scenario

#: From the first patient to the last, in log odds or logs, or in standard deviations of a measurement.
USUAL_DRIFT = 1.0


def changed(scenario: Scenario, **changes: Any) -> Scenario:
    """The scenario's own truth and design alone, with some fields replaced."""
    kept = scenario.model_fields_set - {"truths", "alternatives", "tune", "read_every"}
    return Scenario.parse({**{name: getattr(scenario, name) for name in kept}, **changes})


def null_worlds(population: Population) -> dict[str, dict[str, Any]]:
    """By name, the fields in which each differs. Further outcomes keep their truths, and so mislead if they steer."""
    drifts = {"steady": 0.0, "drifting": population.scenario.drift or _usual_drift(population)}
    return {name: {"truth": _no_benefit(population, drift), "drift": drift} for name, drift in drifts.items()}


def _first_arm(scenario: Scenario) -> Truth:
    return next(truth for arm, truth in scenario.truth.items() if fold(arm) == fold(scenario.design.arms[0]))


def _usual_drift(population: Population) -> float:
    truth = population.truth
    if truth.family.linear:
        return USUAL_DRIFT * float(np.sqrt(truth.dispersion[0]))
    if truth.family.link.increasing:
        return USUAL_DRIFT
    # Under an inverse link η has units, and must stay positive.
    points, _ = population.quadrature()
    return float(truth.predictors(points.x)[:, 0].min()) / 2


def _no_benefit(population: Population, drift: float) -> dict[str, Truth]:
    """Every arm is the first over again, or with a margin, just that much worse."""
    design = population.scenario.design
    first = _first_arm(population.scenario)
    if not design.null:
        return dict.fromkeys(design.arms, first)

    def moved_by(shift: float) -> dict[str, Truth]:
        others = in_coefficients(first, design).shifted(shift)
        return {design.arms[0]: first, **dict.fromkeys(design.arms[1:], others)}

    def beyond_the_margin(shift: float) -> float:
        world = Population(changed(population.scenario, truth=moved_by(shift), drift=drift), population.table)
        estimands = Estimands(Expectations(world))
        # Of several subgroups, the one that is nearest to non-inferior lies on the margin, and the rest beyond it.
        effects = [estimands.overall(design, hypothesis.question) for hypothesis in design.hypotheses]
        return max(design.direction * (effect - design.null) for effect in effects)

    worse = -design.direction if population.truth.family.link.increasing else design.direction
    far = worse * _usual_drift(population) / 8
    while beyond_the_margin(far) > 0:
        far *= 2
        if abs(far) > 1e3 * _usual_drift(population):
            raise Invalid.field("design.monitoring.margin", "is more than any arm could be worse than the control by")
    return moved_by(optimize.brentq(beyond_the_margin, 0, far, rtol=1e-4))
