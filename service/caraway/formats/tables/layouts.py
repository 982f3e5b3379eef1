"""Where a table has each outcome, in a trial with several.

A wide table has columns of each outcome's own name. A long one has a column that names each row's outcome. A table of
one outcome may use the primary's column names, if the sender says which outcome it holds.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from caraway.design import Design
from caraway.design.columns import OutcomeColumns, heading, outcome_columns
from caraway.design.covariates import IMPORT_COLUMNS
from caraway.design.fields import listing
from caraway.errors import Invalid
from caraway.formats.tables import cells
from caraway.formats.tables.mappings import Days, Mapping, titles_of
from caraway.formats.tables.records import ENOUGH_ERRORS, Table, TableOptions, open_sheet
from caraway.formats.tables.sheets import Row, refuse

#: What people, CDISC, pandas and R call a column that names each row's outcome.
NAMING = re.compile(
    r"(outcome|end_?point|measure|measurement|variable)s?(_?(name|type))?|name|type|param(cd)?|\w\wtest(cd)?"
)
#: For each part of a response: the option that names its column, and its titles in a table of one outcome.
PLAIN_TITLES = {
    "value": ("response", ["response"]),
    "exposure": ("exposure", ["exposure"]),
    "event": ("event", ["event"]),
    "happened_at": ("happened_at", ["response_happened_at", "happened_at"]),
}


class NamingColumn(NamedTuple):
    """The column of a long table that names each row's outcome."""

    title: str
    #: What is written in it for each outcome that it names.
    codes: dict[OutcomeColumns, list[str]]
    #: The first row that names a further outcome, or one that the trial does not have.
    row: int


class OutcomeLayout:
    """Opens a sheet and looks at it, before its columns are chosen. `others` are those wanted beside the outcomes'."""

    def __init__(
        self, data: bytes, design: Design, options: TableOptions, mapping: Mapping | None, others: Sequence[str]
    ) -> None:
        self.design = design
        self.options = options
        self.is_mapped = mapping is not None
        self.mapping = (mapping or Mapping()).with_events(design)
        self.primary, *self.further = self.outcomes = outcome_columns(design)
        names = [*others, *(name for columns in self.outcomes for name in columns.names)]
        sources = [self._option(name) or self.mapping.columns.get(name, name) for name in names]
        # With only an id beside the outcomes, a workbook may well have a sheet for each.
        self.sheet = open_sheet(data, design, options, self.mapping, sources, in_parts=len(others) == 1)
        titles = [title for source in sources for title in titles_of(source)]
        titles += [title for rule in self.mapping.rows.values() for title in rule]
        self._accounted_for = set(map(heading, titles))
        #: Kept only if a column may name outcomes.
        self._rows: list[Row] = []

    def _option(self, name: str) -> str | None:
        return getattr(self.options, name, None) if name in (*IMPORT_COLUMNS, "happened_at") else None

    def _has(self, title: str) -> bool:
        return self.sheet.find(title) is not None

    def _refusal(self, column: str, message: str) -> Invalid:
        return refuse(message, row=self.sheet.header_row, column=column)

    # A wide table.

    def _holds(self, columns: OutcomeColumns) -> bool:
        """Whether an outcome has columns of its own. A mapped date does not count, as it may be any visit's."""
        if self.mapping.gives_away(columns):
            return False
        sources = [self.mapping.columns.get(name, name) for name in (columns.value, columns.extra) if name]
        titles = [source.ends[0] if isinstance(source, Days) else titles_of(source)[0] for source in sources]
        if columns.outcome and columns.happened_at:
            titles.append(columns.happened_at)
        # Without `response`, a column `event` or `exposure` is likelier another outcome's.
        return any(map(self._has, titles if columns.outcome else titles[:1]))

    def further_held(self) -> list[OutcomeColumns]:
        held = list(filter(self._holds, self.further))
        for columns in held:
            self._check_not_the_primary(columns)
            if not self.is_mapped:
                self._check_exposure_is_not_shared(columns)
        return held

    def _check_not_the_primary(self, columns: OutcomeColumns) -> None:
        if self.options.response and heading(self.options.response) == heading(columns.value):
            message = f"names the column of the outcome {columns.outcome}, which is read as that one; leave it out"
            raise Invalid.field("response", message)

    def _check_exposure_is_not_shared(self, columns: OutcomeColumns) -> None:
        if not columns.exposure or self._has(columns.exposure) or self.options.exposure == "":
            return
        if self.primary.exposure and self._has(title := self.options.exposure or "exposure"):
            message = (
                f"is the primary response's alone; give the outcome {columns.outcome} a column {columns.exposure}, or "
                "an empty exposure= to take its exposures as 1"
            )
            raise self._refusal(title, message)

    # A long table.

    def naming_column(self) -> NamingColumn | None:
        header = self.sheet.header
        places = [
            place
            for place, title in enumerate(map(heading, header))
            if NAMING.fullmatch(title) and title not in self._accounted_for
        ]
        if not places:
            return None
        self._rows = list(self.sheet.rows)
        self.sheet.rows = iter(self._rows)
        places.sort(key=lambda place: heading(header[place]) != "outcome")
        return next(filter(None, map(self._naming, places)), None)

    def _cells(self, place: int) -> list[tuple[int, Any]]:
        return [(number, row[place] if place < len(row) else "") for number, row in self._rows]

    def _names(self) -> dict[str, OutcomeColumns]:
        names = {heading(columns.value): columns for columns in self.outcomes}
        # Our own export has a column `outcome`, which holds the primary's title in every row.
        title = heading(self.design.response.title("response"))
        if title not in names or any(map(self._holds, self.further)):
            names[title] = self.primary
        return names

    def _naming(self, place: int) -> NamingColumn | None:
        title = self.sheet.header[place]
        names = self._names()
        first_rows = {cell: number for number, cell in reversed(self._cells(place))}
        codes: dict[OutcomeColumns, list[str]] = {}
        # Beside columns of the outcomes' own, an empty cell leaves no doubt.
        is_wide = any(map(self._holds, self.further))
        telling = []
        for cell, number in first_rows.items():
            columns = names.get(heading(cells.DEFUSED.sub(r"\1", cells.shown(cell))))
            if columns:
                codes.setdefault(columns, []).append(cells.text_of(cell))
            is_unknown = columns is None and not (is_wide and cells.is_missing(cell))
            if columns in self.further or (is_unknown and self._must_name(title)):
                telling.append(number)
        return NamingColumn(title, codes, min(telling)) if telling else None

    def _must_name(self, title: str) -> bool:
        """Whether a column's words are taken for outcomes even if they are none of the trial's."""
        return heading(title) == "outcome" and not self.mapping.rows

    def refuse_long_table(self, remedy: str) -> None:
        if naming := self.naming_column():
            message = f"seems to name each row's outcome; {remedy}. If it holds something else, rename it"
            raise refuse(message, row=naming.row, column=naming.title)

    def _long(self, naming: NamingColumn, only: OutcomeColumns | None) -> Table:
        if self.is_mapped or any(map(self._holds, self.further)):
            remedy = (
                "choose each outcome's rows by it, in the mapping's `rows`"
                if self.is_mapped
                else "a table cannot also have columns of the outcomes' names"
            )
            self.refuse_long_table(remedy)
        self._check_rows(naming, only)
        held = [columns for columns in self.outcomes if columns in naming.codes]
        sources = {name: title for columns in held for name, title in self._plain_sources(columns).items()}
        rows = {columns.value: {naming.title: naming.codes[columns]} for columns in held}
        return self._table(held, self.mapping.model_copy(update={"columns": sources, "rows": rows}))

    def _check_rows(self, naming: NamingColumn, only: OutcomeColumns | None) -> None:
        """A row must name an outcome, and fill no cell that its outcome does not use."""
        named = {code: columns for columns, codes in naming.codes.items() for code in codes}
        known = listing(columns.value for columns in self.outcomes)
        filled = {part: self._rows_with(part) for part in ("value", "exposure", "event")}
        errors = []
        for number, cell in self._cells(self.sheet.header.index(naming.title)):
            written = cells.shown(cell)
            columns = named.get(written)
            faults = {}
            if columns is None and written:
                faults[naming.title] = f'is "{written}", but the trial has no such outcome. It has: {known}'
            elif columns is None and any(number in rows for rows in filled.values()):
                faults[naming.title] = f"is empty, but must name the row's outcome: {known}"
            elif columns and only not in (None, columns):
                faults[naming.title] = f"names the outcome {columns.value}, but outcome= names another; leave that out"
            elif columns:
                for part in ("exposure", "event"):
                    if number in filled[part] and getattr(columns, part) is None:
                        faults[self._option(part) or part] = f"must be empty, as the outcome {columns.value} has none"
            errors += [{"row": number, "column": title, "message": message} for title, message in faults.items()]
        if errors:
            raise Invalid(errors[:ENOUGH_ERRORS])

    def _rows_with(self, part: str) -> set[int]:
        title = self._plain_title(part)
        place = self.sheet.find(title) if title else None
        return set() if place is None else {number for number, cell in self._cells(place) if not cells.is_missing(cell)}

    # The primary's column names, standing for another outcome's.

    def _plain_title(self, part: str) -> str | None:
        option, titles = PLAIN_TITLES[part]
        covariates = {covariate.name for covariate in self.design.covariates}
        free = [title for title in titles if title not in covariates and not self.mapping.dates_randomisation(title)]
        return self._option(option) or next(filter(self._has, free), None)

    def _plain_sources(self, columns: OutcomeColumns) -> dict[str, str]:
        sources = {columns.value: "response"}
        if columns.event:
            sources[columns.event] = "event"
        for part in PLAIN_TITLES:
            if (name := getattr(columns, part)) and (title := self._plain_title(part)):
                sources[name] = title
        return sources

    def _one_further(self, columns: OutcomeColumns) -> Table:
        """A column of the outcome's own name comes before one of the primary's, and an option before either."""
        # In a wide table, `response` is the primary's.
        is_wide = columns.value in self.mapping.columns or any(map(self._holds, self.further))
        beside_the_primary = self.mapping.speaks_of(self.primary) or (is_wide and self._has("response"))
        sources = dict(self.mapping.columns)
        for part, (option, _) in PLAIN_TITLES.items():
            name = getattr(columns, part)
            if title := self._option(option):
                if name is None:
                    raise Invalid.field(option, f"is not a column that the outcome {columns.outcome} uses")
                self._check_codes_apply(option, name, title)
                sources[name] = title
            elif name and name not in sources and not self._has(name) and not beside_the_primary:
                sources[name] = self._plain_title(part) or name
        named = {name: source for name, source in sources.items() if source != name or name in self.mapping.columns}
        return self._table([columns], self.mapping.model_copy(update={"columns": named}))

    def _check_codes_apply(self, option: str, name: str, title: str) -> None:
        if self.mapping.gives_codes(name) and heading(title) != heading(str(self.mapping.columns.get(name, name))):
            raise Invalid.field(option, "must be left out, as the mapping's codes for it are those of another column")

    def _table(self, held: Sequence[OutcomeColumns], mapping: Mapping) -> Table:
        """For a mapping that has taken in what the options say of the responses' columns."""
        spent = {option: None for option, _ in PLAIN_TITLES.values() if self._option(option)}
        required, optional = wanted_columns(held)
        options = self.options.model_copy(update=spent)
        return Table(
            self.sheet, self.design, options, ["patient_id", *required], optional, mapping, merges=self.is_mapped
        )

    # A batch of responses, in any of these forms.

    def responses(self, only: OutcomeColumns | None, primary_dates: Sequence[str]) -> Table:
        """`only` is the outcome that the sender named. `primary_dates` are the columns that may date the primary."""
        naming = self.naming_column()
        # Once the sender has named the outcome, a column that names none of the trial's is about something else.
        if naming and (naming.codes or only is None):
            return self._long(naming, only)
        if only and only.outcome:
            self._check_not_only_the_primary(only)
            return self._one_further(only)
        if only and not self.options.response and self.mapping.gives_away(self.primary):
            raise self._refusal("response", "holds something else than the primary response, by the mapping")
        further = [] if only else self.further_held()
        if only is None and not self.options.response and not self._holds(self.primary):
            return self._without_the_primary(further)
        if self.options.response:
            for columns in filter(self._holds, self.further):
                self._check_not_the_primary(columns)
        required, optional = wanted_columns(further)
        required = ["patient_id", *self.primary.needed, *required]
        optional += [*filter(None, [self.primary.exposure]), *primary_dates]
        return Table(self.sheet, self.design, self.options, required, optional, self.mapping, merges=self.is_mapped)

    def _check_not_only_the_primary(self, columns: OutcomeColumns) -> None:
        """A table that says its responses are the primary's must not be stored as another outcome."""
        names = self._names()
        place = self.sheet.find("outcome")
        if place is None or self._has(columns.value) or "outcome" in self._accounted_for:
            return
        for number, cell in self._cells(place):
            if names.get(heading(cells.shown(cell))) == self.primary:
                raise refuse("names the primary response, but outcome= names another", row=number, column="outcome")

    def _without_the_primary(self, further: list[OutcomeColumns]) -> Table:
        if not further:
            others = listing(self.design.outcome_names)
            message = (
                f"is not among the columns ({self.sheet.listed}), nor is a further outcome ({others}); name another "
                "with response=COLUMN, and a further outcome with outcome=NAME"
            )
            raise self._refusal(titles_of(self.mapping.columns.get("response", "response"))[-1], message)
        if len(further) == 1:
            return self._one_further(further[0])
        for option, _ in PLAIN_TITLES.values():
            if self._option(option):
                raise Invalid.field(option, "needs outcome=NAME beside it, as the table has several outcomes")
        return self._table(further, self.mapping)


def wanted_columns(held: Sequence[OutcomeColumns]) -> tuple[list[str], list[str]]:
    """Those that the outcomes need, and those that they may have."""
    required = [name for columns in held for name in columns.needed]
    return required, [name for columns in held for name in columns.names if name not in required]
