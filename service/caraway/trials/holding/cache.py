"""Trial states kept in memory. The database is the truth: anything here may be thrown away at any time."""

import math
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from caraway.errors import Unavailable
from caraway.ledger.entry import Place
from caraway.ledger.state import TrialState
from caraway.store.keys import Keyring

MOST_TRIALS = 200
MOST_PATIENTS = 300_000


class Unlocked(NamedTuple):
    keyring: Keyring | None
    commitment: str
    secret: bytes


@dataclass(repr=False)
class Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    #: Whenever the lock is free, a state that the database has committed.
    state: TrialState | None = None
    unlocked: Unlocked | None = None
    #: The head as of this process's last commit.
    confirmed: Place | None = None
    users: int = 0
    patients: int = 0
    #: When the last long work ended, or infinity during some.
    freed_at: float = -math.inf
    #: Whether the log has been told that the clock is behind the trial's time.
    clock_is_behind: bool = False
    #: A day that the trial has reached, and that the database has yet to be told of.
    new_day: str | None = None

    @contextmanager
    def long_work(self) -> Iterator[None]:
        self.freed_at = math.inf
        try:
            yield
        finally:
            self.freed_at = time.monotonic()

    @contextmanager
    def held(self, patience: float) -> Iterator[None]:
        """Waiting for a load, or for other long work, costs no patience: nobody could be served sooner."""
        while not self.lock.acquire(timeout=patience):
            if time.monotonic() > self.freed_at + patience:
                raise Unavailable
        try:
            yield
        finally:
            self.lock.release()


class Cache:
    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._slots: OrderedDict[str, Slot] = OrderedDict()
        self._patients = 0
        self._lock = threading.Lock()

    @contextmanager
    def hold(self, trial: str) -> Iterator[Slot]:
        """This process's one state of the trial, for this thread alone."""
        with self._lock:
            slot = self._slots.get(trial) or self._slots.setdefault(trial, Slot())
            self._slots.move_to_end(trial)
            slot.users += 1
        try:
            with slot.held(self._patience):
                yield slot
        finally:
            with self._lock:
                self._release(trial, slot)

    def _release(self, trial: str, slot: Slot) -> None:
        state = slot.state
        patients = len(state.patients) if state else 0
        self._patients += patients - slot.patients
        slot.users -= 1
        slot.patients = patients
        if not state and not slot.users:
            del self._slots[trial]
        if self._over_budget():
            for idle in [name for name, other in self._slots.items() if not other.users and other is not slot]:
                if self._over_budget():
                    self._patients -= self._slots.pop(idle).patients

    def _over_budget(self) -> bool:
        return len(self._slots) > MOST_TRIALS or self._patients > MOST_PATIENTS
