import json
import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from fastapi.routing import iter_route_contexts

from caraway.access.roles import ROLES, SITE_ROLES, Permission, RoleRecord
from tests.support.api import Api, design, faults, ok, open_api, refused
from tests.support.databases import outsider
from tests.support.trials import any_scenario, patients, run

ARMS = ["armalpha", "armbeta"]
BODY = design(arms=ARMS, sites=["north", "south"], blinded=True, burn_in=4, max_patients=100)
REASON, PATIENT = {"reason": "because"}, {"covariates": {"age": 50, "sex": "male"}, "site": "north"}
EVERYONE = {"admin", "statistician", "site", "pharmacist", "monitor", "manager", "dispenser", "supply"}
WITH_DATA, SUPPLYING, DISPENSING = (
    EVERYONE - {"pharmacist", "dispenser", "supply"},
    {"admin", "supply"},
    {"admin", "dispenser"},
)
RUNNING, OVERSEEING = {"admin", "manager"}, {"admin", "manager", "monitor", "statistician"}
ADMIN, TREATING, ANALYSING = {"admin"}, {"admin", "site"}, {"admin", "statistician"}
T, PERSON = "/v1/trials/{trial}", {"email": "a@example.org", "name": "A monitor", "role": "monitor"}

#: Who may call each route, and with what, in an order in which each call can succeed.
ROUTES = {
    ("POST", "/v1/trials"): (set(), design(id="new")),
    ("GET", "/metrics"): (set(), None),
    ("GET", "/v1/access-log"): (set(), None),
    ("GET", "/v1/trials"): (EVERYONE, None),
    ("GET", T): (EVERYONE, None),
    ("GET", T + "/progress"): (EVERYONE, None),
    ("GET", T + "/patients"): (EVERYONE, None),
    ("GET", T + "/patients/{id}"): (EVERYONE, None),
    ("GET", T + "/matches"): (EVERYONE - {"supply"}, None),
    ("POST", T + "/patients"): (TREATING, {"id": "own", **PATIENT}),
    ("POST", T + "/responses"): (TREATING, {"patient": "own", "value": 1}),
    ("POST", T + "/responses/batch"): (TREATING, "patient_id,response\nown,1"),
    ("PUT", T + "/patients/{id}/response"): (TREATING, {"value": 0, **REASON}),
    ("PUT", T + "/patients/{id}/covariates"): (TREATING, {"covariates": {"age": 51}, **REASON}),
    ("POST", T + "/patients/{id}/withdrawal"): (TREATING, REASON),
    ("POST", T + "/patients/{id}/randomisation-error"): (TREATING, REASON),
    ("POST", T + "/patients/{id}/unblinding"): (TREATING | RUNNING, REASON),
    ("POST", T + "/probabilities"): (ANALYSING, PATIENT),
    ("POST", T + "/looks"): (ANALYSING, {}),
    ("GET", T + "/looks/{look}"): (ANALYSING, None),
    **{
        ("GET", f"{T}/{name}"): (ANALYSING, None)
        for name in (
            "report",
            "ledger",
            "access-log",
            "export.csv",
            "bundle",
            "looks",
            "rerandomisations",
            "report.html",
            "arm-codes",
        )
    },
    **{("GET", f"{T}/open-report{ending}"): (WITH_DATA, None) for ending in ("", ".html")},
    ("POST", "/v1/plans"): (ANALYSING, any_scenario(design(), 100)),
    ("POST", T + "/manual-allocations"): (ADMIN, {"id": "by hand", "arm": ARMS[0], **PATIENT, **REASON}),
    ("POST", T + "/rerandomisations"): (ANALYSING, {}),
    ("POST", T + "/imports"): (ADMIN, "patient_id"),
    ("POST", T + "/amendments"): (RUNNING, {"add_sites": ["east"], **REASON}),
    **{("GET", f"{T}/mappings{rest}"): (WITH_DATA, None) for rest in ("", "/{name}")},
    ("PUT", T + "/mappings/{name}"): (RUNNING, {}),
    **{("GET", f"{T}/{name}"): (EVERYONE, None) for name in ("kits", "kits.csv", "shipments")},
    ("GET", T + "/resupply"): (SUPPLYING, None),
    ("POST", T + "/kits"): (SUPPLYING, "code"),
    ("POST", T + "/kit-lists"): (SUPPLYING, {"key": "k", "kits": {"a": 1}, "lot": "l", "expiry": "2099-01-01"}),
    ("POST", T + "/shipments"): (SUPPLYING, {"kits": ["k"]}),
    ("POST", T + "/shipments/{number}/receipt"): (DISPENSING, {}),
    ("POST", T + "/kit-statuses"): (SUPPLYING | DISPENSING, {"kits": ["k"], "status": "lost", **REASON}),
    ("POST", T + "/patients/{id}/kits"): (DISPENSING, {"key": "k", **REASON}),
    ("POST", T + "/kits/{code}/unblinding"): (TREATING | RUNNING, REASON),
    ("GET", T + "/sites"): (EVERYONE, None),
    ("PUT", T + "/sites/{site}"): (RUNNING, {"target": 50, **REASON}),
    **{("POST", f"{T}/sites/{{site}}/{action}"): (RUNNING, REASON) for action in ("suspension", "resumption")},
    ("POST", T + "/patients/{id}/transfer"): (RUNNING, {"site": "south", **REASON}),
    **{("GET", f"{T}/history{ending}"): (OVERSEEING, None) for ending in ("", ".csv")},
    **{("POST", f"{T}/{action}"): (RUNNING, REASON) for action in ("pause", "resume")},
    ("GET", T + "/losses"): (ADMIN, None),
    ("POST", T + "/write-offs"): (ADMIN, {"hashes": [], **REASON}),
    **{("POST", f"{T}/{action}"): (ADMIN, REASON) for action in ("secret", "close")},
    ("POST", "/v1/tokens"): (RUNNING, {"name": "n", "role": "monitor", "trial": "t"}),
    ("GET", "/v1/tokens"): (RUNNING, None),
    ("POST", "/v1/invitations"): (RUNNING, {"trial": "t", "people": [PERSON]}),
    ("GET", "/v1/grants"): (RUNNING, None),
    ("POST", "/v1/accounts/{account}/recovery"): (RUNNING, None),
    ("DELETE", "/v1/grants/{id}"): (RUNNING, None),
    ("DELETE", "/v1/accounts/{account}/grants"): (RUNNING, None),
    ("DELETE", "/v1/tokens/{id}"): (RUNNING, None),
}
OPEN = {"/health", "/docs", "/docs/assets/{path}", "/openapi.json", "/keys", T + "/keys"}
RESULTS = {"probabilities", "phase", "number", "ledger_position", "fit", "allocation", "burn_in", "dropped_arms"}


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def started(api, **changes):
    api.create(BODY, **changes)
    run(api, patients(BODY, 20))
    ok(api.post("patients", {"id": "own", **PATIENT}), 201)
    ok(api.put("mappings/theirs", {"values": {"arm": dict(zip("AB", ARMS, strict=True))}}), 201)


def test_every_route_is_known_here(lite):
    routes = iter_route_contexts(lite.http.app.routes)
    found = {
        (method, route.path_format)
        for route in routes
        if route.path_format not in OPEN
        for method in route.methods or ()
    }
    # The console has its own walk.
    assert {route for route in found if not re.match("/(console|$)", route[1])} == set(ROUTES)


@pytest.mark.parametrize("role", [*sorted(EVERYONE), "nobody", "another trial's admin"])
def test_every_route_with_every_role(api, role):
    api.create(id="other")
    stranger = api.as_role("admin")
    started(api)
    ok(api.post("/v1/invitations", {"trial": "t", "people": [PERSON]}), 201)
    (grant,) = api.items("/v1/grants")
    ids = {"tokens": api.as_role("monitor").token_id, "grants": grant["id"]}
    callers = {"nobody": Api(api.http, "caraway_guess"), "another trial's admin": stranger}
    caller = callers.get(role) or api.as_role(role, "north" if role in SITE_ROLES else None)
    for (method, template), (allowed, body) in ROUTES.items():
        id, name = ids.get(template.split("/")[-2], "own"), "new" if method == "PUT" else "theirs"
        path = template.format(
            trial="t", id=id, look=1, name=name, site="north", account=grant["account"], number=1, code="k"
        )
        path += "?text=own" if path.endswith("matches") else ""
        response = caller.request(method, path, **{"content" if isinstance(body, str) else "json": body})
        if role == "nobody":
            refused(response, 401, "unauthenticated")
        elif caller is stranger and allowed and not template.startswith(T):
            assert '"t"' not in response.text or template == "/v1/plans"
            assert method == "GET" or template == "/v1/plans" or response.status_code in (403, 404)
        elif role not in allowed:
            refused(response, 403, "forbidden")
        else:
            expected = (
                ("invalid",) if re.search("write-offs|recovery", path) else ("imports_closed", "not_rerandomisable")
            )
            assert response.is_success or response.json()["code"] in (
                *expected,
                "no_kits",
                *["patient_not_found"] * (role == "supply"),
            ), response.text
        if role in EVERYONE - ANALYSING and response.content:
            assert path.endswith((".html", ".csv")) or not keys_in(response.json()) & RESULTS
            # A design lists the arms' names, and says nothing of who has which.
            has_design = template == T or template.endswith(("pause", "resume", "amendments"))
            may_name_arms = has_design or role == "pharmacist" or template.endswith("unblinding")
            assert may_name_arms or not re.search("|".join(ARMS), response.text)
            assert (
                role in WITH_DATA
                or template == T
                or not keys_in(response.json()) & {"response", "responded", "covariates"}
            )


def test_a_site_has_only_its_own_patients(api):
    started(api)
    south, chemist = api.as_role("site", " SOUTH"), api.as_role("pharmacist", "south")
    own = [each for each in api.items("patients") if each["site"] == "south"]
    assert [each["id"] for each in south.items("patients", limit=3)] == [each["id"] for each in own]
    assert [each["arm"] for each in chemist.items("patients")] == [each["arm"] for each in own]
    assert ok(south.get("progress"))["enrolled"] == len(own)
    unknown = south.get("patients/nobody").text
    for response in (
        south.get("patients/own"),
        chemist.get("patients/own"),
        south.respond("own", 1),
        south.post("patients/own/unblinding", REASON),
    ):
        assert (response.status_code, response.text) == (404, unknown)
    assert (2, "patient_id") in faults(south.upload("patient_id,response\nown,1", "responses/batch"))
    refused(south.enrol("new", "north"), 403, "forbidden")
    refused(south.enrol("own", age=50, sex="male"), 409, "patient_conflict")
    assert ok(south.enrol("new"), 201)["site"] == "south"


def test_an_open_trial_shows_a_site_its_arms_but_no_results(lite):
    started(lite, blinded=False)
    reply = ok(lite.as_role("site", "north").enrol("new"), 201)
    assert (reply["arm"] in ARMS, set(reply) & RESULTS) == (True, set())
    assert "arm" not in keys_in(lite.as_role("monitor").items("patients"))


def test_the_order_of_an_imported_file_does_not_show(lite):
    lite.create(BODY)
    for _, one_arm in patients(BODY, 30).groupby("arm"):
        ok(lite.upload(one_arm), 201)
    listed = lite.as_role("monitor").items("patients", limit=7)
    assert [each["id"] for each in listed] == sorted(f"p{index}" for index in range(30))
    assert not keys_in(listed) & {"ledger_hash", "enrolled_at"}


def test_unblinded_reads_and_changes_of_access_are_recorded(api):
    started(api)
    statistician, chemist, site = (
        api.as_role("statistician"),
        api.as_role("pharmacist", "north"),
        api.as_role("site", "north"),
    )
    before = len(api.items("access-log"))
    paths = ["report", "ledger", "export.csv", "bundle", "looks", "patients", "patients/own"]
    assert all(statistician.get(path).is_success for path in paths)
    ok(statistician.post("probabilities", PATIENT))
    ok(chemist.get("patients/own"))
    ok(site.get("patients/own"))
    arm = ok(site.post("patients/own/unblinding", REASON))["arm"]
    assert "arm" not in ok(site.get("patients/own"))
    ok(api.request("DELETE", f"/v1/tokens/{site.token_id}"), 204)
    log = api.items("access-log")
    assert [entry["kind"] for entry in log[:before]] == ["token_issued"] * 3
    assert [(entry["actor"].split()[0], entry["body"].get("what", entry["kind"])) for entry in log[before:]] == [
        *(
            ("statistician", what)
            for what in ("report", "ledger", "export", "bundle", "looks", "patients", "patient", "probabilities")
        ),
        ("pharmacist", "patient"),
        ("admin", "token_revoked"),
    ]
    last = api.items("ledger")[-1]
    assert (last["kind"], last["actor"], last["body"]["reason"]) == (
        "unblinding",
        f"site north [{site.token_id}]",
        "because",
    )
    assert arm == ok(api.get("patients/own"))["arm"]


def test_tokens_are_stored_hashed_expire_and_are_revoked_on_every_worker(api, database_url):
    api.create()
    expiry = datetime.now(UTC) + timedelta(seconds=1.5)
    brief, lasting = (
        api.as_role("monitor", expires_at=expiry.isoformat()),
        api.as_role("site", expires_at="2999-01-01T02:00:00+02:00"),
    )
    with open_api(database_url) as other:
        elsewhere = Api(other.http, lasting.token)
        ok(elsewhere.enrol("p"), 201)
        ok(api.request("DELETE", f"/v1/tokens/{lasting.token_id}"), 204)
        refused(elsewhere.enrol("p"), 401, "unauthenticated")
    time.sleep(max((expiry - datetime.now(UTC)).total_seconds(), 0))
    assert "expired" in refused(brief.get(""), 401, "unauthenticated")["detail"]
    listed = api.items("/v1/tokens", limit=1)
    assert listed[1]["expires_at"] == "2999-01-01T00:00:00.000000Z"
    with api.service.database.connect() as connection:
        stored = [connection.exec_driver_sql(f"SELECT * FROM {table}").all() for table in ("tokens", "access_log")]
    assert lasting.token not in str(stored) + json.dumps(listed)


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"role": "site"}, "site"),
        ({"role": "site", "site": "west"}, "site"),
        ({"role": "monitor", "site": "north"}, "site"),
        ({"role": "monitor", "trial": None}, "trial"),
        ({"role": "owner"}, "role"),
        ({"role": "monitor", "expires_at": "2001-01-01T00:00:00Z"}, "expires_at"),
        ({"role": "monitor", "expires_at": "2999-01-01T00:00:00"}, "expires_at"),
    ],
)
def test_a_senseless_token_is_refused(lite, fields, field):
    lite.create(BODY)
    assert field in faults(lite.post("/v1/tokens", {"name": "n", "trial": "t", **fields}))


def test_a_trials_administrator_cannot_widen_its_scope(lite):
    lite.create()
    refused(lite.as_role("admin").post("/v1/tokens", {"name": "n", "role": "admin"}), 403, "forbidden")


def test_a_role_that_is_not_in_the_table_can_do_and_see_nothing(lite, sqlite_url):
    started(lite)
    stranger = lite.as_role("admin")
    with outsider(sqlite_url) as connection:
        connection.exec_driver_sql("UPDATE tokens SET role = 'auditor'")
    for method, template in ROUTES:
        path = re.sub(r"{\w+}", "1", template.replace("{trial}", "t"))
        refused(stranger.request(method, path, {}), 403, "forbidden")


def test_a_new_role_sees_only_what_its_row_lists(lite, sqlite_url, monkeypatch):
    monkeypatch.setitem(ROLES, "visitor", RoleRecord("Visitor", "Looks on.", may=(Permission.VIEW,)))
    started(lite, blinded=False)
    visitor = lite.as_role("monitor")
    with outsider(sqlite_url) as connection:
        connection.exec_driver_sql("UPDATE tokens SET role = 'visitor'")
    assert visitor.items("patients") == []
    assert not keys_in(ok(visitor.get("progress"))) & {"mean_response", "responded", *RESULTS}
    refused(visitor.get("open-report"), 403, "forbidden")
