"""Where a scenario's patients come from: its distributions and its table."""

import math
import re
from collections import abc
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from caraway.design import Continuous
from caraway.errors import Invalid, describe
from caraway.formats.documents import read_bytes, read_document
from caraway.formats.tables.mappings import Mapping
from caraway.formats.tables.records import Table, TableOptions, response_columns
from caraway.simulation.distributions import UNBOUNDED, Constant, Levels
from caraway.simulation.scenario import EXPOSURES, Scenario
from caraway.simulation.truth import TrueModel
from caraway.stats.linalg import Array

Source = str | PathLike[str] | abc.Mapping[str, Any]


class Patients(NamedTuple):
    x: Array  # (…, d)
    levels: Array  # (…, F)
    exposure: Array  # (…)
    row: Array  # (…) of the table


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

    @cached_property
    def worlds(self) -> dict[str, "Population"]:
        """The same patients under each truth."""
        return {name: Population(each, self.table) for name, each in self.scenario.worlds.items()}

    @property
    def dimensions(self) -> int:
        return len(self.scenario.design.covariates) + 3

    @property
    def rows(self) -> int:
        return len(next(iter(self.table.values()))) if self.table else 1

    def draw(self, u: Array) -> Patients:
        scenario = self.scenario
        design = self.scenario.design
        row = (u[..., -1] * self.rows).astype(int)
        codes = [
            self.table[each.name][row]
            if each.name in self.table
            else scenario.covariates[each.name].draw(
                u[..., index], each.bounds if isinstance(each, Continuous) else UNBOUNDED
            )
            for index, each in enumerate(design.covariates)
        ]
        if "site" in scenario.covariates:
            site = scenario.covariates["site"].draw(u[..., -3])
        else:
            site = self.table["site"][row] if "site" in self.table else (u[..., -3] * len(design.sites)).astype(int)
        exposure = scenario.exposure.draw(u[..., -2], EXPOSURES) if scenario.exposure else np.ones(row.shape)
        return Patients(*design.assemble(codes, site), exposure, row)

    def quadrature(self) -> tuple[Patients, Array]:
        """Points and their masses, for expectations. Exact over levels and rows if those are few; Sobol' otherwise."""
        from scipy.stats import qmc  # slow to import

        scenario = self.scenario
        design = self.scenario.design
        budget = int(np.clip(8e6 / (len(design.arms) * design.model.parameters), 2**12, 2**16))
        sources = [scenario.covariates.get(each.name) for each in design.covariates] + [None, scenario.exposure]
        discrete = {axis: each.masses for axis, each in enumerate(sources) if isinstance(each, Levels)}
        smooth = [axis for axis, each in enumerate(sources) if not isinstance(each, Levels | Constant | None)]
        discrete[self.dimensions - 1] = np.full(self.rows, 1 / self.rows)
        if math.prod(map(len, discrete.values())) > (budget // 256 if smooth else budget):
            smooth = [*smooth, *discrete]
            discrete = {}
        cells = np.full((1, self.dimensions), 0.5)
        mass = np.ones(1)
        for axis, masses in discrete.items():
            middles = (masses.cumsum() - masses / 2)[masses > 0]
            cells = np.repeat(cells, len(middles), axis=0)
            mass = np.outer(mass, masses[masses > 0]).ravel()
            cells[:, axis] = np.resize(middles, len(cells))
        count = 2 ** int(math.log2(budget // len(cells))) if smooth else 1
        u = np.repeat(cells[:, None], count, axis=1)
        if smooth:
            points = qmc.Sobol(len(smooth), seed=0).random(count)
            u[:, :, smooth] = (np.floor(points * count) + 0.5) / count
        return self.draw(u.reshape(-1, self.dimensions)), np.repeat(mass / count, count)


def load(source: Source) -> Population:
    """From a scenario file, or the same as a dict. A table's path is relative to the file."""
    if isinstance(source, abc.Mapping):
        scenario = Scenario.parse(dict(source))
        folder = Path()
    else:
        scenario = Scenario.parse(read_document(Path(source)))
        folder = Path(source).parent
    try:
        return Population(scenario, _read_table(scenario, folder))
    except Invalid as invalid:
        # The reader's advice is in query parameters, which a scenario spells as fields.
        messages = (re.sub(r"with (\w+)=COLUMN", r"with table.\1", describe(error)) for error in invalid.errors)
        raise Invalid([{"field": "table", "message": message} for message in messages]) from None


def _read_table(scenario: Scenario, folder: Path) -> dict[str, Array]:
    if scenario.table is None:
        return {}
    wanted = [each for each in scenario.design.covariates if each.name not in scenario.covariates]
    if not wanted and not scenario.resampled:
        raise Invalid.field("path", "would not be used, as every covariate has a distribution")
    design = scenario.design.model_copy(update={"covariates": wanted})
    options = TableOptions(**scenario.table.model_dump(exclude={"path", "incomplete", "mapping"}))
    given = scenario.table.mapping
    mapping = Mapping.parse(read_document(folder / given)) if isinstance(given, str) else given
    if mapping:
        mapping.check(scenario.design)
    required, optional = response_columns(design) if scenario.resampled else ([], [])
    required += [each.name for each in wanted]
    optional += ["site"] if design.sites and "site" not in scenario.covariates else []
    # A patient's rows are merged by their id.
    optional += ["patient_id"] if mapping else []
    table = Table(read_bytes(folder / scenario.table.path), design, options, required, optional, mapping)
    rows = table.covariates()
    sites = table.names("site", design.check_site)
    outcomes = table.outcomes() if scenario.resampled else []
    complete = [index for index, row in enumerate(rows) if len(row) == len(wanted)]
    if scenario.table.incomplete == "refuse" or not complete:
        for index, row in enumerate(rows):
            for name in (each.name for each in wanted if each.name not in row):
                table.fault(index, name, 'is missing; with "incomplete": "skip" such rows are left out')
    table.finish()
    codes = {each.name: each.codes([rows[index][each.name] for index in complete]) for each in wanted}
    if "site" in table:
        codes["site"] = np.array([design.sites.index(sites[index]) for index in complete])
    if scenario.resampled:
        codes["response"] = np.array([outcomes[index] or (np.nan, np.nan) for index in complete])
        if np.isnan(codes["response"]).all():
            raise Invalid.field("response", "names a column in which no patient has a response")
    return codes
