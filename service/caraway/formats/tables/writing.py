"""CSV that R and pandas read as it is, and in which no cell runs as a spreadsheet formula."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, TextIO

from caraway.formats.tables.cells import PLAIN

# A spreadsheet set to semicolons splits inside our cells, so a formula could start after one too.
# One that has an apostrophe already gets another, so that an import can take exactly ours away.
FORMULA = re.compile(r"""(^|[;\t\r\n])(?='*[\s"]*[=+@-])""")


def defuse(text: str) -> str:
    """Put an apostrophe before whatever could start a formula. A level such as -1 is only a number, and stays."""
    if PLAIN["point"].fullmatch(text):
        return text
    if not text.isascii() and unicodedata.normalize("NFKC", text[0]) in ("=", "+", "@", "-"):
        text = f"'{text}"
    return FORMULA.sub(r"\1'", text)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return defuse(value)
    if isinstance(value, float):
        if math.isnan(value):
            return None
        return int(value) if value.is_integer() and abs(value) < 1e15 else value
    return int(value) if isinstance(value, bool) else value


class SafeWriter:
    def __init__(self, file: TextIO) -> None:
        self._writer = csv.writer(file, lineterminator="\n")

    def write(self, row: Iterable[Any]) -> None:
        self._writer.writerow(map(_cell, row))
