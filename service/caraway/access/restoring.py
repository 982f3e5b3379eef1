"""After a restore from backup, access that had been taken away must not come back."""

import json

import sqlalchemy as sa

from caraway.access.accounts import changing_accounts
from caraway.access.gate import Gate
from caraway.access.grants import end_grant
from caraway.access.tokens import COMMAND_LINE, end_token
from caraway.ledger.entry import Entry
from caraway.store.chains import ACCESS_LOG
from caraway.store.database import take_lock
from caraway.store.schema import accounts, grants, links, sign_ins, tokens


def forget_sign_ins(gate: Gate) -> None:
    """The backup may hold links that have since been used, and browsers that have since been signed out."""
    with changing_accounts(gate) as connection:
        for table in (links, sign_ins):
            connection.execute(table.delete())


def revoke_again(gate: Gate, trial: str, log: list[Entry], dry_run: bool) -> tuple[list[str], list[str]]:
    """Given a later copy of a trial's access log: put its entries back, and redo its revocations.

    Returns the names of the tokens and people that had come back to life, and of those that the database lacks.
    """
    bodies = [(entry.kind, json.loads(entry.body)) for entry in log]
    ended = {body["id"] for kind, body in bodies if kind in ("token_revoked", "grant_revoked")}
    given = {body["id"]: body["name"] for kind, body in bodies if kind in ("token_issued", "grant_made")}
    with changing_accounts(gate) as connection:
        take_lock(connection, f"access {trial}")
        queries = sa.select(tokens), sa.select(grants, accounts.c.name).join(accounts)
        rows = [row for query in queries for row in connection.execute(query) if row.trial == trial]
        revived = [row for row in rows if row.id in ended and not row.revoked_at]
        if not dry_run:
            head = ACCESS_LOG.head(connection, trial)[1]
            for entry in log:
                if entry.previous == head:
                    ACCESS_LOG.append(connection, entry)
                    head = entry.hash
            for row in revived:
                if "account" in row._fields:
                    end_grant(connection, COMMAND_LINE.actor, row)
                else:
                    end_token(connection, COMMAND_LINE, trial, row.id)
    known = ended | {row.id for row in rows}
    return [row.name for row in revived], [name for each, name in given.items() if each not in known]
