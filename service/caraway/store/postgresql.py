"""Connecting to PostgreSQL so that no request waits for ever."""

from typing import Any

import psycopg
from psycopg.abc import RV, PQGen

# Settings in the URL take precedence.
NETWORK = {"connect_timeout": 2, "keepalives_idle": 10, "keepalives_interval": 2, "tcp_user_timeout": 8000}


class Connection(psycopg.Connection[Any]):
    """Gives up on a server that has stopped answering, which the server's own time-outs cannot report."""

    deadline: float | None = None

    def wait(self, gen: PQGen[RV], interval: float = 0.1, timeout: float | None = None) -> RV:
        try:
            return super().wait(gen, interval, timeout or self.deadline)
        except psycopg.Error:
            if (
                self.pgconn.transaction_status == psycopg.pq.TransactionStatus.ACTIVE
                and not self.pgconn.pipeline_status
            ):
                self.close()  # the answer may still come, and would be taken for the next statement's
            raise


def connect(patience: float, *arguments: Any, **options: Any) -> Connection:
    connection = Connection.connect(*arguments, **{**NETWORK, **options, "autocommit": True})
    connection.deadline = 2 * patience + 2
    connection.execute("SELECT set_config('lock_timeout', %s, false)", [str(int(patience * 1000))])
    # A worker that froze while holding a trial must not hold it for ever.
    connection.execute("SET idle_in_transaction_session_timeout = '120s'")
    connection.execute(
        "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
    )
    return connection
