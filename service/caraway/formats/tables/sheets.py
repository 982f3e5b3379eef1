"""From a file's bytes to rows of cells under a header."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from caraway.design.columns import heading
from caraway.design.fields import fold, listing, trim
from caraway.errors import Invalid, TooLarge

MAX_TABLE_BYTES = 50 << 20
MAX_ROWS = 500_000
MAX_COLUMNS = 2000
#: The header must be among this many first rows.
TITLE_ROWS = 50

DELIMITERS = (",", ";", "\t", "|", " ")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    *("cp1252", "iso8859-15", "mac-roman", "cp850", "cp437", "cp1250", "iso8859-2", "cp1251", "koi8-r", "cp1253"),
    *("cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp932", "gb18030", "cp949", "cp950", "latin-1"),
)
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    **dict.fromkeys((b"ARROW1", b"FEA1"), "a Feather file"),
    **dict.fromkeys((b"$FL2", b"$FL3"), "an SPSS file"),
    # Before release 117, Stata's files begin with their release and their byte order.
    **dict.fromkeys(
        (b"<stata_dta>", *(bytes([n, order, 1]) for n in range(104, 116) for order in (1, 2))), "a Stata file"
    ),
    bytes(12) + b"\xc2\xea\x81\x60": "a SAS file",
    b"HEADER RECORD*******": "a SAS transport file",
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\0\0\0"), "an R data file"),
    **dict.fromkeys((b"BZh91AY", b"\xfd7zXZ"), "compressed"),
    b"SQLite format 3": "an SQLite database",
    **dict.fromkeys((b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html"), "XML or a web page"),
    **dict.fromkeys((b'[{"', b'{"'), "JSON"),
}

#: A row's number as a spreadsheet shows it, and its cells: text, or a float for a workbook's number.
Row = tuple[int, list[Any]]


@dataclass
class Sheet:
    header_row: int
    header: list[str]
    rows: Iterator[Row]
    #: None for a workbook.
    delimiter: str | None = None
    #: True where the text is in a code page that the file does not name.
    guessed_encoding: bool = False
    #: Where it is one of a workbook's several sheets.
    name: str | None = None

    @property
    def listed(self) -> str:
        titles = listing(title[:60] for title in self.header if title)
        return f"{titles}, in the sheet {self.name}" if self.name else titles

    def find(self, title: str) -> int | None:
        matches = [index for index, written in enumerate(self.header) if fold(written) == fold(title)]
        matches = matches or [index for index, written in enumerate(self.header) if heading(written) == heading(title)]
        if len(matches) > 1:
            raise refuse("is the name of more than one column", row=self.header_row, column=title)
        return matches[0] if matches else None


def refuse(message: str, **place: Any) -> Invalid:
    return Invalid([{**(place or {"field": "table"}), "message": message}])


def find_header(rows: Iterable[Row], wanted: Collection[str]) -> tuple[int, Row]:
    """The first row that names two wanted columns, or else the best there is, and how many it names."""
    headings = {heading(name) for name in wanted}
    most_named = 0
    header: Row = (1, [])
    for number, cells in islice(rows, TITLE_ROWS):
        named = len(headings & {heading(cell[:200]) for cell in cells[:MAX_COLUMNS] if isinstance(cell, str)})
        if named > most_named or (not most_named and _width(cells) > _width(header[1])):
            most_named = named
            header = (number, cells)
        if named >= 2:
            break  # a fuller header further down would make title rows of this one's patients
    return most_named, header


def _width(cells: list[Any]) -> int:
    return sum(cell != "" for cell in cells)


def under_header(open_rows: Callable[[], Iterator[Row]], header: Row) -> Sheet:
    number, cells = header
    if len(cells) > MAX_COLUMNS:
        raise TooLarge(f"A table may have at most {MAX_COLUMNS} columns.")
    return Sheet(number, [trim(str(cell)) for cell in cells], _filled(open_rows(), number))


def _filled(rows: Iterator[Row], after: int) -> Iterator[Row]:
    count = 0
    for number, cells in rows:
        if number > 4 * MAX_ROWS or count > MAX_ROWS:
            raise TooLarge(f"A table may have at most {MAX_ROWS:,} rows.")
        if number > after and any(not isinstance(cell, str) or cell.strip() for cell in cells):
            count += 1
            yield number, cells


def read_text(data: bytes, wanted: Collection[str], vocabulary: Iterable[str], encoding: str | None) -> Sheet:
    """`vocabulary` holds the design's own words, which tell one code page from another."""
    for signature, kind in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise refuse(f"is {kind}; save it as CSV or xlsx")
    text, guessed = _decode(data, vocabulary, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise refuse("is not text; send CSV, TSV or xlsx")
    delimiter, header = _find_delimiter(text, wanted)
    sheet = under_header(lambda: _split(text, delimiter), header)
    sheet.delimiter = delimiter
    sheet.guessed_encoding = guessed
    sheet.rows = _aligned(sheet, sheet.rows, quoted=text.startswith('"'))
    return sheet


def _find_delimiter(text: str, wanted: Collection[str]) -> tuple[str, Row]:
    """The one under which the header names most wanted columns, or failing any is widest, and that header."""
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    candidates = [declared[1]] if declared and declared[1] in DELIMITERS else DELIMITERS
    start = text[: 1 << 20]
    headers = {delimiter: find_header(_split(start, delimiter, strict=False), wanted) for delimiter in candidates}

    def merit(delimiter: str) -> tuple[int, int]:
        named, (_, cells) = headers[delimiter]
        # Spaces would split any line of prose into many cells.
        return named, 0 if named or delimiter == " " else _width(cells)

    best = max(headers, key=merit)
    return best, headers[best][1]


def _decode(data: bytes, vocabulary: Iterable[str], encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    start = data[:400]
    if not marked and not encoding and start.count(0) > len(start) // 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    name = marked or encoding
    try:
        if name and codecs.lookup(name).name in ("punycode", "idna", "unicode-escape", "raw-unicode-escape"):
            raise LookupError
        return data.decode(name or "utf-8"), False
    except UnicodeDecodeError as error:
        if name:
            raise refuse(f"is not valid {name}", row=data.count(b"\n", 0, error.start) + 1) from None
    except (LookupError, ValueError):
        raise Invalid.field("encoding", f"must be a text encoding such as {listing(CODE_PAGES[:4])}") from None
    words = {fold(word) for word in vocabulary if not word.isascii()}
    best = ""
    most = -1
    for page in CODE_PAGES:
        try:
            text = data.decode(page)
        except UnicodeDecodeError:
            continue
        folded = text.casefold() if words else ""
        recognised = sum(word in folded for word in words)
        if recognised > most:
            best = text
            most = recognised
        if recognised == len(words):
            break
    return best, True


def _split(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    lines = _short(io.StringIO(text, newline=""), delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error:
        if strict:
            raise refuse(
                "has a quotation mark that is not closed, or text straight after one", row=number + 1
            ) from None


def _short(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    """Stops a line of millions of cells before it is split, and drops the space between a quote and a delimiter."""
    padding = re.compile(f'" +(?=[{re.escape(delimiter)}\r\n]|$)')
    for line in lines:
        if len(line) > 1 << 20:
            raise TooLarge("A row of a table may be at most 1 MB long.")
        yield padding.sub('"', line) if delimiter != " " and '" ' in line else line


def _aligned(sheet: Sheet, rows: Iterator[Row], quoted: bool) -> Iterator[Row]:
    """Rows with one cell for each column. A row of another length may have slipped, so it is refused."""
    named = max((index + 1 for index, name in enumerate(sheet.header) if name), default=0)
    first = list(islice(rows, TITLE_ROWS))
    row_names = _has_row_names(sheet, [cells for _, cells in first], quoted)
    for number, cells in chain(first, rows):
        joined = "".join(cells)
        if "\n" in joined or "\r" in joined:
            _check_not_rows(cells, str(sheet.delimiter), named, number)
        if row_names:
            cells = cells[1:]
        if len(cells) != named and (len(cells) < named or any(cell.strip() for cell in cells[named:])):
            hint = "; a value that holds the separator must be in quotation marks" if len(cells) > named else ""
            raise refuse(f"has {len(cells)} cells, but the header has {named}{hint}", row=number)
        yield number, cells


def _has_row_names(sheet: Sheet, rows: list[list[str]], quoted: bool) -> bool:
    """R's write.table puts them in a first column that has no heading."""
    counts_up = all(cells[0] == str(number) for number, cells in enumerate(rows, 1))
    looks_like_r = quoted or (sheet.delimiter == "\t" and counts_up)
    one_cell_more = all(len(cells) == len(sheet.header) + 1 and cells[0].isdigit() for cells in rows)
    return looks_like_r and one_cell_more and any(cells[-1].strip() for cells in rows)


def _check_not_rows(cells: list[str], delimiter: str, width: int, number: int) -> None:
    """Two stray quotation marks, such as ditto marks, make one cell of all the rows between them."""
    if any(_holds_rows(cells, place, delimiter, width) for place in range(len(cells))):
        raise refuse(
            "has a quoted cell that runs on over what look like further rows; check its quotation marks, or take the "
            "line breaks out of that cell",
            row=number,
        )


def _holds_rows(cells: list[str], place: int, delimiter: str, width: int) -> bool:
    """As against a note of several lines, which may have as many commas as a row has."""
    first, *later = re.split(r"\r\n|\r|\n", cells[place])
    if not later:
        return False
    lines = [line for line in later if line.count(delimiter) >= max(width - 1, 1)]
    # It would hold the rest of its own row, and the start of the last one.
    if first.count(delimiter) >= width - 1 - place and later[-1].count(delimiter) == place:
        ends_in_ditto_mark = not later[-1].rpartition(delimiter)[2].strip()
        starts_with_one = not first.partition(delimiter)[0].strip()
        if ends_in_ditto_mark and starts_with_one:
            return True
        lines.append(later[-1])
    if place == 0:
        # No cell stands before it, so the row's own are those on its first line.
        return bool(lines) and first.count(delimiter) >= max(width - 1, 1)
    return any(_starts_alike(line, cells[:place], delimiter) for line in lines)


def _starts_alike(line: str, cells: list[str], delimiter: str) -> bool:
    """Whether a line begins as a row with these cells does: in its first cell, or in most."""
    pairs = list(zip(map(_shape, line.split(delimiter)), map(_shape, cells), strict=False))
    shared = [own for shape, own in pairs if shape == own]
    is_prose = line.count(delimiter) == line.count(f"{delimiter} ")
    if is_prose and not any("9" in shape for shape in shared):
        return False
    return pairs[0][0] == pairs[0][1] or 2 * len(shared) > len(pairs)


def _shape(cell: str) -> str:
    """P-007 and Q-12 are both a-9."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell.strip()))
