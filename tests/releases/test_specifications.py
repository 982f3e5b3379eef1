"""A program that was written from a release's specification can send what it sent, and read what it read."""

import gzip
import json
from copy import deepcopy
from pathlib import Path

import pytest

from tests.support.generated import FULL, operations_of

RELEASED = sorted(Path(__file__).parent.glob("*/openapi.json.gz"))
LOWER_LIMITS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
UPPER_LIMITS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
#: Release 0.2.0 left some inputs with no stated size. To give them one takes away no value that it could use.
SIZES = ("maxLength", "maxItems", "maxProperties")
JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", type(None): "null"}
#: Only a mapping that uses `earliest` has no `to`, and release 0.2.0 could store none.
ONLY_WITH_NEW_FEATURES = {
    f"{reply}.columns[].to has changed whether it is required"
    for reply in ("put_mapping 200", "put_mapping 201", "read_mapping 200")
}


def load(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def alternatives(schema, spec):
    """The schema as a list of plain ones, each of one type, and with one value if it lists its values."""
    if "$ref" in schema:
        return alternatives(spec["components"]["schemas"][schema["$ref"].rpartition("/")[2]], spec)
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return [each for member in members for each in alternatives(member, spec)]
    if "enum" in schema:
        return [{"type": JSON_TYPES[type(value)], "const": value} for value in schema["enum"]]
    if isinstance(schema.get("type"), list):
        return [{**schema, "type": name} for name in schema["type"]]
    return [schema]


class Comparison:
    def __init__(self, old, new):
        self.old = old
        self.new = new

    def breaks(self):
        now = operations_of(self.new)
        for name, before in operations_of(self.old).items():
            if name in now:
                yield from self.of_operation(name, before, now[name])
            else:
                yield f"{name} is gone"

    def of_operation(self, name, before, after):
        for key in ("method", "path", "tags"):
            if before[key] != after[key]:
                yield f"{name} has changed its {key}"
        yield from self.of_schema(name, parameters(before), parameters(after), is_request=True)
        if body := json_schema(before.get("requestBody", {})):
            # An optional body is no longer described as null, but is still taken so: see the last test.
            yield from self.of_schema(name, body.get("anyOf", [body])[0], json_schema(after["requestBody"]), True)
        for status, reply in before["responses"].items():
            if status not in after["responses"]:
                yield f"{name} has no {status}"
            elif not reply.get("content", {}).keys() <= after["responses"][status].get("content", {}).keys():
                yield f"{name} {status} has another media type"
            elif body := json_schema(reply):
                now = json_schema(after["responses"][status])
                yield from self.of_schema(f"{name} {status}", body, now, is_request=False)

    def of_schema(self, place, before, after, is_request):
        """Each old alternative needs a new one that keeps it. A reply may gain some, for new kinds of design."""
        for old in alternatives(before, self.old):
            tried = [list(self.of_plain(place, old, new, is_request)) for new in alternatives(after, self.new)]
            yield from min(tried, key=lambda faults: (f"{place} has another type" in faults, len(faults)))

    def of_plain(self, place, old, new, is_request):
        if new.get("type") not in (old.get("type"), None) or new.get("const", old.get("const")) != old.get("const"):
            yield f"{place} has another type"
            return
        if is_request:
            yield from (f"{place} has a tighter {limit}" for limit in tightened(old, new))
        required_before = set(old.get("required", ()))
        required_now = set(new.get("required", ()))
        changed = required_now - required_before if is_request else required_before - required_now
        yield from (f"{place}.{field} has changed whether it is required" for field in changed)
        for field, schema in old.get("properties", {}).items():
            if field in new.get("properties", {}):
                yield from self.of_schema(f"{place}.{field}", schema, new["properties"][field], is_request)
            else:
                yield f"{place}.{field} is gone"
        for keyword in ("items", "additionalProperties"):
            if isinstance(old.get(keyword), dict) and isinstance(new.get(keyword), dict):
                yield from self.of_schema(f"{place}[]", old[keyword], new[keyword], is_request)


def tightened(old, new):
    if "const" in old:
        old = {**old, "minimum": old["const"], "maximum": old["const"]}
        new = new if new["type"] in ("integer", "number") else {}
    lower = [limit for limit in LOWER_LIMITS if limit in new and not (limit in old and new[limit] <= old[limit])]
    upper = [limit for limit in UPPER_LIMITS if limit in new and not (limit in old and new[limit] >= old[limit])]
    return lower + [limit for limit in upper if limit in old or limit not in SIZES]


def parameters(operation):
    listed = operation.get("parameters", [])
    required = [each["name"] for each in listed if each.get("required")]
    return {"type": "object", "properties": {each["name"]: each["schema"] for each in listed}, "required": required}


def json_schema(part):
    contents = part.get("content", {})
    return next(
        (each["schema"] for media_type, each in contents.items() if media_type.endswith(("/json", "+json"))), {}
    )


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.parent.name)
def test_every_released_operation_and_field_is_still_there(path):
    breaks = set(Comparison(load(path), json.loads(FULL.read_text())).breaks())
    assert breaks - ONLY_WITH_NEW_FEATURES == set()


def test_the_comparison_finds_what_would_break_a_program():
    old = load(RELEASED[0])
    new = deepcopy(old)
    schemas = new["components"]["schemas"]
    new["paths"]["/health"]["get"]["operationId"] = "read_health"
    del schemas["RecordedResponse"]["properties"]["patient"]
    schemas["Enrolment"]["required"].append("site")
    schemas["Enrolment"]["properties"]["id"]["maxLength"] = 50
    schemas["NewToken"]["properties"]["role"]["enum"].remove("monitor")
    assert set(Comparison(old, new).breaks()) == {
        "health is gone",
        "respond 200.patient is gone",
        "respond 201.patient is gone",
        "enrol.site has changed whether it is required",
        "enrol.id has a tighter maxLength",
        "issue_token.role has another type",
    }


def test_bodies_that_are_now_described_otherwise_are_still_taken(lite):
    lite.create()
    assert lite.post("looks", content="null").json()["code"] == lite.post("looks", {}).json()["code"] != "invalid"
    released = operations_of(load(RELEASED[0]))["import_patients"]["requestBody"]["content"]
    for number, media_type in enumerate(released):
        table = f"patient_id,arm,age,sex\nP-{number},control,50,male\n"
        assert lite.post("imports", content=table, headers={"Content-Type": media_type}).json()["imported"] == 1
