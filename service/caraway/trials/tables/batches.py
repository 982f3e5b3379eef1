"""Recording a table of responses."""

from typing import Any

from caraway.access.roles import Permission
from caraway.design import Design, Outcome
from caraway.errors import PatientNotFound, ResponseConflict, Unavailable
from caraway.formats.tables.mappings import Mapping, column_kinds
from caraway.formats.tables.records import Table, TableOptions, Understood, response_columns
from caraway.formats.views import View
from caraway.ledger.kinds.responses import TOO_EARLY, BatchedResponse, ResponseBatch, comes_first, is_new
from caraway.ledger.state import TrialState
from caraway.trials.patients import queries
from caraway.trials.patients.queries import MOST_QUERIES, DataQuery
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing, writing_at_length
from caraway.trials.tables import mappings

#: More rows than this take longer than the database should stay locked.
QUICK_ROWS = 2000


class BatchOptions(TableOptions):
    mapping: str | None = None
    """The name of a stored mapping, which says how to read the file."""
    dry_run: bool = False
    """Check the table and say what would happen, but store nothing."""


class SkippedRow(View):
    row: int
    patient_id: str
    missing: list[str]


class BatchResult(Acknowledgement):
    recorded: int
    unchanged: int
    """Rows whose response was on record already."""
    empty: int
    """Rows with no response."""
    skipped: list[SkippedRow]
    """Of those, the ones whose id is not an enrolled patient's, such as screen failures."""
    ignored_columns: list[str]
    warnings: list[DataQuery] = []
    understood: list[Understood] = []
    """In a dry run."""
    dry_run: bool


def date_columns(design: Design, *names: str) -> list[str]:
    return [name for name in names if column_kinds(design)[name] == "date"]


def remarks(state: TrialState, table: Table, new: dict[int, tuple[str, Any]], dry_run: bool) -> dict[str, Any]:
    """A result's `warnings` and `understood`. `new` has the patient and the value, by the table's index."""
    indices = list(new)
    values = [value for _, value in new.values()]
    far = [indices[place] for place in queries.outlying(state, values, values)[:MOST_QUERIES]]
    found = {
        "warnings": [queries.query(new[index][0], **table.place(index, "response")) for index in far],
        "understood": table.understood() if dry_run else [],
    }
    return {name: items for name, items in found.items() if items}


def _open(data: bytes, design: Design, options: BatchOptions, mapping: Mapping | None) -> Table:
    required, optional = response_columns(design)
    if mapping and "response_happened_at" in mapping.columns and not options.happened_at:
        optional += date_columns(design, "response_happened_at")
    else:
        optional += date_columns(design, "happened_at", "response_happened_at")
    return Table(data, design, options, ["patient_id", *required], optional, mapping)


def respond_in_batch(context: Context, data: bytes, options: BatchOptions) -> BatchResult:
    """All or nothing, with one refit."""
    with reading(context, Permission.TREAT) as state:
        design = state.design
        mapping, used = mappings.chosen(state, options.mapping)
        find = state.patients.find
    table = _open(data, design, options, mapping)
    ids = table.ids(lambda id: (patient := find(id)) and context.caller.sees_patients_at(patient.current_site))
    outcomes = table.outcomes()
    dated = next((name for name in date_columns(design, "response_happened_at", "happened_at") if name in table), "")
    moments = table.dates(dated)
    table.finish()
    hold = writing_at_length if len(table) > QUICK_ROWS else writing
    with hold(context, Permission.TREAT) as writer:
        require_unchanged(design, writer.state)
        new: dict[int, BatchedResponse] = {}
        known: dict[int, list[Outcome]] = {}
        skipped = []
        for index, (patient_id, outcome, moment) in enumerate(zip(ids, outcomes, moments, strict=True)):
            try:
                patient = context.patient(writer.state, patient_id)
                history = known.setdefault(patient.number, patient.responses.outcomes)
                if outcome in patient.responses.void and outcome not in history:
                    # A cumulative file still holds the mistake, and must not bring it back.
                    table.fault(index, "response", "was corrected or retracted; if it is right, record it on its own")
                elif outcome is not None and is_new(design.response.kind, history, outcome):
                    if comes_first(moment, patient.randomised_at):
                        table.fault(index, dated, TOO_EARLY)
                    history.append(outcome)
                    new[index] = BatchedResponse(patient.id, **design.response.kind.fields(outcome), happened_at=moment)
            except PatientNotFound:
                if outcome is None:
                    skipped.append(SkippedRow(row=table.rows[index], patient_id=patient_id, missing=["response"]))
                else:
                    table.fault(index, "patient_id", "is not an enrolled patient")
            except ResponseConflict:
                table.fault(index, "response", "differs from this patient's response on record or in an earlier row")
        table.finish()
        more = remarks(
            writer.state, table, {index: (row.patient, row.value) for index, row in new.items()}, options.dry_run
        )
        place = None
        if new:
            batch = ResponseBatch(list(new.values()), **used)
            if options.dry_run:
                writer.admit(batch)
            else:
                place = writer.append(batch)
    if place:
        more |= receipt_fields(context, place)
    empty = outcomes.count(None)
    return BatchResult(
        recorded=len(new),
        unchanged=len(ids) - len(new) - empty,
        empty=empty,
        skipped=skipped,
        ignored_columns=table.ignored,
        dry_run=options.dry_run,
        **more,
    )


def require_unchanged(design: Design, state: TrialState) -> None:
    """A table is checked before the trial is locked, and a range may have been set since."""
    if design.response != state.design.response:
        raise Unavailable("The trial changed meanwhile, and nothing was stored. Send the same request again.")
