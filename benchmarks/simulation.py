"""Simulated trials per CPU second, against the last release and a plain loop: python -m benchmarks.simulation"""

import json
import subprocess
import sys
import time
import warnings
from unittest import mock

import numpy as np
import statsmodels.api as sm
from scipy.special import expit, softmax
from threadpoolctl import threadpool_limits

import caraway
from benchmarks.pages import publish, table
from benchmarks.releases import ROOT, environment_for, unpacked
from benchmarks.scenarios import scenario
from caraway.simulation.population import load
from caraway.simulation.runner import chunks, draw_inputs, run
from caraway.stats.allocation.lazy import LazyRandomiser

PATIENTS, BURN_IN, FLOOR = 500, 20, 0.2
TRUTHS = {
    "about 50% successes": [(-0.3, 0.4, 0.2), (0.3, 0.4, -0.4)],
    "about 15% successes": [(-2.1, 0.4, 0.2), (-1.6, 0.4, -0.4)],
}

EXAMPLES = ("binary", "emergency", "stroke", "platform", "non_inferiority", "survival")
REPLICATES, RUNS = 500, 2
#: Reads a scenario or its path from each line, and answers with the CPU seconds that it took.
TIMER = """
import json, sys, time, caraway
for line in sys.stdin:
    scenario, replicates = json.loads(line)
    start = time.process_time()
    caraway.simulate(scenario, replicates, seed=0, jobs=1)
    print(time.process_time() - start, flush=True)
"""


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


def ours(truth, patients, trials):
    return rate(lambda: caraway.simulate(scenario("binomial", truth, patients), trials, seed=0, jobs=1), trials)


def compare(truth):
    rng = np.random.default_rng(0)
    plain = rate(lambda: [plain_trial(truth, rng) for _ in range(4)], 4)
    return plain, ours(truth, PATIENTS, 1000), ours(truth, 10 * PATIENTS, chunk_size(truth, 10 * PATIENTS))


def chunk_size(truth, patients):
    return len(next(chunks(load(scenario("binomial", truth, patients)).scenario.design, patients, 1000)))


def simulation():
    rows = []
    for name, truth in TRUTHS.items():
        caraway.simulate(scenario("binomial", truth, 50), 2)  # imports are not the work
        runs = np.array([compare(truth) for _ in range(3)])
        plain, small, large = runs.T
        ratios = f"{np.median(small / plain):.0f}×", f"{np.median(small / large):.0f}×"
        rows.append([name, f"{np.median(plain):.2f}", f"{np.median(small):.0f}", *ratios])
    return table(["Scenario", "statsmodels loop", "Caraway", "Ratio", "Time for 5,000 patients against 500"], rows)


def short_cut():
    rows = []
    for name, truth in TRUTHS.items():
        world = (population := load(scenario("binomial", truth, PATIENTS))).scenario
        inputs = draw_inputs(population, 0, range(1000))
        quick = run(world, world.design, inputs).randomiser.cohort
        with mock.patch.object(LazyRandomiser, "suits", lambda *_: False):
            exact = run(world, world.design, inputs).randomiser.cohort
        error = np.abs(quick.chance - exact.chance)
        z = np.abs(np.subtract(*(world.design.evidence(each).z("design_based") for each in (quick, exact))))
        rows.append(
            [name, (quick.arm != exact.arm).sum(), *(f"{each.mean():.1g}, {each.max():.1g}" for each in (error, z))]
        )
    return table(["Scenario", "Arms that differ", "Error in a chance: mean, largest", "In the test's z"], rows)


def without_covariates():
    intercepts = {"a": -0.4, "b": -0.4, "c": 0.4}
    response = {"family": "binomial", "better": "higher"}
    return {
        "design": {"id": "plain", "arms": [*intercepts], "response": response, "allocation": {"rule": "thompson"}},
        "patients": 720,
        "truth": {arm: {"coefficients": {"intercept": value}} for arm, value in intercepts.items()},
    }


def timer(checkout):
    """A process that simulates with the code in that folder."""
    variables = environment_for(checkout) | {"PYTHONWARNINGS": "ignore"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", TIMER], env=variables, cwd=checkout, **pipes)


def seconds(process, source, replicates):
    print(json.dumps([source, replicates]), file=process.stdin, flush=True)
    return float(process.stdout.readline())


def release():
    """Both run the release's examples, in turn, so that a change in the machine's speed falls on both."""
    rows = []
    with unpacked("0.2.0") as old:
        cases = {f"`{name}`": f"{old}/examples/{name}.toml" for name in EXAMPLES}
        cases["Three arms, `thompson`, 720 patients, no covariates"] = without_covariates()
        with timer(old) as before, timer(ROOT) as now:
            for process in (before, now):
                seconds(process, scenario("binomial", TRUTHS["about 50% successes"], 50), 2)  # imports are not the work
            for name, source in cases.items():
                runs = [[seconds(process, source, REPLICATES) for process in (before, now)] for _ in range(RUNS)]
                old_rate, new_rate = REPLICATES / np.min(runs, axis=0)
                rows.append([name, f"{old_rate:.0f}", f"{new_rate:.0f}", f"{new_rate / old_rate:.1f}×"])
    return table(["Scenario", "Release 0.2.0", "Now", "Ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    publish([simulation, release, short_cut])
