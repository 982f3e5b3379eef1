"""Reading and appending the two hash chains."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager

import sqlalchemy as sa

from caraway.ledger.entry import GENESIS, Entry
from caraway.store import direct
from caraway.store.schema import IS_FOR_EMERGENCIES, access_log, ledger

PAGE = 1000

Connect = Callable[[], AbstractContextManager[sa.Connection]]


class Chain:
    def __init__(self, table: sa.Table) -> None:
        of_trial = table.c.trial == sa.bindparam("trial")
        span = table.c.position.between(sa.bindparam("first"), sa.bindparam("last"))
        newest_first = table.c.position.desc()
        places = ", ".join("?" * len(Entry._fields))
        self._insert = f"INSERT INTO {table.name} ({', '.join(Entry._fields)}) VALUES ({places})"
        self._span = sa.select(table).where(of_trial, span).order_by(table.c.position)
        self._span_of_kinds = self._span.where(table.c.kind.in_(sa.bindparam("kinds", expanding=True)))
        self._kinds = sa.select(table.c.kind).where(of_trial, span).distinct()
        self._size = sa.select(sa.func.sum(sa.func.length(table.c.body))).where(of_trial, span)
        self._head = f"SELECT position, hash FROM {table.name} WHERE trial = ? ORDER BY position DESC LIMIT 1"
        self._last = sa.select(table).where(of_trial).order_by(newest_first).limit(1)
        by_then = table.c.time <= sa.bindparam("time")
        self._last_by = sa.select(table.c.position).where(of_trial, by_then).order_by(newest_first).limit(1)
        self._hashes = sa.select(table.c.hash).where(of_trial)
        self._hash = sa.select(table.c.hash).where(of_trial, table.c.position == sa.bindparam("position"))

    def head(self, connection: sa.Connection, trial: str) -> tuple[int, str]:
        """The last entry's position and hash."""
        return direct.first_row(connection, self._head, [trial]) or (0, GENESIS)

    def last(self, connection: sa.Connection, trial: str) -> Entry | None:
        row = connection.execute(self._last, {"trial": trial}).first()
        return Entry._make(row) if row else None

    def last_time(self, connection: sa.Connection, trial: str) -> str:
        """Empty if there is no entry, or it is damaged: a wrong digit could put it centuries ahead."""
        last = self.last(connection, trial)
        return last.time if last and last.is_sound() else ""

    def hash_at(self, connection: sa.Connection, trial: str, position: int) -> str | None:
        return connection.scalar(self._hash, {"trial": trial, "position": position})

    def last_by(self, connection: sa.Connection, trial: str, time: str) -> int | None:
        return connection.scalar(self._last_by, {"trial": trial, "time": time})

    def hashes(self, connection: sa.Connection, trial: str) -> set[str]:
        return set(connection.scalars(self._hashes, {"trial": trial}))

    def kinds(self, connection: sa.Connection, trial: str, first: int, last: int) -> set[str]:
        return set(connection.scalars(self._kinds, {"trial": trial, "first": first, "last": last}))

    def size(self, connection: sa.Connection, trial: str, first: int, last: int) -> int:
        """The characters in those entries' bodies."""
        return connection.scalar(self._size, {"trial": trial, "first": first, "last": last}) or 0

    def at(self, connection: sa.Connection, trial: str, position: int) -> Entry | None:
        return next(self.read(connection, trial, position, position), None)

    def read(self, connection: sa.Connection, trial: str, first: int, last: int) -> Iterator[Entry]:
        """Entries `first` to `last`, fetched a page at a time."""
        for start in range(first, last + 1, PAGE):
            span = {"trial": trial, "first": start, "last": min(start + PAGE - 1, last)}
            yield from map(Entry._make, connection.execute(self._span, span).all())

    def read_kinds(
        self, connection: sa.Connection, trial: str, first: int, last: int, kinds: Collection[str]
    ) -> list[Entry]:
        span = {"trial": trial, "first": first, "last": last, "kinds": list(kinds)}
        return list(map(Entry._make, connection.execute(self._span_of_kinds, span)))

    def pages(self, connect: Connect, trial: str, first: int, last: int) -> Iterator[list[Entry]]:
        """For long work: no connection is held while the caller works on a page."""
        for start in range(first, last + 1, PAGE):
            with connect() as connection:
                page = list(self.read(connection, trial, start, min(start + PAGE - 1, last)))
            yield page

    def stream(self, connect: Connect, trial: str, first: int, last: int) -> Iterator[Entry]:
        for page in self.pages(connect, trial, first, last):
            yield from page

    def append(self, connection: sa.Connection, entry: Entry) -> None:
        direct.execute(connection, self._insert, entry)


LEDGER = Chain(ledger)
ACCESS_LOG = Chain(access_log)


def for_emergencies(connection: sa.Connection, trial: str) -> list[Entry]:
    """The ledger's sound `site_details` and `restore` entries, newest first, by an index of their own."""
    query = sa.select(ledger).where(ledger.c.trial == trial, IS_FOR_EMERGENCIES).order_by(ledger.c.position.desc())
    return [entry for entry in map(Entry._make, connection.execute(query)) if entry.is_sound()]
