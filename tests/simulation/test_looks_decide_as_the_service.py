"""Simulated trials end as the service would have advised, had it been shown their data at each planned look."""

from collections import Counter

import numpy as np
import pytest

from caraway.design.monitoring import needed_for
from caraway.design.subgroups import Closures
from caraway.errors import NotEstimable
from caraway.report import Snapshot
from caraway.report.methods import newest_method
from caraway.report.records import Records
from caraway.simulation.estimands import Estimands
from caraway.simulation.expectations import Expectations
from caraway.simulation.measures import Targets, measure
from caraway.simulation.population import load
from caraway.simulation.runner import draw_inputs, run
from caraway.stats.cohort import Cohort
from tests.support.trials import any_design, any_scenario

TRIALS = 25
ENDING_OF = {"arm_better": "benefit", "non_inferior": "benefit", "arm_worse": "harm", "arms_differ": "arms_differ"}


def world(family, patients, effect, arms=("a", "b"), better="higher", response=(), **plan):
    monitoring = {"alpha": 0.2, "spending": "pocock", "looks": [0.4, 0.7], **plan}
    settings = {"arms": list(arms), "max_patients": patients, "monitoring": monitoring}
    return any_scenario(any_design(family, None, "complete", better, response, **settings), patients, effect)


def crossing_hazards():
    """The arm loses more patients early, which the restricted mean sees, and far fewer later."""
    scenario = world("exponential", 150, 1.2, response={"horizon": 1.2}, max_events=90)
    scenario["truth"]["a"]["shape"] = 3
    scenario["truth"]["b"]["shape"] = 0.7
    return scenario | {"censoring": {"follow_up": 20}}


#: Each with the endings that it is there to bring about.
WORLDS = {
    "crossing hazards": (crossing_hazards(), {"arms_differ"}),
    "two sides": (world("gaussian", 60, 0.05, futility={}), {"benefit", "harm", "futility"}),
    "lower is better": (world("poisson", 60, -0.1, better="lower", statistic="wald"), {"benefit", "no_crossing"}),
    "a margin": (world("binomial", 80, 0.0, sides=1, margin=0.15, futility={}), {"benefit", "futility"}),
    "three arms": (world("binomial", 90, 0.3, arms="abc", statistic="score"), {"benefit", "no_crossing"}),
    "too early to estimate": (world("gaussian", 12, 0.5, looks=[0.4, 0.8]), {"benefit", "no_crossing"}),
}


def first_patients(cohort, trial, size):
    """As the service would hold them, with every response in."""
    part = Cohort(1, cohort.chance.shape[2], cohort.x.shape[2], cohort.levels.shape[2])
    patients = np.s_[trial : trial + 1, :size]
    part.extend(cohort.x[patients], cohort.levels[patients], cohort.arm[patients], cohort.chance[patients])
    part.y[:] = cohort.y[patients]
    part.extra[:] = cohort.extra[patients]
    part.responded[:] = True
    return part


def service_look(design, cohort, earlier, final):
    unused = dict.fromkeys(Snapshot.__dataclass_fields__)
    used = {"design": design, "cohort": cohort, "looks": earlier, "dropped": [], "closures": Closures()}
    nothing = [None] * cohort.size
    uncorrected = Records(responses=nothing, further=nothing, randomised_at=nothing, first_recorded={})
    snapshot = Snapshot(**unused | used | {"records": uncorrected})
    method = newest_method()
    return method.record(method.assess(method.analyse(snapshot), final))


def as_advised(design, cohort, trial):
    """The ending, the patients enrolled, and which arms crossed, for a committee that obeys each look."""
    information = design.response.kind.information(cohort.responded[trial], cohort.extra[trial]).cumsum()
    looks = []
    futile = set()
    for fraction in (*design.monitoring.looks, 1):
        final = fraction == 1
        size = min(np.searchsorted(information, needed_for(fraction, design.planned_information)) + 1, cohort.size)
        try:
            looks.append(service_look(design, first_patients(cohort, trial, size), looks, final))
        except NotEstimable:
            continue
        comparisons = looks[-1]["comparisons"]
        futile |= {row["arm"] for row in comparisons if row["decision"] == "futile"}
        endings = [None if row["arm"] in futile else ENDING_OF.get(row["decision"]) for row in comparisons]
        for ending in ("benefit", "harm", "arms_differ"):
            if ending in endings:
                return ending, size, list(map(bool, endings))
        if len(futile) == len(comparisons):
            return "futility", size, [False] * len(comparisons)
    return "no_crossing", size, [False] * (len(design.arms) - 1)


@pytest.mark.parametrize("name", WORLDS)
def test_the_simulator_and_the_service_decide_alike_on_the_same_data(name):
    scenario, wanted_endings = WORLDS[name]
    population = load(scenario)
    design = population.scenario.design
    inputs = draw_inputs(population, 1, range(TRIALS))
    cohort = run(population.scenario, design, inputs).randomiser.cohort
    targets = Targets(population.scenario, population.truth.theta, Estimands(Expectations(population)), [])
    simulated = measure(targets, design, inputs)

    endings = Counter()
    for trial in range(TRIALS):
        (ending,) = (key for key, values in simulated.items() if key.startswith("ended_in_") and values[trial])
        ending = ending.removeprefix("ended_in_")
        outcome = (ending, simulated["sample_size"][trial], simulated["arm_crossed"][trial].astype(bool).tolist())
        assert outcome == as_advised(design, cohort, trial), f"trial {trial}"
        endings[ending] += 1
    assert wanted_endings <= set(endings), endings
