"""The state that a trial's entries add up to."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy

import numpy as np

from caraway.design import Design
from caraway.design.trial import Values
from caraway.errors import LedgerDamaged, UnknownFormat
from caraway.ledger import fits
from caraway.ledger.entry import Entry, Place, time_after, timestamp
from caraway.ledger.kinds import Change, Refitting, read_change, read_creation
from caraway.ledger.parts.arrays import Arrays
from caraway.ledger.parts.conduct import Conduct, RuleVersion
from caraway.ledger.parts.kits import Kits
from caraway.ledger.parts.monitoring import Monitoring
from caraway.ledger.parts.patients import Journal, Patients
from caraway.ledger.parts.recovery import Recovery
from caraway.ledger.parts.sites import Sites
from caraway.ledger.parts.steering import Steering
from caraway.stats.allocation.randomiser import PHASES, Randomiser
from caraway.stats.linalg import Array


class TrialState:
    """A part other than `patients` holds only values that are replaced whole, so that a shallow copy can undo."""

    def __init__(self, first: Entry, randomiser: type[Randomiser] = Randomiser) -> None:
        creation = read_creation(first)
        design = Design.model_validate(creation.design)
        self.trial = first.trial
        self.head = Place(first.position, first.kind, first.time, first.hash)
        #: The trial's own time. It follows the clock, but never runs backward.
        self.time = first.time
        #: The earliest that has every entry so far.
        self.format = creation.format
        sizes = design.max_patients, design.planned_information
        self.conduct = Conduct(design, (RuleVersion(design, []),), *sizes, (creation.secret_sha256,))
        #: Salted, and shown only to those who can read the ledger.
        self.first_hash = first.hash
        self.patients = Patients()
        self.steering = Steering(adaptive=design.adapts and not design.burn_in)
        self.monitoring = Monitoring()
        self.recovery = Recovery()
        self.sites = Sites()
        self.kits = Kits()
        self._randomiser_type = randomiser
        self._arrays: Arrays | None = None

    @property
    def design(self) -> Design:
        return self.conduct.design

    @property
    def today(self) -> str:
        """The UTC day of the trial's own time."""
        return self.time[:10]

    def follow_clock(self) -> None:
        self.time = max(self.time, timestamp())

    @property
    def randomiser(self) -> Randomiser:
        """Until its last callers use the method."""
        return self.caught_up_randomiser()

    def caught_up_randomiser(self) -> Randomiser:
        """The state as arrays. They take in only now what has been applied since the last call."""
        self._arrays = self._arrays or Arrays(self.conduct, self._randomiser_type)
        try:
            return self._arrays.catch_up(self.conduct, self.patients, self.steering)
        except BaseException:
            self._arrays = None
            raise

    def next_probabilities(
        self, covariates: Values, site: str | None, ineligible: list[str] | None = None
    ) -> tuple[Array, str]:
        barred = np.array([self.design.barred(ineligible)]) if ineligible else None
        probabilities, phase = self.randomiser.probabilities(*self.design.encode([covariates], [site]), barred)
        return probabilities, PHASES[phase[0]]

    def apply(self, entry: Entry) -> Change:
        """Take in an entry that has been written."""
        if not entry.follows(self.head.position, self.head.hash):
            raise LedgerDamaged.at(self.trial, self.head.position + 1)
        change = read_change(entry)
        place = Place(entry.position, entry.kind, entry.time, entry.hash)
        if isinstance(change, Refitting) and not change.fit:
            raise UnknownFormat(f"Entry {entry.position} is in no known format: it lacks its fit.")
        change.apply(self, place)
        self._conclude(change, place)
        return change

    def write(self, change: Change, actor: str) -> Entry:
        """Make the next entry. One that changes the models' data gets the fit that its own facts lead to."""
        place = Place(self.head.position + 1, change.kind, time_after(self.time))
        if isinstance(change, Refitting):
            _ = self.randomiser  # taking the last recorded fit later would pass it off as up to date
        change.apply(self, place)
        if isinstance(change, Refitting):
            change.fit = fits.to_record(self.randomiser.refit())
        entry = Entry.seal(self.trial, place.position, change.kind, actor, change.body(), self.head.hash, place.time)
        place.hash = entry.hash
        self._conclude(change, place)
        return entry

    def _conclude(self, change: Change, place: Place) -> None:
        self.head = place
        self.format = max(self.format, change.needs_format())
        if place.time > self.time:
            self.time = place.time
        if isinstance(change, Refitting):
            self.steering.fit = change.fit
            self.steering.advance(self.conduct, self.patients, change.response_count())

    @contextmanager
    def tentatively(self) -> Iterator[Journal]:
        """If the block fails, as a commit may, everything that it applied or wrote is undone."""
        head = self.head
        format = self.format
        parts = copy(self.conduct), copy(self.steering), copy(self.monitoring), copy(self.recovery), copy(self.sites)
        journal = self.patients.journal = Journal(len(self.patients), {})
        try:
            with self.kits.tentatively():
                yield journal
        except BaseException:
            self.head = head
            self.format = format
            rule = self.conduct.rules[-1]
            self.conduct, self.steering, self.monitoring, self.recovery, self.sites = parts
            self.patients.undo(journal)
            if arrays := self._arrays:
                arrays.forget_fit()
                # The arrays can take back a response, but not a patient or a rule.
                if arrays.randomiser.cohort.size > journal.size or rule is not self.conduct.rules[-1]:
                    self._arrays = None
            raise
        finally:
            self.patients.journal = None


def begin(first: Entry, randomiser: type[Randomiser] = Randomiser) -> TrialState:
    if first.position != 1 or not first.is_sound():
        raise LedgerDamaged.at(first.trial, 1)
    return TrialState(first, randomiser)


def replay(entries: Iterable[Entry]) -> TrialState | None:
    rest = iter(entries)
    if (first := next(rest, None)) is None:
        return None
    state = begin(first)
    for entry in rest:
        state.apply(entry)
    return state
