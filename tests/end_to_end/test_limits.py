import io
import json
import re
import socket
import sys
import zipfile
from contextlib import suppress

import pytest

from tests.support.api import TOKEN, design, faults, ok, refused
from tests.support.console import as_token, words
from tests.support.generated import FULL, operations_of
from tests.support.trials import any_scenario


def bomb(declared=None):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("xl/worksheets/sheet1.xml", "w") as part:
            for _ in range(60):
                part.write(bytes(10 << 20))
        if declared:
            archive.infolist()[0].file_size = declared
    return saved.getvalue()


def endless(server, path, token):
    """Send chunks until the server hangs up. Returns the megabytes that it let through."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as line, suppress(ConnectionError):
        line.sendall(
            f"POST {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n".encode()
            + b"Transfer-Encoding: chunked\r\n\r\n"
        )
        for sent in range(200):  # noqa: B007
            line.sendall(b"100000\r\n" + b" " * 0x100000 + b"\r\n")
    return sent


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc and prlimit")
def test_input_beyond_the_limits_is_refused_under_a_memory_cap(serve, sqlite_url):
    import resource

    server = serve(sqlite_url)
    api = server.api
    api.create()
    resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (1 << 30, 1 << 30))
    header = b"patient_id,arm,age,sex,response\n"
    for table in (
        bomb(),
        bytes(51 << 20),
        header + b"a,b,c,d,e\n" * 600_000,
        header + b"," * (40 << 20),
        header + b"\n" * (40 << 20),
    ):
        refused(api.upload(table), 413, "too_large")
    refused(api.upload(bomb(declared=1000)), 422, "invalid")
    assert endless(server, "/v1/trials/t/patients", TOKEN) < 30
    assert endless(server, "/v1/trials/t/imports", TOKEN) < 80
    assert endless(server, "/v1/trials/t/imports", "wrong") < 30
    assert endless(server, "/console/sign-in", "") < 30
    assert server.peak_megabytes() < 600
    assert ok(api.enrol("p"), 201)["number"] == 1


def many(count, value):
    return {f"n{number}": value for number in range(count)}


def planned(**changes):
    return "POST", "/v1/plans", any_scenario(design(), 100) | changes


def created(**changes):
    return "POST", "/v1/trials", design(id="other", **changes)


LONG = "x" * 501
SPLINE = {"name": "age", "type": "continuous", "knots": [0, 1, 2]}
ORDINAL = {"family": "ordinal", "better": "higher", "levels": ["a", "b", "c"]}
#: A request, the start of the field that is refused, and words of the cause.
BEYOND = [
    (("PUT", "mappings/m", {"columns": many(101, "a")}), "columns", "at most 100"),
    (("PUT", "mappings/m", {"values": many(101, {})}), "values", "at most 100"),
    (("PUT", "mappings/m", {"rows": many(101, {})}), "rows", "at most 100"),
    (("PUT", "mappings/m", {"columns": {LONG: "a"}}), "columns.x", "at most 100"),
    (("PUT", "mappings/m", {"values": {"sex": {"1": "male".ljust(501)}}}), "values.sex.1", "at most 500"),
    (("POST", f"imports?happened_at={LONG}", {}), "happened_at", "at most 500"),
    (("POST", f"kits?sheet={LONG}", {}), "sheet", "at most 500"),
    (("POST", f"kits?encoding={LONG}", {}), "encoding", "at most 500"),
    (("POST", "responses", {"patient": "p", "value": 1, "happened_at": LONG}), "happened_at", "at most 100"),
    (("POST", "amendments", {"covariates": many(65, {}), "reason": "r"}), "covariates", "at most 64"),
    (("POST", "amendments", {"add_arms": [LONG], "reason": "r"}), "add_arms.0", "1 to 100"),
    (created(added_arms=[{"name": "a", "after": 1}] * 17), "added_arms", "at most 16"),
    (created(response={**ORDINAL, "scores": [1] * 65}), "response.scores", "at most 64"),
    (created(allocation={"factor_weights": many(66, 1)}), "allocation.factor_weights", "at most 65"),
    (created(covariates=[{**SPLINE, "center": 1e17}]), "covariates.0.knots", "too far from center"),
    (planned(truth={"control": {"squares": many(65, 1)}}), "truth.control.squares", "at most 64"),
    (planned(site_sd=1e10), "site_sd", "1000000000"),
    (planned(drop_arms=many(17, 0.5)), "drop_arms", "at most 16"),
    (planned(ineligible=many(17, 0.5)), "ineligible", "at most 16"),
    (planned(unknown=many(65, 0.5)), "unknown", "at most 64"),
    (planned(table={"path": "t.csv", "response": LONG}), "table.response", "at most 500"),
    (planned(truths=many(32, {}), alternatives=[{"id": "other"}]), "truths", "make 66 plans"),
    (("POST", "write-offs", {"hashes": [LONG], "reason": "r"}), "hashes.0", "at most 100 characters"),
    (("POST", "patients", {"id": "p", "covariates": many(65, 1)}), "covariates", "at most 64"),
    (("POST", "patients", {"id": "p", "covariates": {LONG: 1}}), "covariates.x", "at most 100 characters"),
    (("POST", "patients", {"id": "p", "covariates": {"sex": LONG}}), "covariates.sex", "at most 500 characters"),
    (("POST", "responses", {"patient": "p", "value": LONG}), "value", "at most 500 characters"),
    (("POST", "/v1/tokens", {"name": "n", "role": "admin", "expires_at": LONG}), "expires_at", "at most 64"),
    (("GET", "report?" + "by=sex&" * 101), "by", "at most 100"),
    (created(response={**ORDINAL, "link": LONG}), "response.link", "at most 100 characters"),
    (planned(truth=many(17, {})), "truth", "at most 16"),
    (planned(truth={"control": {"coefficients": many(65, 1)}}), "truth.control.coefficients", "at most 64"),
    (planned(alternatives=[many(101, 1)]), "alternatives.0", "at most 100"),
    (planned(table={"path": "x" * 4097}), "table.path", "at most 4096"),
]


def test_each_field_beyond_its_limit_is_refused_by_name(lite):
    lite.create(kits={})
    for request, field, cause in BEYOND:
        [(found, message)] = faults(lite.request(*request)).items()
        assert found.startswith(field) and cause in message, (field, found, message)
        assert LONG not in found + message
    assert len(lite.items("ledger")) == 1


def stated_length(schema):
    """Of a parameter's text, or of each text in its list."""
    for member in schema.get("anyOf", [schema]):
        if length := member.get("items", member).get("maxLength"):
            return length
    return None


def test_each_parameter_beyond_its_stated_length_is_refused_by_name(lite):
    lite.create(kits={})
    tried = set()
    for operation in operations_of(json.loads(FULL.read_text())).values():
        for parameter in operation.get("parameters", []):
            name = parameter["name"]
            if not (length := stated_length(parameter["schema"])):
                continue
            given = {name: "x" * (length + 1)}
            in_path = {"trial": "t"} | (given if parameter["in"] == "path" else {})
            path = re.sub(r"{(\w+)}", lambda part, in_path=in_path: in_path.get(part[1], "1"), operation["path"])
            reply = lite.request(operation["method"], path, params=given if parameter["in"] == "query" else None)
            messages = [message for field, message in faults(reply).items() if field.partition(".")[0] == name]
            assert f"{length} characters" in "".join(messages), (operation["path"], name)
            assert given[name] not in reply.text
            tried.add(name)
    assert tried >= {"trial", "id", "cut_off", "kind", "name", "mapping", "by"}


def test_the_console_refuses_a_field_beyond_its_limit_and_does_not_show_it(lite):
    lite.create(kits={})
    browser = as_token(lite)
    huge = "x" * 10_001
    pages = {
        "Reason: may be at most 10000": browser.post_form("/console/trials/t/manage?action=pause", reason=huge),
        "may have a name of at most 2000": browser.post_form("/console/trials/t/enrol", **{huge: "1"}),
        "Sites: may be at most 600000": browser.post_form("/console/new", sites=huge * 60),
        "Find: may be at most 10000": browser.get("/console/trials/t/patients", params={"find": huge}),
        "Then: may be at most 10000": lite.http.get("/console/sign-in", params={"then": huge}),
    }
    for message, page in pages.items():
        assert page.status_code == 422
        assert message in words(page)
        assert LONG not in page.text
    assert len(lite.items("ledger")) == 1


def test_the_console_still_takes_the_longest_list_of_sites(lite):
    sites = "\r\n".join(f"{number:0100}" for number in range(5000))
    page = as_token(lite).post_form("/console/new", sites=sites)
    assert f"{4999:0100}" in page.text
