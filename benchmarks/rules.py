"""What each rule gains and costs, and error rates under other protocols: python -m benchmarks.rules"""

import numpy as np

import caraway
from benchmarks.pages import percent, publish, table
from caraway.design import Design
from caraway.stats.allocation.randomiser import choose
from caraway.stats.allocation.rules import RULES
from tests.support.trials import any_design, any_scenario, categorical

REPLICATES = 4000
#: Log odds of success in women, and what being a man adds. The control's are −0.4 and 0.
WORLDS = {
    "alike": {"intercept": -0.4},
    "better": {"intercept": 0.3},
    "depends": {"intercept": 0.6, "sex[male]": -2.0},
}


def choosing():
    designs = [{"id": rule, "allocation": {"rule": rule}} for rule in RULES]
    response, control = {"family": "binomial", "better": "higher"}, {"coefficients": {"intercept": -0.4}}
    scenario = {
        "design": {"arms": ["a", "b"], "covariates": [categorical("sex", "female", "male")], "response": response},
        "patients": 300,
        "delay": 10,
        "covariates": {"sex": {"distribution": "categorical", "probabilities": [0.5, 0.5]}},
        "truths": {name: {"truth": {"a": control, "b": {"coefficients": own}}} for name, own in WORLDS.items()},
        "alternatives": designs[1:],
    }
    scenario["design"] |= designs[0]
    # An alternative would otherwise inherit the first design's burn-in.
    scenario["alternatives"] = [{**each, "burn_in": None} for each in designs[1:]]
    result = caraway.simulate(scenario, REPLICATES, seed=1)
    by_world = ([world, *world["alternatives"]] for world in (result, *result["truths"]))
    rows = [
        [
            f"`{alike['rule']}`",
            *(f"{100 * each['comparisons'][0]['rejection']['mean']:.1f}" for each in (alike, better)),
            *(
                f"{value:.0f}"
                for each in (better, depends)
                for value in (100 * each["best_arm"]["mean"], 300 * (1 - each["response"]["mean"]))
            ),
        ]
        for alike, better, depends in zip(*by_world, strict=True)
    ]
    cases = [
        f"{case}: {what}" for case in ("One arm better", "It depends") for what in ("% on their best arm", "failures")
    ]
    return table(["Rule", "Type I error, %", "Power, %", *cases], rows)


def protocols():
    three, added = {"arms": [*"abc"]}, {"arms": [*"abc"], "added_arms": [{"name": "c", "after": 150}]}
    lagging, drift = {"update_every": 5}, {"drift": 1.5}
    cases = {
        "`thompson`, binary": (any_design(rule="thompson"), {}),
        "`thompson`, normal, drift": (any_design("gaussian", rule="thompson"), drift),
        "`thompson`, three arms, `control_share` 0.4": (
            any_design(rule="thompson", allocation={"control_share": 0.4, **lagging}, **three),
            {},
        ),
        "`urn`, drift": (any_design(rule="urn"), drift),
        "An arm added to `softmax`, drift": (any_design(allocation=lagging, **added), drift),
        "An arm added to `thompson`, normal, drift": (
            any_design("gaussian", rule="thompson", allocation=lagging, **added),
            drift,
        ),
        "An arm added to `blocks`, drift": (any_design(rule="blocks", **added), drift),
        "40% ineligible for the arm, `minimisation`": (
            any_design(rule="minimisation", **three),
            {"ineligible": {"c": 0.4}},
        ),
        "Ordinal, `softmax`, drift": (any_design("ordinal", allocation=lagging), drift),
    }
    rows = []
    for seed, (name, (body, world)) in enumerate(cases.items()):
        result = caraway.simulate(any_scenario(body, 400, effect=0, **world), REPLICATES, seed)
        last, modelled = result["comparisons"][-1], result["effects"][-1]
        rows.append(
            [name, percent(last["rejection"]), percent(last["coverage"]), percent(modelled["rejection"]["wald"])]
        )
    return table(["Design", "Design-based rejection", "Coverage", "The model's Wald rejection"], rows)


def one_to_three(sites, allocation):
    """A simulated trial with a normal response, which is tested on one side."""
    return any_design(
        "gaussian",
        rule=allocation["rule"],
        allocation={"weights": [1, 3], **allocation},
        sites=[f"s{index}" for index in range(sites)],
        monitoring={"sides": 1},
    )


def shares_and_balance(body, n):
    """The control's share at each place, and the root mean square of its excess of patients, in all and at a site."""
    design = Design.parse(body)
    rng = np.random.default_rng(1)
    randomiser = design.randomiser(REPLICATES, n)
    excess = np.zeros((REPLICATES, len(design.sites)))
    for _ in range(n):
        site = rng.integers(0, len(design.sites), REPLICATES)
        x, levels = design.assemble([rng.uniform(30, 70, REPLICATES), rng.integers(0, 2, REPLICATES)], site)
        probabilities, _ = randomiser.probabilities(x, levels)
        arm = choose(probabilities, rng.random(REPLICATES))
        randomiser.enrol(x, levels, arm, probabilities, rng.random(REPLICATES))
        excess[randomiser.everyone, site] += (arm == 0) - 0.25
    shares = (randomiser.cohort.arm == 0).mean(axis=0)
    return shares, np.sqrt(np.mean(excess.sum(axis=1) ** 2)), np.sqrt(np.mean(excess**2))


def unequal():
    n = 400
    methods = {
        "Without virtual arms": {"rule": "minimisation", "virtual_arms": False},
        "With virtual arms": {"rule": "minimisation", "virtual_arms": True},
    }
    cases = [
        (f"{sites} sites" + (" and sex" if "sex" in factors else ""), sites, name, {**method, "factors": factors})
        for sites, factors in ((120, ["site"]), (120, ["sex", "site"]), (10, ["sex", "site"]))
        for name, method in methods.items()
    ]
    cases.append(("Nothing", 120, "`complete`", {"rule": "complete"}))
    rows = []
    for over, sites, name, allocation in cases:
        body = one_to_three(sites, allocation)
        shares, overall, at_a_site = shares_and_balance(body, n)
        row = [
            over,
            name,
            f"{100 * shares[: n // 5].mean():.1f}",
            f"{100 * shares.min():.0f} to {100 * shares.max():.0f}",
        ]
        row += [f"{overall:.1f}", f"{at_a_site:.2f}"]
        for effect, drift in ((0, -1.5), (0, 1.5), (0.15, 0)):
            result = caraway.simulate(any_scenario(body, n, effect, drift=drift), REPLICATES, seed=1)
            row.append(f"{100 * result['comparisons'][0]['rejection']['mean']:.1f}")
        rows.append(row)
    header = ["Balanced over", "Method", "Control's % of the first fifth", "At any one place", "Imbalance", "At a site"]
    return table([*header, "False positives, falling drift", "Rising drift", "Power, no drift"], rows)


if __name__ == "__main__":
    publish([choosing, unequal, protocols])
