"""A person's one account, and the roles that it holds."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, NamedTuple

import sqlalchemy as sa
from pydantic import AfterValidator, Field

from caraway.access.gate import Gate
from caraway.access.log import WHOLE_SERVICE, record_access
from caraway.access.roles import Caller
from caraway.design.fields import fold
from caraway.ledger.entry import timestamp
from caraway.store.database import take_lock
from caraway.store.schema import accounts, grants

LONGEST_ADDRESS = 254
_ATOM = r"[a-z0-9!#$%&'*+/=?^_`{|}~-]+"
ADDRESS = re.compile(rf"(?!.*=\?){_ATOM}(\.{_ATOM})*@[a-z0-9-]+(\.[a-z0-9-]+)+")


def _check_email(text: str) -> str:
    if not ADDRESS.fullmatch(fold(text)):
        raise ValueError("must be one email address, such as name@example.org")
    return fold(text)


Email = Annotated[
    str, Field(max_length=LONGEST_ADDRESS, json_schema_extra={"format": "email"}), AfterValidator(_check_email)
]
IN_FORCE = grants.c.accepted_at.is_not(None) & grants.c.revoked_at.is_(None) & grants.c.suspended_at.is_(None)


class Account(NamedTuple):
    """It signs in with a password or through the provider, never both. With neither it has only been invited."""

    id: str
    email: str
    name: str
    password_hash: str | None
    authenticator_secret: str | None
    #: The time step of the last code, which is not taken twice.
    authenticator_step: int | None
    #: Hashes, separated by spaces.
    recovery_codes: str | None
    issuer: str | None
    subject: str | None

    def __repr__(self) -> str:
        return f"Account({self.id})"

    @property
    def can_sign_in(self) -> bool:
        return bool(self.password_hash or self.subject)

    @property
    def actor(self) -> str:
        return f"{self.name} <{self.email}>"


def find_account(connection: sa.Connection, **wanted: str) -> Account | None:
    row = connection.execute(sa.select(accounts).filter_by(**wanted)).mappings().first()
    return Account(**row) if row else None


def account_at(connection: sa.Connection, email: str) -> Account | None:
    """For whatever was typed as an address."""
    if not ADDRESS.fullmatch(fold(email[:LONGEST_ADDRESS])):
        return None
    return find_account(connection, email=fold(email))


def change_account(connection: sa.Connection, account: Account, **values: Any) -> Account:
    connection.execute(accounts.update().where(accounts.c.id == account.id).values(values))
    return account._replace(**values)


def any_accounts(gate: Gate) -> bool:
    with gate.database.connect() as connection:
        return connection.scalar(sa.select(accounts.c.id).limit(1)) is not None


def roles_of(connection: sa.Connection, account: Account) -> list[Caller]:
    query = sa.select(grants).where(grants.c.account == account.id, IN_FORCE).order_by(grants.c.granted_at, grants.c.id)
    return [
        Caller(account.name, row.role, row.trial, row.site, email=account.email, grant_id=row.id)
        for row in connection.execute(query)
    ]


@contextmanager
def changing_accounts(gate: Gate) -> Iterator[sa.Connection]:
    """One change at a time, over all trials: who may reset an account depends on every role that it holds."""
    with gate.database.transaction("accounts") as connection:
        yield connection


def record_change(connection: sa.Connection, actor: str, trial: str | None, kind: str, body: dict[str, Any]) -> None:
    """Within `changing_accounts`."""
    scope = trial or WHOLE_SERVICE
    take_lock(connection, f"access {scope}")
    record_access(connection, actor, scope, kind, body)


def from_now(span: timedelta) -> str:
    return timestamp(datetime.now(UTC) + span)
