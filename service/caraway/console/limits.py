"""How long a form's fields and an address's parts may be. Most have a tighter limit in the request that they make."""

from collections.abc import Iterable

from caraway.errors import Invalid

#: The mapping page names a field after a column and a code.
LONGEST_NAME = 2000
LONGEST_VALUE = 10_000
#: Those that hold a list or a document.
LONG_FIELDS = {
    "design": 1_000_000,
    "eligibility": 250_000,
    "interactions": 20_000,
    "kits": 1_000_000,
    "people": 1_000_000,
    "sample": 1_000_000,
    "shown": 1_000_000,
    "sites": 600_000,
}


def check_lengths(fields: Iterable[tuple[str, str]]) -> None:
    for name, value in fields:
        if len(name) > LONGEST_NAME:
            raise Invalid.field(name[:100], f"may have a name of at most {LONGEST_NAME} characters")
        longest = LONG_FIELDS.get(name, LONGEST_VALUE)
        if len(value) > longest:
            raise Invalid.field(name[:100], f"may be at most {longest} characters")
