"""Everything random in a batch of simulated trials, and who is enrolled once arms have stopped in subgroups."""

import secrets
from dataclasses import dataclass, fields, replace

import numpy as np

from caraway.design import Design
from caraway.simulation.outcomes import Streams, simulated_outcome
from caraway.simulation.population import DrawnPatients, Population
from caraway.simulation.scenario import DELAYS, Scenario
from caraway.stats.linalg import Array

NEVER = np.iinfo(np.int32).max
LONGEST_DELAY = 1e9
#: The uniform numbers of a patient, besides those from which the population makes them.
OWN_NUMBERS = 5
#: Of those drawn at once to replace others, which bounds the memory.
MOST_CANDIDATES = 100_000
#: What a patient who takes another's place brings. The site, the time and the random draws stay with the place.
PERSONAL = ("x", "levels", "subgroup", "means", "y", "extra", "arrival", "barred", "x_at_enrolment")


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
    arrival: Array  # (B, n) the response comes just after this patient (from 0) is enrolled, or NEVER
    draw: Array  # (B, n)
    block_draw: Array  # (B, n)
    barred: Array  # (B, n), the arms for which the patient is ineligible, as in Cohort
    x_at_enrolment: Array  # (B, n, d), with stand-ins for what is not yet known
    #: (B, S + 1, K) how many patients are enrolled when an arm stops in a subgroup, or NEVER. The last row is for
    #: patients in none, so that NO_SUBGROUP finds it.
    stops: Array
    #: (B, 2) the seed and the replicate's number, from which the patients who replace others are drawn.
    origin: Array

    def take(self, replicates: Array) -> "Inputs":
        population, *arrays = (getattr(self, field.name) for field in fields(self))
        return Inputs(population, *(values[replicates] for values in arrays))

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
    uniforms = np.stack([rng.random(shape) for rng in streams], axis=1)
    draw, block_draw = uniforms[:2]
    patients = population.draw(np.moveaxis(uniforms[OWN_NUMBERS:], 0, -1))
    shift = _shifts(scenario, streams, patients.levels)
    inputs = Inputs(
        population=population,
        shift=shift,
        draw=draw,
        block_draw=block_draw,
        stops=np.tile(planned_stops(scenario), (len(streams), 1, 1)),
        origin=np.array([(seed, replicate) for replicate in replicates], object),  # a seed may have any length
        **_personal(population, streams, patients, shift, uniforms[2:OWN_NUMBERS]),
    )
    return with_stops(inputs, inputs.stops) if scenario.drop_in_subgroups else inputs


def _personal(
    population: Population, streams: Streams, patients: DrawnPatients, shift: Array, uniforms: Array
) -> dict[str, Array]:
    """The `PERSONAL` fields of some drawn patients, with three more uniform numbers for each, (3, B, n)."""
    scenario = population.scenario
    truth = population.truth
    n = scenario.patients
    delay_draw, missing_draw, loss_draw = uniforms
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
    barred = np.zeros(shift.shape, int)
    for arm, share in scenario.ineligible.items():
        barred[_chosen(streams, n, share)] += scenario.design.barred([arm])
    return {
        "x": patients.x,
        "levels": patients.levels,
        "subgroup": patients.subgroup,
        "means": truth.family.sampled_mean(model_means, truth.dispersion),
        "y": y,
        "extra": extra,
        "arrival": np.where(missing, NEVER, np.arange(n) + delay),
        "barred": barred,
        "x_at_enrolment": _as_known(scenario, streams, patients.x, patients.levels),
    }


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
    uniforms = np.stack([rng.random((3, population.scenario.patients)) for rng in streams], axis=1)
    newcomers = _personal(population, streams, patients, inputs.shift[trials], uniforms)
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
