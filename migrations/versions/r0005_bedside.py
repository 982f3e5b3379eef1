"""Finding a patient without loading their trial; damage; suspended access; who was shown a link; mail given up.

Also the responses to further outcomes, of which no earlier release has any, and triggers that refuse an earlier
release's writes.
"""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from alembic import op

from caraway.design.guards import bare_code, skeleton

revision = "0005"
down_revision = "0004"

NEW_COLUMNS = {
    "patients": ("current_site", "id_skeleton"),
    "tokens": ("suspended_at",),
    "grants": ("suspended_at",),
    "links": ("shown_to",),
    "outbox": ("given_up_at",),
}
ROWS_AT_A_TIME = 500
# 0.1.0 does not notice a migration. Each transaction of its that could do harm has one of these writes: it changes a
# trial only with a ledger entry, and a token only with an entry in the access log. The health check's write is refused
# so that a load balancer stops sending it requests.
GUARDED_WRITES = {"ledger": "INSERT", "access_log": "INSERT", "sign_ins": "INSERT", "heartbeat": "UPDATE"}


def upgrade() -> None:
    for table, names in NEW_COLUMNS.items():
        for name in names:
            op.add_column(table, sa.Column(name, sa.Text))
    op.create_table(
        "given_kits",
        *(sa.Column(name, sa.Text, nullable=False) for name in ("trial", "code", "bare_code")),
        *(sa.Column(name, sa.Integer, nullable=False) for name in ("number", "ledger_position")),
        sa.PrimaryKeyConstraint("trial", "bare_code", "code", name="pk_given_kits"),
    )
    op.create_table(
        "further_responses",
        sa.Column("trial", sa.Text, nullable=False),
        sa.Column("number", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("outcome", sa.Text, nullable=False),
        sa.Column("value", sa.Double, nullable=False),
        sa.Column("exposure", sa.Double),
        sa.Column("event", sa.Boolean),
        sa.Column("ledger_position", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("trial", "number", "outcome", name="pk_further_responses"),
        sa.ForeignKeyConstraint(
            ["trial", "number"], ["patients.trial", "patients.number"], name="fk_further_responses_patients"
        ),
    )
    op.create_table(
        "damage",
        sa.Column("trial", sa.Text, nullable=False),
        sa.Column("position", sa.Integer, nullable=False, autoincrement=False),
        sa.PrimaryKeyConstraint("trial", "position", name="pk_damage"),
    )
    op.create_table(
        "latest_days",
        *(sa.Column(name, sa.Text, nullable=False) for name in ("trial", "day")),
        sa.PrimaryKeyConstraint("trial", name="pk_latest_days"),
    )
    wanted_kinds = sa.text("kind IN ('site_details', 'restore')")
    op.create_index(
        "ix_ledger_for_emergencies",
        "ledger",
        ["trial", "position"],
        sqlite_where=wanted_kinds,
        postgresql_where=wanted_kinds,
    )
    connection = op.get_bind()
    for trial in connection.scalars(sa.text("SELECT id FROM trials")).all():
        _fill(connection, trial)
    op.create_index("ix_patients_similar_ids", "patients", ["trial", "id_skeleton", "folded_id"])
    if connection.dialect.name == "postgresql":
        _refuse_earlier_releases_on_postgresql()
    else:
        _refuse_earlier_releases_on_sqlite()


def _refuse_earlier_releases_on_postgresql() -> None:
    op.execute(
        "CREATE FUNCTION refuse_earlier_release() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION USING MESSAGE = 'only Caraway 0.3.0 or later may write to ' || TG_TABLE_NAME; END $$"
    )
    for table, write in GUARDED_WRITES.items():
        op.execute(
            f"CREATE TRIGGER {table}_no_earlier_release BEFORE {write} ON {table} FOR EACH STATEMENT "
            "WHEN (current_setting('caraway.checks_schema', true) IS DISTINCT FROM 'on') "
            "EXECUTE FUNCTION refuse_earlier_release()"
        )


def _refuse_earlier_releases_on_sqlite() -> None:
    # SQLite cannot prepare the write on a connection that lacks the function, so it need never be called.
    for table, write in GUARDED_WRITES.items():
        op.execute(
            f"CREATE TRIGGER {table}_no_earlier_release BEFORE {write} ON {table} "
            "BEGIN SELECT caraway_0_3_or_later() WHERE 0; END"
        )


def _fill(connection: sa.Connection, trial: str) -> None:
    query = sa.text("SELECT number, id, site FROM patients WHERE trial = :trial")
    patients = {
        row.id: {"trial": trial, "number": row.number, "site": row.site, "skeleton": skeleton(row.id)}
        for row in connection.execute(query, {"trial": trial})
    }
    kits = {}
    for position, kind, body in _moves_and_kits(connection, trial):
        # A damaged entry must not stop every other trial from being upgraded.
        try:
            fields = json.loads(body)
            patient = patients[fields["patient"]]
            if kind == "transfer":
                patient["site"] = str(fields["site"])
            else:
                code = str(fields["kit"]["code"])
                kits[code] = {**patient, "code": code, "bare": bare_code(code), "position": position}
        except (ValueError, LookupError, TypeError):
            continue
    _for_each(
        connection,
        "UPDATE patients SET current_site = :site, id_skeleton = :skeleton WHERE trial = :trial AND number = :number",
        list(patients.values()),
    )
    _for_each(
        connection, "INSERT INTO given_kits VALUES (:trial, :code, :bare, :number, :position)", list(kits.values())
    )


def _moves_and_kits(connection: sa.Connection, trial: str) -> Iterator[Any]:
    query = sa.text(
        "SELECT position, kind, body FROM ledger WHERE trial = :trial AND position > :after AND (kind = 'transfer' "
        "OR (kind IN ('allocation', 'manual_allocation', 'dispensing') AND body LIKE :has_kit)) "
        "ORDER BY position LIMIT :most"
    )
    wanted = {"trial": trial, "after": 0, "has_kit": '%"kit":{%', "most": ROWS_AT_A_TIME}
    while rows := connection.execute(query, wanted).all():
        yield from rows
        wanted["after"] = rows[-1].position


def _for_each(connection: sa.Connection, statement: str, rows: list[dict[str, Any]]) -> None:
    for start in range(0, len(rows), ROWS_AT_A_TIME):
        connection.execute(sa.text(statement), rows[start : start + ROWS_AT_A_TIME])
