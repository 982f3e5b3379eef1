"""Behind a real PgBouncer in transaction mode, where each transaction may get another session."""

import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from caraway.store.database import parse_url
from tests.support.api import ok, open_api
from tests.support.bundles import assert_sound
from tests.support.clusters import OWNER, until
from tests.support.databases import outsider
from tests.support.server import free_port

SETTINGS = """
[databases]
* = host={url.host} port={port} user={url.username} {password} connect_query='SET search_path = {schema}'
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {own_port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
"""


@pytest.fixture
def pooled_url(postgresql_url):
    program = (
        shutil.which("pgbouncer")
        or shutil.which("pgbouncer", path="/usr/sbin")
        or pytest.skip("PgBouncer is not installed")
    )
    url, own_port = parse_url(postgresql_url), free_port()
    password = f"password={url.password}" if url.password else ""
    text = SETTINGS.format(
        url=url, port=url.port or 5432, password=password, schema=url.query["application_name"], own_port=own_port
    )

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", own_port)) == 0

    # Not under pytest's folder, which only its owner may enter.
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        file.write(text)
        file.flush()
        if OWNER:
            shutil.chown(file.name, OWNER["user"])
        with subprocess.Popen([program, "--quiet", file.name], **OWNER) as pooler:
            try:
                until(listens)
                yield f"postgresql://{url.username}@127.0.0.1:{own_port}/{url.database}"
            finally:
                pooler.kill()


def test_a_trial_runs_with_our_settings_in_every_transaction_and_none_left_behind(pooled_url):
    with open_api(pooled_url) as api:
        api.create(burn_in=4)

        def patient(number):
            ok(api.enrol(str(number)), 201)
            ok(api.respond(str(number), number % 2), 201)
            ok(api.post(f"patients/{number}/unblinding", {"reason": "Overdose"}))
            ok(api.get("/health"))

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(patient, range(60)))
        assert assert_sound(api).patients == 60
        with api.service.database.transaction() as connection:
            assert connection.exec_driver_sql("SHOW lock_timeout").scalar() == "3s"
    with outsider(pooled_url) as other:
        assert {other.exec_driver_sql("SHOW lock_timeout").scalar() for _ in range(4)} == {"0"}


def test_a_session_that_this_release_has_used_does_not_let_an_earlier_one_write(pooled_url):
    with open_api(pooled_url) as api, ThreadPoolExecutor(8) as pool:
        api.create()
        list(pool.map(lambda number: ok(api.enrol(str(number)), 201), range(12)))
    with outsider(pooled_url) as earlier:
        for _ in range(4):
            with pytest.raises(sa.exc.DBAPIError, match="or later may write to heartbeat"):
                earlier.exec_driver_sql("UPDATE heartbeat SET time = NULL")
