"""A real server of each earlier release, taken from git, runs on while this release migrates its database."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import sqlalchemy as sa

from caraway.store.migrate import migrate
from tests.support.api import Api, design, ok, open_api
from tests.support.bundles import assert_sound
from tests.support.clusters import until
from tests.support.console import csrf_in
from tests.support.databases import outsider
from tests.support.releases import earlier_server

WHY = {"reason": "Simulated"}
SITES = 3


@pytest.fixture
def old(checkout, database_url, tmp_path):
    with earlier_server(checkout, database_url, tmp_path) as api:
        yield api


def enrol_across_a_migration(site, url):
    """The replies that the earlier server acknowledged. Several requests are in flight when the migration begins."""
    acknowledged = []
    numbers = count()
    migrated = threading.Event()

    def keep_enrolling():
        while not migrated.is_set():
            reply = site.enrol(f"p{next(numbers)}")
            if reply.status_code != 503:
                acknowledged.append(ok(reply, 201))

    with ThreadPoolExecutor(SITES) as pool:
        sites = [pool.submit(keep_enrolling) for _ in range(SITES)]
        try:
            until(lambda: len(acknowledged) >= 10)
            migrate(url)
        finally:
            migrated.set()
        for each in sites:
            each.result()
    return acknowledged


def every_row(url):
    with outsider(url) as connection:
        tables = sa.inspect(connection).get_table_names()
        return {table: set(connection.exec_driver_sql(f"SELECT * FROM {table}")) for table in tables}


def test_it_loses_nothing_changes_nothing_and_tells_nothing_stale(old, database_url):
    old.create()
    site = old.as_role("site")
    sign_in_form = {"token": site.token, "csrf": csrf_in(old.http.get("/console/sign-in"))}
    acknowledged = enrol_across_a_migration(site, database_url)
    patient = acknowledged[0]["id"]

    before = every_row(database_url)
    replies = {
        "enrolment": site.enrol("late"),
        "response": site.respond(patient, 1),
        "unblinding": site.post(f"patients/{patient}/unblinding", WHY),
        "closing": old.post("close", WHY),
        "new trial": old.post("/v1/trials", design(id="another")),
        "new token": old.post("/v1/tokens", {"name": "another", "role": "admin"}),
        "revocation": old.request("DELETE", f"/v1/tokens/{site.token_id}"),
        "sign-in": old.http.post("/console/sign-in", data=sign_in_form),
        "health": old.get("/health"),
        # An unblinded read is sent only once it is in the access log.
        "report": old.get("report"),
        "bundle": old.get("bundle"),
        "ledger": old.get("ledger"),
    }
    assert {name: reply.status_code for name, reply in replies.items()} == dict.fromkeys(replies, 503)
    assert every_row(database_url) == before

    with open_api(database_url) as new:
        same_site = Api(new.http, site.token)
        stored = {each["id"]: (each["arm"], each["ledger_hash"]) for each in same_site.items("patients")}
        assert stored == {each["id"]: (each["arm"], each["ledger_hash"]) for each in acknowledged}
        # This finds the patient by columns that the migration filled, so none slipped in behind it.
        for each in acknowledged[-SITES:]:
            assert ok(same_site.post(f"patients/{each['id']}/unblinding", WHY))["arm"] == each["arm"]
        late = ok(same_site.enrol("late"), 201)
        assert assert_sound(new).patients == len(acknowledged) + 1

        # It drew an arm for this patient too, which it could not store and must have forgotten.
        retry = site.enrol("late")
        assert retry.is_server_error or retry.json()["ledger_hash"] == late["ledger_hash"]
        ok(new.post("secret", WHY))
        assert site.get("patients/late").is_server_error, "it read a trial in a format that it does not know"
