"""The arithmetic of ordinary allocations and responses, which waits so that it can be done for many at once.

Whoever meets any other entry, or any fault, settles the backlog first. So the first entry at fault is still named.
"""

from collections.abc import Iterator

from caraway.audit.reckoning import AwaitedAllocation, Reckoner, follows_the_fit_alone
from caraway.audit.refit import WRONG_FIT, AwaitedFit, FitChecker
from caraway.audit.scoring import is_plain
from caraway.errors import UnknownFormat
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import Change
from caraway.ledger.kinds.base import Unsound
from caraway.ledger.kinds.patients import WRONG_PROBABILITIES, AllocationEntry
from caraway.ledger.kinds.responses import ResponseEntry, enrolled
from caraway.ledger.parts.arrays import FITTED
from caraway.ledger.state import TrialState
from caraway.stats.allocation.rules import FixedRule

#: It is full at so many characters of entries, or at so many numbers in the fits of its allocations.
MOST_TEXT = 400_000
MOST_NUMBERS = 500_000


class EarlierFault(Unsound):
    def __init__(self, position: int, fault: str, previous: str) -> None:
        super().__init__(fault)
        self.position = position
        #: The hash of the last sound entry.
        self.previous = previous


class Backlog:
    def __init__(self, state: TrialState, checker: FitChecker) -> None:
        self._state = state
        self._checker = checker
        self._allocations: dict[int, AwaitedAllocation] = {}
        self._fits: list[AwaitedFit] = []
        self._text = 0
        #: By each entry's position, the hash of the one before.
        self._previous: dict[int, str] = {}
        self.catch_up()

    def catch_up(self) -> None:
        """Bring the arrays up to the state. It must follow every entry that did not wait."""
        reckoner = self._state.caught_up_randomiser()
        assert isinstance(reckoner, Reckoner)
        # Whatever makes the arrays catch up, these patients' probabilities are then checked.
        reckoner.awaited = self._allocations
        self._reckoner = reckoner
        self.rule = reckoner.rule

    @property
    def is_full(self) -> bool:
        model = self._reckoner.model
        return self._text > MOST_TEXT or len(self._allocations) * model.groups * model.parameters**2 > MOST_NUMBERS

    def takes(self, entry: Entry, change: Change) -> bool:
        """If the arithmetic of an admitted entry can wait, check the rest of it, apply it, and keep it here."""
        state = self._state
        if isinstance(change, AllocationEntry) and self._can_wait(change):
            change.recompute_choice(state)
            awaited = AwaitedAllocation(entry.position, change, state.steering.fit_in_use or [])
            state.take(entry, change)
            self._allocations[change.number - 1] = awaited
        elif isinstance(change, ResponseEntry) and (fits := self._refits(entry, change)) is not None:
            state.take(entry, change)
            self._fits += fits
        else:
            return False
        self._previous[entry.position] = entry.previous
        self._text += len(entry.body)
        return True

    def _can_wait(self, allocation: AllocationEntry) -> bool:
        state = self._state
        if len(allocation.probabilities) != len(state.design.arms):
            return False
        if state.conduct.barred_arms(allocation.covariates, allocation.ineligible):
            return False
        if isinstance(self.rule, FixedRule):
            return allocation.phase == "fixed"
        is_adapting = state.steering.adaptive and state.steering.fit_in_use is not None
        return is_adapting and allocation.phase in FITTED and follows_the_fit_alone(self.rule)

    def _refits(self, entry: Entry, response: ResponseEntry) -> list[AwaitedFit] | None:
        """The models that must be checked: the one that gains a row, and any other that the entry changes."""
        state = self._state
        model = state.design.model
        standing = state.steering.fit
        if standing is None or model is not self._checker.model or len(response.fit) != model.groups:
            return None
        patient = enrolled(state, response.patient)
        steers = response.outcome == state.patients.steering_outcome
        if steers and patient.responses_to(response.outcome):
            return None  # a follow-up changes a row that earlier fits need
        try:
            record = state.steering.refit_in_full(response.fit)
        except UnknownFormat:
            return None
        own = model.group[state.design.arms.index(patient.arm)] if steers else None
        fits = [
            AwaitedFit(entry.position, group, recorded, patient.number - 1 if group == own else None)
            for group, recorded in enumerate(record)
            if group == own or recorded != standing[group]
        ]
        return fits if all(is_plain(model, fit.recorded) for fit in fits) else None

    def settle(self) -> None:
        if not self._previous:
            return
        previous, self._previous = self._previous, {}
        fits, self._fits = self._fits, []
        self._text = 0
        self.catch_up()
        faults = list(self._faults_of(list(self._allocations.values())))
        self._allocations.clear()
        if (position := self._checker.first_wrong(self._reckoner.cohort, fits)) is not None:
            faults.append((position, WRONG_FIT))
        if faults:
            position, fault = min(faults)
            raise EarlierFault(position, fault, previous[position])

    def _faults_of(self, allocations: list[AwaitedAllocation]) -> Iterator[tuple[int, str]]:
        if self._reckoner.misreckoned:
            yield self._reckoner.misreckoned.position, WRONG_PROBABILITIES
        if isinstance(self.rule, FixedRule) or not allocations:
            return
        probabilities, defined = self._reckoner.adapted(allocations)
        for (position, allocation, _), expected, is_defined in zip(
            allocations, probabilities.tolist(), defined.tolist(), strict=True
        ):
            phase = "adaptive" if is_defined else "fallback"
            if allocation.phase != phase:
                yield position, f"the phase should be {phase}"
            elif not allocation.has_probabilities(expected):
                yield position, WRONG_PROBABILITIES
