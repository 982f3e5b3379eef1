"""Creating trials and reading their designs."""

import json
from typing import Any

import sqlalchemy as sa

from caraway import __version__
from caraway.access import grants, tokens
from caraway.access.roles import Caller, Permission
from caraway.design import Design
from caraway.design.creation import as_created
from caraway.design.trial import trial_key
from caraway.errors import Forbidden, Invalid, TrialExists
from caraway.formats.views import Page, View
from caraway.ledger.draw import commitment, new_secret
from caraway.ledger.entry import FORMAT, GENESIS, Entry
from caraway.ledger.kinds import Creation
from caraway.ledger.parts.conduct import Conduct
from caraway.store.chains import LEDGER
from caraway.store.damage import known_damage, note_damage
from caraway.store.secrets import Secrets, trial_ids
from caraway.trials.service import Context, Service, reading

#: Block sizes and the burn-in would help to guess the next arm.
HIDDEN_FROM_THE_BLINDED = {"allocation", "burn_in", "added_arms"}


class ClosuresView(View):
    closed_subgroups: list[str] | None = None
    """In a design with subgroups: those that take no patients, as they were closed or have under two arms left."""
    dropped_in_subgroups: dict[str, list[str]] | None = None
    """The arms dropped in each subgroup alone. Only for a statistician or an administrator."""


class TrialSummary(View):
    id: str
    title: str | None
    created_at: str
    """Empty if the trial's first entry is damaged."""
    test: bool
    damaged: bool | None = None
    """True if its ledger has been found to fail its hash check. Only emergency unblinding then works."""
    damaged_entry: int | None = None
    """The position of the entry at fault, for an administrator or a statistician."""


def create_trial(service: Service, caller: Caller, design: Design) -> dict[str, Any]:
    caller.require(Permission.MANAGE)
    if caller.trial is not None:
        raise Forbidden("This token is for one trial, and may not create another.")
    design.check_ready()
    if design.added_arms:
        raise Invalid.field("added_arms", "must be left out, and those arms too: an amendment adds each when it opens")
    key = trial_key(design.id)
    secret = new_secret()
    filled = as_created(design).model_dump()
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


def closures_shown(caller: Caller, conduct: Conduct) -> dict[str, Any]:
    """The fields of `ClosuresView` that the caller may see."""
    if not conduct.design.subgroups:
        return {}
    fields: dict[str, Any] = {"closed_subgroups": conduct.openings.closed_subgroups}
    if caller.sees_results:
        fields["dropped_in_subgroups"] = {name: list(arms) for name, arms in conduct.closures.dropped.items()}
    return fields


def issue_token(service: Service, caller: Caller, request: tokens.NewToken) -> tokens.IssuedToken:
    """A token's site must be one of its trial's."""
    return tokens.issue_token(service, caller, request, lambda trial: current_design(Context(service, caller, trial)))


def invite(
    service: Service, caller: Caller, request: grants.NewInvitations, base_url: str, query_known_names: bool = False
) -> grants.Invitations:
    def design_of(trial: str) -> Design:
        return current_design(Context(service, caller, trial))

    return grants.invite(service, caller, request, design_of, base_url, query_known_names)


def first_design(connection: sa.Connection, trial: str) -> dict[str, Any] | None:
    """As the trial was created, with no need to load it. None if its entry is damaged."""
    entry = LEDGER.at(connection, trial, 1)
    return json.loads(entry.body)["design"] if entry and entry.is_sound() else None


def _summary(connection: sa.Connection, trial: str, damaged_entry: int | None) -> TrialSummary:
    first = LEDGER.at(connection, trial, 1)
    design = first_design(connection, trial)
    if first is None or design is None:
        return TrialSummary(id=trial, title=None, created_at="", test=False, damaged=True)
    summary = TrialSummary(id=design["id"], title=design["title"], created_at=first.time, test=bool(design.get("test")))
    if damaged_entry:
        summary.damaged = True
    return summary


def list_trials(service: Service, caller: Caller, limit: int, after: str | None) -> Page[TrialSummary]:
    caller.require(Permission.VIEW)
    with service.database.connect() as connection:
        visible = [caller.trial] if caller.trial else trial_ids(connection)
        keys = [key for key in visible if key > (after or "")]
        damage = known_damage(connection)
        items = [_summary(connection, key, damage.get(key)) for key in keys[:limit]]
    for key, summary in zip(keys, items, strict=False):
        if summary.damaged and key not in damage:
            note_damage(service.database, key, 1)
        if summary.damaged and caller.sees_results:
            summary.damaged_entry = damage.get(key, 1)
    return Page(items=items, next=keys[limit - 1] if len(keys) > limit else None)
