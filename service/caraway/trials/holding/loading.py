"""Bringing a trial's state in this process up to the database's ledger, and its time up to the clock."""

import logging
import threading
from collections.abc import Iterable
from contextlib import nullcontext
from datetime import datetime, timedelta

import sqlalchemy as sa

from caraway.errors import LedgerDamaged, TrialNotFound, Unavailable
from caraway.ledger.entry import Entry, time_after, timestamp
from caraway.ledger.state import TrialState, replay
from caraway.store.chains import ACCESS_LOG, LEDGER, PAGE, Connect
from caraway.store.days import latest_day
from caraway.trials.holding.cache import Slot

#: More characters than this take longer to apply than a lock should be held.
NEAR = 1 << 20
#: Replicas' clocks may differ by this much with nothing wrong.
SKEW = timedelta(seconds=2)

#: Long loads take turns by the page. Together they would be no quicker, and would slow every other thread.
_long_loads = threading.Lock()

log = logging.getLogger(__name__)


def catch_up_if_near(connection: sa.Connection, trial: str, slot: Slot) -> TrialState | None:
    """None if it would take longer than a lock should be held."""
    position, head = LEDGER.head(connection, trial)
    state = slot.state
    if state is None or state.head.hash == head:
        return state
    first = state.head.position + 1
    if position >= first + PAGE or not _is_behind(connection, state):
        return None
    if LEDGER.size(connection, trial, first, position) > NEAR:
        return None
    _go_on(slot, state, LEDGER.read(connection, trial, first, position))
    return _arrived(state, head)


def load(connect: Connect, trial: str, slot: Slot) -> TrialState:
    """From however far behind."""
    with slot.long_work():
        with connect() as connection:
            position, head = LEDGER.head(connection, trial)
            state = slot.state
            if state and not _is_behind(connection, state):
                log.error("the database has lost entries that it once held: see `caraway restore`")
                state = slot.state = None
            state = state or replay(LEDGER.read(connection, trial, 1, 1))
            last_read_at = ACCESS_LOG.last_time(connection, trial)
        if state is None:
            raise LedgerDamaged.at(trial, 1) if position else TrialNotFound
        turn = _long_loads if position > state.head.position + PAGE else nullcontext()
        for page in LEDGER.pages(connect, trial, state.head.position + 1, position):
            with turn:
                _go_on(slot, state, page)
        slot.state = _arrived(state, head)
        # A report that has been read with some cut-off must not gain entries.
        state.time = max(state.time, time_after(last_read_at))
        state.caught_up_randomiser()  # so that no lock is held while it fills
        return state


def _is_behind(connection: sa.Connection, state: TrialState) -> bool:
    """A restore from backup can leave this process ahead of the database, or on another branch."""
    return LEDGER.hash_at(connection, state.trial, state.head.position) == state.head.hash


def _go_on(slot: Slot, state: TrialState, entries: Iterable[Entry]) -> None:
    slot.state = None
    try:
        for entry in entries:
            state.apply(entry)
    except (sa.exc.DBAPIError, Unavailable, LedgerDamaged):
        # It came between two entries, so the state is whole as far as it goes.
        slot.state = state
        raise
    slot.state = state


def _arrived(state: TrialState, head: str) -> TrialState:
    if state.head.hash != head:
        raise LedgerDamaged.at(state.trial, state.head.position + 1)
    return state


def keep_time(connection: sa.Connection, slot: Slot, state: TrialState) -> None:
    """The operator is told once, each time that the clock falls behind."""
    noted_day = latest_day(connection, state.trial) if state.design.kits else ""
    if noted_day > state.today:
        state.time = f"{noted_day}T00:00:00.000000Z"
    before = state.time
    state.follow_clock()
    slot.new_day = state.today if state.design.kits and state.today > noted_day else None
    behind = state.time == before and datetime.fromisoformat(before) - SKEW > datetime.fromisoformat(timestamp())
    if behind and not slot.clock_is_behind:
        log.error("the clock is behind a trial's time, which stands still meanwhile", extra={"trial": state.trial})
    slot.clock_is_behind = behind
