"""One process's hold on the database, and the two ways into a trial: reading and writing."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from caraway.access.gate import Gate
from caraway.access.log import record_access
from caraway.access.roles import Caller, Permission
from caraway.design.trial import Design
from caraway.errors import LedgerDamaged, PatientNotFound, TrialClosed, TrialNotFound, Unavailable
from caraway.ledger import fits
from caraway.ledger.entry import Entry
from caraway.ledger.patient import Patient
from caraway.ledger.state import REFITTING, Body, TrialState, replay
from caraway.store import plain
from caraway.store.chains import LEDGER, secret_of
from caraway.store.database import Database
from caraway.store.probe import Probe
from caraway.trials.cache import Cache, Slot


class Service(Gate):
    def __init__(self, database: Database, admin_token: str | None = None, metrics_token: str | None = None) -> None:
        super().__init__(database, admin_token, metrics_token)
        self.cache, self.probe = Cache(database.patience), Probe(database)


@dataclass(frozen=True)
class Context:
    """A caller at a trial."""

    service: Service
    caller: Caller
    trial: str

    def patient(self, state: TrialState, patient_id: str) -> Patient:
        """Another site's patient is as unknown as one who does not exist."""
        patient = state.find(patient_id)
        if patient is None or not self.caller.sees(patient):
            raise PatientNotFound
        return patient

    def record_read(self, what: str, **details: Any) -> None:
        """Commit a note of an unblinded read. Call it before answering, so that no such read goes unrecorded."""
        with self.service.database.transaction(f"access {self.trial}") as connection:
            record_access(connection, self.caller, self.trial, "read", {"what": what, **details})

    def record_patient_read(self, design: Design, patient_id: str) -> None:
        if self.caller.is_unblinded(design):
            self.record_read("patient", patient=patient_id)


def _catch_up(connection: sa.Connection, trial: str, slot: Slot) -> TrialState:
    position, head = LEDGER.head(connection, trial)
    state = slot.state
    if state and state.hash == head:
        return state
    slot.state = None
    # A restore from backup can leave this process ahead of the database, or on another branch.
    if state and LEDGER.hash_at(connection, trial, state.position) == state.hash:
        for entry in LEDGER.read(connection, trial, state.position + 1, position):
            state.apply(entry)
    else:
        state, slot.secret = replay(LEDGER.read(connection, trial, 1, position)), secret_of(connection, trial) or b""
    if state is None:
        raise TrialNotFound
    if state.hash != head:
        raise LedgerDamaged
    slot.state = state
    return state


@contextmanager
def reading(context: Context, permission: Permission) -> Iterator[TrialState]:
    """The trial as last committed. It holds up this process's writers, so take what you need and leave."""
    context.caller.require(permission, context.trial)
    with context.service.cache.hold(context.trial) as slot:
        with context.service.database.connect() as connection:
            state = _catch_up(connection, context.trial, slot)
        yield state


class Writer:
    def __init__(self, context: Context, slot: Slot, state: TrialState) -> None:
        self.state, self.secret = state, slot.secret
        self._context, self._slot = context, slot
        self._entries: list[Entry] = []
        self._writes: list[plain.Write] = []

    def require_not_closed(self) -> None:
        if self.state.status == "closed":
            raise TrialClosed

    def append(self, kind: str, body: Body) -> Entry:
        state = self.state
        # From here the state is ahead of the database. It goes back into the cache only after the commit.
        self._slot.state = None
        touched = state.absorb(kind, body)
        if kind in REFITTING:
            body = {**body, "fit": fits.to_record(state.randomiser.refit())}
        entry = Entry.seal(state.trial, state.position + 1, kind, self._context.caller.actor, body, state.hash)
        state.conclude(entry, body)
        self._entries.append(entry)
        self._writes += plain.writes(state.trial, state.design, kind, touched)
        return entry

    def flush(self, connection: sa.Connection) -> None:
        for entry in self._entries:
            LEDGER.append(connection, entry)
        plain.store(connection, self._writes)


@contextmanager
def writing(context: Context, permission: Permission) -> Iterator[Writer]:
    """Lock the trial, catch up, let the block decide and append, and commit on leaving."""
    context.caller.require(permission, context.trial)
    database = context.service.database
    with context.service.cache.hold(context.trial) as slot:
        if slot.state is None:
            # The first load is slow, and SQLite's lock would hold up every other trial meanwhile.
            with database.connect() as connection:
                _catch_up(connection, context.trial, slot)
        with database.transaction(f"trial {context.trial}") as connection:
            writer = Writer(context, slot, _catch_up(connection, context.trial, slot))
            yield writer
            writer.flush(connection)
        slot.state = writer.state


@contextmanager
def writing_at_length(context: Context, permission: Permission) -> Iterator[Writer]:
    """Like `writing`, but locks the database only to store the result, and gives up if another writer came first."""
    context.caller.require(permission, context.trial)
    database = context.service.database
    with context.service.cache.hold(context.trial) as slot:
        with database.connect() as connection:
            writer = Writer(context, slot, _catch_up(connection, context.trial, slot))
        start = writer.state.hash
        yield writer
        with database.transaction(f"trial {context.trial}") as connection:
            if LEDGER.head(connection, context.trial)[1] != start:
                raise Unavailable("The trial changed meanwhile, and nothing was stored. Send the same request again.")
            writer.flush(connection)
        slot.state = writer.state
