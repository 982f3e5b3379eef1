"""Making sure that what a transaction has read is as safe as a commit."""

import sqlalchemy as sa

from caraway.ledger.entry import timestamp
from caraway.store.schema import heartbeat


def confirm(connection: sa.Connection) -> None:
    """Write something, so that the commit waits for the disk and the standby, and with it all that came before.

    A commit that was never confirmed can be visible all the same, as after a restart with the standby away. A
    transaction that writes nothing waits for nothing, and a reply based on it could be lost in a failover.
    """
    connection.execute(heartbeat.update().values(time=timestamp()))
