"""The paper's claims against simulation: python -m benchmarks.asymptotics"""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats

import caraway
from benchmarks.pages import publish, table
from benchmarks.scenarios import scenario

TRUTHS = {
    "binomial": [(-0.3, 0.4, 0.2), (0.4, 0.2, -0.5), (0.0, 0.6, 0.3)],
    "gaussian": [(0.0, 0.4, 0.2), (0.5, 0.2, -0.5), (0.2, 0.6, 0.3)],
    "poisson": [(0.3, 0.2, 0.1), (0.7, 0.1, -0.4), (0.4, 0.3, 0.2)],
}
REPLICATES = {200: 4000, 2000: 2000}
CASES = list(product(TRUTHS, (2, 3), REPLICATES))


@cache
def simulated(family, arms, n, gamma=0):
    return caraway.simulate(scenario(family, TRUTHS[family][:arms], n, {"gamma": gamma}), REPLICATES[n], seed=n + arms)


def scaled_variances(part, n):
    """For the first arm: n·Var as simulated with its error, in the limit, and allowing for the burn-in."""
    size, theory, sd = n * part["theory"]["share"], part["theory"], part["sd"][0]
    with_burn_in = theory["sd_with_burn_in"][0]
    return (
        size * sd**2,
        2 * size * sd * part["sd_mc_error"][0],
        size * theory["sd"][0] ** 2,
        with_burn_in and size * with_burn_in**2,
    )


def variance_cells(allocation, n):
    value, error, *theory = scaled_variances(allocation, n)
    return [f"{value:.3f} ({error:.3f})", *(f"{each:.3f}" for each in theory if each is not None)]


def overall():
    rows = []
    for family, arms, n in CASES:
        result = simulated(family, arms, n)
        allocation = result["allocation"]
        shares = [f"{allocation['mean'][0]:.3f}", f"{allocation['theory']['target'][0]:.3f}"]
        coverages = [100 * coefficient["coverage"]["mean"] for coefficient in result["coefficients"]]
        coverage = f"{min(coverages):.1f}–{max(coverages):.1f}"
        rows.append([family, arms, n, *shares, *variance_cells(allocation, n), coverage])
    header = ["Family", "Arms", "n", "Mean share", "Target", "n × variance", "The limit", "The band's", "Coverage, %"]
    return table(header, rows)


def bandyopadhyay_biswas(n, replicates, t=2):
    """n·Var simulated and its error; Remark 3.3's closed form with 1/T², and as printed."""
    world = scenario("gaussian", [(1, 0.5, 0.3), (0, 0.5, 0.3)], n, {"rule": "probit", "strength": 1 / t, "floor": 0})
    world["design"]["response"]["slopes"] = "common"
    world["design"]["burn_in"] = 5
    value, error, *_ = scaled_variances(caraway.simulate(world, replicates, seed=n)["allocation"], n)
    spread = np.prod(stats.norm.cdf([1 / t, -1 / t]))
    second = 2 / spread * stats.norm.pdf(1 / t) ** 2
    return value, error, spread + second / t**2, spread + second


def remark():
    rows = [
        [n, *"{:.3f} ({:.3f})|{:.3f}|{:.3f}".format(*bandyopadhyay_biswas(n, count)).split("|")]
        for n, count in REPLICATES.items()
    ]
    return table(["n", "n × variance", "With 1/T²", "As printed"], rows)


def coin():
    cases = [case for case in CASES if case[2] == 200 or case[:2] in (("binomial", 2), ("poisson", 3))]
    rows = [[*case, *variance_cells(simulated(*case, 2)["allocation"], case[2])] for case in cases]
    return table(["Family", "Arms", "n", "n × variance", "The limit"], rows)


if __name__ == "__main__":
    publish([overall, coin, remark])
