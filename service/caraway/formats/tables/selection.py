"""From a sheet's rows to one cell for each patient and wanted column, as a mapping says."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from caraway.design import Design
from caraway.design.columns import OutcomeColumns, heading, outcomes_by_column
from caraway.design.fields import fold, listing
from caraway.formats import dates
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Days, Filled, Mapping, Source, cell_for, column_kinds, titles_of
from caraway.formats.tables.sheets import Sheet, refuse
from caraway.formats.tables.workbooks import Unreadable

#: Columns that say of which visit or measurement a row is, in REDCap's, CDISC's and others' files.
VISIT = re.compile(
    r"(redcap_|study_?)?event_?(name|oid)|(redcap_)?repeat_(instrument|instance)|instance_?name|folder(name)?|viscode"
    r"|a?visit(n|_?(name|id|no|num|number|code|label))?|time_?point|atptn?|(param|\w\wtest)(cd)?"
)
#: These may as well say when a patient enrolled, so only a baseline among their values counts.
PERHAPS_VISIT = re.compile(r"day|week|month|period|cycle|wave|session|time|stage|assessment")
MEASUREMENT = re.compile(r"(param|\w\wtest)(cd)?")
BEFORE_TREATMENT = re.compile(r"base_?line|screening")
#: REDCap's boxes read 0 on a form that nobody has opened. The form's status is the next such column.
CHECKBOX = re.compile(r".*(___|\(choice=).*", re.DOTALL)
STATUS = re.compile(r".*_complete|complete\?")


class _Absent(str):
    """Reads as empty, but was a code for a value that exists and is not known."""


ABSENT = _Absent()


class Column(NamedTuple):
    title: str
    #: Each a list with one item for each patient, or without a mapping for each row.
    cells: list[Any]
    rows: list[int]
    #: Before any code was replaced.
    written: list[Any]

    def take(self, indices: Sequence[int]) -> "Column":
        return Column(
            title=self.title,
            cells=[self.cells[index] for index in indices],
            rows=[self.rows[index] for index in indices],
            written=[self.written[index] for index in indices],
        )


def _each_distinct(read: Callable[[Any], Any], column: list[Any]) -> list[Any]:
    """Each cell through `read`, which is called once for each distinct one."""
    readings = {cell: read(cell) for cell in set(column)}
    if all(cell is reading for cell, reading in readings.items()):
        return column
    return [readings[cell] for cell in column]


def _whether_filled(cell: Any) -> Any:
    if cell is ABSENT or type(cell) is Unreadable:
        return cell
    return 0.0 if cells.is_missing(cell) else 1.0


class CellSelection:
    """Columns that the sheet lacks are left out of `sources`, and listed in `lacking` with the title looked for."""

    def __init__(
        self, sheet: Sheet, design: Design, sources: dict[str, Source], mapping: Mapping, merges: bool
    ) -> None:
        self.sheet = sheet
        self.design = design
        self.mapping = mapping
        self._kinds = column_kinds(design)
        self._outcomes = outcomes_by_column(design)
        self.lacking = dict[str, str]()
        for name, source in sources.items():
            for title in titles_of(source):
                if sheet.find(title) is None:
                    self.lacking[name] = title
        self.sources = {name: source for name, source in sources.items() if name not in self.lacking}
        self._merges = merges and "patient_id" in self.sources

    @staticmethod
    def is_absent(cell: Any) -> bool:
        return cell is ABSENT

    def _index(self, title: str) -> int:
        if (index := self.sheet.find(title)) is None:
            message = f"is named by the mapping, but is not among the columns ({self.sheet.listed})"
            raise refuse(message, row=self.sheet.header_row, column=title)
        return index

    def _status_of(self, index: int) -> int | None:
        later = enumerate(self.sheet.header[index:], index)
        return next((place for place, title in later if STATUS.fullmatch(fold(title))), None)

    def read(self, also: Iterable[str] = ()) -> dict[str, Column]:
        """`also` are titles to keep for `raw`. It reads the sheet's rows, so it can be called once."""
        header = self.sheet.header
        titles = [title for source in self.sources.values() for title in titles_of(source)]
        used = {self._index(title) for title in (*titles, *also)}
        used |= {self._index(title) for name in self.sources for title in self.mapping.conditions(name)}
        self.ignored = [title for index, title in enumerate(header) if title and index not in used]
        sources = set(map(self._index, titles))
        self._visits = [
            index
            for index, title in enumerate(map(heading, header))
            if index not in sources and (VISIT.fullmatch(title) or PERHAPS_VISIT.fullmatch(title))
        ]
        statuses = {self._status_of(index) for index in used if CHECKBOX.fullmatch(header[index])}
        self._gather(used | set(self._visits) | {status for status in statuses if status is not None})
        self.groups = self._patients()
        return {name: self._column(name, source) for name, source in self.sources.items()}

    def _gather(self, indices: set[int]) -> None:
        self._rows: list[int] = []
        self._raw: dict[int, list[Any]] = {index: [] for index in indices}
        width = len(self.sheet.header)
        unheaded = False
        for number, row in self.sheet.rows:
            self._rows.append(number)
            unheaded = unheaded or (len(row) > width and any(str(cell).strip() for cell in row[width:]))
            for index, column in self._raw.items():
                column.append(row[index] if index < len(row) else "")
        if unheaded:
            self.ignored.append("(no heading)")
        if not self._rows:
            raise refuse("has no rows under its header (with curl, use --data-binary, as -d drops line ends)")

    def raw(self, title: str) -> list[Any]:
        return self._raw[self._index(title)]

    def _patients(self) -> list[list[int]] | None:
        """Each patient's rows, or None where every row stands alone."""
        if not self._merges:
            return None
        groups = defaultdict(list)
        for index, cell in enumerate(self.raw(str(self.sources["patient_id"]))):
            groups[cells.id_key(cell) or index].append(index)
        return list(groups.values()) if len(groups) < len(self._rows) else None

    def counts(self, name: str) -> list[bool] | None:
        """Whether each row is one from which a column is taken; None if all are."""
        counts = None
        for title, codes in self.mapping.conditions(name).items():
            wanted = set(map(cells.code_of, codes))
            holds = [code in wanted for code in _each_distinct(cells.code_of, self.raw(title))]
            counts = holds if counts is None else [before and now for before, now in zip(counts, holds, strict=True)]
        return counts

    def _levels_of(self, name: str) -> Sequence[str]:
        return self.design.arms if name == "arm" else self.design.factors.get(name, ())

    def _column(self, name: str, source: Source) -> Column:
        if isinstance(source, Days):
            ends = [self._end_date(name, title) for title in source.ends]
            return self._days(self._taken(name, source.start, ruled=False), ends)
        if isinstance(source, Filled):
            column = self._taken(name, source.filled)
            return column._replace(cells=list(map(_whether_filled, column.cells)))
        return self._taken(name, source)

    def _end_date(self, name: str, title: str) -> Column:
        """The date of an event must come from the very rows that tell of the event. Any other is a last contact."""
        columns = self._outcomes.get(name)
        event_name = columns.event if columns else None
        event = self.sources.get(event_name) if event_name else None
        if not event_name or not isinstance(event, Filled):
            return self._taken(name, title)
        if self._index(title) == self._index(event.filled):
            return self._taken(event_name, title)
        return self._taken(name, title, latest=True)

    def _taken(self, name: str, title: str, ruled: bool = True, latest: bool = False) -> Column:
        """One of the file's columns, decoded and merged. Unless it is `ruled`, the mapping's `rows` do not apply."""
        index = self._index(title)
        written = self._raw[index]
        if name == "patient_id":
            column = Column(self.sheet.header[index], written, self._rows, written)
            return column.take([group[0] for group in self.groups]) if self.groups else column
        values = self._decoded(name, self._opened(name, index))
        counts = self.counts(name) if ruled else None
        columns = self._outcomes.get(name) if ruled else None
        if columns and name != columns.value and name not in self.mapping.rows and columns.value in self.sources:
            counts = self._beside_the_response(name, columns, values)
        if counts is not None:
            values = [cell if counted else "" for cell, counted in zip(values, counts, strict=True)]
        if columns and name == columns.value:
            self._check_one_visit(columns, values)
        column = Column(self.sheet.header[index], values, self._rows, written)
        if not self.groups:
            return column
        return self._merged(name, self._latest(column) if latest else column)

    def _latest(self, column: Column) -> Column:
        """Each patient's earlier dates give way to their last. One that cannot be read is left to be refused."""
        values = list(column.cells)
        for group in self.groups or ():
            filled = [index for index in group if not cells.is_missing(values[index])]
            with suppress(ValueError):
                last = max(filled, key=lambda index: cells.read_date(values[index], self.mapping.dates).isoformat())
                for index in set(filled) - {last}:
                    values[index] = ""
        return column._replace(cells=values)

    def _beside_the_response(self, name: str, columns: OutcomeColumns, values: list[Any]) -> list[bool] | None:
        """The response's rows, or for a patient who has this column only in other rows, those."""
        counts = self.counts(columns.value)
        if counts is None or self._is_shared(name, columns):
            return counts
        for group in self.groups or ():
            response_rows = [index for index in group if counts[index]]
            if response_rows and all(cells.is_missing(values[index]) for index in response_rows):
                for index in group:
                    counts[index] = True
        return counts

    def _is_shared(self, name: str, columns: OutcomeColumns) -> bool:
        """Whether another outcome has its date, exposure or event in the same column, so that other rows are its."""
        source = self.sources[name]
        others = (self.mapping.columns.get(other, other) for other, its in self._outcomes.items() if its != columns)
        return isinstance(source, str) and heading(source) in (heading(str(title)) for title in others)

    def _opened(self, name: str, index: int) -> list[Any]:
        """A column, without the unticked boxes of forms that may never have been opened."""
        column = self._raw[index]
        status = self._status_of(index)
        rule = self.mapping.rows.get(name)
        chosen = rule is not None and (not rule or any(STATUS.fullmatch(fold(title)) for title in rule))
        if chosen or not CHECKBOX.fullmatch(self.sheet.header[index]):
            return column
        unknown = Unreadable(
            "is an unticked box, as it would be on a form that nobody has opened; export the form's status too"
        )
        values = list(column)
        for row, code in enumerate(_each_distinct(cells.code_of, column)):
            if code not in (0, "unchecked"):
                continue
            if status is None:
                values[row] = unknown
            elif cells.code_of(self._raw[status][row]) in (0, "incomplete", ""):
                values[row] = ""
        return values

    def _decoded(self, name: str, column: list[Any]) -> list[Any]:
        given = self.mapping.values.get(name, {})
        if not given and not self.mapping.missing:
            return column
        missing = set(map(cells.code_of, self.mapping.missing))
        levels = set(map(cells.code_of, self._levels_of(name)))
        meanings: dict[Any, Any] = dict.fromkeys(missing - levels)
        for code, meaning in given.items():
            try:
                meanings[cells.code_of(code)] = cell_for(self.design, name, meaning)
            except ValueError:
                # An amendment can change the response's labels or its range.
                message = f"gives {name}'s code {code} a meaning that the design no longer takes; store it afresh"
                raise refuse(message, field="mapping") from None
        closed = self._kinds.get(name) in ("level", "truth") and self.mapping.gives_codes(name)
        unknown = Unreadable(f"is not one of the mapping's codes for {name}: {listing(given)}")

        def decode(cell: Any) -> Any:
            if (code := cells.code_of(cell)) in meanings:
                return ABSENT if meanings[code] is None else meanings[code]
            if not closed or isinstance(cell, Unreadable):
                return cell
            return "" if cells.is_missing(cell) else unknown

        # An empty cell is what another form's row leaves, whatever the mapping says of empty cells elsewhere.
        return _each_distinct(lambda cell: cell if cell == "" and self.groups else decode(cell), column)

    def _check_one_visit(self, columns: OutcomeColumns, responses: list[Any]) -> None:
        """Unless the mapping has chosen, a baseline score could pass for a response."""
        chosen = set(map(self._index, self.mapping.conditions(columns.value)))
        if self.mapping.rows.get(columns.value) == {} or not self._visits:
            return
        filled = [row for row, cell in enumerate(responses) if not cells.is_missing(cell)]
        has_follow_ups = self.design.outcome(columns.outcome).kind.has_follow_ups
        for index in self._visits:
            title = self.sheet.header[index]
            # A response that has follow-ups may be one to any visit.
            any_visit_serves = has_follow_ups and not MEASUREMENT.fullmatch(heading(title))
            if index in chosen or any_visit_serves:
                continue
            # The first row of each.
            visits = {cells.code_of(self._raw[index][row]): row for row in filled[::-1]}
            early = [row for visit, row in visits.items() if BEFORE_TREATMENT.search(heading(str(visit)))]
            if early or (len(visits) > 1 and VISIT.fullmatch(heading(title))):
                what = "visits or measurements of more than one kind" if len(visits) > 1 else "a visit before treatment"
                shown = f"the outcome {columns.outcome}" if columns.outcome else "responses"
                message = f"shows {shown} from {what}; say which rows count, with a mapping's `rows`"
                raise refuse(message, row=self._rows[min(early or sorted(visits.values())[1:])], column=title)

    def _merged(self, name: str, column: Column) -> Column:
        """One cell for each patient: the one value that their rows hold. A second value is made unreadable."""
        levels = set(map(fold, self._levels_of(name)))

        def code_if_filled(cell: Any) -> Any:
            return None if cells.is_missing(cell) and fold(cell) not in levels else cells.code_of(cell)

        codes = _each_distinct(code_if_filled, column.cells)
        values = list(column.cells)
        chosen = []
        for group in self.groups or ():
            filled = [index for index in group if codes[index] is not None]
            if not filled:
                absent = (index for index in group if values[index] is ABSENT)
                chosen.append(next(absent, group[0]))
                continue
            first = filled[0]
            differing = next((index for index in filled if codes[index] != codes[first]), None)
            if differing is None:
                chosen.append(first)
            else:
                why = f"differs from this patient's in row {column.rows[first]}; a mapping's `rows` can choose"
                values[differing] = Unreadable(why)
                chosen.append(differing)
        return column._replace(cells=values).take(chosen)

    def _days(self, start: Column, ends: list[Column]) -> Column:
        days: list[Any] = []
        rows = []
        for index, first in enumerate(start.cells):
            # A date that is known to be missing must not give way to the next.
            dated = (end for end in ends if end.cells[index] is ABSENT or not cells.is_missing(end.cells[index]))
            end = next(dated, ends[0])
            try:
                days.append(self._between(start, first, end.cells[index]))
            except ValueError as error:
                days.append(Unreadable(str(error)))
            rows.append(end.rows[index])
        return Column(" or ".join(end.title for end in ends), days, rows, days)

    def _between(self, start: Column, first: Any, last: Any) -> float | str:
        if cells.is_missing(last):
            return ""
        if cells.is_missing(first):
            raise ValueError(f"is filled, but {start.title}, from which its days count, is not")
        try:
            since = cells.read_date(first, self.mapping.dates)
        except ValueError as error:
            raise ValueError(f"counts from {start.title}, which {error}") from None
        until = cells.read_date(last, self.mapping.dates)
        dates.past(until)
        days = dates.days_between(since, until)
        if days < 0:
            raise ValueError(f"is before {start.title}")
        return days
