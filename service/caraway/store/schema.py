"""The tables. Migrations also give `trials`, `ledger` and `access_log` triggers that keep history from changing."""

from sqlalchemy import Boolean, Column, Double, ForeignKeyConstraint, Integer, MetaData, Table, Text, UniqueConstraint

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(referred_table_name)s",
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
    fields = ("kind", "actor", "time", "body", "salt", "previous", "hash")
    return Table(
        name,
        metadata,
        Column("trial", Text, primary_key=True),
        Column("position", Integer, primary_key=True, autoincrement=False),
        *(Column(field, Text, nullable=False) for field in fields),
        *constraints,
    )


ledger = _chain("ledger", ForeignKeyConstraint(["trial"], ["trials.id"]))
access_log = _chain("access_log")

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
    ForeignKeyConstraint(["trial"], ["trials.id"]),
    UniqueConstraint("trial", "folded_id"),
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
    ForeignKeyConstraint(["trial"], ["trials.id"]),
)

# One row, which the health check rewrites.
heartbeat = Table(
    "heartbeat",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("time", Text),
)

# A browser signed in to the console. It stands for a token, so revoking that token ends it.
sign_ins = Table(
    "sign_ins",
    metadata,
    Column("hash", Text, primary_key=True),
    Column("token_hash", Text, nullable=False),
    Column("expires_at", Text, nullable=False),
)
