"""A database that is no longer the one that the service opened."""

import shutil

import pytest
from alembic.script import ScriptDirectory

from caraway.store.backup import back_up
from caraway.store.database import REVISION
from caraway.store.migrate import alembic_config
from tests.support.api import ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.databases import outsider


def files(live):
    return [live.with_name(live.name + ending) for ending in ("", "-wal", "-shm")]


def as_documented(copy, live):
    for path in files(live):
        path.rename(path.with_name(f"old-{path.name}"))
    copy.rename(live)


CHANGES = {
    "moved over": lambda copy, live: copy.replace(live),
    "copied over": shutil.copyfile,
    "restored without stopping": as_documented,
    "removed": lambda copy, live: live.unlink(),
    "log removed": lambda copy, live: files(live)[1].unlink(),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nothing_is_acknowledged_once_sqlites_files_are_replaced(sqlite_url, tmp_path, change):
    live, copy = tmp_path / "caraway.db", tmp_path / "copy.db"
    with open_api(sqlite_url) as api:
        api.create()
        ok(api.enrol("backed up"), 201)
        back_up(sqlite_url, copy)
        ok(api.enrol("later"), 201)
        CHANGES[change](copy, live)
        for reply in (api.enrol("next"), api.enrol("later"), api.respond("later", 1), api.get("/health")):
            assert "replaced or removed" in refused(reply, 503, "unavailable")["detail"]
    assert live.exists() == (change != "removed")
    if change == "restored without stopping":
        with open_api(sqlite_url) as restarted:
            assert assert_sound(restarted).patients == 1


def test_the_revision_that_workers_insist_on_is_the_last_migration():
    assert ScriptDirectory.from_config(alembic_config(None)).get_heads() == [REVISION]


def test_a_worker_stops_when_a_later_release_migrates_under_it(api, database_url):
    api.create()
    ok(api.enrol("first"), 201)
    with outsider(database_url) as other:
        other.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
        for reply in (api.enrol("second"), api.respond("first", 1), api.get("progress"), api.get("/health")):
            assert "revision 9999" in refused(reply, 503, "unavailable")["detail"]
        assert other.exec_driver_sql("SELECT count(*) FROM ledger").scalar() == 2
        other.exec_driver_sql(f"UPDATE alembic_version SET version_num = '{REVISION}'")
    assert ok(api.enrol("second"), 201)["number"] == 2
