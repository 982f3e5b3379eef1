"""The entries of one request, from the decision to the database."""

import sqlalchemy as sa

from caraway.errors import KeyUnavailable
from caraway.ledger.draw import commitment, new_secret
from caraway.ledger.entry import FORMAT, Entry, Place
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
        self.state = state
        self._journal = journal
        self._actor = actor
        self._secret = secret
        self.changes: list[Change] = []
        self._entries: list[Entry] = []
        self._new_secrets: list[tuple[bytes, Keyring | None]] = []
        self._places: list[Place] = []
        self._writes: patient_tables.Writes | None = None
        self._moved_by = 0

    @property
    def secret(self) -> bytes:
        if not isinstance(self._secret, bytes):
            raise self._secret or KeyUnavailable
        return self._secret

    def admit(self, change: Change) -> None:
        """Raise what `append` would, and write nothing."""
        change.admit(self.state, FORMAT)

    def append(self, change: Change) -> Place:
        self.admit(change)
        self._entries.append(self.state.write(change, self._actor))
        self.changes.append(change)
        self._places.append(self.state.head)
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

    def move_after(self, last: Entry) -> None:
        """Make way for entries that have come meanwhile. The state lacks those, and must not be used again."""
        self._moved_by = last.position + 1 - self._entries[0].position
        for index, place in enumerate(self._places):
            last = self._entries[index] = self._entries[index].moved_after(last)
            place.position = last.position
            place.time = last.time
            place.hash = last.hash

    def flush(self, connection: sa.Connection) -> None:
        if not self._entries:
            confirm(connection)
        for entry in self._entries:
            LEDGER.append(connection, entry)
        self.prepare().store(connection)
        if self._moved_by:
            start = self._entries[0].position - self._moved_by - 1
            patient_tables.move_positions(connection, self.state.trial, start, self._moved_by)
        for secret, keyring in self._new_secrets:
            Secrets.of(connection, self.state.trial).adding([secret], keyring).update(connection)
