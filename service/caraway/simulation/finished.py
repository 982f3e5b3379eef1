"""Simulated trials that have run to their end, to be analysed in parts or run again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from caraway.simulation.inputs import Inputs
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array, some
from caraway.stats.models.model import Fit

#: About how many patients are analysed at a time, so that their arrays stay in the processor's cache.
PATIENTS_IN_A_PART = 60_000


@dataclass(frozen=True)
class Finished:
    """After the last response."""

    #: With the outcome that steers, and the last fit that was made of it.
    steering: Cohort
    fit: Fit
    #: With the primary outcome, as the comparisons take it.
    cohort: Cohort
    #: How many came before enrolment ended, (B,).
    responses_in_time: Array
    phase: Array  # (B, n)
    used_firth: Array  # (B, n)
    #: (n, K, B) each patient's η by the fit from before their draw, if the design `learns_a_rule`.
    predictors: Array | None


@dataclass(frozen=True)
class Trials(Finished):
    """A whole batch. Enrolling is quickest in a large one, but analysing is not."""

    randomiser: Randomiser

    def in_parts(self, inputs: Inputs) -> Iterator[tuple[Inputs, Finished]]:
        size, n = self.phase.shape
        parts = min(size, max(1, round(size * n / PATIENTS_IN_A_PART)))
        for part in range(parts):
            own = slice(size * part // parts, size * (part + 1) // parts)
            finished = Finished(
                steering=self.steering.of(own),
                fit=self.fit.of(own),
                cohort=self.cohort.of(own),
                responses_in_time=self.responses_in_time[own],
                phase=self.phase[own],
                used_firth=self.used_firth[own],
                predictors=None if self.predictors is None else self.predictors[:, :, own],
            )
            yield inputs.take(own), finished


class Replay:
    """Some `replicates` of `earlier` trials, which are run again and are the same for their first `until` patients."""

    def __init__(self, earlier: Trials, replicates: Array, until: Array) -> None:
        self.earlier = earlier
        self.replicates = replicates
        self.until = until
        self.arm = earlier.cohort.arm[replicates].astype(int)
        self.chance = earlier.cohort.chance[replicates]

    def over(self, patient: int, probabilities: Array, arm: Array) -> tuple[Array, Array]:
        """New probabilities (B, K) and arms (B,), but the earlier ones in the trials that are still the same."""
        same = patient < self.until
        if not some(same):
            return probabilities, arm
        return np.where(same[:, None], self.chance[:, patient], probabilities), np.where(
            same, self.arm[:, patient], arm
        )

    def fill_in(self, phase: Array, used_firth: Array, predictors: Array | None) -> None:
        """What was noted of those patients the first time."""
        earlier = self.earlier
        same = np.arange(phase.shape[1]) < self.until[:, None]
        np.copyto(phase, earlier.phase[self.replicates], where=same)
        np.copyto(used_firth, earlier.used_firth[self.replicates], where=same)
        if predictors is not None and earlier.predictors is not None:
            np.copyto(predictors, earlier.predictors[:, :, self.replicates], where=same.T[:, None])
