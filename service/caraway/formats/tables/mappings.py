"""How to read one system's files: its columns, its codes, its missing values, and which rows count."""

from collections.abc import Iterator
from itertools import permutations
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from caraway.design import Categorical, Continuous, Design
from caraway.design.columns import OutcomeColumns, heading, outcome_columns, outcomes_by_column
from caraway.design.fields import Key, Scalar, Strict, Text, absent, as_text, listing, nested
from caraway.design.outcomes import OutcomeKind
from caraway.errors import Invalid
from caraway.formats.dates import Order
from caraway.formats.tables.cells import code_of

MARKS = ("withdrawn", "randomised_in_error", "unblinded")
DATES = ("happened_at", "response_happened_at")
#: Those of a kit list, beside `arm`.
KIT_COLUMNS = ("code", "lot", "expiry")
#: No design has so many columns.
MOST_COLUMNS = 100


def _code_text(value: Any) -> Any:
    return str(value) if isinstance(value, float) else as_text(value)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _is_empty(value: Any) -> bool:
    return not value


Title = Annotated[Text, Field(min_length=1)]
Titles = Title | Annotated[list[Title], Field(min_length=1, max_length=10)]
Code = Annotated[Text, BeforeValidator(_code_text)]


class Days(Strict):
    """The days from one date to another."""

    start: Title = Field(alias="from")
    to: Titles | None = Field(None, exclude_if=absent)
    """Of several, the first that is filled: such as the date of death, or else that of the last contact."""
    earliest: Titles | None = Field(None, exclude_if=absent)
    """Instead of `to`: columns that date an event. The earliest date counts, and the event follows from them."""
    otherwise: Titles | None = Field(None, exclude_if=absent)
    """Columns that date a contact. With no event, the latest date counts, and the time is censored."""

    @model_validator(mode="after")
    def _has_one_end(self) -> "Days":
        if not self.to and not self.earliest:
            raise nested("to", "is required, unless there is `earliest`")
        if self.to and self.earliest:
            raise nested("to", "must be left out beside `earliest`")
        if self.otherwise and not self.earliest:
            raise ValueError("may have `otherwise` only beside `earliest`")
        if set(map(heading, self.events)) & set(map(heading, self.contacts)):
            raise ValueError("cannot take one column as the date both of an event and of a contact")
        return self

    @property
    def events(self) -> list[str]:
        return list(_listed(self.earliest or []))

    @property
    def contacts(self) -> list[str]:
        return list(_listed(self.otherwise or []))

    @property
    def ends(self) -> list[str]:
        return list(_listed(self.to)) if self.to else [*self.events, *self.contacts]


class Filled(Strict):
    """1 where a column is filled and 0 where it is empty, such as a date of death."""

    filled: Titles
    """Of several, any."""

    @property
    def titles(self) -> list[str]:
        return list(_listed(self.filled))


def _source_tag(source: Any) -> str:
    if isinstance(source, dict):
        return "<filled>" if "filled" in source else "<days>"
    if isinstance(source, Filled):
        return "<filled>"
    return "<days>" if isinstance(source, Days) else "<title>"


Source = Annotated[
    Annotated[Title, Tag("<title>")] | Annotated[Days, Tag("<days>")] | Annotated[Filled, Tag("<filled>")],
    Discriminator(_source_tag),
]


def titles_of(source: Source) -> list[str]:
    if isinstance(source, Days):
        return [source.start, *source.ends]
    return source.titles if isinstance(source, Filled) else [source]


class Mapping(Strict):
    columns: dict[Key, Source] = Field({}, max_length=MOST_COLUMNS)
    """The file's heading for each of Caraway's columns. Leave out those that are the same."""
    values: dict[Key, Annotated[dict[Code, Scalar], Field(max_length=6000)]] = Field({}, max_length=MOST_COLUMNS)
    """What each column's codes mean, with null for missing. Other codes are refused, except in a column of numbers."""
    missing: Annotated[list[Code], Field(max_length=200)] = []
    """Codes for a missing value in any column, unless the code is one of that column's levels."""
    not_applicable: Annotated[list[Code], Field(max_length=200)] = Field([], exclude_if=_is_empty)
    """Codes that stand for an empty cell, such as NA for a survivor's date of death. They override `missing`."""
    rows: dict[
        Key, Annotated[dict[Title, Code | Annotated[list[Code], Field(max_length=200)]], Field(max_length=20)]
    ] = Field({}, max_length=MOST_COLUMNS)
    """For each column, the codes that a row must hold to supply it. A list allows any of its codes, and `{}` any
    row."""
    dates: Order | None = Field(None, exclude_if=absent)
    """The order of dates that end with the year: `dmy` or `mdy`."""
    decimal: Literal["point", "comma"] | None = Field(None, exclude_if=absent)
    """The decimal mark: `point` or `comma`."""
    encoding: Code | None = Field(None, exclude_if=absent)
    """The text encoding, such as `cp1252`."""
    sheet: Code | None = Field(None, exclude_if=absent)
    """The name of the workbook's sheet to read."""

    def reads_kit_lists(self, design: Design) -> bool:
        """A covariate may have one of those columns' names too."""
        return bool(self.columns.keys() & set(KIT_COLUMNS) - column_kinds(design).keys())

    def stored(self) -> dict[str, Any]:
        return self.model_dump(by_alias=True)

    def with_events(self, design: Design) -> "Mapping":
        """With a source for each event that follows from a time's `earliest`."""
        return self.model_copy(update={"columns": self.columns | self.implied_events(design)})

    def implied_events(self, design: Design) -> dict[str, Filled]:
        times = {columns.event: self.columns.get(columns.value) for columns in outcome_columns(design)}
        return {
            event: Filled(filled=time.events)
            for event, time in times.items()
            if event and isinstance(time, Days) and time.earliest
        }

    def dates_randomisation(self, title: str) -> bool:
        """Whether a column is said to hold that date, or another from which days count."""
        starts = [source.start for source in self.columns.values() if isinstance(source, Days)]
        return heading(title) in map(heading, [*starts, str(self.columns.get("happened_at", ""))])

    def gives_codes(self, name: str) -> bool:
        """For anything but missing values."""
        return any(meaning is not None for meaning in self.values.get(name, {}).values())

    def conditions(self, name: str) -> dict[str, list[str]]:
        return {title: _listed(codes) for title, codes in self.rows.get(name, {}).items()}

    def speaks_of(self, columns: OutcomeColumns) -> bool:
        return any(name in part for name in columns.names for part in (self.columns, self.values, self.rows))

    def gives_away(self, columns: OutcomeColumns) -> bool:
        """Whether the file's column of an outcome's name is said to hold something else."""
        titles = {heading(title) for source in self.columns.values() for title in titles_of(source)}
        return heading(columns.value) in titles and not self.speaks_of(columns)

    def check(self, design: Design) -> None:
        if errors := [{"field": field, "message": message} for field, message in self._faults(design)]:
            raise Invalid(errors)

    def _faults(self, design: Design) -> Iterator[tuple[str, str]]:
        kinds = column_kinds(design)
        for part in ("columns", "values", "rows"):
            for name in getattr(self, part):
                if design.kits and part == "columns" and name in KIT_COLUMNS and name not in kinds:
                    if not isinstance(self.columns[name], str):
                        yield f"{part}.{name}", "must be the heading of a kit list's column"
                elif name not in kinds:
                    yield f"{part}.{name}", f"is not one of this design's columns: {listing(kinds, 80)}"
                elif name == "patient_id" and part != "columns":
                    yield f"{part}.{name}", "must be left out, as an id is taken from every row as it stands"
        yield from self._faults_of_sources(kinds)
        yield from self._faults_of_events(design)
        yield from self._faults_of_codes(design, kinds)
        yield from self._faults_of_shared_columns(design)

    def _faults_of_shared_columns(self, design: Design) -> Iterator[tuple[str, str]]:
        """Where one column holds two outcomes, the week-8 score must not pass for the month-18 one."""
        sources = {
            columns.value: self.columns.get(columns.value, columns.value)
            for columns in outcome_columns(design)
            if self.speaks_of(columns)
        }
        titles = {name: heading(source) for name, source in sources.items() if isinstance(source, str)}
        for name, other in permutations(titles, 2):
            if titles[name] == titles[other] and self._strays_into(name, other):
                message = f"must say which rows count, or be {{}} for any, as {other} is in some rows of that column"
                yield f"rows.{name}", message

    def _strays_into(self, name: str, other: str) -> bool:
        """Whether a column is taken from another's rows for want of a condition that the other has."""
        if self.rows.get(name) == {}:
            return False
        own, others = (
            {heading(title): set(map(code_of, codes)) for title, codes in self.conditions(column).items()}
            for column in (name, other)
        )
        apart = any(own[title].isdisjoint(others[title]) for title in own.keys() & others.keys())
        return not apart and bool(others.keys() - own.keys())

    def _faults_of_sources(self, kinds: dict[str, str]) -> Iterator[tuple[str, str]]:
        for name, source in self.columns.items():
            if isinstance(source, Days) and kinds.get(name, "number") != "number":
                yield f"columns.{name}", "cannot be a number of days"
            elif isinstance(source, Filled) and kinds.get(name, "truth") != "truth":
                yield f"columns.{name}", "cannot be told from whether a column is filled"
            elif not isinstance(source, str) and name in self.values:
                yield f"values.{name}", "must be left out, as that column is worked out"

    def _faults_of_events(self, design: Design) -> Iterator[tuple[str, str]]:
        for event, source in self.implied_events(design).items():
            time = outcomes_by_column(design)[event].value
            if titles_of(self.columns[time])[1:] == source.titles:
                yield f"columns.{time}", "needs `otherwise`, the date of the last contact, or only events would be read"
            if self.columns.get(event, source) != source:
                yield f"columns.{event}", "must be left out, as it follows from `earliest`"
            if event in self.values:
                yield f"values.{event}", "must be left out, as it follows from `earliest`"

    def _faults_of_codes(self, design: Design, kinds: dict[str, str]) -> Iterator[tuple[str, str]]:
        for name, codes in self.values.items():
            if len(set(map(code_of, codes))) < len(codes):
                yield f"values.{name}", "has a code twice: case, spaces and 1 against 1.0 make no difference"
            if kinds.get(name, "id") == "id":
                continue
            for code, meaning in codes.items():
                try:
                    cell_for(design, name, meaning)
                except ValueError as error:
                    yield f"values.{name}.{code[:100]}", message_of(error)


def format_needed(stored: dict[str, Any]) -> int:
    """Of the ledger. The mapping is not parsed, so that no check of one can keep its trial from loading."""
    sources = [source for source in stored.get("columns", {}).values() if isinstance(source, dict)]
    has_new_source = any("earliest" in source or isinstance(source.get("filled"), list) for source in sources)
    return 3 if has_new_source or "not_applicable" in stored else 2


def column_kinds(design: Design) -> dict[str, str]:
    """What each column that a table can have for this design holds: an id, a level, a number, a truth or a date."""
    outcome_kind = design.response.kind
    kinds = {"patient_id": "id", "arm": "level"}
    if design.sites:
        kinds["site"] = "level"
    for covariate in design.covariates:
        kinds[covariate.name] = "level" if isinstance(covariate, Categorical) else "number"
    kinds["response"] = outcome_kind.cell
    if outcome_kind.extra_field:
        kinds[outcome_kind.extra_field] = outcome_kind.extra_cell
    # A covariate keeps its name.
    for name in DATES:
        kinds.setdefault(name, "date")
    for name in MARKS:
        kinds.setdefault(name, "truth")
    for columns in outcome_columns(design)[1:]:
        further_kind = design.outcome(columns.outcome).kind
        kinds[columns.value] = further_kind.cell
        if columns.extra:
            kinds[columns.extra] = further_kind.extra_cell
        if columns.happened_at:
            kinds[columns.happened_at] = "date"
    return kinds


def covariate_named(design: Design, name: str) -> Continuous | Categorical | None:
    return next((covariate for covariate in design.covariates if covariate.name == name), None)


def levels_of(design: Design, name: str) -> list[str]:
    """Of a column that holds levels."""
    if name == "arm":
        return design.arms
    if columns := outcomes_by_column(design).get(name):
        return design.outcome(columns.outcome).levels or []
    return design.levels_of(name)


def labels_of(design: Design, name: str) -> dict[Any, str] | None:
    """The design's words for a column's 0 and 1."""
    columns = outcomes_by_column(design).get(name)
    if columns is None or name != (columns.event or columns.value):
        return None
    return design.outcome(columns.outcome).labels


def response_level(kind: OutcomeKind, written: Any) -> str:
    """The design's own spelling, for a response whose cell holds a level."""
    return kind.fields(kind.read(written))["value"]


def message_of(error: ValueError) -> str:
    """Why one value was refused, without the name of its field."""
    return error.errors[0]["message"] if isinstance(error, Invalid) else str(error)


def cell_for(design: Design, name: str, meaning: Any) -> str | float | None:
    """A code's meaning as a cell would hold it. Raises ValueError unless the design takes it."""
    if meaning is None:
        return None
    if covariate := covariate_named(design, name):
        return covariate.check(meaning)
    if name == "arm":
        return design.check_arm(meaning)
    if name == "site":
        return design.check_site(meaning)
    holds = column_kinds(design)[name]
    columns = outcomes_by_column(design).get(name)
    if columns and holds != "date":
        return _response_cell(design.outcome(columns.outcome).kind, name == columns.value, meaning)
    if holds == "truth":
        return _truth_cell(meaning)
    raise ValueError("must be null, as a code can only stand for a missing value here")


def _truth_cell(meaning: Any) -> float:
    if isinstance(meaning, bool | int | float) and meaning in (0, 1):
        return float(meaning)
    raise ValueError("must be true or false, or null for missing")


def _response_cell(kind: OutcomeKind, is_value: bool, meaning: Any) -> str | float:
    """For a response's value, or else for its exposure or event."""
    holds = kind.cell if is_value else kind.extra_cell
    if holds == "level":
        return response_level(kind, meaning)
    if holds == "truth":
        return _truth_cell(kind.coded(meaning))
    # A response is checked whole, so the part that the code does not give is filled in with one that will pass.
    if is_value:
        extra: dict[str, int] = {kind.extra_field: 1} if kind.extra_field else {}
        return kind.read(meaning, **extra).value
    return kind.read(kind.response.min or 0, exposure=meaning).extra
