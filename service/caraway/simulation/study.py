"""A simulation study: every design of a scenario under each of its truths, on the same simulated patients."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from caraway import __version__
from caraway.errors import Invalid
from caraway.formats.nullable import plain
from caraway.simulation.estimands import Estimands
from caraway.simulation.measures import Measures, Targets, measure
from caraway.simulation.parallel import one_thread, spread
from caraway.simulation.population import Population
from caraway.simulation.progress import showing_progress
from caraway.simulation.runner import chunks, draw_inputs, new_seed
from caraway.simulation.summary import Summary
from caraway.simulation.tally import QUANTILES
from caraway.simulation.theory import Expectations

#: Called with each finished chunk: the targets, the seed, its replicates, and each design's measures.
Observer = Callable[[Targets, int, range, list[Measures]], None]


class Task(NamedTuple):
    """A chunk of replicates under one truth."""

    population: Population
    targets: Targets
    chunk: range


def _run(seed: int, task: Task) -> list[Measures]:
    inputs = draw_inputs(task.population, seed, task.chunk)
    return [measure(task.targets, design, inputs) for design in task.population.scenario.designs]


@one_thread()
def run_study(
    population: Population,
    replicates: int,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    observe: Observer | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    for name, value, least in (
        ("replicates", replicates, 1),
        ("seed", seed, 0),
        ("jobs", jobs if jobs != -1 else 1, 1),
    ):
        if value is not None and (not hasattr(value, "__index__") or value < least):
            raise Invalid.field(name, f"must be a whole number, {least} or more")
    scenario = population.scenario
    seed = new_seed() if seed is None else seed
    for design in scenario.designs:
        if design.censored:
            design.check_ready()
    summaries: dict[str, list[Summary]] = {}
    for name, each in population.worlds.items():
        world = Expectations(each)
        strata = [levels for levels, _ in world.strata]
        label = name if scenario.truths else None
        targets = Targets(each.scenario, world.truth.theta, Estimands(world), strata, label)
        summaries[name] = [Summary(world, targets, design) for design in scenario.designs]
    batches = list(product(summaries, chunks(scenario.design, scenario.patients, replicates)))
    tasks = (Task(population.worlds[name], summaries[name][0].targets, chunk) for name, chunk in batches)
    # Starting workers would cost more than one chunk.
    finished = spread(partial(_run, seed), tasks, jobs if batches[1:] else 1, scheduler)
    with showing_progress(replicates * len(summaries)) if progress else nullcontext(None) as advance:
        for (name, chunk), results in zip(batches, finished, strict=True):
            for summary, measures in zip(summaries[name], results, strict=True):
                summary.add(measures)
            if observe:
                observe(summaries[name][0].targets, seed, chunk, results)
            if advance:
                advance(len(chunk))
    first, *others = (_under_one_truth(*each) for each in summaries.items())
    about = {"version": __version__, "seed": seed, "replicates": replicates, "patients": scenario.patients}
    about |= {"arms": scenario.design.arms, "quantile_levels": QUANTILES}
    return plain({**about, **first, "truths": others, "scenario": scenario.assumptions()})


def _under_one_truth(name: str, summaries: list[Summary]) -> dict[str, Any]:
    first, *others = (summary.result() for summary in summaries)
    return {**first, "truth_name": name, "alternatives": others}
