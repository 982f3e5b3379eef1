"""People, who sign in to the console with accounts of their own."""

from fastapi import Request

from caraway import errors
from caraway.access import grants
from caraway.api import routing
from caraway.api.routing import PAGE, Limit, Manager, Position, replies
from caraway.design.fields import Key
from caraway.formats.views import Page
from caraway.trials.conduct import designs

router = routing.router("/v1", "Access")


@router.post("/invitations", **replies(status=201))
def invite(visitor: Manager, request: Request, body: grants.NewInvitations) -> grants.Invitations:
    """Offer roles to a list of people, all or none. Each gets one link, which replaces any that they have not used."""
    return designs.invite(*visitor, body, str(request.base_url))


@router.get("/grants", **replies())
def list_grants(
    visitor: Manager, limit: Limit = PAGE, after: Position = 0, trial: Key | None = None
) -> Page[grants.GrantView]:
    """People's roles, with when each was granted and last used. Revoked ones are included."""
    return grants.list_grants(*visitor, limit, after, trial)


@router.delete("/grants/{id}", **replies(errors.GrantNotFound, status=204))
def revoke_grant(visitor: Manager, id: Key) -> None:
    """Take one role from a person, at once."""
    grants.revoke_grant(*visitor, id)


@router.delete("/accounts/{account}/grants", **replies(errors.AccountNotFound, status=204))
def remove_person(visitor: Manager, account: Key, trial: Key | None = None) -> None:
    """Take all of a leaver's roles in a trial, or in every trial if the service's administrator names none."""
    grants.remove_person(*visitor, account, trial)


@router.post("/accounts/{account}/recovery", **replies(errors.AccountNotFound, status=201))
def recover_account(visitor: Manager, request: Request, account: Key) -> grants.SentLink:
    """Make a link for a lost password or authenticator. You must be able to grant all of the person's roles."""
    return grants.recover_account(*visitor, account, str(request.base_url))
