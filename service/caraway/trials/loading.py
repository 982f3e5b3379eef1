"""Bringing a trial's state in this process up to the database's ledger."""

import logging

import sqlalchemy as sa

from caraway.errors import LedgerDamaged, TrialNotFound
from caraway.ledger.state import TrialState, replay
from caraway.store.chains import LEDGER, PAGE
from caraway.trials.cache import Slot

log = logging.getLogger(__name__)


def catch_up_if_near(connection: sa.Connection, trial: str, slot: Slot) -> TrialState | None:
    """None if it would take longer than a lock should be held."""
    position, head = LEDGER.head(connection, trial)
    state = slot.state
    if state is None or state.head.hash == head:
        return state
    if position > state.head.position + PAGE or not _is_behind(connection, state):
        return None
    return _go_on(connection, slot, state, position, head)


def catch_up(connection: sa.Connection, trial: str, slot: Slot) -> TrialState:
    if state := catch_up_if_near(connection, trial, slot):
        return state
    with slot.loading():
        position, head = LEDGER.head(connection, trial)
        state = slot.state
        if state and not _is_behind(connection, state):
            log.error("the database has lost entries that it once held: see `caraway restore`")
            state = slot.state = None
        state = state or replay(LEDGER.read(connection, trial, 1, 1))
        if state is None:
            raise LedgerDamaged if position else TrialNotFound
        _ = _go_on(connection, slot, state, position, head).randomiser  # so that no lock is held while it fills
        return state


def _is_behind(connection: sa.Connection, state: TrialState) -> bool:
    """A restore from backup can leave this process ahead of the database, or on another branch."""
    return LEDGER.hash_at(connection, state.trial, state.head.position) == state.head.hash


def _go_on(connection: sa.Connection, slot: Slot, state: TrialState, position: int, head: str) -> TrialState:
    slot.state = None
    try:
        for entry in LEDGER.read(connection, state.trial, state.head.position + 1, position):
            state.apply(entry)
    except sa.exc.DBAPIError:
        # It came between two entries, so the state is whole as far as it goes.
        slot.state = state
        raise
    if state.head.hash != head:
        raise LedgerDamaged
    slot.state = state
    return state
