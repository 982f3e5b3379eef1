"""Whether the database can take a write. A read would pass on one that is full, read-only or locked."""

import threading

from caraway.ledger.entry import timestamp
from caraway.store.database import Database, held
from caraway.store.schema import heartbeat


class Probe:
    def __init__(self, database: Database) -> None:
        self._database = database
        # The route is open to anyone, so probes queue here, and take one writer's place at most.
        self._lock = threading.Lock()

    def check(self) -> None:
        """Raise Unavailable unless a write commits."""
        with held(self._lock, self._database.patience), self._database.transaction() as connection:
            connection.execute(heartbeat.update().values(time=timestamp()))
