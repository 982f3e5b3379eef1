"""A simulation study: every design of a scenario, on the same simulated patients."""

from collections.abc import Callable
from functools import partial
from typing import Any

from caraway import __version__
from caraway.errors import Invalid
from caraway.formats.nullable import plain
from caraway.simulation.estimands import Estimands
from caraway.simulation.measures import Measures, Targets, measure
from caraway.simulation.parallel import one_thread, spread
from caraway.simulation.planning import Expectations
from caraway.simulation.population import Population
from caraway.simulation.runner import chunks, draw_inputs, new_seed
from caraway.simulation.summary import Summary
from caraway.simulation.tally import QUANTILES

#: Called with each finished chunk: the targets, the seed, its replicates, and each design's measures.
Observer = Callable[[Targets, int, range, list[Measures]], None]


def _run_chunk(population: Population, targets: Targets, seed: int, chunk: range) -> tuple[range, list[Measures]]:
    inputs = draw_inputs(population, seed, chunk)
    return chunk, [measure(targets, design, inputs) for design in population.scenario.designs]


@one_thread()
def run_study(
    population: Population,
    replicates: int,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    observe: Observer | None = None,
) -> dict[str, Any]:
    for name, value, least in (
        ("replicates", replicates, 1),
        ("seed", seed, 0),
        ("jobs", jobs if jobs != -1 else 1, 1),
    ):
        if value is not None and (not hasattr(value, "__index__") or value < least):
            raise Invalid.field(name, f"must be a whole number, {least} or more")
    scenario, world, seed = population.scenario, Expectations(population), new_seed() if seed is None else seed
    targets = Targets(scenario, world.truth.theta, Estimands(world), [levels for levels, _ in world.strata])
    summaries = [Summary(world, targets, design) for design in scenario.designs]
    batches = partial(chunks, scenario.design, scenario.patients, replicates)
    if len(next(batches())) == replicates:
        jobs = 1  # starting workers would cost more than the one chunk
    for chunk, results in spread(partial(_run_chunk, population, targets, seed), batches(), jobs, scheduler):
        for summary, measures in zip(summaries, results, strict=True):
            summary.add(measures)
        if observe:
            observe(targets, seed, chunk, results)
    first, *others = (summary.result() for summary in summaries)
    about = {"version": __version__, "seed": seed, "replicates": replicates, "patients": scenario.patients}
    return plain({**about, "arms": scenario.design.arms, "quantile_levels": QUANTILES, **first, "alternatives": others})
