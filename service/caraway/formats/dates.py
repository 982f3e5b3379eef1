"""When something happened, as people and other systems write it."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from caraway.design.fields import narrow, trim
from caraway.stats.linalg import Array

Order = Literal["dmy", "mdy"]

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?:[ T:](?P<time>\d\d?:\d\d.{0,20}))?"
YEAR_FIRST = re.compile(rf"(?P<y>\d{{4}})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TIME}", re.ASCII)
MONTH_NAMED = re.compile(
    rf"(?P<d>\d\d?)[- ]?(?P<m>{'|'.join(MONTHS)})[- ]?(?P<y>\d{{4}}){_TIME}", re.ASCII | re.IGNORECASE
)
YEAR_LAST = re.compile(rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<y>\d{{4}}){_TIME}", re.ASCII)
#: As Excel, SAS and Stata store a date, or a day of the study.
DAY_NUMBER = re.compile(r"-?\d+([.,]\d+)?", re.ASCII)
SAY_ORDER = ", or give dates=dmy or dates=mdy"
#: A date in the sender's own zone can be a day off UTC's.
SLACK = timedelta(days=1)


def read_date(text: str, order: Order | None = None) -> date:
    """A datetime if it has a time of day. The order of day and month is never guessed."""
    text = narrow(trim(text))
    match = YEAR_FIRST.fullmatch(text) or MONTH_NAMED.fullmatch(text) or YEAR_LAST.fullmatch(text)
    if not match and DAY_NUMBER.fullmatch(text):
        raise ValueError(
            "is a number, and programs count days from different starts; save it as a date with a four-digit year, "
            "such as 2026-03-31"
        )
    if not match:
        raise ValueError("must be a date with a four-digit year, such as 2026-03-31, and may have a time")
    parts = match.groupdict()
    if "a" in parts:
        if order is None:
            raise ValueError(f"could have the day or the month first; write it as 2026-03-31{SAY_ORDER}")
        parts |= {order[0]: parts["a"], order[1]: parts["b"]}
    month = int(parts["m"]) if parts["m"].isdigit() else MONTHS.index(parts["m"].lower()) + 1
    try:
        day = date(int(parts["y"]), month, int(parts["d"]))
        return _at_time(day, parts["time"]) if parts["time"] else day
    except ValueError:
        raise ValueError("is not a date or time that exists") from None


def _at_time(day: date, time: str) -> datetime:
    """Such as 9:30, 09:30:15+01:00 or 9:30 pm."""
    if time[1] == ":":
        time = f"0{time}"
    half = time[-2:].lower()
    if half not in ("am", "pm"):
        return datetime.fromisoformat(f"{day}T{time}")
    moment = datetime.fromisoformat(f"{day}T{time[:-2].strip()}")
    hour = moment.hour % 12
    return moment.replace(hour=hour + 12 if half == "pm" else hour)


def past(moment: date) -> str:
    """As it is stored: a date, a local time as it was given, or a time in UTC."""
    now = datetime.now(UTC)
    if moment.year < 1900:
        raise ValueError("must not be before 1900")
    if isinstance(moment, datetime) and moment.tzinfo:
        if moment <= now + timedelta(minutes=5):
            return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
    elif day_of(moment.isoformat()) <= now.date() + SLACK:
        return moment.isoformat()
    raise ValueError("must not be in the future")


def day_of(stored: str) -> date:
    return date.fromisoformat(stored[:10])


def days_since_1970(stored: Sequence[str | None]) -> Array:
    """NaN for None. A bare date is its start, and a local time is taken as UTC."""
    moments = np.array([moment and moment.removesuffix("Z") for moment in stored], "datetime64[us]")
    return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def days_between(start: date, end: date) -> float:
    """Whole days, unless both have a time of day."""
    if isinstance(start, datetime) and isinstance(end, datetime) and bool(start.tzinfo) == bool(end.tzinfo):
        return (end - start) / timedelta(days=1)
    return float(end.toordinal() - start.toordinal())


def _moment(text: str) -> str:
    try:
        return past(read_date(text))
    except ValueError as error:
        # Only a table has that option.
        raise ValueError(str(error).removesuffix(SAY_ORDER)) from None


Moment = Annotated[str, Field(max_length=100), AfterValidator(_moment)]
