"""Which recorded fit steers allocation."""

from msgspec import Struct

from caraway.ledger.fits import Record
from caraway.ledger.parts.conduct import Conduct
from caraway.ledger.parts.patients import Patients


class Steering(Struct):
    fit: Record | None = None
    #: It lags behind `fit` when `update_every` is above 1.
    fit_in_use: Record | None = None
    #: Whether the burn-in is over.
    adaptive: bool = False
    #: Responses until allocation takes a new fit.
    wait: int = 0

    def advance(self, conduct: Conduct, patients: Patients, responses: int) -> None:
        """`Randomiser.advance` for one trial whose fits are on record. Arrays would be most of a load's time."""
        design = conduct.design
        if not design.adapts:
            return
        if not self.adaptive:
            arms = set(design.first_arms) - set(conduct.dropped) or set(design.arms) - set(conduct.dropped)
            fewest = min(patients.responded[arm] for arm in arms)
            self.adaptive = fewest >= (design.burn_in or 0)
        if self.adaptive and design.allocation.update_every:
            self.wait -= responses
            if self.wait <= 0:
                self.fit_in_use = self.fit
                self.wait = design.allocation.update_every
