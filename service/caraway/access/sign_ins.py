"""Browsers signed in to the console. The cookie holds a key of its own, never the token."""

import secrets
from datetime import UTC, datetime, timedelta

import sqlalchemy as sa

from caraway.access.gate import Gate
from caraway.access.roles import Caller
from caraway.access.tokens import authenticate, digest
from caraway.errors import Unauthenticated
from caraway.ledger.entry import timestamp
from caraway.store.confirmation import confirm
from caraway.store.schema import sign_ins

LIFETIME = timedelta(hours=8)


def sign_in(gate: Gate, token: str) -> str:
    """The key for the cookie."""
    token_hash, key = digest(token.strip()), secrets.token_urlsafe(32)
    authenticate(gate, token_hash)
    row = {"hash": digest(key), "token_hash": token_hash, "expires_at": timestamp(datetime.now(UTC) + LIFETIME)}
    with gate.database.transaction() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.expires_at <= timestamp()))
        connection.execute(sign_ins.insert(), row)
    return key


def signed_in(gate: Gate, key: str) -> Caller:
    current = (sign_ins.c.hash == digest(key)) & (sign_ins.c.expires_at > timestamp())
    with gate.database.connect() as connection:
        token_hash = connection.scalar(sa.select(sign_ins.c.token_hash).where(current))
    if token_hash is None:
        raise Unauthenticated
    return authenticate(gate, token_hash)


def sign_out(gate: Gate, key: str) -> None:
    with gate.database.transaction() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.hash == digest(key)))
        confirm(connection)
