"""Connecting to PostgreSQL so that a commit means what it says, and no request waits for ever."""

import selectors
from typing import Any, Self

import psycopg
import sqlalchemy as sa
from psycopg.abc import RV, PQGen

# Settings in the URL take precedence.
NETWORK = {
    "connect_timeout": 2,
    "keepalives_idle": 10,
    "keepalives_interval": 2,
    "tcp_user_timeout": 8000,
    "target_session_attrs": "read-write",
}

#: Triggers ask for this setting. An earlier release lacks it, and so cannot write.
WRITERS_MARK = "caraway.checks_schema"

Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Cursor(psycopg.Cursor[Any]):
    """Of several statements sent at once, gives the rows of the last."""

    def execute(self, *arguments: Any, **options: Any) -> Self:
        super().execute(*arguments, **options)
        while self.nextset():
            pass
        return self


class Connection(psycopg.Connection[Any]):
    """Gives up on a server that has stopped answering, which the server's own time-outs cannot report."""

    deadline: float | None = None
    #: The server's functions that have warned since the last commit began.
    warned: set[str | None]
    #: Statements to follow each BEGIN, where the session's own settings cannot be relied on.
    settings_for_each_transaction = ""

    def commit(self) -> None:
        self.warned.clear()
        super().commit()
        # If its wait for the standby is cancelled, PostgreSQL only warns, and reports success.
        if "SyncRepWaitForLSN" in self.warned:
            raise psycopg.errors.QueryCanceled("the standby has not confirmed the commit")

    def wait(self, gen: PQGen[RV], interval: float = 0.1, timeout: float | None = None) -> RV:
        try:
            return super().wait(gen, interval, timeout or self.deadline)
        except psycopg.Error:
            awaits_answer = self.pgconn.transaction_status == psycopg.pq.TransactionStatus.ACTIVE
            if awaits_answer and not self.pgconn.pipeline_status:
                self.close()  # the answer may still come, and would be taken for the next statement's
            raise


def install(engine: sa.Engine, patience: float) -> None:
    def do_connect(_dialect: Any, _record: Any, arguments: list[Any], options: dict[str, Any]) -> Connection:
        return connect(patience, *arguments, **options)

    sa.event.listen(engine, "do_connect", do_connect)
    sa.event.listen(engine, "checkout", _replace_if_dead)
    sa.event.listen(engine, "handle_error", _leave_if_read_only)


def connect(patience: float, *arguments: Any, **options: Any) -> Connection:
    fixed: dict[str, Any] = {"autocommit": True, "client_encoding": "UTF8", "cursor_factory": Cursor}
    connection = Connection.connect(*arguments, **{**NETWORK, **options, **fixed})
    encoding = connection.info.parameter_status("server_encoding")
    if encoding != "UTF8":
        connection.close()
        raise psycopg.OperationalError(
            f"its encoding is {encoding}, and Caraway needs UTF8 to store every id and name. Make a database with "
            "`createdb --template template0 --encoding UTF8`, and restore any data into it"
        )
    connection.deadline = 2 * patience + 2
    warned: set[str | None] = set()
    connection.warned = warned
    connection.add_notice_handler(lambda notice: warned.add(notice.source_function))
    if _is_pooled(connection):
        # Each transaction may get another session, which has neither our settings nor our prepared statements.
        connection.prepare_threshold = None
        connection.settings_for_each_transaction = f"; {_settings(patience, local=True)}"
    else:
        connection.execute(_settings(patience, local=False))
    return connection


def _is_pooled(connection: Connection) -> bool:
    """A pooler such as PgBouncer gives its clients a process id of its own making."""
    return connection.execute("SELECT pg_backend_pid()").fetchone() != (connection.info.backend_pid,)


def _settings(patience: float, local: bool) -> str:
    values = {
        "lock_timeout": f"'{int(patience * 1000)}'",
        "client_min_messages": "'warning'",
        WRITERS_MARK: "'on'",
        # A worker that froze while holding a trial must not hold it for ever.
        "idle_in_transaction_session_timeout": "'120s'",
        # Set even if it is right already, as a session's own setting outlasts a reload of the server's.
        "synchronous_commit": (
            "CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END"
        ),
    }
    return "SELECT " + ", ".join(f"set_config('{name}', {value}, {local})" for name, value in values.items())


def copy(connection: sa.Connection, table: sa.Table, columns: str, rows: list[tuple[Any, ...]]) -> None:
    """In binary, as the server's log quotes the row at which a COPY of text fails.

    SQLAlchemy has no COPY, so the driver's errors are wrapped here as it would wrap them.
    """
    driver: Any = connection.connection.driver_connection
    types = [table.c[name].type.compile(connection.dialect).lower() for name in columns.split(", ")]
    try:
        with (
            driver.cursor() as cursor,
            cursor.copy(f"COPY {table.name} ({columns}) FROM STDIN (FORMAT BINARY)") as stream,
        ):
            stream.set_types(types)
            for row in rows:
                stream.write_row(row)
    except psycopg.Error as error:
        connection.invalidate()
        raise sa.exc.OperationalError(None, None, error) from None


def _replace_if_dead(connection: Connection, *_: Any) -> None:
    """An idle connection has nothing to read but its end, so this needs no round trip."""
    with Selector() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        if selector.select(0):
            raise sa.exc.DisconnectionError


def _leave_if_read_only(context: sa.engine.ExceptionContext) -> None:
    """New connections will look for the host that has taken over."""
    if isinstance(context.original_exception, psycopg.errors.ReadOnlySqlTransaction):
        context.is_disconnect = True
