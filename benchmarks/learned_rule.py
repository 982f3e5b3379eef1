"""The learned rule's coverage, and how often personalising is said to help: python -m benchmarks.learned_rule"""

import caraway
from benchmarks.pages import percent, publish, table
from benchmarks.scenarios import scenario

REPLICATES = 4000
CONTROL = (-0.4, 0.4, 0.0)
CROSSOVER = [CONTROL, (-1.4, 0.4, 2.0)]
ALIKE = [CONTROL, CONTROL]


def curved(second_arm):
    world = scenario("gaussian", [(0.0, 0.4, 0.0), second_arm], 400)
    for truth in world["truth"].values():
        truth["squares"] = {"age": 0.5}
    return world


def counts():
    exposure = {"distribution": "uniform", "low": 0.5, "high": 2}
    return scenario("poisson", [(0.3, 0.2, 0.0), (0.0, 0.2, 0.6)], 400, exposure=exposure, overdispersion=0.5)


#: In these one arm is at least as good as the others for every patient, so that "helps" is false.
ONE_ARM_WILL_DO = {
    "Arms alike": scenario("binomial", ALIKE, 400),
    "Arms alike, 120 patients": scenario("binomial", ALIKE, 120),
    "Arms alike, with drift and late responses": scenario("binomial", ALIKE, 400, drift=1.5, delay=50, missing=0.1),
    "One arm better for all, log odds ratio 0.5": scenario("binomial", [CONTROL, (0.1, 0.4, 0.0)], 400),
    "One arm better for all, log odds ratio 1": scenario("binomial", [CONTROL, (0.6, 0.4, 0.0)], 400),
    "One arm better for men, and alike for women": scenario("binomial", [CONTROL, (-0.4, 0.4, 1.0)], 400),
    "Normal, a curve fitted as a line, arms alike": curved((0.0, 0.4, 0.0)),
}
PERSONALISING_HELPS = {
    "Log odds ratios of ±1 by sex": scenario("binomial", CROSSOVER, 400),
    "The same, 800 patients": scenario("binomial", CROSSOVER, 800),
    "The same, with drift and late responses": scenario("binomial", CROSSOVER, 400, drift=1.5, delay=50, missing=0.1),
    "Three arms, one barred to 30%": scenario("binomial", [*CROSSOVER, CONTROL], 400, ineligible={"c": 0.3}),
    "Normal, a curve fitted as a line, ±0.5 by sex": curved((-0.5, 0.4, 1.0)),
    "Overdispersed counts, log rate ratios of ±0.3": counts(),
}


def learned_rule():
    rows = []
    for seed, (name, world) in enumerate({**ONE_ARM_WILL_DO, **PERSONALISING_HELPS}.items()):
        found = caraway.simulate(world, REPLICATES, seed, jobs=1)["learned_rule"]
        truly = "Yes" if name in PERSONALISING_HELPS else "No"
        rows.append([name, truly, percent(found["coverage"]), percent(found["personalising_helps"])])
    return table(["World", "Personalising helps", "Coverage, %", "Said to help, %"], rows)


if __name__ == "__main__":
    publish([learned_rule])
