"""What sites send a simulated trial's randomiser between one patient and the next."""

from collections.abc import Iterator

import numpy as np

from caraway.design import Design
from caraway.simulation.inputs import NEVER, Inputs
from caraway.simulation.late_covariates import are_filled_in, corrected
from caraway.simulation.timeline import follow_up_at
from caraway.stats.allocation.followed import FollowedRandomiser, WholeTimes
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.linalg import Array

#: Responses that come in together, as their replicates and their patients. No replicate is there twice.
Delivery = tuple[Array, Array]


class Deliveries:
    """Of the responses to the outcome that steers."""

    def __init__(self, design: Design, inputs: Inputs, randomiser: Randomiser) -> None:
        outcome = design.allocation.outcome
        self.inputs = inputs
        self.randomiser = randomiser
        self.scenario = inputs.population.scenario.of_outcome(outcome)
        self.in_calendar_time = bool(self.scenario.patients_per_unit)
        self.potential = inputs.responses(outcome)
        #: On the arms that were given, each (B, n).
        self.y = np.ones(inputs.draw.shape)
        self.extra = np.ones(inputs.draw.shape)
        self.arrival = self.potential.arrival
        #: Under a rule that ignores responses, they can all wait until the end.
        self._heeded = isinstance(randomiser.rule, AdaptiveRule) or bool(self.scenario.filled_in)
        self._schedule = None
        if self.arrival.ndim == 3:
            self.arrival = np.full(inputs.draw.shape, NEVER)
        elif not self.scenario.visit_days:
            self._schedule = _arrivals(self.arrival)
        self._records = None
        if isinstance(randomiser, FollowedRandomiser):
            start = np.zeros_like(self.y)
            end = np.zeros_like(self.y)
            self._records = WholeTimes(start, end, self.y, self.extra, self.scenario.patients_per_unit or 0.0)

    def send_after(self, patient: int, arm: Array) -> None:
        """Once this patient has been given the `arm` (B,)."""
        randomiser = self.randomiser
        given = (randomiser.everyone, patient, arm)
        self.y[:, patient] = self.potential.y[given]
        self.extra[:, patient] = self.potential.extra[given]
        if self.potential.arrival.ndim == 3:
            self.arrival[:, patient] = self.potential.arrival[given]
        if not self._heeded:
            return
        if self._records:
            self._pass_time(patient, self._records)
            return
        if self.in_calendar_time:
            self._bring_up_to_date(patient + 1)
            return
        for delivery in self._due_after(patient):
            if self.scenario.filled_in:
                self._fill_in(delivery)
            randomiser.respond(*delivery, self.y[delivery], self.extra[delivery])
            randomiser.advance(delivery[0])

    def _due_after(self, patient: int) -> list[Delivery]:
        return next(self._schedule) if self._schedule else _in_turns(self.arrival[:, : patient + 1] == patient)

    def _pass_time(self, patient: int, records: WholeTimes) -> None:
        """What `_bring_up_to_date` does, by telling only of the records that start or end."""
        assert isinstance(self.randomiser, FollowedRandomiser)
        now = patient + 1
        start = self.arrival[:, patient]
        records.start[:, patient] = start
        records.end[:, patient] = np.maximum(np.ceil(start + self.y[:, patient] * records.accrual), start + 1.0)
        self.randomiser.move_to(now, records, self._due_after(patient), _in_turns(records.end[:, :now] == now))

    def in_time(self) -> Array:
        """How many responses (B,) came before enrolment ended."""
        if self._heeded:
            return self.randomiser.responded.sum(axis=1)
        return (self.arrival < self.arrival.shape[1] - 1).sum(axis=1)

    def send_the_rest(self) -> None:
        """No allocation is left for them to steer, so they go straight into the data."""
        cohort = self.randomiser.cohort
        cohort.responded[:] = self.arrival != NEVER
        np.copyto(cohort.y, self.y, where=cohort.responded)
        np.copyto(cohort.extra, self.extra, where=cohort.responded)
        if self.scenario.filled_in:
            self._fill_in(np.nonzero(cohort.responded))

    def _fill_in(self, patients: tuple[Array, ...]) -> None:
        """No fit has these patients yet, so none need be made again."""
        inputs = self.inputs
        cohort = self.randomiser.cohort
        filled = are_filled_in(self.scenario, inputs.fill_draw[patients], cohort.arm[patients], self.y[patients])
        now = corrected(self.scenario, inputs.true_covariates.at(patients), inputs.as_randomised.at(patients), filled)
        cohort.x[patients], cohort.levels[patients] = now
        cohort.corrections += 1

    def _bring_up_to_date(self, now: int) -> None:
        """One batch of everyone's follow-up."""
        randomiser = self.randomiser
        cohort = randomiser.cohort
        so_far = (values[:, :now] for values in (self.arrival, self.y, self.extra))
        has_news, y, event = follow_up_at(now, self.scenario, cohort.arm, *so_far)
        changes = randomiser.follow_up(y, event)
        for delivery in next(self._schedule) if self._schedule else _in_turns(has_news & ~cohort.responded):
            randomiser.respond(*delivery, y[delivery], event[delivery])
            changes[delivery[0]] += 1
        changed = np.flatnonzero(changes)
        randomiser.advance(changed, changes[changed])


def _in_turns(due: Array) -> list[Delivery]:
    """The responses that are `due` (B, n): each replicate's first, then its second, and so on."""
    replicates, patients = np.divmod(np.flatnonzero(due), due.shape[1])
    turn = np.arange(len(replicates)) - np.searchsorted(replicates, replicates)
    return [(replicates[turn == each], patients[turn == each]) for each in range(turn.max(initial=-1) + 1)]


def _arrivals(arrival: Array) -> Iterator[list[Delivery]]:
    """After each patient, the responses that come in before the next, from `arrival` (B, n).

    A step's first delivery holds each replicate's first response of that step, its second their second, and so on.
    One sort by (step, turn) lays them all out, so the loop has only to slice.
    """
    n = arrival.shape[1]
    delays = (arrival - np.arange(n))[arrival < n - 1]
    if len(delays) and delays.min() == delays.max():
        yield from _after_one_delay(arrival, delays[0])
        return
    order = np.argsort(arrival, axis=1, kind="stable")
    when = np.take_along_axis(arrival, order, axis=1)
    opens_step = np.diff(when, prepend=-1) > 0
    first_of_step = np.maximum.accumulate(np.where(opens_step, np.arange(n), 0), axis=1)
    replicate, rank = np.nonzero(when < n - 1)
    turn = rank - first_of_step[replicate, rank]
    key = when[replicate, rank] * n + turn
    by_key = np.argsort(key, kind="stable")
    patient = order[replicate, rank][by_key]
    replicate = replicate[by_key]
    key = key[by_key]
    # Delivery j is edges[j]:edges[j + 1], and step i has the deliveries steps[i]:steps[i + 1].
    edges = np.r_[np.flatnonzero(np.diff(key, prepend=-1)), len(key)]
    steps = np.searchsorted(key[edges[:-1]], np.arange(n + 1) * n)
    for step in range(n):
        spans = [slice(edges[index], edges[index + 1]) for index in range(steps[step], steps[step + 1])]
        yield [(replicate[span], patient[span]) for span in spans]


def _after_one_delay(arrival: Array, delay: int) -> Iterator[list[Delivery]]:
    """The same where every response that comes in time is equally late, and so no step has two from a replicate."""
    n = arrival.shape[1]
    in_time = (arrival < n - 1).T.copy()
    yield from [[]] * delay
    for patient in range(n - delay):
        replicates = np.flatnonzero(in_time[patient])
        yield [(replicates, np.full(len(replicates), patient))] if len(replicates) else []
