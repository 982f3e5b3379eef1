"""The analysis table and the bundle."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import chain
from typing import NamedTuple

from caraway.access.roles import Permission
from caraway.audit.bundle import Header, access_line, entry_line
from caraway.design import Design
from caraway.design.fields import fold
from caraway.design.response import FurtherOutcome
from caraway.errors import LedgerDamaged
from caraway.formats.tables.writing import SafeWriter
from caraway.ledger.entry import FORMAT
from caraway.ledger.parts.patients import MARKS, Patient
from caraway.ledger.state import TrialState
from caraway.report import Snapshot, coding
from caraway.store.chains import ACCESS_LOG, LEDGER
from caraway.store.damage import note_damage
from caraway.trials.results.reporting import ReportOptions, as_it_stood
from caraway.trials.service import Context, reading

#: Whoever knew one patient's arm, or the order of an import, could read a coded table's letters from these.
IDENTIFYING = ("patient_id", "number", "enrolled_at", "kits", "happened_at", "response_happened_at")


class _Extract(NamedTuple):
    """What a table is written from. In a coded one, the design and the patients have letters for arms."""

    design: Design
    patients: list[Patient]
    position: int


def export_table(context: Context, options: ReportOptions | None = None) -> str:
    """The data of the report that has these options."""
    options = options or ReportOptions()
    design, patients, position = as_it_stood(context, options, partial(_extract, options))
    context.record_read("coded_export" if options.coded else "export", ledger_position=position)
    described = _descriptions(design, patients)
    further = _further_columns(design, dated=not options.coded)
    headings = _headings(design, described, [heading for heading, _ in further])
    cells = [*described.values(), *(cell for _, cell in further)]
    rows = ([*_row(design, patient), *(cell(patient) for cell in cells)] for patient in patients)
    text = io.StringIO()
    writer = SafeWriter(text)
    table: Iterable[Sequence[object]] = chain([headings], rows)
    if options.coded:
        table = _anonymous(design, headings, rows)
    for row in table:
        writer.write(row)
    return text.getvalue()


def _extract(options: ReportOptions, state: TrialState) -> _Extract:
    design = state.design
    patients = list(map(copy, state.patients))
    if options.exclude:
        marked = Snapshot.of(state).without(options.exclude).marked
        left_out = {index for mark in options.exclude for index in marked[mark]}
        patients = [patient for index, patient in enumerate(patients) if index not in left_out]
    if options.coded:
        design = coding.coded(Snapshot.of(state)).design
        order = coding.order(state.design, state.first_hash)
        letters = {arm: letter for letter, arm in coding.codes(state.design, state.first_hash).items()}
        for patient in patients:
            patient.arm = letters[patient.arm]
            patient.ineligible = patient.ineligible and sorted(letters[arm] for arm in patient.ineligible)
            patient.probabilities = patient.probabilities and [patient.probabilities[arm] for arm in order]
    return _Extract(design, patients, state.head.position)


def _anonymous(design: Design, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[list[object]]:
    """The headings and rows without the columns that identify a patient, in an order that tells nothing."""
    own = [*(covariate.name for covariate in design.covariates), *design.outcome_names]
    kept = [place for place, name in enumerate(headings) if name in own or name.rstrip("_") not in IDENTIFYING]
    shortened = [[row[place] for place in kept] for row in rows]
    return [[headings[place] for place in kept], *sorted(shortened, key=repr)]


def _descriptions(design: Design, patients: Sequence[Patient]) -> dict[str, Callable[[Patient], object]]:
    """The columns that only some trials have. The earlier ones keep their names and codes, as programs read them."""
    response = design.response
    kind = response.kind
    columns: dict[str, Callable[[Patient], object]] = {}
    if design.test:
        columns["practice_trial"] = lambda _: True
    if any(patient.transferred_to for patient in patients):
        columns["current_site"] = lambda patient: patient.current_site
    if any(patient.ineligible for patient in patients):
        columns["ineligible"] = lambda patient: "; ".join(patient.ineligible or ())
    if design.subgroups:
        columns["subgroup"] = lambda patient: design.subgroup_of(patient.as_randomised)
    if design.kits:
        columns["kits"] = lambda patient: "; ".join(kit.code for kit in patient.kits)
    if kind.cell == "level":
        columns["score"] = lambda patient: patient.outcome and patient.outcome.value
    if response.label or response.unit:
        columns["outcome"] = lambda _: response.title("response")
    if response.labels:
        name = "event_label" if kind.labelled_field == "event" else "response_label"
        columns[name] = lambda patient: patient.outcome and kind.label_of(patient.outcome)
    for covariate in (covariate for covariate in design.covariates if covariate.label or covariate.unit):
        columns[f"{covariate.name}_label"] = partial(lambda title, _: title, covariate.title(covariate.name))
    if any(patient.happened_at for patient in patients):
        columns["happened_at"] = lambda patient: patient.randomised_at
    if any(patient.responses.happened_at for patient in patients):
        columns["response_happened_at"] = lambda patient: patient.responses.happened_at
    return columns


def _further_columns(design: Design, dated: bool) -> list[tuple[str, Callable[[Patient], object]]]:
    """Those of the further outcomes, under the names by which an import reads them."""
    columns: list[tuple[str, Callable[[Patient], object]]] = []
    for outcome in design.outcomes or ():
        columns.append((outcome.name, partial(_further_cell, outcome, "value")))
        if extra := outcome.kind.extra_field:
            columns.append((f"{outcome.name}_{extra}", partial(_further_cell, outcome, extra)))
        if dated:
            columns.append((f"{outcome.name}_happened_at", partial(_further_cell, outcome, "happened_at")))
    return columns


def _further_cell(outcome: FurtherOutcome, field: str, patient: Patient) -> object:
    responses = patient.responses_to(outcome.name)
    if field == "happened_at":
        return responses.happened_at
    return responses.outcome and outcome.kind.fields(responses.outcome)[field]


def _headings(design: Design, described: Iterable[str], further: Sequence[str]) -> list[str]:
    """The first and last columns are an import's. One between gives way, with underscores, to any of its name."""
    names = [covariate.name for covariate in design.covariates]
    extra = design.response.kind.extra_field
    headings = ["patient_id", "arm", "site", *names, "response", *([extra] if extra else [])]
    later = [
        *("number", "phase", "enrolled_at", "design_version", *MARKS),
        *(f"probability_{arm}" for arm in design.arms),
        *(f"{name}_as_randomised" for name in names),
        *described,
    ]
    for name in later:
        while fold(name) in map(fold, [*headings, *further]):
            name += "_"
        headings.append(name)
    return [*headings, *further]


def _row(design: Design, patient: Patient) -> list[object]:
    kind = design.response.kind
    value: object = None
    extra = None
    if patient.outcome:
        value = kind.fields(patient.outcome)["value"]
        extra = patient.outcome.extra
    # An arm that was added later had no chance.
    given = patient.probabilities or []
    later = 0.0 if patient.probabilities else None
    probabilities = [*given, *[later] * (len(design.arms) - len(given))]
    return [
        *(patient.id, patient.arm, patient.site),
        *(patient.covariates[covariate.name] for covariate in design.covariates),
        value,
        *([extra] if kind.extra_field else []),
        *(patient.number, patient.phase, patient.place.time, patient.design_version),
        *(getattr(patient, mark) for mark in MARKS),
        *probabilities,
        *(patient.as_randomised[covariate.name] for covariate in design.covariates),
    ]


def export_bundle(context: Context) -> Iterator[str]:
    """Checks and records the read at once, and then yields the file in pieces.

    A damaged trial's is given as it stands, as evidence and for a restore. `verify` names the entry at fault.
    """
    database = context.service.database
    try:
        with reading(context, Permission.ANALYSE) as state:
            position = state.head.position
            head = state.head.hash
            format = state.format
            first, *later = _released(context, state)
    except LedgerDamaged:
        with database.connect() as connection:
            position, head = LEDGER.head(connection, context.trial)
            context.service.vault.try_keys(connection, context.trial)
        format = FORMAT
        first = None
        later = []
    context.record_read("bundle", ledger_position=position)
    with database.connect() as connection:
        accesses, access_head = ACCESS_LOG.head(connection, context.trial)
    header = Header(format, context.trial, position, str(head), accesses, str(access_head), first, later)
    header = header.signed(context.signer) if context.signer else header

    def pieces() -> Iterator[str]:
        yield header.line()
        for page in LEDGER.pages(database.connect, context.trial, 1, position):
            # A worker that has the trial in memory would not notice.
            for entry in (entry for entry in page if not entry.is_sound()):
                note_damage(database, context.trial, entry.position)
            yield "".join(map(entry_line, page))
        for page in ACCESS_LOG.pages(database.connect, context.trial, 1, accesses):
            yield "".join(map(access_line, page))

    return pieces()


def _released(context: Context, state: TrialState) -> list[str | None]:
    """The secrets in hex, once the trial is closed. Before, anyone could work out the next draw from them."""
    if state.conduct.status != "closed":
        return [None]
    commitments = state.conduct.commitments
    with context.service.database.connect() as connection:
        _, opened = context.service.vault.secrets(connection, context.trial, commitments[-1])
    return [opened[committed].hex() if committed in opened else None for committed in commitments]
