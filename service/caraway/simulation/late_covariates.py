"""Covariates that are not known when a simulated patient enrols."""

from typing import NamedTuple

import numpy as np

from caraway.design import Categorical
from caraway.simulation.copula import Streams
from caraway.simulation.responses import uniforms
from caraway.simulation.scenario import Scenario
from caraway.stats.linalg import Array


class Covariates(NamedTuple):
    x: Array  # (…, d)
    levels: Array  # (…, F)

    def at(self, where: tuple[Array | slice, ...]) -> "Covariates":
        return Covariates(self.x[where], self.levels[where])


def at_enrolment(scenario: Scenario, streams: Streams, true: Covariates) -> Covariates:
    """With a stand-in for each covariate that is not yet known."""
    if not scenario.unknown:
        return true
    codes, sites = scenario.design.disassemble(*true)
    for index, covariate in enumerate(scenario.design.covariates):
        if share := scenario.unknown.get(covariate.name):
            stand_in: float = covariate.if_missing or 0.0
            if isinstance(covariate, Categorical):
                stand_in = covariate.levels.index(scenario.filled_in[covariate.name].until_then or "")
            codes[index] = np.where(uniforms(streams, scenario.patients) < share, stand_in, codes[index])
    return Covariates(*scenario.design.assemble(codes, sites))


def are_filled_in(scenario: Scenario, draw: Array, arm: Array, y: Array) -> dict[str, Array]:
    """For each of `filled_in`, whether it comes with these responses (…), from uniform numbers (…, C)."""
    filled = {}
    for place, (name, late) in enumerate(scenario.filled_in.items()):
        share = np.zeros(y.shape)
        for case in reversed(late.shares):
            share[case.holds(scenario.design.arms, arm, y)] = case.share
        filled[name] = draw[..., place] < share
    return filled


def corrected(scenario: Scenario, true: Covariates, first: Covariates, filled: dict[str, Array]) -> Covariates:
    """As on record: the true ones, but those of `filled_in` as they `first` were, except where they are `filled`."""
    if not scenario.filled_in:
        return true
    design = scenario.design
    codes, sites = design.disassemble(*true)
    first_codes, _ = design.disassemble(*first)
    for index, covariate in enumerate(design.covariates):
        if covariate.name in scenario.filled_in:
            codes[index] = np.where(filled.get(covariate.name, False), codes[index], first_codes[index])
    return Covariates(*design.assemble(codes, sites))
