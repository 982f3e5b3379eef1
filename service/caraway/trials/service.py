"""One process's hold on the database, and the two ways into a trial: reading and writing."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from caraway.access.gate import Gate
from caraway.access.log import record_access
from caraway.access.roles import Caller, Permission
from caraway.design import Design
from caraway.errors import PatientNotFound, Unavailable
from caraway.ledger.notes import Signer
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState
from caraway.mail.sending import Relay
from caraway.settings import Settings
from caraway.store.chains import LEDGER
from caraway.store.confirmation import confirm
from caraway.store.database import Database
from caraway.store.keys import KeyFile
from caraway.store.probe import Probe
from caraway.trials.cache import Cache, Slot
from caraway.trials.loading import catch_up, catch_up_if_near
from caraway.trials.notices import queue_notices
from caraway.trials.vault import Vault
from caraway.trials.writer import Writer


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
        self.cache, self.probe, self.vault = Cache(database.patience), Probe(database), Vault(key_file)


@dataclass(frozen=True)
class Context:
    """A caller at a trial."""

    service: Service
    caller: Caller
    trial: str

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
def reading(context: Context, permission: Permission, confirmed: bool = False) -> Iterator[TrialState]:
    """The trial as last committed. It holds up this process's writers, so take what you need and leave.

    Ask for `confirmed` if a site may act on the answer: no failover can then take back what was read.
    """
    context.caller.require(permission, context.trial)
    service = context.service
    with service.cache.hold(context.trial) as slot:
        with service.database.connect() as connection:
            state = catch_up(connection, context.trial, slot)
            service.vault.unlock(connection, slot, state)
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
    with database.connect() as connection:
        catch_up(connection, trial, slot)
    with database.transaction(f"trial {trial}") as connection:
        yield connection, catch_up(connection, trial, slot)


def _store(context: Context, connection: sa.Connection, writer: Writer) -> None:
    writer.flush(connection)
    if writer.changes and context.service.mails:
        address = context.service.settings.public_url or ""
        queue_notices(connection, address, writer.state, writer.changes, context.caller.actor)


@contextmanager
def writing(context: Context, permission: Permission) -> Iterator[Writer]:
    """Lock the trial, catch up, let the block decide and append, and commit on leaving."""
    context.caller.require(permission, context.trial)
    service = context.service
    with service.cache.hold(context.trial) as slot, ExitStack() as until_committed:
        with _locked(service.database, context.trial, slot) as (connection, state):
            secret = service.vault.unlock(connection, slot, state)
            writer = Writer(state, until_committed.enter_context(state.tentatively()), context.caller.actor, secret)
            yield writer
            _store(context, connection, writer)
        slot.confirmed = state.head


@contextmanager
def writing_at_length(context: Context, permission: Permission) -> Iterator[Writer]:
    """Like `writing`, but locks the database only to store the result, and gives up if another writer came first."""
    with reading(context, permission) as state, state.tentatively() as journal:
        start, writer = state.head.hash, Writer(state, journal, context.caller.actor)
        yield writer
        with context.service.database.transaction_after(writer.prepare().stage, f"trial {context.trial}") as connection:
            if LEDGER.head(connection, context.trial)[1] != start:
                raise Unavailable("The trial changed meanwhile, and nothing was stored. Send the same request again.")
            _store(context, connection, writer)
