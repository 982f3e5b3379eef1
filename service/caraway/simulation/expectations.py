"""A scenario's population as weighted points, over which an expectation is a sum."""

import copy

import numpy as np

from caraway.design.strata import cells, largest
from caraway.errors import Invalid
from caraway.simulation.population import DrawnPatients, Population
from caraway.simulation.variants import laid_on
from caraway.stats.cohort import Question
from caraway.stats.linalg import Array

NODES = 9
BINS = 400


class Expectations:
    """E f(x) is `mass @ f(points.x)`, over P points."""

    def __init__(self, population: Population) -> None:
        self.scenario = population.scenario
        self.truth = population.truth
        self.population = population
        self.points, self.mass = population.quadrature()
        #: (P, K), at unit exposure and uncensored.
        self.means = self.truth.means(self.points.x)
        strata = cells(self.scenario.design, self.points.levels, None)
        self.strata = largest(strata, [self.mass[members].sum() for _, members in strata])

    def of_outcome(self, name: str | None) -> "Expectations":
        """The same points, with that outcome as their response, at unit exposure if it is a further one."""
        if name is None:
            return self
        world = copy.copy(self)
        world.truth = self.population.truth_of(name)
        world.scenario = world.truth.scenario
        world.points = self.points._replace(exposure=np.ones(len(self.mass)))
        try:
            world.means = world.truth.means(self.points.x)
        except Invalid as invalid:
            raise laid_on(f"outcomes.{name}", invalid) from None
        return world

    def members(self, subgroup: int | None) -> Array:
        """Which points are in a subgroup, given by its place in the design, (P,). None stands for everyone."""
        if subgroup is None:
            return np.ones(len(self.mass), bool)
        return self.points.subgroup == subgroup

    def narrowed(self, question: Question) -> "Expectations":
        """As if the question's patients were everyone, and its comparator and arm the only arms. It has no strata."""
        members = self.members(question.subgroup)
        world = copy.copy(self)
        world.points = DrawnPatients(*(values[members] for values in self.points))
        world.mass = self.mass[members] / self.mass[members].sum()
        world.means = self.means[members][:, question.sides]
        world.truth = self.truth.of_arms(question.sides)
        world.strata = []
        return world

    def shifts(self) -> tuple[Array, Array]:
        """What drift and sites add to η, as points and their weights, both (S,).

        A shift is drift × U + site_sd × Z, with U uniform on (−½, ½) and Z standard normal. The points are the
        product of a Gauss–Legendre rule for U and a Gauss–Hermite rule for Z.
        """
        scenario = self.scenario
        times, time_weights = np.polynomial.legendre.leggauss(NODES if scenario.drift else 1)
        sites, site_weights = np.polynomial.hermite_e.hermegauss(NODES if scenario.site_sd else 1)
        shifts = np.add.outer(scenario.drift * times / 2, scenario.site_sd * sites)
        weights = np.outer(time_weights / 2, site_weights / site_weights.sum())
        return shifts.ravel(), weights.ravel()

    def binned_predictors(self) -> list[tuple[Array, Array]]:
        """For each arm, the distribution of η as `binned` gives it."""
        return [binned(eta, self.mass) for eta in self.truth.predictors(self.points.x).T]


def binned(eta: Array, mass: Array) -> tuple[Array, Array]:
    """The same distribution on a few hundred points in rising order: each bin's mean η, and its mass."""
    bins = np.digitize(eta, np.linspace(eta.min(), eta.max(), BINS))
    total = np.bincount(bins, mass)
    filled = total > 0
    return np.bincount(bins, mass * eta)[filled] / total[filled], total[filled]
