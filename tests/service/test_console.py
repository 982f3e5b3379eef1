"""The console's guards, without a browser."""

import json
import re
from datetime import timedelta

import pytest
from fastapi.routing import iter_route_contexts

from caraway.access import sign_ins
from tests.support.api import TOKEN, design, ok
from tests.support.console import csrf_in, sign_in
from tests.support.trials import any_design, patients, run

ARMS = ["armalpha", "armbeta"]
BODY = design(arms=ARMS, sites=["north", "south"], blinded=True, burn_in=4, max_patients=100)
EVERYONE = {"admin", "statistician", "site", "pharmacist", "monitor", "manager"}
RUNNING = {"admin", "manager"}
TREATING, ANALYSING = {"admin", "site"}, {"admin", "statistician"}
T = "/console/trials/{trial}"
PUBLIC = {"/", "/console/sign-in", "/console/style.css", "/console/script.js"}
PAGES = {
    ("GET", "/console"): EVERYONE,
    **{(method, f"/console/new{rest}"): set() for method, rest in (("GET", ""), ("POST", ""), ("POST", "/confirm"))},
    **{("GET", T + page): EVERYONE for page in ("", "/patients", "/patient", "/allocation")},
    **{("GET", T + page): TREATING for page in ("/enrol", "/upload")},
    **{("POST", T + page): TREATING for page in ("/enrol", "/enrol/confirm", "/upload", "/patient")},
    ("POST", T + "/unblinding"): TREATING | RUNNING,
    **{("GET", T + page): EVERYONE - {"site", "pharmacist"} for page in ("/history", "/history.csv")},
    **{
        ("GET", T + page): ANALYSING
        for page in ("/report", "/report.html", "/export.csv", "/bundle", "/looks", "/ledger", "/arm-codes")
    },
    **{("GET", T + page): EVERYONE - {"pharmacist"} for page in ("/open-report", "/open-report.html")},
    ("POST", T + "/looks"): ANALYSING,
    **{("GET", T + page): RUNNING for page in ("/tokens", "/manage", "/sites", "/mappings")},
    **{("POST", T + page): RUNNING for page in ("/tokens", "/tokens/revoke", "/manage", "/sites", "/mappings/upload")},
    ("POST", "/console/sign-out"): EVERYONE,
}
FORM = {
    "id": "new",
    "site": "north",
    "covariates.age": "50",
    "covariates.sex": "male",
    "reason": "because",
    "name": "n",
    "role": "site",
}


def test_every_page_is_known_here(lite):
    found = {
        (method, route.path_format)
        for route in iter_route_contexts(lite.http.app.routes)
        for method in route.methods or ()
    }
    assert {route for route in found if re.match("/(console|$)", route[1]) and route[1] not in PUBLIC} == set(PAGES)


@pytest.mark.parametrize("role", [*sorted(EVERYONE), "nobody"])
def test_every_page_with_every_role(lite, role):
    lite.create(BODY)
    run(lite, patients(BODY, 20))
    ok(lite.enrol("own", "north"), 201)
    csrf = role != "nobody" and sign_in(
        lite.http, lite.as_role(role, "north" if role in ("site", "pharmacist") else None).token
    )
    for (method, template), allowed in PAGES.items():
        query = (
            {"id": "own", "action": "pause" if "manage" in template else "add" if "sites" in template else "withdrawal"}
            if "report" not in template
            else {}
        )
        options = {
            "params": query,
            "follow_redirects": False,
            "data": {**FORM, "csrf": csrf} if method == "POST" else None,
        }
        response = lite.http.request(method, template.format(trial="t"), **options)
        if role == "nobody":
            assert response.headers["location"].startswith("/console/sign-in")
        else:
            assert (response.status_code == 403) == (role not in allowed), template
            assert response.status_code < 500
        assert "default-src 'none'" in response.headers["content-security-policy"]
        if role in ("site", "monitor", "manager") and template != T and not template.endswith("unblinding"):
            assert not re.search("|".join(ARMS), response.text), template


def test_the_cookie_is_not_the_token_and_ends_with_signing_out(api, monkeypatch):
    http = api.http
    before = http.get("/console/sign-in")
    assert http.post("/console/sign-in", data={"token": "wrong", "csrf": csrf_in(before)}).status_code == 401
    assert http.post("/console/sign-in", data={"token": TOKEN}).status_code == 403
    cookie = http.post(
        "/console/sign-in", data={"token": TOKEN, "csrf": csrf_in(before)}, follow_redirects=False
    ).headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie
    assert TOKEN not in cookie and before.cookies["caraway"] not in cookie
    assert http.get("/v1/trials", headers={"cookie": cookie.split(";")[0]}).status_code == 401
    http.post("/console/sign-out", data={"csrf": csrf_in(http.get("/console"))})
    assert http.get("/console", headers={"cookie": cookie.split(";")[0]}, follow_redirects=False).status_code == 303
    monkeypatch.setattr(sign_ins, "LIFETIME", timedelta(0))
    sign_in(http)
    assert http.get("/console").url.path == "/console/sign-in"


def test_a_form_from_another_site_enrols_nobody_and_a_repeated_one_enrols_once(api):
    api.create(BODY)
    csrf = sign_in(api.http)
    assert api.http.post("/console/trials/t/enrol/confirm", data={**FORM, "csrf": "0" * 64}).status_code == 403
    assert api.items("patients") == []
    first, second = (
        api.http.post("/console/trials/t/enrol/confirm", data={**FORM, "csrf": csrf}).text for _ in range(2)
    )
    assert (first, len(api.items("patients"))) == (second, 1)
    assert "randomised already" in api.http.post("/console/trials/t/enrol", data={**FORM, "csrf": csrf}).text


def test_a_trial_is_created_from_a_file_and_patients_are_imported(lite):
    csrf, body = sign_in(lite.http), any_design("exponential")
    review = lite.http.post(
        "/console/new", data={"csrf": csrf}, files={"file": ("d.json", json.dumps(body).encode("utf-8-sig"))}
    )
    assert "exponential, log link" in review.text
    lite.http.post("/console/new/confirm", data={"csrf": csrf, "design": json.dumps(body)})
    table = {"file": ("p.csv", "patient_id,arm,age,sex,response,event\na,control,50,male,3,no\n")}
    lite.http.post("/console/trials/t/upload", data={"csrf": csrf, "kind": "patients", "dry_run": "true"}, files=table)
    assert lite.items("patients") == []
    lite.http.post("/console/trials/t/upload", data={"csrf": csrf, "kind": "patients"}, files=table)
    change = "/console/trials/t/patient?id=a&action="
    assert (
        lite.http.post(change + "correct_response", data={"csrf": csrf, "value": "", "reason": "r"}).status_code == 422
    )
    lite.http.post(change + "respond", data={"csrf": csrf, "value": "7,5", "event": "1"})
    assert ok(lite.get("patients/a"))["response"] == {"value": 7.5, "event": True}
