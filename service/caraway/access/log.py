"""The access log: a hash chain for each trial, of changes of access and unblinded reads."""

from typing import Any

import sqlalchemy as sa

from caraway.ledger.entry import Entry, time_after
from caraway.store.chains import ACCESS_LOG

#: The access log of what belongs to no trial. No trial id can look like this.
WHOLE_SERVICE = "*"


def record_access(connection: sa.Connection, actor: str, scope: str, kind: str, body: dict[str, Any]) -> None:
    """Needs a transaction under the lock `access SCOPE`."""
    position, previous = ACCESS_LOG.head(connection, scope)
    time = time_after(ACCESS_LOG.last_time(connection, scope))
    ACCESS_LOG.append(connection, Entry.seal(scope, position + 1, kind, actor, body, previous, time))
