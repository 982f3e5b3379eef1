"""Simulated trials per CPU second, against a plain loop over statsmodels' GLM: python -m benchmarks.simulation"""

import time
import warnings

import numpy as np
import statsmodels.api as sm
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

import caraway
from benchmarks.pages import publish, table
from benchmarks.scenarios import scenario

PATIENTS, BURN_IN, FLOOR, TARGET = 500, 20, 0.2, 100
TRUTHS = {
    "about 50% successes": [(-0.3, 0.4, 0.2), (0.3, 0.4, -0.4)],
    "about 15% successes": [(-2.1, 0.4, 0.2), (-1.6, 0.4, -0.4)],
}


def plain_trial(truth, rng):
    """Refits only the arm that responded, and only after the burn-in. No separation check and no final analysis."""
    x = np.column_stack([np.ones(PATIENTS), rng.normal(size=PATIENTS), rng.integers(0, 2, PATIENTS)])
    arm, y, theta = np.full(PATIENTS, -1), np.zeros(PATIENTS), np.zeros((2, 3))
    for n in range(PATIENTS):
        p = FLOOR + (1 - 2 * FLOOR) * softmax(theta @ x[n])
        arm[n] = n % 2 if n < 2 * BURN_IN else rng.random() >= p[0]
        y[n] = rng.random() < expit(x[n] @ truth[arm[n]])
        if n >= 2 * BURN_IN - 2:
            rows = arm == arm[n]
            theta[arm[n]] = sm.GLM(y[rows], x[rows], sm.families.Binomial()).fit().params


def rate(work, trials):
    start = time.process_time()
    work()
    return trials / (time.process_time() - start)


def compare(truth):
    rng = np.random.default_rng(0)
    plain = rate(lambda: [plain_trial(truth, rng) for _ in range(4)], 4)
    return plain, rate(lambda: caraway.simulate(scenario("binomial", truth, PATIENTS), 1000, seed=0, jobs=1), 1000)


def simulation():
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    rows = []
    for name, truth in TRUTHS.items():
        caraway.simulate(scenario("binomial", truth, 50), 2)  # imports are not the work
        plain, ours = sorted((compare(truth) for _ in range(3)), key=lambda pair: pair[1] / pair[0])[1]
        rows.append(
            [
                name,
                f"{plain:.2f}",
                f"{ours:.0f}",
                f"{ours / plain:.0f}×",
                "met" if ours >= TARGET * plain else "**missed**",
            ]
        )
    return table(["Scenario", "statsmodels loop", "Caraway", "Ratio", f"Target, {TARGET}×"], rows)


if __name__ == "__main__":
    publish("performance.md", [simulation])
