"""Which recorded fit steers allocation."""

from typing import cast

from msgspec import Struct

from caraway.errors import UnknownFormat
from caraway.ledger.fits import ABRIDGED_SINCE, Record, Written, is_abridged, is_large
from caraway.ledger.parts.conduct import Conduct
from caraway.ledger.parts.patients import Patients
from caraway.stats.allocation.schedule import awaited_arms, burn_in_is_over, count_down


class Steering(Struct):
    fit: Record | None = None
    #: It lags behind `fit` when `update_every` is above 1.
    fit_in_use: Record | None = None
    #: Whether the burn-in is over.
    adaptive: bool = False
    #: Responses until allocation takes a new fit.
    wait: int = 0
    #: For each model of those two fits, the position of the latest entry that has it written out.
    holders: tuple[int, ...] = ()
    holders_in_use: tuple[int, ...] = ()

    def abridge(self, refit: Record, format: int) -> Written:
        """A new fit as the next entry is to have it."""
        if format < ABRIDGED_SINCE or self.fit is None or not is_large(refit):
            return refit
        pairs = zip(refit, self.fit, self.holders, strict=False)
        of_added_arms = refit[len(self.fit) :]
        return [*(holder if new == old else new for new, old, holder in pairs), *of_added_arms]

    def cite_fit_in_use(self, format: int) -> Written | None:
        """As an allocation is to have it."""
        if format >= ABRIDGED_SINCE and self.fit_in_use and is_large(self.fit_in_use):
            return list(self.holders_in_use)
        return self.fit_in_use

    def allocating_fit(self, written: Written) -> Record:
        """An allocation's fit in full."""
        return _in_full(written, self.fit_in_use, self.holders_in_use)

    def refit_in_full(self, written: Written) -> Record:
        """The next entry's."""
        return _in_full(written, self.fit, self.holders)

    def take(self, written: Written, position: int) -> None:
        """Take the refit that the entry at a position has."""
        self.fit = self.refit_in_full(written)
        self.holders = tuple([model if isinstance(model, int) else position for model in written])

    def advance(self, conduct: Conduct, patients: Patients, responses: int) -> None:
        """After so many new responses: end the burn-in if it is over, and take the latest fit if one is due."""
        design = conduct.design
        if not self.adaptive and design.adapts:
            open_arms = conduct.openings.open_arms
            responded = [patients.responded[arm] for arm in awaited_arms(open_arms, design.first_arms)]
            self.adaptive = burn_in_is_over(responded, design.burn_in or 0)
        update_every = design.allocation.update_every
        if self.adaptive and update_every:
            due, self.wait = count_down(self.wait, responses, update_every)
            if due:
                self.fit_in_use = self.fit
                self.holders_in_use = self.holders


def _in_full(written: Written, standing: Record | None, holders: tuple[int, ...]) -> Record:
    """An entry may refer only to the models that stand, so no earlier one need be kept."""
    if not is_abridged(written):
        return cast(Record, written)
    record = []
    for group, model in enumerate(written):
        if not isinstance(model, int):
            record.append(model)
        elif standing and group < len(holders) and model == holders[group]:
            record.append(standing[group])
        else:
            raise UnknownFormat(f"A fit refers to entry {model}, which does not hold the model in force.")
    return record
