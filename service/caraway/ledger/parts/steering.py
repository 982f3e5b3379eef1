"""Which recorded fit steers allocation."""

from msgspec import Struct

from caraway.ledger.fits import Record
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
