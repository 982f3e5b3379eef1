"""Bringing in patients who were allocated elsewhere."""

from functools import partial
from typing import Any, Literal

from caraway.access.roles import Permission
from caraway.design import Design
from caraway.design.fields import Text, fold, listing
from caraway.errors import Invalid, PatientConflict
from caraway.formats.tables import cells
from caraway.formats.tables.layouts import OutcomeLayout, wanted_columns
from caraway.formats.tables.mappings import DATES, MARKS, Mapping, column_kinds
from caraway.formats.tables.records import WRONG, Table, Understood, response_columns
from caraway.formats.tables.sheets import Sheet
from caraway.ledger.kinds.base import require_not_closed
from caraway.ledger.kinds.patients import Import, ImportedPatient, ImportedResponse, require_imports_open
from caraway.ledger.kinds.responses import TOO_EARLY, comes_first, outcome_of
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.trials.patients.queries import DataQuery
from caraway.trials.patients.views import Signed, receipt_fields
from caraway.trials.service import Context, reading, writing_at_length
from caraway.trials.tables import batches, mappings
from caraway.trials.tables.batches import Answer, SkippedRow, UploadOptions
from caraway.trials.tables.counts import OutcomeCounts, count


class ImportOptions(UploadOptions):
    arm: Text | None = None
    """The column of arms, if it has another name."""
    site: Text | None = None
    """The column of sites, if it has another name."""
    incomplete: Literal["refuse", "skip"] = "refuse"
    """What to do with a row that lacks a covariate."""


class ImportResult(Signed):
    imported: int
    responses: int
    """How many of the imported patients have a response."""
    by_outcome: dict[str, int] = {}
    """In a trial with further outcomes: the same for each that the table has. The primary is `response`."""
    unchanged: int
    """Rows that an earlier import brought in already."""
    skipped: list[SkippedRow]
    """Rows with no arm, such as screen failures, and with `incomplete=skip` those that lack a covariate."""
    ignored_columns: list[str]
    warnings: list[DataQuery] = []
    understood: list[Understood] = []
    """In a dry run."""
    counts: list[OutcomeCounts] = []
    """In a dry run, for each outcome that the table has."""
    dry_run: bool
    ledger_position: int
    ledger_hash: str


def import_patients(context: Context, data: bytes, options: ImportOptions) -> ImportResult:
    """All or nothing. The table is read before the trial is locked."""
    with reading(context, Permission.MANAGE) as state:
        design = state.design
        mapping, used = mappings.chosen(state, options.mapping)
        find = state.patients.find
        require_imports_open(state)
    table = _open(data, design, options, mapping)
    skipped = _without_screen_failures(table)
    rows = _patients(table, table.ids(find), options, skipped)
    with writing_at_length(context, Permission.MANAGE) as writer:
        state = writer.state
        require_not_closed(state)
        batches.require_unchanged(design, state)
        require_imports_open(state)
        new = _not_yet_imported(state, table, rows)
        patients = {index: row.patient for index, row in rows.items()}
        remarks = batches.remarks(state, table, patients, _answers(table, new), options.dry_run)
        if options.dry_run:
            remarks["counts"] = _counts(table, rows)
        if new:
            change = Import(list(new.values()), **used)
            if options.dry_run:
                writer.admit(change)
            else:
                writer.append(change)
        head = state.head
    return ImportResult(
        imported=len(new),
        responses=sum(row.has_response(None) for row in new.values()),
        unchanged=len(rows) - len(new),
        skipped=sorted(skipped, key=lambda skip: skip.row),
        ignored_columns=table.ignored,
        dry_run=options.dry_run,
        **remarks,
        **receipt_fields(context, head),
    )


def _counts(table: Table, rows: dict[int, ImportedPatient]) -> list[OutcomeCounts]:
    counts = []
    for columns in table.held:
        outcomes = table.outcomes(columns.outcome)
        counts.append(count(table.design, columns, ((index, outcomes[index]) for index in rows)))
    return counts


def _answers(table: Table, rows: dict[int, ImportedPatient]) -> dict[Answer, tuple[str, Any]]:
    """Each response's patient and value."""
    answers = {}
    for columns in table.held:
        for index, row in rows.items():
            response = (row.outcomes or {}).get(columns.outcome) if columns.outcome else row
            if response and response.value is not None:
                answers[Answer(index, columns)] = (row.patient, response.value)
    return answers


def _first_values(design: Design) -> dict[str, Any]:
    """The columns in which our own export has each covariate as randomised."""
    columns = {f"{covariate.name}_as_randomised": covariate for covariate in design.covariates}
    return {name: covariate for name, covariate in columns.items() if name not in column_kinds(design)}


def _names_arms(design: Design, cell: Any) -> bool:
    try:
        return bool(cells.read_levels(design.check_arm, design.arms, cell))
    except ValueError:
        return False


def _open(data: bytes, design: Design, options: ImportOptions, mapping: Mapping | None) -> Table:
    required = [
        "patient_id",
        "arm",
        *(["site"] if design.sites else []),
        *(covariate.name for covariate in design.covariates),
    ]
    kinds = column_kinds(design)
    marks = [name for name in MARKS if kinds[name] == "truth"]
    needed, optional = ([], []) if options.response == "" else response_columns(design)
    dates = DATES if needed else DATES[:1]
    optional += [*batches.date_columns(design, *dates), *marks, *_first_values(design)]
    # A covariate keeps its name.
    may_bar_arms = len(design.arms) > 2 and "ineligible" not in kinds
    if may_bar_arms:
        optional.append("ineligible")
    source: bytes | Sheet = data
    if design.outcomes:
        layout = OutcomeLayout(data, design, options, mapping, [*required, *optional])
        layout.refuse_long_table("import the patients with a column for each outcome, or send this table as a batch")
        further_needed, further_optional = wanted_columns(layout.further_held())
        required += further_needed
        optional += further_optional
        source = layout.sheet
        if mapping and mapping.gives_away(layout.primary) and not options.response:
            needed = []
    table = Table(source, design, options, required, needed + optional, mapping)
    # Another system's column of one of these names may hold anything.
    if may_bar_arms and "ineligible" in table:
        names_arms = any(_names_arms(design, cell) for cell in set(table.cells("ineligible")))
        if not names_arms:
            table.ignore("ineligible")
    mapped = table.mapping.columns | table.mapping.values
    for name in marks:
        if name in table and name not in mapped and not cells.Truths(table.cells(name)).fit:
            table.ignore(name)
    missing = [name for name in needed if name not in table]
    # With a column left over, responses under another name are likelier than none at all.
    if missing and (table.ignored or missing != needed):
        message = (
            f"is not among the columns; name another ({listing(table.ignored) or 'none is left'}) with "
            f"{missing[0]}=COLUMN, or give an empty response= to import no responses"
        )
        raise Invalid([{"row": table.sheet.header_row, "column": missing[0], "message": message}])
    return table


def _without_screen_failures(table: Table) -> list[SkippedRow]:
    """Their other cells are not read, as those may be why they failed. One with a response must have had an arm."""
    arms = table.cells("arm")
    names = [columns.value for columns in table.held]
    declared = set(map(fold, table.design.arms))
    blank = {cell for cell in set(arms) if cells.is_missing(cell) and fold(cell) not in declared}
    armless = (index for index, cell in enumerate(arms) if cell in blank)
    left_out = {index for index in armless if not any(table.is_stated(index, name) for name in names)}
    if not left_out or len(left_out) == len(table):
        return []
    ids = table.cells("patient_id")
    skipped = [
        SkippedRow(row=table.rows[index], patient_id=cells.shown(ids[index]), missing=["arm"]) for index in left_out
    ]
    table.keep([index for index in range(len(table)) if index not in left_out])
    return skipped


def _patients(
    table: Table, ids: list[str], options: ImportOptions, skipped: list[SkippedRow]
) -> dict[int, ImportedPatient]:
    design = table.design
    rows = {}
    arms = table.names("arm", design.check_arm)
    sites = table.names("site", design.check_site)
    columns = zip(ids, arms, sites, table.covariates(), table.outcomes(), strict=True)
    first_row: dict[str, int] = {}
    for index, (patient_id, arm, site, covariates, outcome) in enumerate(columns):
        if patient_id is WRONG:
            continue
        if (first := first_row.setdefault(fold(patient_id), index)) != index:
            table.fault(index, "patient_id", f"is the same patient as in row {table.rows[first]}")
        if len(covariates) == len(design.covariates):
            response = design.response.kind.fields(outcome) if outcome else {}
            rows[index] = ImportedPatient(patient_id, site, covariates, arm, **response)
            continue
        missing = [covariate.name for covariate in design.covariates if covariate.name not in covariates]
        if options.incomplete == "skip":
            skipped.append(SkippedRow(row=table.rows[index], patient_id=patient_id, missing=missing))
        else:
            table.fault(index, missing[0], "is missing; incomplete=skip leaves out rows that lack a covariate")
    _add_dates(table, rows)
    _add_further_outcomes(table, rows)
    _add_marks(table, rows)
    _add_barred_arms(table, rows)
    _add_first_values(table, rows)
    table.finish()
    return rows


def _add_dates(table: Table, rows: dict[int, ImportedPatient]) -> None:
    for name in batches.date_columns(table.design, *DATES):
        if name not in table:
            continue
        for index, moment in enumerate(table.dates(name)):
            row = rows.get(index)
            if not row or not moment or moment is WRONG:
                continue
            if name == "happened_at":
                row.happened_at = moment
            elif row.value is not None:
                row.response_happened_at = moment
                if comes_first(moment, row.happened_at):
                    table.fault(index, name, TOO_EARLY)


def _add_further_outcomes(table: Table, rows: dict[int, ImportedPatient]) -> None:
    for columns in table.held:
        name = columns.outcome
        if name is None or columns.happened_at is None:
            continue
        kind = table.design.outcome(name).kind
        responses = zip(table.outcomes(name), table.dates(columns.happened_at), strict=True)
        for index, (outcome, moment) in enumerate(responses):
            row = rows.get(index)
            if not row or outcome is None or moment is WRONG:
                continue
            row.outcomes = {**(row.outcomes or {}), name: ImportedResponse(**kind.fields(outcome), happened_at=moment)}
            if comes_first(moment, row.happened_at):
                table.fault(index, columns.happened_at, TOO_EARLY)


def _add_marks(table: Table, rows: dict[int, ImportedPatient]) -> None:
    kinds = column_kinds(table.design)
    for name in MARKS:
        if name not in table or kinds[name] != "truth":
            continue
        for index, is_marked in enumerate(table.truths(name)):
            if index in rows and is_marked and is_marked is not WRONG:
                setattr(rows[index], name, True)


def _add_barred_arms(table: Table, rows: dict[int, ImportedPatient]) -> None:
    design = table.design
    if "ineligible" not in table or "ineligible" in column_kinds(design):
        return
    read = partial(cells.read_levels, design.check_arm, design.arms)
    # A dry run shows what a cell was read as, which must be text.
    texts = table.convert("ineligible", lambda cell: "; ".join(read(cell)) or None)
    for index, text in enumerate(texts):
        row = rows.get(index)
        if row and text and text is not WRONG:
            row.ineligible = design.check_ineligible(read(text))
            if row.arm in (row.ineligible or ()):
                table.fault(index, "ineligible", "names the arm that the patient was given")


def _add_first_values(table: Table, rows: dict[int, ImportedPatient]) -> None:
    for name, covariate in _first_values(table.design).items():
        if name not in table:
            continue
        for index, value in enumerate(table.covariate(covariate, name)):
            row = rows.get(index)
            if row and value not in (None, row.covariates[covariate.name]):
                row.as_randomised = {**(row.as_randomised or row.covariates), covariate.name: value}


def _is_on_record(state: TrialState, row: ImportedPatient, patient: Patient) -> bool:
    """A row may leave out the barred arms and the response, and may hold a response that was corrected since."""
    return (
        patient.arm == row.arm
        and patient.site == row.site
        and patient.as_randomised == (row.as_randomised or row.covariates)
        and row.ineligible in (None, patient.ineligible)
        and (row.value is None or patient.responses.has_had(outcome_of(state, row)))
        and all(
            patient.responses_to(name).has_had(outcome_of(state, response, name))
            for name, response in (row.outcomes or {}).items()
        )
    )


def _not_yet_imported(state: TrialState, table: Table, rows: dict[int, ImportedPatient]) -> dict[int, ImportedPatient]:
    new = {}
    conflicts = []
    for index, row in rows.items():
        patient = state.patients.find(row.patient)
        if patient is None:
            new[index] = row
        elif not _is_on_record(state, row, patient):
            message = "is in the trial already, with other details; send later responses as a batch of responses"
            conflicts.append({**table.place(index, "patient_id"), "message": message})
    if conflicts:
        raise PatientConflict(errors=conflicts)
    return new
