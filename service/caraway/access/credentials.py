"""What a person does to their own account: its password, and its authenticator (RFC 6238) with recovery codes."""

import hmac
import re
import secrets
import time

import pyotp
import sqlalchemy as sa

from caraway.access import passwords, sign_ins
from caraway.access.accounts import Account, change_account, changing_accounts, find_account, record_change
from caraway.access.gate import Gate
from caraway.access.sign_ins import SignIn
from caraway.access.throttle import RateLimit, Source, attempt
from caraway.access.tokens import digest
from caraway.design.fields import narrow
from caraway.errors import Forbidden, Invalid, Unauthenticated
from caraway.store.schema import links
from caraway.store.schema import sign_ins as sign_in_rows

RECOVERY_CODES = 10
SECONDS_IN_A_STEP = 30
NO_AUTHENTICATOR = {"authenticator_secret": None, "authenticator_step": None, "recovery_codes": None}


def needs_authenticator(gate: Gate, account: Account) -> bool:
    """Whoever signs in through the provider meets its checks instead."""
    return gate.settings.require_authenticator and bool(account.password_hash) and not account.authenticator_secret


def new_secret() -> str:
    return pyotp.random_base32()


def address_for_app(account: Account, secret: str) -> str:
    return pyotp.TOTP(secret).provisioning_uri(name=account.email, issuer_name="Caraway")


def _plain(code: str) -> str:
    return re.sub(r"[^a-z0-9]", "", narrow(code).lower())


def _step_of(secret: str, code: str, after: int | None) -> int | None:
    """A step either side of now allows for a phone's clock."""
    now = int(time.time()) // SECONDS_IN_A_STEP
    authenticator = pyotp.TOTP(secret)
    for step in (now - 1, now, now + 1):
        is_unused = step > (after or 0)
        if is_unused and hmac.compare_digest(authenticator.generate_otp(step), _plain(code)):
            return step
    return None


def _current_account(connection: sa.Connection, sign_in: SignIn) -> Account:
    """As it stands now. A reset may have ended this sign-in since the request began."""
    account_id = connection.scalar(sa.select(sign_in_rows.c.account).where(sign_in_rows.c.hash == sign_in.hash))
    account = None if account_id is None else find_account(connection, id=account_id)
    if account is None:
        raise Unauthenticated
    if not account.password_hash:
        raise Forbidden("Your organisation looks after how you sign in.")
    return account


def give_code(gate: Gate, sign_in: SignIn, code: str, source: Source) -> None:
    """From the authenticator, or a recovery code. Neither is taken twice."""
    with gate.database.connect() as connection:
        account = _current_account(connection, sign_in)
        limit = RateLimit.of(connection, f"code of {account.id}", account, source)
    with attempt(gate, limit), changing_accounts(gate) as connection:
        account = _current_account(connection, sign_in)
        secret = account.authenticator_secret
        step = _step_of(secret, code, account.authenticator_step) if secret else None
        recovery_hashes = (account.recovery_codes or "").split()
        given_hash = digest(_plain(code))
        if step:
            change_account(connection, account, authenticator_step=step)
        elif given_hash in recovery_hashes:
            unused = [code_hash for code_hash in recovery_hashes if code_hash != given_hash]
            change_account(connection, account, recovery_codes=" ".join(unused))
            record_change(connection, account.actor, None, "recovery_code_used", {"account": account.id})
        else:
            raise Invalid.field("code", "is not right, or has been used. Wait for the app's next one, and try again")
        sign_ins.complete(connection, sign_in, account, source)


def _change(gate: Gate, sign_in: SignIn, kind: str, **values: object) -> None:
    with changing_accounts(gate) as connection:
        account = change_account(connection, _current_account(connection, sign_in), **values)
        sign_ins.sign_out_everywhere(connection, account, but=sign_in.hash)
        # Whoever holds such a link could undo what the person has just done to secure their account.
        connection.execute(links.delete().where(links.c.account == account.id, links.c.purpose != "invitation"))
        record_change(connection, account.actor, None, kind, {"account": account.id})


def _new_recovery_code() -> str:
    """It has 80 bits, so a fast hash is enough."""
    return "-".join(secrets.token_hex(2) for _ in range(5))


def set_authenticator(gate: Gate, sign_in: SignIn, secret: str, code: str, password: str) -> list[str]:
    """The recovery codes, which are shown this once."""
    if password or not sign_in.is_fresh:
        sign_ins.require_proof(gate, sign_in, password)
    step = _step_of(secret, code, after=None)
    if not step:
        raise Invalid.field("code", "is not the one that the app should show. Check that your phone's clock is right")
    codes = [_new_recovery_code() for _ in range(RECOVERY_CODES)]
    hashes = " ".join(digest(_plain(recovery_code)) for recovery_code in codes)
    _change(
        gate, sign_in, "authenticator_set", authenticator_secret=secret, authenticator_step=step, recovery_codes=hashes
    )
    return codes


def remove_authenticator(gate: Gate, sign_in: SignIn, password: str) -> None:
    if gate.settings.require_authenticator:
        raise Forbidden("This service requires an authenticator. You can replace yours with another.")
    sign_ins.require_proof(gate, sign_in, password)
    _change(gate, sign_in, "authenticator_removed", **NO_AUTHENTICATOR)


def change_password(gate: Gate, sign_in: SignIn, password: str, new_password: str) -> None:
    sign_ins.require_proof(gate, sign_in, password)
    with gate.database.connect() as connection:
        account = _current_account(connection, sign_in)
    password_hash = passwords.hash_new(account, new_password, "new_password")
    _change(gate, sign_in, "password_changed", password_hash=password_hash)
