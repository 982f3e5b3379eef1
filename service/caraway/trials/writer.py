"""The entries of one request, from the decision to the database."""

import sqlalchemy as sa

from caraway.errors import KeyUnavailable, TrialClosed
from caraway.ledger.draw import commitment, new_secret
from caraway.ledger.entry import Entry, Place
from caraway.ledger.kinds import Change
from caraway.ledger.kinds.conduct import NewSecret
from caraway.ledger.parts.patients import Journal
from caraway.ledger.state import TrialState
from caraway.store import patient_tables
from caraway.store.chains import LEDGER
from caraway.store.confirmation import confirm
from caraway.store.keys import Keyring
from caraway.store.secrets import Secrets


class Writer:
    """`journal` is that of the `state.tentatively()` which lasts until the commit."""

    def __init__(
        self, state: TrialState, journal: Journal, actor: str, secret: bytes | KeyUnavailable | None = None
    ) -> None:
        self.state, self._journal, self._actor, self._secret = state, journal, actor, secret
        self.changes: list[Change] = []
        self._entries: list[Entry] = []
        self._new_secrets: list[tuple[bytes, Keyring | None]] = []
        self._writes: patient_tables.Writes | None = None

    @property
    def secret(self) -> bytes:
        if not isinstance(self._secret, bytes):
            raise self._secret or KeyUnavailable
        return self._secret

    def require_not_closed(self) -> None:
        if self.state.conduct.status == "closed":
            raise TrialClosed

    def append(self, change: Change) -> Place:
        self._entries.append(self.state.write(change, self._actor))
        self.changes.append(change)
        return self.state.head

    def put_back(self, entry: Entry) -> None:
        """Append an entry as it was once written."""
        self.state.apply(entry)
        self._entries.append(entry)

    def keep_secret(self, secret: bytes, keyring: Keyring | None) -> None:
        self._new_secrets.append((secret, keyring))

    def renew_secret(self, reason: str, keyring: Keyring | None) -> None:
        secret = new_secret()
        self.append(NewSecret(reason, commitment(secret)))
        self.keep_secret(secret, keyring)

    def prepare(self) -> patient_tables.Writes:
        """The part of `flush` that needs no lock. Nothing may be appended afterwards."""
        if self._writes is None:
            self._writes = patient_tables.writes(self.state, self._journal)
        return self._writes

    def flush(self, connection: sa.Connection) -> None:
        if not self._entries:
            confirm(connection)
        for entry in self._entries:
            LEDGER.append(connection, entry)
        self.prepare().store(connection)
        for secret, keyring in self._new_secrets:
            Secrets.of(connection, self.state.trial).adding([secret], keyring).update(connection)
