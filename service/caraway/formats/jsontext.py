"""JSON as Caraway reads it from people, and as it writes it for hashing."""

import json
from typing import Any

from caraway.errors import Invalid

MAX_JSON_BYTES = 1 << 20
MAX_DEPTH = 20
ROWS_AT_A_TIME = 2000

canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":"), allow_nan=False).encode


def canonical_in_slices(body: dict[str, Any]) -> str:
    """The same text as `canonical`, which holds up every other thread for as long as one call takes."""
    if not any(isinstance(value, list) and len(value) > ROWS_AT_A_TIME for value in body.values()):
        return canonical(body)
    return "{" + ",".join(f"{canonical(key)}:{_in_slices(body[key])}" for key in sorted(body)) + "}"


def _in_slices(value: Any) -> str:
    if not isinstance(value, list):
        return canonical(value)
    starts = range(0, len(value), ROWS_AT_A_TIME)
    return "[" + ",".join(canonical(value[start : start + ROWS_AT_A_TIME])[1:-1] for start in starts) + "]"


def parse(data: bytes | str) -> Any:
    """Read JSON in any Unicode encoding, refusing a repeated key, which would silently lose a value."""
    try:
        value = json.loads(data, object_pairs_hook=_unique)
        _check_depth(value)
    except json.JSONDecodeError as error:
        message = f"is not valid JSON: {error.msg} at line {error.lineno}, column {error.colno}"
        raise Invalid.field("body", message) from None
    except RecursionError:
        raise Invalid.field("body", f"must not be nested more than {MAX_DEPTH} deep") from None
    except Invalid:
        raise
    except ValueError:
        raise Invalid.field("body", "must be JSON in UTF-8, with numbers of ordinary length") from None
    return value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise Invalid.field(key[:100], "is given twice")
        members[key] = value
    return members


def _check_depth(value: Any, depth: int = 1) -> None:
    if isinstance(value, dict | list):
        if depth > MAX_DEPTH:
            raise RecursionError
        items = value.values() if isinstance(value, dict) else value
        for item in items:
            _check_depth(item, depth + 1)
