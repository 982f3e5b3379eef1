"""Connections and transactions."""

import logging
import os
import re
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any
from urllib.parse import unquote

import sqlalchemy as sa
from sqlalchemy import exc

from caraway.errors import Invalid, Unavailable
from caraway.store import direct, sqlite

#: The last migration: the only schema that this release may act on.
REVISION = "0005"
#: Seconds to wait for a lock or a connection before answering 503.
PATIENCE = 3.0
#: Seconds for which a read relies on its connection's last check of the schema. A write always checks.
TRUSTED_FOR = 1.0

#: On PostgreSQL a worker has no more connections than these two together.
CONNECTIONS = 8
EMERGENCY_CONNECTIONS = 2
#: Work for which this is set has connections of its own, and goes ahead of SQLite's other writers.
IN_EMERGENCY = ContextVar("in_emergency", default=False)

NO_ROOM = "The database has no room left. Send the same request again when some has been made."
_READ_REVISION = "SELECT version_num FROM alembic_version"

log = logging.getLogger(__name__)


def parse_url(text: str) -> sa.URL:
    setting = "CARAWAY_DATABASE_URL"
    example = "sqlite:///caraway.db or postgresql://user:password@host/database"
    try:
        url = _make_url(text.strip())
    except (exc.ArgumentError, ValueError):
        raise Invalid.field(setting, f"must be a URL such as {example}") from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite":
        raise Invalid.field(setting, f"must name SQLite or PostgreSQL, as in {example}")
    if not url.database or ":memory:" in url.database or "uri" in url.query:
        raise Invalid.field(setting, "must name a file by its path: a database in memory would lose allocations")
    return url.set(drivername="sqlite", database=os.path.abspath(url.database))


def _make_url(text: str) -> sa.URL:
    """SQLAlchemy takes several hosts only in the query, and libpq's users write `host:port,host:port`."""
    parts = re.fullmatch(r"(postgres[\w+]*://(?:[^:/]*(?::[^@]*)?@)?)([^/?]*)(.*)", text)
    if not parts:
        return sa.make_url(text)
    scheme_and_user, addresses, path_and_query = parts.groups()
    if "," not in addresses:
        return sa.make_url(text)
    hosts = []
    ports = []
    for address in addresses.split(","):
        host_and_port = re.fullmatch(r"(\[.+\]|[^:\s]+)(?::(\d+))?", address)
        if not host_and_port:
            raise ValueError
        host, port = host_and_port.groups(default="")
        hosts.append(unquote(host.strip("[]")))
        ports.append(port)
    url = sa.make_url(scheme_and_user + path_and_query)
    return url.update_query_dict({"host": ",".join(hosts), "port": ",".join(ports)})


def require_file(url: sa.URL) -> None:
    """For commands that would otherwise make an empty database when run in the wrong folder."""
    if url.get_backend_name() == "sqlite" and not os.path.isfile(str(url.database)):
        raise Invalid.field("CARAWAY_DATABASE_URL", f"names {url.database}, which does not exist")


@contextmanager
def held(lock: threading.Lock, patience: float) -> Iterator[None]:
    if not lock.acquire(timeout=patience):
        raise Unavailable
    try:
        yield
    finally:
        lock.release()


class Database:
    """The driver is in autocommit, so that a transaction begins only here and in the way that each database needs."""

    def __init__(self, url: str, patience: float = PATIENCE, revision: str | None = REVISION) -> None:
        """Refuses any schema but `revision`, unless that is None."""
        self.url = parse_url(url)
        self.patience = patience
        self._revision = revision
        self._other_schema = False
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self._file = sqlite.File(str(self.url.database), patience) if self.is_sqlite else None
        self.engine = self._new_engine(CONNECTIONS)
        self._emergency_engine = self._new_engine(EMERGENCY_CONNECTIONS)
        # SQLite's busy handler polls, so this process's writers queue here instead.
        self._writer = threading.Lock()
        # Only one of them at a time waits for that lock, so an emergency is never far back.
        self._ordinary_writers = threading.Lock()

    def _new_engine(self, connections: int) -> sa.Engine:
        engine = sa.create_engine(
            self.url,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            pool_size=connections,
            max_overflow=30 if self.is_sqlite else 0,
            pool_timeout=self.patience,
            pool_use_lifo=True,
        )
        if self._file:
            sa.event.listen(engine, "do_connect", self._file.connect)
        else:
            from caraway.store import postgresql  # SQLite's users need not wait for psycopg to load

            postgresql.install(engine, self.patience)
        return engine

    def create_file(self) -> None:
        """The file holds every trial's secret, so only its owner may read it."""
        if self.is_sqlite and not os.path.exists(str(self.url.database)):
            os.close(os.open(str(self.url.database), os.O_CREAT | os.O_WRONLY, 0o600))

    @contextmanager
    def _connection(self) -> Iterator[sa.Connection]:
        try:
            if self._file:
                self._file.check()
            engine = self._emergency_engine if IN_EMERGENCY.get() else self.engine
            with engine.connect() as connection:
                yield connection
        except (exc.DBAPIError, exc.TimeoutError, sqlite3.Error) as error:
            # The driver's message can quote a row, so only its class is logged.
            cause = getattr(error, "orig", error)
            name = getattr(cause, "sqlite_errorname", type(cause).__name__)
            log.error("database error", extra={"error": name})
            raise Unavailable(NO_ROOM if name in ("DiskFull", "SQLITE_FULL") else None) from error

    def _start(self, connection: sa.Connection, *statements: str) -> None:
        """Runs `statements` and checks the schema, in one round trip."""
        if self.is_sqlite:
            for statement in statements:
                direct.execute(connection, statement)
            revision = self._send(connection)
        else:
            try:
                revision = self._send(connection, *statements)
            except exc.DBAPIError as error:
                if not error.connection_invalidated:
                    raise
                # The connection died while idle. Nothing has been done on it, so a new one can take its place.
                connection.rollback()
                revision = self._send(connection, *statements)
        self._other_schema = revision != self._revision
        if self._other_schema:
            log.error("the database's schema is not this release's")
            raise Unavailable(
                f"The database's schema has changed to revision {revision}, and this server needs {self._revision}. "
                "Restart it with the release that migrated the database, or a later one."
            )
        connection.info["trusted_until"] = time.monotonic() + TRUSTED_FOR

    def _send(self, connection: sa.Connection, *statements: str) -> str | None:
        """It gives the schema's revision, unless any will do."""
        if self._revision:
            row = direct.first_row(connection, "; ".join([*statements, _READ_REVISION]))
            return row[0] if row else None
        if statements:
            direct.execute(connection, "; ".join(statements))
        return None

    @contextmanager
    def connect(self) -> Iterator[sa.Connection]:
        """A connection for reading. Any failure of the database becomes Unavailable."""
        with self._connection() as connection:
            is_check_due = self._other_schema or connection.info.get("trusted_until", 0) <= time.monotonic()
            if self._revision and is_check_due:
                self._start(connection)
            yield connection

    @contextmanager
    def transaction(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """Commits on leaving. SQLite admits one writer in all; PostgreSQL, one for each `lock`."""
        with self._turn(), self._connection() as connection, self._committing(connection, lock):
            yield connection

    @contextmanager
    def transaction_after(self, prepare: Callable[[sa.Connection], None], lock: str) -> Iterator[sa.Connection]:
        """The same, on a connection that has been prepared before anything is locked."""
        with self._connection() as connection:
            try:
                prepare(connection)
                bulk = sqlite.writing_much(connection) if self.is_sqlite else nullcontext()
                with bulk, self._turn(), self._committing(connection, lock):
                    yield connection
            except BaseException:
                connection.invalidate()  # what was prepared goes with it
                raise

    @contextmanager
    def _turn(self) -> Iterator[None]:
        if not self.is_sqlite:
            yield
            return
        queue = nullcontext() if IN_EMERGENCY.get() else held(self._ordinary_writers, self.patience)
        with queue, held(self._writer, self.patience):
            yield

    @contextmanager
    def _committing(self, connection: sa.Connection, lock: str | None) -> Iterator[None]:
        begin = "BEGIN IMMEDIATE" if self.is_sqlite else _begin_on_postgresql(connection, lock)
        self._start(connection, begin)
        yield
        try:
            connection.commit()
        except BaseException:
            # A failed COMMIT can leave SQLite's transaction open, and the next user would read what is in it.
            connection.invalidate()
            raise
        if self._file:
            self._file.check()  # it may have been replaced since the transaction began

    def close(self) -> None:
        self.engine.dispose()
        self._emergency_engine.dispose()
        if self._file:
            self._file.close()


def _lock_statement(lock: str) -> str:
    key = zlib.crc32(lock.encode()) >> 1  # two names that collide only wait for each other
    return f"SELECT pg_advisory_xact_lock(hashtext(current_schema()), {key:d})"


def _begin_on_postgresql(connection: sa.Connection, lock: str | None) -> str:
    """Each later statement must see what was committed while this one waited for its lock."""
    driver: Any = connection.connection.driver_connection
    begin = "BEGIN ISOLATION LEVEL READ COMMITTED" + driver.settings_for_each_transaction
    return begin if lock is None else f"{begin}; {_lock_statement(lock)}"


def take_lock(connection: sa.Connection, lock: str) -> None:
    """One more, until the transaction ends. Take further locks only under one and the same first, or two could jam."""
    if connection.dialect.name != "sqlite":
        connection.exec_driver_sql(_lock_statement(lock))
