"""A simulation study: every design of a scenario under each of its truths, on the same simulated patients."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import NamedTuple

from caraway.errors import Invalid
from caraway.simulation.arrival_checks import check_rate
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.measures import Measures, Targets, measure
from caraway.simulation.parallel import one_thread, spread
from caraway.simulation.population import Population
from caraway.simulation.progress import showing_progress
from caraway.simulation.results import SimulatedTruth, Study
from caraway.simulation.runner import chunks, draw_inputs, new_seed
from caraway.simulation.summary import Summary

#: Called with each finished chunk: the targets, the seed, its replicates, and each design's measures.
Observer = Callable[[Targets, int, range, list[Measures]], None]
EVERY_CORE = -1


class Task(NamedTuple):
    """A chunk of replicates under one truth."""

    population: Population
    targets: Targets
    chunk: range


class _UnderOneTruth:
    """Every design's running summary."""

    def __init__(self, name: str, population: Population, named_in_rows: bool) -> None:
        world = Expectations(population)
        strata = [levels for levels, _ in world.strata]
        label = name if named_in_rows else None
        self.name = name
        self.population = population
        self.targets = Targets(population.scenario, world.truth.theta, Estimands(world), strata, label)
        self._summaries = [Summary(world, self.targets, design) for design in population.scenario.designs]

    def add(self, by_design: list[Measures]) -> None:
        for summary, measures in zip(self._summaries, by_design, strict=True):
            summary.add(measures)

    def result(self) -> SimulatedTruth:
        return SimulatedTruth(self.name, [summary.result() for summary in self._summaries])


@one_thread()
def run_study(
    population: Population,
    replicates: int,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    observe: Observer | None = None,
    progress: bool = False,
) -> Study:
    check_options(replicates, seed, jobs)
    if seed is None:
        seed = new_seed()
    scenario = population.scenario
    for design in scenario.designs:
        # The scenario's patients can stand in for max_patients, but for no other size.
        if design.response.kind.size_field != "max_patients":
            design.check_ready()
    for world in scenario.worlds.values():
        check_rate(world)
    truths = [_UnderOneTruth(name, world, bool(scenario.truths)) for name, world in population.worlds.items()]
    batches = list(product(truths, chunks(scenario.design, scenario.patients, replicates)))
    if len(batches) == 1:
        jobs = 1  # starting workers would cost more than one chunk
    tasks = (Task(truth.population, truth.targets, chunk) for truth, chunk in batches)
    finished = spread(partial(_run, seed), tasks, jobs, scheduler)
    with showing_progress(replicates * len(truths)) if progress else nullcontext(None) as advance:
        for (truth, chunk), by_design in zip(batches, finished, strict=True):
            truth.add(by_design)
            if observe:
                observe(truth.targets, seed, chunk, by_design)
            if advance:
                advance(len(chunk))
    return Study(scenario, seed, replicates, [truth.result() for truth in truths])


def check_options(replicates: int, seed: int | None, jobs: int | None) -> None:
    _check_whole("replicates", replicates, least=1)
    _check_whole("seed", seed, least=0)
    if jobs != EVERY_CORE:
        _check_whole("jobs", jobs, least=1)


def _check_whole(name: str, value: int | None, least: int) -> None:
    if value is not None and (not hasattr(value, "__index__") or value < least):
        raise Invalid.field(name, f"must be a whole number, {least} or more")


def _run(seed: int, task: Task) -> list[Measures]:
    inputs = draw_inputs(task.population, seed, task.chunk)
    return [measure(task.targets, design, inputs) for design in task.population.scenario.designs]
