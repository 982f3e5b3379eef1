import json
from pathlib import Path

import jsonschema_rs
import pytest

SPEC = json.loads((Path(__file__).parents[2] / "openapi/openapi.json").read_text())
OPERATIONS = {each["operationId"]: each for path in SPEC["paths"].values() for each in path.values()}


def test_the_committed_specification_is_current(lite):
    assert lite.http.get("/openapi.json").json() == SPEC, "run `make openapi`"


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_json_body_has_an_example_that_fits_its_schema(name):
    operation = OPERATIONS[name]
    assert operation["description"]
    parts = {"request": operation.get("requestBody", {}), **operation["responses"]}
    for status, part in parts.items():
        for media_type, content in part.get("content", {}).items():
            if not media_type.endswith(("/json", "+json")) or (status == "200" and "201" in parts):
                continue
            examples = (
                [each["value"] for each in content["examples"].values()]
                if "examples" in content
                else [content["example"]]
            )
            for example in examples:
                jsonschema_rs.validate({**content["schema"], "components": SPEC["components"]}, example)
