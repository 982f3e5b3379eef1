"""Writing output files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from caraway.errors import Invalid


@contextmanager
def open_output(path: Path) -> Iterator[TextIO]:
    """Fails before any long work if the file cannot be written, and replaces an old file only with a whole new one."""
    direct = path.exists() and not path.is_file()  # such as /dev/stdout
    partial = path if direct else path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            yield file
        if not direct:
            partial.replace(path)
    except OSError as error:
        raise Invalid.field(str(path), f"cannot be written: {error.strerror}") from None
    finally:
        if not direct and partial.exists():
            partial.unlink()
