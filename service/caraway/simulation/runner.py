"""Run a batch of simulated trials."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from caraway.design import Design
from caraway.simulation.outcomes import Streams, simulated_outcome
from caraway.simulation.population import Population
from caraway.simulation.scenario import DELAYS, Scenario
from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser, choose
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.linalg import Array
from caraway.stats.models.model import FIRTH

NEVER = np.iinfo(np.int32).max
LONGEST_DELAY = 1e9
#: About how many numbers a chunk's largest array holds.
CHUNK_NUMBERS = 3e6

#: Responses that come in together, as their replicates and their patients. No replicate is there twice.
Delivery = tuple[Array, Array]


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
    #: (n, K, B) each patient's η by the fit from before their draw, if the design `learns_a_rule`.
    predictors: Array | None


def learns_a_rule(design: Design) -> bool:
    """Whether its report can have a learned rule."""
    allocates_by_a_fit = bool(design.allocation.update_every)
    return allocates_by_a_fit and design.model.has_interaction and not design.response.kind.compares_hazards


def new_seed() -> int:
    return secrets.randbelow(2**31)


def stream(seed: int, replicate: int) -> np.random.Generator:
    """Each replicate has its own, so that no result depends on how the work is split."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate,)))


@np.errstate(all="ignore")
def draw_inputs(population: Population, seed: int, replicates: range) -> Inputs:
    """Every use of a replicate's stream keeps its place in the order below, or a seed would give other trials."""
    scenario = population.scenario
    truth = population.truth
    n = scenario.patients
    streams = [stream(seed, replicate) for replicate in replicates]
    uniforms = np.stack([rng.random((5 + population.dimensions, n)) for rng in streams], axis=1)
    draw, block_draw, delay_draw, missing_draw, loss_draw = uniforms[:5]
    patients = population.draw(np.moveaxis(uniforms[5:], 0, -1))
    shift = _shifts(scenario, streams, patients.levels)
    model_means = truth.model_means(patients.x, shift)
    missing = missing_draw < scenario.missing
    if scenario.resampled:
        outcomes = population.table["response"][patients.row]
        missing |= np.isnan(outcomes[:, :, 0])
        outcomes = np.nan_to_num(outcomes, nan=1.0)
        y = np.broadcast_to(outcomes[:, :, :1], model_means.shape)
        extra = np.broadcast_to(outcomes[:, :, 1:], model_means.shape)
    else:
        y, extra = simulated_outcome(truth).draw(streams, model_means, patients.exposure, loss_draw)
    delay = np.minimum(np.rint(scenario.delay.draw(delay_draw, DELAYS)), LONGEST_DELAY).astype(int)
    barred = np.zeros(draw.shape, int)
    for arm, share in scenario.ineligible.items():
        barred[_chosen(streams, n, share)] += scenario.design.barred([arm])
    return Inputs(
        x=patients.x,
        levels=patients.levels,
        shift=shift,
        means=truth.family.sampled_mean(model_means, truth.dispersion),
        y=y,
        extra=extra,
        arrival=np.where(missing, NEVER, np.arange(n) + delay),
        draw=draw,
        block_draw=block_draw,
        barred=barred,
        x_at_enrolment=_as_known(scenario, streams, patients.x, patients.levels),
    )


def _chosen(streams: Streams, n: int, share: float) -> Array:
    """A random share of each trial's patients, as a mask (B, n)."""
    return np.stack([rng.random(n) < share for rng in streams])


def _shifts(scenario: Scenario, streams: Streams, levels: Array) -> Array:
    """For patient i from 0, drift × ((i + ½)/n − ½) plus their site's normal effect, (B, n)."""
    n = scenario.patients
    shift = np.broadcast_to(scenario.drift * ((np.arange(n) + 0.5) / n - 0.5), (len(streams), n))
    if not scenario.site_sd:
        return shift
    site_effects = np.stack([rng.normal(0, scenario.site_sd, len(scenario.design.sites)) for rng in streams])
    return shift + np.take_along_axis(site_effects, levels[:, :, -1], axis=1)


def _as_known(scenario: Scenario, streams: Streams, x: Array, levels: Array) -> Array:
    """The terms with a stand-in for each covariate that is not yet known at enrolment."""
    if not scenario.unknown:
        return x
    codes, sites = scenario.design.disassemble(x, levels)
    for index, covariate in enumerate(scenario.design.covariates):
        if share := scenario.unknown.get(covariate.name):
            unknown = _chosen(streams, scenario.patients, share)
            codes[index] = np.where(unknown, covariate.if_missing or 0.0, codes[index])
    return scenario.design.assemble(codes, sites)[0]


def follow_up_at(moment: Array | int, accrual: float, arrival: Array, y: Array, event: Array) -> tuple[Array, Array]:
    """Censored times (B, n) as they are known at a moment, which is counted in patients: the first enrols at 0.

    A patient's record runs as far behind the calendar as their delay, so the time known is
    min(y, (moment − arrival)/accrual), and an event is known only once all of y has passed.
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
    predictors = np.empty((n, len(design.arms), size)) if learns_a_rule(design) else None
    y = np.ones((size, n))
    extra = np.ones((size, n))

    for patient, deliveries in enumerate(_arrivals(inputs.arrival)):
        if patient in scenario.amendments:
            randomiser.amend(design.rule(scenario.amendments[patient], patient))
        x = inputs.x[:, patient]
        levels = inputs.levels[:, patient]
        barred = None
        if scenario.ineligible:
            # Someone with no choice left would not be enrolled, and a patient who is eligible for all comes instead.
            barred = inputs.barred[:, patient]
            has_choice = eligible(barred, randomiser.rule.active).sum(axis=1) >= 2
            barred = barred * has_choice
        x_at_enrolment = inputs.x_at_enrolment[:, patient]
        draw = inputs.draw[:, patient]
        probabilities, phase[:, patient] = randomiser.for_draw(x_at_enrolment, levels, barred, draw)
        if predictors is not None:
            predictors[patient] = randomiser.predictors_before_draw(x_at_enrolment).T
        used_firth[:, patient] = (randomiser.fit_in_use.estimator == FIRTH).any(axis=1)
        arm = choose(probabilities, draw)
        randomiser.enrol(x, levels, arm, probabilities, inputs.block_draw[:, patient], barred)
        given = (randomiser.everyone, patient, arm)
        y[:, patient] = inputs.y[given]
        extra[:, patient] = inputs.extra[given]
        if accrual:
            now = patient + 1
            times, events = follow_up_at(now, accrual, inputs.arrival[:, :now], y[:, :now], extra[:, :now])
            _bring_up_to_date(randomiser, deliveries, times, events)
        else:
            for replicates, responders in deliveries:
                randomiser.respond(replicates, responders, y[replicates, responders], extra[replicates, responders])
                randomiser.advance(replicates)
        if read and cohort.size < n and cohort.size % (scenario.read_every or n) == 0:
            read(randomiser)
    # No allocation is left for the rest to steer, so they go straight into the data for analysis.
    cohort.responded[:] = inputs.arrival != NEVER
    np.copyto(cohort.y, y, where=cohort.responded)
    np.copyto(cohort.extra, extra, where=cohort.responded)
    return Trials(randomiser, phase, used_firth & (phase == ADAPTIVE), predictors)


def _randomiser(scenario: Scenario, design: Design, replicates: int) -> Randomiser:
    model = design.model
    rule = design.rule((), 0)
    # In calendar time every censored row changes at each step, so there are no sums to keep.
    lazy = LazyRandomiser.suits(model, rule) and not scenario.accrual
    randomiser_class = LazyRandomiser if lazy else Randomiser
    return randomiser_class(model, rule, design.burn_in or 0, replicates, scenario.patients)


def _bring_up_to_date(randomiser: Randomiser, deliveries: list[Delivery], y: Array, event: Array) -> None:
    """One batch of everyone's follow-up, as sites would send it before each new patient."""
    changes = randomiser.follow_up(y, event)
    for replicates, responders in deliveries:
        randomiser.respond(replicates, responders, y[replicates, responders], event[replicates, responders])
        changes[replicates] += 1
    changed = np.flatnonzero(changes)
    randomiser.advance(changed, changes[changed])


def _arrivals(arrival: Array) -> Iterator[list[Delivery]]:
    """After each patient, the responses that come in before the next, from `arrival` (B, n).

    A step's first delivery holds each replicate's first response of that step, its second their second, and so on.
    One sort by (step, turn) lays them all out, so the loop has only to slice.
    """
    n = arrival.shape[1]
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


def chunks(design: Design, patients: int, replicates: int) -> Iterator[range]:
    """Batches whose size depends on the design alone, so that even rounding is the same on any number of cores."""
    numbers_per_trial = patients * len(design.arms) * design.model.parameters
    size = int(np.clip(CHUNK_NUMBERS // numbers_per_trial, 4, 1000))
    return (range(start, min(start + size, replicates)) for start in range(0, replicates, size))
