"""One of a table's columns, on its way from cells to values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class _Absent(str):
    """Reads as empty, but stands for a value that exists and is not known."""


ABSENT = _Absent()


class Column(NamedTuple):
    title: str
    #: Each a list with one item for each patient, or without a mapping for each row.
    cells: list[Any]
    rows: list[int]
    #: Before any code was replaced.
    written: list[Any]

    def take(self, indices: Sequence[int]) -> "Column":
        return Column(
            title=self.title,
            cells=[self.cells[index] for index in indices],
            rows=[self.rows[index] for index in indices],
            written=[self.written[index] for index in indices],
        )


def each_distinct(read: Callable[[Any], Any], column: list[Any]) -> list[Any]:
    """Each cell through `read`, which is called once for each distinct one."""
    readings = {cell: read(cell) for cell in set(column)}
    if all(cell is reading for cell, reading in readings.items()):
        return column
    return [readings[cell] for cell in column]
