"""A trial's facts as its entries build them up: taking one in, writing the next, and undoing what was not stored."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy

from caraway.design import Design
from caraway.errors import LedgerDamaged, UnknownFormat
from caraway.ledger import fits
from caraway.ledger.entry import Entry, Place, time_after, timestamp
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds import Change, Refitting, read_change, read_creation
from caraway.ledger.parts.patients import Journal
from caraway.stats.allocation.randomiser import Randomiser


class TrialState(TrialFacts):
    def __init__(self, first: Entry, randomiser: type[Randomiser] = Randomiser) -> None:
        creation = read_creation(first)
        super().__init__(first, Design.model_validate(creation.design), creation.secret_sha256, randomiser)
        #: The earliest that has every entry so far.
        self.format = creation.format

    def follow_clock(self) -> None:
        self.time = max(self.time, timestamp())

    def apply(self, entry: Entry) -> Change:
        """Take in an entry that has been written."""
        if not entry.follows(self.head.position, self.head.hash):
            raise LedgerDamaged.at(self.trial, self.head.position + 1)
        return self.take(entry, read_change(entry))

    def take(self, entry: Entry, change: Change) -> Change:
        """`apply`, for a caller that has read the entry, and has found that it follows."""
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
            # Taking the last recorded fit later would pass it off as up to date.
            self.caught_up_randomiser()
        change.apply(self, place)
        if isinstance(change, Refitting):
            refit = fits.to_record(self.caught_up_randomiser().refit())
            change.fit = self.steering.abridge(refit, self.format)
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
            if self.format < fits.ABRIDGED_SINCE and fits.is_abridged(change.fit):
                self.format = fits.ABRIDGED_SINCE
            self.steering.take(change.fit, place.position)
            self.steering.advance(self.conduct, self.patients, change.response_count(self.patients.steering_outcome))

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
