"""The re-randomisation test: run a trial's design again with fresh draws, on its own patients and responses.

It tests that no patient's response depends on the arm, and stays valid however responses drift over time.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from caraway.design import Design
from caraway.design.hypotheses import questions_of
from caraway.errors import Invalid, NotRerandomisable
from caraway.ledger.entry import Entry
from caraway.ledger.kinds import Refitting
from caraway.ledger.state import begin
from caraway.simulation.runner import chunks, stream
from caraway.stats.allocation.randomiser import Randomiser, choose
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array

MAX_REPLICATES = 20_000
#: In the units of `Recording.check_size`: some ten minutes of one core.
MAX_WORK = 1e11


class Enrolling(NamedTuple):
    x: Array  # (1, d)
    levels: Array  # (1, F)
    barred: int


class Responding(NamedTuple):
    patient: Array  # (1,)
    y: Array
    extra: Array


class Revising(NamedTuple):
    patients: Array
    y: Array | None
    extra: Array | None


class Correcting(NamedTuple):
    patient: int
    x: Array
    levels: Array


class Advancing(NamedTuple):
    responses: int


#: What a trial did that no draw decided.
RecordedStep = Enrolling | Responding | Revising | Correcting | Advancing


class Recorder(Randomiser):
    """Notes what the ledger's replay asks of it, so that the test need not interpret the ledger a second way."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.steps: list[RecordedStep] = []

    def enrol_many(
        self,
        x: Array,
        levels: Array,
        arm: Array,
        probabilities: Array,
        block_draw: Array,
        adaptive: Array,
        barred: Array | None = None,
    ) -> None:
        for index in range(x.shape[1]):
            self.steps.append(Enrolling(x[:, index], levels[:, index], 0 if barred is None else barred[0, index]))
        super().enrol_many(x, levels, arm, probabilities, block_draw, adaptive, barred)

    def respond(self, replicates: Array, patients: Array, y: Array, extra: Array) -> None:
        self.steps.append(Responding(patients, y, extra))
        super().respond(replicates, patients, y, extra)

    def revise(self, patients: Array, y: Array | None, extra: Array | None = None) -> None:
        self.steps.append(Revising(patients, y, extra))
        super().revise(patients, y, extra)

    def correct(self, patient: int, x: Array, levels: Array) -> None:
        self.steps.append(Correcting(patient, x, levels))
        super().correct(patient, x, levels)


@dataclass(frozen=True)
class Recording:
    design: Design
    dropped: list[str]
    position: int
    cohort: Cohort
    steps: list[RecordedStep]
    #: What the comparisons count of `cohort`, if not all that it holds.
    counted: Cohort | None = None

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> "Recording":
        rest = iter(entries)
        state = begin(next(rest), Recorder)
        recorder = state.caught_up_randomiser()
        phases = state.patients.phases
        assert isinstance(recorder, Recorder)
        for entry in rest:
            change = state.apply(entry)
            state.caught_up_randomiser()  # entry by entry, so that the steps keep the ledger's order
            if isinstance(change, Refitting):
                recorder.steps.append(Advancing(change.response_count(state.patients.steering_outcome)))
        conduct = state.conduct
        reasons = {
            "Patients were imported, and this design did not allocate them.": phases["imported"],
            "Patients were allocated by hand, and not by this design.": phases["manual"],
            "An amendment changed the allocation, and may not have been made under other draws.": conduct.rule_changes,
            "Amendments left an arm open in no subgroup, and a replay would wait for its responses.": (
                conduct.openings.open_arms != conduct.openings.arms_in(None)
            ),
            "Another outcome steers the allocation, and would not have been the same on other arms.": (
                state.design.allocation.outcome
            ),
            "There are no responses to test.": not recorder.responded.any(),
        }
        for reason, holds in reasons.items():
            if holds:
                raise NotRerandomisable(reason)
        return cls(state.design, conduct.dropped, state.head.position, recorder.cohort.copy(), recorder.steps)

    def counting(self, counted: Cohort) -> "Recording":
        if not counted.responded.any():
            raise NotRerandomisable("No response is counted yet, as none is past the window or the visit gap.")
        return replace(self, counted=counted)

    def as_counted(self, trials: Cohort) -> Cohort:
        """These trials' arms and chances, with the covariates and responses that the comparisons count."""
        counted = self.counted
        if counted is None:
            return trials
        names = ("x", "levels", "y", "extra", "responded")
        columns = {name: getattr(counted, name).repeat(trials.replicates, axis=0) for name in names}
        return trials.seen_with(**columns, chance=trials.chance * counted.patients[..., None])

    def check_size(self, replicates: int) -> None:
        most = min(MAX_REPLICATES, int(MAX_WORK / self._work()))
        if replicates > most:
            raise Invalid.field("replicates", f"must be at most {most} for a trial of this size")

    def _work(self) -> float:
        """A rough cost of one replicate: each patient's allocation, and their part in every pass over the data."""
        n = self.cohort.size
        settings = self.design.allocation
        refits = 0.0
        if settings.update_every:
            refits = sum(isinstance(step, Advancing) for step in self.steps) / settings.update_every
        reloads = sum(isinstance(step, Revising | Correcting) for step in self.steps) if refits else 0
        scans = n if settings.gamma or settings.rule in ("minimisation", "atkinson", "urn") else 0
        integrating = 300 * len(self.design.arms) ** 2 if settings.rule == "thompson" else 0
        passes = refits + 4 * (reloads + scans)
        return n * (500 + integrating + self.design.model.parameters * passes)

    @np.errstate(all="ignore")
    def rerun(self, draws: Array) -> Cohort:
        """The trials that draws (B, 2, n) give: for each patient, one for the arm and one for a block's size."""
        design = self.design
        size = len(draws)
        trials = Randomiser(design.model, design.rule(self.dropped), design.burn_in or 0, size, self.cohort.size)
        for step in self.steps:
            if isinstance(step, Enrolling):
                _enrol(trials, step, draws[:, :, trials.cohort.size])
            elif isinstance(step, Responding):
                trials.respond(trials.everyone, step.patient.repeat(size), step.y.repeat(size), step.extra.repeat(size))
            elif isinstance(step, Advancing):
                trials.advance(trials.everyone, step.responses)
            elif isinstance(step, Revising):
                trials.revise(step.patients, step.y, step.extra)
            else:
                trials.correct(step.patient, step.x, step.levels)
        trials.cohort.subgroup[:] = self.cohort.subgroup
        return trials.cohort


def _enrol(trials: Randomiser, patient: Enrolling, draws: Array) -> None:
    """The same patient in each of B trials, with draws (B, 2)."""
    size = len(draws)
    x = patient.x.repeat(size, axis=0)
    levels = patient.levels.repeat(size, axis=0)
    barred = np.full(size, patient.barred) if patient.barred else None
    arm_draw, block_draw = draws.T
    probabilities, _ = trials.probabilities(x, levels, barred)
    trials.enrol(x, levels, choose(probabilities, arm_draw), probabilities, block_draw, barred)


def p_values(observed: Array, replicated: Array) -> Array:
    """(1 + #{r: |z_r| ≥ |z|})/(1 + R), for the observed z (…) and the replicates' z_r (R, …).

    The trial itself counts as one replicate, which makes the test exact. A replicate with no z counts as 0.
    """
    extreme = np.abs(np.nan_to_num(replicated)) >= np.abs(observed) * (1 - 1e-9)
    return np.where(np.isnan(observed), np.nan, (1 + extreme.sum(axis=0)) / (1 + len(replicated)))


def run_test(recording: Recording, replicates: int, seed: int) -> tuple[Array, Array]:
    """The observed z and its p-value, for each of the design's hypotheses."""
    design = recording.design
    n = recording.cohort.size
    statistic = design.monitoring.statistic
    questions = questions_of(design.hypotheses)
    replicated = []
    for chunk in chunks(design, n, replicates):
        draws = np.stack([stream(seed, replicate).random((2, n)) for replicate in chunk])
        trials = recording.as_counted(recording.rerun(draws))
        replicated.append(design.evidence(trials).about(questions).z(statistic))
    observed = design.evidence(recording.as_counted(recording.cohort)).about(questions).z(statistic)[0]
    return observed, p_values(observed, np.concatenate(replicated))
