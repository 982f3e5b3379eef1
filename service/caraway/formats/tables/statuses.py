"""Telling a form that was filled in from one that was not, where an empty cell or an unticked box would mean no."""

import re
from typing import Any

from caraway.design.columns import heading
from caraway.design.fields import fold
from caraway.formats.tables import cells

#: REDCap's boxes read 0 on a form that nobody has opened.
CHECKBOX = re.compile(r".*(___|\(choice=).*", re.DOTALL)
#: In REDCap's files, a form's status is the next such column.
STATUS = re.compile(r".*_complete|complete\?")
#: These speak for the whole row: Castor's percentage, CDISC's NOT DONE, and a status in words.
PROGRESS = re.compile(r"(survey|form|report|repeating_data)_progress")
ROW_STATUS = re.compile(r"\w\wstat|(form|survey|crf|page|visit)_status")
UNFINISHED = ("not done", "incomplete", "not started", "in progress", "not entered", "open", "missed")


def status_after(header: list[str], place: int) -> int | None:
    later = enumerate(header[place:], place)
    return next((index for index, title in later if STATUS.fullmatch(fold(title))), None)


def statuses_of(header: list[str], place: int) -> list[int]:
    """The columns that say whether a column's form was filled in."""
    of_rows = [
        index
        for index, title in enumerate(map(heading, header))
        if index != place and (PROGRESS.fullmatch(title) or ROW_STATUS.fullmatch(title))
    ]
    own = status_after(header, place)
    return of_rows if own in (None, place) else [own, *of_rows]


def is_unfinished(title: str, cell: Any) -> bool:
    """By a cell of the status column with that title."""
    code = cells.code_of(cell)
    if STATUS.fullmatch(fold(title)):
        return code in (0, "incomplete") or cells.is_missing(cell)
    if PROGRESS.fullmatch(heading(title)):
        return code not in (100, "100%")
    return code in UNFINISHED
