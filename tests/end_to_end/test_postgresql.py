"""Servers that are set up badly, change under the service, or run out of room."""

import itertools

import psycopg
import pytest

from caraway.store.database import Database
from tests.support.api import ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.clusters import OWNER, cluster, until
from tests.support.disks import with_small_disk
from tests.support.server import caraway, free_port

NAMES = (f"database_{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def server():
    with cluster() as server:
        yield server


def new_database(server, options=""):
    server.sql(f"CREATE DATABASE {(name := next(NAMES))} {options}")
    return server.url(name)


def session(database):
    with database.transaction() as connection:
        return tuple(connection.exec_driver_sql("SELECT pg_backend_pid(), current_setting('synchronous_commit')").one())


@pytest.mark.parametrize(
    ("setting", "ours"),
    [("off", "on"), ("local", "on"), ("remote_write", "on"), ("on", "on"), ("remote_apply", "remote_apply")],
)
def test_commits_wait_for_the_standby_whatever_the_server_says_then_or_later(server, setting, ours):
    server.configure("synchronous_commit", setting)
    database = Database(server.url(), revision=None)
    process, at_first = session(database)
    server.configure("synchronous_commit", "off")
    assert (at_first, session(database)) == (ours, (process, ours))
    database.close()


def test_nor_can_the_url_turn_that_off(server):
    database = Database(f"{server.url()}?options=-csynchronous_commit%3Doff", revision=None)
    assert session(database)[1] == "on"
    database.close()


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_another_encoding_is_refused_at_the_start(server, encoding):
    url = new_database(server, f"TEMPLATE template0 ENCODING '{encoding}'")
    result = caraway("serve", "--port", free_port(), database_url=url)
    assert result.returncode == 2
    assert f"its encoding is {encoding}, and Caraway needs UTF8" in result.stderr
    assert "Traceback" not in result.stderr


def test_the_clients_encoding_does_not_matter(server, monkeypatch):
    monkeypatch.setenv("PGCLIENTENCODING", "LATIN1")
    with open_api(new_database(server)) as api:
        api.create()
        assert ok(api.enrol("Ł-1"), 201)["id"] == "Ł-1"


def test_of_several_hosts_the_one_that_takes_writes_is_used(server):
    with cluster() as other:
        other.sql(f"CREATE DATABASE {(name := new_database(server).rpartition('/')[2])}")
        other.configure("default_transaction_read_only", "on")
        with open_api(f"postgresql://postgres@{other.address},{server.address}/{name}") as api:
            api.create()
            ok(api.enrol("first"), 201)
            other.crash()
            api.service.database.engine.dispose()
            ok(api.enrol("second"), 201)
    assert server.sql("SELECT count(*) FROM patients", name) == [(2,)]


@pytest.mark.parametrize("seen_at_checkout", [True, False], ids=["seen", "found out by using it"])
def test_a_connection_killed_while_idle_goes_unnoticed(server, monkeypatch, seen_at_checkout):
    if not seen_at_checkout:  # as when a firewall has forgotten it
        monkeypatch.setattr("caraway.store.postgresql._replace_if_dead", lambda *_: None)
        monkeypatch.setattr("caraway.store.database.TRUSTED_FOR", 0)
    url = new_database(server)
    ours = f"FROM pg_stat_activity WHERE datname = '{url.rpartition('/')[2]}' AND backend_type = 'client backend'"
    with open_api(url) as api:
        api.create()
        site = api.as_role("site")
        for request in (lambda: site.enrol("p"), lambda: site.get("patients/p"), lambda: api.get("/health")):
            assert server.sql(f"SELECT pg_terminate_backend(pid) {ours}")
            until(lambda: not server.sql(f"SELECT pid {ours}"))
            assert request().is_success
        assert assert_sound(api).patients == 1


@pytest.mark.parametrize("moved", ["database", "one index"])
def test_health_fails_while_the_tables_have_no_room(moved):
    with cluster() as server:
        folder = server.new_folder()
        server.crash()
        server.start(with_small_disk(folder, "12m", **OWNER))
        server.sql(f"CREATE TABLESPACE small LOCATION '{folder}'")
        url = new_database(server, "TABLESPACE small" if moved == "database" else "")
        with open_api(url) as api:
            if moved == "one index":
                server.sql("ALTER INDEX pk_ledger SET TABLESPACE small", url.rpartition("/")[2])
            api.create()
            ok(api.get("/health"))
            with pytest.raises(psycopg.errors.DiskFull):
                server.sql(f"COPY (SELECT repeat('x', 1000) FROM generate_series(1, 20000)) TO '{folder}/ballast'")
            enrolled = 0
            while (reply := api.enrol(f"p{enrolled}")).is_success and enrolled < 1000:
                enrolled += 1
            for each in (reply, api.get("/health"), api.get("/health")):
                assert "no room" in refused(each, 503, "unavailable")["detail"]
            server.sql(f"COPY (SELECT) TO '{folder}/ballast'")
            ok(api.get("/health"))
            assert ok(api.enrol("next"), 201)["number"] == enrolled + 1
            assert_sound(api)
