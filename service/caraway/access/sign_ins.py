"""Browsers signed in to the console. The cookie holds a key of its own, never a token or a password."""

import secrets
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from caraway.access import passwords
from caraway.access.accounts import Account, account_at, changing_accounts, find_account, from_now, roles_of
from caraway.access.gate import Gate
from caraway.access.roles import Caller
from caraway.access.throttle import RateLimit, Source, attempt, remember_device
from caraway.access.tokens import authenticate, digest
from caraway.design.fields import fold
from caraway.errors import Invalid, TooManyAttempts, Unauthenticated
from caraway.ledger.entry import timestamp
from caraway.store.confirmation import confirm
from caraway.store.schema import sign_ins

LIFETIME = timedelta(hours=8)
FOR_THE_CODE = timedelta(minutes=10)
#: For this long a sign-in stands in for the password.
FRESH = timedelta(minutes=5)
#: An expired sign-in is kept this long, so that what its browser sends can be held for the same person.
AFTERLIFE = timedelta(days=7)
WRONG = "That email address and password do not match. Check both, and try again."


def _is_recent(moment: str | None) -> bool:
    """Both ways, as the clock may have been set back."""
    return moment is not None and from_now(-FRESH) < moment < from_now(FRESH)


class SignIn(NamedTuple):
    hash: str
    #: A token's one role, or all of a person's, with the one last chosen first.
    roles: list[Caller]
    account: Account | None = None
    #: When the person last gave their password, here or at the provider.
    proved_at: str | None = None
    awaits_code: bool = False
    began_at: str | None = None

    @property
    def is_fresh(self) -> bool:
        return _is_recent(self.proved_at)

    @property
    def _is_through_provider(self) -> bool:
        return self.account is not None and self.account.subject is not None

    @property
    def may_give_access(self) -> bool:
        """Some providers never say when the person proved themselves. Having just been there is then all we can ask."""
        is_silent = self._is_through_provider and self.proved_at is None
        return self.is_fresh or (is_silent and _is_recent(self.began_at))

    @property
    def is_unconfirmed(self) -> bool:
        """Signed in through the provider, which has not confirmed just now that it is still this person."""
        return self._is_through_provider and not self.is_fresh

    @property
    def provider_did_not_ask(self) -> bool:
        """They have just been to the provider, and going again would confirm no more."""
        return self.is_unconfirmed and _is_recent(self.began_at)

    def at(self, trial: str | None) -> list[Caller]:
        return [role for role in self.roles if role.trial in (None, trial)]


def _add(connection: sa.Connection, lifetime: timedelta, **fields: Any) -> str:
    key = secrets.token_urlsafe(32)
    connection.execute(sign_ins.delete().where(sign_ins.c.expires_at <= from_now(-AFTERLIFE)))
    connection.execute(sign_ins.insert(), {"hash": digest(key), "expires_at": from_now(lifetime), **fields})
    return key


def with_token(gate: Gate, token: str) -> str:
    """The key for the cookie, as from each function here that signs someone in."""
    token_hash = digest(token.strip())
    authenticate(gate, token_hash)
    with gate.database.transaction() as connection:
        return _add(connection, LIFETIME, token_hash=token_hash)


def begin(connection: sa.Connection, account: Account, source: Source, proved_at: str | None) -> str:
    """Within `changing_accounts`. Someone with an authenticator has still to give its code."""
    if account.authenticator_secret:
        return _add(connection, FOR_THE_CODE, account=account.id, awaits_code=True)
    remember_device(connection, account, source)
    return _add(connection, LIFETIME, account=account.id, proved_at=proved_at)


def with_password(gate: Gate, email: str, password: str, source: Source) -> str:
    with gate.database.connect() as connection:
        account = account_at(connection, email)
        limit = RateLimit.of(connection, f"password of {fold(email)}", account, source)
    with attempt(gate, limit):
        # Hashed even with no account, so that the time does not say who has one.
        is_right = passwords.matches(account, password)
        if not is_right or account is None:
            raise Unauthenticated(WRONG)
    with changing_accounts(gate) as connection:
        current = find_account(connection, id=account.id)
        if current is None or current.password_hash != account.password_hash:  # it was reset meanwhile
            raise Unauthenticated(WRONG)
        return begin(connection, current, source, timestamp())


def with_provider(gate: Gate, issuer: str, subject: str, source: Source, proved_at: str | None) -> str:
    with changing_accounts(gate) as connection:
        if account := find_account(connection, issuer=issuer, subject=subject):
            return begin(connection, account, source, proved_at)
    raise Unauthenticated(
        "Your organisation knows you, but no account here uses that sign-in. Open the link in your invitation, or ask "
        "the trial's manager for one."
    )


def complete(connection: sa.Connection, sign_in: SignIn, account: Account, source: Source) -> None:
    """Within `changing_accounts`, once the code has been given."""
    done = {"awaits_code": None, "proved_at": timestamp(), "expires_at": from_now(LIFETIME)}
    connection.execute(sign_ins.update().where(sign_ins.c.hash == sign_in.hash).values(done))
    remember_device(connection, account, source)


def signed_in(gate: Gate, key: str) -> SignIn:
    """Asks the database every time, so that a leaver is out at once."""
    current = (sign_ins.c.hash == digest(key)) & (sign_ins.c.expires_at > timestamp())
    with gate.database.connect() as connection:
        row = connection.execute(sa.select(sign_ins).where(current)).first()
        if row and row.account and (account := find_account(connection, id=row.account)):
            roles = [] if row.awaits_code else roles_of(connection, account)
            roles.sort(key=lambda role: role.grant_id != row.grant_id)  # the one last chosen comes first
            began_at = timestamp(datetime.fromisoformat(row.expires_at) - LIFETIME)
            return SignIn(row.hash, roles, account, row.proved_at, bool(row.awaits_code), began_at)
    if row is None or row.token_hash is None:
        raise Unauthenticated
    return SignIn(row.hash, [authenticate(gate, row.token_hash)])


def owner(gate: Gate, key: str) -> str | None:
    """Tells apart whose sign-in this is or was, even if it has expired."""
    with gate.database.connect() as connection:
        row = connection.execute(sa.select(sign_ins).where(sign_ins.c.hash == digest(key))).first()
    return (row.account or row.token_hash) if row else None


def choose_role(gate: Gate, sign_in: SignIn, role: Caller) -> None:
    with gate.database.transaction() as connection:
        connection.execute(sign_ins.update().where(sign_ins.c.hash == sign_in.hash).values(grant_id=role.grant_id))


def require_proof(gate: Gate, sign_in: SignIn, password: str) -> None:
    """That the person at this browser is the one who signed in. Nobody elsewhere can use up its attempts."""
    account = sign_in.account
    if account and account.password_hash:
        if not password:
            raise Invalid.field("password", "is required")
        try:
            with attempt(gate, RateLimit.of_sign_in(sign_in.hash)):
                if not passwords.matches(account, password):
                    raise Invalid.field("password", "is not right")
        except TooManyAttempts:
            raise TooManyAttempts(
                "That was too many wrong passwords. Sign out and in again. In an emergency, a colleague at your site "
                "or the trial's manager can unblind a patient for you."
            ) from None
    elif account and not sign_in.may_give_access:
        if sign_in.provider_did_not_ask:
            raise Invalid.field("sign_in", "is an old one at your organisation. Sign out there, and sign in here again")
        raise Invalid.field("sign_in", "was too long ago. Confirm that it is you, and try again")


def sign_out(gate: Gate, key: str) -> None:
    with gate.database.transaction() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.hash == digest(key)))
        confirm(connection)


def sign_out_everywhere(connection: sa.Connection, account: Account, but: str = "") -> None:
    connection.execute(sign_ins.delete().where(sign_ins.c.account == account.id, sign_ins.c.hash != but))
