"""What the console holds for one browser between two pages, encrypted so that only its cookie opens it."""

import base64
import hmac
import json
from contextlib import suppress
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from cryptography.fernet import Fernet

from caraway.access.accounts import from_now
from caraway.access.gate import Gate
from caraway.access.tokens import digest
from caraway.errors import Unavailable
from caraway.ledger.entry import timestamp
from caraway.store.schema import stash

LIFETIME = timedelta(hours=12)


def _cipher(key: str) -> Fernet:
    return Fernet(base64.urlsafe_b64encode(hmac.digest(key.encode(errors="replace"), b"stash", "sha256")))


def _row_id(key: str, name: str) -> str:
    return digest(f"{key} {name}")


def put(gate: Gate, key: str, name: str, value: Any) -> None:
    row_id = _row_id(key, name)
    expires_at = from_now(LIFETIME)
    with gate.database.transaction(f"stash {row_id}") as connection:
        connection.execute(stash.delete().where((stash.c.id == row_id) | (stash.c.expires_at <= timestamp())))
        data = _cipher(key).encrypt(json.dumps(value).encode()).decode()
        connection.execute(stash.insert(), {"id": row_id, "data": data, "expires_at": expires_at})


def claim(gate: Gate, key: str, name: str) -> bool:
    """True only the first time, even for two requests at once."""
    row_id = _row_id(key, name)
    expires_at = from_now(LIFETIME)
    with gate.database.transaction(f"stash {row_id}") as connection:
        if connection.scalar(sa.select(stash.c.id).where(stash.c.id == row_id)):
            return False
        connection.execute(stash.insert(), {"id": row_id, "data": "", "expires_at": expires_at})
    return True


def release(gate: Gate, key: str, name: str) -> None:
    """Take back a claim."""
    with suppress(Unavailable), gate.database.transaction() as connection:
        connection.execute(stash.delete().where(stash.c.id == _row_id(key, name)))


def get(gate: Gate, key: str, name: str, once: bool = False) -> Any:
    """None if there is no such thing."""
    unexpired = (stash.c.id == _row_id(key, name)) & (stash.c.expires_at > timestamp())
    with gate.database.connect() as connection:
        data = connection.scalar(sa.select(stash.c.data).where(unexpired))
    if not data:
        return None
    if once:
        # It may be an arm that is needed in an emergency, so it is shown even if it cannot be deleted.
        with suppress(Unavailable), gate.database.transaction() as connection:
            connection.execute(stash.delete().where(unexpired))
    return json.loads(_cipher(key).decrypt(data))
