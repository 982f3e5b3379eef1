"""Tokens: issuing, checking and revoking. Only a token's hash is stored."""

import hashlib
import hmac
import secrets
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Any, NamedTuple

import sqlalchemy as sa
from pydantic import AwareDatetime, BeforeValidator, Field

from caraway.access.gate import Gate
from caraway.access.log import WHOLE_SERVICE, record_access
from caraway.access.roles import Caller, Permission, Role, check_scope
from caraway.access.usage import note_use
from caraway.design import Design
from caraway.design.fields import LONGEST_TIME, Level, Name, Strict
from caraway.design.trial import trial_key
from caraway.errors import Invalid, TokenNotFound, Unauthenticated
from caraway.formats.views import Page, View
from caraway.ledger.entry import timestamp
from caraway.store import direct
from caraway.store.confirmation import confirm
from caraway.store.schema import tokens

ADMIN = Caller("admin", "admin")
COMMAND_LINE = Caller("command line", "admin", at_command_line=True)


class _Standing(NamedTuple):
    """The columns that say whose a token is, and whether it holds."""

    id: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    generated: bool
    revoked_at: str | None
    suspended_at: str | None
    expires_at: str | None


_BY_HASH = f"SELECT {', '.join(_Standing._fields)} FROM tokens WHERE hash = ?"


def _text_only(value: Any) -> Any:
    if not isinstance(value, str | datetime):
        raise ValueError("must be a time with its zone, such as 2030-01-31T17:00:00Z")
    if isinstance(value, str) and len(value) > LONGEST_TIME:
        raise ValueError(f"may be at most {LONGEST_TIME} characters")
    return value


Expiry = Annotated[
    AwareDatetime, Field(strict=False, json_schema_extra={"maxLength": LONGEST_TIME}), BeforeValidator(_text_only)
]


class NewToken(Strict):
    name: Name
    """Who holds it. The ledger records this name with everything that they do."""
    role: Role
    trial: Name | None = None
    """Required, except for an administrator of the whole service."""
    site: Level | None = None
    """Required for site and pharmacist if the design has sites."""
    expires_at: Expiry | None = None


class TokenView(View):
    id: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    created_at: str
    expires_at: str | None
    revoked_at: str | None
    suspended_at: str | None = None
    """Since a restore from backup, until `caraway confirm-access` is run for it."""
    issued_by: str | None
    last_used_at: str | None
    """To within a quarter of an hour."""


class IssuedToken(TokenView):
    token: str
    """Shown this once."""


def digest(token: str) -> str:
    # Tokens are 256 random bits, so a slow hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def is_admin_token(gate: Gate, token_hash: str) -> bool:
    return gate.admin_token is not None and hmac.compare_digest(token_hash, digest(gate.admin_token))


def was_accepted(gate: Gate, token_hash: str) -> bool:
    """When this process last checked it. That grants nothing, as it may have been revoked since."""
    return token_hash in gate.accepted or is_admin_token(gate, token_hash)


def authenticate(gate: Gate, token_hash: str) -> Caller:
    """Asks the database every time, so that a revocation holds at once on every worker."""
    if is_admin_token(gate, token_hash):
        return ADMIN
    gate.accepted.discard(token_hash)
    with gate.database.connect() as connection:
        columns = direct.first_row(connection, _BY_HASH, [token_hash])
    row = _Standing._make(columns) if columns else None
    if row is None or row.revoked_at or (row.generated and gate.admin_token is not None):
        raise Unauthenticated("The token is not known, or has been revoked.")
    if row.suspended_at:
        raise Unauthenticated("The token is suspended since a restore, until `caraway confirm-access` is run.")
    if row.expires_at and row.expires_at <= timestamp():
        raise Unauthenticated("The token has expired.")
    gate.accepted.add(token_hash)
    note_use(gate, tokens, row.id)
    return Caller(row.name, row.role, row.trial, row.site, row.id)


def admit_to_metrics(gate: Gate, token_hash: str) -> None:
    """Counts of requests would tell a site how many the others have enrolled. The setting works with no database."""
    if gate.metrics_token is None or not hmac.compare_digest(token_hash, digest(gate.metrics_token)):
        authenticate(gate, token_hash).require(Permission.MANAGE, WHOLE_SERVICE)


def issue_token(gate: Gate, caller: Caller, request: NewToken, design_of: Callable[[str], Design]) -> IssuedToken:
    trial = trial_key(request.trial) if request.trial else None
    is_for_whole_service = not trial and request.role == "admin"
    caller.require(Permission.RUN, WHOLE_SERVICE if is_for_whole_service else trial)
    caller.require_to_grant(request.role)
    design = design_of(trial) if trial else None
    site = check_scope(request.role, request.site, design)
    expiry = request.expires_at
    if expiry and not datetime.now(UTC) < expiry < datetime(9999, 1, 1, tzinfo=UTC):
        raise Invalid.field("expires_at", "must be in the future, and before the year 9999")
    expires_at = timestamp(expiry) if expiry else None
    fields = {"name": request.name, "role": request.role, "trial": trial, "site": site, "expires_at": expires_at}
    with gate.database.transaction(f"access {trial or WHOLE_SERVICE}") as connection:
        return _add(connection, caller, fields)


def _add(connection: sa.Connection, caller: Caller, fields: dict[str, Any], generated: bool = False) -> IssuedToken:
    token = f"caraway_{secrets.token_urlsafe(32)}"
    row = {
        **fields,
        "id": secrets.token_hex(6),
        "created_at": timestamp(),
        "revoked_at": None,
        "last_used_at": None,
        "issued_by": caller.actor,
    }
    connection.execute(tokens.insert(), {**row, "hash": digest(token), "generated": generated})
    record_access(connection, caller.actor, row["trial"] or WHOLE_SERVICE, "token_issued", {**fields, "id": row["id"]})
    return IssuedToken(**row, token=token)


def list_tokens(gate: Gate, caller: Caller, limit: int, after: str | None, trial: str | None = None) -> Page[TokenView]:
    trial = trial_key(trial) if trial else caller.trial
    caller.require(Permission.RUN, trial)
    query = sa.select(tokens).where(tokens.c.trial == trial if trial else sa.true())
    with gate.database.connect() as connection:
        views = [TokenView(**row) for row in connection.execute(query).mappings()]
    views.sort(key=lambda view: (view.created_at, view.id))
    if after:
        ids = [view.id for view in views]
        if after not in ids:
            raise Invalid.field("after", "must be the `next` of an earlier page")
        views = views[ids.index(after) + 1 :]
    next_after = views[limit - 1].id if len(views) > limit else None
    return Page(items=views[:limit], next=next_after)


def revoke_token(gate: Gate, caller: Caller, token_id: str) -> None:
    caller.require(Permission.RUN)
    if not token_id.isalnum():
        raise TokenNotFound
    with gate.database.connect() as connection:
        row = connection.execute(sa.select(tokens.c.trial, tokens.c.role).where(tokens.c.id == token_id)).first()
    if row is None or caller.trial not in (None, row.trial):
        raise TokenNotFound
    caller.require_to_grant(row.role)
    scope = row.trial or WHOLE_SERVICE
    with gate.database.transaction(f"access {scope}") as connection:
        end_token(connection, caller, scope, token_id)


def end_token(connection: sa.Connection, caller: Caller, scope: str, token_id: str) -> None:
    live = (tokens.c.id == token_id) & tokens.c.revoked_at.is_(None)
    if connection.execute(tokens.update().where(live).values(revoked_at=timestamp())).rowcount:
        record_access(connection, caller.actor, scope, "token_revoked", {"id": token_id})
    else:
        confirm(connection)


def generate_admin_token(gate: Gate, replace: bool = False) -> str | None:
    """Make the administrator's token, unless one was ever made and `replace` is false."""
    with gate.database.transaction(f"access {WHOLE_SERVICE}") as connection:
        earlier = connection.scalars(sa.select(tokens.c.id).where(tokens.c.generated)).all()
        if earlier and not replace:
            return None
        for token_id in earlier:
            end_token(connection, COMMAND_LINE, WHOLE_SERVICE, token_id)
        fields = {"name": "admin", "role": "admin", "trial": None, "site": None, "expires_at": None}
        return _add(connection, COMMAND_LINE, fields, generated=True).token
