"""Keeping a form that was opened earlier from undoing what somebody has done since."""

from base64 import urlsafe_b64encode
from collections.abc import Sequence
from hmac import digest
from typing import NamedTuple

import sqlalchemy as sa
from cryptography.fernet import Fernet, InvalidToken

from caraway.errors import ChangedMeanwhile
from caraway.ledger.kinds import KINDS, Change, read_change
from caraway.store.chains import LEDGER

_WITH_SUBJECTS = [kind for kind, change in KINDS.items() if change.subjects is not Change.subjects]


def _cipher(first_hash: str) -> Fernet:
    """Only those who may read the ledger know its first hash."""
    return Fernet(urlsafe_b64encode(digest(first_hash.encode(), b"bookmark", "sha256")))


class Bookmark(NamedTuple):
    """How far the ledger went when a page was read."""

    first_hash: str
    position: int

    def sealed(self) -> str:
        """For the page's forms. A bare position would tell a site how busy the others are."""
        return _cipher(self.first_hash).encrypt(str(self.position).encode()).decode()

    @classmethod
    def unsealed(cls, first_hash: str, text: str) -> "Bookmark":
        """One that cannot be read has seen nothing."""
        try:
            return cls(first_hash, int(_cipher(first_hash).decrypt(text.encode(errors="replace"))))
        except InvalidToken:
            return cls(first_hash, 0)


def require_unchanged_since(connection: sa.Connection, trial: str, opened: Bookmark, changes: Sequence[Change]) -> None:
    """Under the trial's lock, before the changes are stored."""
    overwritten = {subject for change in changes if change.overwrites for subject in change.subjects()}
    if not overwritten:
        return
    last = LEDGER.head(connection, trial)[0]
    for entry in reversed(LEDGER.read_kinds(connection, trial, opened.position + 1, last, _WITH_SUBJECTS)):
        if shared := overwritten & read_change(entry).subjects():
            raise ChangedMeanwhile(
                f"After you opened that page, {entry.actor} changed {min(shared)}. This page shows how things stand "
                "now. If your change is still right, make it again."
            )
