"""Simulating candidates, and keeping count of how each has done."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from caraway.design import Design
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.measures import Targets
from caraway.simulation.parallel import spread
from caraway.simulation.population import Population
from caraway.simulation.runner import chunks, draw_inputs
from caraway.simulation.tuning.candidates import Candidate, resized
from caraway.simulation.tuning.figures import FIGURES, figures_of
from caraway.simulation.tuning.nulls import changed
from caraway.stats.linalg import Array

#: Designs that share a task share its drawn patients. More would leave cores idle at the end of a round.
DESIGNS_IN_A_TASK = 2


class Estimate(NamedTuple):
    mean: float
    mc_error: float

    def moved(self, errors: float) -> float:
        return self.mean + errors * self.mc_error


@dataclass
class Score:
    """One candidate's trials in one world. Trial i of every candidate has the same patients."""

    #: (trials, FIGURES).
    values: Array = field(default_factory=lambda: np.empty((0, len(FIGURES))))

    @property
    def trials(self) -> int:
        return len(self.values)

    def column(self, figure: str) -> Array:
        return self.values[:, FIGURES.index(figure)]

    def __getitem__(self, figure: str) -> Estimate:
        return estimate_of(self.column(figure))

    @property
    def power(self) -> Estimate:
        """Its error is not 0 even if every trial agrees, or a few trials would pass for certainty."""
        found = self.column("finding").sum()
        smoothed = (found + 1) / (self.trials + 2)
        return Estimate(float(found / self.trials), math.sqrt(smoothed * (1 - smoothed) / self.trials))


def estimate_of(values: Array) -> Estimate:
    return Estimate(float(values.mean()), float(values.std() / math.sqrt(len(values))))


class _Task(NamedTuple):
    population: Population
    targets: Targets
    designs: list[Design]
    chunk: range


def _run(seed: int, task: _Task) -> list[Array]:
    inputs = draw_inputs(task.population, seed, task.chunk)
    return [figures_of(task.targets, design, inputs) for design in task.designs]


class Machines(NamedTuple):
    """Where trials run, and whom to tell of each number that has been finished."""

    jobs: int | None
    scheduler: str | None
    advance: Callable[[int], None]


class Bench:
    """One world, and one stream of simulated patients that starts at the trial `first`."""

    def __init__(
        self, population: Population, changes: dict[str, Any], seed: int, first: int, machines: Machines
    ) -> None:
        self._population = population
        self._changes = changes
        self._seed = seed
        self._first = first
        self._machines = machines
        self._by_size: dict[int, tuple[Population, Targets]] = {}
        self.scores: dict[Candidate, Score] = {}

    def world(self, patients: int) -> tuple[Population, Targets]:
        if patients not in self._by_size:
            base = self._population.scenario
            design = resized(base, base.design, patients)
            scenario = changed(base, design=design, patients=patients, **self._changes)
            population = Population(scenario, self._population.table)
            expectations = Expectations(population)
            targets = Targets(scenario, expectations.truth.theta, Estimands(expectations), strata=[])
            self._by_size[patients] = (population, targets)
        return self._by_size[patients]

    def bring_up_to(self, candidates: Iterable[Candidate], trials: int) -> None:
        """Simulate what each lacks of so many trials."""
        alike: dict[tuple[int, int], list[Candidate]] = {}
        for candidate in dict.fromkeys(candidates):
            done = self.scores.setdefault(candidate, Score()).trials
            if done < trials:
                alike.setdefault((candidate.patients, done), []).append(candidate)
        batches = [batch for (_, done), group in alike.items() for batch in self._batches(group, done, trials)]
        tasks = (
            _Task(*self.world(group[0].patients), [candidate.design for candidate in group], chunk)
            for group, chunk in batches
        )
        jobs, scheduler, advance = self._machines
        finished = spread(partial(_run, self._seed), tasks, jobs, scheduler)
        for (group, chunk), results in zip(batches, finished, strict=True):
            for candidate, values in zip(group, results, strict=True):
                score = self.scores[candidate]
                score.values = np.vstack([score.values, values])
            advance(len(group) * len(chunk))

    def _batches(self, group: Sequence[Candidate], done: int, trials: int) -> list[tuple[Sequence[Candidate], range]]:
        start = self._first + done
        return [
            (group[place : place + DESIGNS_IN_A_TASK], range(start + chunk.start, start + chunk.stop))
            for chunk in chunks(group[0].design, group[0].patients, trials - done)
            for place in range(0, len(group), DESIGNS_IN_A_TASK)
        ]
