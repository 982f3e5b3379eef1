"""PostgreSQL servers of a test's own, on loopback, which it may stop, promote and reconfigure."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psycopg
import pytest

from tests.support.server import free_port

# No test cuts the power, so nothing needs to reach the disk.
SETTINGS = """
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
fsync = off
shared_buffers = 16MB
wal_keep_size = 64MB
wal_retrieve_retry_interval = 100ms
"""
# PostgreSQL refuses to run as root.
OWNER = {"user": "postgres", "group": "postgres", "extra_groups": []} if os.geteuid() == 0 else {}


@cache
def binaries():
    folders = sorted(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda each: -float(each.parent.name))
    if shutil.which("pg_config"):
        folders.append(Path(subprocess.check_output(["pg_config", "--bindir"], text=True).strip()))
    found = next((folder for folder in folders if (folder / "initdb").exists()), None)
    return found or pytest.skip("PostgreSQL's server is not installed")


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


class Cluster:
    def __init__(self):
        # Not under pytest's folder, which only its owner may enter.
        self.folder, self.port, self.process = Path(tempfile.mkdtemp(prefix="caraway-test-")), free_port(), None
        self.data, self.address = self.folder / "data", f"127.0.0.1:{self.port}"
        self._give(self.folder)

    def _give(self, path):
        if OWNER:
            shutil.chown(path, OWNER["user"], OWNER["group"])
        return path

    def new_folder(self):
        return self._give(Path(tempfile.mkdtemp(dir=self.folder)))

    def url(self, database="postgres", user="postgres"):
        return f"postgresql://{user}@{self.address}/{database}"

    def run(self, program, *arguments):
        command = [binaries() / program, *arguments]
        result = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=120, **OWNER)
        assert result.returncode == 0, result.stderr

    def sql(self, statement, database="postgres"):
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def configure(self, name, value):
        self.sql(f"ALTER SYSTEM SET {name} = '{value}'")
        self.sql("SELECT pg_reload_conf()")
        until(lambda: self.sql(f"SHOW {name}") == [(value,)])

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(psycopg.OperationalError):
            return self.sql("SELECT 1")

    def start(self, prefix=()):
        command = [*prefix, binaries() / "postgres", "-D", self.data, "-p", str(self.port)]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, **OWNER)
        until(self._answers)

    def crash(self):
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait(60)
            self.process = None

    def promote(self):
        assert self.sql("SELECT pg_promote()") == [(True,)]


@contextmanager
def _removed_afterwards():
    binaries()
    server = Cluster()
    try:
        yield server
    finally:
        server.crash()
        shutil.rmtree(server.folder)


@contextmanager
def cluster():
    with _removed_afterwards() as server:
        server.run("initdb", "-D", server.data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "-N")
        with (server.data / "postgresql.conf").open("a") as file:
            file.write(SETTINGS)
        server.start()
        yield server


def await_standby(primary):
    until(lambda: primary.sql("SELECT sync_state FROM pg_stat_replication") == [("sync",)])


@contextmanager
def replicated():
    """A primary, and the standby for which each of its commits waits."""
    with cluster() as primary, _removed_afterwards() as standby:
        standby.run("pg_basebackup", "-d", primary.url(), "-D", standby.data, "-R", "--checkpoint=fast", "--no-sync")
        standby.start()
        primary.configure("synchronous_standby_names", "*")
        await_standby(primary)
        yield primary, standby
