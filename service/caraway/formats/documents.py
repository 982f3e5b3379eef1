"""Design and scenario files: JSON or TOML, with or without a byte-order mark, with any line ends."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from caraway.errors import Invalid
from caraway.formats import jsontext


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise Invalid.field(str(path), f"cannot be read: {error.strerror}") from None


def read_document(path: Path) -> Any:
    return parse_document(read_bytes(path), str(path))


def parse_document(data: bytes, name: str) -> Any:
    if len(data) > jsontext.MAX_JSON_BYTES:
        raise Invalid.field(name, "may be at most 1 MB")
    try:
        text = re.sub("\r+\n?", "\n", data.decode(json.detect_encoding(data))).lstrip("\ufeff")
        if text.lstrip().startswith("{") or name.lower().endswith(".json"):
            return jsontext.parse(text)
        return tomllib.loads(text)
    except UnicodeDecodeError:
        raise Invalid.field(name, "must be saved as UTF-8") from None
    except Invalid as invalid:
        errors = [{**fault, "field": fault["field"].replace("body", name, 1)} for fault in invalid.errors]
        raise Invalid(errors) from None
    except (ValueError, RecursionError) as error:
        raise Invalid.field(name, f"is neither JSON nor valid TOML: {error}") from None


def design_in(document: Any) -> Any:
    """A design, or a scenario's: what was simulated can be created as it stands."""
    return document.get("design", document) if isinstance(document, dict) else document
