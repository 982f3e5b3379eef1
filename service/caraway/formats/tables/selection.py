"""From a sheet's rows to one cell for each patient and wanted column, as a mapping says."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from caraway.design import Design
from caraway.design.columns import OutcomeColumns, heading, outcomes_by_column
from caraway.design.fields import fold, listing
from caraway.formats.tables import cells, times
from caraway.formats.tables.columns import ABSENT, Column, each_distinct
from caraway.formats.tables.mappings import Days, Filled, Mapping, Source, cell_for, column_kinds, titles_of
from caraway.formats.tables.sheets import Sheet, refuse
from caraway.formats.tables.statuses import CHECKBOX, is_status, is_unfinished, objections, status_after, statuses_of
from caraway.formats.tables.visits import Visits
from caraway.formats.tables.workbooks import Dated, Unreadable

EMPTY_OF_ANY_FORM = Unreadable(
    "is empty, which has a meaning in the mapping, but so is another form's row; say which rows count, with a "
    "mapping's `rows`"
)
EMPTY_OR_MISSING = Unreadable(
    "could mean the same as an empty cell, or a value that is not known; list its code in the mapping's "
    "`not_applicable` or `missing`"
)


def _code_of(cell: Any) -> Any:
    """A code such as Castor's 2996-01-01 may be a workbook's date."""
    return cells.code_of(cells.shown(cell) if isinstance(cell, Dated) else cell)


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

    def read(self, also: Iterable[str] = ()) -> dict[str, Column]:
        """`also` are titles to keep for `raw`. It reads the sheet's rows, so it can be called once."""
        header = self.sheet.header
        titles = [title for source in self.sources.values() for title in titles_of(source)]
        used = {self._index(title) for title in (*titles, *also)}
        used |= {self._index(title) for name in self.sources for title in self.mapping.conditions(name)}
        self.ignored = [title for index, title in enumerate(header) if title and index not in used]
        sources = set(map(self._index, titles))
        has_responses = any(columns.value in self.sources for columns in self._outcomes.values())
        self._visits = Visits(header, set(range(len(header))) - sources if has_responses else ())
        self._gather(used | self._statuses(used))
        self.groups = self._patients()
        columns = {name: self._column(name, source) for name, source in self.sources.items()}
        for name, source in self.sources.items():
            if isinstance(source, Filled) and (outcome := self._outcomes.get(name)):
                time = columns.get(outcome.value) if name == outcome.event else None
                columns[name] = times.unless_only_events(columns[name], time)
        return columns

    def _statuses(self, used: set[int]) -> set[int]:
        """The columns that say whether an unticked box or an empty cell is an answer."""
        header = self.sheet.header
        statuses = {status_after(header, index) for index in used if CHECKBOX.fullmatch(header[index])}
        for name, source in self.sources.items():
            if isinstance(source, str) and self._meaning_of_empty(name) is not None:
                statuses.update(statuses_of(header, self._index(source)))
        return {status for status in statuses if status is not None}

    def _gather(self, indices: set[int]) -> None:
        self._rows: list[int] = []
        self._raw: dict[int, list[Any]] = {index: [] for index in indices}
        width = len(self.sheet.header)
        unheaded = False
        for number, row in self.sheet.rows:
            self._visits.watch(len(self._rows), row)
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
            holds = [code in wanted for code in each_distinct(cells.code_of, self.raw(title))]
            counts = holds if counts is None else [before and now for before, now in zip(counts, holds, strict=True)]
        return counts

    def rows_in_doubt(self, name: str) -> set[int]:
        """Of each patient whose cell might be an answer if it is empty, the number of the first row."""
        if "" in self._meanings(name):
            return set()
        counts = self.counts(name)
        groups = self.groups or [[row] for row in range(len(self._rows))]
        return {self._rows[group[0]] for group in groups if counts is None or any(counts[row] for row in group)}

    def _levels_of(self, name: str) -> Sequence[str]:
        return self.design.arms if name == "arm" else self.design.factors.get(name, ())

    def _column(self, name: str, source: Source) -> Column:
        if isinstance(source, Days):
            return self._days(name, source)
        if isinstance(source, Filled):
            return times.any_filled([self._sign(name, source, title) for title in source.titles])
        return self._taken(name, source)

    def _sign(self, name: str, source: Filled, title: str) -> Column:
        """A column that tells of an event by being filled. One of a list may tell of several, in a row each."""
        return self._taken(name, title, pick=min if isinstance(source.filled, list) else None)

    def _days(self, name: str, source: Days) -> Column:
        start = self._taken(name, source.start, ruled=False)
        columns = self._outcomes.get(name)
        event_name = columns.event if columns and name == columns.value else None
        event = self.sources.get(event_name) if event_name else None
        flagged = event.titles if isinstance(event, Filled) else []
        events: Sequence[int] = range(len(source.events))
        if source.to and event_name:
            events = times.events_among(source.ends, flagged)

        ends = []
        for place, title in enumerate(source.ends):
            # The date of an event must come from the very rows that tell of the event.
            if event_name and isinstance(event, Filled) and self._index(title) in map(self._index, flagged):
                ends.append(self._sign(event_name, event, title))
            elif flagged or source.earliest:
                ends.append(self._taken(name, title, pick=min if place in events else max))
            else:
                ends.append(self._taken(name, title))
        spans = times.Times(start, ends, events, self.mapping.dates)
        if source.earliest:
            return spans.to_the_earliest()
        return spans.to_the_first_filled(self._column(event_name, event) if event_name and event and flagged else None)

    def _taken(self, name: str, title: str, ruled: bool = True, pick: Callable[..., int] | None = None) -> Column:
        """One of the file's columns, decoded and merged. Unless it is `ruled`, the mapping's `rows` do not apply.

        `pick` is `min` or `max`, where a patient may have several dates.
        """
        index = self._index(title)
        written = self._raw[index]
        if name == "patient_id":
            column = Column(self.sheet.header[index], written, self._rows, written)
            return column.take([group[0] for group in self.groups]) if self.groups else column
        values = self._decoded(name, self._opened(name, index))
        counts = self.counts(name) if ruled else None
        columns = self._outcomes.get(name) if ruled else None
        if columns and name != columns.value and name not in self.mapping.rows and columns.value in self.sources:
            counts = self._rows_of_events(columns) if pick is min else self._beside_the_response(name, columns, values)
        if counts is not None:
            values = [cell if counted else "" for cell, counted in zip(values, counts, strict=True)]
        values = self._with_empty_meant(name, index, values, counts)
        if columns and name == columns.value:
            self._check_one_visit(columns, values)
        column = Column(self.sheet.header[index], values, self._rows, written)
        if not self.groups:
            return column
        return self._merged(name, self._one_date(column, pick) if pick else column)

    def _one_date(self, column: Column, pick: Callable[..., int]) -> Column:
        """Each patient's other dates give way to the one picked. One that cannot be read is left to be refused."""
        values = list(column.cells)
        for group in self.groups or ():
            filled = [index for index in group if not cells.is_missing(values[index])]
            with suppress(ValueError):
                kept = pick(filled, key=lambda index: cells.read_date(values[index], self.mapping.dates).isoformat())
                for index in set(filled) - {kept}:
                    values[index] = ""
        return column._replace(cells=values)

    def _rows_of_events(self, columns: OutcomeColumns) -> list[bool] | None:
        """All the rows of a patient who has one of the response's, and any row of another form."""
        counts = self.counts(columns.value)
        if counts is None:
            return None
        asked = [self.raw(title) for title in self.mapping.conditions(columns.value)]
        for group in self.groups or [[row] for row in range(len(counts))]:
            is_followed = any(counts[row] for row in group)
            for row in group:
                counts[row] = is_followed or all(cells.is_missing(column[row]) for column in asked)
        return counts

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
        status = status_after(self.sheet.header, index)
        rule = self.mapping.rows.get(name)
        chosen = rule is not None and (not rule or any(map(is_status, rule)))
        if chosen or not CHECKBOX.fullmatch(self.sheet.header[index]):
            return column
        unknown = Unreadable(
            "is an unticked box, as it would be on a form that nobody has opened; export the form's status too"
        )
        values = list(column)
        for row, code in enumerate(each_distinct(cells.code_of, column)):
            if code not in (0, "unchecked"):
                continue
            if status is None:
                values[row] = unknown
            elif is_unfinished(self.sheet.header[status], self._raw[status][row]):
                values[row] = ""
        return values

    def _meanings(self, name: str) -> dict[Any, Any]:
        """The cell that each of the mapping's codes stands for in a column; None for a missing value."""
        levels = set(map(cells.code_of, self._levels_of(name)))
        meanings: dict[Any, Any] = dict.fromkeys(set(map(cells.code_of, self.mapping.missing)) - levels)
        meanings |= dict.fromkeys(set(map(cells.code_of, self.mapping.not_applicable)) - levels, "")
        for code, meaning in self.mapping.values.get(name, {}).items():
            try:
                meanings[cells.code_of(code)] = cell_for(self.design, name, meaning)
            except ValueError:
                # An amendment can change the response's labels or its range.
                message = f"gives {name}'s code {code} a meaning that the design no longer takes; store it afresh"
                raise refuse(message, field="mapping") from None
        return meanings

    def _meaning_of_empty(self, name: str) -> Any:
        meaning = self._meanings(name).get("")
        return None if meaning == "" else meaning

    def _decoded(self, name: str, column: list[Any]) -> list[Any]:
        """Empty cells stay so, as their meaning depends on their rows."""
        meanings = self._meanings(name)
        if not meanings:
            return column
        empty_is_meant = self._meaning_of_empty(name) is not None
        closed = self._kinds.get(name) in ("level", "truth") and self.mapping.gives_codes(name)
        codes = listing(code or "an empty cell" for code in self.mapping.values.get(name, {}))
        unknown = Unreadable(f"is not one of the mapping's codes for {name}: {codes}")

        def decode(cell: Any) -> Any:
            code = _code_of(cell)
            # Among a patient's several rows, an empty cell is what another form's row leaves.
            if code == "" and (self.groups or empty_is_meant):
                return ""
            if code in meanings:
                return ABSENT if meanings[code] is None else meanings[code]
            if empty_is_meant and cells.is_missing(cell):
                return EMPTY_OR_MISSING
            if not closed or isinstance(cell, Unreadable):
                return cell
            return "" if cells.is_missing(cell) else unknown

        return each_distinct(decode, column)

    def _with_empty_meant(self, name: str, index: int, values: list[Any], counts: list[bool] | None) -> list[Any]:
        """An empty cell takes its meaning in a row that counts, on a finished form, if no such row holds anything."""
        meaning = self._meaning_of_empty(name)
        if meaning is None:
            return values
        header = self.sheet.header
        is_response = name in self._outcomes and name == self._outcomes[name].value
        if is_response and self.groups and name not in self.mapping.rows and status_after(header, index) is None:
            meaning = EMPTY_OF_ANY_FORM
        by_status = self._objections(name, index)
        as_empty = {"", *(code for code, cell in self._meanings(name).items() if cell == "")}
        codes = each_distinct(_code_of, self._raw[index])
        values = list(values)
        for group in self.groups or [[row] for row in range(len(values))]:
            if any(values[row] is ABSENT or values[row] != "" for row in group):
                continue
            for row in group:
                if codes[row] in as_empty and (counts is None or counts[row]):
                    values[row] = next((status[row] for status in by_status if status[row] is not None), meaning)
        return values

    def _objections(self, name: str, index: int) -> list[list[Any]]:
        """A mapping that chooses rows by a status has said which forms are finished."""
        header = self.sheet.header
        statuses = statuses_of(header, index)
        if any(is_status(title) or self._index(title) in statuses for title in self.mapping.conditions(name)):
            return []
        return [objections(header[status], self._raw[status], stands_after=status > index) for status in statuses]

    def _check_one_visit(self, columns: OutcomeColumns, responses: list[Any]) -> None:
        """Unless the mapping has chosen, a baseline score could pass for a response."""
        if self.mapping.rows.get(columns.value) == {}:
            return
        chosen = {self._index(title): codes for title, codes in self.mapping.conditions(columns.value).items()}
        filled = [row for row, is_missing in enumerate(each_distinct(cells.is_missing, responses)) if not is_missing]
        # A response that has follow-ups may be one to any visit.
        if doubt := self._visits.doubt(filled, chosen, self.design.outcome(columns.outcome).kind.has_follow_ups):
            shown = f"the outcome {columns.outcome}" if columns.outcome else "responses"
            message = f"shows {shown} from {doubt.what}; say which rows count, with a mapping's `rows`"
            raise refuse(message, row=self._rows[doubt.row], column=self.sheet.header[doubt.column])

    def _merged(self, name: str, column: Column) -> Column:
        """One cell for each patient: the one value that their rows hold. A second value is made unreadable."""
        levels = set(map(fold, self._levels_of(name)))

        def code_if_filled(cell: Any) -> Any:
            return None if cells.is_missing(cell) and fold(cell) not in levels else cells.code_of(cell)

        codes = each_distinct(code_if_filled, column.cells)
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
