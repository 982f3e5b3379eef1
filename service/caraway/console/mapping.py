"""Building a mapping from a sample file. Nothing is stored until its reading of the sample has been shown."""

import json
from typing import Any, NamedTuple

from fastapi import Response

from caraway.access.roles import Permission
from caraway.console.routing import Visiting, pages
from caraway.console.visits import Visit
from caraway.design import Design
from caraway.design.fields import fold
from caraway.errors import ChangedMeanwhile, Invalid, Refusal
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import MARKS, Mapping, column_kinds
from caraway.formats.tables.samples import Sample
from caraway.formats.tables.sheets import heading
from caraway.ledger.kinds.conduct import MOST_MAPPINGS
from caraway.trials.tables import mappings
from caraway.web.lanes import long_work

router = pages()

MOST_CODES = 80
CONDITIONS = 3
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


class MappedColumn(NamedTuple):
    """One of our columns, and its choices."""

    name: str
    title: str
    column: str
    meanings: dict[str, str]
    #: Each code in the sample, and the meaning that is chosen for it.
    codes: dict[str, str]


def _meanings(design: Design, name: str, kind: str) -> dict[str, str]:
    if kind == "truth":
        usual = {"0": "No event: censored", "1": "The event happened"} if name == "event" else {"0": "0", "1": "1"}
        words: dict[Any, str] = design.response.labels or usual
        return {f"={code}": words[code] for code in "01"} | {MISSING: "Missing"}
    if name == "arm":
        levels = design.arms
    elif kind == "level":
        levels = design.levels_of(name) or []
    else:
        return {}
    return {f"={level}": level for level in levels} | {MISSING: "Missing"} if levels else {}


def _parts(visit: Visit, sample: Sample) -> list[MappedColumn]:
    design = visit.design
    form = visit.form
    parts = []
    titles = TITLES | {covariate.name: covariate.title(covariate.name) for covariate in design.covariates}
    titles["response"] = design.response.title("Response")
    alike = {heading(title): title for title in sample.header}
    for name, kind in column_kinds(design).items():
        if (name in MARKS and name not in titles) or (name == "arm" and not visit.caller.sees_results):
            continue
        guess = alike.get(heading(name)) or alike.get("record_id" if name == "patient_id" else "") or ""
        column = form.get(f"column.{name}", guess)
        meanings = _meanings(design, name, kind)
        found = sample.distinct(column)[:MOST_CODES] if meanings and column and column in sample.header else []
        # Only a code that is the level's own name is filled in. What 1 means is the very thing to be asked.
        own = {fold(text): value for value, text in meanings.items() if kind == "level" or not text.isdigit()}
        codes = {}
        for code in sorted(found):
            guessed = own.get(fold(code), MISSING if cells.is_missing(code) else "")
            codes[code] = form.get(f"code.{name}.{column}.{code}", guessed)
        parts.append(MappedColumn(name, titles[name], column, meanings, codes))
    return parts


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
            code: None if meaning == MISSING else read(meaning[1:]) for code, meaning in part.codes.items()
        }
    if form.get("from") and "response" in columns:
        ends = [columns["response"], *visit.fields("otherwise").values()]
        columns["response"] = {"from": form["from"], "to": ends}
        if "event" not in columns and visit.design.response.kind.extra_field == "event" and ends[1:]:
            columns["event"] = {"filled": ends[0]}
    rule = {form[f"if.{n}"]: form.get(f"is.{n}", "") for n in range(CONDITIONS) if form.get(f"if.{n}")}
    return Mapping.parse(
        {
            "columns": columns,
            "values": values,
            "missing": [code.strip() for code in form.get("missing", "").split(",") if code.strip()],
            "rows": {"response": rule} if rule else {},
            **visit.fields("dates", "decimal", "encoding", "sheet"),
        }
    )


def _start(visit: Visit, refusal: Refusal | None = None) -> Response:
    names = [mapping.name for mapping in mappings.list_mappings(visit.context, MOST_MAPPINGS, 0).items]
    stored = {
        name: json.dumps(mappings.read_mapping(visit.context, name), indent=2, ensure_ascii=False) for name in names
    }
    return visit.render("mappings.html", refusal, stored=stored)


@router.get("/mappings")
def mapping_list(visit: Visiting) -> Response:
    visit.require(Permission.RUN)
    return _start(visit)


@router.post("/mappings/upload")
@long_work
def build(visit: Visiting) -> Response:
    visit.require(Permission.RUN)
    first = "sample" not in visit.form
    try:
        sample = (
            Sample.of(visit.upload[1], **visit.fields("encoding", "sheet"))
            if first
            else Sample.of(visit.form["sample"].encode())
        )
    except Refusal as refusal:
        return _start(visit, refusal)
    parts = _parts(visit, sample)
    trouble = None
    shown = ""
    preview = None
    try:
        if not first:
            mapping = _mapping(visit, parts)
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
        trouble = invalid
    return visit.render(
        "mapping.html", trouble, sample=sample, parts=parts, shown=shown, preview=preview, conditions=CONDITIONS
    )
