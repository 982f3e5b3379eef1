import numpy as np
import pytest
from numpy.testing import assert_allclose

from caraway.ledger.draw import block_draw, draw
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.allocation.randomiser import PHASES
from caraway.stats.allocation.rules import RULES
from tests.support.api import SECRET, ok
from tests.support.trials import MODELS, any_design, any_scenario

PATIENTS = 50
CASES = [
    *({"rule": rule} for rule in RULES),
    *({"family": family, "link": link, "rule": "rsihr"} for family, link in MODELS[1:]),
    {"allocation": {"gamma": 2, "update_every": 3}, "arms": ["a", "b", "c"]},
    {"rule": "probit", "response": {"slopes": "common"}},
    {"rule": "blocks", "allocation": {"factors": ["site"], "weights": [2, 1]}},
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_same_patients_responses_and_draws_give_the_same_allocations(lite, case):
    body = any_design(**case, sites=["x", "y"])
    if "floor" in lite.create(body, id="probe")["allocation"]:
        body["burn_in"] = 5
    population = load(any_scenario(body, PATIENTS, delay={"distribution": "uniform", "low": 0, "high": 8}, missing=0.1))
    design, inputs, trial = population.scenario.design, draw_inputs(population, 1, range(5)), 2
    inputs.draw[trial] = [draw(SECRET, number + 1) for number in range(PATIENTS)]
    inputs.block_draw[trial] = [block_draw(SECRET, number + 1) for number in range(PATIENTS)]
    simulated = run(population.scenario, design, inputs)

    lite.create(body)
    arms, phases = [], []
    extra_name = design.response.distribution.extra
    for index, (x, levels) in enumerate(zip(inputs.x[trial], inputs.levels[trial], strict=True)):
        reply = ok(lite.enrol(str(index), "xy"[levels[1]], age=50 + 10 * x[1], sex=("female", "male")[levels[0]]), 201)
        arms.append(design.arms.index(reply["arm"]))
        phases.append(PHASES.index(reply["phase"]))
        for due in np.flatnonzero(inputs.arrival[trial] == index):
            at = (trial, due, arms[due])
            ok(lite.respond(str(due), inputs.y[at], **({extra_name: inputs.extra[at]} if extra_name else {})), 201)
    assert arms == simulated.randomiser.cohort.arm[trial].tolist()
    assert phases == simulated.phase[trial].tolist()
    assert phases[-1] != 0
    if design.burn_in:
        used = lite.items("ledger")
        fit = next(entry["body"]["fit"] for entry in reversed(used) if entry["kind"] == "allocation")
        assert_allclose(
            [each["coefficients"] for each in fit], simulated.randomiser.fit_in_use.coefficients[trial], atol=1e-6
        )
