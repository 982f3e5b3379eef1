"""The start of a file, from which someone builds a mapping."""

import csv
import io
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from caraway.formats.tables import cells
from caraway.formats.tables.records import read_sheet
from caraway.formats.tables.sheets import refuse

#: A form carries the sample from step to step, so that no patient's data is stored for it.
MOST_ROWS = 500
MOST_BYTES = 150_000


class Sample(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    delimiter: str

    @classmethod
    def of(
        cls, data: bytes, encoding: str | None = None, sheet: str | None = None, titles: Collection[str] = ()
    ) -> "Sample":
        """`titles` are headings by which to know the header, if other rows may come before it."""
        table = read_sheet(data, titles, (), encoding, sheet)
        width = len(table.header)
        rows = []
        size = 0
        for _, row in islice(table.rows, MOST_ROWS):
            texts = [cells.shown(cell) for cell in row[:width]]
            texts += [""] * (width - len(texts))
            size += sum(len(text.encode()) + 1 for text in texts)
            if size > MOST_BYTES:
                break
            rows.append(texts)
        if not rows:
            raise refuse("has no rows under its header")
        return cls(table.header, rows, table.delimiter or ",")

    def text(self) -> str:
        """With the file's own separator, as that bears on how numbers are read."""
        text = io.StringIO()
        csv.writer(text, delimiter=self.delimiter.strip(" ") or "\t").writerows([self.header, *self.rows])
        return text.getvalue()

    def distinct(self, title: str) -> list[str]:
        """A column's cells, the commonest first."""
        index = self.header.index(title)
        return [cell for cell, _ in Counter(row[index] for row in self.rows if row[index]).most_common()]

    def has_empty(self, title: str) -> bool:
        index = self.header.index(title)
        return not all(row[index] for row in self.rows)
