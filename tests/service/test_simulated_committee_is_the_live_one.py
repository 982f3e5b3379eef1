"""A simulated trial that obeys its looks, against a live one whose committee amends it after each of its own."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from caraway.ledger.draw import block_draw, draw
from caraway.simulation import measures
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.inputs import draw_inputs
from caraway.simulation.population import load
from caraway.simulation.runner import run
from caraway.stats.allocation.lazy import LazyRandomiser
from tests.support.api import SECRET, ok, refused
from tests.support.trials import any_design, any_scenario

pytestmark = pytest.mark.slow

PATIENTS = 120
SEXES = ("female", "male")
BY_SEX = [{"name": sex, "where": {"sex": [sex]}} for sex in SEXES]
PLAN = {"sides": 1, "looks": [0.6, 0.8], "futility": {}}
LOOKS_AT = (72, 96, 120)


def world(effects, plan=(), **settings):
    """`effects` holds each later arm's, in women and in men."""
    arms = list("abc"[: len(effects) + 1])
    monitoring = PLAN | dict(plan)
    body = any_design("gaussian", arms=arms, burn_in=10, max_patients=PATIENTS, monitoring=monitoring, **settings)
    scenario = any_scenario(body, PATIENTS, 0)
    for arm, (women, men) in zip(arms[1:], effects, strict=True):
        scenario["truth"][arm]["coefficients"] |= {"intercept": 1 + women, "sex[male]": 0.2 + men - women}
    return scenario


def simulated(scenario):
    """One trial with the service's random numbers: who first came, who was enrolled, their arms, and its measures."""
    population = load(scenario)
    numbers = range(1, PATIENTS + 1)
    came = replace(
        draw_inputs(population, 3, range(1)),
        draw=np.array([[draw(SECRET, number) for number in numbers]]),
        block_draw=np.array([[block_draw(SECRET, number) for number in numbers]]),
    )
    runs = []

    def recorded_run(scenario, design, inputs, *read, **replay):
        runs.append((inputs, run(scenario, design, inputs, *read, **replay)))
        return runs[-1][1]

    estimands = Estimands(Expectations(population))
    targets = measures.Targets(population.scenario, population.truth.theta, estimands, [])
    with mock.patch.object(LazyRandomiser, "suits", lambda *_: False), mock.patch.object(measures, "run", recorded_run):
        found = measures.measure(targets, population.scenario.design, came)
    enrolled, trials = runs[-1]
    return came, enrolled, trials.randomiser.cohort.arm[0], found


def enrol(api, inputs, index, name):
    return api.enrol(name, age=50 + 10 * inputs.x[0, index, 1], sex=SEXES[inputs.levels[0, index, 0]])


class Committee:
    """It takes a look, and drops an arm wherever it is settled."""

    def __init__(self, api):
        self.api = api
        self.decisions = {}
        self.has_ended = False

    def meet(self):
        look = ok(self.api.post("looks"), 201)
        rows = {(row["arm"], row["subgroup"]): row for row in look["comparisons"]}
        settled = [key for key, row in rows.items() if row["crossed"] or row["decision"] in ("futile", "retired")]
        new = [key for key in settled if key not in self.decisions]
        self.decisions |= {key: rows[key]["decision"] for key in new}
        acted_on = [key for key in rows if key[1]] or list(rows)
        ends_on_a_crossing = len(acted_on) == len(rows) and any(rows[key]["crossed"] and not key[1] for key in rows)
        self.has_ended = look["final"] or ends_on_a_crossing or set(acted_on) <= set(self.decisions)
        for arm, subgroup in new:
            if (arm, subgroup) in acted_on and not self.has_ended:
                ok(self.api.post("amendments", {"drop_arms": [arm], "subgroup": subgroup, "reason": "Look"}), 201)


#: Each with a decision that it is there to bring about, and whether a subgroup closes.
CASES = {
    "a subgroup closes": (
        world([(-0.2, 0.45)], {"everyone": True}, subgroups=BY_SEX),
        {("b", "female"): "futile", ("b", "male"): "arm_better", ("b", None): "retired"},
        True,
    ),
    "a crossing closes it": (world([(0.9, 0.15)], subgroups=BY_SEX), {("b", "female"): "arm_better"}, True),
    "one arm of two stops in it": (
        world([(-0.3, 0.25), (0.25, 0.25)], subgroups=BY_SEX, allocation={"update_every": 7}),
        {("b", "female"): "futile"},
        False,
    ),
    "an arm stops for everyone": (world([(-0.3, -0.3), (0.25, 0.25)]), {("b", None): "futile"}, False),
}


@pytest.mark.parametrize("name", CASES)
def test_the_same_arms_and_decisions(lite, name):
    scenario, wanted, closes = CASES[name]
    came, enrolled, arms, found = simulated(scenario)
    design = came.population.scenario.design
    lite.create(scenario["design"])
    committee = Committee(lite)
    live = []
    turned_away = 0
    while not committee.has_ended:
        index = len(live)
        if not np.array_equal(came.x[0, index], enrolled.x[0, index]):
            refused(enrol(lite, came, index, f"turned-away-{index}"), 409, "subgroup_closed")
            turned_away += 1
        live.append(design.arms.index(ok(enrol(lite, enrolled, index, str(index)), 201)["arm"]))
        ok(lite.respond(str(index), enrolled.y[0, index, live[-1]]), 201)
        if len(live) in LOOKS_AT:
            committee.meet()

    assert wanted.items() <= committee.decisions.items()
    assert len(live) > 0.6 * PATIENTS
    assert bool(turned_away) == closes
    assert live == arms[: int(found["sample_size"][0])].tolist()
    decisions = [committee.decisions.get((hypothesis.arm, hypothesis.subgroup)) for hypothesis in design.hypotheses]
    assert [decision == "futile" for decision in decisions] == found["found_futile"][0].tolist()
    assert [decision == "arm_better" for decision in decisions] == found["arm_crossed"][0].tolist()
