"""A PostgreSQL schema of one's own, and a connection to it that can be cut."""

import secrets
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from caraway.store import postgresql, sqlite
from caraway.store.database import parse_url


@contextmanager
def postgresql_schema(address):
    url, schema = parse_url(address), f"test_{secrets.token_hex(6)}"
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {schema}")
        query = {"options": f"-csearch_path={schema}", "application_name": schema}
        try:
            yield url.update_query_dict(query).render_as_string(hide_password=False)
        finally:
            connection.exec_driver_sql(f"DROP SCHEMA {schema} CASCADE")
    engine.dispose()


@contextmanager
def outsider(address, may_write=False):
    """A connection apart from any service's, in autocommit. With `may_write`, triggers take it for this release's."""
    engine = sa.create_engine(parse_url(address), isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        if engine.dialect.name == "sqlite":
            connection.exec_driver_sql("PRAGMA busy_timeout = 60000")
            if may_write:
                connection.connection.driver_connection.create_function(sqlite.WRITERS_MARK, 0, int)
        elif may_write:
            connection.exec_driver_sql(f"SET {postgresql.WRITERS_MARK} = 'on'")
        yield connection


class Relay(socketserver.ThreadingTCPServer):
    """Stands between a service and the test database. `state` is "up", "down" or "frozen"."""

    daemon_threads = True

    def __init__(self, address):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.state = parse_url(address), "up"
        self.url = self.target.set(host="127.0.0.1", port=self.server_address[1]).render_as_string(hide_password=False)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, client, _):
        with suppress(OSError), socket.create_connection((self.target.host, self.target.port or 5432)) as database:
            while self.state != "down":
                for source in select.select([client, database], [], [], 0.02)[0]:
                    if not (data := source.recv(65536)):
                        return
                    if self.state == "up":
                        (database if source is client else client).sendall(data)

    def __exit__(self, *_):
        self.state = "down"
        self.shutdown()
        self.server_close()


def damage(address, trial, position, change="body = body || ' '"):
    """As a failing disk might, behind the triggers' back."""
    with outsider(address) as connection:
        on_sqlite = connection.dialect.name == "sqlite"
        connection.exec_driver_sql(
            "DROP TRIGGER IF EXISTS ledger_no_update" if on_sqlite else "ALTER TABLE ledger DISABLE TRIGGER USER"
        )
        connection.exec_driver_sql(f"UPDATE ledger SET {change} WHERE trial = '{trial}' AND position = {position}")
