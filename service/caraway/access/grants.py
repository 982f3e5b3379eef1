"""People's roles: inviting, listing and taking away."""

import re
import secrets
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated, Any

import sqlalchemy as sa
from pydantic import Field

from caraway.access import links, sign_ins
from caraway.access.accounts import Account, Email, change_account, changing_accounts, find_account, record_change
from caraway.access.credentials import NO_AUTHENTICATOR
from caraway.access.gate import Gate
from caraway.access.log import WHOLE_SERVICE
from caraway.access.roles import Caller, Permission, Role, check_scope, learns_more_together
from caraway.access.tokens import end_token
from caraway.design import Design
from caraway.design.fields import Level, Name, Strict, fold
from caraway.design.trial import trial_key
from caraway.errors import AccountNotFound, Forbidden, GrantNotFound, Invalid
from caraway.formats.views import Page, View, page_of
from caraway.ledger.entry import timestamp
from caraway.mail import outbox
from caraway.store import schema
from caraway.store.confirmation import confirm
from caraway.store.database import take_lock
from caraway.store.schema import accounts, grants

LIVE = grants.c.revoked_at.is_(None)
IF_ONE_PERSON = "Check the address. If they are one person, say so with same_person"


class Invitee(Strict):
    email: Email
    name: Name
    """The ledger records it with the address. Someone who has an account keeps the name that it has."""
    role: Role
    site: Level | None = None


class NewInvitations(Strict):
    trial: Name | None = None
    """Required, except for administrators of the whole service."""
    people: Annotated[list[Invitee], Field(min_length=1, max_length=500)]
    """A row for each role, so a person may have several."""
    same_person: bool = False
    """Needed if one address is listed under two names. Otherwise that is taken for a slip."""


class SentLink(View):
    account: str
    email: str
    name: str
    link: str | None
    """Null if it goes by mail. Otherwise pass it on privately: it is shown this once."""


class Invitations(View):
    invited: list[SentLink]
    unchanged: list[str]
    """The addresses of those who had these roles already."""


class GrantView(View):
    id: str
    account: str
    email: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    granted_by: str
    granted_at: str
    accepted_at: str | None
    last_used_at: str | None
    """To within a quarter of an hour."""
    revoked_at: str | None
    suspended_at: str | None
    """Since a restore from backup, until `caraway confirm-access` is run for it."""
    needs_new_link: bool
    """The role was never accepted, and its link has expired or died with its maker's access. Invite them again."""
    undelivered: int
    """Messages to this person that the mail server has not taken, though it was asked."""
    given_up: int
    """Of those, the ones that it refused for good. The address may be wrong."""


def _live_grants(connection: sa.Connection, account: str) -> list[sa.Row[Any]]:
    """Accepted or not."""
    return list(connection.execute(sa.select(grants).where(grants.c.account == account, LIVE)))


def _scope(caller: Caller, trial: str | None) -> str | None:
    scope = trial_key(trial) if trial else caller.trial
    caller.require(Permission.RUN, scope)
    return scope


def _within(scope: str | None) -> sa.ColumnElement[bool]:
    """The grants in one trial, or all of them."""
    return grants.c.trial == scope if scope else sa.true()


def invite(
    gate: Gate,
    caller: Caller,
    request: NewInvitations,
    design_of: Callable[[str], Design],
    base_url: str,
    query_known_names: bool = False,
) -> Invitations:
    """All or none. Inviting someone again replaces a link that they have not used.

    With `query_known_names`, a name must also be the one that the address's account has.
    """
    trial = trial_key(request.trial) if request.trial else None
    caller.require(Permission.RUN, trial or WHOLE_SERVICE)
    design = design_of(trial) if trial else None
    errors = []
    offered: dict[Account, list[str]] = defaultdict(list)
    first_listed_as: dict[str, str] = {}
    with changing_accounts(gate) as connection:
        for index, person in enumerate(request.people):
            caller.require_to_grant(person.role)
            try:
                site = check_scope(person.role, person.site, design)
                wanted = Caller(person.name, person.role, trial, site)
                account = _account_for(connection, person)
                first_listed_as.setdefault(person.email, person.name)
                name = account.name if query_known_names else first_listed_as[person.email]
                if fold(name) != fold(person.name) and not request.same_person:
                    raise Invalid.field("email", f"is also that of {name}. {IF_ONE_PERSON}")
                offered[account] += _offer(connection, caller, account, wanted, design)
            except Invalid as invalid:
                errors += [{**error, "field": f"people.{index}.{error['field']}"} for error in invalid.errors]
        if errors:
            raise Invalid(errors)
        confirm(connection)
        invited = []
        unchanged = []
        for account, grant_ids in offered.items():
            if grant_ids:
                link = links.issue(gate, connection, account, "invitation", base_url, grant_ids, caller)
                invited.append(_sent(account, link))
            else:
                unchanged.append(account.email)
    return Invitations(invited=invited, unchanged=unchanged)


def _sent(account: Account, link: str | None) -> SentLink:
    return SentLink(account=account.id, email=account.email, name=account.name, link=link)


def _account_for(connection: sa.Connection, person: Invitee) -> Account:
    account = find_account(connection, email=person.email)
    if account is None:
        connection.execute(accounts.insert(), {"id": secrets.token_hex(6), "email": person.email, "name": person.name})
        return _account_for(connection, person)
    if _live_grants(connection, account.id):
        return account
    # With no role left, as after a slip of the pen, the name is free again.
    return change_account(connection, account, name=person.name)


def _mailbox(email: str) -> str:
    """Many servers deliver name+anything to name."""
    return re.sub(r"\+[^@]*", "", email)


def _require_fit(caller: Caller, held: Caller, wanted: Caller, design: Design) -> None:
    """That one person may have both roles."""
    refusal = f"cannot go with the one that they have, {held.record.title}"
    if design.blinded and held.is_blind(design) != wanted.is_blind(design):
        raise Invalid.field("role", f"{refusal}: only one of the two sees arms")
    reveals_results = learns_more_together(held, wanted, design) or learns_more_together(wanted, held, design)
    if reveals_results and not caller.may(Permission.MANAGE):
        raise Invalid.field(
            "role", f"{refusal}: with both they could work out the results by arm. Only an administrator can allow that"
        )


def _offer(
    connection: sa.Connection, caller: Caller, account: Account, wanted: Caller, design: Design | None
) -> list[str]:
    """The id of the grant that awaits acceptance, if one does."""
    other_roles = []
    for row in _live_grants(connection, account.id):
        if (row.role, row.trial, row.site) == (wanted.role, wanted.trial, wanted.site):
            return [] if row.accepted_at else [row.id]
        if row.trial in (None, wanted.trial):
            other_roles.append(Caller(account.name, row.role))
    if design:
        if caller.email and _mailbox(caller.email) == _mailbox(account.email):
            other_roles.append(caller)
        for other in other_roles:
            _require_fit(caller, other, wanted, design)
    grant_id = secrets.token_hex(6)
    fields = {"id": grant_id, "role": wanted.role, "trial": wanted.trial, "site": wanted.site}
    connection.execute(
        grants.insert(), {**fields, "account": account.id, "granted_by": caller.actor, "granted_at": timestamp()}
    )
    record_change(connection, caller.actor, wanted.trial, "grant_made", {**fields, "name": account.actor})
    return [grant_id]


def list_grants(gate: Gate, caller: Caller, limit: int, after: int, trial: str | None = None) -> Page[GrantView]:
    scope = _scope(caller, trial)
    query = (
        sa.select(grants, accounts.c.email, accounts.c.name)
        .join(accounts)
        .where(_within(scope))
        .order_by(grants.c.granted_at, grants.c.id)
    )
    with gate.database.connect() as connection:
        waiting, given_up = outbox.trouble(connection)
        live_links = links.live_hashes(connection)
        views = [
            GrantView(
                **row,
                needs_new_link=not (row["accepted_at"] or row["revoked_at"] or row["link"] in live_links),
                undelivered=waiting[row["account"]] + given_up[row["account"]],
                given_up=given_up[row["account"]],
            )
            for row in connection.execute(query).mappings()
        ]
    return page_of(views, limit, after)


def end_grant(connection: sa.Connection, actor: str, row: sa.Row[Any]) -> None:
    """Within `changing_accounts`. With a person's last role goes every way into their account."""
    connection.execute(grants.update().where(grants.c.id == row.id).values(revoked_at=timestamp(), link=None))
    record_change(connection, actor, row.trial, "grant_revoked", {"id": row.id})
    if _live_grants(connection, row.account):
        return
    if account := find_account(connection, id=row.account):
        change_account(connection, account, password_hash=None, issuer=None, subject=None, **NO_AUTHENTICATOR)
        sign_ins.sign_out_everywhere(connection, account)
        for table in (schema.links, schema.devices, schema.outbox):
            connection.execute(table.delete().where(table.c.account == account.id))


def revoke_grant(gate: Gate, caller: Caller, grant_id: str) -> None:
    caller.require(Permission.RUN)
    with changing_accounts(gate) as connection:
        query = sa.select(grants).where(grants.c.id == grant_id)
        row = connection.execute(query).first() if grant_id.isalnum() else None
        if row is None or caller.trial not in (None, row.trial):
            raise GrantNotFound
        caller.require_to_grant(row.role)
        confirm(connection)
        if not row.revoked_at:
            end_grant(connection, caller.actor, row)


def _account_in_scope(connection: sa.Connection, scope: str | None, account_id: str) -> Account:
    """Someone who has or had a role in this trial."""
    query = sa.select(grants.c.id).where(grants.c.account == account_id, _within(scope))
    if not account_id.isalnum() or not connection.scalar(query):
        raise AccountNotFound
    account = find_account(connection, id=account_id)
    if account is None:
        raise AccountNotFound
    return account


def remove_person(gate: Gate, caller: Caller, account_id: str, trial: str | None = None) -> None:
    """Takes away all their roles in the trial, or in every trial if the service's administrator names none.

    The tokens and the unused links that they were shown go too.
    """
    scope = _scope(caller, trial)
    with changing_accounts(gate) as connection:
        account = _account_in_scope(connection, scope, account_id)
        by_them = f" <{account.email}>"
        theirs = grants.c.account == account.id
        if not gate.mails:
            # With no mail, they were shown the link of each invitation that they made.
            theirs |= grants.c.granted_by.endswith(by_them, autoescape=True) & grants.c.accepted_at.is_(None)
        for row in connection.execute(sa.select(grants).where(LIVE, theirs)).all():
            if scope in (None, row.trial):
                caller.require_to_grant(row.role)
                end_grant(connection, caller.actor, row)
        issued = sa.select(schema.tokens).where(schema.tokens.c.issued_by.endswith(by_them, autoescape=True))
        for row in connection.execute(issued).all():
            if scope in (None, row.trial) and row.role in caller.grants:
                take_lock(connection, f"access {row.trial or WHOLE_SERVICE}")
                end_token(connection, caller, row.trial or WHOLE_SERVICE, row.id)
        confirm(connection)


def recover_account(gate: Gate, caller: Caller, account_id: str, base_url: str) -> SentLink:
    """The link opens the account, so only someone who could grant all of its roles may make one."""
    scope = _scope(caller, None)
    with changing_accounts(gate) as connection:
        account = _account_in_scope(connection, scope, account_id)
        held = _live_grants(connection, account.id)
        if any(scope not in (None, row.trial) or row.role not in caller.grants for row in held):
            raise Forbidden("This person has a role that you cannot grant, so ask the service's administrator.")
        if account.email == caller.email:
            raise Forbidden("Change your own password on your account's page, or ask another manager for a link.")
        if not account.can_sign_in:
            raise Invalid.field("account", "has not been opened, or has no role left. Invite them again instead")
        for trial in sorted({row.trial or WHOLE_SERVICE for row in held}):
            record_change(connection, caller.actor, trial, "recovery_link_made", {"name": account.actor})
        link = links.issue(gate, connection, account, "recovery", base_url, [], caller)
        return _sent(account, link)
