"""Entries about a restore from backup."""

from caraway.design.fields import fold
from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds.base import KINDS, Change, register, require
from caraway.ledger.parts.recovery import Loss

STATUS = "whether the trial is paused"


def outstanding(state: TrialFacts) -> list[Loss]:
    """The losses that are neither recorded again nor written off. Enrolment stays paused while there are any."""
    return [
        loss
        for loss in state.recovery.losses
        if loss.conflict or not KINDS.get(loss.kind or "", Change).made_good(state, loss)
    ]


@register
class Restore(Change):
    kind = "restore"
    since = 2
    after_closing = True

    #: How many of the entries before this one were put back, unchanged, from a bundle.
    recovered: int
    #: The hashes of entries that could not be, and whose changes were made again in new entries.
    redone: list[str]
    lost: list[Loss]

    def needs_format(self) -> int:
        return 3 if any(loss.kits or loss.lots or loss.gave_kit or loss.outcome for loss in self.lost) else 2

    def subjects(self) -> set[str]:
        return {STATUS}

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.recovery.stock_unchecked = True
        for loss in self.lost:
            if ending := loss.ending:
                listed = filter(None, map(state.kits.find, loss.kits))
                state.kits.put(*(kit.ended(ending) for kit in listed if ending not in kit.endings))
            state.kits.set_aside(loss.kits)
            for lot in loss.lots:
                state.kits.recall_lot(lot)
        if state.conduct.status == "open":
            state.conduct.status = "paused"
        named = {*self.redone, *(loss.hash for loss in self.lost)}
        state.recovery.losses = (*(loss for loss in state.recovery.losses if loss.hash not in named), *self.lost)
        state.recovery.missing |= named
        state.recovery.compared |= {*self.redone, *(loss.hash for loss in self.lost if loss.conflict)}
        # An entry of any kind about a patient shows that they had an arm.
        state.recovery.allocated |= {fold(loss.patient) for loss in self.lost if loss.patient}


@register
class WriteOff(Change):
    kind = "write_off"
    since = 2
    after_closing = True

    hashes: list[str]
    reason: str
    #: Those that the lost entries may have handed out.
    kits: list[str] = []

    def needs_format(self) -> int:
        return 3 if self.kits else 2

    def admit(self, state: TrialFacts, format: int) -> None:
        require(set(self.hashes) <= {loss.hash for loss in state.recovery.losses}, "it writes off what was not lost")

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.kits.set_aside(self.kits)
        hashes = set(self.hashes)
        state.recovery.losses = tuple(loss for loss in state.recovery.losses if loss.hash not in hashes)
