"""Storing and finding a trial's mappings."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from caraway.access.roles import Permission
from caraway.design.columns import outcome_columns
from caraway.design.fields import listing
from caraway.errors import Forbidden, Invalid, MappingNotFound, describe
from caraway.formats.tables.mappings import Mapping, column_kinds
from caraway.formats.tables.records import Table, TableOptions, Understood
from caraway.formats.views import Page, View, page_of
from caraway.ledger.kinds.conduct import NewMapping
from caraway.ledger.state import TrialState
from caraway.trials.conduct.designs import current_design
from caraway.trials.service import Context, reading, writing
from caraway.trials.tables.counts import OutcomeCounts, count

NAME = re.compile(r"[a-z0-9][a-z0-9._-]{0,63}")
PARTS = ("columns", "values", "rows")


class MappingName(View):
    name: str


class Preview(View):
    patients: int
    responses: int
    outcomes: dict[str, int]
    """The responses to each further outcome that the mapping names."""
    counts: list[OutcomeCounts]
    understood: list[Understood]
    problems: list[str]


def _unless_empty(check: Callable[[str], Any], text: str) -> Any:
    """A screen failure has no arm."""
    return check(text) if text else None


def preview(context: Context, mapping: Mapping, sample: bytes) -> Preview:
    """How a mapping reads a file, in the columns that it names. Nothing is stored."""
    design = current_design(context, Permission.RUN)
    mapping.check(design)
    # The sample is text by now, whatever it came as.
    mapping = mapping.model_copy(update={"encoding": None})
    mapped = [columns for columns in outcome_columns(design) if columns.value in mapping.columns]
    needed = [name for columns in mapped for name in columns.needed]
    table = Table(
        sample, design, TableOptions(), list(dict.fromkeys(["patient_id", *mapping.columns, *needed])), (), mapping
    )
    table.enough_errors = math.inf
    table.ids()
    for name, check in (("arm", design.check_arm), ("site", design.check_site)):
        table.names(name, partial(_unless_empty, check))
    for covariate in design.covariates:
        if covariate.name in table:
            table.covariate(covariate, covariate.name)
    counts = {
        columns.outcome: count(design, columns, enumerate(table.outcomes(columns.outcome))) for columns in table.held
    }
    for name in (name for name, kind in column_kinds(design).items() if kind == "date"):
        table.dates(name)
    return Preview(
        patients=len(table),
        responses=counts[None].responses if None in counts else 0,
        outcomes={name: its.responses for name, its in counts.items() if name},
        counts=list(counts.values()),
        understood=table.understood(),
        problems=[describe(error) for error in table.errors[:10]],
    )


def put_mapping(context: Context, name: str, mapping: Mapping) -> tuple[dict[str, Any], bool]:
    """The mapping as stored, and whether it is new or changed. What an earlier version read stays."""
    if not NAME.fullmatch(name := name.strip().lower()):
        raise Invalid.field("name", "must be up to 64 letters, digits, dots, hyphens and underscores")
    with writing(context, Permission.RUN) as writer:
        known = writer.state.conduct.mappings
        # It would take the arms' codes away unseen, or find them out by which version is no change.
        versions = [mapping.stored(), *([known[name].mapping] if name in known else [])]
        if not context.caller.sees_results and any("arm" in version[part] for version in versions for part in PARTS):
            raise Forbidden("Only an administrator may store or replace a mapping that speaks of arms.")
        mapping.check(writer.state.design)
        if is_new := name not in known or known[name].mapping != mapping.stored():
            writer.append(NewMapping(name, mapping.stored(), mapping.reads_kit_lists(writer.state.design)))
    return mapping.stored(), is_new


def _require_data(context: Context) -> None:
    if not context.caller.sees_data:
        raise Forbidden(f"A token with the {context.caller.role} role may not see mappings.")


def read_mapping(context: Context, name: str) -> dict[str, Any]:
    with reading(context, Permission.VIEW) as state:
        _require_data(context)
        if (found := state.conduct.mappings.get(name.strip().lower())) is None:
            raise MappingNotFound
        if context.caller.sees_arm(state.design):
            return found.mapping
    # The arms' codes would unblind anyone who can see the other system.
    return found.mapping | {
        part: {name: setting for name, setting in found.mapping[part].items() if name != "arm"} for part in PARTS
    }


def list_mappings(context: Context, limit: int, after: int) -> Page[MappingName]:
    with reading(context, Permission.VIEW) as state:
        _require_data(context)
        return page_of([MappingName(name=name) for name in sorted(state.conduct.mappings)], limit, after)


def chosen(state: TrialState, name: str | None) -> tuple[Mapping | None, dict[str, Any]]:
    """The mapping that a table's options name, and what its entry is to say of it."""
    if name is None:
        return None, {}
    known = state.conduct.mappings
    key = name.strip().lower()
    if key not in known:
        raise Invalid.field("mapping", f"must be one of this trial's mappings: {listing(known) or 'it has none'}")
    return Mapping.parse(known[key].mapping), {"mapping": key, "mapping_position": known[key].position}
