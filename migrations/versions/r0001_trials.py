"""Trials, their ledgers, the plain tables and tokens."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table("trials", sa.Column("id", sa.Text, primary_key=True), sa.Column("secret", sa.Text, nullable=False))
    for name, constraints in (("ledger", [_in_trial()]), ("access_log", [])):
        op.create_table(
            name,
            sa.Column("trial", sa.Text, primary_key=True),
            sa.Column("position", sa.Integer, primary_key=True, autoincrement=False),
            *_required(sa.Text, "kind", "actor", "time", "body", "salt", "previous", "hash"),
            *constraints,
        )
    op.create_table(
        "patients",
        sa.Column("trial", sa.Text, primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
        *_required(sa.Text, "id", "folded_id", "arm"),
        sa.Column("site", sa.Text),
        *_required(sa.Text, "phase", "covariates"),
        *_required(sa.Boolean, "withdrawn", "randomised_in_error", "unblinded"),
        *_required(sa.Integer, "ledger_position"),
        _in_trial(),
        sa.UniqueConstraint("trial", "folded_id"),
    )
    op.create_table(
        "responses",
        sa.Column("trial", sa.Text, primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
        *_required(sa.Double, "value"),
        sa.Column("exposure", sa.Double),
        sa.Column("event", sa.Boolean),
        *_required(sa.Integer, "ledger_position"),
        sa.ForeignKeyConstraint(["trial", "number"], ["patients.trial", "patients.number"]),
    )
    op.create_table(
        "tokens",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("hash", sa.Text, nullable=False, unique=True),
        *_required(sa.Text, "name", "role"),
        sa.Column("trial", sa.Text),
        sa.Column("site", sa.Text),
        *_required(sa.Boolean, "generated"),
        *_required(sa.Text, "created_at"),
        sa.Column("expires_at", sa.Text),
        sa.Column("revoked_at", sa.Text),
        _in_trial(),
    )
    op.create_table(
        "heartbeat", sa.Column("id", sa.Integer, primary_key=True, autoincrement=False), sa.Column("time", sa.Text)
    )
    op.execute("INSERT INTO heartbeat (id) VALUES (1)")
    if op.get_bind().dialect.name == "postgresql":
        _protect_on_postgresql()
    else:
        _protect_on_sqlite()


def _required(kind: type, *names: str) -> list[sa.Column[object]]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _in_trial() -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint(["trial"], ["trials.id"])


APPEND_ONLY = {"trials": ["id"], "ledger": ["trial", "position"], "access_log": ["trial", "position"]}


def _protect_on_postgresql() -> None:
    op.execute(
        "CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION USING MESSAGE = TG_TABLE_NAME || ' is append-only'; END $$"
    )
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER {table}_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )


def _protect_on_sqlite() -> None:
    # Alembic's batch mode drops these triggers: a migration that uses it on these tables must make them again.
    for table, key in APPEND_ONLY.items():
        refuse = f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
        op.execute(f"CREATE TRIGGER {table}_no_update BEFORE UPDATE ON {table} {refuse}")
        op.execute(f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table} {refuse}")
        # INSERT OR REPLACE deletes without firing the trigger above, on any connection without recursive_triggers.
        same_key = " AND ".join(f"{column} = NEW.{column}" for column in key)
        op.execute(
            f"CREATE TRIGGER {table}_no_replace BEFORE INSERT ON {table} "
            f"WHEN EXISTS (SELECT 1 FROM {table} WHERE {same_key}) "
            f"OR EXISTS (SELECT 1 FROM {table} WHERE rowid = NEW.rowid) {refuse}"
        )
