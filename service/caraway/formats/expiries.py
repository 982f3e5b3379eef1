"""Expiry dates, as labels and packers' workbooks give them. A month alone means its last day."""

import re
from calendar import monthrange
from datetime import date
from typing import Any

from caraway.design.fields import fold, narrow
from caraway.formats import dates
from caraway.formats.tables import cells
from caraway.formats.tables.workbooks import Dated

MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_NUMBERS = {
    **{spelling: number for number, name in enumerate(MONTH_NAMES, 1) for spelling in (name, name[:3])},
    "sept": 9,
}
_YEAR = r"(?P<year>\d{4})"
_NAME = rf"(?P<month>{'|'.join(MONTH_NUMBERS)})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_GAP = r"[-/., ]{0,2}"
#: Those that leave no doubt of the order. The rest are left to `dates`.
FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"(?:{_DAY}{_GAP})?{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}",
        rf"{_YEAR}[-/. ](?P<month>\d\d)",
        rf"{_YEAR}[-/](?P<month>\d)",
        rf"(?P<month>\d\d?)[-/. ]{_YEAR}",
        r"(?P<year>20\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    )
]
PREFIX = re.compile(r"^(exp(iry|ires)?|use by)[.: ]*")
#: In a cell's format: quoted text, an escaped character, a locale or a colour, and AM/PM.
NOT_OF_THE_DATE = re.compile(r'"[^"]*"|\\.|\[[^\]]*\]|am/pm')
WRITE_IT_SO = "write it as 2030-06-30, or as 2030-06 for the month's last day"
LATEST_YEAR = 2199


def _last_day(year: int, month: int) -> date:
    return date(year, month, monthrange(year, month)[1])


def _shown_parts(cell: Dated) -> str:
    return NOT_OF_THE_DATE.sub("", cell.number_format.lower())


def _from_date_cell(cell: Dated) -> date:
    """A spreadsheet stores 06/2030 as the first of June, and Jun-30 as the 30th of this year's."""
    shown = _shown_parts(cell)
    moment = cell.moment
    if "y" not in shown or "m" not in shown:
        raise ValueError(
            f"is a date cell that shows no year or no month, so it may not be what was typed; {WRITE_IT_SO}"
        )
    return date(moment.year, moment.month, moment.day) if "d" in shown else _last_day(moment.year, moment.month)


def _from_text(text: str, order: dates.Order | None) -> date:
    plain = PREFIX.sub("", narrow(fold(text)))
    if match := next(filter(None, (form.fullmatch(plain) for form in FORMS)), None):
        year = int(match["year"])
        month = MONTH_NUMBERS.get(match["month"]) or int(match["month"])
        day = match.groupdict().get("day")
        try:
            return date(year, month, int(day)) if day else _last_day(year, month)
        except ValueError:
            raise ValueError("is not a date that exists") from None
    # A time of day has its T and Z in capitals.
    plain = plain.upper()
    if not any(form.fullmatch(plain) for form in (dates.YEAR_FIRST, dates.MONTH_NAMED, dates.YEAR_LAST)):
        raise ValueError(f"must be a date or a month, with a four-digit year; {WRITE_IT_SO}")
    moment = dates.read_date(plain, order)
    return date(moment.year, moment.month, moment.day)


def read_expiry(order: dates.Order | None, cell: Any) -> str:
    """As it is stored."""
    if cells.is_missing(cell):
        raise ValueError("is missing")
    if isinstance(cell, float) and not cell.is_integer():
        raise ValueError(f"is a number, which may have lost a zero; {WRITE_IT_SO}")
    day = _from_date_cell(cell) if isinstance(cell, Dated) else _from_text(cells.text_of(cell), order)
    if day.year > LATEST_YEAR and day.year != date.max.year:
        raise ValueError("is centuries away; check its year")
    return day.isoformat()


def perhaps_swapped(column: list[Any]) -> list[int]:
    """The date cells that a spreadsheet may have read with the day and the month the wrong way round.

    One that expects the other order makes a date of 01/06/2030, and leaves 30/06/2030 as text.
    """
    texts = (dates.YEAR_LAST.fullmatch(cell.strip()) for cell in set(column) if isinstance(cell, str))
    if not any(match and max(int(match["a"]), int(match["b"])) > 12 for match in texts):
        return []
    return [
        index
        for index, cell in enumerate(column)
        if isinstance(cell, Dated) and "d" in _shown_parts(cell) and cell.moment.month != cell.moment.day <= 12
    ]
