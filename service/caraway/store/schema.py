"""The tables. Migrations also add triggers, which keep history from changing and an earlier release from writing."""

from typing import Any

from sqlalchemy import (
    Boolean,
    Column,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    text,
)

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(referred_table_name)s",
        "ix": "ix_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    }
)

trials = Table(
    "trials",
    metadata,
    Column("id", Text, primary_key=True),
    # Each that the trial has had, separated by spaces. One may be added or encrypted, but not taken away.
    Column("secret", Text, nullable=False),
)


def _chain(name: str, *constraints: ForeignKeyConstraint) -> Table:
    # Bodies are text: JSONB would rewrite numbers and key order, and so break the hashes.
    return Table(
        name,
        metadata,
        Column("trial", Text, primary_key=True),
        Column("position", Integer, primary_key=True, autoincrement=False),
        Column("kind", Text, nullable=False),
        Column("actor", Text, nullable=False),
        Column("time", Text, nullable=False),
        Column("body", Text, nullable=False),
        Column("salt", Text, nullable=False),
        Column("previous", Text, nullable=False),
        Column("hash", Text, nullable=False),
        *constraints,
    )


ledger = _chain("ledger", ForeignKeyConstraint(["trial"], ["trials.id"]))
access_log = _chain("access_log")

#: The few entries that an unblinding reads besides the patient's own.
#: Written out, as a database uses a partial index only for a query that has the very same condition.
IS_FOR_EMERGENCIES = text("kind IN ('site_details', 'restore')")
Index(
    "ix_ledger_for_emergencies",
    ledger.c.trial,
    ledger.c.position,
    sqlite_where=IS_FOR_EMERGENCIES,
    postgresql_where=IS_FOR_EMERGENCIES,
)

# Entries that have been found to fail their hash check.
damage = Table(
    "damage",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("position", Integer, primary_key=True, autoincrement=False),
)

# For a trial with kits: the latest day on which it has been used, whether or not anything was stored.
latest_days = Table(
    "latest_days",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("day", Text, nullable=False),
)

patients = Table(
    "patients",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("id", Text, nullable=False),
    Column("folded_id", Text, nullable=False),
    Column("arm", Text, nullable=False),
    Column("site", Text),
    Column("phase", Text, nullable=False),
    Column("covariates", Text, nullable=False),
    Column("withdrawn", Boolean, nullable=False),
    Column("randomised_in_error", Boolean, nullable=False),
    Column("unblinded", Boolean, nullable=False),
    Column("ledger_position", Integer, nullable=False),
    Column("current_site", Text),
    Column("id_skeleton", Text),
    ForeignKeyConstraint(["trial"], ["trials.id"]),
    UniqueConstraint("trial", "folded_id"),
    # It ends with the order in which similar ids are listed, or a database would rather walk the index above.
    Index("ix_patients_similar_ids", "trial", "id_skeleton", "folded_id"),
)

given_kits = Table(
    "given_kits",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("bare_code", Text, primary_key=True),
    Column("code", Text, primary_key=True),
    # The patient's.
    Column("number", Integer, nullable=False),
    Column("ledger_position", Integer, nullable=False),
)

responses = Table(
    "responses",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("value", Double, nullable=False),
    Column("exposure", Double),
    Column("event", Boolean),
    Column("ledger_position", Integer, nullable=False),
    ForeignKeyConstraint(["trial", "number"], ["patients.trial", "patients.number"]),
)

further_responses = Table(
    "further_responses",
    metadata,
    Column("trial", Text, primary_key=True),
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("outcome", Text, primary_key=True),
    Column("value", Double, nullable=False),
    Column("exposure", Double),
    Column("event", Boolean),
    Column("ledger_position", Integer, nullable=False),
    ForeignKeyConstraint(["trial", "number"], ["patients.trial", "patients.number"]),
)

tokens = Table(
    "tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("hash", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("trial", Text),
    Column("site", Text),
    # The administrator's token that the service made for itself, which CARAWAY_ADMIN_TOKEN overrides.
    Column("generated", Boolean, nullable=False),
    Column("created_at", Text, nullable=False),
    Column("expires_at", Text),
    Column("revoked_at", Text),
    Column("last_used_at", Text),
    Column("issued_by", Text),
    # Since a restore from backup, until the operator confirms it.
    Column("suspended_at", Text),
    ForeignKeyConstraint(["trial"], ["trials.id"]),
)

# One row, which the health check rewrites.
heartbeat = Table(
    "heartbeat",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("time", Text),
)

# A browser signed in to the console, with a token or an account.
sign_ins = Table(
    "sign_ins",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("token_hash", Text),
    Column("expires_at", Text, nullable=False),
    Column("account", Text),
    # The role that was last chosen.
    Column("grant_id", Text),
    Column("proved_at", Text),
    Column("awaits_code", Boolean),
)

accounts = Table(
    "accounts",
    metadata,
    Column("id", Text, primary_key=True),
    Column("email", Text, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("password_hash", Text),
    Column("authenticator_secret", Text),
    Column("recovery_codes", Text),
    Column("issuer", Text),
    Column("subject", Text),
    Column("authenticator_step", Integer),
    UniqueConstraint("issuer", "subject"),
)


def _account(**options: Any) -> Column[str]:
    return Column("account", Text, ForeignKey("accounts.id"), nullable=False, **options)


# One role of one person.
grants = Table(
    "grants",
    metadata,
    Column("id", Text, primary_key=True),
    _account(index=True),
    Column("role", Text, nullable=False),
    Column("granted_by", Text, nullable=False),
    Column("granted_at", Text, nullable=False),
    Column("trial", Text, ForeignKey("trials.id"), index=True),
    Column("site", Text),
    # The hash of the one invitation by which it can be accepted.
    Column("link", Text),
    Column("accepted_at", Text),
    Column("last_used_at", Text),
    Column("revoked_at", Text),
    Column("suspended_at", Text),
)

links = Table(
    "links",
    metadata,
    Column("hash", Text, primary_key=True),
    _account(),
    Column("purpose", Text, nullable=False),
    Column("expires_at", Text, nullable=False),
    # If it did not go by mail: the id of the token or grant by which it was made.
    Column("shown_to", Text),
)

# Browsers in which a person has signed in before.
devices = Table(
    "devices",
    metadata,
    Column("hash", Text, primary_key=True),
    _account(primary_key=True),
    Column("expires_at", Text, nullable=False),
)

# Wrong passwords and codes, and those being checked.
attempts = Table(
    "attempts",
    metadata,
    Column("counter", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("expires_at", Text, nullable=False),
)

stash = Table(
    "stash",
    metadata,
    Column("id", Text, primary_key=True),
    Column("data", Text, nullable=False),
    Column("expires_at", Text, nullable=False),
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", Text, primary_key=True),
    _account(),
    Column("subject", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("created_at", Text, nullable=False),
    # A message that must not be queued twice keeps its row once it is sent, with no `due_at`.
    Column("once", Text, index=True),
    Column("due_at", Text, index=True),
    Column("failures", Integer, nullable=False),
    Column("given_up_at", Text),
)
