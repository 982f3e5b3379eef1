"""From a table to patients, responses or covariates, checked against a design."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Literal

from pydantic import ConfigDict

from caraway.design import Categorical, Continuous, Design, Outcome
from caraway.design.columns import OutcomeColumns, heading, outcome_columns, outcomes_by_column
from caraway.design.covariates import IMPORT_COLUMNS
from caraway.design.fields import Strict, Text, fold
from caraway.design.outcomes import Cell
from caraway.design.response import Response
from caraway.design.trial import Values
from caraway.errors import Invalid, TooLarge
from caraway.formats import dates
from caraway.formats.tables import cells
from caraway.formats.tables.columns import each_distinct
from caraway.formats.tables.mappings import Mapping, Source, message_of, response_level, titles_of
from caraway.formats.tables.selection import CellSelection
from caraway.formats.tables.sheets import MAX_TABLE_BYTES, Sheet, read_text, refuse
from caraway.formats.tables.workbooks import read_workbook
from caraway.formats.views import View

#: Stands for a cell that has been reported as wrong.
WRONG: Any = object()
ENOUGH_ERRORS = 1000
MOST_READINGS = 12
#: In a column so named, 1 may well mean that there was no event.
CENSORING = re.compile(r".*(cens|cnsr|alive|living|free|lost|ongoing).*|(.*_)?(not?_.*|noevent|surviv(ed|or|ing|al))")
#: Beside a count's name, these words say for how long it was counted.
PERIOD = (
    r"(((person|patient|pt|obs|fu|follow_?up)_?)?(year|yr|month|week|day|night|hour|time)s?(_(at_risk|observed))?"
    r"|py|fu|follow_?up|duration|period|offset)"
)
#: These say so with no count's name.
TIME_AT_RISK = re.compile(r"(person|patient|pt)_?(year|yr|month|week|day|time)s?|(year|month|week|day|time)s?_at_risk")


class TableOptions(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    patient_id: Text | None = None
    """The column of patient ids, if it has another name."""
    response: Text | None = None
    """The column of responses, if it has another name. In an import, an empty name imports no primary responses."""
    exposure: Text | None = None
    """The column of exposures, if it has another name. An empty name takes every exposure as 1."""
    event: Text | None = None
    """The column of event indicators, if it has another name."""
    happened_at: Text | None = None
    """The column of dates, if it has another name: of randomisation in an import, and of the response in a batch."""
    encoding: Text | None = None
    """The text encoding, needed only where the file leaves it ambiguous."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, needed only where the file leaves it ambiguous."""
    dates: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first, in dates that end with the year."""
    sheet: Text | None = None
    """The workbook's sheet, needed only where several have the columns."""
    ids: Literal["checked", "as_written"] = "checked"
    """With as_written, an id such as 3e3 or 1-Mar is not taken for one that a program has rewritten."""


class Reading(View):
    written: str
    value: float | str | None
    """Null for missing."""
    count: int


class Understood(View):
    """How one column was read."""

    name: str
    column: str
    readings: list[Reading]
    """The commonest cells, but always with the least and the greatest number."""


def response_columns(design: Design, outcome: str | None = None) -> tuple[list[str], list[str]]:
    """The columns that a response needs, and those that it may have, but for its date."""
    columns = OutcomeColumns.of(design, outcome)
    return columns.needed, [columns.exposure] if columns.exposure else []


def means_no_event(name: str, title: str) -> bool:
    """Whether 1 may well mean no event, in a column so titled. Our own name for it leaves no doubt."""
    return heading(title) != heading(name) and bool(CENSORING.fullmatch(heading(title)))


def tells_period(title: str, counts: Iterable[str]) -> bool:
    """Whether a column so titled seems to say for how long a count, with one of these names, was counted."""
    bare = re.sub(r"[()]", "", heading(title))
    names = "|".join(re.escape(heading(name)) for name in counts)
    return bool(TIME_AT_RISK.fullmatch(bare) or re.fullmatch(f"({names})_?{PERIOD}|{PERIOD}_({names})", bare))


def read_sheet(
    data: bytes,
    titles: Collection[str],
    words: Iterable[str],
    encoding: str | None,
    sheet_name: str | None,
    in_parts: bool = False,
    least_width: int | None = None,
) -> Sheet:
    if len(data) > MAX_TABLE_BYTES:
        raise TooLarge(f"A table may be at most {MAX_TABLE_BYTES >> 20} MB.")
    if data.startswith(b"PK\x03\x04"):
        sheet = read_workbook(data, titles, sheet_name, in_parts, least_width)
    else:
        sheet = read_text(data, titles, words, encoding)
    if not any(sheet.header):
        raise refuse("is empty; send the file itself as the body of the request")
    return sheet


def open_sheet(
    data: bytes,
    design: Design,
    options: TableOptions,
    mapping: Mapping,
    sources: Iterable[Source],
    in_parts: bool = False,
) -> Sheet:
    titles = [title for source in sources for title in titles_of(source)]
    levels = (design.outcome(columns.outcome).levels or () for columns in outcome_columns(design))
    words = chain(titles, design.arms, *design.factors.values(), *levels, *mapping.values.values())
    encoding = mapping.encoding if options.encoding is None else options.encoding
    sheet_name = mapping.sheet if options.sheet is None else options.sheet
    return read_sheet(data, titles, words, encoding, sheet_name, in_parts)


class Table:
    """The wanted columns of a table. Errors gather in `errors` until `finish` raises them.

    With a mapping a patient's rows are merged, and an index is a patient's, unless `merges` is false.
    `also` are titles to keep unread.
    """

    def __init__(
        self,
        data: bytes | Sheet,
        design: Design,
        options: TableOptions,
        required: Sequence[str],
        optional: Sequence[str] = (),
        mapping: Mapping | None = None,
        also: Sequence[str] = (),
        merges: bool = True,
    ) -> None:
        self.design = design
        self._outcomes = outcomes_by_column(design)
        self.options = options
        wanted = (*required, *optional)
        self.errors: list[dict[str, Any]] = []
        #: By index: the column's name, and its error.
        self.faults: dict[int, list[tuple[str, dict[str, Any]]]] = defaultdict(list)
        self.enough_errors: float = ENOUGH_ERRORS
        self._converted: dict[str, list[Any]] = {}
        stated = options.model_dump(include={"dates", "decimal", "encoding", "sheet"}, exclude_none=True)
        self.mapping = (mapping or Mapping()).with_events(design).model_copy(update=stated)

        named = self._named_sources(wanted)
        sources = {name: named.get(name, name) for name in wanted}
        if not isinstance(data, Sheet):
            data = open_sheet(data, design, options, self.mapping, sources.values())
        self.sheet = data
        self.selection = CellSelection(self.sheet, design, sources, self.mapping, merges and mapping is not None)
        self._require([*required, *named])
        self._columns = self.selection.read(also)
        self.ignored = self.selection.ignored
        self._check_headings(wanted)
        self._numbers = self._number_readers()

    def _named_sources(self, wanted: Sequence[str]) -> dict[str, Source]:
        """Those that the mapping or the options name. An option overrides the mapping, and an empty one cancels it."""
        mapping = self.mapping
        options = {name: getattr(self.options, name, None) for name in (*IMPORT_COLUMNS, "happened_at")}
        chosen = {name: title for name, title in options.items() if title}
        for name in chosen:
            if name not in wanted:
                raise Invalid.field(name, "is not a column that this design uses")
        if "event" in chosen and "response" not in chosen and "event" in mapping.implied_events(self.design):
            raise Invalid.field("event", "must be left out, as the mapping tells the event from its dates")
        for name, title in chosen.items():
            if mapping.gives_codes(name) and fold(title) != fold(str(mapping.columns.get(name, name))):
                raise Invalid.field(name, "must be left out, as the mapping's codes for it are those of another column")
        mapped = {name: source for name, source in mapping.columns.items() if getattr(self.options, name, None) != ""}
        return mapped | chosen

    def _source(self, name: str) -> Source:
        return getattr(self.options, name, None) or self.mapping.columns.get(name, name)

    def _require(self, names: Collection[str]) -> None:
        for name, title in self.selection.lacking.items():
            if name in names:
                is_option = name in type(self.options).model_fields and isinstance(self._source(name), str)
                fix = f"; name another with {name}=COLUMN" if is_option else "; a mapping can name another"
                message = self._about(name, f"is not among the columns ({self.sheet.listed}){fix}")
                self.errors.append({"row": self.sheet.header_row, "column": title, "message": message})
        self.finish()

    def _number_readers(self) -> dict[str, cells.Numbers]:
        """A column's own proof of its decimal mark comes first: a typed field can stand beside a calculated one."""
        outcomes = outcome_columns(self.design)
        numeric = [name for columns in outcomes for name in (columns.value, columns.exposure) if name]
        numeric += [covariate.name for covariate in self.design.covariates if isinstance(covariate, Continuous)]
        marks = {name: cells.proven_mark(self._columns[name].cells) for name in numeric if name in self}
        proven = set(marks.values()) - {None}
        if not proven and self.sheet.delimiter == ",":
            proven = {"point"}
        usual = proven.pop() if len(proven) == 1 else None
        return {name: cells.Numbers(self.mapping.decimal, marks.get(name) or usual) for name in self._columns}

    def _check_headings(self, wanted: Sequence[str]) -> None:
        for columns in outcome_columns(self.design):
            lacks_exposure = columns.exposure in wanted and columns.exposure not in self._columns
            if lacks_exposure and self.options.exposure != "":
                self._check_no_exposure_is_ignored(columns)
            if columns.event and columns.event in self:
                self._check_event_is_no_censoring(columns.event)

    def _check_no_exposure_is_ignored(self, columns: OutcomeColumns) -> None:
        naming = f"call it {columns.exposure}" if columns.outcome else "name it with exposure=COLUMN"
        message = f"would be ignored; {naming}, or give an empty exposure= to take all as 1"
        of_further_outcomes = {heading(name) for name, its in self._outcomes.items() if its.outcome}
        covariates = {heading(covariate.name) for covariate in self.design.covariates}
        counts = [columns.value, *titles_of(self._source(columns.value))]
        for title in self.ignored:
            is_period = heading(title) not in covariates and tells_period(title, counts)
            if ("expos" in fold(title) or is_period) and heading(title) not in of_further_outcomes:
                raise refuse(message, row=self.sheet.header_row, column=title)

    def _check_event_is_no_censoring(self, name: str) -> None:
        title = titles_of(self.selection.sources[name])[0]
        is_implied = name in self.mapping.implied_events(self.design)
        if means_no_event(name, title) and not is_implied and not self.mapping.gives_codes(name):
            message = "is named as if 1 meant no event; say what its codes mean, with a mapping's `values`"
            raise refuse(self._about(name, message), row=self.sheet.header_row, column=self._columns[name].title)

    def _about(self, name: str, message: str) -> str:
        """The file's name for a column need not say which outcome it holds."""
        columns = self._outcomes.get(name)
        return f"of the outcome {columns.outcome} {message}" if columns and columns.outcome else message

    @property
    def held(self) -> list[OutcomeColumns]:
        """The outcomes that are read from it."""
        return [columns for columns in outcome_columns(self.design) if columns.value in self]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def rows(self) -> list[int]:
        """As a spreadsheet numbers them. Of a patient's several, the first."""
        return (self._columns.get("patient_id") or next(iter(self._columns.values()))).rows

    def cells(self, name: str) -> list[Any]:
        return self._columns[name].cells if name in self else [""] * len(self)

    def is_stated(self, index: int, name: str) -> bool:
        """Whether a value was written, and is not just what an empty cell means."""
        column = self._columns[name]
        return not (cells.is_missing(column.cells[index]) or cells.is_missing(column.written[index]))

    def gaps(self, name: str) -> list[int]:
        """Where a cell gives no value, and no mapping has said what that means."""
        in_doubt = self.selection.rows_in_doubt(name)
        return [
            index
            for index, (row, cell) in enumerate(zip(self.rows, self.cells(name), strict=True))
            if row in in_doubt and cells.is_missing(cell) and not self.selection.is_absent(cell)
        ]

    def keep(self, indices: Sequence[int]) -> None:
        """Leave the other rows out, before their cells are read."""
        self._columns = {name: column.take(indices) for name, column in self._columns.items()}

    def ignore(self, name: str) -> None:
        self.ignored.append(self._columns.pop(name).title)

    def place(self, index: int, name: str) -> dict[str, Any]:
        return {"row": self._columns[name].rows[index], "column": self._columns[name].title}

    def fault(self, index: int, name: str, message: str) -> None:
        self.errors.append({**self.place(index, name), "message": self._about(name, message)})
        self.faults[index].append((name, self.errors[-1]))
        if len(self.errors) >= self.enough_errors:
            self.finish()

    def finish(self) -> None:
        if self.errors:
            raise Invalid(sorted(self.errors, key=lambda error: error["row"]))

    def convert(self, name: str, read: Callable[[Any], Any]) -> list[Any]:
        """Each cell of a column through `read`, once for each distinct cell; None throughout if there is no column."""
        if name not in self:
            return [None] * len(self)
        seen: dict[Any, Any] = {}
        values: list[Any] = []
        self._converted[name] = values
        for index, cell in enumerate(self.cells(name)):
            try:
                if cell not in seen:
                    seen[cell] = read(cell)
                values.append(seen[cell])
            except ValueError as error:
                self.fault(index, name, message_of(error))
                values.append(WRONG)
        return values

    def _convert_filled(self, name: str, read: Callable[[Any], Any]) -> list[Any]:
        """As `convert`, with None for a missing value."""
        return self.convert(name, lambda cell: None if cells.is_missing(cell) else read(cell))

    def ids(self, is_enrolled: Callable[[str], Any] = lambda _: False) -> list[str]:
        """An id that the trial has already stands as it is written."""
        checked = self.options.ids == "checked"
        return self.convert("patient_id", partial(cells.read_id, self.sheet.guessed_encoding, checked, is_enrolled))

    def names(self, name: str, check: Callable[[Any], Any]) -> list[Any]:
        levels = self.design.arms if name == "arm" else self.design.sites
        return self.convert(name, partial(cells.read_level, check, levels))

    def dates(self, name: str) -> list[str | None]:
        return self._convert_filled(name, lambda cell: dates.past(cells.read_date(cell, self.mapping.dates)))

    def peek_at_dates(self, name: str) -> list[str | None]:
        """As `dates`, but one that cannot be read is None, and no fault."""

        def read(cell: Any) -> str | None:
            try:
                return dates.past(cells.read_date(cell, self.mapping.dates))
            except ValueError:
                return None

        return each_distinct(read, self.cells(name))

    def truths(self, name: str, labels: dict[Any, str] | None = None) -> list[Any]:
        return self.convert(name, cells.Truths(self.cells(name), labels).read)

    def covariates(self) -> list[Values]:
        """Each row's covariates, without those that are missing and may not be."""
        optional = {covariate.name for covariate in self.design.covariates if covariate.if_missing is not None}
        columns = {covariate.name: self.covariate(covariate, covariate.name) for covariate in self.design.covariates}
        return [
            {name: column[index] for name, column in columns.items() if column[index] is not None or name in optional}
            for index in range(len(self))
        ]

    def covariate(self, covariate: Continuous | Categorical, name: str) -> list[Any]:
        if isinstance(covariate, Continuous):
            in_words = all(map(cells.is_word_or_missing, set(self.cells(name))))
            read = cells.Truths(self.cells(name)).read if in_words else self._numbers[name].read
            return self._convert_filled(name, lambda cell: covariate.check(read(cell)))
        if covariate.is_yes_or_no and not self.mapping.gives_codes(name):
            truths = cells.Truths(self.cells(name))
            return self._convert_filled(name, lambda cell: covariate.check(bool(truths.read(cell))))
        return self._levels(name, covariate.levels, covariate.check)

    def _levels(self, name: str, levels: Sequence[str], check: Callable[[Any], str]) -> list[Any]:
        declared = set(map(fold, levels))

        def read(cell: Any) -> Any:
            # A declared level such as "none" or "NA" is that level.
            if cells.is_missing(cell) and fold(cell) not in declared:
                return None
            return cells.read_level(check, levels, cell)

        return self.convert(name, read)

    def _response_column(self, response: Response, name: str, holds: Cell) -> list[Any]:
        if holds == "level":
            return self._levels(name, response.levels or (), partial(response_level, response.kind))
        if holds == "truth":
            return self.truths(name, response.labels)
        return self._convert_filled(name, lambda cell: self._numbers[name].read(cell))

    def outcomes(self, name: str | None = None) -> list[Outcome | None]:
        """Each row's response, to the primary outcome or to a further one; None where it is outstanding."""
        response = self.design.outcome(name)
        kind = response.kind
        columns = OutcomeColumns.of(self.design, name)
        values = self._response_column(response, columns.value, kind.cell)
        extras = [None] * len(values)
        if columns.extra:
            extras = self._response_column(response, columns.extra, kind.extra_cell)
        outcomes: list[Outcome | None] = [None] * len(values)
        for index, (value, extra) in enumerate(zip(values, extras, strict=True)):
            if value is None:
                if columns.event and extra == 1:
                    self._note_missing(index, columns.value, "an event")
                continue
            if value is WRONG or extra is WRONG:
                continue
            if extra is None and columns.extra and columns.extra in self:
                self._note_missing(index, columns.extra, "a response")
                continue
            try:
                outcomes[index] = kind.read(value, **({kind.extra_field: extra} if kind.extra_field else {}))
            except Invalid as invalid:
                for error in invalid.errors:
                    self.fault(index, getattr(columns, error["field"]), error["message"])
        return outcomes

    def _note_missing(self, index: int, name: str, beside: str) -> None:
        """Half a response is a fault, unless a code of the mapping's says that the other half is not known."""
        if not self.selection.is_absent(self.cells(name)[index]):
            self.fault(index, name, f"is missing, but the row has {beside}")

    def understood(self) -> list[Understood]:
        """Of the columns that have been read, but for the ids."""
        return [
            Understood(name=name, column=self._columns[name].title, readings=self._readings(name, values))
            for name, values in self._converted.items()
            if name != "patient_id"
        ]

    def _readings(self, name: str, values: list[Any]) -> list[Reading]:
        readings = zip(self._columns[name].written, values, strict=True)
        counts = Counter((cell, value) for cell, value in readings if value is not WRONG)
        numbers = [(cell, value) for cell, value in counts if isinstance(value, float)]
        numbers.sort(key=lambda reading: reading[1])
        commonest = [reading for reading, _ in counts.most_common(MOST_READINGS)]
        shown = dict.fromkeys([*numbers[:1], *numbers[-1:], *commonest])
        return [Reading(written=cells.shown(cell), value=value, count=counts[cell, value]) for cell, value in shown]
