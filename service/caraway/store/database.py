"""Connections and transactions."""

import logging
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc

from caraway.errors import Invalid, Unavailable

#: Seconds to wait for a lock or a connection before answering 503.
PATIENCE = 3.0

log = logging.getLogger(__name__)


def parse_url(text: str) -> sa.URL:
    setting, example = "CARAWAY_DATABASE_URL", "sqlite:///caraway.db or postgresql://user:password@host/database"
    try:
        url = sa.make_url(text.strip())
    except (exc.ArgumentError, ValueError):
        raise Invalid.field(setting, f"must be a URL such as {example}") from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite":
        raise Invalid.field(setting, f"must name SQLite or PostgreSQL, as in {example}")
    if not url.database or ":memory:" in url.database or "uri" in url.query:
        raise Invalid.field(setting, "must name a file by its path: a database in memory would lose allocations")
    return url.set(drivername="sqlite", database=os.path.abspath(url.database))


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

    def __init__(self, url: str, patience: float = PATIENCE) -> None:
        self.url, self.patience = parse_url(url), patience
        self.is_sqlite = self.url.get_backend_name() == "sqlite"
        self.engine = sa.create_engine(
            self.url,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            pool_size=10,
            max_overflow=30 if self.is_sqlite else 0,
            pool_timeout=patience,
            pool_use_lifo=True,
            connect_args={"timeout": patience} if self.is_sqlite else {},
        )
        if self.is_sqlite:
            sa.event.listen(self.engine, "connect", self._prepare_sqlite)
        else:
            sa.event.listen(self.engine, "do_connect", self._connect_postgresql)
        # SQLite's busy handler polls, so this process's writers queue here instead.
        self._writer = threading.Lock()

    def create_file(self) -> None:
        """The file holds every trial's secret, so only its owner may read it."""
        if self.is_sqlite and not os.path.exists(str(self.url.database)):
            os.close(os.open(str(self.url.database), os.O_CREAT | os.O_WRONLY, 0o600))

    def _prepare_sqlite(self, connection: sqlite3.Connection, _: Any) -> None:
        deadline = time.monotonic() + self.patience
        while True:
            try:
                connection.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                # The first switch to WAL does not wait for other processes.
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)
        for pragma in ("synchronous = FULL", "fullfsync = ON", "foreign_keys = ON", "recursive_triggers = ON"):
            connection.execute(f"PRAGMA {pragma}")

    def _connect_postgresql(self, dialect: Any, record: Any, arguments: list[Any], options: dict[str, Any]) -> Any:
        from caraway.store import postgresql  # SQLite's users need not wait for psycopg to load

        return postgresql.connect(self.patience, *arguments, **options)

    @contextmanager
    def connect(self) -> Iterator[sa.Connection]:
        """A connection for reading. Any failure of the database becomes Unavailable."""
        try:
            with self.engine.connect() as connection:
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            # The driver's message can quote a row, so only its class is logged.
            cause = getattr(error, "orig", error)
            log.error("database error", extra={"error": getattr(cause, "sqlite_errorname", type(cause).__name__)})
            raise Unavailable from error

    @contextmanager
    def transaction(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """Commits on leaving. SQLite admits one writer in all; PostgreSQL, one for each `lock`."""
        with held(self._writer, self.patience) if self.is_sqlite else nullcontext(), self.connect() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self.is_sqlite else _begin_on_postgresql(lock))
            yield connection
            try:
                connection.commit()
            except BaseException:
                # A failed COMMIT can leave SQLite's transaction open, and the next user would read what is in it.
                connection.invalidate()
                raise

    def close(self) -> None:
        self.engine.dispose()


def _begin_on_postgresql(lock: str | None) -> str:
    """One round trip. Each later statement must see what was committed while this one waited for its lock."""
    begin = "BEGIN ISOLATION LEVEL READ COMMITTED"
    if lock is None:
        return begin
    key = zlib.crc32(lock.encode()) >> 1  # two names that collide only wait for each other
    return f"{begin}; SELECT pg_advisory_xact_lock(hashtext(current_schema()), {key:d})"
