"""The report on IST with subgroups, against the last release's without: python -m benchmarks.subgroup_report

It needs CARAWAY_TEST_DATA.
"""

import statistics
import subprocess
import sys

from benchmarks.pages import publish, table
from benchmarks.releases import ROOT, environment_for, unpacked

RUNS = 31
#: Imports IST, and then answers each line with the CPU seconds of one report. A release runs it with its own helpers.
TIMER = """
import os, pathlib, sys, tempfile, time
from tests.end_to_end.test_real_trials import IST
from tests.support.api import ok, open_api

design = {"id": "ist", "arms": ["no_aspirin", "aspirin"], "covariates": IST}
design["response"] = {"family": "binomial", "better": "lower"}
if sys.argv[1] == "subgroups":
    design["subgroups"] = [{"name": level, "where": {"atrial_fibrillation": [level]}} for level in ("no", "yes")]
patients = pathlib.Path(os.environ["CARAWAY_TEST_DATA"], "ist.csv").read_bytes()
with tempfile.TemporaryDirectory() as folder, open_api(f"sqlite:///{folder}/trials.db") as api:
    api.create(design)
    ok(api.upload(patients, incomplete="skip", response="dead_or_dependent_6m"), 201)
    for line in sys.stdin:
        start = time.process_time()
        api.report()
        print(time.process_time() - start, flush=True)
"""


def timer(checkout, kind):
    variables = environment_for(checkout) | {"OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", TIMER, kind], env=variables, cwd=checkout, **pipes)


def seconds(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def subgroup_report():
    with (
        unpacked("0.2.0") as old,
        timer(old, "plain") as before,
        timer(ROOT, "plain") as plain,
        timer(ROOT, "subgroups") as subgroups,
    ):
        runs = [[seconds(process) for process in (before, plain, subgroups)] for _ in range(RUNS)]
    times = [statistics.median(column) for column in zip(*runs, strict=True)]
    names = ("Release 0.2.0", "Now", "Now, with two subgroups")
    rows = [[name, f"{1000 * time:.0f}", f"{time / times[0]:.2f}×"] for name, time in zip(names, times, strict=True)]
    return table(["The report on IST", "CPU ms", "Against the release"], rows)


if __name__ == "__main__":
    publish([subgroup_report])
