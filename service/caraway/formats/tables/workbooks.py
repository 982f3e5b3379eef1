"""From an xlsx workbook to rows of cells under a header."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, datetime, time
from itertools import repeat
from typing import Any

from caraway.design.fields import fold, listing
from caraway.errors import Invalid, Refusal, TooLarge
from caraway.formats.tables.sheets import MAX_COLUMNS, MAX_TABLE_BYTES, Row, Sheet, find_header, refuse, under_header

MAX_CELLS = 10_000_000
MAX_PARTS = 1000
#: For the parts that are read whole into objects many times their size, such as the styles.
MAX_SMALL_PART = 4 << 20

warnings.filterwarnings("ignore", module="openpyxl")


@dataclass(frozen=True)
class Unreadable:
    """A cell that is refused only if its column is used."""

    why: str


@dataclass(frozen=True)
class Dated(Unreadable):
    """Read only where a date is wanted."""

    moment: date
    #: Such as mmm-yy, which shows no day.
    number_format: str = ""


class Formatted(float):
    """A number that is shown in a format of its own."""


@contextmanager
def _damage_refused() -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    except Exception:
        # A damaged workbook fails in the zip, XML and openpyxl layers with errors of every class.
        raise refuse("is a zip archive but not a readable xlsx workbook; save it as CSV or xlsx") from None


def read_workbook(
    data: bytes, wanted: Collection[str], name: str | None, in_parts: bool = False, least_width: int | None = None
) -> Sheet:
    """With `in_parts`, a sheet that has only some of the wanted columns may be meant as much as one with more.

    So may any sheet of `least_width` columns, whatever its headings.
    """
    with _damage_refused():
        has_formulas = _inspect(data)
        values = _open(data, data_only=True)
        formulas = _open(data, data_only=False) if has_formulas else None
        stale = has_formulas and _never_calculated(data)
        titles = [page.title for page in values.worksheets]
        chosen = [title for title in titles if name is None or fold(title) == fold(name)]
        if not chosen:
            raise Invalid.field("sheet", f"must be one of: {listing(titles)}")
        headers = {title: find_header(_rows(values[title], None), wanted) for title in chosen}
    most = max(count for count, _ in headers.values())
    enough = min(most, 2) if in_parts else most
    best = [title for title in chosen if headers[title][0] >= enough]
    if most and len(best) > 1:
        raise Invalid.field("sheet", f"must say which sheet to read, as several have the columns: {listing(best)}")
    if most and least_width:
        _check_no_other_table(headers, best[0], least_width)
    title = best[0] if most else _with_a_table({title: header for title, (_, header) in headers.items()})
    sheet = under_header(lambda: _rows(values[title], formulas and formulas[title], stale), headers[title][1])
    sheet.name = title if len(titles) > 1 else None
    return sheet


def _check_no_other_table(headers: dict[str, tuple[int, Row]], best: str, least_width: int) -> None:
    tables = [
        title
        for title, (_, (_, header)) in headers.items()
        if title == best or sum(cell != "" for cell in header) >= least_width
    ]
    if len(tables) > 1:
        message = (
            f"must say which sheet to read, as several hold a table: {listing(tables)}. Only one is read at a time, "
            "so name each that is wanted in turn"
        )
        raise Invalid.field("sheet", message)


def _with_a_table(headers: dict[str, Row]) -> str:
    """Where no sheet has the wanted columns, the first may well be one of notes."""
    tables = [title for title, (_, header) in headers.items() if sum(cell != "" for cell in header) > 1]
    if len(tables) > 1:
        raise Invalid.field("sheet", f"must say which sheet to read: {listing(tables)}")
    return (tables or list(headers))[0]


def _inspect(data: bytes) -> bool:
    """Refuse a zip bomb by its declared sizes, past which zipfile does not inflate. True if there are formulas."""
    if data.count(b"PK\x01\x02") > MAX_PARTS:
        raise TooLarge(f"A workbook may have at most {MAX_PARTS} parts.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_TABLE_BYTES:
            raise TooLarge(f"A table may be at most {MAX_TABLE_BYTES >> 20} MB once unzipped.")
        has_formulas = False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError
            if re.search("worksheets/[^/]*xml$", part.filename):
                with archive.open(part) as stream:
                    has_formulas |= bool(re.search(rb"<(\w+:)?f[ >/]", stream.read(part.file_size)))
            elif part.file_size > MAX_SMALL_PART and not re.search("sharedStrings|media/|calcChain", part.filename):
                raise TooLarge("The workbook's formatting is too large to read; save the sheet as CSV.")
        return has_formulas


def _never_calculated(data: bytes) -> bool:
    """A program that cannot calculate saves 0 for each formula, and asks the spreadsheet to do it on opening."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        books = b"".join(archive.read(name) for name in archive.namelist() if re.search(r"workbook[^/]*\.xml$", name))
    asked = rb"""fullCalcOnLoad=["'](1|true)|calc(Completed|OnSave)=["'](0|false)"""
    return bool(re.search(asked, books))


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl  # slow to import and seldom needed

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # the declared size may be wrong either way
    return book


def _rows(page: Any, formulas: Any, stale: bool = False) -> Iterator[Row]:
    cells = 0
    with _damage_refused():
        sources = formulas.iter_rows() if formulas else repeat(())
        for number, (row, source) in enumerate(zip(page.iter_rows(), sources, strict=False), 1):
            cells += len(row)
            if cells > MAX_CELLS:
                raise TooLarge(f"A sheet may have at most {MAX_CELLS:,} cells.")
            values = [_value(cell) for cell in row[: MAX_COLUMNS + 1]]
            for index, cell in enumerate(source[: len(values)]):
                if cell.data_type == "f" and (stale or _lacks_result(row[index])):
                    values[index] = Unreadable(
                        "is a formula with no saved result that was calculated; open and save the workbook"
                    )
            while values and values[-1] == "":
                values.pop()
            yield number, values


def _lacks_result(cell: Any) -> bool:
    """A formula that gives empty text has no value either, but is marked as text."""
    return cell.value is None and cell.data_type != "str"


def _value(cell: Any) -> str | float | Unreadable:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if not isinstance(value, int | float):
        why = "is a date or a time, which a spreadsheet may have made out of something else"
        if isinstance(value, datetime):
            return Dated(why, value if value.time() != time() else value.date(), cell.number_format)
        return Dated(why, value, cell.number_format) if isinstance(value, date) else Unreadable(why)
    if value == int(value) and re.fullmatch("00+", cell.number_format or ""):
        return str(int(value)).zfill(len(cell.number_format))  # an id shown with leading zeros
    return float(value) if cell.number_format in ("General", "0", "@") else Formatted(value)
