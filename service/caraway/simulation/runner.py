"""Run a batch of simulated trials."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from caraway.design import Design
from caraway.simulation.deliveries import Deliveries
from caraway.simulation.inputs import NEVER as NEVER
from caraway.simulation.inputs import Inputs as Inputs
from caraway.simulation.inputs import draw_inputs as draw_inputs
from caraway.simulation.inputs import new_seed as new_seed
from caraway.simulation.inputs import stream as stream
from caraway.simulation.late_covariates import corrected
from caraway.simulation.responses import PotentialResponses
from caraway.simulation.scenario import Scenario
from caraway.simulation.timeline import for_analysis
from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser, choose
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.allocation.schedule import burn_in_is_over
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array
from caraway.stats.models.model import FIRTH

#: About how many numbers a chunk's largest array holds.
CHUNK_NUMBERS = 3e6


@dataclass(frozen=True)
class Trials:
    """After the last response."""

    #: Its cohort holds the outcome that steers.
    randomiser: Randomiser
    #: With the primary outcome, as the comparisons take it.
    cohort: Cohort
    phase: Array  # (B, n)
    used_firth: Array  # (B, n)
    #: (n, K, B) each patient's η by the fit from before their draw, if the design `learns_a_rule`.
    predictors: Array | None


def learns_a_rule(design: Design) -> bool:
    """Whether its report can have a learned rule that needs no refits, as one that a further outcome chooses does."""
    allocates_by_a_fit = bool(design.allocation.update_every) and design.allocation.outcome is None
    return allocates_by_a_fit and design.model.has_interaction and not design.response.kind.compares_hazards


@np.errstate(all="ignore")
def run(scenario: Scenario, design: Design, inputs: Inputs, read: Callable[[Randomiser], None] | None = None) -> Trials:
    """`read` is called after every `read_every` patients, short of the last."""
    size, n = inputs.draw.shape
    randomiser = _randomiser(scenario, design, size)
    deliveries = Deliveries(design, inputs, randomiser)
    cohort = randomiser.cohort
    phase = np.empty((size, n), np.int8)
    used_firth = np.empty((size, n), bool)
    predictors = np.empty((n, len(design.arms), size)) if learns_a_rule(design) else None
    soon_known = corrected(scenario, inputs.true_covariates, inputs.as_randomised, filled={})
    first_stop = inputs.stops.min()
    stopped = None
    # Even before any arm has stopped, so that a trial which is run again with a stop is the same up to there.
    if scenario.ineligible or scenario.drop_in_subgroups or scenario.looks_stop_arms(design):
        stopped = inputs.stopped @ (1 << np.arange(len(design.arms)))

    for patient in range(n):
        if patient in scenario.amendments:
            randomiser.amend(design.rule(scenario.amendments[patient], patient))
        x = soon_known.x[:, patient]
        levels = soon_known.levels[:, patient]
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
        deliveries.send_after(patient, arm)
        if read and cohort.size < n and cohort.size % (scenario.read_every or n) == 0:
            read(randomiser)
    cohort.subgroup[:] = inputs.subgroup
    deliveries.send_the_rest()
    return Trials(randomiser, for_analysis(inputs, cohort), phase, used_firth & (phase == ADAPTIVE), predictors)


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
    lazy = LazyRandomiser.suits(model, rule) and not scenario.of_outcome(design.allocation.outcome).patients_per_unit
    randomiser_class = LazyRandomiser if lazy else Randomiser
    return randomiser_class(model, rule, design.burn_in or 0, replicates, scenario.patients)


def chunks(design: Design, patients: int, replicates: int) -> Iterator[range]:
    """Batches whose size depends on the design alone, so that even rounding is the same on any number of cores."""
    of_further_outcomes = len(design.outcome_names) * len(PotentialResponses._fields)
    numbers_per_trial = patients * len(design.arms) * max(design.adjusting_model().parameters, of_further_outcomes)
    size = int(np.clip(CHUNK_NUMBERS // numbers_per_trial, 4, 1000))
    return (range(start, min(start + size, replicates)) for start in range(0, replicates, size))
