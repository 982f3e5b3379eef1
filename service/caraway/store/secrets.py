"""Each trial's row, which holds its secrets: in hex, or encrypted if there is a key file."""

from collections.abc import Iterable
from typing import NamedTuple

import sqlalchemy as sa

from caraway.errors import KeyUnavailable
from caraway.ledger.draw import commitment
from caraway.store.keys import Keyring
from caraway.store.schema import trials

_SECRETS = sa.select(trials.c.secret).where(trials.c.id == sa.bindparam("trial"))


def _is_encrypted(stored: str) -> bool:
    """An encrypted secret begins with its key's id and a colon."""
    return ":" in stored


class Secrets(NamedTuple):
    trial: str
    #: As stored, oldest first.
    stored: list[str]

    @classmethod
    def of(cls, connection: sa.Connection, trial: str) -> "Secrets":
        return cls(trial, str(connection.scalar(_SECRETS, {"trial": trial}) or "").split())

    @property
    def _purpose(self) -> str:
        return f"caraway trial secret {self.trial}"

    @property
    def any_plain(self) -> bool:
        return not all(_is_encrypted(stored) for stored in self.stored)

    @property
    def any_encrypted(self) -> bool:
        return any(_is_encrypted(stored) for stored in self.stored)

    def _open(self, stored: str, keyring: Keyring | None) -> bytes | None:
        if _is_encrypted(stored):
            return keyring.decrypt(stored, self._purpose) if keyring else None
        try:
            return bytes.fromhex(stored)
        except ValueError:
            # One that is damaged must stop only its own trial.
            return None

    def _seal(self, secret: bytes, keyring: Keyring | None) -> str:
        return keyring.current.encrypt(secret, self._purpose) if keyring else secret.hex()

    def opened(self, keyring: Keyring | None) -> dict[str, bytes]:
        """Those that these keys open, by their SHA-256."""
        secrets = [self._open(stored, keyring) for stored in self.stored]
        return {commitment(secret): secret for secret in secrets if secret}

    def latest_opens(self, keyring: Keyring | None) -> bool:
        return bool(self.stored and self._open(self.stored[-1], keyring))

    def adding(self, secrets: Iterable[bytes], keyring: Keyring | None) -> "Secrets":
        if keyring is None and self.any_encrypted:
            raise KeyUnavailable.because("this trial's secrets are encrypted, and CARAWAY_KEY_FILE is not set")
        sealed = [self._seal(secret, keyring) for secret in secrets]
        return self._replace(stored=[*self.stored, *sealed])

    def under(self, keyring: Keyring) -> "Secrets":
        """Each that can be opened, encrypted with the key in use."""
        return self._replace(stored=[self._reseal(stored, keyring) for stored in self.stored])

    def _reseal(self, stored: str, keyring: Keyring) -> str:
        if stored.startswith(f"{keyring.current.id}:"):
            return stored
        secret = self._open(stored, keyring)
        return self._seal(secret, keyring) if secret else stored

    def insert(self, connection: sa.Connection) -> None:
        connection.execute(trials.insert(), {"id": self.trial, "secret": " ".join(self.stored)})

    def update(self, connection: sa.Connection) -> None:
        """Needs a transaction under the lock `trial ID`, in which they were also read."""
        connection.execute(trials.update().where(trials.c.id == self.trial).values(secret=" ".join(self.stored)))


def trial_ids(connection: sa.Connection) -> list[str]:
    return sorted(connection.scalars(sa.select(trials.c.id)))


def erase_old_rows(connection: sa.Connection) -> None:
    """An update leaves the old row in the database's files. Needs to be outside a transaction."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("VACUUM")
        connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)")
    else:
        connection.exec_driver_sql("VACUUM FULL trials")
