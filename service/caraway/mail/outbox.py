"""The queue. A message is stored in the transaction of its cause, so there is never one without the other."""

import secrets
from collections import Counter
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from caraway.ledger.entry import timestamp
from caraway.store.database import Database
from caraway.store.schema import accounts, outbox

#: A worker has this long to send what it has claimed. If it dies, another then does.
LEASE = timedelta(minutes=5)
AT_A_TIME = 50
#: Seconds before the next try. They double from the first to the longest.
FIRST_WAIT = 2
LONGEST_WAIT = 600

_ADD = outbox.insert()
_SAME = sa.select(outbox.c.id).where(outbox.c.account == sa.bindparam("account"), outbox.c.once == sa.bindparam("once"))


class Message(NamedTuple):
    id: str
    email: str
    subject: str
    body: str
    created_at: str
    failures: int


def queue(connection: sa.Connection, account: str, subject: str, body: str, once: str | None = None) -> None:
    """An account gets only one message with the same `once`. The caller's lock must cover that."""
    if once is None or connection.scalar(_SAME, {"account": account, "once": once}) is None:
        row = {"id": secrets.token_hex(16), "account": account, "once": once, "subject": subject, "body": body}
        connection.execute(_ADD, {**row, "created_at": timestamp(), "due_at": timestamp(), "failures": 0})


class Trouble(NamedTuple):
    """Messages by account."""

    #: Tried, and to be tried again.
    waiting: Counter[str]
    #: Refused for good, and nothing has got through to that account since.
    given_up: Counter[str]


def trouble(connection: sa.Connection) -> Trouble:
    owners = sa.select(outbox.c.account)
    waiting = connection.scalars(owners.where(outbox.c.due_at > "", outbox.c.failures > 0)).all()
    given_up = connection.scalars(owners.where(outbox.c.given_up_at.is_not(None))).all()
    return Trouble(Counter(waiting), Counter(given_up))


def claim(database: Database) -> list[Message]:
    columns = [accounts.c.email if name == "email" else outbox.c[name] for name in Message._fields]
    due = sa.select(*columns).join_from(outbox, accounts).where(outbox.c.due_at <= timestamp())
    due = due.order_by(outbox.c.due_at).limit(AT_A_TIME)
    with database.connect() as connection:
        if connection.execute(due).first() is None:
            return []
    with database.transaction("outbox") as connection:
        messages = [Message(*row) for row in connection.execute(due)]
        claimed = outbox.c.id.in_([message.id for message in messages])
        connection.execute(outbox.update().where(claimed).values(due_at=timestamp(datetime.now(UTC) + LEASE)))
    return messages


def settle(database: Database, messages: list[Message], sent: Collection[str], refused: Collection[str]) -> None:
    """The ids of those that were `sent`, and `refused` for good. The others are tried again."""
    with database.transaction("outbox") as connection:
        # Once a message has got through to an account, those that were given up before are no longer a trouble.
        recipients = sa.select(outbox.c.account).where(outbox.c.id.in_(sent)).correlate(None)
        reached = outbox.c.account.in_(recipients)
        overtaken = connection.scalars(sa.select(outbox.c.id).where(reached, outbox.c.given_up_at.is_not(None))).all()
        done = outbox.c.id.in_([*sent, *overtaken])
        connection.execute(outbox.delete().where(done, outbox.c.once.is_(None)))
        connection.execute(outbox.update().where(done).values(due_at=None, given_up_at=None, body=""))
        given_up = outbox.update().where(outbox.c.id.in_(refused))
        connection.execute(given_up.values(due_at=None, given_up_at=timestamp(), body=""))
        for message in messages:
            if message.id not in sent and message.id not in refused:
                _postpone(connection, message)


def _postpone(connection: sa.Connection, message: Message) -> None:
    doublings = min(message.failures, 20)
    wait = timedelta(seconds=min(FIRST_WAIT * 2**doublings, LONGEST_WAIT))
    later = {"due_at": timestamp(datetime.now(UTC) + wait), "failures": message.failures + 1}
    connection.execute(outbox.update().where(outbox.c.id == message.id).values(later))
