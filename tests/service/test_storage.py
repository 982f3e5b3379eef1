import hashlib
import json
import sqlite3
import stat
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic import command

from caraway.errors import Invalid, Unavailable
from caraway.formats.jsontext import ROWS_AT_A_TIME
from caraway.ledger.entry import GENESIS, Entry
from caraway.store import direct
from caraway.store.database import Database, parse_url
from caraway.store.migrate import alembic_config, migrate
from caraway.store.sqlite import WRITERS_MARK
from caraway.trials.holding import cache
from tests.support.api import design, ok, open_api, refused
from tests.support.trials import patients, run


def sql(api, statement):
    with api.service.database.engine.connect() as connection:
        result = connection.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def test_the_migrations_build_the_declared_schema(api):
    with api.service.database.connect() as connection:
        command.check(alembic_config(connection))
        assert "ledger" in sa.inspect(connection).get_table_names()


def test_a_database_from_a_later_release_is_refused(api, database_url):
    sql(api, "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(Invalid, match="later release"):
        migrate(database_url)


def test_the_hash_chain_can_be_checked_with_the_standard_library(api):
    api.create()
    receipt = run(api, patients(design(), 3), delay=1)[0]
    previous = "0" * 64
    for entry in api.items("ledger"):
        claimed = entry.pop("hash")
        text = json.dumps(entry, sort_keys=True, separators=(",", ":"))
        assert (entry["previous"], claimed) == (previous, hashlib.sha256(text.encode()).hexdigest())
        assert (claimed == receipt["ledger_hash"]) == (entry["position"] == receipt["ledger_position"])
        previous = claimed


@pytest.mark.parametrize("rows", [ROWS_AT_A_TIME, ROWS_AT_A_TIME + 1, 2 * ROWS_AT_A_TIME])
def test_a_long_entry_is_written_in_the_same_canonical_form(rows):
    body = {"patients": [{"z": [n / 7], "é": None} for n in range(rows)], "none": [], "fit": {"b": 1, "a": "]"}}
    entry = Entry.seal("t", 1, "import", "admin", body, GENESIS)
    assert entry.body == json.dumps(body, sort_keys=True, separators=(",", ":"))


@pytest.mark.parametrize("table", ["ledger", "access_log", "trials"])
def test_the_database_itself_refuses_to_change_history(api, table):
    api.create()
    api.report()
    before = sql(api, f"SELECT * FROM {table}")
    change = "secret = ''" if table == "trials" else "body = '{}'"
    third = (
        f"REPLACE INTO {table} SELECT * FROM {table}" if api.service.database.is_sqlite else f"TRUNCATE {table} CASCADE"
    )
    for statement in (f"UPDATE {table} SET {change}", f"DELETE FROM {table}", third):
        with pytest.raises(sa.exc.DBAPIError, match="append-only"):
            sql(api, statement)
    assert sql(api, f"SELECT * FROM {table}") == before != []


def test_sqlite_is_durable_private_and_guards_against_any_connection(lite, tmp_path):
    lite.create()
    assert [sql(lite, f"PRAGMA {name}")[0][0] for name in ("journal_mode", "synchronous", "foreign_keys")] == [
        "wal",
        2,
        1,
    ]
    assert stat.S_IMODE((tmp_path / "caraway.db").stat().st_mode) == 0o600
    with closing(sqlite3.connect(tmp_path / "caraway.db")) as plain:
        plain.create_function(WRITERS_MARK, 0, int)
        with pytest.raises(sqlite3.Error, match="append-only"):
            plain.execute("INSERT OR REPLACE INTO ledger SELECT * FROM ledger")


def test_the_plain_tables_follow_the_ledger(api):
    api.create()
    frame = patients(design(), 8)
    ok(api.upload(frame[:4]), 201)
    run(api, frame[4:], delay=1)
    rows = sql(api, "SELECT id, arm, value FROM patients LEFT JOIN responses USING (trial, number) ORDER BY number")
    listed = [
        (each["id"], each["arm"], each["response"] and each["response"]["value"]) for each in api.items("patients")
    ]
    assert [tuple(row) for row in rows] == listed
    assert [value for _, _, value in rows] == [*frame.response[:7], None]


def test_a_failed_commit_acknowledges_nothing_and_leaves_no_trace(api):
    api.create()
    ok(api.enrol("first"), 201)

    def fail(connection):
        raise sa.exc.OperationalError("COMMIT", None, OSError("disk full"))

    engine = api.service.database.engine
    sa.event.listen(engine, "commit", fail)
    for response in (api.enrol("lost"), api.respond("first", 1)):
        assert "arm" not in refused(response, 503, "unavailable")
        assert response.headers["retry-after"]
    sa.event.remove(engine, "commit", fail)
    assert ok(api.enrol("second"), 201)["number"] == 2
    assert api.report()["responded"] == 0
    ok(api.respond("first", 0), 201)


def test_services_that_take_turns_agree_with_one_that_starts_afresh(api, database_url):
    api.create(burn_in=4)
    frame = patients(design(), 30)
    with open_api(database_url) as other:
        for index in range(30):
            run((api, other)[index % 3 == 0], frame[index : index + 1])
        with open_api(database_url) as fresh:
            assert api.report() == other.report() == fresh.report()


def test_a_tampered_ledger_is_not_acted_on(lite, sqlite_url):
    lite.create()
    run(lite, patients(design(), 2))
    sql(lite, "DROP TRIGGER ledger_no_update")
    sql(lite, "UPDATE ledger SET actor = 'someone else' WHERE position = 3")
    with open_api(sqlite_url) as restarted:
        assert "entry 3" in refused(restarted.enrol("next"), 500, "ledger_damaged")["detail"]


def test_the_cache_is_bounded_and_an_evicted_trial_goes_on(lite, monkeypatch):
    monkeypatch.setattr(cache, "MOST_TRIALS", 2)
    for name in "abcd":
        lite.create(id=name)
        ok(lite.enrol("p"), 201)
    assert list(lite.service.cache._slots) == ["c", "d"]
    lite.trial = "a"
    assert ok(lite.enrol("q"), 201)["number"] == 2


def test_urls_as_people_paste_them():
    assert parse_url("postgres://u:p@localhost/db").drivername == "postgresql+psycopg"
    for bad in ("nonsense", "mysql://localhost/db", "sqlite://", "sqlite:///:memory:"):
        with pytest.raises(Invalid, match="CARAWAY_DATABASE_URL"):
            Database(bad)


@pytest.mark.parametrize(
    ("hosts", "expected"),
    [("h1:5432,h2:5433", ("h1,h2", "5432,5433")), ("h1,h2", ("h1,h2", ",")), ("[::1]:1,h2", ("::1,h2", "1,"))],
)
def test_a_url_may_name_several_hosts_as_libpq_does(hosts, expected):
    engine = Database(f"postgresql://u:a,b%40c@{hosts}/db?sslmode=require").engine
    options = engine.dialect.create_connect_args(engine.url)[1]
    assert (options["host"], options["port"]) == expected
    assert [options[name] for name in ("user", "password", "dbname", "sslmode")] == ["u", "a,b@c", "db", "require"]


def test_a_statement_that_finds_its_server_gone_drops_the_whole_pool(postgresql_url):
    with closing(Database(postgresql_url, revision=None)) as database:
        with database.connect() as first, database.connect() as second:
            sessions = {direct.first_row(connection, "SELECT pg_backend_pid()") for connection in (first, second)}
        with pytest.raises(Unavailable), database.connect() as connection:
            direct.execute(connection, "SELECT pg_terminate_backend(pg_backend_pid())")
        with database.connect() as first, database.connect() as second:
            later = {direct.first_row(connection, "SELECT pg_backend_pid()") for connection in (first, second)}
    assert len(sessions | later) == 4
