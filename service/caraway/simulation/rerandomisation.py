"""The re-randomisation test: run a trial's design again with fresh draws, on its own patients and responses.

It tests that no patient's response depends on the arm, and stays valid however responses drift over time.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from caraway.design import Design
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


class Recorder(Randomiser):
    """Notes what the ledger's replay asks of it, so that the test need not interpret the ledger a second way."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.steps: list[tuple[Any, ...]] = []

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
        self.steps += [
            ("enrol", x[:, index], levels[:, index], 0 if barred is None else barred[0, index])
            for index in range(x.shape[1])
        ]
        super().enrol_many(x, levels, arm, probabilities, block_draw, adaptive, barred)

    def respond(self, replicates: Array, patients: Array, y: Array, extra: Array) -> None:
        self.steps.append(("respond", patients, y, extra))
        super().respond(replicates, patients, y, extra)

    def revise(self, patients: Array, y: Array | None, extra: Array | None = None) -> None:
        self.steps.append(("revise", patients, y, extra))
        super().revise(patients, y, extra)

    def correct(self, patient: int, x: Array, levels: Array) -> None:
        self.steps.append(("correct", patient, x, levels))
        super().correct(patient, x, levels)


@dataclass(frozen=True)
class Recording:
    design: Design
    dropped: list[str]
    position: int
    cohort: Cohort
    steps: list[tuple[Any, ...]]

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> "Recording":
        rest = iter(entries)
        state = begin(next(rest), Recorder)
        recorder = state.randomiser
        phases = state.patients.phases
        assert isinstance(recorder, Recorder)
        for entry in rest:
            change = state.apply(entry)
            _ = state.randomiser
            if isinstance(change, Refitting):
                recorder.steps.append(("advance", change.response_count()))
        conduct = state.conduct
        reasons = {
            "Patients were imported, and this design did not allocate them.": phases["imported"],
            "Patients were allocated by hand, and not by this design.": phases["manual"],
            "An amendment changed the allocation, and may not have been made under other draws.": conduct.rule_changes,
            "There are no responses to test.": not recorder.responded.any(),
        }
        for reason, holds in reasons.items():
            if holds:
                raise NotRerandomisable(reason)
        return cls(state.design, conduct.dropped, state.head.position, recorder.cohort.copy(), recorder.steps)

    def check_size(self, replicates: int) -> None:
        n = self.cohort.size
        settings = self.design.allocation
        refits = (
            sum(step[0] == "advance" for step in self.steps) / settings.update_every if settings.update_every else 0
        )
        reloads = sum(step[0] in ("revise", "correct") for step in self.steps) if refits else 0
        scans = n * (bool(settings.gamma) or settings.rule in ("minimisation", "atkinson", "urn"))
        integrating = 300 * len(self.design.arms) ** 2 * (settings.rule == "thompson")
        work = n * (500 + integrating + self.design.model.parameters * (refits + 4 * (reloads + scans)))
        most = min(MAX_REPLICATES, int(MAX_WORK / work))
        if replicates > most:
            raise Invalid.field("replicates", f"must be at most {most} for a trial of this size")

    @np.errstate(all="ignore")
    def rerun(self, draws: Array) -> Cohort:
        """The trials that draws (B, 2, n) give: for each patient, one for the arm and one for a block's size."""
        design = self.design
        size = len(draws)
        trials = Randomiser(design.model, design.rule(self.dropped), design.burn_in or 0, size, self.cohort.size)
        for name, *arguments in self.steps:
            if name == "enrol":
                x, levels = (np.repeat(each, size, axis=0) for each in arguments[:2])
                barred = np.full(size, arguments[2]) if arguments[2] else None
                draw, block_draw = draws[:, :, trials.cohort.size].T
                probabilities = trials.probabilities(x, levels, barred)[0]
                trials.enrol(x, levels, choose(probabilities, draw), probabilities, block_draw, barred)
            elif name == "respond":
                trials.respond(trials.everyone, *(np.repeat(each, size) for each in arguments))
            elif name == "advance":
                trials.advance(trials.everyone, *arguments)
            else:
                getattr(trials, name)(*arguments)
        return trials.cohort


def p_values(observed: Array, replicated: Array) -> Array:
    """(1 + replicates at least as extreme)/(1 + replicates), over the first axis of `replicated`. No z counts as 0."""
    extreme = np.abs(np.nan_to_num(replicated)) >= np.abs(observed) * (1 - 1e-9)
    return np.where(np.isnan(observed), np.nan, (1 + extreme.sum(axis=0)) / (1 + len(replicated)))


def run_test(recording: Recording, replicates: int, seed: int) -> tuple[Array, Array]:
    """The observed z and its p-value, for each later arm against the control."""
    design = recording.design
    n = recording.cohort.size
    statistic = design.monitoring.statistic
    replicated = []
    for chunk in chunks(design, n, replicates):
        draws = np.stack([stream(seed, replicate).random((2, n)) for replicate in chunk])
        replicated.append(design.evidence(recording.rerun(draws)).z(statistic))
    observed = design.evidence(recording.cohort).z(statistic)[0]
    return observed, p_values(observed, np.concatenate(replicated))
