"""Everything random in a batch of simulated trials, and who is enrolled once arms have stopped in subgroups."""

import secrets
from dataclasses import dataclass, fields, replace

import numpy as np

from caraway.design import Design
from caraway.simulation.copula import Streams
from caraway.simulation.late_covariates import Covariates, at_enrolment
from caraway.simulation.population import DrawnPatients, Population
from caraway.simulation.responses import NEVER as NEVER
from caraway.simulation.responses import PotentialResponses, by_arm, draw_responses, drift_of, uniforms
from caraway.simulation.scenario import Scenario
from caraway.stats.linalg import Array

#: The uniform numbers of a patient, besides those from which the population makes them.
OWN_NUMBERS = 5
#: Of those drawn at once to replace others, which bounds the memory.
MOST_CANDIDATES = 100_000
#: What a patient who takes another's place brings. The site, the time and the random draws stay with the place.
PERSONAL = (
    *("x", "levels", "subgroup", "means", "y", "extra", "arrival", "further", "barred"),
    *("x_at_enrolment", "levels_at_enrolment", "fill_draw"),
)


@dataclass(frozen=True)
class Inputs:
    """B trials of n patients, drawn before any design sees them."""

    population: Population
    x: Array  # (B, n, d)
    levels: Array  # (B, n, F)
    subgroup: Array  # (B, n), as in Cohort
    shift: Array  # (B, n) what drift and the site add to every arm's η
    means: Array  # (B, n, K) true means
    y: Array  # (B, n, K) the response that each arm would give
    extra: Array  # (B, n, K)
    arrival: Array  # (B, n) or (B, n, K), as in PotentialResponses
    further: Array  # (B, n, O, 4, K) the fields of PotentialResponses, for each of the scenario's further outcomes
    draw: Array  # (B, n)
    block_draw: Array  # (B, n)
    barred: Array  # (B, n), the arms for which the patient is ineligible, as in Cohort
    x_at_enrolment: Array  # (B, n, d), with stand-ins for what is not yet known
    levels_at_enrolment: Array  # (B, n, F)
    fill_draw: Array  # (B, n, C) a uniform number for each covariate that may be filled in
    #: (B, S + 1, K) how many patients are enrolled when an arm stops in a subgroup, or NEVER. The last row is for
    #: patients in none, so that NO_SUBGROUP finds it.
    stops: Array
    #: (B, 2) the seed and the replicate's number, from which the patients who replace others are drawn.
    origin: Array

    def take(self, replicates: Array | slice) -> "Inputs":
        population, *arrays = (getattr(self, field.name) for field in fields(self))
        return Inputs(population, *(values[replicates] for values in arrays))

    def responses(self, outcome: str | None = None) -> PotentialResponses:
        if outcome is None:
            return PotentialResponses(self.means, self.y, self.extra, self.arrival)
        scenario = self.population.scenario
        means, y, extra, arrival = np.moveaxis(self.further[:, :, list(scenario.outcomes).index(outcome)], 2, 0)
        own = scenario.of_outcome(outcome)
        return PotentialResponses(
            means, y, extra, (arrival if own.delay_if or own.loss else arrival[:, :, 0]).astype(int)
        )

    @property
    def true_covariates(self) -> Covariates:
        return Covariates(self.x, self.levels)

    @property
    def as_randomised(self) -> Covariates:
        return Covariates(self.x_at_enrolment, self.levels_at_enrolment)

    @property
    def stopped(self) -> Array:
        """Whether each arm has stopped for each patient, (B, n, K)."""
        trials, n = self.subgroup.shape
        return self.stops[np.arange(trials)[:, None], self.subgroup] <= np.arange(n)[:, None]


def new_seed() -> int:
    return secrets.randbelow(2**31)


def stream(seed: int, replicate: int, *purpose: int) -> np.random.Generator:
    """Each replicate has its own, so that no result depends on how the work is split."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate, *purpose)))


@np.errstate(all="ignore")
def draw_inputs(population: Population, seed: int, replicates: range) -> Inputs:
    """Every use of a replicate's stream keeps its place in the order, or a seed would give other trials."""
    scenario = population.scenario
    streams = [stream(seed, replicate) for replicate in replicates]
    shape = (OWN_NUMBERS + population.dimensions, scenario.patients)
    numbers = np.stack([rng.random(shape) for rng in streams], axis=1)
    draw, block_draw = numbers[:2]
    patients = population.draw(np.moveaxis(numbers[OWN_NUMBERS:], 0, -1))
    shift = _shifts(scenario, streams, patients.levels)
    inputs = Inputs(
        population=population,
        shift=shift,
        draw=draw,
        block_draw=block_draw,
        stops=np.tile(planned_stops(scenario), (len(streams), 1, 1)),
        origin=np.array([(seed, replicate) for replicate in replicates], object),  # a seed may have any length
        **_personal(population, streams, patients, shift, numbers[2:OWN_NUMBERS]),
    )
    return with_stops(inputs, inputs.stops) if scenario.drop_in_subgroups else inputs


def _personal(
    population: Population, streams: Streams, patients: DrawnPatients, shift: Array, numbers: Array
) -> dict[str, Array]:
    """The `PERSONAL` fields of some drawn patients, with three more uniform numbers for each, (3, B, n)."""
    scenario = population.scenario
    n = scenario.patients
    primary, others = draw_responses(population, streams, patients, shift, numbers)
    further = np.empty((*shift.shape, len(others), len(PotentialResponses._fields), len(scenario.design.arms)))
    for place, responses in enumerate(others):
        for field, values in enumerate(responses):
            further[:, :, place, field] = by_arm(values)
    barred = np.zeros(shift.shape, int)
    for arm, share in scenario.ineligible.items():
        barred[uniforms(streams, n) < share] += scenario.design.barred([arm])
    first = at_enrolment(scenario, streams, Covariates(patients.x, patients.levels))
    return {
        "x": patients.x,
        "levels": patients.levels,
        "subgroup": patients.subgroup,
        **primary._asdict(),
        "further": further,
        "barred": barred,
        "x_at_enrolment": first.x,
        "levels_at_enrolment": first.levels,
        "fill_draw": uniforms(streams, n, len(scenario.filled_in)),
    }


def _shifts(scenario: Scenario, streams: Streams, levels: Array) -> Array:
    """The drift by each patient's turn, plus their site's normal effect, (B, n)."""
    shift = np.broadcast_to(drift_of(scenario), (len(streams), scenario.patients))
    if not scenario.site_sd:
        return shift
    site_effects = np.stack([rng.normal(0, scenario.site_sd, len(scenario.design.sites)) for rng in streams])
    return shift + np.take_along_axis(site_effects, levels[:, :, -1], axis=1)


def planned_stops(scenario: Scenario) -> Array:
    """Those that the scenario makes whatever the results, as one trial's `Inputs.stops`."""
    design = scenario.design
    stops = np.full((len(design.subgroups or ()) + 1, len(design.arms)), NEVER)
    for subgroup, drops in scenario.drop_in_subgroups.items():
        for arm, share in drops.items():
            stops[design.partition.names.index(subgroup), design.arms.index(arm)] = scenario.enrolled_at(share)
    return stops


def open_subgroups(scenario: Scenario, stops: Array) -> Array:
    """Whether each row of `stops` (B, S + 1, K) has two arms left, at each patient's turn: (B, S + 1, n)."""
    design = scenario.design
    n = scenario.patients
    in_the_trial = np.zeros((len(design.arms), n), bool)
    for enrolled, dropped in sorted({0: [], **scenario.amendments}.items()):
        in_the_trial[:, enrolled:] = False
        in_the_trial[design.rule(dropped, enrolled).active, enrolled:] = True
    return (in_the_trial & (np.arange(n) < stops[..., None])).sum(axis=2) >= 2


def enrolment_ends(design: Design, inputs: Inputs) -> Array:
    """How many patients each trial has when nobody is left whom it could test an arm in, (B,)."""
    scenario = inputs.population.scenario
    if (inputs.stops == NEVER).all() and not scenario.drop_arms:
        return np.full(len(inputs.stops), scenario.patients)
    is_open = open_subgroups(scenario, inputs.stops)
    recruiting = np.asarray((is_open[:, :-1] if design.subgroups else is_open).any(axis=1))
    return scenario.patients - recruiting[:, ::-1].argmax(axis=1)


@np.errstate(all="ignore")
def with_stops(inputs: Inputs, stops: Array) -> Inputs:
    """The same trials with these `stops`. For a patient of a closed subgroup, the site enrols one of an open one.

    Nothing changes before the first patient who is turned away. Once every subgroup has closed, nobody is replaced.
    """
    population = inputs.population
    design = population.scenario.design
    inputs = replace(inputs, stops=stops)
    if not design.subgroups:
        return inputs
    is_open = open_subgroups(population.scenario, stops)
    own_is_open = np.take_along_axis(is_open, inputs.subgroup[:, None], axis=1)[:, 0]
    turned_away = ~own_is_open & is_open[:, :-1].any(axis=1)
    trials = np.flatnonzero(turned_away.any(axis=1))
    if not len(trials):
        return inputs

    # Each new stop gives a trial another stream, so that no two of its patients share their numbers.
    streams = [stream(*inputs.origin[trial], *stops[trial].ravel().tolist()) for trial in trials]
    cases = zip(streams, turned_away[trials], is_open[trials], strict=True)
    patients = population.draw(np.stack([_admissible(population, *case) for case in cases]))
    if design.sites:
        patients.levels[:, :, -1] = inputs.levels[trials, :, -1]
    numbers = np.stack([rng.random((3, population.scenario.patients)) for rng in streams], axis=1)
    newcomers = _personal(population, streams, patients, inputs.shift[trials], numbers)
    merged = {name: getattr(inputs, name).copy() for name in PERSONAL}
    for name, values in merged.items():
        values[turned_away] = newcomers[name][turned_away[trials]]
    return replace(inputs, **merged)


def _admissible(population: Population, rng: np.random.Generator, wanted: Array, is_open: Array) -> Array:
    """Uniform numbers (n, dimensions) that make a patient of an open subgroup at each `wanted` turn (n,).

    `is_open` (S + 1, n) is one trial's. Patients come from the population, and those of a closed subgroup are let go.
    """
    numbers = np.full((len(wanted), population.dimensions), 0.5)
    waiting = np.flatnonzero(wanted)
    tries = 4
    while len(waiting):
        candidates = rng.random((len(waiting), tries, population.dimensions))
        admitted = is_open[population.draw(candidates).subgroup, waiting[:, None]]
        numbers[waiting] = candidates[np.arange(len(waiting)), admitted.argmax(axis=1)]
        waiting = waiting[~admitted.any(axis=1)]
        tries = min(4 * tries, MOST_CANDIDATES // max(len(waiting), 1) + 1)
    return numbers
