"""Rewrites what is valid in a specification, but which generators of clients skip or misread."""

import json
from collections.abc import Iterator
from typing import Any

Schema = dict[str, Any]

JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", type(None): "null"}


def make_portable(schemas: dict[str, Schema]) -> None:
    """Changes the named schemas in place. Each allows the same values afterwards."""
    for named in schemas.values():
        for schema in _within(named):
            _describe_default(schema)
            _split_mixed_enum(schema)


def drop_null_body(operation: dict[str, Any]) -> None:
    """An optional body is left out, and not null. If it may be both, a Python client fails when it is left out."""
    for content in operation.get("requestBody", {}).get("content", {}).values():
        match content["schema"].get("anyOf"):
            case [model, {"type": "null"}]:
                content["schema"] = model


def _within(schema: Schema) -> Iterator[Schema]:
    """A schema and those nested in it. It goes by keyword, as a model may have a field called `default` or `enum`."""
    yield schema
    nested = list(schema.get("properties", {}).values())
    for keyword in ("anyOf", "oneOf", "allOf", "prefixItems"):
        nested += schema.get(keyword, [])
    nested += [schema.get("items"), schema.get("additionalProperties")]
    for part in nested:
        if isinstance(part, dict):
            yield from _within(part)


def _describe_default(schema: Schema) -> None:
    """A default is the server's to apply, so it is given in words.

    Given the keyword, a Python client sends the default as if the caller had chosen it, or skips the model if the
    default is an object. TypeScript makes the field required, in requests and in replies that leave it out.
    """
    default = schema.pop("default", None)
    description = schema.get("description", "")
    if default not in (None, [], {}) and "Default" not in description:
        schema["description"] = f"{description} Default: `{json.dumps(default)}`.".strip()


def _split_mixed_enum(schema: Schema) -> None:
    """An enumeration in a generated client holds values of one type."""
    by_type: dict[str, list[Any]] = {}
    for value in schema.get("enum", []):
        by_type.setdefault(JSON_TYPES[type(value)], []).append(value)
    if len(by_type.keys() - {"null"}) > 1:
        del schema["enum"]
        schema["anyOf"] = [_one_of(name, values) for name, values in by_type.items()]


def _one_of(json_type: str, values: list[Any]) -> Schema:
    if json_type == "null":
        return {"type": "null"}
    if json_type in ("string", "integer"):
        return {"type": json_type, "enum": values}
    return {"anyOf": [{"type": json_type, "const": value} for value in values]}
