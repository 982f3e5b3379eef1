"""The same arms as `Randomiser` gives when it is sent everyone's follow-up before each patient. For simulation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.linalg import Array
from caraway.stats.models.running import FollowedFits, RunningFits


class WholeTimes(NamedTuple):
    """Censored times as they will be in the end, each (B, n). A moment is counted in patients."""

    #: The moment after which each record grows, and the first whole one at which it is complete.
    start: Array
    end: Array
    y: Array
    event: Array
    #: Patients in a unit of time.
    accrual: float


class FollowedRandomiser(LazyRandomiser):
    """Its rows are brought up to date only for an exact fit. Its cohort holds each time as it was first known."""

    _running: FollowedFits | None = None
    _records: WholeTimes
    _now = 0

    def move_to(
        self,
        now: int,
        records: WholeTimes,
        starting: Iterable[tuple[Array, Array]],
        ending: Iterable[tuple[Array, Array]],
    ) -> None:
        """The next moment, by which some records have started and some are complete.

        Each group of them is its replicates and its patients, with no replicate twice.
        """
        self._now = now
        self._records = records
        running = self._running
        if running:
            running.pass_time(1 / records.accrual)
        for at in starting:
            self.respond(*at, (now - records.start[at]) / records.accrual, np.zeros(len(at[0])))
        self.advance(self.everyone)
        if not running:
            return
        for at in ending:
            arm = self.cohort.arm[at]
            which = at[0] * self.model.groups + self.model.group[arm]
            overshoot = (now - records.start[at]) / records.accrual - records.y[at]
            running.change(which, self.model.rows(self.cohort.x[at], arm), -overshoot, records.event[at], starts=False)
        self._stale.reshape(-1)[:] = running.samples.count > 0
        coefficients = running.coefficients().reshape(self.fit_in_use.coefficients.shape)
        np.copyto(self.fit_in_use.coefficients, coefficients, where=self._stale[:, :, None])

    def _start_running(self) -> FollowedFits:
        return FollowedFits(self.samples())

    def _add_rows(self, which: Array, patients: Array, rows: Array, y: Array, extra: Array) -> None:
        Randomiser._add_rows(self, which, patients, rows, y, extra)
        if self._running:
            self._running.change(which, rows, y, extra, starts=True)

    def _refit_exactly(self, running: RunningFits, which: Array) -> None:
        assert isinstance(running, FollowedFits)
        records = self._records
        samples = running.samples
        places = samples.places(which, records.y.shape[1])
        followed = records.end.take(places) > self._now
        so_far = (self._now - records.start.take(places)) / records.accrual
        times = np.where(followed, so_far, records.y.take(places))
        samples.follow_up(which, times, records.event.take(places) * ~followed)
        super()._refit_exactly(running, which)
        running.restart_rates(which, followed)
