"""Recording a table of responses."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from caraway.access.roles import Permission
from caraway.design import Design, Outcome
from caraway.design.columns import OutcomeColumns
from caraway.design.fields import Key, Name, fold
from caraway.errors import PatientNotFound, ResponseConflict, Unavailable
from caraway.formats.tables.layouts import OutcomeLayout
from caraway.formats.tables.mappings import DATES, Mapping, column_kinds
from caraway.formats.tables.records import Table, TableOptions, Understood, response_columns
from caraway.formats.views import View
from caraway.ledger.kinds.responses import TOO_EARLY, BatchedResponse, ResponseBatch, comes_first, is_new
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.trials.patients import queries
from caraway.trials.patients.queries import MOST_QUERIES, DataQuery
from caraway.trials.patients.views import Acknowledgement, receipt_fields
from caraway.trials.service import Context, reading, writing, writing_at_length
from caraway.trials.tables import mappings
from caraway.trials.tables.counts import OutcomeCounts, count, has_two_levels

#: More rows than this take longer than the database should stay locked.
QUICK_ROWS = 2000


class UploadOptions(TableOptions):
    mapping: Key | None = None
    """The name of a stored mapping, which says how to read the file."""
    dry_run: bool = False
    """Check the table and say what would happen, but store nothing."""


class BatchOptions(UploadOptions):
    outcome: Name | None = None
    """The one outcome to read: from the column of its name, or else from `response`. Default: all in the table."""


class Answer(NamedTuple):
    """Which of a table's responses is meant."""

    index_in_table: int
    columns: OutcomeColumns


class SkippedRow(View):
    row: int
    patient_id: str
    missing: list[str]


class BatchResult(Acknowledgement):
    recorded: int
    by_outcome: dict[str, int] = {}
    """In a trial with further outcomes: the new responses to each that the table has. The primary is `response`."""
    unchanged: int
    """Responses that were on record already."""
    empty: int
    """Rows with no response."""
    skipped: list[SkippedRow]
    """Of those, the ones whose id is not an enrolled patient's, such as screen failures."""
    ignored_columns: list[str]
    warnings: list[DataQuery] = []
    understood: list[Understood] = []
    """In a dry run."""
    counts: list[OutcomeCounts] = []
    """In a dry run, for each outcome that the table has."""
    dry_run: bool


def date_columns(design: Design, *names: str) -> list[str]:
    return [name for name in names if column_kinds(design)[name] == "date"]


def _one_answer_only(table: Table, columns: OutcomeColumns, patients: dict[int, str]) -> list[DataQuery]:
    """A flag that is left empty for "no" looks just like a file of early events, so it is queried and not refused."""
    if not has_two_levels(table.design.outcome(columns.outcome)):
        return []
    outcomes = table.outcomes(columns.outcome)
    given = {index: outcome.value for index in patients if (outcome := outcomes[index]) is not None}
    if len(set(given.values())) != 1:
        return []
    answered = {fold(patients[index]) for index in given}
    for index in table.gaps(columns.value):
        if index in patients and fold(patients[index]) not in answered:
            return [queries.query_gap(patients[index], columns.outcome, **table.place(index, columns.value))]
    return []


def remarks(
    state: TrialState, table: Table, patients: dict[int, str], new: dict[Answer, tuple[str, Any]], dry_run: bool
) -> dict[str, Any]:
    """A result's `warnings`, `understood` and `by_outcome`.

    `patients` has the id at each index that is not left out, and `new` each response's patient and value.
    """
    warnings = []
    for columns in table.held:
        answers = [answer for answer in new if answer.columns == columns]
        values = [new[answer][1] for answer in answers]
        for place in queries.outlying(state, values, values, columns.outcome)[:MOST_QUERIES]:
            cell = table.place(answers[place].index_in_table, columns.value)
            warnings.append(queries.query(new[answers[place]][0], outcome=columns.outcome, **cell))
        if answers:
            warnings += _one_answer_only(table, columns, patients)
    counts = Counter(answer.columns for answer in new)
    found = {
        "warnings": warnings,
        "understood": table.understood() if dry_run else [],
        "by_outcome": {columns.value: counts[columns] for columns in table.held if state.design.outcomes},
    }
    return {name: items for name, items in found.items() if items}


def _dates_of_responses(options: BatchOptions, mapping: Mapping | None) -> tuple[str, ...]:
    """A mapping also serves imports, so its `happened_at` is the date of randomisation."""
    if options.happened_at:
        return ("happened_at",)
    named = mapping.columns.keys() & DATES if mapping else ()
    if named or (mapping and mapping.dates_randomisation("happened_at")):
        return ("response_happened_at",)
    return DATES


def _ignore_dates_of_randomisation(table: Table, ids: list[str], find: Callable[[str], Patient | None]) -> None:
    """The table that imported the patients may come again as a batch, with its responses filled in."""
    if table.options.happened_at or table.sheet.find("arm") is None:
        return
    for name, source in table.selection.sources.items():
        if source != "happened_at" or column_kinds(table.design)[name] != "date":
            continue
        dated = [
            (moment, patient.randomised_at)
            for id, moment in zip(ids, table.peek_at_dates(name), strict=True)
            if moment and isinstance(id, str) and (patient := find(id))
        ]
        if dated and all(moment == randomised_at for moment, randomised_at in dated):
            table.ignore(name)


def _open(data: bytes, design: Design, options: BatchOptions, mapping: Mapping | None) -> Table:
    only = OutcomeColumns.of(design, design.check_outcome(options.outcome)) if options.outcome else None
    dates = date_columns(design, *_dates_of_responses(options, mapping))
    if design.outcomes:
        return OutcomeLayout(data, design, options, mapping, ["patient_id"]).responses(only, dates)
    required, optional = response_columns(design)
    return Table(data, design, options, ["patient_id", *required], optional + dates, mapping)


class _Responses(NamedTuple):
    """What a table holds of one outcome, row by row."""

    columns: OutcomeColumns
    outcomes: list[Outcome | None]
    #: The column that dates them, if there is one.
    dated: str
    moments: list[str | None]

    @classmethod
    def read(cls, table: Table, columns: OutcomeColumns) -> "_Responses":
        outcomes = table.outcomes(columns.outcome)
        names = [columns.happened_at] if columns.outcome else date_columns(table.design, *reversed(DATES))
        dated = next((name for name in names if name and name in table), "")
        return cls(columns, outcomes, dated, table.dates(dated))


class _Sifting:
    """Finds which of a table's responses are new, and notes in the table those that conflict with the record."""

    def __init__(self, context: Context, state: TrialState, table: Table) -> None:
        self.context = context
        self.state = state
        self.table = table
        self.new: dict[Answer, BatchedResponse] = {}
        self.skipped: list[SkippedRow] = []
        self.given = 0
        self.empty_rows = 0
        self._histories: dict[tuple[int, str | None], list[Outcome]] = {}

    def take_row(self, index: int, patient_id: str, held: list[_Responses]) -> None:
        given = [(responses, outcome) for responses in held if (outcome := responses.outcomes[index]) is not None]
        self.given += len(given)
        self.empty_rows += not given
        try:
            patient = self.context.patient(self.state, patient_id)
        except PatientNotFound:
            if given:
                self.table.fault(index, "patient_id", self._why_not_found(patient_id))
            else:
                self.skipped.append(SkippedRow(row=self.table.rows[index], patient_id=patient_id, missing=["response"]))
            return
        for responses, outcome in given:
            try:
                self._take(index, patient, responses, outcome)
            except ResponseConflict:
                message = "differs from this patient's response on record or in an earlier row"
                self.table.fault(index, responses.columns.value, message)

    def _why_not_found(self, patient_id: str) -> str:
        """A site knows whom it has randomised. Of any other site's patient it learns nothing."""
        patient = self.state.patients.find(patient_id)
        if patient and self.context.caller.sees_patients_at(patient.site):
            return "was transferred to another site, which now records the responses; leave this patient's rows out"
        if self.context.caller.site:
            return "is not an enrolled patient of this site; check the id, or leave out a patient who has moved on"
        return "is not an enrolled patient"

    def _take(self, index: int, patient: Patient, responses: _Responses, outcome: Outcome) -> None:
        columns = responses.columns
        name = columns.outcome
        kind = self.state.design.outcome(name).kind
        on_record = patient.responses_to(name)
        history = self._histories.setdefault((patient.number, name), on_record.outcomes)
        if outcome in on_record.void and outcome not in history:
            # A cumulative file still holds the mistake, and must not bring it back.
            self.table.fault(index, columns.value, "was corrected or retracted; if it is right, record it on its own")
        elif is_new(kind, history, outcome):
            moment = responses.moments[index]
            if comes_first(moment, patient.randomised_at):
                self.table.fault(index, responses.dated, TOO_EARLY)
            history.append(outcome)
            response = BatchedResponse(patient.id, **kind.fields(outcome), happened_at=moment, outcome=name)
            self.new[Answer(index, columns)] = response


def respond_in_batch(context: Context, data: bytes, options: BatchOptions) -> BatchResult:
    """All or nothing, with one refit."""
    with reading(context, Permission.TREAT) as state:
        design = state.design
        mapping, used = mappings.chosen(state, options.mapping)
        find = state.patients.find
    table = _open(data, design, options, mapping)

    def find_own(id: str) -> Patient | None:
        patient = find(id)
        return patient if patient and context.caller.sees_patients_at(patient.current_site) else None

    ids = table.ids(find_own)
    _ignore_dates_of_randomisation(table, ids, find_own)
    held = [_Responses.read(table, columns) for columns in table.held]
    table.finish()
    hold = writing_at_length if len(table) * len(held) > QUICK_ROWS else writing
    with hold(context, Permission.TREAT) as writer:
        require_unchanged(design, writer.state)
        sifted = _Sifting(context, writer.state, table)
        for index, patient_id in enumerate(ids):
            sifted.take_row(index, patient_id, held)
        table.finish()
        new = sifted.new
        values = {answer: (row.patient, row.value) for answer, row in new.items()}
        left_out = {row.patient_id for row in sifted.skipped}
        patients = {index: id for index, id in enumerate(ids) if id not in left_out}
        more = remarks(writer.state, table, patients, values, options.dry_run)
        if options.dry_run:
            more["counts"] = _counts(design, patients, held)
        place = None
        if new:
            batch = ResponseBatch(list(new.values()), **used)
            if options.dry_run:
                writer.admit(batch)
            else:
                place = writer.append(batch)
    if place:
        more |= receipt_fields(context, place)
    return BatchResult(
        recorded=len(new),
        unchanged=sifted.given - len(new),
        empty=sifted.empty_rows,
        skipped=sifted.skipped,
        ignored_columns=table.ignored,
        dry_run=options.dry_run,
        **more,
    )


def _counts(design: Design, patients: dict[int, str], held: list[_Responses]) -> list[OutcomeCounts]:
    kept = [(index, fold(id)) for index, id in patients.items()]
    return [
        count(design, responses.columns, ((id, responses.outcomes[index]) for index, id in kept)) for responses in held
    ]


def require_unchanged(design: Design, state: TrialState) -> None:
    """A table is checked before the trial is locked, and a range may have been set since."""
    if (design.response, design.outcomes) != (state.design.response, state.design.outcomes):
        raise Unavailable("The trial changed meanwhile, and nothing was stored. Send the same request again.")
