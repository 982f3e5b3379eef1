"""Readable tables. Users' text is never read as markup, and carries no control character to the terminal."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from caraway.presentation.text import Grid, number

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 200, highlight=False)


def say(text: str, style: str = "") -> None:
    _console().print(Text(text, style))


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 2) -> None:
    """The first `labels` columns are aligned left, and the others right. A table with no rows is not shown."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), overflow="fold", justify="left" if index < labels else "right")
    for row in rows:
        cells = [cell if isinstance(cell, str) else number(cell) for cell in row]
        table.add_row(*map(Text, cells))
    if table.row_count:
        say(f"\n{title}", "bold")
        _console().print(table)


def show_grids(grids: Iterable[Grid]) -> None:
    for grid in grids:
        show(grid.title, grid.header, grid.rows, grid.labels)
        if grid.rows and grid.note:
            say(grid.note)


def show_json(value: Any) -> None:
    print(json.dumps(value, indent=2))
