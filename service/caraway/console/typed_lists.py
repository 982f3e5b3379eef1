"""Lists that are typed into one field of a form."""

import re

from caraway.formats.tables.cells import typed_number


def lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip()]


def numbers(text: str) -> list[float | str]:
    """A comma with no space after it is a decimal mark, unless no one number could be meant."""
    parts = re.split(r"\s*;\s*|,?\s+", text.strip(" ,;"))
    if len(parts) == 1 and parts[0].count(",") > 1:
        parts = parts[0].split(",")
    return list(map(typed_number, parts))
