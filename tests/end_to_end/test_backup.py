"""The restores that docs/deployment.md describes."""

import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from caraway.store.database import parse_url
from tests.support.api import Api, design, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.server import caraway
from tests.support.trials import patients, run


def test_a_live_sqlite_database_is_copied_whole_and_restores(lite, sqlite_url, tmp_path):
    lite.create(burn_in=5)
    replies = run(lite, patients(design(), 30))
    with ThreadPoolExecutor(1) as pool:
        copying = pool.submit(caraway, "backup", tmp_path / "copy.db", database_url=sqlite_url)
        while not copying.done() and len(replies) < 3000:
            replies.append(ok(lite.enrol(f"q{len(replies)}"), 201))
    assert copying.result().returncode == 0
    assert "File exists" in caraway("backup", tmp_path / "copy.db", database_url=sqlite_url).stderr
    with open_api(f"sqlite:///{tmp_path}/copy.db") as restored:
        kept = restored.items("patients")
        assert len(kept) >= 30
        assert [each["ledger_hash"] for each in kept] == [each["ledger_hash"] for each in replies[: len(kept)]]
        assert ok(restored.enrol("next"), 201)["number"] == len(kept) + 1
        assert_sound(restored)


def test_postgresql_restores_from_a_dump_even_under_a_running_service(postgresql_url, tmp_path):
    if not shutil.which("pg_dump"):
        pytest.skip("pg_dump is not on the PATH")
    url = parse_url(postgresql_url)
    address = url.set(drivername="postgresql", query={}).render_as_string(hide_password=False)
    with open_api(postgresql_url) as api:
        api.create(burn_in=5)
        run(api, patients(design(), 20))
        report = api.report()
        subprocess.run(
            [
                "pg_dump",
                "--format=custom",
                "--schema",
                url.query["application_name"],
                "--file",
                tmp_path / "dump",
                address,
            ],
            check=True,
        )
        ok(api.enrol("after the dump"), 201)
        subprocess.run(
            ["pg_restore", "--clean", "--single-transaction", "--dbname", address, tmp_path / "dump"], check=True
        )
        assert api.report() == report
        assert ok(api.enrol("next"), 201)["number"] == 21
        assert_sound(api)
        with api.service.database.engine.connect() as connection, pytest.raises(sa.exc.DBAPIError, match="append-only"):
            connection.exec_driver_sql("DELETE FROM ledger")


def test_a_lost_administrators_token_is_replaced(serve, sqlite_url, tmp_path):
    assert "does not exist" in caraway("reset-admin-token", database_url=sqlite_url).stderr
    server = serve(sqlite_url, token=None)
    old = Api(server.api.http, re.search(r"caraway_\S+", server.log.read_text())[0])
    ok(old.get("/v1/trials"))
    new = Api(server.api.http, caraway("reset-admin-token", database_url=sqlite_url).stdout.strip())
    refused(old.get("/v1/trials"), 401, "unauthenticated")
    assert [entry["kind"] for entry in new.items("/v1/access-log")] == ["token_issued", "token_revoked", "token_issued"]
    with open_api(sqlite_url) as with_setting:
        refused(Api(with_setting.http, new.token).get("/v1/trials"), 401, "unauthenticated")
