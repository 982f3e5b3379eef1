import re
from unittest import mock

import pytest

from caraway.api import routing
from caraway.trials.patients import enrolment
from tests.support.api import Api, faults, ok, open_api, refused


def test_a_missing_or_wrong_token_is_refused_before_the_body_is_read(api):
    response = api.http.post("/v1/trials", content="{not json")
    refused(response, 401, "unauthenticated")
    assert response.headers["www-authenticate"] == "Bearer"
    refused(Api(api.http, "wrong").get("/v1/trials"), 401, "unauthenticated")
    assert ok(api.http.get("/health"))["status"] == "ok"


@pytest.mark.parametrize(
    ("body", "field", "reason"),
    [
        (b"", "body", "required"),
        (b'{"id": "p",', "body", "line 1"),
        (b"[1]", "body", "object"),
        (b"\xff\xfe\xfd", "body", "UTF-8"),
        (b"[" * 100_000, "body", "nested"),
        (b'{"id": "p", "covariates": ' + b"[" * 30 + b"]" * 30 + b"}", "body", "nested"),
        (b'{"id": ' + b"9" * 5000 + b"}", "body", "ordinary length"),
        (b'{"id": "p", "covariates": {"age": NaN, "sex": "male"}}', "covariates.age", "number"),
        (b'{"id": "p", "covariates": {"age": 1e999, "sex": "male"}}', "covariates.age", "number"),
        (b'{"id": "p", "covariates": {"age": 1, "age": 2}}', "age", "twice"),
        (b'{"id": "\\ud800"}', "id", ""),
        (b'{"id": "p", "arm": "treatment"}', "arm", "not a known field"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_malformed_bodies_get_a_problem_document(lite, body, field, reason):
    lite.create()
    assert reason in faults(lite.post("patients", content=body))[field]


def test_json_is_read_whatever_curl_labels_it(lite):
    lite.create(covariates=[])
    ok(
        lite.post(
            "patients",
            content=b'\xef\xbb\xbf{"id": "p"}',
            headers={"content-type": "application/x-www-form-urlencoded"},
        ),
        201,
    )


def test_other_errors_are_problem_documents_too(lite, monkeypatch):
    lite.create()
    refused(lite.get("/nowhere"), 404, "not_found")
    refused(lite.request("DELETE", "ledger"), 405, "method_not_allowed")
    refused(lite.post("patients", content=b" " * (2**20 + 1)), 413, "too_large")
    refused(lite.post("patients", content=(b" " * 2**16 for _ in range(17))), 413, "too_large")
    monkeypatch.setattr(enrolment, "draw", lambda *_: 1 / 0)
    refused(lite.enrol("p"), 500, "internal_error")
    monkeypatch.undo()
    assert ok(lite.enrol("p"), 201)["number"] == 1


def test_the_api_reference_needs_no_other_host(lite):
    links = re.findall(r'(?:src|href)="([^"]+)"', lite.http.get("/docs").text)
    assert len(links) == 3
    assert all(link.startswith("docs/") and lite.http.get(f"/{link}").status_code == 200 for link in links)


def test_the_metrics_token_reads_metrics_and_nothing_else(lite):
    lite.service.metrics_token = "scraper"
    scraper = Api(lite.http, "scraper")
    refused(scraper.get("/v1/trials"), 401, "unauthenticated")
    assert 'route="/v1/trials",status="401"' in scraper.get("/metrics").text


@pytest.mark.parametrize("path", ["patients", "responses"])
@pytest.mark.parametrize("body", [b'{"id": "p",', b"{}", b'{"id": "p"}', b'{"patient": "first", "value": 1}'])
def test_a_token_in_use_is_refused_once_revoked_whatever_its_body(lite, sqlite_url, path, body):
    lite.create()
    site = lite.as_role("site")
    ok(site.enrol("first"), 201)
    with open_api(sqlite_url) as other_worker:
        ok(other_worker.request("DELETE", f"/v1/tokens/{site.token_id}"), 204)
    refused(site.post(path, content=body), 401, "unauthenticated")
    assert len(lite.items("ledger")) == 2


def test_no_body_is_read_for_a_token_that_failed_its_last_check(lite, monkeypatch):
    lite.create()
    site = lite.as_role("site")
    ok(site.enrol("first"), 201)
    ok(lite.request("DELETE", f"/v1/tokens/{site.token_id}"), 204)
    refused(site.enrol("second"), 401, "unauthenticated")
    monkeypatch.setattr(routing, "read_body", mock.Mock(side_effect=AssertionError))
    for caller in (site, Api(lite.http, "never issued")):
        refused(caller.enrol("second"), 401, "unauthenticated")


@pytest.mark.parametrize("body", [{}, {"id": "p", "covariates": {"age": 50, "sex": "male"}}])
def test_a_token_in_use_may_enrol_no_more_than_at_its_first_request(lite, body):
    lite.create(id="other")
    of_another_trial = lite.as_role("site")
    lite.create()
    for caller in (lite.as_role("monitor"), of_another_trial):
        first, second = (caller.post("/v1/trials/t/patients", body) for _ in range(2))
        assert refused(first, 403, "forbidden") == refused(second, 403, "forbidden")


def test_a_trial_id_that_is_too_long_is_refused_alike_on_every_route(lite):
    lite.trial = "t" * 5000
    assert faults(lite.enrol("p")) == faults(lite.get("progress"))
