"""Reading the file of real patients that a scenario resamples."""

import re
from pathlib import Path

import numpy as np

from caraway.design import Design
from caraway.errors import Invalid, describe
from caraway.formats.documents import read_bytes, read_document
from caraway.formats.tables.mappings import Mapping
from caraway.formats.tables.records import Table, TableOptions, response_columns
from caraway.simulation.scenario import PatientTable, Scenario
from caraway.stats.linalg import Array


def read_table(scenario: Scenario, folder: Path) -> dict[str, Array]:
    """As `Population.table` holds it."""
    if scenario.table is None:
        return {}
    try:
        return _columns(scenario, scenario.table, folder)
    except Invalid as invalid:
        # The reader's advice is in query parameters, which a scenario spells as fields.
        messages = (re.sub(r"with (\w+)=COLUMN", r"with table.\1", describe(error)) for error in invalid.errors)
        raise Invalid([{"field": "table", "message": message} for message in messages]) from None


def _columns(scenario: Scenario, source: PatientTable, folder: Path) -> dict[str, Array]:
    wanted = [covariate for covariate in scenario.design.covariates if covariate.name not in scenario.covariates]
    if not wanted and not scenario.resampled:
        raise Invalid.field("path", "would not be used, as every covariate has a distribution")
    design = scenario.design.model_copy(update={"covariates": wanted})
    table = _open(scenario, design, source, folder)
    rows = table.covariates()
    sites = table.names("site", design.check_site)
    outcomes = table.outcomes() if scenario.resampled else []
    complete = [index for index, row in enumerate(rows) if len(row) == len(wanted)]
    if source.incomplete == "refuse" or not complete:
        for index, row in enumerate(rows):
            for covariate in wanted:
                if covariate.name not in row:
                    table.fault(index, covariate.name, 'is missing; with "incomplete": "skip" such rows are left out')
    table.finish()
    columns = {}
    for covariate in wanted:
        columns[covariate.name] = covariate.codes([rows[index][covariate.name] for index in complete])
    if "site" in table:
        columns["site"] = np.array([design.sites.index(sites[index]) for index in complete])
    if scenario.resampled:
        columns["response"] = np.array([outcomes[index] or (np.nan, np.nan) for index in complete])
        if np.isnan(columns["response"]).all():
            raise Invalid.field("response", "names a column in which no patient has a response")
    return columns


def _open(scenario: Scenario, design: Design, source: PatientTable, folder: Path) -> Table:
    """`design` has only the covariates that the table must supply."""
    options = TableOptions(**source.model_dump(exclude={"path", "incomplete", "mapping"}))
    mapping = source.mapping
    if isinstance(mapping, str):
        mapping = Mapping.parse(read_document(folder / mapping))
    if mapping:
        mapping.check(scenario.design)
    required, optional = response_columns(design) if scenario.resampled else ([], [])
    required += [covariate.name for covariate in design.covariates]
    if design.sites and "site" not in scenario.covariates:
        optional.append("site")
    if mapping:
        optional.append("patient_id")  # a patient's rows are merged by their id
    return Table(read_bytes(folder / source.path), design, options, required, optional, mapping)
