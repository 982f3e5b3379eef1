"""Where a scenario's patients come from: its distributions and its table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from caraway.design import Categorical, Continuous
from caraway.formats.documents import read_document
from caraway.simulation.distributions import UNBOUNDED, Constant, Levels
from caraway.simulation.patient_table import read_table
from caraway.simulation.scenario import EXPOSURES, Scenario
from caraway.simulation.truth import TrueModel
from caraway.stats.cohort import NO_SUBGROUP
from caraway.stats.linalg import Array

Source = str | PathLike[str] | Mapping[str, Any]
#: Where these lie among a patient's uniform numbers.
SITE = -3
EXPOSURE = -2
ROW = -1
FEWEST_IN_A_CELL = 256


class DrawnPatients(NamedTuple):
    x: Array  # (…, d)
    levels: Array  # (…, F)
    exposure: Array  # (…)
    row: Array  # (…) of the table
    subgroup: Array  # (…), as in Cohort


@dataclass(frozen=True)
class Population:
    """A patient is made from uniform numbers: one for each covariate, then for site, exposure and table row."""

    scenario: Scenario
    #: Values or level numbers by covariate, one for each row of the table. `response` holds an outcome's two numbers,
    #: which are NaN where the patient has none.
    table: dict[str, Array]

    @cached_property
    def truth(self) -> TrueModel:
        return TrueModel(self.scenario)

    def truth_of(self, outcome: str | None) -> TrueModel:
        return self.truth if outcome is None else TrueModel(self.scenario.of_outcome(outcome))

    @cached_property
    def worlds(self) -> dict[str, "Population"]:
        """The same patients under each truth."""
        return {name: Population(world, self.table) for name, world in self.scenario.worlds.items()}

    @property
    def dimensions(self) -> int:
        return len(self.scenario.design.covariates) + 3

    @property
    def rows(self) -> int:
        return len(next(iter(self.table.values()))) if self.table else 1

    def draw(self, u: Array) -> DrawnPatients:
        """From uniform numbers (…, dimensions)."""
        scenario = self.scenario
        design = scenario.design
        row = (u[..., ROW] * self.rows).astype(int)
        codes = [self._codes(covariate, u[..., axis], row) for axis, covariate in enumerate(design.covariates)]
        x, levels = design.assemble(codes, self._sites(u[..., SITE], row))
        exposure = scenario.exposure.draw(u[..., EXPOSURE], EXPOSURES) if scenario.exposure else np.ones(row.shape)
        subgroup = design.partition.place_of(codes) if design.subgroups else np.full(row.shape, NO_SUBGROUP, np.int8)
        return DrawnPatients(x, levels, exposure, row, subgroup)

    def _codes(self, covariate: Categorical | Continuous, u: Array, row: Array) -> Array:
        if covariate.name in self.table:
            return self.table[covariate.name][row]
        bounds = covariate.bounds if isinstance(covariate, Continuous) else UNBOUNDED
        return self.scenario.covariates[covariate.name].draw(u, bounds)

    def _sites(self, u: Array, row: Array) -> Array:
        if "site" in self.scenario.covariates:
            return self.scenario.covariates["site"].draw(u)
        if "site" in self.table:
            return self.table["site"][row]
        return (u * len(self.scenario.design.sites)).astype(int)

    def quadrature(self) -> tuple[DrawnPatients, Array]:
        """P points and their masses (P,), so that E f(x) ≈ Σ mass × f(point).

        The points are every combination of levels and table rows, each crossed with the same Sobol' points for what is
        continuous. If the combinations are too many, Sobol' points cover those too.
        """
        from scipy.stats import qmc  # slow to import

        scenario = self.scenario
        design = scenario.design
        budget = int(np.clip(8e6 / (len(design.arms) * design.adjusting_model().parameters), 2**12, 2**16))
        sources = [scenario.covariates.get(covariate.name) for covariate in design.covariates]
        sources += [None, scenario.exposure]  # the site is no term of the model
        discrete = {axis: source.masses for axis, source in enumerate(sources) if isinstance(source, Levels)}
        discrete[self.dimensions + ROW] = np.full(self.rows, 1 / self.rows)
        smooth = [axis for axis, source in enumerate(sources) if not isinstance(source, Levels | Constant | None)]
        most_cells = budget // FEWEST_IN_A_CELL if smooth else budget
        if math.prod(map(len, discrete.values())) > most_cells:
            smooth += discrete
            discrete = {}
        cells, mass = _cells(discrete, self.dimensions)
        count = 2 ** int(math.log2(budget // len(cells))) if smooth else 1
        u = np.repeat(cells[:, None], count, axis=1)
        if smooth:
            points = qmc.Sobol(len(smooth), seed=0).random(count)
            u[:, :, smooth] = (np.floor(points * count) + 0.5) / count
        return self.draw(u.reshape(-1, self.dimensions)), np.repeat(mass / count, count)


def _cells(discrete: dict[int, Array], dimensions: int) -> tuple[Array, Array]:
    """Uniform numbers (C, dimensions) that draw each combination of these axes' levels, and its mass (C,)."""
    cells = np.full((1, dimensions), 0.5)
    mass = np.ones(1)
    for axis, masses in discrete.items():
        middles = (masses.cumsum() - masses / 2)[masses > 0]
        cells = np.repeat(cells, len(middles), axis=0)
        cells[:, axis] = np.resize(middles, len(cells))
        mass = np.outer(mass, masses[masses > 0]).ravel()
    return cells, mass


def load(source: Source) -> Population:
    """From a scenario file, or the same as a dict. A table's path is relative to the file."""
    if isinstance(source, Mapping):
        scenario = Scenario.parse(dict(source))
        folder = Path()
    else:
        scenario = Scenario.parse(read_document(Path(source)))
        folder = Path(source).parent
    return Population(scenario, read_table(scenario, folder))
