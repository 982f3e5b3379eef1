"""The same probabilities as `Randomiser` gives, from running totals in place of rows. For simulation."""

import numpy as np

from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.allocation.rules import Rule
from caraway.stats.linalg import Array, some
from caraway.stats.models.totals import Totals


class TalliedRandomiser(Randomiser):
    """Responses may only be added."""

    def __init__(self, totals: Totals, rule: Rule, burn_in: int, replicates: int, capacity: int) -> None:
        super().__init__(totals.model, rule, burn_in, replicates, capacity)
        self._totals = totals
        #: The samples whose last fit the totals could not give, (S,).
        self._need_rows = np.zeros(self._stale.size, bool)

    def _add_rows(self, which: Array, patients: Array, rows: Array, y: Array, extra: Array) -> None:
        super()._add_rows(which, patients, rows, y, extra)
        self._totals.add(which, rows, y)

    def _refit(self, which: Array) -> None:
        left_over = self._totals.refit(self.fit, which)
        self._need_rows[which] = left_over
        if some(left_over):
            super()._refit(which[left_over])
        elif not some(self._need_rows):
            self._samples = None  # so that responses need not be added to them
