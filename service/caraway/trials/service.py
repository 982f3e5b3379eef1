"""One process's hold on the database, and the two ways into a trial: reading and writing."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from caraway.access.gate import Gate
from caraway.access.log import record_access
from caraway.access.roles import Caller, Permission
from caraway.design import Design
from caraway.errors import KeyUnavailable, LedgerDamaged, PatientNotFound, Unavailable
from caraway.ledger.entry import Entry, Place
from caraway.ledger.kinds.patients import UnblindingEntry
from caraway.ledger.notes import Signer
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.mail.sending import Relay
from caraway.settings import Settings
from caraway.store.chains import LEDGER
from caraway.store.confirmation import confirm
from caraway.store.damage import note_damage
from caraway.store.database import Database
from caraway.store.days import note_day
from caraway.store.keys import KeyFile
from caraway.store.probe import Probe
from caraway.trials.conduct.notices import Notice, notices_of, queue_notices
from caraway.trials.holding.cache import Cache, Slot
from caraway.trials.holding.loading import catch_up_if_near, keep_time, load
from caraway.trials.holding.old_pages import Bookmark, require_unchanged_since
from caraway.trials.holding.vault import Vault
from caraway.trials.holding.writer import Writer


class Service(Gate):
    def __init__(
        self,
        database: Database,
        admin_token: str | None = None,
        metrics_token: str | None = None,
        key_file: KeyFile | None = None,
        settings: Settings | None = None,
    ) -> None:
        super().__init__(database, admin_token, metrics_token, settings or Settings.model_construct())
        self.relay = Relay(self.settings) if self.mails else None
        self.cache = Cache(database.patience)
        self.probe = Probe(database)
        self.vault = Vault(key_file)


@dataclass
class Context:
    """A caller at a trial, for one request."""

    service: Service
    caller: Caller
    trial: str
    #: For a form: its page's sealed bookmark. What has changed since then is not overwritten.
    opened: str | None = None
    #: The trial's time, and how far its ledger went, when this request first read it.
    read_at: str | None = field(default=None, init=False)
    bookmark: Bookmark | None = field(default=None, init=False)
    #: Whether this request has committed an entry.
    has_stored: bool = field(default=False, init=False)

    def patient(self, state: TrialState, patient_id: str) -> Patient:
        """Another site's patient is as unknown as one who does not exist."""
        patient = state.patients.find(patient_id)
        if patient is None or not self.caller.sees_patients_at(patient.current_site):
            raise PatientNotFound
        return patient

    @cached_property
    def signer(self) -> Signer | None:
        """Ask only after reading or writing the trial, which finds out whether the keys are its own."""
        return self.service.vault.signer(self.trial)

    def record_read(self, what: str, **details: Any) -> None:
        """Commit a note of an unblinded read. Call it before answering, so that no such read goes unrecorded."""
        with self.service.database.transaction(f"access {self.trial}") as connection:
            record_access(connection, self.caller.actor, self.trial, "read", {"what": what, **details})

    def record_patient_read(self, design: Design, patient_id: str) -> None:
        if self.caller.is_unblinded(design):
            self.record_read("patient", patient=patient_id)


@contextmanager
def reporting_damage(context: Context) -> Iterator[None]:
    """Around any transaction, as the note is one of its own."""
    try:
        yield
    except LedgerDamaged as damage:
        note_damage(context.service.database, context.trial, damage.position)
        raise


@contextmanager
def _holding(context: Context, permission: Permission) -> Iterator[Slot]:
    """This process's state of the trial, for this thread alone."""
    context.caller.require(permission, context.trial)
    database = context.service.database
    with reporting_damage(context), context.service.cache.hold(context.trial) as slot:
        try:
            yield slot
        finally:
            if slot.new_day:
                note_day(database, context.trial, slot.new_day)


def _prepare(context: Context, connection: sa.Connection, slot: Slot, state: TrialState) -> bytes | KeyUnavailable:
    """What every request does to a state that is up to date. It gives the trial's secret."""
    keep_time(connection, slot, state)
    if context.bookmark is None:
        context.read_at = state.time
        context.bookmark = Bookmark(state.first_hash, state.head.position)
    return context.service.vault.unlock(connection, slot, state)


def _caught_up(context: Context, slot: Slot) -> TrialState:
    database = context.service.database
    with database.connect() as connection:
        if state := catch_up_if_near(connection, context.trial, slot):
            _prepare(context, connection, slot, state)
            return state
    state = load(database.connect, context.trial, slot)
    with database.connect() as connection:
        _prepare(context, connection, slot, state)
    return state


@contextmanager
def reading(context: Context, permission: Permission, confirmed: bool = False) -> Iterator[TrialState]:
    """The trial as last committed. It holds up this process's writers, so take what you need and leave.

    Ask for `confirmed` if a site may act on the answer: no failover can then take back what was read.
    """
    service = context.service
    with _holding(context, permission) as slot:
        state = _caught_up(context, slot)
        if confirmed and slot.confirmed is not state.head and not service.database.is_sqlite:
            with service.database.transaction() as connection:
                confirm(connection)
            slot.confirmed = state.head
        yield state


@contextmanager
def _locked(database: Database, trial: str, slot: Slot) -> Iterator[tuple[sa.Connection, TrialState]]:
    """A long catch-up is done before the lock is taken, or other writers would time out on it."""
    if slot.state:
        with database.transaction(f"trial {trial}") as connection:
            if state := catch_up_if_near(connection, trial, slot):
                yield connection, state
                return
    load(database.connect, trial, slot)
    with database.transaction(f"trial {trial}") as connection:
        state = catch_up_if_near(connection, trial, slot) or load(lambda: nullcontext(connection), trial, slot)
        yield connection, state


def _notices(context: Context, writer: Writer) -> list[Notice]:
    return notices_of(writer.state, writer.changes, context.caller.actor) if context.service.mails else []


def _store(context: Context, connection: sa.Connection, writer: Writer, notices: list[Notice]) -> None:
    if context.opened:
        opened = Bookmark.unsealed(writer.state.first_hash, context.opened)
        require_unchanged_since(connection, context.trial, opened, writer.changes)
    writer.flush(connection)
    queue_notices(connection, context.service.settings.public_url, context.trial, notices)


@contextmanager
def writing(context: Context, permission: Permission) -> Iterator[Writer]:
    """Lock the trial, catch up, let the block decide and append, and commit on leaving.

    On SQLite the lock is that of every trial, so the block must be quick.
    """
    service = context.service
    with _holding(context, permission) as slot, ExitStack() as until_committed:
        with _locked(service.database, context.trial, slot) as (connection, state):
            secret = _prepare(context, connection, slot, state)
            journal = until_committed.enter_context(state.tentatively())
            writer = Writer(state, journal, context.caller.actor, secret)
            yield writer
            _store(context, connection, writer, _notices(context, writer))
        slot.confirmed = state.head
    context.has_stored |= bool(writer.changes)


@contextmanager
def writing_at_length(context: Context, permission: Permission) -> Iterator[Writer]:
    """Like `writing`, but locks the database only to store the result.

    It makes way for an emergency unblinding, and gives up if any other writer came first.
    """
    database = context.service.database
    with _holding(context, permission) as slot:
        state = _caught_up(context, slot)
        start = state.head
        with slot.long_work(), state.tentatively() as journal:
            writer = Writer(state, journal, context.caller.actor)
            yield writer
            notices = _notices(context, writer)
            with database.transaction_after(writer.prepare().stage, f"trial {context.trial}") as connection:
                if writer.changes and (last := _unblinding_since(connection, context.trial, start)):
                    writer.move_after(last)
                    slot.state = None
                _store(context, connection, writer, notices)
    context.has_stored |= bool(writer.changes)


def _unblinding_since(connection: sa.Connection, trial: str, start: Place) -> Entry | None:
    """The last, if nothing else has been written since the start. No long work depends on an unblinding."""
    position, head = LEDGER.head(connection, trial)
    if head == start.hash:
        return None
    same_start = LEDGER.hash_at(connection, trial, start.position) == start.hash
    if not same_start or LEDGER.kinds(connection, trial, start.position + 1, position) != {UnblindingEntry.kind}:
        raise Unavailable("The trial changed meanwhile, and nothing was stored. Send the same request again.")
    return LEDGER.at(connection, trial, position)
