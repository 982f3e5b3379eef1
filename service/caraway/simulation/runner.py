"""Run a batch of simulated trials."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from caraway.design import Design
from caraway.simulation.population import Population
from caraway.simulation.scenario import DELAYS, Scenario
from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser, choose
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.linalg import Array
from caraway.stats.models.model import FIRTH

NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Inputs:
    """Everything random in B trials of n patients, drawn before any design sees it."""

    x: Array  # (B, n, d)
    levels: Array  # (B, n, F)
    shift: Array  # (B, n) what drift and the site add to every arm's η
    means: Array  # (B, n, K) true means
    y: Array  # (B, n, K) the response that each arm would give
    extra: Array  # (B, n, K)
    arrival: Array  # (B, n) the response comes just after this patient (from 0) is enrolled, or NEVER
    draw: Array  # (B, n)
    block_draw: Array  # (B, n)
    barred: Array  # (B, n), as in Cohort
    x_at_enrolment: Array  # (B, n, d), with stand-ins for what is not yet known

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


@np.errstate(all="ignore")
def draw_inputs(population: Population, seed: int, replicates: range) -> Inputs:
    scenario = population.scenario
    truth = population.truth
    n = population.scenario.patients
    streams = [stream(seed, each) for each in replicates]
    u = np.stack([rng.random((5 + population.dimensions, n)) for rng in streams], axis=1)
    draw, block_draw, wait, loss, censor = u[:5]
    x, levels, exposure, row = population.draw(np.moveaxis(u[5:], 0, -1))
    shift = np.broadcast_to(scenario.drift * ((np.arange(n) + 0.5) / n - 0.5), draw.shape)
    if scenario.site_sd:
        sites = np.stack([rng.normal(0, scenario.site_sd, len(scenario.design.sites)) for rng in streams])
        shift = shift + np.take_along_axis(sites, levels[:, :, -1], axis=1)
    model_means = truth.model_means(x, shift)
    lost = loss < scenario.missing
    means = truth.family.sampled_mean(model_means, truth.dispersion)
    if scenario.resampled:
        own = population.table["response"][row]
        y, extra = (np.broadcast_to(np.nan_to_num(own[:, :, [part]], nan=1.0), means.shape) for part in (0, 1))
        lost |= np.isnan(own[:, :, 0])
    else:
        y, extra = truth.responses(streams, model_means, exposure, censor)
    delay = np.minimum(np.rint(scenario.delay.draw(wait, DELAYS)), 1e9).astype(int)
    arrival = np.where(lost, NEVER, np.arange(n) + delay)
    barred = np.zeros(draw.shape, int)
    for arm, share in scenario.ineligible.items():
        barred += np.stack([rng.random(n) < share for rng in streams]) * scenario.design.barred([arm])
    return Inputs(
        x, levels, shift, means, y, extra, arrival, draw, block_draw, barred, _as_known(scenario, streams, x, levels)
    )


def _as_known(scenario: Scenario, streams: list[np.random.Generator], x: Array, levels: Array) -> Array:
    if not scenario.unknown:
        return x
    codes, sites = scenario.design.disassemble(x, levels)
    for index, covariate in enumerate(scenario.design.covariates):
        if share := scenario.unknown.get(covariate.name):
            unknown = np.stack([rng.random(x.shape[1]) < share for rng in streams])
            codes[index] = np.where(unknown, covariate.if_missing or 0.0, codes[index])
    return scenario.design.assemble(codes, sites)[0]


def follow_up_at(moment: Array | int, accrual: float, arrival: Array, y: Array, event: Array) -> tuple[Array, Array]:
    """Censored times (B, n) as they are known at a moment, which is counted in patients: the first enrols at 0.

    A patient's record runs as far behind the calendar as their delay.
    """
    complete = arrival + y * accrual <= moment
    return np.where(complete, y, (moment - arrival) / accrual), event * complete


@np.errstate(all="ignore")
def run(scenario: Scenario, design: Design, inputs: Inputs, read: Callable[[Randomiser], None] | None = None) -> Trials:
    """`read` is called after every `read_every` patients, short of the last."""
    size, n = inputs.draw.shape
    randomiser = _randomiser(scenario, design, size)
    accrual = scenario.accrual
    cohort = randomiser.cohort
    phase = np.empty((size, n), np.int8)
    used_firth = np.empty((size, n), bool)
    y, extra = np.ones((2, size, n))

    for patient, rounds in enumerate(_arrivals(inputs.arrival)):
        if patient in scenario.amendments:
            randomiser.amend(design.rule(scenario.amendments[patient], patient))
        x = inputs.x[:, patient]
        levels = inputs.levels[:, patient]
        barred = None
        if scenario.ineligible:
            # Someone with no choice left would not be enrolled, and a patient who is eligible for all comes instead.
            barred = inputs.barred[:, patient]
            barred = barred * (eligible(barred, randomiser.rule.active).sum(axis=1) >= 2)
        known = inputs.x_at_enrolment[:, patient]
        draw = inputs.draw[:, patient]
        probabilities, phase[:, patient] = randomiser.for_draw(known, levels, barred, draw)
        used_firth[:, patient] = (randomiser.fit_in_use.estimator == FIRTH).any(axis=1)
        arm = choose(probabilities, draw)
        randomiser.enrol(x, levels, arm, probabilities, inputs.block_draw[:, patient], barred)
        given = (randomiser.everyone, patient, arm)
        y[:, patient] = inputs.y[given]
        extra[:, patient] = inputs.extra[given]
        if accrual:
            so_far = (each[:, : patient + 1] for each in (inputs.arrival, y, extra))
            _bring_up_to_date(randomiser, rounds, *follow_up_at(patient + 1, accrual, *so_far))
        else:
            for at in rounds:
                randomiser.respond(*at, y[at], extra[at])
                randomiser.advance(at[0])
        if read and cohort.size < n and cohort.size % (scenario.read_every or n) == 0:
            read(randomiser)
    # No allocation is left for the rest to steer, so they go straight into the data for analysis.
    cohort.responded[:] = inputs.arrival != NEVER
    np.copyto(cohort.y, y, where=cohort.responded)
    np.copyto(cohort.extra, extra, where=cohort.responded)
    return Trials(randomiser, phase, used_firth & (phase == ADAPTIVE))


def _randomiser(scenario: Scenario, design: Design, replicates: int) -> Randomiser:
    model = design.model
    rule = design.rule((), 0)
    # In calendar time every censored row changes at each step, so there are no sums to keep.
    kind = LazyRandomiser if LazyRandomiser.suits(model, rule) and not scenario.accrual else Randomiser
    return kind(model, rule, design.burn_in or 0, replicates, scenario.patients)


def _bring_up_to_date(randomiser: Randomiser, rounds: list[tuple[Array, Array]], y: Array, event: Array) -> None:
    """One batch of everyone's follow-up, as sites would send it before each new patient."""
    changes = randomiser.follow_up(y, event)
    for at in rounds:
        randomiser.respond(*at, y[at], event[at])
        changes[at[0]] += 1
    changed = np.flatnonzero(changes)
    randomiser.advance(changed, changes[changed])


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
    size = int(np.clip(3e6 // (patients * len(design.arms) * design.model.parameters), 4, 1000))
    return (range(start, min(start + size, replicates)) for start in range(0, replicates, size))
