"""Telling a form that was filled in from one that was not, where an empty cell or an unticked box would mean no."""

import re
from collections.abc import Collection
from typing import Any

from caraway.design.columns import heading
from caraway.formats.tables import cells
from caraway.formats.tables.columns import ABSENT
from caraway.formats.tables.workbooks import Unreadable

#: REDCap's boxes read 0 on a form that nobody has opened.
CHECKBOX = re.compile(r".*(___|\(choice=).*", re.DOTALL)
#: In REDCap's files, a form's status is the next such column.
STATUS = re.compile(r".*_complete|complete[?_](_?\d+)?")
#: These speak for the whole row: Castor's percentage, CDISC's NOT DONE, and a status in words.
PROGRESS = re.compile(r"(survey|form|report|repeating_data)_progress")
ROW_STATUS = re.compile(r"\w\wstat|(form|survey|crf|page|visit)_status")
UNFINISHED = ("not done", "incomplete", "not started", "in progress", "not entered", "open", "missed")


def is_status(title: str) -> bool:
    return bool(STATUS.fullmatch(heading(title)))


def status_after(header: list[str], place: int) -> int | None:
    later = enumerate(header[place:], place)
    return next((index for index, title in later if is_status(title)), None)


def statuses_of(header: list[str], place: int) -> list[int]:
    """The columns that may say whether a column's form was filled in."""
    of_rows = [
        index
        for index, title in enumerate(map(heading, header))
        if index != place and (PROGRESS.fullmatch(title) or ROW_STATUS.fullmatch(title))
    ]
    own = status_after(header, place)
    if own is None:
        return [*(index for index in range(place) if is_status(header[index])), *of_rows]
    return of_rows if own == place else [own, *of_rows]


def objections(title: str, column: list[Any], stands_after: bool) -> list[Any]:
    """For each row, what an empty cell is instead of its meaning, by one status column; None if it has that meaning."""
    codes = set(map(cells.code_of, set(column)))
    # It may be another form's, or a yes or no such as treatment_complete.
    is_doubtful = is_status(title) and not (stands_after and _are_redcaps(codes))
    doubt = Unreadable(
        f"is empty, which has a meaning in the mapping, but {title} may say that its form is not complete; say which "
        "rows count by the form's status, with a mapping's `rows`"
    )

    def objection(cell: Any) -> Any:
        if is_doubtful:
            return doubt if cells.code_of(cell) in (0, "incomplete", "no", "n") else None
        return ABSENT if is_unfinished(title, cell) else None

    found = {cell: objection(cell) for cell in set(column)}
    return [found[cell] for cell in column]


def _are_redcaps(codes: Collection[Any]) -> bool:
    return 2 in codes or not any(code in codes for code in (1, "yes", "y", "no", "n"))


def is_unfinished(title: str, cell: Any) -> bool:
    """By a cell of the status column with that title."""
    code = cells.code_of(cell)
    if is_status(title):
        return code in (0, "incomplete") or cells.is_missing(cell)
    if PROGRESS.fullmatch(heading(title)):
        return code not in (100, "100%")
    return code in UNFINISHED
