"""Run a batch of simulated trials."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from caraway.design import Design
from caraway.simulation.inputs import NEVER as NEVER
from caraway.simulation.inputs import Inputs as Inputs
from caraway.simulation.inputs import draw_inputs as draw_inputs
from caraway.simulation.inputs import new_seed as new_seed
from caraway.simulation.inputs import stream as stream
from caraway.simulation.scenario import Scenario
from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser, choose
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.allocation.schedule import burn_in_is_over
from caraway.stats.linalg import Array
from caraway.stats.models.model import FIRTH

#: About how many numbers a chunk's largest array holds.
CHUNK_NUMBERS = 3e6

#: Responses that come in together, as their replicates and their patients. No replicate is there twice.
Delivery = tuple[Array, Array]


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
    first_stop = inputs.stops.min()
    stopped = None
    # Even before any arm has stopped, so that a trial which is run again with a stop is the same up to there.
    if scenario.ineligible or scenario.drop_in_subgroups or scenario.looks_stop_arms(design):
        stopped = inputs.stopped @ (1 << np.arange(len(design.arms)))

    for patient, deliveries in enumerate(_arrivals(inputs.arrival)):
        if patient in scenario.amendments:
            randomiser.amend(design.rule(scenario.amendments[patient], patient))
        x = inputs.x[:, patient]
        levels = inputs.levels[:, patient]
        barred = None
        if stopped is not None:
            barred = _barred(inputs.barred[:, patient], stopped[:, patient], randomiser.rule.active)
        if patient >= first_stop:
            _heed_stops(randomiser, inputs.stops, patient)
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
    cohort.subgroup[:] = inputs.subgroup
    # No allocation is left for the rest to steer, so they go straight into the data for analysis.
    cohort.responded[:] = inputs.arrival != NEVER
    np.copyto(cohort.y, y, where=cohort.responded)
    np.copyto(cohort.extra, extra, where=cohort.responded)
    return Trials(randomiser, phase, used_firth & (phase == ADAPTIVE), predictors)


def _barred(ineligible: Array, stopped: Array, active: Array) -> Array:
    """The arms that the next patients may not get, (B,).

    Someone with no choice left would not be enrolled, and a patient who is eligible for all comes instead. If even they
    have none, the trial has ended, and goes on only to keep in step with its batch.
    """
    options = [ineligible | stopped, stopped]
    return np.select([eligible(barred, active).sum(axis=1) >= 2 for barred in options], options, 0)


def _heed_stops(randomiser: Randomiser, stops: Array, enrolled: int) -> None:
    """As with an amendment, a stop brings in the latest fit, and the burn-in waits for no arm that nobody can get."""
    rule = randomiser.rule
    if not isinstance(rule, AdaptiveRule):
        return
    needs_a_fit = (stops == enrolled).any(axis=(1, 2))
    if not randomiser.adaptive.all():
        responded = np.where(stops.max(axis=1) <= enrolled, randomiser.burn_in, randomiser.responded)
        ending = burn_in_is_over(responded.T[rule.layout.first_arms], randomiser.burn_in) & ~randomiser.adaptive
        randomiser.adaptive |= ending
        needs_a_fit |= ending
    # So many responses end any wait.
    randomiser.advance(np.flatnonzero(needs_a_fit), rule.update_every)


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
    numbers_per_trial = patients * len(design.arms) * design.adjusting_model().parameters
    size = int(np.clip(CHUNK_NUMBERS // numbers_per_trial, 4, 1000))
    return (range(start, min(start + size, replicates)) for start in range(0, replicates, size))
