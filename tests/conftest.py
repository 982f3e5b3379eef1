import gc
import os
from collections import Counter
from pathlib import Path

import pytest
from argon2 import PasswordHasher
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support.api import open_api
from tests.support.databases import postgresql_schema
from tests.support.mail import MailServer
from tests.support.server import Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
threadpool_limits(1)


def pytest_collection_finish():
    # Otherwise every full collection walks all the imported libraries again.
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_terminal_summary(terminalreporter):
    """pytest would repeat a fixture's reason for every test that uses it."""
    reasons = Counter(each.longrepr[2].removeprefix("Skipped: ") for each in terminalreporter.stats.get("skipped", ()))
    for reason, tests in reasons.items():
        terminalreporter.write_line(f"SKIPPED [{tests}] {reason}")


def needed(variable, purpose):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to {purpose}")
    return os.environ[variable]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("slow"):
        needed("CARAWAY_TEST_SLOW", "1, to run the slow tests too")


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'caraway.db'}"


@pytest.fixture
def postgresql_url():
    address = needed("CARAWAY_TEST_POSTGRES_URL", "a PostgreSQL database in which tests may create schemas")
    with postgresql_schema(address) as url:
        yield url


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture
def api(database_url):
    """The service in this process, as its administrator, on each database."""
    with open_api(database_url) as client:
        yield client


@pytest.fixture
def lite(sqlite_url):
    """The same on SQLite alone, for tests in which storage plays no part."""
    with open_api(sqlite_url) as client:
        yield client


@pytest.fixture
def serve(tmp_path):
    """Starts real `caraway serve` processes, and stops them afterwards."""
    servers = []

    def start(url, *arguments, **options):
        servers.append(Server(url, tmp_path, *arguments, **options))
        return servers[-1].start()

    yield start
    for server in servers:
        server.kill()


@pytest.fixture
def quick_hashes(monkeypatch):
    monkeypatch.setattr("caraway.access.passwords.HASHER", PasswordHasher(1, 8, 1))


@pytest.fixture
def smtp(tmp_path, monkeypatch):
    """A real mail server, whose certificate this process and its children trust."""
    server = MailServer(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(server.authority))
    yield server.start()
    server.stop()


@pytest.fixture(scope="session")
def data():
    return Path(needed("CARAWAY_TEST_DATA", "the folder of real trial files listed in docs/contributing.md"))
