"""Keeping a form that was opened earlier from undoing what somebody has done since."""

from collections.abc import Sequence

import sqlalchemy as sa

from caraway.errors import ChangedMeanwhile
from caraway.ledger.kinds import KINDS, Change, read_change
from caraway.store.chains import LEDGER

_WITH_SUBJECTS = [kind for kind, change in KINDS.items() if change.subjects is not Change.subjects]


def require_unchanged_since(connection: sa.Connection, trial: str, opened_at: str, changes: Sequence[Change]) -> None:
    """Under the trial's lock, before the changes are stored."""
    overwritten = {subject for change in changes if change.overwrites for subject in change.subjects()}
    if not overwritten:
        return
    first = (LEDGER.last_by(connection, trial, opened_at) or 0) + 1
    last = LEDGER.head(connection, trial)[0]
    for entry in reversed(LEDGER.read_kinds(connection, trial, first, last, _WITH_SUBJECTS)):
        if shared := overwritten & read_change(entry).subjects():
            raise ChangedMeanwhile(
                f"After you opened that page, {entry.actor} changed {min(shared)}. This page shows how things stand "
                "now. If your change is still right, make it again."
            )
