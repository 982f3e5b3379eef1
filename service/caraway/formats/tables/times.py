"""Working out times from dates, and events from whether a date is filled."""

import re
from collections.abc import Sequence
from typing import Any

from caraway.design.columns import heading
from caraway.formats import dates
from caraway.formats.tables import cells
from caraway.formats.tables.columns import ABSENT, Column
from caraway.formats.tables.workbooks import Unreadable

#: `to` does not say which of its columns date an event, so their names and places must.
CONTACT = re.compile(r"seen|contact|visit|follow|last|lst|alive|cens|cnsr|withdr|lost|phone|cut_?off|(^|_)(fu|eos|end)")
EVENT = re.compile(r"died|death|dead|dth|progress|relapse|recur|stroke|infarct|event|(^|_)(mi|dod)(_|$)")
YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
NO = {coding[0] for coding in cells.CODINGS} | {"none", "-"}

ONLY_EVENTS = Unreadable(
    "holds one of the mapping's codes for a missing value, so that only events would be left; if it means that there "
    "was no event, list it in the mapping's `not_applicable`, and otherwise leave this patient out"
)
NO_SIGN_OF_EVENT = Unreadable(
    "would count as an event only because it is filled; list its code in the mapping's `not_applicable` if there was "
    "none, or in `missing` if that is not known"
)
USE_EARLIEST = "give the mapping the events' dates as `earliest`, and the contacts' as `otherwise`"


def _is_known(cell: Any) -> bool:
    return not cells.is_missing(cell)


def any_filled(columns: Sequence[Column]) -> Column:
    """1 where any of them is filled, and 0 where all are empty."""
    flags = zip(*map(_whether_filled, columns), strict=True)
    values = []
    deciding = []
    for row in flags:
        place = max(range(len(row)), key=[_weight(flag) for flag in row].__getitem__)
        values.append(row[place])
        deciding.append(columns[place])
    rows = [column.rows[index] for index, column in enumerate(deciding)]
    written = [column.written[index] for index, column in enumerate(deciding)]
    return Column(" or ".join(column.title for column in columns), values, rows, written)


def _weight(flag: Any) -> int:
    """A fault comes before an event, and an event before a cell that is not known."""
    if isinstance(flag, Unreadable):
        return 3
    return 1 if flag is ABSENT else 2 * int(flag)


def _whether_filled(column: Column) -> list[Any]:
    dated = {cell for cell in set(column.cells) if YEAR.search(cells.shown(cell))}

    def flag(cell: Any) -> Any:
        if cell is ABSENT or type(cell) is Unreadable:
            return cell
        if cells.is_missing(cell):
            return 0.0
        # Such as No, or among dates Castor's -96 and SAS's .N
        is_code = cells.code_of(cell) in NO or (dated and cell not in dated)
        return NO_SIGN_OF_EVENT if is_code else 1.0

    return list(map(flag, column.cells))


def unless_only_events(flags: Column, times: Column | None) -> Column:
    """Faults the flags that are not known, if all the others are events. `times` are those that they belong to."""
    if 0.0 in flags.cells or 1.0 not in flags.cells:
        return flags
    values = [
        ONLY_EVENTS if flag is ABSENT and (times is None or _is_time(times.cells[index])) else flag
        for index, flag in enumerate(flags.cells)
    ]
    return flags._replace(cells=values)


def _is_time(cell: Any) -> bool:
    return _is_known(cell) and not isinstance(cell, Unreadable)


def events_among(titles: Sequence[str], flagged: Sequence[str]) -> list[int]:
    """The places of the `to` columns that date an event. `flagged` are those from which the event is told."""

    def dates_event(place: int, title: str) -> bool:
        if title in map(heading, flagged):
            return True
        if CONTACT.search(title):
            return False
        return place < len(titles) - 1 or bool(EVENT.search(title))

    return [place for place, title in enumerate(map(heading, titles)) if dates_event(place, title)]


class Times:
    """The days from `start` to one of the `ends`. `events` are the places of those that date an event."""

    def __init__(self, start: Column, ends: list[Column], events: Sequence[int], order: dates.Order | None) -> None:
        self.start = start
        self.ends = ends
        self.events = [ends[place] for place in events]
        self.contacts = [end for place, end in enumerate(ends) if place not in events]
        self.order = order

    def to_the_earliest(self) -> Column:
        """Of the events, or else to the latest contact."""
        return self._column(list(map(self._earliest, range(len(self.start.cells)))))

    def to_the_first_filled(self, flags: Column | None) -> Column:
        """`flags` say whether there was an event, if that is told from a date."""
        return self._column([self._first_filled(index, flags) for index in range(len(self.start.cells))])

    def _earliest(self, index: int) -> tuple[Any, Column]:
        # An event of unknown date may have been the first.
        if unknown := [end for end in self.events if end.cells[index] is ABSENT]:
            return ABSENT, unknown[0]
        for ends, pick in ((self.events, min), (self.contacts, max)):
            spans: list[tuple[Any, Column]] = [
                (self._days(index, end), end) for end in ends if _is_known(end.cells[index])
            ]
            if faults := [span for span in spans if isinstance(span[0], Unreadable)]:
                return faults[0]
            if spans:
                return pick(spans, key=lambda span: span[0])
        return "", self.ends[0]

    def _first_filled(self, index: int, flags: Column | None) -> tuple[Any, Column]:
        # A date that is known to be missing must not give way to the next.
        end = next((end for end in self.ends if end.cells[index] is ABSENT or _is_known(end.cells[index])), None)
        if end is None or end.cells[index] is ABSENT:
            return ("", self.ends[0]) if end is None else (ABSENT, end)
        days = self._days(index, end)
        if isinstance(days, Unreadable) or not any(_is_known(event.cells[index]) for event in self.events):
            return days, end
        soonest, event = self._earliest(index)
        if isinstance(soonest, Unreadable) or soonest is ABSENT:
            return soonest, event
        if soonest != days:
            return Unreadable(f"would count to {end.title}, but the first event is {event.title}; {USE_EARLIEST}"), end
        if flags and flags.cells[index] == 0:
            return Unreadable(f"would be censored at {end.title}, which may date an event; {USE_EARLIEST}"), end
        return days, end

    def _column(self, spans: list[tuple[Any, Column]]) -> Column:
        days = [span for span, _ in spans]
        if self._leaves_only_events(spans):
            for index, span in enumerate(days):
                if span is ABSENT and any(_is_known(end.cells[index]) for end in self.ends):
                    days[index] = ONLY_EVENTS
        rows = [end.rows[index] for index, (_, end) in enumerate(spans)]
        return Column(" or ".join(end.title for end in self.ends), days, rows, days)

    def _leaves_only_events(self, spans: list[tuple[Any, Column]]) -> bool:
        contacts = set(map(id, self.contacts))
        if not contacts or any(id(end) in contacts and _is_known(span) for span, end in spans):
            return False
        return any(_is_known(cell) for event in self.events for cell in event.cells)

    def _days(self, index: int, end: Column) -> float | Unreadable:
        try:
            return self._between(self.start.cells[index], end.cells[index])
        except ValueError as error:
            return Unreadable(str(error))

    def _between(self, first: Any, last: Any) -> float:
        start = self.start.title
        if cells.is_missing(first):
            raise ValueError(f"is filled, but {start}, from which its days count, is not")
        try:
            since = cells.read_date(first, self.order)
        except ValueError as error:
            raise ValueError(f"counts from {start}, which {error}") from None
        until = cells.read_date(last, self.order)
        dates.past(until)
        days = dates.days_between(since, until)
        if days < 0:
            raise ValueError(f"is before {start}")
        return days
