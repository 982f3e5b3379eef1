"""This process's access to the trials' secrets, and to the key that signs."""

from contextlib import suppress

import sqlalchemy as sa

from caraway.errors import KeyUnavailable
from caraway.ledger.notes import Signer
from caraway.ledger.state import TrialState
from caraway.store.keys import KeyFile, Keyring
from caraway.store.secrets import Secrets
from caraway.trials.holding.cache import Slot, Unlocked


class Vault:
    def __init__(self, key_file: KeyFile | None) -> None:
        self.key_file = key_file
        #: Trials whose secret would not open when it was last tried.
        self._locked: set[str] = set()

    def keyring(self) -> Keyring | None:
        """None if no key file is set. Raises KeyUnavailable if one is, and cannot be used."""
        return self.key_file.read() if self.key_file else None

    def signer(self, trial: str) -> Signer | None:
        """None without the trial's own keys: a receipt signed with any others would look like a forgery."""
        try:
            keyring = None if trial in self._locked else self.keyring()
        except KeyUnavailable:
            return None
        return keyring.current.signer if keyring else None

    def secrets(self, connection: sa.Connection, trial: str, in_use: str) -> tuple[Keyring | None, dict[str, bytes]]:
        """All that open, by their SHA-256. Raises KeyUnavailable unless the one `in_use` does."""
        # The row is read first, as a rotation writes the file first.
        stored = Secrets.of(connection, trial)
        keyring = self.keyring()
        if in_use in (opened := stored.opened(keyring)):
            return keyring, opened
        if len(opened) == len(stored.stored) or not stored.any_encrypted:
            raise KeyUnavailable.because("the database does not hold the secret that this trial's ledger commits to")
        if keyring is None:
            raise KeyUnavailable.because("this trial's secret is encrypted, and CARAWAY_KEY_FILE is not set")
        raise KeyUnavailable.because("no key in the file named by CARAWAY_KEY_FILE opens this trial's secret")

    def unlock(self, connection: sa.Connection, slot: Slot, state: TrialState) -> bytes | KeyUnavailable:
        """The secret in use, or the error that whoever needs it is to raise."""
        in_use = state.conduct.commitments[-1]
        unlocked = slot.unlocked
        try:
            if unlocked is None or unlocked.commitment != in_use or unlocked.keyring is not self.keyring():
                keyring, opened = self.secrets(connection, state.trial, in_use)
                unlocked = slot.unlocked = Unlocked(keyring, in_use, opened[in_use])
        except KeyUnavailable as trouble:
            self._locked.add(state.trial)
            return trouble
        self._locked.discard(state.trial)
        return unlocked.secret

    def try_keys(self, connection: sa.Connection, trial: str) -> None:
        """For a trial that is not loaded: find out whether the keys are its own, and so may sign for it."""
        with suppress(KeyUnavailable):
            if (keyring := self.keyring()) and not Secrets.of(connection, trial).latest_opens(keyring):
                self._locked.add(trial)

    def renewed(self, trial: str) -> None:
        """The trial has just been given a secret under the present keys."""
        self._locked.discard(trial)
