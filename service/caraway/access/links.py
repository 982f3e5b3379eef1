"""Single-use links, by which a person accepts a role or regains their account. Only a link's hash is stored.

Whoever invites may be shown the link. So an invitation opens an account only if nobody can sign in to it yet, and
brings only its own roles: a blinded manager cannot come by a statistician's in that way.
"""

import secrets
from datetime import timedelta
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa

from caraway.access import passwords, sign_ins
from caraway.access.accounts import (
    IN_FORCE,
    Account,
    account_at,
    change_account,
    changing_accounts,
    find_account,
    from_now,
    record_change,
)
from caraway.access.credentials import NO_AUTHENTICATOR
from caraway.access.gate import Gate
from caraway.access.roles import Caller, record_of
from caraway.access.throttle import Source
from caraway.access.tokens import digest
from caraway.errors import Forbidden, LinkNotFound
from caraway.ledger.entry import timestamp
from caraway.mail import outbox
from caraway.store.schema import devices, grants, links, tokens

#: A `reset` is asked for by the person. A `recovery` is made for them, and also takes away a lost authenticator.
Purpose = Literal["invitation", "reset", "recovery"]


class LinkLifetime(NamedTuple):
    span: timedelta
    in_words: str


LIFETIMES: dict[Purpose, LinkLifetime] = {
    "invitation": LinkLifetime(timedelta(days=7), "7 days"),
    "reset": LinkLifetime(timedelta(hours=1), "an hour"),
    "recovery": LinkLifetime(timedelta(days=1), "a day"),
}
BETWEEN_RESETS = timedelta(minutes=5)


class OneTimeLink(NamedTuple):
    hash: str
    purpose: Purpose
    account: Account
    #: The roles that it offers, in words.
    offers: list[str]

    @property
    def opens_account(self) -> bool:
        return self.purpose != "invitation" or not self.account.can_sign_in


def _offers(connection: sa.Connection, link_hash: str) -> list[str]:
    rows = connection.execute(sa.select(grants).where(grants.c.link == link_hash, grants.c.revoked_at.is_(None)))
    return sorted(map(_in_words, rows))


def _in_words(grant: sa.Row[Any]) -> str:
    site = f" at {grant.site}" if grant.site else ""
    trial = f" in {grant.trial}" if grant.trial else " of all trials"
    return record_of(grant.role).title + site + trial


def issue(
    gate: Gate,
    connection: sa.Connection,
    account: Account,
    purpose: Purpose,
    base_url: str,
    offered: list[str],
    maker: Caller | None = None,
) -> str | None:
    """Within `changing_accounts`. The link, unless it goes by mail. `offered` are the ids of grants."""
    key = secrets.token_urlsafe(32)
    link_hash = digest(key)
    shown_to = None
    if maker and not gate.mails:
        shown_to = maker.grant_id or maker.token_id
    connection.execute(links.delete().where(links.c.expires_at <= timestamp()))
    row = {
        "hash": link_hash,
        "account": account.id,
        "purpose": purpose,
        "expires_at": from_now(LIFETIMES[purpose].span),
        "shown_to": shown_to,
    }
    connection.execute(links.insert(), row)
    connection.execute(grants.update().where(grants.c.id.in_(offered)).values(link=link_hash))
    address = f"{gate.settings.public_url or base_url.rstrip('/')}/console/link?key={key}"
    if not gate.mails:
        return address
    _queue_mail(connection, account, purpose, address, link_hash)
    return None


def _queue_mail(connection: sa.Connection, account: Account, purpose: Purpose, address: str, link_hash: str) -> None:
    if purpose == "invitation":
        roles = "".join(f"  {offer}\n" for offer in _offers(connection, link_hash))
        subject = "An invitation to Caraway"
        text = f"You are invited to work in Caraway as:\n\n{roles}\nTo accept"
    else:
        subject = "Your Caraway account"
        text = "To choose a new password"
    ending = f"It works once, for {LIFETIMES[purpose].in_words}. If you did not expect it, you can ignore this message."
    outbox.queue(connection, account.id, subject, f"{text}, open this link:\n\n{address}\n\n{ending}\n")


def ask_for_reset(gate: Gate, email: str) -> None:
    """Says nothing of whether there is such an account. The old password works until the link is used."""
    with gate.database.connect() as connection:
        account = account_at(connection, email)
        if not (gate.mails and account and account.password_hash) or _asked_lately(connection, account):
            return
    with changing_accounts(gate) as connection:
        if not _asked_lately(connection, account):
            issue(gate, connection, account, "reset", "", [])


def _asked_lately(connection: sa.Connection, account: Account) -> bool:
    recent = links.c.expires_at > from_now(LIFETIMES["reset"].span - BETWEEN_RESETS)
    query = sa.select(links.c.hash).where(links.c.account == account.id, links.c.purpose == "reset", recent)
    return connection.execute(query).first() is not None


def _is_live() -> sa.ColumnElement[bool]:
    """Whoever was shown a link could use it themselves, so it lasts no longer than the access by which they made it."""
    now = timestamp()
    unexpired = tokens.c.expires_at.is_(None) | (tokens.c.expires_at > now)
    live_tokens = sa.select(tokens.c.id).where(
        tokens.c.revoked_at.is_(None), tokens.c.suspended_at.is_(None), unexpired
    )
    shown_to = links.c.shown_to
    maker_has_access = shown_to.in_(live_tokens) | shown_to.in_(sa.select(grants.c.id).where(IN_FORCE))
    return (links.c.expires_at > now) & (shown_to.is_(None) | maker_has_access)


def live_hashes(connection: sa.Connection) -> set[str]:
    return set(connection.scalars(sa.select(links.c.hash).where(_is_live())))


def _find(connection: sa.Connection, key: str) -> OneTimeLink:
    row = connection.execute(sa.select(links).where(links.c.hash == digest(key), _is_live())).first()
    if row is None:
        raise LinkNotFound
    account = find_account(connection, id=row.account)
    if account is None:
        raise LinkNotFound
    offers = _offers(connection, row.hash)
    if row.purpose == "invitation" and not offers:
        raise LinkNotFound
    return OneTimeLink(row.hash, row.purpose, account, offers)


def read(gate: Gate, key: str) -> OneTimeLink:
    """This does not use it up, as mail scanners open links too."""
    with gate.database.connect() as connection:
        return _find(connection, key)


def _use(connection: sa.Connection, link: OneTimeLink) -> None:
    account = link.account
    offered = (grants.c.link == link.hash) & grants.c.revoked_at.is_(None)
    # Someone may hold a recovery link that they could not have made for the roles that the account has from now on.
    resets = (links.c.account == account.id) & (links.c.purpose != "invitation")
    connection.execute(links.delete().where((links.c.hash == link.hash) | resets))
    for row in connection.execute(sa.select(grants).where(offered)).all():
        record_change(connection, account.actor, row.trial, "grant_accepted", {"id": row.id})
    connection.execute(grants.update().where(offered).values(accepted_at=timestamp(), link=None))


def accept(gate: Gate, key: str, signed_in: Account) -> None:
    with changing_accounts(gate) as connection:
        link = _find(connection, key)
        if link.account.id != signed_in.id or link.opens_account:
            raise Forbidden(f"This invitation is for {link.account.email}. Sign in as them to accept it.")
        _use(connection, link)


def _open(connection: sa.Connection, key: str, **credentials: str) -> Account:
    link = _find(connection, key)
    if not link.opens_account:
        raise Forbidden("You have an account already. Sign in, and open the link again.")
    cleared = dict.fromkeys(("password_hash", "issuer", "subject"))
    # Someone who has got into a mailbox must still not get past the authenticator.
    if link.purpose != "reset":
        cleared |= NO_AUTHENTICATOR
    elif "subject" in credentials:
        raise Forbidden("This link is for choosing a new password.")
    account = change_account(connection, link.account, **(cleared | credentials))
    sign_ins.sign_out_everywhere(connection, account)
    connection.execute(devices.delete().where(devices.c.account == account.id))
    record_change(connection, account.actor, None, "link_used", {"account": account.id, "purpose": link.purpose})
    _use(connection, link)
    return account


def open_with_password(gate: Gate, key: str, password: str, source: Source) -> str:
    """The key for the cookie."""
    password_hash = passwords.hash_new(read(gate, key).account, password)
    with changing_accounts(gate) as connection:
        account = _open(connection, key, password_hash=password_hash)
        return sign_ins.begin(connection, account, source, timestamp())


def open_with_provider(gate: Gate, key: str, issuer: str, subject: str, source: Source, proved_at: str | None) -> str:
    with changing_accounts(gate) as connection:
        other = find_account(connection, issuer=issuer, subject=subject)
        if other and other.id != _find(connection, key).account.id:
            raise Forbidden(
                f"That sign-in belongs to the account of {other.email}. If that is you, ask to be invited at that "
                "address. If not, sign out at your organisation first."
            )
        account = _open(connection, key, issuer=issuer, subject=subject)
        return sign_ins.begin(connection, account, source, proved_at)
