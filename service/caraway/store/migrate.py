"""Bring a database's schema up to this release."""

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.util import CommandError

from caraway.errors import Invalid
from caraway.store.database import REVISION, Database


def alembic_config(connection: sa.Connection) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "caraway.migrations:")
    return config


def migrate(url: str, revision: str = "head") -> None:
    """One transaction under one lock, so that of several processes starting at once one migrates and the rest wait."""
    database = Database(url, patience=60, revision=None)
    try:
        database.create_file()
        with database.transaction("migrations") as connection:
            current = MigrationContext.configure(connection).get_current_revision()
            if not database.is_sqlite and current not in (None, REVISION):
                # Every write to a trial begins by reading one of these: the ledger in 0.1.0, and the revision since.
                # So an older worker's write ends before the migration or starts after it, and cannot deadlock with it.
                connection.exec_driver_sql("LOCK TABLE alembic_version, ledger")
            command.upgrade(alembic_config(connection), revision)
    except CommandError as error:
        message = f"names a database that a later release of Caraway has migrated ({error})"
        raise Invalid.field("CARAWAY_DATABASE_URL", message) from None
    finally:
        database.close()
