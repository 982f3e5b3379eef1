"""Tokens."""

from caraway import errors
from caraway.access import tokens
from caraway.api import routing
from caraway.api.routing import PAGE, Cursor, Limit, Manager, Position, replies
from caraway.design.fields import Key
from caraway.formats.views import Page
from caraway.trials.conduct import designs
from caraway.trials.results import audit

router = routing.router("/v1", "Access")


@router.post("/tokens", **replies(status=201))
def issue_token(visitor: Manager, body: tokens.NewToken) -> tokens.IssuedToken:
    """Issue a named token. Only its hash is stored, so this reply is the one time that it is shown."""
    return designs.issue_token(*visitor, body)


@router.get("/tokens", **replies())
def list_tokens(
    visitor: Manager, limit: Limit = PAGE, after: Cursor = None, trial: Key | None = None
) -> Page[tokens.TokenView]:
    """Tokens issued, revoked ones included."""
    return tokens.list_tokens(*visitor, limit, after, trial)


@router.delete("/tokens/{id}", **replies(errors.TokenNotFound, status=204))
def revoke_token(visitor: Manager, id: Key) -> None:
    """Revoke a token, at once and on every worker."""
    tokens.revoke_token(*visitor, id)


@router.get("/access-log", **replies())
def read_service_log(visitor: Manager, limit: Limit = PAGE, after: Position = 0) -> Page[audit.EntryView]:
    """Changes to the tokens that belong to no trial."""
    return audit.read_service_log(*visitor, limit, after)
