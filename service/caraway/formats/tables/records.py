"""From a table to patients, responses or covariates, checked against a design."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, Literal

from pydantic import ConfigDict

from caraway.design import Categorical, Continuous, Design, Outcome
from caraway.design.covariates import IMPORT_COLUMNS
from caraway.design.fields import Strict, fold, listing
from caraway.design.trial import Values
from caraway.errors import Invalid, TooLarge
from caraway.formats.tables import cells
from caraway.formats.tables.sheets import MAX_TABLE_BYTES, heading, read_text, refuse
from caraway.formats.tables.workbooks import read_workbook

#: Stands for a cell that has been reported as wrong.
WRONG: Any = object()
ENOUGH_ERRORS = 1000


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
    encoding: str | None = None
    """The text encoding, needed only where the file leaves it ambiguous."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, needed only where the file leaves it ambiguous."""
    sheet: str | None = None
    """The workbook's sheet, needed only where several have the columns."""


def response_columns(design: Design) -> tuple[list[str], list[str]]:
    """The columns that a response needs, and those that it may have."""
    extra = design.response.distribution.extra
    return ["response", "event"] if extra == "event" else ["response"], ["exposure"] if extra == "exposure" else []


class Table:
    """The wanted columns of a table. Errors gather in `errors` until `finish` raises them."""

    def __init__(
        self, data: bytes, design: Design, options: TableOptions, required: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        if len(data) > MAX_TABLE_BYTES:
            raise TooLarge(f"A table may be at most {MAX_TABLE_BYTES >> 20} MB.")
        self.design = design
        self.errors: list[dict[str, Any]] = []
        chosen = {name: getattr(options, name) for name in IMPORT_COLUMNS if getattr(options, name, None)}
        for name in chosen.keys() - {*required, *optional}:
            raise Invalid.field(name, "is not a column that this design uses")
        wanted = {name: chosen.get(name, name) for name in (*required, *optional)}
        if data.startswith(b"PK\x03\x04"):
            self.sheet = read_workbook(data, wanted.values(), options.sheet)
        else:
            words = chain(wanted.values(), design.arms, *design.factors.values())
            self.sheet = read_text(data, wanted.values(), words, options.encoding)
        self._index = self._locate(wanted, {*required, *chosen})
        self.ignored = [
            name for index, name in enumerate(self.sheet.header) if name and index not in self._index.values()
        ]
        self.rows: list[int] = []
        self.columns: dict[str, list[Any]] = {name: [] for name in self._index}
        width, unheaded = len(self.sheet.header), False
        for number, row in self.sheet.rows:
            self.rows.append(number)
            unheaded = unheaded or (len(row) > width and any(str(cell).strip() for cell in row[width:]))
            for name, index in self._index.items():
                self.columns[name].append(row[index] if index < len(row) else "")
        if unheaded:
            self.ignored.append("(no heading)")
        for name in self.ignored if "exposure" in wanted and "exposure" not in self._index else ():
            if "expos" in fold(name) and options.exposure != "":
                message = "would be ignored; name it with exposure=COLUMN, or give an empty exposure= to take all as 1"
                raise refuse(message, row=self.sheet.header_row, column=name)
        if not self.rows:
            raise refuse("has no rows under its header (with curl, use --data-binary, as -d drops line ends)")
        numeric = ["response", "exposure", *(each.name for each in design.covariates if isinstance(each, Continuous))]
        evidence = chain.from_iterable(self.columns.get(name, ()) for name in numeric)
        self.numbers = cells.Numbers(evidence, options.decimal, self.sheet.delimiter)

    def _locate(self, wanted: dict[str, str], required: set[str]) -> dict[str, int]:
        header, row, found = self.sheet.header, self.sheet.header_row, {}
        if not any(header):
            raise refuse("is empty; send the file itself as the body of the request")
        for name, title in wanted.items():
            matches = [index for index, each in enumerate(header) if fold(each) == fold(title)]
            matches = matches or [index for index, each in enumerate(header) if heading(each) == heading(title)]
            if len(matches) > 1:
                self.errors.append({"row": row, "column": title, "message": "is the name of more than one column"})
            elif matches:
                found[name] = matches[0]
            elif name in required:
                fix = f"; name another with {name}=COLUMN" if name in IMPORT_COLUMNS else ""
                has = listing(each[:60] for each in header if each)
                self.errors.append({"row": row, "column": title, "message": f"is not among the columns ({has}){fix}"})
        self.finish()
        return found

    def place(self, index: int, name: str) -> dict[str, Any]:
        return {"row": self.rows[index], "column": self.sheet.header[self._index[name]]}

    def fault(self, index: int, name: str, message: str) -> None:
        self.errors.append({**self.place(index, name), "message": message})
        if len(self.errors) >= ENOUGH_ERRORS:
            self.finish()

    def finish(self) -> None:
        if self.errors:
            raise Invalid(sorted(self.errors, key=lambda error: error["row"]))

    def convert(self, name: str, read: Callable[[Any], Any]) -> list[Any]:
        """Each cell of a column through `read`, once for each distinct cell; None throughout if there is no column."""
        if name not in self.columns:
            return [None] * len(self.rows)
        seen: dict[Any, Any] = {}
        values = []
        for index, cell in enumerate(self.columns[name]):
            try:
                if cell not in seen:
                    seen[cell] = read(cell)
                values.append(seen[cell])
            except ValueError as error:
                self.fault(index, name, error.errors[0]["message"] if isinstance(error, Invalid) else str(error))
                values.append(WRONG)
        return values

    def ids(self) -> list[str]:
        return self.convert("patient_id", partial(cells.read_id, guessed_encoding=self.sheet.guessed_encoding))

    def names(self, name: str, check: Callable[[Any], Any]) -> list[Any]:
        return self.convert(name, partial(self._level, check))

    def _level(self, check: Callable[[Any], Any], cell: Any) -> Any:
        text = cells.text_of(cell)
        try:
            return check(text)
        except ValueError:
            with suppress(ValueError):  # a level "2" saved as 2.0, or "1.0" as 1
                number = self.numbers.read(cell)
                with suppress(ValueError):
                    return check(number)
                return check(str(number))
            raise

    def covariates(self) -> list[Values]:
        """Each row's covariates, without those that are missing."""
        columns = {each.name: self.convert(each.name, self._covariate_reader(each)) for each in self.design.covariates}
        return [
            {name: column[index] for name, column in columns.items() if column[index] is not None}
            for index in range(len(self.rows))
        ]

    def _covariate_reader(self, covariate: Continuous | Categorical) -> Callable[[Any], Any]:
        if isinstance(covariate, Categorical):
            # A declared level such as "none" or "NA" is that level.
            declared = {fold(level) for level in covariate.levels}
            return lambda cell: (
                None if cells.is_missing(cell) and fold(cell) not in declared else self._level(covariate.check, cell)
            )
        indicator = all(
            isinstance(cell, str) and (fold(cell) in cells.TRUTH or cells.is_missing(cell))
            for cell in self.columns[covariate.name]
        )
        read = self.numbers.read_truth if indicator else self.numbers.read
        return lambda cell: None if cells.is_missing(cell) else covariate.check(read(cell))

    def outcomes(self) -> list[Outcome | None]:
        """Each row's response; None where it is outstanding."""
        response = self.design.response
        extra = response.distribution.extra

        def column(name: str, truth: bool) -> list[Any]:
            read = self.numbers.read_truth if truth else self.numbers.read
            return self.convert(name, lambda cell: None if cells.is_missing(cell) else read(cell))

        values = column("response", response.family == "binomial")
        extras = column(extra or "exposure", extra == "event")
        found: list[Outcome | None] = [None] * len(values)
        for index, (value, second) in enumerate(zip(values, extras, strict=True)):
            if value is None and extra == "event" and second == 1:
                self.fault(index, "response", "is missing, but the row has an event")
            if value is None or value is WRONG or second is WRONG:
                continue
            if second is None and extra in self.columns:
                self.fault(index, str(extra), "is missing, but the row has a response")
                continue
            try:
                found[index] = response.check(value, **({extra: second} if extra else {}))
            except Invalid as invalid:
                for error in invalid.errors:
                    self.fault(index, "response" if error["field"] == "value" else error["field"], error["message"])
        return found
