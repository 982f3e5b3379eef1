"""The page for integrators, and the core specification that it describes."""

import json
import re
import subprocess

from openapi.generate import CORE as CORE_OPERATIONS
from openapi.generate import core_of
from tests.support.api import TOKEN, ok
from tests.support.generated import CORE, FULL, ROOT, operations_of
from tests.support.server import environment

PAGE = (ROOT / "docs/how-to/integrating.md").read_text()
SPEC = json.loads(CORE.read_text())


def test_the_examples_get_the_statuses_that_they_show(serve, sqlite_url):
    server = serve(sqlite_url)
    variables = {**environment(), "URL": server.url, "ADMIN": TOKEN}
    script = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))
    examples = re.findall(r"(curl .*?)  # (\d+)\n", script, re.DOTALL)
    assert len(examples) == script.count("curl ") > 0
    for command, status in examples:
        shell = ["sh", "-ec", f"{command} -w '\\n%{{http_code}}'"]
        body, got = subprocess.run(shell, env=variables, capture_output=True, text=True, check=True).stdout.splitlines()
        assert got == status, body
        reply = json.loads(body)
        if "token" in reply:
            variables[reply["role"].upper()] = reply["token"]
    patient = ok(server.api.get("/v1/trials/practice/patients/P-1"))
    assert (patient["response"]["value"], patient["covariates"]) == (0, {"age": 45})
    assert patient["outcomes"]["pain"]["response"]["value"] == 3.5


def test_a_repeated_correction_or_withdrawal_stores_nothing_more(lite):
    lite.create()
    ok(lite.enrol("P-1"), 201)
    ok(lite.respond("P-1", 1), 201)
    for method, path, body in [
        ("PUT", "response", {"value": 0}),
        ("PUT", "response", {"value": None}),
        ("PUT", "covariates", {"covariates": {"age": 45}}),
        ("POST", "withdrawal", {}),
    ]:
        before = len(lite.items("ledger"))
        for _ in range(2):
            ok(lite.request(method, f"patients/P-1/{path}", {**body, "reason": "because"}))
        assert len(lite.items("ledger")) == before + 1


def test_the_page_says_what_to_do_about_every_error_of_the_core():
    codes = {
        code
        for operation in operations_of(SPEC).values()
        for reply in operation["responses"].values()
        for code in reply["content"].get("application/problem+json", {}).get("examples", ())
    }
    assert "subgroup_closed" in codes
    assert [code for code in codes if f"`{code}`" not in PAGE.partition("## Handle errors")[2]] == []


def test_the_core_is_current_and_has_only_the_schemas_that_it_uses():
    assert core_of(json.loads(FULL.read_text())) == SPEC, "run `make openapi`"
    assert set(operations_of(SPEC)) == set(CORE_OPERATIONS)
    assert set(re.findall(r'"#/components/schemas/(\w+)"', CORE.read_text())) == set(SPEC["components"]["schemas"])
    assert "Design" not in SPEC["components"]["schemas"]


def test_operation_ids_are_short_and_distinct():
    names = [each["operationId"] for path in json.loads(FULL.read_text())["paths"].values() for each in path.values()]
    assert len(set(names)) == len(names)
    assert [name for name in names if not re.fullmatch("[a-z_]{1,25}", name)] == []
