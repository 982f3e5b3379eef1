"""Bringing in patients who were allocated elsewhere."""

from typing import Literal

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.fields import fold, listing
from caraway.errors import ImportsClosed, Invalid, PatientConflict
from caraway.formats.tables.records import WRONG, Table, response_columns
from caraway.formats.views import View
from caraway.ledger.kinds.patients import Import, ImportedPatient
from caraway.ledger.kinds.responses import outcome_of
from caraway.ledger.state import TrialState
from caraway.trials.enrolment import room_for
from caraway.trials.responses import BatchOptions
from caraway.trials.service import Context, reading, writing_at_length
from caraway.trials.views import Signed, receipt_fields


class ImportOptions(BatchOptions):
    arm: str | None = None
    """The column of arms, if it has another name."""
    site: str | None = None
    """The column of sites, if it has another name."""
    incomplete: Literal["refuse", "skip"] = "refuse"
    """What to do with a row that lacks a covariate."""


class SkippedRow(View):
    row: int
    patient_id: str
    missing: list[str]


class ImportResult(Signed):
    imported: int
    responses: int
    """How many of the imported patients have a response."""
    unchanged: int
    """Rows that an earlier import brought in already."""
    skipped: list[SkippedRow]
    ignored_columns: list[str]
    dry_run: bool
    ledger_position: int
    ledger_hash: str


def import_patients(context: Context, data: bytes, options: ImportOptions) -> ImportResult:
    """All or nothing. The table is read before the trial is locked."""
    with reading(context, Permission.MANAGE) as state:
        design = state.design
        if state.patients.any_allocated:
            raise ImportsClosed
    table = _open(data, design, options)
    rows, skipped = _patients(table, options)
    with writing_at_length(context, Permission.MANAGE) as writer:
        state = writer.state
        writer.require_not_closed()
        if state.patients.any_allocated:
            raise ImportsClosed
        new = _not_yet_imported(state, table, rows)
        if new:
            room_for(state, len(new))
            if not options.dry_run:
                writer.append(Import(new))
        head = state.head
    return ImportResult(
        imported=len(new),
        responses=sum(row.value is not None for row in new),
        unchanged=len(rows) - len(new),
        skipped=skipped,
        ignored_columns=table.ignored,
        dry_run=options.dry_run,
        **receipt_fields(context, head),
    )


def _open(data: bytes, design: Design, options: ImportOptions) -> Table:
    required = ["patient_id", "arm", *(["site"] if design.sites else []), *(each.name for each in design.covariates)]
    if options.response == "":
        return Table(data, design, options, required)
    needed, optional = response_columns(design)
    table = Table(data, design, options, required, needed + optional)
    missing = [name for name in needed if name not in table.columns]
    # With a column left over, responses under another name are likelier than none at all.
    if missing and (table.ignored or missing != needed):
        message = (
            f"is not among the columns; name another ({listing(table.ignored) or 'none is left'}) with "
            f"{missing[0]}=COLUMN, or give an empty response= to import no responses"
        )
        raise Invalid([{"row": table.sheet.header_row, "column": missing[0], "message": message}])
    return table


def _patients(table: Table, options: ImportOptions) -> tuple[dict[int, ImportedPatient], list[SkippedRow]]:
    design = table.design
    columns = table.ids(), table.names("arm", design.check_arm), table.names("site", design.check_site)
    rows, skipped = {}, []
    first_row: dict[str, int] = {}
    for index, (patient_id, arm, site, covariates, outcome) in enumerate(
        zip(*columns, table.covariates(), table.outcomes(), strict=True)
    ):
        if patient_id is WRONG:
            continue
        if (first := first_row.setdefault(fold(patient_id), index)) != index:
            table.fault(index, "patient_id", f"is the same patient as in row {table.rows[first]}")
        if len(covariates) == len(design.covariates):
            response = design.response.fields(outcome) if outcome else {}
            rows[index] = ImportedPatient(patient_id, site, covariates, arm, **response)
            continue
        missing = [each.name for each in design.covariates if each.name not in covariates]
        if options.incomplete == "skip":
            skipped.append(SkippedRow(row=table.rows[index], patient_id=patient_id, missing=missing))
        else:
            table.fault(index, missing[0], "is missing; incomplete=skip leaves out rows that lack a covariate")
    table.finish()
    return rows, skipped


def _not_yet_imported(state: TrialState, table: Table, rows: dict[int, ImportedPatient]) -> list[ImportedPatient]:
    new, conflicts = [], []
    for index, row in rows.items():
        patient = state.patients.find(row.patient)
        if patient is None:
            new.append(row)
        elif (patient.arm, patient.site, patient.as_randomised) != (row.arm, row.site, row.covariates) or (
            row.value is not None
            and outcome_of(row.value, row.exposure, row.event)
            not in (*patient.void, *(each.outcome for each in patient.responses))
        ):
            message = "is in the trial already, with other details; send later responses as a batch of responses"
            conflicts.append({**table.place(index, "patient_id"), "message": message})
    if conflicts:
        raise PatientConflict(errors=conflicts)
    return new
