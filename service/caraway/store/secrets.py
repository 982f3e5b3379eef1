"""Each trial's row, which holds its secrets: in hex, or encrypted if there is a key file."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import sqlalchemy as sa

from caraway.errors import KeyUnavailable
from caraway.ledger.draw import commitment
from caraway.store.keys import Keyring
from caraway.store.schema import trials

_SECRETS = sa.select(trials.c.secret).where(trials.c.id == sa.bindparam("trial"))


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
        return any(":" not in each for each in self.stored)

    @property
    def any_encrypted(self) -> bool:
        return any(":" in each for each in self.stored)

    def _open(self, stored: str, keyring: Keyring | None) -> bytes | None:
        if ":" not in stored:
            # One that is damaged must stop only its own trial.
            with suppress(ValueError):
                return bytes.fromhex(stored)
            return None
        return keyring.decrypt(stored, self._purpose) if keyring else None

    def _seal(self, secret: bytes, keyring: Keyring | None) -> str:
        return keyring.current.encrypt(secret, self._purpose) if keyring else secret.hex()

    def opened(self, keyring: Keyring | None) -> dict[str, bytes]:
        """Those that these keys open, by their SHA-256."""
        return {commitment(secret): secret for each in self.stored if (secret := self._open(each, keyring))}

    def latest_opens(self, keyring: Keyring | None) -> bool:
        return bool(self.stored and self._open(self.stored[-1], keyring))

    def adding(self, secrets: Iterable[bytes], keyring: Keyring | None) -> "Secrets":
        if keyring is None and self.any_encrypted:
            raise KeyUnavailable.because("this trial's secrets are encrypted, and CARAWAY_KEY_FILE is not set")
        return self._replace(stored=[*self.stored, *(self._seal(secret, keyring) for secret in secrets)])

    def under(self, keyring: Keyring) -> "Secrets":
        """Each that can be opened, encrypted with the key in use."""
        prefix = f"{keyring.current.id}:"
        opened = [None if each.startswith(prefix) else self._open(each, keyring) for each in self.stored]
        pairs = zip(self.stored, opened, strict=True)
        return self._replace(stored=[self._seal(secret, keyring) if secret else each for each, secret in pairs])

    def insert(self, connection: sa.Connection) -> None:
        connection.execute(trials.insert(), {"id": self.trial, "secret": " ".join(self.stored)})

    def update(self, connection: sa.Connection) -> None:
        """Needs a transaction under the lock `trial ID`, in which they were also read."""
        connection.execute(trials.update().where(trials.c.id == self.trial).values(secret=" ".join(self.stored)))


def trial_ids(connection: sa.Connection) -> list[str]:
    return sorted(connection.scalars(sa.select(trials.c.id)))


def erase_old_rows(connection: sa.Connection) -> None:
    """An update leaves the old row in the database's files. Needs to be outside a transaction."""
    on_sqlite = ("VACUUM", "PRAGMA wal_checkpoint(TRUNCATE)")
    for statement in on_sqlite if connection.dialect.name == "sqlite" else ("VACUUM FULL trials",):
        connection.exec_driver_sql(statement)
