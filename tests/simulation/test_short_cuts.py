"""Each short cut of the simulator, against the plain `Randomiser` that allocates in a live trial."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from caraway.simulation import finished, runner
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.finished import Replay
from caraway.simulation.measures import Targets, measure
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.allocation import best
from caraway.stats.allocation.followed import FollowedRandomiser
from caraway.stats.allocation.lazy import WIDEST
from caraway.stats.allocation.randomiser import ADAPTIVE, Randomiser
from caraway.stats.allocation.tallied import TalliedRandomiser
from caraway.stats.inference import censoring
from tests.support.trials import any_design, any_scenario, steering_by

PATIENTS = 120
THREE = {"arms": [*"abc"], "burn_in": 4}
UNEVEN_DELAYS = {"delay": {"distribution": "uniform", "low": 0, "high": 20}, "missing": 0.1}


@contextmanager
def as_live():
    def plain(scenario, design, replicates):
        return design.randomiser(replicates, scenario.patients)

    def exact(randomiser, x, levels, barred, draw):
        return randomiser.probabilities(x, levels, barred)

    with mock.patch.object(runner, "_randomiser", plain), mock.patch.object(Randomiser, "for_draw", exact):
        yield


def drawn(body, trials=20, **world):
    population = load(any_scenario(body, PATIENTS, **world))
    return population.scenario, population.scenario.design, draw_inputs(population, 3, range(trials))


def assert_same_trials(ours, theirs, tolerance):
    assert_array_equal(ours.cohort.arm, theirs.cohort.arm)
    assert_array_equal(ours.phase, theirs.phase)
    assert_array_equal(ours.used_firth, theirs.used_firth)
    assert_array_equal(ours.responses_in_time, theirs.responses_in_time)
    assert_allclose(ours.cohort.chance, theirs.cohort.chance, atol=tolerance)


@pytest.mark.parametrize("rule", ["softmax", "thompson"])
@pytest.mark.parametrize(
    ("steering", "options", "world"),
    [
        ([], THREE, {"effect": -1}),
        ([], {**THREE, "allocation": {"control_share": 0.4}}, {"ineligible": {"b": 0.3}, **UNEVEN_DELAYS}),
        (["sex"], {"burn_in": 3, "response": {"variance": "sandwich"}}, {}),
        (["sex"], {**THREE, "added_arms": [{"name": "c", "after": 40}], "allocation": {"update_every": 7}}, {}),
        (["age", "sex"], {**THREE, "family": "gaussian", "allocation": {"update_every": 2}}, UNEVEN_DELAYS),
        ([], {"family": "ordinal", "burn_in": 2, "allocation": {"update_every": 3}}, {}),
    ],
    ids=str,
)
def test_fits_from_totals_allocate_as_fits_from_rows_do(rule, steering, options, world):
    case = drawn(steering_by(steering, any_design(rule=rule, **options)), **world)
    quick = run(*case)
    with as_live():
        live = run(*case)
    assert isinstance(quick.randomiser, TalliedRandomiser)
    assert_same_trials(quick, live, 1e-5)
    assert (quick.predictors is None) or np.allclose(quick.predictors, live.predictors, atol=1e-6, equal_nan=True)


def test_sums_of_squares_give_way_to_the_rows_where_they_would_lose_digits():
    scenario, design, inputs = drawn(any_design("gaussian", rule="thompson", burn_in=6), trials=5)
    inputs.y[:] += 1e7
    with as_live():
        live = run(scenario, design, inputs)
    assert_same_trials(run(scenario, design, inputs), live, 1e-5)


@pytest.mark.parametrize("arms", [2, 3, 8])
@pytest.mark.parametrize(("apart", "uneven"), [(0.3, 0.2), (2, 0.5), (1, 2)])
def test_the_rough_integral_is_well_within_its_bound_of_the_exact_one(arms, apart, uneven):
    rng = np.random.default_rng(0)
    mean = 1000 + rng.normal(0, apart, (500, arms))
    error = rng.lognormal(-1.5, uneven, mean.shape)
    mean[0, 0] = np.nan
    for among in (None, rng.random(mean.shape) < 0.8):
        rough = best.rough_chance_of_being_best(mean, error, among)
        assert_allclose(rough, best.chance_of_being_best(mean, error, among), best.ROUGHNESS / 5, best.NEGLIGIBLE)


def test_under_thompson_a_draw_at_the_very_boundary_falls_as_it_does_live():
    scenario, design, inputs = drawn(steering_by([], any_design(rule="thompson", **THREE)))
    with as_live():
        live = run(scenario, design, inputs)
    cohort = live.cohort
    near = cohort.chance[:, :, 0] + np.where(cohort.arm == 0, -1e-8, 1e-8)
    np.copyto(inputs.draw, near, where=(cohort.arm < 2) & (live.phase == ADAPTIVE))
    assert_array_equal(run(scenario, design, inputs).cohort.arm, cohort.arm)


@pytest.mark.parametrize(
    ("options", "world"),
    [
        ({"rule": "rsihr"}, {"accrual": 10}),
        ({"allocation": {"strength": 3}, **THREE}, {"accrual": 30, **UNEVEN_DELAYS}),
        ({"response": {"slopes": "common"}, **THREE}, {"accrual": 3, "shape": 2, "drop_arms": {"c": 0.7}}),
    ],
    ids=str,
)
def test_in_calendar_time_running_fits_give_the_live_arms(options, world):
    case = drawn(any_design("exponential", **options), **world)
    quick = run(*case)
    with as_live():
        live = run(*case)
    assert isinstance(quick.randomiser, FollowedRandomiser)
    assert_same_trials(quick, live, WIDEST)
    assert np.abs(quick.cohort.chance - live.cohort.chance).max() > 1e-6  # so some fits were skipped


@pytest.mark.parametrize(
    "options",
    [{"rule": "thompson", "allocation": {"update_every": 7}, "burn_in": 8}, {"burn_in": 8}, {"rule": "blocks"}],
    ids=str,
)
def test_replaying_a_trial_up_to_its_stop_is_the_same_as_running_it_from_the_start(options):
    scenario, design, inputs = drawn(any_design(arms=[*"abc"], **options), **UNEVEN_DELAYS)
    again = np.arange(0, 20, 2)
    until = np.linspace(10, 100, len(again)).astype(int)
    stops = inputs.stops[again]
    stops[:, :, 1] = until[:, None]
    stopped = replace(inputs.take(again), stops=stops)
    replayed = run(scenario, design, stopped, replay=Replay(run(scenario, design, inputs), again, until))
    with as_live():
        assert_same_trials(replayed, run(scenario, design, stopped), WIDEST)


def test_a_batch_gives_the_same_measures_in_parts_as_whole():
    plan = {"sides": 1, "looks": [0.5], "futility": {}}
    body = any_design(arms=[*"abc"], burn_in=8, max_patients=PATIENTS, monitoring=plan)
    scenario, design, inputs = drawn(body, read_every=70, missing=0.1)
    world = Expectations(inputs.population)
    targets = Targets(scenario, world.truth.theta, Estimands(world), [])
    whole = measure(targets, design, inputs)
    with mock.patch.object(finished, "PATIENTS_IN_A_PART", 7 * PATIENTS):
        in_parts = measure(targets, design, inputs)
    assert whole.keys() == in_parts.keys()
    for name, values in whole.items():
        assert_allclose(in_parts[name], values, atol=1e-6, err_msg=name)


def test_screening_loses_no_trial_its_weights_for_censoring():
    scenario, design, inputs = drawn(any_design("exponential", rule="complete"), trials=200)
    cohort = run(scenario, design, inputs).cohort
    # The old are censored early, by so little that many trials are near the threshold.
    end = np.random.default_rng(0).exponential(8 * np.exp(-0.3 * cohort.x[:, :, 1]))
    cohort = cohort.seen_with(y=np.minimum(cohort.y, end), extra=cohort.extra * (cohort.y < end))
    screened = censoring.uncensored(cohort).weights
    with mock.patch.object(censoring, "SCREENING_ALLOWANCE", 1 + 1e-9):
        assert_allclose(censoring.uncensored(cohort).weights, screened)
    with mock.patch.object(censoring, "_may_earn_weights", lambda terms, *_: np.ones(len(terms), bool)):
        assert_allclose(censoring.uncensored(cohort).weights, screened)
    assert 20 < (screened != 1).any(axis=(0, 2)).sum() < 180
