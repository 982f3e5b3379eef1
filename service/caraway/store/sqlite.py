"""Connecting to SQLite, and noticing when its files are no longer the ones that were opened."""

import logging
import os
import sqlite3
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import sqlalchemy as sa

from caraway.errors import Unavailable

REPLACED = (
    "The database's files were replaced or removed while in use. Stop the service, put them right, and start it again."
)
#: From the file's header: its journal mode, its size in pages, and how often its schema has changed.
HEADER = struct.Struct(">18xB9xI8xI")
WAL = 2
# Temporary tables hold patients, so they must stay out of the system's temporary folder.
PRAGMAS = (
    "synchronous = FULL",
    "fullfsync = ON",
    "foreign_keys = ON",
    "recursive_triggers = ON",
    "temp_store = MEMORY",
)
#: Triggers name this function, and never call it. An earlier release lacks it, and so cannot write.
WRITERS_MARK = "caraway_0_3_or_later"
#: A negative size is in kilobytes.
FOR_WRITING_MUCH = {"cache_size": -256_000, "wal_autocheckpoint": 0}

# Closing any descriptor of a file drops all this process's locks on it, so there is one, which its last user closes.
_readers: WeakValueDictionary[tuple[int, int], FileIO] = WeakValueDictionary()
_lock = threading.Lock()

log = logging.getLogger(__name__)


def _identity(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


@contextmanager
def writing_much(connection: sa.Connection) -> Iterator[None]:
    """Around a large transaction, so that it holds the one write lock for less time.

    Its pages stay in memory until the commit, and the log is copied into the database only once others can write again.
    """
    usual = {name: connection.exec_driver_sql(f"PRAGMA {name}").scalar() for name in FOR_WRITING_MUCH}
    for name, value in FOR_WRITING_MUCH.items():
        connection.exec_driver_sql(f"PRAGMA {name} = {value}")
    yield
    # The transaction is committed, so a failure now must not pass for its failure.
    try:
        connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").all()
        for name, usual_value in usual.items():
            connection.exec_driver_sql(f"PRAGMA {name} = {usual_value}")
    except sa.exc.DBAPIError:
        connection.invalidate()


class _Reader(FileIO):
    def __del__(self) -> None:
        self.close()


class File:
    """SQLite goes on writing to a file that has lost its name, and would mix its log into another put in its place."""

    def __init__(self, path: str, patience: float) -> None:
        self._path = path
        self._patience = patience
        self._anchor: sqlite3.Connection | None = None
        self._files: dict[str, tuple[int, int]] = {}
        #: The count of changes to the schema, and the size in pages, when the header was last read.
        self._reached = (0, 0)
        self._overwritten = False

    def connect(self, *_: Any) -> sqlite3.Connection:
        address = f"{Path(self._path).as_uri()}?mode=rw"  # never make an empty database where one has gone missing
        connection = sqlite3.connect(address, self._patience, check_same_thread=False, uri=True)
        # A damaged byte is then a failed hash in one trial, and not a failed query.
        connection.text_factory = partial(str, encoding="utf-8", errors="replace")
        self._switch_to_wal(connection)
        for pragma in PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")
        connection.create_function(WRITERS_MARK, 0, int)
        return connection

    def _switch_to_wal(self, connection: sqlite3.Connection) -> None:
        """The first switch does not wait for other processes, so it is tried again while they hold the file."""
        deadline = time.monotonic() + self._patience
        while True:
            try:
                connection.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.02)

    def _open(self) -> None:
        # While one connection that has read stays open, SQLite itself removes neither the log nor its index.
        anchor = self.connect()
        real_path = os.path.realpath(self._path)
        anchor.execute("PRAGMA schema_version").fetchall()
        files = {path: _identity(path) for path in (self._path, f"{real_path}-wal", f"{real_path}-shm")}
        identity = files[self._path]
        with _lock:
            if self._anchor:  # another thread came first
                anchor.close()
                return
            self._reader = _readers.get(identity) or _Reader(real_path)
            _readers[identity] = self._reader
            self._files = files
            self._reached = (0, 0)
            self._anchor = anchor

    def check(self) -> None:
        """Raise Unavailable unless the files are those of the first call."""
        if self._anchor is None:
            self._open()
        if not self._is_intact():
            log.error("the database's files were replaced or removed")
            raise Unavailable(REPLACED)

    def _is_intact(self) -> bool:
        try:
            if any(_identity(path) != identity for path, identity in self._files.items()):
                return False
            with _lock:
                self._reader.seek(0)
                header = self._reader.read(HEADER.size).ljust(HEADER.size, b"\0")
                mode, pages, schema = HEADER.unpack(header)
                # A copy over the file keeps its identity. But ours is in WAL mode, and only a new schema shrinks it.
                if mode != WAL or (schema, pages) < self._reached:
                    self._overwritten = True
                self._reached = (schema, pages)
        except OSError:
            return False
        return not self._overwritten

    def close(self) -> None:
        with _lock:
            if self._anchor:
                self._anchor.close()
                self._anchor = None
                del self._reader
