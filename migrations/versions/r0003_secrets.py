"""A trial's row may gain a secret, or have its secrets encrypted. Any other change is still refused."""

from alembic import op

revision = "0003"
down_revision = "0002"

REFUSED = (
    "NEW.id <> OLD.id OR length(NEW.secret) < length(OLD.secret) "
    "OR (substr(NEW.secret, 1, length(OLD.secret)) <> OLD.secret AND replace(NEW.secret, ':', '') = NEW.secret)"
)


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        op.execute("DROP TRIGGER IF EXISTS trials_append_only ON trials")
        op.execute(
            "CREATE TRIGGER trials_append_only BEFORE DELETE OR TRUNCATE ON trials "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )
        op.execute(
            f"CREATE TRIGGER trials_no_update BEFORE UPDATE ON trials FOR EACH ROW WHEN ({REFUSED}) "
            "EXECUTE FUNCTION refuse_change()"
        )
    else:
        op.execute("DROP TRIGGER IF EXISTS trials_no_update")
        op.execute(
            f"CREATE TRIGGER trials_no_update BEFORE UPDATE ON trials WHEN {REFUSED} "
            "BEGIN SELECT RAISE(ABORT, 'trials is append-only'); END"
        )
