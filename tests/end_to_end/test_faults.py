import sys

import pytest

from benchmarks.faults import Storm, with_a_standby
from tests.support.api import Api, impatient, ok, refused
from tests.support.bundles import assert_sound
from tests.support.databases import Relay, outsider

pytestmark = pytest.mark.slow

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's /proc and prlimit")


@on_linux
def test_nothing_acknowledged_is_lost_or_changed_in_a_storm(database_url, tmp_path):
    events = Storm(database_url, tmp_path, patients=240, trials=2, faults=2, seconds=240).run()
    assert events["503"] > 0
    assert events["kill_server"] == 1
    assert min(events["sent early"], events["sent harm"], events["sent response"]) > 0


@on_linux
def test_nor_in_a_storm_with_a_failover(tmp_path):
    with with_a_standby() as (url, fail_over):
        events = Storm(url, tmp_path, patients=120, trials=3, faults=0, seconds=240, fail_over=fail_over).run()
    assert (events["fail_over"], events["503"] > 0) == (1, True)


def assert_unavailable(*responses):
    for response in responses:
        refused(response, 503, "unavailable")
        assert response.headers["retry-after"]


def test_a_trial_that_is_locked_too_long(database_url):
    with impatient(database_url) as http, outsider(database_url) as other:
        api, is_sqlite = Api(http), other.dialect.name == "sqlite"
        api.create()
        other.exec_driver_sql("BEGIN IMMEDIATE" if is_sqlite else "BEGIN; SELECT * FROM trials FOR UPDATE")
        assert_unavailable(api.enrol("p"))
        assert http.get("/health").status_code == (503 if is_sqlite else 200)
        other.exec_driver_sql("ROLLBACK")
        assert ok(api.enrol("p"), 201)["number"] == 1
        ok(http.get("/health"))


@pytest.mark.parametrize("state", ["down", "frozen"])
def test_postgresql_that_goes_away_and_comes_back(postgresql_url, state):
    with Relay(postgresql_url) as relay, impatient(relay.url) as http:
        api = Api(http)
        api.create()
        first = ok(api.enrol("first"), 201)
        relay.state = state
        assert_unavailable(api.enrol("second"), http.get("/health"))
        relay.state = "up"
        ok(http.get("/health"))
        assert (ok(api.enrol("first")), ok(api.enrol("second"), 201)["number"]) == (first, 2)


@on_linux
def test_a_full_disk(serve, sqlite_url, tmp_path):
    import resource

    server = serve(sqlite_url)
    api = server.api
    api.create()
    ok(api.enrol("first"), 201)
    size = (tmp_path / "caraway.db-wal").stat().st_size
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    assert_unavailable(api.enrol("second"), api.respond("first", 1), api.http.get("/health"))
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    ok(api.http.get("/health"))
    assert ok(api.enrol("second"), 201)["number"] == 2
    assert assert_sound(api).entries == 3
