"""Building a mapping from a sample file. Nothing is stored until its reading of the sample has been shown."""

import json
from functools import partial
from typing import Any, NamedTuple

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console import table_advice
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design import Design
from caraway.design.columns import OutcomeColumns, heading, outcome_columns
from caraway.design.fields import LONGEST_TEXT, fold
from caraway.design.outcomes import OutcomeKind
from caraway.errors import ChangedMeanwhile, Invalid, Refusal
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import MARKS, Mapping, column_kinds, labels_of, levels_of
from caraway.formats.tables.samples import Sample
from caraway.ledger.kinds.conduct import MOST_MAPPINGS
from caraway.supply.headings import ALL_HEADINGS, usual_column
from caraway.trials.tables import mappings
from caraway.web.lanes import long_work

router = pages()

MOST_CODES = 80
CONDITIONS = 3
#: Beside the first.
MORE_EVENTS = 3
#: In a list of meanings, each of the others starts with "=", so that no level can be taken for this.
MISSING = "missing"
TITLES = {
    "patient_id": "Patient id",
    "arm": "Arm",
    "site": "Site",
    "exposure": "Exposure",
    "event": "Whether the event happened",
    "happened_at": "Date of randomisation",
    "response_happened_at": "Date of the response",
}
KIT_TITLES = {"code": "Kit's code", "arm": "Arm", "lot": "Lot", "expiry": "Expiry date"}


class MappedColumn(NamedTuple):
    """One of our columns, and its choices."""

    name: str
    title: str
    column: str
    meanings: dict[str, str]
    #: Each code in the sample, and the meaning that is chosen for it.
    codes: dict[str, str]


class AskedOutcome(NamedTuple):
    """One for which the page asks about rows and dates."""

    prefix: str
    title: str
    kind: OutcomeKind


def _meanings(design: Design, name: str, kind: str) -> dict[str, str]:
    if kind == "truth":
        is_event = any(name == columns.event for columns in outcome_columns(design))
        usual = {"0": "No event: censored", "1": "The event happened"} if is_event else {"0": "0", "1": "1"}
        words = labels_of(design, name) or usual
        return {f"={code}": words[code] for code in "01"} | {MISSING: "Missing"}
    levels = levels_of(design, name) if kind == "level" else []
    return {f"={level}": level for level in levels} | {MISSING: "Missing"} if levels else {}


def _titles(design: Design) -> dict[str, str]:
    titles = TITLES | {covariate.name: covariate.title(covariate.name) for covariate in design.covariates}
    titles["response"] = design.response.title("Response")
    for columns in outcome_columns(design)[1:]:
        title = titles[columns.value] = design.outcome(columns.outcome).title(columns.value)
        parts = {columns.exposure: "exposure", columns.event: "whether it happened", columns.happened_at: "date"}
        titles |= {name: f"{title}: {part}" for name, part in parts.items() if name}
    return titles


def _prefix(columns: OutcomeColumns) -> str:
    """Of the fields that ask about one outcome."""
    return f"outcome.{columns.outcome}." if columns.outcome else ""


def _part(visit: Visit, sample: Sample, name: str, title: str, kind: str, guess: str | None) -> MappedColumn:
    form = visit.form
    column = form.get(f"column.{name}", guess or "")
    meanings = _meanings(visit.design, name, kind)
    found = sample.distinct(column)[:MOST_CODES] if meanings and column and column in sample.header else []
    # Longer text can be no code, and the sample's reading says so.
    found = [code for code in found if len(code) <= LONGEST_TEXT]
    # Only a code that is the level's own name is filled in. What 1 means is the very thing to be asked.
    own = {fold(text): value for value, text in meanings.items() if kind == "level" or not text.isdigit()}
    codes = {}
    as_empty = set(map(cells.code_of, _codes(form.get("not_applicable", ""))))
    for code in sorted(code for code in found if cells.code_of(code) not in as_empty):
        guessed = own.get(fold(code), MISSING if cells.is_missing(code) else "")
        codes[code] = form.get(f"code.{name}.{column}.{code}", guessed)
    if found and name not in ("arm", "site") and (as_empty or sample.has_empty(column)):
        codes[""] = form.get(f"code.{name}.{column}.", MISSING)
    return MappedColumn(name, title, column, meanings, codes)


def _parts(visit: Visit, sample: Sample) -> list[MappedColumn]:
    parts = []
    titles = _titles(visit.design)
    alike = {heading(title): title for title in sample.header}
    for name, kind in column_kinds(visit.design).items():
        if (name in MARKS and name not in titles) or (name == "arm" and not visit.caller.sees_results):
            continue
        guess = alike.get(heading(name)) or alike.get("record_id" if name == "patient_id" else "")
        parts.append(_part(visit, sample, name, titles[name], kind, guess))
    return parts


def _kit_parts(visit: Visit, sample: Sample) -> list[MappedColumn]:
    return [
        _part(visit, sample, name, title, "level" if name == "arm" else "text", usual_column(sample.header, name))
        for name, title in KIT_TITLES.items()
        if name != "arm" or visit.caller.sees_results
    ]


def _first_kit(sample: Sample, parts: list[MappedColumn]) -> dict[str, str]:
    """Its cells by our titles, without its arm. A whole list is read when it is uploaded."""
    chosen = [part for part in parts if part.column]
    for index, part in enumerate(chosen):
        if part.column not in sample.header or part.column in (earlier.column for earlier in chosen[:index]):
            raise Invalid.field(f"column.{part.name}", "must be a column of the sample that holds nothing else")
    if not any(part.name == "code" for part in chosen):
        raise Invalid.field("column.code", "is required")
    return {part.title: sample.rows[0][sample.header.index(part.column)] for part in chosen if part.name != "arm"}


def _times_from_dates(visit: Visit, outcome: OutcomeColumns, chosen: dict[str, Any]) -> dict[str, Any]:
    """The sources that replace those chosen, if the outcome is the days between two dates."""
    prefix = _prefix(outcome)
    start = visit.form.get(f"{prefix}from")
    if not start:
        return {}
    more_events = visit.fields(*(f"{prefix}earliest.{n}" for n in range(MORE_EVENTS))).values()
    events = [chosen[outcome.value], *more_events]
    contacts = list(visit.fields(f"{prefix}otherwise", f"{prefix}otherwise.1").values())
    if events[1:] or contacts[1:]:
        return {outcome.value: {"from": start, "earliest": events, "otherwise": contacts or None}}
    ends = [*events, *contacts]
    sources: dict[str, Any] = {outcome.value: {"from": start, "to": ends}}
    if outcome.event and outcome.event not in chosen and ends[1:]:
        sources[outcome.event] = {"filled": ends[0]}
    return sources


def _rule(visit: Visit, outcome: OutcomeColumns) -> dict[str, str]:
    form = visit.form
    prefix = _prefix(outcome)
    asked = ((form.get(f"{prefix}if.{n}"), form.get(f"{prefix}is.{n}", "")) for n in range(CONDITIONS))
    return {title: code for title, code in asked if title}


def _codes(text: str) -> list[str]:
    return [code.strip() for code in text.split(",") if code.strip()]


def _mapping(visit: Visit, parts: list[MappedColumn]) -> Mapping:
    form = visit.form
    kinds = column_kinds(visit.design)
    columns: dict[str, Any] = {part.name: part.column for part in parts if part.column}
    values = {}
    for part in parts:
        if not part.codes:
            continue
        for code, meaning in part.codes.items():
            if meaning not in part.meanings:
                raise Invalid.field(f"code.{part.name}.{part.column}.{code}", "needs a meaning")
        read = int if kinds[part.name] == "truth" else str
        values[part.name] = {
            code: None if meaning == MISSING else read(meaning[1:])
            for code, meaning in part.codes.items()
            if code or meaning != MISSING  # an empty cell is missing anyway
        }
    rows = {}
    for outcome in outcome_columns(visit.design):
        if outcome.value in columns:
            columns |= _times_from_dates(visit, outcome, columns)
        # Among several outcomes, a rule would make a file need one that it was said not to have.
        rule = _rule(visit, outcome)
        is_ruled = rule or f"{_prefix(outcome)}any_visit" in form
        if is_ruled and (outcome.value in columns or not visit.design.outcomes):
            rows[outcome.value] = rule
    return Mapping.parse(
        {
            "columns": columns,
            "values": values,
            "missing": _codes(form.get("missing", "")),
            "not_applicable": _codes(form.get("not_applicable", "")),
            "rows": rows,
            **visit.fields("dates", "decimal", "encoding", "sheet"),
        }
    )


def _start(visit: Visit, refusal: Refusal | None = None) -> Response:
    names = [mapping.name for mapping in mappings.list_mappings(visit.context, MOST_MAPPINGS, 0).items]
    stored = {
        name: json.dumps(mappings.read_mapping(visit.context, name), indent=2, ensure_ascii=False) for name in names
    }
    return visit.render("mappings.html", refusal and table_advice.on_mapping_page(refusal), stored=stored)


@router.get("/mappings")
def mapping_list(visit: Visiting) -> Response:
    visit.require(Permission.RUN)
    return _start(visit)


@router.post("/mappings/upload")
@long_work
def build(visit: Visiting) -> Response:
    visit.require(Permission.RUN)
    first = "sample" not in visit.form
    of_kits = bool(visit.design.kits) and visit.form.get("kind") == "kits"
    try:
        sample = (
            Sample.of(visit.upload[1], titles=ALL_HEADINGS if of_kits else (), **visit.fields("encoding", "sheet"))
            if first
            else Sample.of(visit.form["sample"].encode())
        )
    except Refusal as refusal:
        return _start(visit, refusal)
    parts = _kit_parts(visit, sample) if of_kits else _parts(visit, sample)
    trouble: Refusal | None = None
    shown = ""
    preview = None
    first_kit = None
    try:
        if not first:
            mapping = _mapping(visit, parts)
            if of_kits:
                mapping.check(visit.design)
                first_kit = _first_kit(sample, parts)
            else:
                preview = mappings.preview(visit.context, mapping, sample.text().encode())
            shown = json.dumps(mapping.stored())
            if "save" in visit.form:
                if visit.form.get("shown") != shown:
                    raise Invalid.field(
                        "mapping", "was changed after the sample was read. Check this reading, and save it"
                    )
                mappings.put_mapping(visit.context, visit.form.get("name", ""), mapping)
                return visit.done("mappings")
    except ChangedMeanwhile as refusal:
        return _start(visit, refusal)
    except Invalid as invalid:
        trouble = table_advice.on_mapping_page(invalid)
    titles = _titles(visit.design)
    outcomes = [
        AskedOutcome(_prefix(columns), titles[columns.value], visit.design.outcome(columns.outcome).kind)
        for columns in outcome_columns(visit.design)
    ]
    return visit.render(
        "mapping.html",
        trouble,
        sample=sample,
        parts=parts,
        outcomes=outcomes,
        shown=shown,
        preview=preview,
        of_kits=of_kits,
        first_kit=first_kit,
        labels=partial(labels_of, visit.design),
        problems=list(map(table_advice.problem_on_mapping_page, preview.problems if preview else ())),
        conditions=CONDITIONS,
        more_events=MORE_EVENTS,
    )
