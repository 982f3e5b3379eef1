"""Creating trials and reading their designs."""

import json
from typing import Any

from caraway import __version__
from caraway.access import grants, tokens
from caraway.access.roles import Caller, Permission
from caraway.design import Design
from caraway.design.trial import trial_key
from caraway.errors import Forbidden, Invalid, TrialExists
from caraway.formats.views import Page, View
from caraway.ledger.draw import commitment, new_secret
from caraway.ledger.entry import FORMAT, GENESIS, Entry
from caraway.ledger.kinds import Creation
from caraway.store.chains import LEDGER
from caraway.store.secrets import Secrets, trial_ids
from caraway.trials.service import Context, Service, reading

#: Block sizes and the burn-in would help to guess the next arm.
HIDDEN_FROM_THE_BLINDED = {"allocation", "burn_in", "added_arms"}


class TrialSummary(View):
    id: str
    title: str | None
    created_at: str
    test: bool


def create_trial(service: Service, caller: Caller, design: Design) -> dict[str, Any]:
    caller.require(Permission.MANAGE)
    if caller.trial is not None:
        raise Forbidden("This token is for one trial, and may not create another.")
    design.check_ready()
    if design.added_arms:
        raise Invalid.field("added_arms", "must be left out, and those arms too: an amendment adds each when it opens")
    key, secret, filled = trial_key(design.id), new_secret(), design.model_dump()
    creation = Creation(FORMAT, __version__, filled, commitment(secret))
    with service.database.transaction(f"create {key}") as connection:
        if LEDGER.head(connection, key)[0]:
            raise TrialExists
        Secrets(key, []).adding([secret], service.vault.keyring()).insert(connection)
        LEDGER.append(connection, Entry.seal(key, 1, creation.kind, caller.actor, creation.body(), GENESIS))
    return filled


def current_design(context: Context, permission: Permission = Permission.VIEW) -> Design:
    with reading(context, permission) as state:
        return state.design


def read_design(context: Context) -> dict[str, Any]:
    hidden = set() if context.caller.sees_results else HIDDEN_FROM_THE_BLINDED
    return current_design(context).model_dump(exclude=hidden)


def issue_token(service: Service, caller: Caller, request: tokens.NewToken) -> tokens.IssuedToken:
    """A token's site must be one of its trial's."""
    return tokens.issue_token(service, caller, request, lambda trial: current_design(Context(service, caller, trial)))


def invite(service: Service, caller: Caller, request: grants.NewInvitations, base_url: str) -> grants.Invitations:
    return grants.invite(
        service, caller, request, lambda trial: current_design(Context(service, caller, trial)), base_url
    )


def list_trials(service: Service, caller: Caller, limit: int, after: str | None) -> Page[TrialSummary]:
    caller.require(Permission.VIEW)
    with service.database.connect() as connection:
        keys = [key for key in ([caller.trial] if caller.trial else trial_ids(connection)) if key > (after or "")]
        firsts = [entry for key in keys[:limit] for entry in LEDGER.read(connection, key, 1, 1)]
    designs = [(json.loads(entry.body)["design"], entry.time) for entry in firsts]
    items = [
        TrialSummary(id=design["id"], title=design["title"], created_at=time, test=bool(design.get("test")))
        for design, time in designs
    ]
    return Page(items=items, next=keys[limit - 1] if len(keys) > limit else None)
