"""Bring a database's schema up to this release."""

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from caraway.errors import Invalid
from caraway.store.database import Database


def alembic_config(connection: sa.Connection) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "caraway.store.migrations:")
    return config


def migrate(url: str, revision: str = "head") -> None:
    """One transaction under one lock, so that of several processes starting at once one migrates and the rest wait."""
    database = Database(url, patience=60)
    try:
        database.create_file()
        with database.transaction("migrations") as connection:
            command.upgrade(alembic_config(connection), revision)
    except CommandError as error:
        message = f"names a database that a later release of Caraway has migrated ({error})"
        raise Invalid.field("CARAWAY_DATABASE_URL", message) from None
    finally:
        database.close()
