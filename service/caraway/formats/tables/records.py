"""From a table to patients, responses or covariates, checked against a design."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Literal

from pydantic import ConfigDict

from caraway.design import Categorical, Continuous, Design, Outcome
from caraway.design.covariates import IMPORT_COLUMNS
from caraway.design.fields import Strict, fold
from caraway.design.trial import Values
from caraway.errors import Invalid, TooLarge
from caraway.formats import dates
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Mapping, Source, Text, titles_of
from caraway.formats.tables.selection import Selection
from caraway.formats.tables.sheets import MAX_TABLE_BYTES, Sheet, heading, read_text, refuse
from caraway.formats.tables.workbooks import read_workbook
from caraway.formats.views import View

#: Stands for a cell that has been reported as wrong.
WRONG: Any = object()
ENOUGH_ERRORS = 1000
MOST_READINGS = 12
#: In a column so named, 1 may well mean that there was no event.
CENSORING = re.compile(r".*(cens|cnsr|alive|living|free|lost|ongoing).*|(.*_)?(not?_.*|noevent|surviv(ed|or|ing|al))")


class TableOptions(Strict):
    model_config = ConfigDict(strict=False)  # query parameters are text

    patient_id: str | None = None
    """The column of patient ids, if it has another name."""
    response: str | None = None
    """The column of responses, if it has another name."""
    exposure: str | None = None
    """The column of exposures, if it has another name."""
    event: str | None = None
    """The column of event indicators, if it has another name."""
    happened_at: Text | None = None
    """The column of dates, if it has another name: of randomisation in an import, and of the response in a batch."""
    encoding: str | None = None
    """The text encoding, needed only where the file leaves it ambiguous."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, needed only where the file leaves it ambiguous."""
    dates: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first, in dates that end with the year."""
    sheet: str | None = None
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


def response_columns(design: Design) -> tuple[list[str], list[str]]:
    """The columns that a response needs, and those that it may have."""
    extra = design.response.distribution.extra
    return ["response", "event"] if extra == "event" else ["response"], ["exposure"] if extra == "exposure" else []


def read_sheet(
    data: bytes, titles: Collection[str], words: Iterable[str], encoding: str | None, sheet: str | None
) -> Sheet:
    if len(data) > MAX_TABLE_BYTES:
        raise TooLarge(f"A table may be at most {MAX_TABLE_BYTES >> 20} MB.")
    found = (
        read_workbook(data, titles, sheet)
        if data.startswith(b"PK\x03\x04")
        else read_text(data, titles, words, encoding)
    )
    if not any(found.header):
        raise refuse("is empty; send the file itself as the body of the request")
    return found


class Table:
    """The wanted columns of a table. Errors gather in `errors` until `finish` raises them.

    With a mapping a patient's rows are merged, and an index is a patient's. `also` are titles to keep unread.
    """

    def __init__(
        self,
        data: bytes,
        design: Design,
        options: TableOptions,
        required: Sequence[str],
        optional: Sequence[str] = (),
        mapping: Mapping | None = None,
        also: Sequence[str] = (),
    ) -> None:
        self.design = design
        self.options = options
        wanted = (*required, *optional)
        self.errors: list[dict[str, Any]] = []
        #: By index: the column's name, and its error.
        self.faults: dict[int, list[tuple[str, dict[str, Any]]]] = defaultdict(list)
        self.enough_errors: float = ENOUGH_ERRORS
        self._converted: dict[str, list[Any]] = {}
        chosen = {
            name: getattr(options, name) for name in (*IMPORT_COLUMNS, "happened_at") if getattr(options, name, None)
        }
        for name in chosen.keys() - set(wanted):
            raise Invalid.field(name, "is not a column that this design uses")
        for name, title in chosen.items():
            if mapping and mapping.gives_codes(name) and fold(title) != fold(str(mapping.columns.get(name, name))):
                raise Invalid.field(name, "must be left out, as the mapping's codes for it are those of another column")
        stated = options.model_dump(include={"dates", "decimal", "encoding", "sheet"}, exclude_none=True)
        self.mapping = (mapping or Mapping()).model_copy(update=stated)
        named = {
            name: source for name, source in self.mapping.columns.items() if getattr(options, name, None) != ""
        } | chosen
        sources: dict[str, Source] = {name: named.get(name, name) for name in wanted}
        titles = [title for source in sources.values() for title in titles_of(source)]
        words = chain(
            titles, design.arms, *design.factors.values(), design.response.levels or (), *self.mapping.values.values()
        )
        self.sheet = read_sheet(data, titles, words, self.mapping.encoding, self.mapping.sheet)
        self.selection = Selection(self.sheet, design, sources, self.mapping, merges=mapping is not None)
        for name, title in self.selection.lacking.items():
            if name in required or name in named:
                fix = f"; name another with {name}=COLUMN" if name in IMPORT_COLUMNS else "; a mapping can name another"
                message = f"is not among the columns ({self.sheet.listed}){fix}"
                self.errors.append({"row": self.sheet.header_row, "column": title, "message": message})
        self.finish()
        self._columns = self.selection.read(also)
        self.ignored = self.selection.ignored
        self._check_headings(wanted)
        numeric = ["response", "exposure", *(each.name for each in design.covariates if isinstance(each, Continuous))]
        marks = {name: cells.proven_mark(self._columns[name].cells) for name in numeric if name in self._columns}
        # A column's own proof comes first: a typed field can stand beside a calculated one.
        proven = set(marks.values()) - {None} or {"point" if self.sheet.delimiter == "," else None}
        usual: Any = proven.pop() if len(proven) == 1 else None
        self._numbers = {name: cells.Numbers(self.mapping.decimal, marks.get(name) or usual) for name in self._columns}

    def _check_headings(self, wanted: Sequence[str]) -> None:
        row = self.sheet.header_row
        for name in self.ignored if "exposure" in wanted and "exposure" not in self else ():
            if "expos" in fold(name) and self.options.exposure != "":
                message = "would be ignored; name it with exposure=COLUMN, or give an empty exposure= to take all as 1"
                raise refuse(message, row=row, column=name)
        source = self.selection.sources.get("event")
        if source and CENSORING.fullmatch(heading(titles_of(source)[0])) and not self.mapping.gives_codes("event"):
            message = "is named as if 1 meant no event; say what its codes mean, with a mapping's `values`"
            raise refuse(message, row=row, column=self._columns["event"].title)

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

    def keep(self, indices: Sequence[int]) -> None:
        """Leave the other rows out, before their cells are read."""
        self._columns = {name: column.take(indices) for name, column in self._columns.items()}

    def ignore(self, name: str) -> None:
        self.ignored.append(self._columns.pop(name).title)

    def place(self, index: int, name: str) -> dict[str, Any]:
        return {"row": self._columns[name].rows[index], "column": self._columns[name].title}

    def fault(self, index: int, name: str, message: str) -> None:
        self.errors.append({**self.place(index, name), "message": message})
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
        values = self._converted[name] = []
        for index, cell in enumerate(self.cells(name)):
            try:
                if cell not in seen:
                    seen[cell] = read(cell)
                values.append(seen[cell])
            except ValueError as error:
                self.fault(index, name, error.errors[0]["message"] if isinstance(error, Invalid) else str(error))
                values.append(WRONG)
        return values

    def ids(self, known: Callable[[str], Any] = lambda _: False) -> list[str]:
        """An id that is `known` to the trial stands as it is written."""
        checked = self.options.ids == "checked"
        return self.convert("patient_id", partial(cells.read_id, self.sheet.guessed_encoding, checked, known))

    def names(self, name: str, check: Callable[[Any], Any]) -> list[Any]:
        levels = self.design.arms if name == "arm" else self.design.sites
        return self.convert(name, partial(cells.read_level, check, levels))

    def dates(self, name: str) -> list[str | None]:
        return self.convert(
            name, lambda cell: None if cells.is_missing(cell) else dates.past(cells.read_date(cell, self.mapping.dates))
        )

    def truths(self, name: str, labels: dict[Any, str] | None = None) -> list[Any]:
        return self.convert(name, cells.Truths(self.cells(name), labels).read)

    def covariates(self) -> list[Values]:
        """Each row's covariates, without those that are missing and may not be."""
        optional = {each.name for each in self.design.covariates if each.if_missing is not None}
        columns = {each.name: self.covariate(each, each.name) for each in self.design.covariates}
        return [
            {name: column[index] for name, column in columns.items() if column[index] is not None or name in optional}
            for index in range(len(self))
        ]

    def covariate(self, covariate: Continuous | Categorical, name: str) -> list[Any]:
        column = self.cells(name)
        read: Callable[[Any], Any] = self._numbers[name].read
        if isinstance(covariate, Categorical):
            # A declared level such as "none" or "NA" is that level.
            declared = set(map(fold, covariate.levels))
            level = partial(cells.read_level, covariate.check, covariate.levels)
            if not covariate.is_yes_or_no or self.mapping.gives_codes(name):
                return self.convert(
                    name, lambda cell: None if cells.is_missing(cell) and fold(cell) not in declared else level(cell)
                )
            truths = cells.Truths(column)
            return self.convert(
                name, lambda cell: None if cells.is_missing(cell) else covariate.check(bool(truths.read(cell)))
            )
        if all(
            isinstance(cell, str) and (cells.code_of(cell) in cells.WORDS or cells.is_missing(cell))
            for cell in set(column)
        ):
            read = cells.Truths(column).read
        return self.convert(name, lambda cell: None if cells.is_missing(cell) else covariate.check(read(cell)))

    def _measured(self, name: str) -> list[Any]:
        return self.convert(name, lambda cell: None if cells.is_missing(cell) else self._numbers[name].read(cell))

    def outcomes(self) -> list[Outcome | None]:
        """Each row's response; None where it is outstanding."""
        response = self.design.response
        extra = response.distribution.extra
        if response.scale:
            values = self.covariate(response.scale, "response")
        elif response.family == "binomial":
            values = self.truths("response", response.labels)
        else:
            values = self._measured("response")
        extras = self.truths("event", response.labels) if extra == "event" else self._measured("exposure")
        found: list[Outcome | None] = [None] * len(values)
        for index, (value, second) in enumerate(zip(values, extras, strict=True)):
            if (
                value is None
                and extra == "event"
                and second == 1
                and not self.selection.is_absent(self.cells("response")[index])
            ):
                self.fault(index, "response", "is missing, but the row has an event")
            if value is None or value is WRONG or second is WRONG:
                continue
            if second is None and extra and extra in self:
                if not self.selection.is_absent(self.cells(extra)[index]):
                    self.fault(index, extra, "is missing, but the row has a response")
                continue
            try:
                found[index] = response.check(value, **({extra: second} if extra else {}))
            except Invalid as invalid:
                for error in invalid.errors:
                    self.fault(index, "response" if error["field"] == "value" else error["field"], error["message"])
        return found

    def understood(self) -> list[Understood]:
        """Of the columns that have been read, but for the ids."""
        return [
            Understood(name=name, column=self._columns[name].title, readings=self._readings(name, values))
            for name, values in self._converted.items()
            if name != "patient_id"
        ]

    def _readings(self, name: str, values: list[Any]) -> list[Reading]:
        counts = Counter(each for each in zip(self._columns[name].written, values, strict=True) if each[1] is not WRONG)
        numbers = sorted((each for each in counts if isinstance(each[1], float)), key=lambda each: each[1])
        shown = dict.fromkeys([*numbers[:1], *numbers[-1:], *(each for each, _ in counts.most_common(MOST_READINGS))])
        return [Reading(written=cells.shown(cell), value=value, count=counts[cell, value]) for cell, value in shown]
