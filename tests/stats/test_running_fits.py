"""The simulator's short cut: running fits, their error bound, and that no allocation changes."""

from unittest import mock

import numpy as np
import pytest

from caraway.design import Design
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.allocation import lazy
from caraway.stats.allocation.lazy import WIDEST, LazyRandomiser
from caraway.stats.allocation.randomiser import ADAPTIVE
from caraway.stats.models.running import RunningFits
from tests.support import oracle
from tests.support.trials import MODELS, SMOOTH, any_design, any_scenario, extra_of, patients


def parsed(*arguments, **options):
    return Design.parse(any_design(*arguments, **options))


BOUNDED = [each for each in MODELS if np.isfinite(parsed(*each).model.family.bend)]


@pytest.mark.parametrize(("family", "link"), BOUNDED)
def test_a_familys_bend_bounds_how_fast_its_information_changes(family, link):
    frame, own = patients(any_design(family, link), 50), parsed(family, link).model.family
    eta, extra = np.linspace(-12, 12, 2401)[:, None], extra_of(frame)
    weight = own.derivatives(eta, frame.response.to_numpy(), 1.0 if extra is None else extra)[1]
    assert np.abs(np.diff(np.log(weight), axis=0)).max() / 0.01 == pytest.approx(own.bend, abs=1e-3)


@pytest.mark.parametrize("rule", SMOOTH)
def test_a_rules_steepness_bounds_how_fast_its_shares_change(rule):
    eta, checked = np.random.default_rng(0).normal(0, [[[0.3]], [[4]]], (2, 2000, 2)), 0
    variants = [{}, {"contrast": "link"}, {"g": "normal"}, {"strength": 7}]
    for family, link in BOUNDED:
        takes = parsed(family, link, rule).rule().settings
        for settings, better in ((each, way) for each in variants for way in ("higher", "lower")):
            if settings.keys() <= takes.keys():
                own = parsed(family, link, rule, better, allocation=settings).rule()
                with np.errstate(all="ignore"):
                    before, *after = (own.shares(eta + step, np.ones(2)) for step in ([0, 0], [1e-6, 0], [0, 1e-6]))
                for shares, _, defined in after:
                    assert np.abs(shares - before[0])[defined & before[2]].max() / 1e-6 <= own.steepness * 1.001
                checked += np.isfinite(own.steepness)
    assert checked


@pytest.mark.parametrize(("family", "link"), BOUNDED)
def test_the_running_fit_is_within_its_bound_of_statsmodels(family, link):
    body = any_design(family, link)
    frame, design = patients(body, 260), Design.parse(body)
    x, y, extra = oracle.terms(body, frame), frame.response.to_numpy(), extra_of(frame)
    trial, second = design.randomiser(), np.ones(260) if extra is None else extra
    trial.admit(x[None], np.zeros((1, 260, 1)), np.zeros((1, 260), int))
    trial.revise(np.arange(230), y[:230], second[:230])
    running, first, used = RunningFits(trial.samples()), np.array([0]), []
    running.restart(trial.refit(), first)
    for n in range(230, 260):
        row = slice(n, n + 1)
        trial.respond(first, np.array([n]), y[row], second[row])
        theta = running.add(first, x[row], y[row], second[row])[0]
        known = None if extra is None else extra[: n + 1]
        exact = oracle.glm(x[: n + 1], y[: n + 1], family, link, known, body["response"].get("alpha")).params
        used += [abs(point @ (theta - exact)) / (running.errors(point[None])[0, 0] + 1e-7) for point in x[:10]]
    assert max(used) <= 1
    assert design.model.family.linear or max(used) > 0.01


def three(**changes):
    return {"arms": [*"abc"], **changes}


CASES = [
    *(({"family": family, "link": link}, {}) for family, link in BOUNDED),
    *(({"rule": rule}, {"missing": 0.1}) for rule in SMOOTH),
    ({"family": "poisson", "rule": "rsihr"}, {"overdispersion": 2}),
    ({"allocation": {"strength": 6, "floor": 0}}, {"drift": 2}),
    ({"burn_in": 4}, {"effect": -2}),
    (three(response={"slopes": "common"}), {"delay": {"distribution": "uniform", "low": 0, "high": 30}}),
    (three(allocation={"control_share": 0.4}), {"ineligible": {"b": 0.3}, "drop_arms": {"c": 0.8}}),
    (three(added_arms=[{"name": "c", "after": 90}]), {}),
]


@pytest.mark.parametrize(("options", "world"), CASES, ids=str)
def test_every_patient_gets_the_arm_that_exact_refits_give(options, world):
    population = load(any_scenario(any_design(**options), 240, **world))
    scenario, inputs = population.scenario, draw_inputs(population, 3, range(40))
    with mock.patch.object(lazy, "refit", wraps=lazy.refit) as refit:
        quick = run(scenario, scenario.design, inputs)
    with mock.patch.object(LazyRandomiser, "suits", lambda *_: False):
        exact = run(scenario, scenario.design, inputs)
    assert 0 < sum(len(call.args[2]) for call in refit.call_args_list) < 0.8 * inputs.draw.size
    assert np.array_equal(quick.randomiser.cohort.arm, exact.randomiser.cohort.arm)
    assert np.array_equal(quick.phase, exact.phase)
    assert np.array_equal(quick.used_firth, exact.used_firth)
    assert np.abs(quick.randomiser.cohort.chance - exact.randomiser.cohort.chance).max() < WIDEST


@pytest.mark.parametrize(
    ("options", "world"), [({}, {}), (three(allocation={"floor": 0.33}), {"ineligible": {"c": 0.6}})], ids=str
)
def test_a_draw_at_the_very_boundary_falls_as_it_does_live(options, world):
    population = load(any_scenario(any_design(**options), 240, **world))
    scenario, inputs = population.scenario, draw_inputs(population, 3, range(20))
    with mock.patch.object(LazyRandomiser, "suits", lambda *_: False):
        exact = run(scenario, scenario.design, inputs)
    cohort = exact.randomiser.cohort
    # The same arms, from draws that only just give them.
    near = cohort.chance[:, :, 0] + np.where(cohort.arm == 0, -1e-7, 1e-7)
    np.copyto(inputs.draw, near, where=(cohort.arm < 2) & (exact.phase == ADAPTIVE) & (np.arange(240) % 7 == 0))
    assert np.array_equal(run(scenario, scenario.design, inputs).randomiser.cohort.arm, cohort.arm)
