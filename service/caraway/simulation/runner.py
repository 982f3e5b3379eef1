"""Run a batch of simulated trials."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from caraway.design import Design
from caraway.errors import Invalid
from caraway.simulation.population import Population
from caraway.simulation.scenario import DELAYS, Censoring
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser, choose
from caraway.stats.linalg import Array
from caraway.stats.models.model import FIRTH

NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Inputs:
    """Everything random in B trials of n patients, drawn before any design sees it."""

    x: Array  # (B, n, d)
    levels: Array  # (B, n, F)
    means: Array  # (B, n, K) true means
    y: Array  # (B, n, K) the response that each arm would give
    extra: Array  # (B, n, K)
    arrival: Array  # (B, n) the response comes just after this patient (from 0) is enrolled, or NEVER
    draw: Array  # (B, n)
    block_draw: Array  # (B, n)

    def take(self, replicates: Array) -> "Inputs":
        return Inputs(*(getattr(self, field.name)[replicates] for field in fields(self)))


@dataclass(frozen=True)
class Trials:
    """After the last response."""

    randomiser: Randomiser
    phase: Array  # (B, n)
    used_firth: Array  # (B, n)


def new_seed() -> int:
    return secrets.randbelow(2**31)


def stream(seed: int, replicate: int) -> np.random.Generator:
    """Each replicate has its own, so that no result depends on how the work is split."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


def draw_inputs(population: Population, seed: int, replicates: range) -> Inputs:
    scenario, n = population.scenario, population.scenario.patients
    family, streams = scenario.design.response.distribution, [stream(seed, each) for each in replicates]
    u = np.stack([rng.random((5 + population.dimensions, n)) for rng in streams], axis=1)
    draw, block_draw, wait, loss, censor = u[:5]
    x, levels, exposure = population.draw(np.moveaxis(u[5:], 0, -1))
    means = scenario.means(x, (np.arange(n) + 0.5) / n)
    extra = np.broadcast_to(exposure[:, :, None], means.shape)
    try:
        y = np.stack(
            [family.sample(rng, mean, scenario.dispersion) for rng, mean in zip(streams, means * extra, strict=True)]
        )
    except ValueError as error:
        raise Invalid.field(
            "truth", f"with the exposure and the design's alpha, is too extreme to simulate: {error}"
        ) from None
    if family.extra == "event":
        censoring = scenario.censoring or Censoring()
        lost = -np.log1p(-censor) / censoring.rate if censoring.rate else np.full(censor.shape, np.inf)
        end = np.minimum(lost, censoring.follow_up or np.inf)[:, :, None]
        y, extra = np.minimum(y, end), (y <= end).astype(float)
    delay = np.minimum(np.rint(scenario.delay.draw(wait, DELAYS)), 1e9).astype(int)
    return Inputs(
        x, levels, means, y, extra, np.where(loss < scenario.missing, NEVER, np.arange(n) + delay), draw, block_draw
    )


@np.errstate(all="ignore")
def run(design: Design, inputs: Inputs) -> Trials:
    size, n = inputs.draw.shape
    randomiser = design.randomiser(size, n)
    phase, used_firth = np.empty((size, n), np.int8), np.empty((size, n), bool)

    def outcome(replicates: Array, patients: Array) -> tuple[Array, Array]:
        at = (replicates, patients, randomiser.cohort.arm[replicates, patients])
        return inputs.y[at], inputs.extra[at]

    for patient, rounds in enumerate(_arrivals(inputs.arrival)):
        x, levels = inputs.x[:, patient], inputs.levels[:, patient]
        probabilities, phase[:, patient] = randomiser.probabilities(x, levels)
        used_firth[:, patient] = (randomiser.fit_in_use.estimator == FIRTH).any(axis=1)
        randomiser.enrol(x, levels, choose(probabilities, inputs.draw[:, patient]), inputs.block_draw[:, patient])
        for replicates, patients in rounds:
            randomiser.respond(replicates, patients, *outcome(replicates, patients))
            randomiser.advance(replicates)
    late = np.nonzero((inputs.arrival >= n - 1) & (inputs.arrival != NEVER))
    cohort = randomiser.cohort
    # No allocation is left for these to steer, so they go straight into the data for analysis.
    (cohort.y[late], cohort.extra[late]), cohort.responded[late] = outcome(*late), True
    return Trials(randomiser, phase, used_firth & (phase == ADAPTIVE))


def _arrivals(arrival: Array) -> Iterator[list[tuple[Array, Array]]]:
    """After each patient, the responses that come in before the next: in rounds that hold a replicate once at most."""
    n = arrival.shape[1]
    order = np.argsort(arrival, axis=1, kind="stable")
    when = np.take_along_axis(arrival, order, axis=1)
    first_of_step = np.maximum.accumulate(np.where(np.diff(when, prepend=-1) > 0, np.arange(n), 0), axis=1)
    replicate, rank = np.nonzero(when < n - 1)
    key = when[replicate, rank] * n + rank - first_of_step[replicate, rank]
    by_key = np.argsort(key, kind="stable")
    key, replicate, patient = key[by_key], replicate[by_key], order[replicate, rank][by_key]
    edges = np.r_[np.flatnonzero(np.diff(key, prepend=-1)), len(key)]
    steps = np.searchsorted(key[edges[:-1]], np.arange(n + 1) * n)
    for step in range(n):
        spans = [slice(edges[index], edges[index + 1]) for index in range(steps[step], steps[step + 1])]
        yield [(replicate[span], patient[span]) for span in spans]


def chunks(design: Design, patients: int, replicates: int) -> Iterator[range]:
    """Batches whose size depends on the design alone, so that even rounding is the same on any number of cores."""
    size = int(np.clip(3e6 // (patients * len(design.arms) * design.model.parameters), 4, 500))
    return (range(start, min(start + size, replicates)) for start in range(0, replicates, size))
