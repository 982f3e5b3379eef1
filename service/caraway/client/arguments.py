"""From what a caller passes to what a request carries."""

import math
import os
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import quote

Json = dict[str, Any]
#: A file's path, the open file, its bytes, or a pandas DataFrame.
TableSource = str | os.PathLike[str] | bytes | Any


def trial_path(trial: str, *rest: str) -> str:
    return "/".join(["trials", quote(trial, safe=""), *rest])


def given(options: Json) -> Json:
    """Without those that are None."""
    return {name: value for name, value in options.items() if value is not None}


def as_json(value: Any) -> Any:
    """NumPy's scalars and pandas' rows as JSON's types."""
    if hasattr(value, "items"):
        return {key: as_json(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, Decimal):
        value = float(value)
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    # JSON has no NaN, and null could mean a default or a retraction. As a list, the service refuses it by name.
    return [str(value)]


def table_bytes(table: TableSource) -> bytes:
    if isinstance(table, str | os.PathLike):
        return Path(table).read_bytes()
    if hasattr(table, "to_csv"):
        return table.to_csv(index=False).encode()
    data = table if isinstance(table, bytes) else table.read()
    return data.encode() if isinstance(data, str) else data
