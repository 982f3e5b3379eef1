"""Writing output files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from caraway.errors import Invalid


def _is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


@contextmanager
def open_output(path: Path) -> Iterator[TextIO]:
    """Fails before any long work if the file cannot be written, and replaces an old file only with a whole new one."""
    direct = path.exists() and not path.is_file()  # such as /dev/stdout
    partial = path if direct else path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        if path.is_file() and _is_database(path):
            raise Invalid.field(str(path), "is a database, and will not be overwritten")
        with partial.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not direct:
            partial.replace(path)
    except OSError as error:
        raise Invalid.field(str(path), f"cannot be written: {error.strerror}") from None
    finally:
        if not direct and partial.exists():
            partial.unlink()
