"""When each token and grant was last used."""

import math
import time
from contextlib import suppress

import sqlalchemy as sa

from caraway.access.gate import Gate
from caraway.errors import Unavailable
from caraway.ledger.entry import timestamp

#: A commit for every request would double the cost of an enrolment.
SECONDS_BETWEEN_NOTES = 900


def note_use(gate: Gate, table: sa.Table, row_id: str) -> None:
    if time.monotonic() - gate.noted.get(row_id, -math.inf) > SECONDS_BETWEEN_NOTES:
        gate.noted[row_id] = time.monotonic()
        # A database that takes no writes can still be read.
        with suppress(Unavailable), gate.database.transaction() as connection:
            connection.execute(table.update().where(table.c.id == row_id).values(last_used_at=timestamp()))
