"""Every text, list and map that a request can hold has a limit of its own, and the specification states it."""

import json
from copy import deepcopy

from tests.support.generated import FULL, operations_of

LIMITS = {"string": "maxLength", "array": "maxItems", "object": "maxProperties"}
#: These are laid over a design or a scenario, which is then checked as any other is.
CHECKED_ONCE_MERGED = {"Scenario.alternatives[]{}", "Scenario.truths{}{}", "TuneSettings.vary{}[]"}


def unbounded_inputs(spec):
    """A file is left out, as its limits are those of tables."""
    schemas = spec["components"]["schemas"]
    places = set()
    for name, operation in operations_of(spec).items():
        for parameter in operation.get("parameters", []):
            places.update(unbounded(f"{name}.{parameter['name']}", parameter["schema"], schemas))
        for content in operation.get("requestBody", {}).get("content", {}).values():
            if content["schema"].get("format") != "binary":
                places.update(unbounded(name, content["schema"], schemas))
    return places


def unbounded(place, schema, schemas):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        yield from unbounded(name, schemas[name], schemas)
    elif members := schema.get("anyOf") or schema.get("oneOf"):
        shared = {limit: schema[limit] for limit in LIMITS.values() if limit in schema}
        for member in members:
            yield from unbounded(place, shared | member, schemas)
    elif "enum" in schema or "const" in schema:
        return
    elif "type" not in schema:
        yield place
    elif schema.get("additionalProperties") is False:
        for field, inner in schema["properties"].items():
            yield from unbounded(f"{place}.{field}", inner, schemas)
    else:
        for kind in schema["type"] if isinstance(schema["type"], list) else [schema["type"]]:
            if kind in LIMITS and LIMITS[kind] not in schema and "enum" not in schema.get("propertyNames", {}):
                yield place
            for mark, inner in contents(kind, schema):
                yield from unbounded(place + mark, inner, schemas)


def contents(kind, schema):
    if kind == "array":
        for item in schema.get("prefixItems") or [schema.get("items", {})]:
            yield "[]", item
    if kind == "object":
        yield "{key}", {"type": "string", **schema.get("propertyNames", {})}
        values = schema.get("additionalProperties")
        yield "{}", values if isinstance(values, dict) else {}


def test_no_input_is_bounded_by_the_size_of_the_request_alone():
    assert unbounded_inputs(json.loads(FULL.read_text())) == CHECKED_ONCE_MERGED


def test_a_new_input_with_no_limit_is_found():
    spec = json.loads(FULL.read_text())
    grown = deepcopy(spec)
    grown["components"]["schemas"]["NewLook"]["properties"] |= {
        "note": {"anyOf": [{"type": "string"}, {"type": "null"}]},
        "tags": {"type": "array", "items": {"type": "string", "maxLength": 9}},
        "counts": {"type": "object", "additionalProperties": {"type": "integer"}},
    }
    grown["paths"]["/health"]["get"]["parameters"] = [{"name": "x-id", "in": "header", "schema": {"type": "string"}}]
    new = {"NewLook.note", "NewLook.tags", "NewLook.counts", "NewLook.counts{key}", "health.x-id"}
    assert unbounded_inputs(grown) - unbounded_inputs(spec) == new
