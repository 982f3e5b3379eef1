"""Run a batch of simulated trials."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from caraway.design import Design
from caraway.simulation.deliveries import Deliveries
from caraway.simulation.finished import Replay, Trials
from caraway.simulation.inputs import NEVER as NEVER
from caraway.simulation.inputs import Inputs as Inputs
from caraway.simulation.inputs import draw_inputs as draw_inputs
from caraway.simulation.inputs import new_seed as new_seed
from caraway.simulation.inputs import stream as stream
from caraway.simulation.late_covariates import corrected
from caraway.simulation.responses import PotentialResponses
from caraway.simulation.scenario import Scenario
from caraway.simulation.timeline import for_analysis
from caraway.stats.allocation.followed import FollowedRandomiser
from caraway.stats.allocation.lazy import LazyRandomiser
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser, choose
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.allocation.schedule import burn_in_is_over
from caraway.stats.allocation.tallied import TalliedRandomiser
from caraway.stats.linalg import Array
from caraway.stats.models.model import FIRTH
from caraway.stats.models.totals import CellTotals, SquareTotals

#: About how many numbers a chunk's largest array holds.
CHUNK_NUMBERS = 1e7


def learns_a_rule(design: Design) -> bool:
    """Whether its report can have a learned rule that needs no refits, as one that a further outcome chooses does."""
    allocates_by_a_fit = bool(design.allocation.update_every) and design.allocation.outcome is None
    return allocates_by_a_fit and design.model.has_interaction and not design.response.kind.compares_hazards


@np.errstate(all="ignore")
def run(
    scenario: Scenario,
    design: Design,
    inputs: Inputs,
    read: Callable[[Randomiser], None] | None = None,
    replay: Replay | None = None,
) -> Trials:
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
    first_barred = 0 if scenario.ineligible else first_stop
    stopped = inputs.stopped @ (1 << np.arange(len(design.arms))) if first_stop < n else np.zeros((size, n), int)

    for patient in range(n):
        if replay:
            randomiser.replaying = patient < replay.until
        if patient in scenario.amendments:
            randomiser.amend(design.rule(scenario.amendments[patient], patient))
        x = soon_known.x[:, patient]
        levels = soon_known.levels[:, patient]
        barred = None
        if patient >= first_barred:
            barred = _barred(inputs.barred[:, patient], stopped[:, patient], randomiser.rule.active)
        if patient >= first_stop:
            _heed_stops(randomiser, inputs.stops, patient)
        x_at_enrolment = inputs.x_at_enrolment[:, patient]
        draw = inputs.draw[:, patient].copy()  # it is read several times, and a column is slow to read
        if replay and patient < replay.until.min():
            probabilities = replay.chance[:, patient]
            arm = replay.arm[:, patient]
        else:
            probabilities, phase[:, patient] = randomiser.for_draw(x_at_enrolment, levels, barred, draw)
            arm = choose(probabilities, draw)
            if replay:
                probabilities, arm = replay.over(patient, probabilities, arm)
            if predictors is not None:
                predictors[patient] = randomiser.predictors_before_draw(x_at_enrolment).T
            used_firth[:, patient] = reduce(np.logical_or, randomiser.fit_in_use.estimator.T == FIRTH)
        randomiser.enrol(x, levels, arm, probabilities, inputs.block_draw[:, patient], barred)
        deliveries.send_after(patient, arm)
        if read and cohort.size < n and cohort.size % (scenario.read_every or n) == 0:
            read(randomiser)
    cohort.subgroup[:] = inputs.subgroup
    deliveries.send_the_rest()
    if replay:
        replay.fill_in(phase, used_firth, predictors)
    return Trials(
        steering=cohort,
        fit=randomiser.fit,
        cohort=for_analysis(inputs, cohort),
        responses_in_time=deliveries.in_time(),
        phase=phase,
        used_firth=used_firth & (phase == ADAPTIVE),
        predictors=predictors,
        randomiser=randomiser,
    )


def _barred(ineligible: Array, stopped: Array, active: Array) -> Array:
    """The arms that the next patients may not get, (B,).

    Someone with no choice left would not be enrolled, and a patient who is eligible for all comes instead. If even they
    have none, the trial has ended, and goes on only to keep in step with its batch.
    """
    open_arms = (1 << active).sum()
    barred = np.zeros(len(stopped), int)
    for option in (stopped, ineligible | stopped):
        barred = np.where(np.bitwise_count(open_arms & ~option) >= 2, option, barred)
    return barred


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
    burn_in = design.burn_in or 0
    if _has_cells(design) and CellTotals.suit(model):
        return TalliedRandomiser(CellTotals(model, replicates), rule, burn_in, replicates, scenario.patients)
    steering = scenario.of_outcome(design.allocation.outcome)
    # Follow-up grows steadily unless it comes by visits, and a row's terms stand unless they are filled in.
    is_steady = not (steering.visit_days or steering.filled_in)
    if LazyRandomiser.suits(model, rule) and (is_steady or not steering.patients_per_unit):
        lazy = FollowedRandomiser if steering.patients_per_unit else LazyRandomiser
        return lazy(model, rule, burn_in, replicates, scenario.patients)
    if SquareTotals.suit(model):
        return TalliedRandomiser(SquareTotals(model, replicates), rule, burn_in, replicates, scenario.patients)
    return Randomiser(model, rule, burn_in, replicates, scenario.patients)


def _has_cells(design: Design) -> bool:
    """Whether the terms that steer are only the intercept and the indicators of at most one categorical covariate."""
    indicators = [[f"{name}[{level}]" for level in levels[1:]] for name, levels in design.factors.items()]
    return design.steering_terms[1:] in ([], *indicators)


def chunks(design: Design, patients: int, replicates: int) -> Iterator[range]:
    """Batches whose size depends on the design alone, so that even rounding is the same on any number of cores."""
    of_further_outcomes = len(design.outcome_names) * len(PotentialResponses._fields)
    numbers_per_trial = patients * len(design.arms) * max(design.adjusting_model().parameters, of_further_outcomes)
    size = int(np.clip(CHUNK_NUMBERS // numbers_per_trial, 4, 1000))
    return (range(start, min(start + size, replicates)) for start in range(0, replicates, size))
