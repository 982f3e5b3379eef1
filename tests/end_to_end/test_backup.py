"""The restores that docs/how-to/deployment.md describes."""

import gzip
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import sqlalchemy as sa

from caraway.store.database import REVISION, parse_url
from tests.releases.test_releases import RELEASES, copy_to_postgresql
from tests.support.api import Api, design, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.clusters import cluster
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


@pytest.fixture
def server():
    """Caraway's role is no superuser, and owns the database `live`."""
    with cluster() as server:
        server.sql("CREATE ROLE caraway LOGIN")
        server.sql("CREATE DATABASE live OWNER caraway")
        yield server


def documented(server, program):
    """Runs the command as the docs have it, with only its words in capitals filled in."""
    page = (Path(__file__).parents[2] / "docs/how-to/deployment.md").read_text()
    (command,) = re.findall(
        f"^ *({program} .+)", "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)), re.MULTILINE
    )
    words = {
        "URL": server.url("live", "caraway"),
        "NEW_URL": server.url("restored", "caraway"),
        "ADMIN_URL": server.url(),
        "ROLE": "caraway",
        "NAME": "restored",
    }
    server.run(*(words.get(word, word) for word in command.split()))


def restore(server):
    documented(server, "createdb")
    documented(server, "pg_restore")
    return server.url("restored", "caraway")


def test_postgresql_is_backed_up_and_restored_as_documented(server):
    with open_api(server.url("live", "caraway")) as api:
        api.create(burn_in=5)
        run(api, patients(design(), 20))
        site, report = api.as_role("site"), api.report()
        documented(server, "pg_dump")
        ok(api.enrol("after the dump"), 201)
    with open_api(restore(server)) as api:
        ok(api.get("/health"))
        assert api.report() == report
        ok(Api(api.http, site.token).enrol("next"), 201)
        assert assert_sound(api).patients == 21
        with api.service.database.engine.connect() as connection, pytest.raises(sa.exc.DBAPIError, match="append-only"):
            connection.exec_driver_sql("DELETE FROM ledger")


def test_a_dump_of_the_first_releases_schema_is_restored_and_then_migrated(server, sqlite_url, tmp_path):
    (tmp_path / "caraway.db").write_bytes(gzip.decompress((RELEASES[0] / "database.sqlite.gz").read_bytes()))
    copy_to_postgresql(sqlite_url, server.url("live", "caraway"))
    documented(server, "pg_dump")
    with open_api(server.url("live", "caraway")) as upgraded:
        upgraded.trial = "adaptive"
        ledger = upgraded.items("ledger")
    url = restore(server)
    assert server.sql("TABLE alembic_version", "restored") < [(REVISION,)]
    with open_api(url) as api:
        api.trial = "adaptive"
        assert server.sql("TABLE alembic_version", "restored") == [(REVISION,)]
        assert api.items("ledger") == ledger
        ok(api.enrol("next"), 201)
        assert_sound(api)


def test_a_running_service_notices_that_postgresql_was_put_back_under_it(postgresql_url, tmp_path):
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
