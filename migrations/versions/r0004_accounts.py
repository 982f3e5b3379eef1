"""Accounts for people, their roles, and mail."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def _text(*names: str, nullable: bool = False) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text, nullable=nullable) for name in names]


def _of_account(table: str) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint(["account"], ["accounts.id"], name=f"fk_{table}_accounts")


def _create(table: str, key: list[str], *parts: sa.schema.SchemaItem, indexed: tuple[str, ...] = ()) -> None:
    op.create_table(table, *parts, sa.PrimaryKeyConstraint(*key, name=f"pk_{table}"))
    for column in indexed:
        op.create_index(f"ix_{table}_{column}", table, [column])


def upgrade() -> None:
    for column in _text("last_used_at", "issued_by", nullable=True):
        op.add_column("tokens", column)
    with op.batch_alter_table("sign_ins") as table:
        table.alter_column("token_hash", existing_type=sa.Text, nullable=True)
        for column in _text("account", "grant_id", "proved_at", nullable=True):
            table.add_column(column)
        table.add_column(sa.Column("awaits_code", sa.Boolean))
    _create(
        "accounts",
        ["id"],
        *_text("id", "email", "name"),
        *_text("password_hash", "authenticator_secret", "recovery_codes", "issuer", "subject", nullable=True),
        sa.Column("authenticator_step", sa.Integer),
        sa.UniqueConstraint("email", name="uq_accounts_email"),
        sa.UniqueConstraint("issuer", "subject", name="uq_accounts_issuer_subject"),
    )
    _create(
        "grants",
        ["id"],
        *_text("id", "account", "role", "granted_by", "granted_at"),
        *_text("trial", "site", "link", "accepted_at", "last_used_at", "revoked_at", nullable=True),
        _of_account("grants"),
        sa.ForeignKeyConstraint(["trial"], ["trials.id"], name="fk_grants_trials"),
        indexed=("account", "trial"),
    )
    _create("links", ["hash"], *_text("hash", "account", "purpose", "expires_at"), _of_account("links"))
    _create("devices", ["hash", "account"], *_text("hash", "account", "expires_at"), _of_account("devices"))
    _create("attempts", ["counter", "id"], *_text("counter", "id", "expires_at"))
    _create("stash", ["id"], *_text("id", "data", "expires_at"))
    _create(
        "outbox",
        ["id"],
        *_text("id", "account", "subject", "body", "created_at"),
        *_text("once", "due_at", nullable=True),
        sa.Column("failures", sa.Integer, nullable=False),
        _of_account("outbox"),
        indexed=("due_at", "once"),
    )
