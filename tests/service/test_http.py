import re

import pytest

from caraway.trials.patients import enrolment
from tests.support.api import Api, faults, ok, refused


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
