"""Entries that fail their hash check: finding them, and keeping a note that every worker can report."""

import logging
from contextlib import suppress

import sqlalchemy as sa

from caraway.errors import Unavailable
from caraway.ledger.entry import GENESIS
from caraway.store.chains import LEDGER
from caraway.store.database import Database
from caraway.store.schema import damage

log = logging.getLogger(__name__)


def is_damaged(connection: sa.Connection, trial: str, position: int) -> bool:
    """Whether the entry is missing, fails its own hash, or does not follow from the one before."""
    entry = LEDGER.at(connection, trial, position)
    previous = LEDGER.hash_at(connection, trial, position - 1) if position > 1 else GENESIS
    return entry is None or not entry.follows(position - 1, previous or "")


def first_damaged(database: Database, trial: str) -> int | None:
    """Checks every hash of the ledger, and nothing of what its entries say."""
    with database.connect() as connection:
        end, _ = LEDGER.head(connection, trial)
    position = 0
    previous = GENESIS
    for entry in LEDGER.stream(database.connect, trial, 1, end):
        if not entry.follows(position, previous):
            return position + 1
        position = entry.position
        previous = entry.hash
    return None


def note_damage(database: Database, trial: str, position: int) -> None:
    """Call it outside any transaction."""
    log.error("a ledger is damaged", extra={"trial": trial, "entry": position})
    noted = sa.select(damage).where(damage.c.trial == trial, damage.c.position == position)
    with suppress(Unavailable), database.transaction("damage") as connection:
        if connection.execute(noted).first() is None:
            connection.execute(damage.insert(), {"trial": trial, "position": position})


def known_damage(connection: sa.Connection) -> dict[str, int]:
    """By trial, the first entry that has been noted and is damaged still."""
    positions: dict[str, int] = {}
    for trial, position in connection.execute(sa.select(damage).order_by(damage.c.position)).all():
        if trial not in positions and is_damaged(connection, trial, position):
            positions[trial] = position
    return positions
