"""From cells to numbers, truth values, levels, dates and ids."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import Any, Literal

from caraway.design.fields import as_text, check_patient_id, fold, narrow, trim
from caraway.formats import dates
from caraway.formats.tables.workbooks import Dated, Formatted, Unreadable

Decimal = Literal["point", "comma"]

MISSING = frozenset({"", "na", "n/a", ".", "nan", "null", "#n/a", "<na>", "#null!"})
#: The ways to write no and yes. A column keeps to one: beside 0 and 1, N is likelier SAS's code for missing.
CODINGS = ((0.0, 1.0), ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("unchecked", "checked"))
WORDS = {word for coding in CODINGS[1:] for word in coding}

_GAP = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"(?:[eE][+-]?\d{1,4})?"
PLAIN = {
    "point": re.compile(rf"[+-]?(?:\d+\.?\d*|\.\d+){_EXPONENT}", re.ASCII),
    "comma": re.compile(rf"[+-]?(?:\d+,?\d*|,\d+){_EXPONENT}", re.ASCII),
}
GROUPED = {
    "point": re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:(?:,|{_GAP})\d{{3}})+(?:\.\d*)?", re.ASCII),
    "comma": re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:(?:\.|{_GAP})\d{{3}})+(?:,\d*)?", re.ASCII),
}
#: 1,234 or 1.234: a thousand in one country and about one in another.
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
SAY_WHICH = "say which with decimal=point or decimal=comma"
LONGEST_NUMBER = 400
#: What programs make of an id: 3e3, 1001.0, 1,001, or a date.
REWRITTEN = re.compile(
    rf"\d+(?:[.,]\d+)?[eE][+-]?\d+|\d+[.,]0+|[1-9]\d{{0,2}}(?:,\d{{3}})+|-?inf"
    rf"|\d\d?[-.]\s?(?:{'|'.join(dates.MONTHS)})(?:-\d\d(?:\d\d)?)?"
    rf"|(?-i:{'|'.join(map(str.title, dates.MONTHS))})-\d\d|(?:19|20)\d\d-[01]\d-[0-3]\d(?:[ T]00:00:00)?"
    r"|[0-3]?\d/[0-3]?\d/(?:19|20)?\d\d|[0-3]\d\.[01]\d\.(?:19|20)\d\d",
    re.IGNORECASE,
)
#: The apostrophes that our own export puts before what could start a formula.
DEFUSED = re.compile(r"""(^|;)'(?='*[\s"]*[=+@\-＝＋＠－﹦﹢﹫﹣⁼⁺₌₊﬩])""")


def text_of(cell: Any) -> str:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.why)
    return trim(cell) if isinstance(cell, str) else str(as_text(cell))


def shown(cell: Any) -> str:
    """For saying what a file holds."""
    if isinstance(cell, Dated):
        return str(cell.moment)
    return "" if isinstance(cell, Unreadable) else text_of(cell)[:100]


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and narrow(fold(cell)) in MISSING


def is_word_or_missing(cell: Any) -> bool:
    """A word for no or yes, as against a number."""
    return isinstance(cell, str) and (code_of(cell) in WORDS or is_missing(cell))


def code_of(cell: Any) -> Any:
    """The form in which codes are compared: 1, 01, 1.0 and 1,0 are one code."""
    if not isinstance(cell, str):
        return cell
    text = narrow(fold(cell)).replace("−", "-")
    if re.fullmatch(r"[+-]?\d{1,15}(\.\d{0,15}|,\d{1,2}|,0+)?", text, re.ASCII):
        return float(text.replace(",", "."))
    return text


def id_key(cell: Any) -> str:
    """What rows of one patient have in common; empty where the id is none."""
    return "" if isinstance(cell, Unreadable) else narrow(fold(text_of(cell)))


def _read(text: str, mark: Decimal) -> float | None:
    if len(text) > LONGEST_NUMBER or not (PLAIN[mark].fullmatch(text) or GROUPED[mark].fullmatch(text)):
        return None
    digits = re.sub(_GAP, "", text)
    return float(digits.replace(",", "") if mark == "point" else digits.replace(".", "").replace(",", "."))


def proven_mark(column: Iterable[Any]) -> Decimal | None:
    """That of the first cell which is a number under only one of the marks."""
    for cell in column:
        if isinstance(cell, str) and ("." in cell or "," in cell or not cell.isascii()):
            text = narrow(trim(cell)).replace("−", "-")
            point = _read(text, "point")
            comma = _read(text, "comma")
            if (point is None) != (comma is None):
                return "point" if comma is None else "comma"
    return None


class Numbers:
    """Reads a column's numbers under one decimal mark: the one stated, or else the one that is proven."""

    def __init__(self, stated: Decimal | None, proven: Decimal | None) -> None:
        self.stated = stated
        self.mark = stated or proven

    def read(self, cell: Any) -> float:
        if isinstance(cell, float):
            return cell
        text = narrow(text_of(cell)).replace("−", "-")
        if not self.stated and AMBIGUOUS.fullmatch(text) and self.mark != ("point" if "." in text else "comma"):
            raise ValueError(f"has a mark that could separate decimals or thousands; {SAY_WHICH}")
        number = _read(text, self.mark or "point")
        if number is not None:
            return number
        if self.mark and _read(text, "comma" if self.mark == "point" else "point") is not None:
            raise ValueError(f"does not use the decimal {self.mark}, as its column otherwise does")
        raise ValueError("must be a number, with no units or other text")


class Truths:
    """Reads a column of no and yes, in the coding that most of its cells have. `labels` are the design's words."""

    def __init__(self, column: Iterable[Any], labels: dict[str, str] | None = None) -> None:
        counts: Counter[Any] = Counter()
        for cell, count in Counter(column).items():
            if not is_missing(cell):
                counts[code_of(cell)] += count
        self._codings: list[tuple[Any, Any]] = list(CODINGS)
        if labels:
            # Where a label is "yes" or "no", the design's word decides.
            self._codings.insert(0, (code_of(labels["0"]), code_of(labels["1"])))
        self._coding = max(self._codings, key=lambda coding: counts[coding[0]] + counts[coding[1]])
        self._words = f"{labels['0']} or {labels['1']}, " if labels else ""
        self.fit = all(code in self._coding for code in counts)

    def read(self, cell: Any) -> float | None:
        if (code := code_of(text_of(cell))) in self._coding:
            return float(self._coding.index(code))
        if is_missing(cell):
            return None
        if any(code in coding for coding in self._codings):
            usual = " and ".join(map(str, map(as_text, self._coding)))
            raise ValueError(f"is not coded like the rest of its column, as {usual}; a mapping can say what it means")
        raise ValueError(f"must be {self._words}0 or 1, yes or no, or true or false; a mapping can give other codes")


def read_level(check: Callable[[Any], Any], levels: Sequence[str], cell: Any) -> Any:
    text = text_of(cell)
    try:
        return check(text)
    except ValueError:
        # Our own apostrophe, full-width letters, or a level such as 01 that has been through a number.
        code = code_of(DEFUSED.sub(r"\1", text))
        alike = [level for level in levels if code_of(level) == code]
        if len(alike) == 1:
            return alike[0]
        raise


def read_levels(check: Callable[[Any], Any], levels: Sequence[str], cell: Any) -> tuple[str, ...]:
    """Several between semicolons. A level may itself hold one, or be spelt like a missing value."""
    parts = text_of(cell).split(";")
    if len(parts) > 64:
        raise ValueError("lists too many")
    for size in range(len(parts), 0, -1):
        try:
            first = read_level(check, levels, ";".join(parts[:size]).strip())
        except ValueError:
            if size == 1 and not is_missing(cell):
                raise
        else:
            return (first, *read_levels(check, levels, ";".join(parts[size:])))
    return ()


def read_date(cell: Any, order: dates.Order | None) -> date:
    return cell.moment if isinstance(cell, Dated) else dates.read_date(text_of(cell), order)


def read_id(guessed_encoding: bool, checked: bool, is_enrolled: Callable[[str], Any], cell: Any) -> str:
    text = text_of(cell)
    if isinstance(cell, Formatted) or (isinstance(cell, float) and not (cell.is_integer() and abs(cell) < 1e15)):
        raise ValueError("is a number that the workbook may show otherwise than it stores it; make the column text")
    if re.fullmatch(r"#[A-Z/0]+[!?]", text):
        raise ValueError("is a spreadsheet's error value")
    if kept := re.fullmatch(r'="(.*)"', text):  # how spreadsheets are made to keep leading zeros
        text = kept[1]
    if fold(text) in MISSING:
        raise ValueError("is missing")
    if guessed_encoding and not text.isascii():
        raise ValueError(
            "is in a code page that the file does not name; save it as UTF-8, or give encoding=cp1252 or such"
        )
    text = DEFUSED.sub(r"\1", text) if "'" in text else text
    if (narrow(text) != text or REWRITTEN.fullmatch(text)) and not is_enrolled(text):
        text = narrow(text)
        if checked and REWRITTEN.fullmatch(text):
            raise ValueError(
                "looks like an id that a program has rewritten as a number or a date; save the column as text, or if "
                "it is right give ids=as_written"
            )
    return check_patient_id(text)


def typed_number(text: str) -> float | str:
    """A number as a person types it, with either decimal mark. Anything else stays text, for a check to refuse."""
    text = narrow(trim(text)).replace("−", "-")
    if PLAIN["point"].fullmatch(text) or (PLAIN["comma"].fullmatch(text) and not AMBIGUOUS.fullmatch(text)):
        return float(text.replace(",", "."))
    return text


def typed_count(text: str) -> float | str:
    """Nobody writes 1.000 for one patient, and it may mean a thousand. So it stays text, for a check to query."""
    return text if AMBIGUOUS.fullmatch(narrow(trim(text))) else typed_number(text)


def typed_fraction(text: str) -> float | str:
    """Such as 0.4, or 40%."""
    number, per_cent, rest = narrow(text).partition("%")
    if not per_cent:
        return typed_number(text)
    value = typed_number(number)
    return round(value / 100, 12) if isinstance(value, float) and not rest.strip() else text
