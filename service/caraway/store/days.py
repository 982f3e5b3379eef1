"""The latest day that a trial with kits has seen. A kit that was once too old must be so on every worker, for good."""

from contextlib import suppress

import sqlalchemy as sa

from caraway.errors import Unavailable
from caraway.store.database import Database
from caraway.store.schema import latest_days

_DAY = sa.select(latest_days.c.day).where(latest_days.c.trial == sa.bindparam("trial"))


def latest_day(connection: sa.Connection, trial: str) -> str:
    """Empty if none is on record."""
    return connection.scalar(_DAY, {"trial": trial}) or ""


def note_day(database: Database, trial: str, day: str) -> None:
    """Call it outside any transaction. A database that takes no writes can still be read."""
    with suppress(Unavailable), database.transaction(f"day {trial}") as connection:
        if latest_day(connection, trial) < day:
            connection.execute(latest_days.delete().where(latest_days.c.trial == trial))
            connection.execute(latest_days.insert(), {"trial": trial, "day": day})
