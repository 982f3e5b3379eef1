"""Whether each entry is one that the service could have written, given all that came before it."""

from collections.abc import Sequence
from datetime import date

from caraway.audit.backlog import Backlog
from caraway.audit.looks import check_look
from caraway.audit.reckoning import Reckoner
from caraway.audit.refit import WRONG_FIT, FitChecker
from caraway.errors import Refusal
from caraway.ledger.draw import block_draw, commitment, draw, kit_draw
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import Change, Creation, Refitting, read_change
from caraway.ledger.kinds.base import Unsound, require
from caraway.ledger.kinds.kits import Dispensing, GivenKit
from caraway.ledger.kinds.monitoring import LookEntry
from caraway.ledger.kinds.patients import AllocationEntry
from caraway.ledger.state import TrialState
from caraway.stats.allocation.rules import FixedRule


class Auditor:
    """`secrets` are the trial's in turn, with None for one that is not known."""

    def __init__(self, first: Entry, secrets: Sequence[bytes | None]) -> None:
        require(first.kind == Creation.kind, "the ledger does not start with the trial's design")
        self.state = TrialState(first, Reckoner)
        self._secrets = secrets
        self.fits = FitChecker(self.state.design.model)
        self.backlog = Backlog(self.state, self.fits)
        self.draws_unchecked = 0
        self.clock_set_back = 0
        self._check_secret()

    @property
    def _secret(self) -> bytes | None:
        index = len(self.state.conduct.commitments) - 1
        return self._secrets[index] if index < len(self._secrets) else None

    def _check_secret(self) -> None:
        secret = self._secret
        committed = self.state.conduct.commitments[-1]
        require(secret is None or commitment(secret) == committed, "the secret is not the one that it commits to")

    def check(self, entry: Entry) -> None:
        """All of it, at once."""
        require(entry.follows(self.state.head.position, self.state.head.hash), "it does not follow the entry before")
        self.check_in_time(entry)
        self.backlog.settle()

    def check_in_time(self, entry: Entry) -> None:
        """For an entry whose hash and place are right. Settle the `backlog` at the end, and at any fault."""
        state = self.state
        change = read_change(entry)
        if entry.time < state.head.time:
            require(state.format < 3, "it is dated before the entry that it follows")
            self.clock_set_back += 1
        try:
            change.admit(state, state.format)
        except Refusal as refusal:
            raise Unsound(f"the service would have refused it: {refusal}") from None
        if isinstance(change, AllocationEntry):
            self._check_draws(change)
        if isinstance(change, AllocationEntry | Dispensing) and change.kit:
            self._check_kit(change.kit, entry)
        if not self.backlog.takes(entry, change):
            self.backlog.settle()
            self._recompute(entry, change)
        elif self.backlog.is_full:
            self.backlog.settle()

    def _recompute(self, entry: Entry, change: Change) -> None:
        state = self.state
        change.recompute(state)
        if isinstance(change, LookEntry):
            check_look(state, change, entry.time)
        state.take(entry, change)
        self._check_secret()
        self.backlog.catch_up()
        if isinstance(change, Refitting):
            self.fits.model = state.design.model
            require(self.fits.agrees(state.caught_up_randomiser().cohort, state.steering.fit or []), WRONG_FIT)

    def _check_draws(self, allocation: AllocationEntry) -> None:
        if (secret := self._secret) is None:
            self.draws_unchecked += 1
            return
        rule = self.backlog.rule
        number = allocation.number
        of_block = block_draw(secret, number) if isinstance(rule, FixedRule) and rule.uses_block_draw else None
        given = (allocation.draw, allocation.block_draw) == (draw(secret, number), of_block)
        require(given, "its draw is not the one that the secret gives")

    def _check_kit(self, kit: GivenKit, entry: Entry) -> None:
        if kit.draw is None:
            require(entry.kind == Dispensing.kind, "its kit was not drawn")
            return
        # It may have been drawn just before midnight.
        late = date.fromisoformat(entry.time[:10]) - date.fromisoformat(kit.day or "")
        require(late.days in (0, 1), "its kit's expiry was judged by another day")
        secret = self._secret
        number = self.state.kits.handed_out + 1
        require(secret is None or kit.draw == kit_draw(secret, number), "its kit's draw is not the secret's")
