"""Writing many rows, while holding a lock as briefly as each database allows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from caraway.store import direct
from caraway.store.schema import metadata

Row = tuple[Any, ...]

#: Keeps each statement well within the time that the database is given to answer.
ROWS_AT_A_TIME = 2000
#: From so many rows on, the quicker ways repay their setting up.
MANY = 100


def _slices(rows: list[Row]) -> Iterator[list[Row]]:
    return (rows[start : start + ROWS_AT_A_TIME] for start in range(0, len(rows), ROWS_AT_A_TIME))


def for_each(connection: sa.Connection, statement: str, rows: list[Row]) -> None:
    """Run a statement, which has a ? for each value, with every row."""
    if len(rows) == 1:
        direct.execute(connection, statement, rows[0])
    elif rows:
        for batch in _slices(rows):
            connection.exec_driver_sql(direct.for_driver(connection, statement), batch)


def _on_sqlite(connection: sa.Connection) -> bool:
    return connection.dialect.name == "sqlite"


@dataclass
class NewRows:
    table: str
    columns: str
    rows: list[Row]
    _staged: bool = False

    def stage(self, connection: sa.Connection) -> None:
        """Before the transaction. SQLite's one write lock does not cover a connection's temporary tables."""
        if _on_sqlite(connection) and len(self.rows) >= MANY:
            connection.exec_driver_sql(f"CREATE TEMP TABLE staged_{self.table} ({self.columns})")
            connection.exec_driver_sql("BEGIN")
            self._one_by_one(connection, f"staged_{self.table}")
            connection.exec_driver_sql("COMMIT")
            self._staged = True

    def insert(self, connection: sa.Connection) -> None:
        if self._staged:
            connection.exec_driver_sql(f"INSERT INTO {self.table} ({self.columns}) SELECT * FROM staged_{self.table}")
            connection.exec_driver_sql(f"DROP TABLE staged_{self.table}")
        elif len(self.rows) >= MANY and not _on_sqlite(connection):
            from caraway.store.postgresql import copy

            for batch in _slices(self.rows):
                copy(connection, metadata.tables[self.table], self.columns, batch)
        elif self.rows:
            self._one_by_one(connection, self.table)

    def _one_by_one(self, connection: sa.Connection, table: str) -> None:
        places = ", ".join("?" * len(self.rows[0]))
        for_each(connection, f"INSERT INTO {table} ({self.columns}) VALUES ({places})", self.rows)
