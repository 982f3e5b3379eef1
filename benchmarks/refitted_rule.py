"""The learned rule where allocation used no fit: python -m benchmarks.refitted_rule"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from benchmarks.learned_rule import ALIKE, CONTROL, CROSSOVER
from benchmarks.pages import publish, table
from benchmarks.scenarios import scenario
from caraway.design import Design
from caraway.stats.allocation.randomiser import choose
from caraway.stats.inference.learned import gains, refitted_predictors

REPLICATES = 4000
BATCH = 500
#: The first arm is as good as the other for women, and worse for men. "Helps" is nearest to being true here.
FOR_MEN = [CONTROL, (-0.4, 0.4, 1.0)]


@dataclass(frozen=True)
class World:
    #: A rule's settings, or None for an import of patients who were randomised 1 : 1.
    allocation: dict | None
    truth: list
    family: str = "binomial"
    patients: int = 400
    #: What the predictor gains from the first patient to the last, and from the square of age.
    drift: float = 0.0
    curve: float = 0.0
    missing: float = 0.0


COMPLETE = {"rule": "complete"}
BLOCKS = {"rule": "blocks"}
MINIMISATION = {"rule": "minimisation"}
URN = {"rule": "urn"}
ONE_ARM_WILL_DO = {
    "`complete`, arms alike": World(COMPLETE, ALIKE),
    "`complete`, arms alike, 120 patients": World(COMPLETE, ALIKE, patients=120),
    "`complete` at 1 : 3, one arm better for men": World({**COMPLETE, "weights": [1, 3]}, FOR_MEN),
    "`blocks`, one arm better for men": World(BLOCKS, FOR_MEN),
    "`blocks`, arms alike, with drift and missing responses": World(BLOCKS, ALIKE, drift=1.5, missing=0.1),
    "`minimisation`, normal, a curve fitted as a line, arms alike": World(MINIMISATION, ALIKE, "gaussian", curve=0.5),
    "`atkinson`, one arm better for men": World({"rule": "atkinson"}, FOR_MEN),
    "`urn`, one arm better for men, with drift": World(URN, FOR_MEN, drift=1.5),
    "Imported, one arm better for men, with drift": World(None, FOR_MEN, drift=1.5),
    "Imported, one arm better for men, 4,000 patients": World(None, FOR_MEN, patients=4000),
}
PERSONALISING_HELPS = {
    "`blocks`, log odds ratios of ±1 by sex": World(BLOCKS, CROSSOVER),
    "`minimisation`, the same with a third arm": World(MINIMISATION, [*CROSSOVER, CONTROL]),
    "Imported, log odds ratios of ±1 by sex": World(None, CROSSOVER),
}


def trials(world, replicates, rng):
    """The design, the cohort, the patients' true means (K, B, n), and their η (B, n, K) by refits."""
    fields = scenario(world.family, world.truth, world.patients)["design"]
    design = Design.parse({**fields, "allocation": world.allocation or COMPLETE})
    shape = (replicates, world.patients)
    age = rng.normal(size=shape)
    x, levels = design.assemble([age, rng.integers(2, size=shape)], np.zeros(shape, int))
    eta = np.moveaxis(x @ np.transpose(world.truth), 2, 0)
    eta += world.curve * age**2 + world.drift * np.linspace(-0.5, 0.5, world.patients)
    means = expit(eta) if world.family == "binomial" else eta
    responses = (rng.random(eta.shape) < means) * 1.0 if world.family == "binomial" else rng.normal(means)
    responds = rng.random(shape) >= world.missing

    randomiser = design.randomiser(replicates, world.patients)
    if world.allocation is None:
        arm = rng.integers(len(design.arms), size=shape)
        randomiser.admit_imported(x, levels, arm)
        randomiser.revise(np.arange(world.patients), np.take_along_axis(responses, arm[None], 0)[0], 1.0)
        order = rng.permutation(world.patients)
        return design, randomiser.cohort, means, refitted_predictors(design.model, randomiser.cohort, order)
    in_burn_in = np.zeros(shape, bool)
    for patient in range(world.patients):
        in_burn_in[:, patient] = design.adapts & ~randomiser.adaptive
        probabilities, _ = randomiser.probabilities(x[:, patient], levels[:, patient])
        arm = choose(probabilities, rng.random(replicates))
        randomiser.enrol(x[:, patient], levels[:, patient], arm, probabilities, rng.random(replicates))
        answering = np.flatnonzero(responds[:, patient])
        y = responses[arm[answering], answering, patient]
        randomiser.respond(answering, np.full(len(y), patient), y, np.ones(len(y)))
        randomiser.advance(answering)
    predictors = refitted_predictors(design.model, randomiser.cohort, np.arange(world.patients))
    predictors[in_burn_in] = np.nan
    return design, randomiser.cohort, means, predictors


@np.errstate(all="ignore")
def rates(world, replicates, seed):
    """The share of intervals that hold the true gain, and of trials that say that personalising helps."""
    rng = np.random.default_rng(seed)
    covered = []
    helps = []
    for start in range(0, replicates, BATCH):
        design, cohort, means, predictors = trials(world, min(BATCH, replicates - start), rng)
        found = gains(cohort, design.model.family.link.mean(np.moveaxis(predictors, 2, 0)), design.direction, False)
        holds = np.abs(found.estimate - found.true_values(means)) <= found.margin(0.05)
        covered.append(holds[found.std_error > 0])
        helps.append(found.personalising_helps(0.05))
    return np.concatenate(covered).mean(), np.concatenate(helps).mean()


def refitted_rule():
    rows = []
    for seed, (name, world) in enumerate({**ONE_ARM_WILL_DO, **PERSONALISING_HELPS}.items()):
        coverage, helps = rates(world, REPLICATES, seed)
        truly = "Yes" if name in PERSONALISING_HELPS else "No"
        rows.append([name, truly, f"{100 * coverage:.1f}", f"{100 * helps:.1f}"])
    return table(["World", "Personalising helps", "Coverage, %", "Said to help, %"], rows)


if __name__ == "__main__":
    publish([refitted_rule])
