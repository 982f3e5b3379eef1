"""Limits on guessing. Failures count against where they came from, so a stranger cannot lock the owner out."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

import sqlalchemy as sa

from caraway.access import passwords
from caraway.access.accounts import Account, from_now
from caraway.access.gate import Gate
from caraway.access.tokens import digest
from caraway.errors import TooManyAttempts
from caraway.ledger.entry import timestamp
from caraway.store.schema import attempts, devices

WINDOW = timedelta(minutes=15)
REMEMBERED = timedelta(days=365)
#: Failures in a window: from one browser or address, and from all unknown browsers together.
MOST = 10
MOST_FROM_STRANGERS = 50


class Source(NamedTuple):
    #: The browser's lasting cookie.
    device: str
    address: str


class RateLimit(NamedTuple):
    """The most failures that each counter allows, and where to wait for a hash."""

    counters: dict[str, int]
    queue: passwords.Queue

    @classmethod
    def of_sign_in(cls, key_hash: str) -> "RateLimit":
        return cls({f"sign-in {key_hash}": MOST}, passwords.SIGNED_IN)

    @classmethod
    def of(cls, connection: sa.Connection, what: str, account: Account | None, source: Source) -> "RateLimit":
        if account and _is_remembered(connection, account, source):
            return cls({f"{what} on {digest(source.device)}": MOST}, passwords.KNOWN)
        return cls({f"{what} from {source.address}": MOST, what: MOST_FROM_STRANGERS}, passwords.STRANGERS)


def _device(account: Account, source: Source) -> sa.ColumnElement[bool]:
    return (devices.c.hash == digest(source.device)) & (devices.c.account == account.id)


def _is_remembered(connection: sa.Connection, account: Account, source: Source) -> bool:
    query = sa.select(devices.c.hash).where(_device(account, source), devices.c.expires_at > timestamp())
    return connection.scalar(query) is not None


def _require_room(connection: sa.Connection, limit: RateLimit) -> None:
    for name, most in limit.counters.items():
        recent = (attempts.c.counter == digest(name)) & (attempts.c.expires_at > timestamp())
        failures = connection.execute(sa.select(sa.func.count()).where(recent)).scalar_one()
        if failures >= most:
            raise TooManyAttempts


@contextmanager
def attempt(gate: Gate, limit: RateLimit) -> Iterator[None]:
    """It counts as a failure from the start, or many at once would all pass. Leaving without an error undoes that."""
    with gate.database.connect() as connection:
        _require_room(connection, limit)
    row = {"id": secrets.token_hex(8), "expires_at": from_now(WINDOW)}
    with limit.queue.turn():
        with gate.database.transaction("attempts") as connection:
            _require_room(connection, limit)
            connection.execute(attempts.delete().where(attempts.c.expires_at <= timestamp()))
            connection.execute(attempts.insert(), [{**row, "counter": digest(name)} for name in limit.counters])
        yield
    with gate.database.transaction() as connection:
        connection.execute(attempts.delete().where(attempts.c.id == row["id"]))


def remember_device(connection: sa.Connection, account: Account, source: Source) -> None:
    """Within `changing_accounts`."""
    expired = devices.c.expires_at <= timestamp()
    connection.execute(devices.delete().where(_device(account, source) | expired))
    row = {"hash": digest(source.device), "account": account.id, "expires_at": from_now(REMEMBERED)}
    connection.execute(devices.insert(), row)
