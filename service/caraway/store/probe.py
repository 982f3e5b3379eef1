"""Whether the database can take a write. A read would pass on one that is full, read-only or locked."""

import threading

import sqlalchemy as sa

from caraway.store.confirmation import confirm
from caraway.store.database import Database, held
from caraway.store.schema import metadata

# Those that hold our tables and their indexes, and in which this role may make a temporary table.
_TABLESPACES = sa.text("""
    WITH ours AS (SELECT to_regclass(name)::oid AS oid FROM unnest(CAST(:tables AS text[])) AS name)
    SELECT DISTINCT space.oid, space.spcname
    FROM pg_class AS relation
    JOIN pg_database AS base ON base.datname = current_database()
    JOIN pg_tablespace AS space ON space.oid = coalesce(nullif(relation.reltablespace, 0), base.dattablespace)
    WHERE relation.oid IN (SELECT oid FROM ours UNION SELECT indexrelid FROM pg_index JOIN ours ON indrelid = ours.oid)
    AND has_database_privilege(base.oid, 'TEMPORARY')
    AND (space.oid = base.dattablespace OR has_tablespace_privilege(space.oid, 'CREATE'))
""").bindparams(tables=list(metadata.tables))


class Probe:
    def __init__(self, database: Database) -> None:
        self._database = database
        # The route is open to anyone, so probes queue here, and take one writer's place at most.
        self._lock = threading.Lock()

    def check(self) -> None:
        """Raise Unavailable unless a write commits."""
        with held(self._lock, self._database.patience), self._database.transaction() as connection:
            if not self._database.is_sqlite:
                _take_room(connection)
            confirm(connection)


def _take_room(connection: sa.Connection) -> None:
    """PostgreSQL rewrites a row within its page, even on a full disk. An enrolment needs new pages, so ask for some.

    A temporary table gives them back at each commit, and waits for no lock of pg_dump's as emptying another would.
    """
    for number, name in connection.execute(_TABLESPACES).all():
        table = f"pg_temp.room_{number}"
        space = connection.dialect.identifier_preparer.quote_identifier(name)
        connection.exec_driver_sql(
            f"CREATE TEMPORARY TABLE IF NOT EXISTS {table} (n integer) WITH (fillfactor = 10) ON COMMIT DELETE ROWS "
            f"TABLESPACE {space}; INSERT INTO {table} SELECT generate_series(1, 350)"  # 16 pages
        )
