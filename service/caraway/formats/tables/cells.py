"""From cells to numbers, truth values and ids."""

import re
from collections.abc import Iterable
from typing import Any, Literal

from caraway.design.fields import as_text, check_patient_id, fold, trim
from caraway.formats.tables.workbooks import Formatted, Unreadable

Decimal = Literal["point", "comma"]

MISSING = frozenset({"", "na", "n/a", ".", "nan", "null", "#n/a", "<na>", "#null!"})
TRUTH = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}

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


def text_of(cell: Any) -> str:
    if isinstance(cell, Unreadable):
        raise ValueError(cell.why)
    return trim(cell) if isinstance(cell, str) else str(as_text(cell))


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and fold(cell) in MISSING


def _read(text: str, mark: Decimal) -> float | None:
    if len(text) > LONGEST_NUMBER or not (PLAIN[mark].fullmatch(text) or GROUPED[mark].fullmatch(text)):
        return None
    digits = re.sub(_GAP, "", text)
    return float(digits.replace(",", "") if mark == "point" else digits.replace(".", "").replace(",", "."))


class Numbers:
    """Reads a table's numbers under one decimal mark: the one stated, or else the one that its cells prove."""

    def __init__(self, cells: Iterable[Any], stated: Decimal | None, delimiter: str | None) -> None:
        self.stated = stated
        self.mark = stated or self._proven(cells) or ("point" if delimiter == "," else None)

    @staticmethod
    def _proven(cells: Iterable[Any]) -> Decimal | None:
        for cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                text = trim(cell).replace("−", "-")
                point, comma = _read(text, "point"), _read(text, "comma")
                if (point is None) != (comma is None):
                    return "point" if comma is None else "comma"
        return None

    def read(self, cell: Any) -> float:
        if isinstance(cell, float):
            return cell
        text = text_of(cell).replace("−", "-")
        if not self.stated and AMBIGUOUS.fullmatch(text) and self.mark != ("point" if "." in text else "comma"):
            raise ValueError(f"has a mark that could separate decimals or thousands; {SAY_WHICH}")
        number = _read(text, self.mark or "point")
        if number is not None:
            return number
        if self.mark and _read(text, "comma" if self.mark == "point" else "point") is not None:
            raise ValueError(f"does not use the decimal {self.mark}, as the table otherwise does")
        raise ValueError("must be a number, with no units or other text")

    def read_truth(self, cell: Any) -> float:
        word = TRUTH.get(fold(text_of(cell)))
        try:
            return self.read(cell) if word is None else word
        except ValueError:
            raise ValueError("must be 0 or 1, yes or no, or true or false") from None


def read_id(cell: Any, guessed_encoding: bool) -> str:
    text = text_of(cell)
    if isinstance(cell, Formatted) or (isinstance(cell, float) and not cell.is_integer()):
        raise ValueError("is a number that the workbook may show otherwise than it stores it; make the column text")
    if re.fullmatch(r"#[A-Z/0]+[!?]", text):
        raise ValueError("is a spreadsheet's error value")
    if kept := re.fullmatch(r'="(.*)"', text):  # how spreadsheets are made to keep leading zeros
        text = kept[1]
    if fold(text) in MISSING:
        raise ValueError("is missing")
    if re.fullmatch(r"\d(?:[.,]\d+)?[eE]\+\d+|\d+[.,]0", text):
        raise ValueError("looks like an id that a program has rewritten as a number; save the column as text")
    if guessed_encoding and not text.isascii():
        raise ValueError(
            "is in a code page that the file does not name; save it as UTF-8, or give encoding=cp1252 or such"
        )
    return check_patient_id(text)


def typed_number(text: str) -> float | str:
    """A number as a person types it, with either decimal mark. Anything else stays text, for a check to refuse."""
    text = trim(text).replace("−", "-")
    if PLAIN["point"].fullmatch(text) or (PLAIN["comma"].fullmatch(text) and not AMBIGUOUS.fullmatch(text)):
        return float(text.replace(",", "."))
    return text
