"""Encrypting the trials' secrets, and publishing the keys that check receipts."""

from base64 import b64encode

from caraway.errors import KeyUnavailable
from caraway.formats.views import View
from caraway.ledger.notes import NAME
from caraway.store.database import Database
from caraway.store.keys import Keyring
from caraway.store.secrets import Secrets, erase_old_rows, trial_ids
from caraway.trials.service import Service


class PublicKeyView(View):
    name: str
    id: str
    public_key: str
    """Ed25519, in base64."""
    verifier_key: str
    """The same as a C2SP verifier key. `caraway verify --key` takes either."""
    created_at: str
    current: bool
    """Whether it signs new receipts."""


class PublicKeys(View):
    keys: list[PublicKeyView]
    """Oldest first. Empty if the service has no key file."""


def public_keys(keyring: Keyring | None) -> PublicKeys:
    views = [
        PublicKeyView(
            name=NAME,
            id=key.id,
            public_key=b64encode(key.signer.public.raw).decode(),
            verifier_key=key.signer.public.verifier_key,
            created_at=key.created_at,
            current=key is keyring.current,
        )
        for key in (keyring.keys if keyring else ())
        if keyring
    ]
    return PublicKeys(keys=views)


def _all_secrets(database: Database) -> list[Secrets]:
    with database.connect() as connection:
        return [Secrets.of(connection, trial) for trial in trial_ids(connection)]


def locked_trials(database: Database, keyring: Keyring | None) -> list[str]:
    """Those whose latest secret these keys do not open."""
    return [secrets.trial for secrets in _all_secrets(database) if not secrets.latest_opens(keyring)]


def encrypt_secrets(database: Database, keyring: Keyring) -> list[str]:
    """Bring every secret under the key in use, a trial at a time. Returns the trials whose secret lay in the clear."""
    behind = [secrets for secrets in _all_secrets(database) if secrets.under(keyring) != secrets]
    for trial, _ in behind:
        with database.transaction(f"trial {trial}") as connection:
            Secrets.of(connection, trial).under(keyring).update(connection)
    if were_plain := [secrets.trial for secrets in behind if secrets.any_plain]:
        with database.connect() as connection:
            erase_old_rows(connection)
    return were_plain


def protect(service: Service) -> list[str]:
    """Encrypt what can be, and say what an operator should know about the secrets."""
    stopped = "cannot enrol. Responses and unblinding still work."
    try:
        keyring = service.vault.keyring()
    except KeyUnavailable as trouble:
        return [f"Warning: {trouble.cause}, so trials {stopped}"]
    notices = []
    if keyring is None:
        cause = "have encrypted secrets or damaged ones"
        notices.append(
            "Warning: CARAWAY_KEY_FILE is not set, so secrets are unprotected and receipts are not signed. Whoever "
            "can read the database or a backup can foresee every draw. `caraway keys new FILE` makes a key file."
        )
    else:
        cause = "need a key that is not in the file, or have damaged secrets"
        if encrypted := encrypt_secrets(service.database, keyring):
            notices.append(
                f"Encrypted the secrets of: {', '.join(encrypted)}. Earlier backups hold them in the clear, so give "
                "each trial that is still enrolling a new secret."
            )
    if locked := locked_trials(service.database, keyring):
        notices.append(f"Warning: these trials {cause}, and {stopped} They are: {', '.join(locked)}.")
    return notices
