"""After a restore from backup, access that had been taken away must not come back."""

import json
from collections.abc import Collection
from typing import NamedTuple

import sqlalchemy as sa

from caraway.access.accounts import changing_accounts, record_change
from caraway.access.gate import Gate
from caraway.access.grants import end_grant
from caraway.access.tokens import COMMAND_LINE, end_token
from caraway.errors import Invalid
from caraway.ledger.entry import Entry, timestamp
from caraway.store.chains import ACCESS_LOG
from caraway.store.database import take_lock
from caraway.store.schema import accounts, grants, links, sign_ins, tokens


def forget_sign_ins(gate: Gate) -> None:
    """The backup may hold links that have since been used, and browsers that have since been signed out."""
    with changing_accounts(gate) as connection:
        for table in (links, sign_ins):
            connection.execute(table.delete())


class Access(NamedTuple):
    """A token, or a person's role."""

    id: str
    holder: str
    given_at: str


def service_wide_access(gate: Gate, only_suspended: bool = False) -> list[Access]:
    """All that has not been revoked."""
    of_tokens = sa.select(tokens.c.id, "Token: " + tokens.c.name, tokens.c.created_at)
    holder = accounts.c.name + " <" + accounts.c.email + ">"
    of_people = sa.select(grants.c.id, holder, grants.c.granted_at).join_from(grants, accounts)
    accesses: list[Access] = []
    with gate.database.connect() as connection:
        for table, query in ((tokens, of_tokens), (grants, of_people)):
            wanted = table.c.suspended_at.is_not(None) if only_suspended else sa.true()
            rows = connection.execute(query.where(_service_wide(table), wanted))
            accesses += [Access(*row) for row in rows]
    return sorted(accesses, key=lambda access: access.given_at)


def _service_wide(table: sa.Table) -> sa.ColumnElement[bool]:
    return table.c.trial.is_(None) & table.c.revoked_at.is_(None)


def suspend_service_wide_access(gate: Gate) -> None:
    """No bundle shows whether it was revoked after the backup, and it opens every trial."""
    with changing_accounts(gate) as connection:
        for table in (tokens, grants):
            for access_id in connection.scalars(sa.select(table.c.id).where(_service_wide(table))).all():
                connection.execute(table.update().where(table.c.id == access_id).values(suspended_at=timestamp()))
                record_change(connection, COMMAND_LINE.actor, None, "access_suspended", {"id": access_id})


def confirm_access(gate: Gate, ids: Collection[str]) -> None:
    """All or none."""
    if unknown := set(ids) - {access.id for access in service_wide_access(gate)}:
        raise Invalid.field(min(unknown), "is not the id of any access to the whole service")
    with changing_accounts(gate) as connection:
        for table in (tokens, grants):
            for access_id in ids:
                suspended = (table.c.id == access_id) & table.c.suspended_at.is_not(None)
                if connection.execute(table.update().where(suspended).values(suspended_at=None)).rowcount:
                    record_change(connection, COMMAND_LINE.actor, None, "access_confirmed", {"id": access_id})


def revoke_again(gate: Gate, trial: str, log: list[Entry], dry_run: bool) -> tuple[list[str], list[str]]:
    """Given a later copy of a trial's access log: put its entries back, and redo its revocations.

    Returns the names of the tokens and people that had come back to life, and of those that the database lacks.
    """
    bodies = [(entry.kind, json.loads(entry.body)) for entry in log]
    ended = {body["id"] for kind, body in bodies if kind in ("token_revoked", "grant_revoked")}
    given = {body["id"]: body["name"] for kind, body in bodies if kind in ("token_issued", "grant_made")}
    with changing_accounts(gate) as connection:
        take_lock(connection, f"access {trial}")
        token_rows = connection.execute(sa.select(tokens)).all()
        grant_rows = connection.execute(sa.select(grants, accounts.c.name).join(accounts)).all()
        rows = [row for row in (*token_rows, *grant_rows) if row.trial == trial]
        revived = [row for row in rows if row.id in ended and not row.revoked_at]
        if not dry_run:
            _put_back(connection, trial, log)
            for row in revived:
                is_grant = "account" in row._fields
                if is_grant:
                    end_grant(connection, COMMAND_LINE.actor, row)
                else:
                    end_token(connection, COMMAND_LINE, trial, row.id)
    accounted_for = ended | {row.id for row in rows}
    lacking = [name for access_id, name in given.items() if access_id not in accounted_for]
    return [row.name for row in revived], lacking


def _put_back(connection: sa.Connection, trial: str, log: list[Entry]) -> None:
    """Append those entries that follow on from the stored log."""
    _, head = ACCESS_LOG.head(connection, trial)
    for entry in log:
        if entry.previous == head:
            ACCESS_LOG.append(connection, entry)
            head = entry.hash
