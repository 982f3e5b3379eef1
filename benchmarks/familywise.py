"""The familywise error and power of trials with subgroups, or with no control: python -m benchmarks.familywise"""

from scipy.special import logit

import caraway
from benchmarks.pages import percent, publish, table
from benchmarks.scenarios import scenario

REPLICATES = 4000
PATIENTS = 400
LOOKS = [0.5, 0.75]
SEXES = ("female", "male")


def risks(women, men=None, age=0.0):
    """An arm's coefficients, from its chance of success in each sex at the centre of age."""
    return (logit(women), age, logit(men or women) - logit(women))


def by_sex(truth, family="binomial", shares=(0.5, 0.5), plan=(), **more):
    """Each sex is a subgroup. `shares` are those that the design plans on, and each is truly a half."""
    world = scenario(family, truth, PATIENTS, **more)
    world["design"] |= {
        "max_patients": PATIENTS,
        "subgroups": [
            {"name": sex, "where": {"sex": [sex]}, "share": share} for sex, share in zip(SEXES, shares, strict=True)
        ],
        "monitoring": {"sides": 1, "looks": LOOKS, "futility": {}, **dict(plan)},
    }
    return world


def curved(**changes):
    """In women the arms are curves in age with the same average, and the design fits lines."""
    world = by_sex([(0.0, 0.8, 0.0), (1.0, -0.8, 0.6)], "gaussian")
    world["truth"]["a"]["squares"] = {"age": 0.5}
    world["truth"]["b"]["squares"] = {"age": -0.5}
    world["design"] |= changes
    return world


def curved_alike():
    world = by_sex([(0.0, 0.8, 0.0), (0.0, 0.8, 0.6)], "gaussian")
    for truth in world["truth"].values():
        truth["squares"] = {"age": 0.5}
    return world


def not_steered_by_age(truth):
    world = by_sex(truth)
    world["design"]["covariates"][0]["steers"] = False
    return world


def censored(in_men):
    truth = [(0.0, 0.3, 0.0), (0.0, 0.3, in_men)]
    plan = {"max_events": 260}
    return by_sex(truth, "exponential", plan=plan, censoring={"follow_up": 2}, accrual=100, shape=1.5)


def fewer_women(truth):
    world = by_sex(truth)
    world["covariates"]["sex"]["probabilities"] = [0.2, 0.8]
    return world


CONTROL = risks(0.4, age=0.4)
ALIKE = [CONTROL, CONTROL]
HELPS_MEN = [CONTROL, risks(0.4, 0.65, age=0.4)]
EVERYONE = {"everyone": True}
WITH_SUBGROUPS = {
    "Arms alike": by_sex(ALIKE),
    "Arms alike, with drift and late responses": by_sex(ALIKE, drift=1.5, delay=30, missing=0.1),
    "Arms alike, and half planned to be women where a fifth are": fewer_women(ALIKE),
    "Arms alike, three arms": by_sex([CONTROL] * 3),
    "Arms alike, also tested in everyone": by_sex(ALIKE, plan=EVERYONE),
    "Arms alike, censored Weibull times": censored(0.0),
    "Helps men only": by_sex(HELPS_MEN),
    "Helps men only, with drift and late responses": by_sex(HELPS_MEN, drift=1.5, delay=30, missing=0.1),
    "Helps men only, and a fifth planned to be women where half are": by_sex(HELPS_MEN, shares=(0.2, 0.8)),
    "Helps men only, normal, opposite curves fitted as lines": curved(),
    "Helps men only, and age matters but does not steer": not_steered_by_age(HELPS_MEN),
    "Helps men only, beside a third arm like the control": by_sex([*HELPS_MEN, CONTROL]),
    "Helps men only, censored Weibull times": censored(0.4),
    "Helps men as it harms women, also tested in everyone": by_sex([risks(0.4), risks(0.3, 0.5)], plan=EVERYONE),
    "Crossover: 65% in men and 20% in women, against 40%": by_sex([risks(0.4), risks(0.2, 0.65)]),
    "The opposite curves under complete randomisation": curved(allocation={"rule": "complete"}),
    "Helps men only, normal, one curve fitted as a line": curved_alike(),
}


def three_arms(*chances, **more):
    world = scenario("binomial", [risks(chance, age=0.4) for chance in chances], PATIENTS, **more)
    world["design"] |= {"control": False, "max_patients": PATIENTS, "monitoring": {"looks": LOOKS}}
    return world


WITH_NO_CONTROL = {
    "40, 40 and 40%": three_arms(0.4, 0.4, 0.4),
    "The same, with drift and late responses": three_arms(0.4, 0.4, 0.4, drift=1.5, delay=30, missing=0.1),
    "20, 50 and 50%": three_arms(0.2, 0.5, 0.5),
    "40, 40 and 62%": three_arms(0.4, 0.4, 0.62),
}


def looks_of(worlds):
    for seed, (name, world) in enumerate(worlds.items()):
        yield name, caraway.simulate(world, REPLICATES, seed, jobs=1)["looks"]


def subgroups():
    rows = []
    for name, looks in looks_of(WITH_SUBGROUPS):
        false_nulls = [hypothesis for hypothesis in looks["hypotheses"] if not hypothesis["null_is_true"]]
        power = percent(false_nulls[0]["rejection_for_benefit"]) if false_nulls else ""
        errors = map(percent, (looks["familywise_error"], looks["familywise_error_ignoring_futility"]))
        rows.append([name, *errors, power, f"{looks['sample_size']['mean']:.0f}"])
    return table(["World", "Familywise error, %", "If no look stops anything, %", "Power in men, %", "Patients"], rows)


def no_control():
    rows = []
    for name, looks in looks_of(WITH_NO_CONTROL):
        errors = [percent(looks[figure]) for figure in ("wrong_best", "wrong_worst", "familywise_error")]
        power = "".join(percent(arm["best"]) for arm in looks["ranking"] if arm["is_best"])
        rows.append([name, *errors, power, f"{looks['sample_size']['mean']:.0f}"])
    header = ["Successes", "Wrong best, %", "Wrong worst, %", "Any false pair, %", "Best arm found, %", "Patients"]
    return table(header, rows)


if __name__ == "__main__":
    publish([subgroups, no_control])
