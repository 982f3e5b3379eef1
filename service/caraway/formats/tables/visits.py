"""Noticing responses from several visits, or from one before treatment, so that none passes for the one meant."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from caraway.design.columns import heading
from caraway.formats.tables import cells

#: Columns that say what a row is of, in REDCap's, CDISC's and others' files. Choosing by one settles its kind alone.
KINDS = {
    "visit": re.compile(
        r"(redcap_|study_?)?event_?(name|oid)|instance_?name|folder(name)?|viscode"
        r"|a?visit(n|_?(name|id|no|num|number|code|label))?"
    ),
    "repeat": re.compile(r"(redcap_)?repeat_(instrument|instance)"),
    "time point": re.compile(r"time_?point|atptn?"),
    "measurement": re.compile(r"(param|\w\wtest)(cd)?"),
}
#: These may as well say when a patient enrolled, so only a baseline or a visit's name among their values counts.
PERHAPS_VISIT = re.compile(
    r"day|week|month|period|cycle|wave|session|time|stage|assessment|(survey|report|repeating_data)_parent"
)
#: CDISC's marks on a row that is no observation of the visit meant: the column, its codes, and what they show.
MARKS = (
    (re.compile(r"(a|\w\w)blfl"), {"y"}, "a visit before treatment"),
    (re.compile("dtype"), {"locf", "bocf", "blocf", "wocf"}, "rows that carry another visit's value forward"),
)
BEFORE_TREATMENT = re.compile(r"(?<!post_)(?<!post)(?<!from_)base_?line|screening|^pre_?treatment$")
_UNIT = "(?:day|week|wk|month|year|visit|cycle|follow[ _-]?up)"
#: Such as Week 12, or Follow-up month 3.
NUMBERED_VISIT = re.compile(rf"(?:[a-z-]+[ _]){{0,2}}{_UNIT}[ _-]?\d{{1,3}}(?![a-z0-9]).{{0,20}}", re.IGNORECASE)
#: Also 12 weeks, which could be a duration, and so counts only beside a baseline.
VISIT_NAME = re.compile(
    rf"{NUMBERED_VISIT.pattern}|(?:\w+[ _]){{0,2}}\d{{1,3}}[ _-]?{_UNIT}.{{0,20}}"
    r"|(?:\w+\W{1,3})?(?:base[ _-]?line|screening|follow[ _-]?up|end[ _]of[ _]|final[ _]visit).{0,20}"
    r"|(?:pre|post)[ _-]?treatment",
    re.IGNORECASE,
)
LONGEST_NAME = 60
#: A column with so many filled cells and no visit's name is no longer watched, as that is slow in a wide file.
ENOUGH_CELLS = 1000
#: A column so named holds a visit as a fact about the patient, and does not say what its row is of.
ABOUT_THE_PATIENT = re.compile(r"(.*_)?(last|withdr|discont|drop|onset|basetype).*")


class Doubt(NamedTuple):
    column: int
    #: An index into the sheet's rows.
    row: int
    what: str


def _kind_of(title: str) -> str | None:
    return next((kind for kind, pattern in KINDS.items() if pattern.fullmatch(heading(title))), None)


def _is_early(cell: Any) -> bool:
    return bool(BEFORE_TREATMENT.search(heading(str(cell))))


class Visits:
    """Watches the columns at `places` as the rows go by. One shows visits by its heading, or else by its values."""

    def __init__(self, header: list[str], places: Collection[int]) -> None:
        self.header = header
        titles = {place: heading(header[place]) for place in sorted(places)}
        self._headed: dict[int, list[Any]] = {
            place: []
            for place, title in titles.items()
            if _kind_of(title) or PERHAPS_VISIT.fullmatch(title) or any(mark.fullmatch(title) for mark, _, _ in MARKS)
        }
        self._others = [
            place for place, title in titles.items() if not (_kind_of(title) or ABOUT_THE_PATIENT.fullmatch(title))
        ]
        #: By column and row, the cells that are a visit's name.
        self._names: dict[int, dict[int, str]] = defaultdict(dict)
        self._filled = dict.fromkeys(self._others, 0)

    def watch(self, index: int, row: list[Any]) -> None:
        for place, column in self._headed.items():
            column.append(row[place] if place < len(row) else "")
        if index % ENOUGH_CELLS == 0:
            self._others = [
                place for place in self._others if place in self._names or self._filled[place] < ENOUGH_CELLS
            ]
        for place in self._others:
            if place >= len(row) or row[place] == "":
                continue
            cell = row[place]
            self._filled[place] += 1
            if isinstance(cell, str) and len(cell) <= LONGEST_NAME and VISIT_NAME.fullmatch(cell.strip()):
                self._names[place][index] = cell.strip().casefold()

    def doubt(self, responses: Sequence[int], chosen: dict[int, list[str]], any_visit_serves: bool) -> Doubt | None:
        """`responses` are the rows that have one, and `chosen` the codes by which a mapping chose them."""
        settled = {_kind_of(self.header[place]) for place in chosen} - {None}
        if any(VISIT_NAME.fullmatch(code) for codes in chosen.values() for code in codes):
            settled.add("visit")
        if any_visit_serves:
            settled |= KINDS.keys() - {"measurement"}
        for place in sorted({*self._headed, *self._names} - chosen.keys()):
            if not any_visit_serves and (doubt := self._by_mark(place, responses)):
                return doubt
            if (_kind_of(self.header[place]) or "visit") in settled:
                continue
            if doubt := self._by_heading(place, responses) or self._by_values(place, responses):
                return doubt
        return None

    def _by_mark(self, place: int, responses: Sequence[int]) -> Doubt | None:
        for mark, codes, what in MARKS:
            if mark.fullmatch(heading(self.header[place])):
                marked = (row for row in responses if cells.code_of(self._headed[place][row]) in codes)
                return next((Doubt(place, row, what) for row in marked), None)
        return None

    def _by_heading(self, place: int, responses: Sequence[int]) -> Doubt | None:
        if place not in self._headed:
            return None
        first_rows = {cells.code_of(self._headed[place][row]): row for row in reversed(responses)}
        return self._doubt(place, first_rows, several_count=bool(_kind_of(self.header[place])))

    def _by_values(self, place: int, responses: Sequence[int]) -> Doubt | None:
        """A column of notes may mention a visit too, so most of its cells must be names, and not all the same."""
        names = self._names.get(place, {})
        if len(set(names.values())) < 2 or 2 * len(names) <= self._filled[place]:
            return None
        first_rows = {names[row]: row for row in reversed(responses) if row in names}
        return self._doubt(place, first_rows, several_count=any(map(NUMBERED_VISIT.fullmatch, first_rows)))

    @staticmethod
    def _doubt(place: int, first_rows: dict[Any, int], several_count: bool) -> Doubt | None:
        early = [row for visit, row in first_rows.items() if _is_early(visit)]
        are_several = len(first_rows) > 1
        if not early and not (are_several and several_count):
            return None
        what = "visits or measurements of more than one kind" if are_several else "a visit before treatment"
        return Doubt(place, min(early or sorted(first_rows.values())[1:]), what)
