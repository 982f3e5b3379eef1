"""Reading and appending the two hash chains."""

from collections.abc import Iterator

import sqlalchemy as sa

from caraway.ledger.entry import GENESIS, Entry
from caraway.store.schema import access_log, ledger

PAGE = 1000


class Chain:
    def __init__(self, table: sa.Table) -> None:
        own = table.c.trial == sa.bindparam("trial")
        self._insert = table.insert()
        span = table.c.position.between(sa.bindparam("first"), sa.bindparam("last"))
        self._span = sa.select(table).where(own, span).order_by(table.c.position)
        self._head = sa.select(table.c.position, table.c.hash).where(own).order_by(table.c.position.desc()).limit(1)
        self._last_by = sa.select(sa.func.max(table.c.position)).where(own, table.c.time <= sa.bindparam("time"))
        self._hashes = sa.select(table.c.hash).where(own)
        self._hash = sa.select(table.c.hash).where(own, table.c.position == sa.bindparam("position"))

    def head(self, connection: sa.Connection, trial: str) -> tuple[int, str]:
        row = connection.execute(self._head, {"trial": trial}).first()
        return (row[0], row[1]) if row else (0, GENESIS)

    def hash_at(self, connection: sa.Connection, trial: str, position: int) -> str | None:
        return connection.scalar(self._hash, {"trial": trial, "position": position})

    def last_by(self, connection: sa.Connection, trial: str, time: str) -> int | None:
        return connection.scalar(self._last_by, {"trial": trial, "time": time})

    def hashes(self, connection: sa.Connection, trial: str) -> set[str]:
        return set(connection.scalars(self._hashes, {"trial": trial}))

    def read(self, connection: sa.Connection, trial: str, first: int, last: int) -> Iterator[Entry]:
        """Entries `first` to `last`, fetched a page at a time."""
        for start in range(first, last + 1, PAGE):
            span = {"trial": trial, "first": start, "last": min(start + PAGE - 1, last)}
            yield from map(Entry._make, connection.execute(self._span, span).all())

    def append(self, connection: sa.Connection, entry: Entry) -> None:
        connection.execute(self._insert, entry._asdict())


LEDGER, ACCESS_LOG = Chain(ledger), Chain(access_log)
