"""The few statements of every enrolment, sent straight to the driver.

SQLAlchemy's work on one takes several times as long as the database's. It still has the connection and the transaction.
"""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa


def for_driver(connection: sa.Connection, statement: str) -> str:
    """A statement that has a ? for each value, as the connection's driver writes it."""
    return statement if connection.dialect.name == "sqlite" else statement.replace("?", "%s")


def first_row(connection: sa.Connection, statement: str, values: Sequence[Any] = ()) -> tuple[Any, ...] | None:
    """Run a query, which has a ? for each value. On SQLite a boolean comes back as 0 or 1."""
    rows = _run(connection, statement, values, fetch=True)
    return rows[0] if rows else None


def execute(connection: sa.Connection, statement: str, values: Sequence[Any] = ()) -> None:
    _run(connection, statement, values, fetch=False)


def _run(connection: sa.Connection, statement: str, values: Sequence[Any], fetch: bool) -> list[tuple[Any, ...]]:
    pooled = connection.connection
    if not connection.in_transaction():
        connection.begin()  # it sends nothing, but without it `commit` would send nothing either
    try:
        cursor = pooled.cursor()
        cursor.execute(for_driver(connection, statement), values)
        return list(cursor.fetchall()) if fetch else []
    except connection.dialect.loaded_dbapi.Error as error:
        # Only this private method does all that a failure needs. After a failover, it drops the whole pool.
        connection._handle_dbapi_exception(error, statement, None, None, None)
