"""What ten times the patients cost the requests that pass over them, here and in release 0.2.0.

    python -m benchmarks.scans

The times are the server's CPU time, on SQLite. It needs Linux.
"""

import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import httpx
import numpy as np

from benchmarks.long_trials import SITES, patient_id, trial_id
from benchmarks.pages import publish, table
from benchmarks.releases import ROOT, environment_for, search_path, unpacked
from benchmarks.serving import cpu_seconds
from tests.support.api import Api, ok
from tests.support.console import sign_in
from tests.support.server import Server

SIZES = (2_000, 20_000)
ROUNDS = 9


class Trial:
    """Each method gets one request ready, and returns it to be timed."""

    def __init__(self, server, trial, size):
        self.server = server
        self.size = size
        self.api = Api(server.api.http, trial=trial)
        self.browser = httpx.Client(base_url=server.url, follow_redirects=True, timeout=120, trust_env=False)
        self.csrf = sign_in(self.browser)
        self.page = f"/console/trials/{trial}"

    def similar_ids(self, turn):
        """The page on which a site confirms an enrolment, for an id that is another's without its zeros."""
        details = {"id": f"p{turn}", "site": SITES[0], "covariates.age": "50", "covariates.sex": "male"}
        review = self.browser.post(f"{self.page}/enrol", data={**details, "csrf": self.csrf})
        assert "This id is very like" in review.text
        assert patient_id(turn) in review.text
        return partial(self.browser.get, review.url)

    def look(self, turn):
        """Looks are half a per cent of the patients apart at both sizes, as closer ones need a far finer grid."""
        step = self.size // 200
        newest = range(self.size - step * (turn + 1), self.size - step * turn)
        rows = [f"{patient_id(number)},{number % 2}" for number in newest]
        ok(self.api.upload("\n".join(["patient_id,response", *rows]), "responses/batch"), 201)
        return partial(self.api.post, "looks", {})

    def progress_page(self, turn):
        return partial(self.browser.get, self.page)

    def progress(self, turn):
        return partial(self.api.get, "progress")

    def milliseconds(self, request):
        start = cpu_seconds(self.server)
        request().raise_for_status()
        return 1000 * (cpu_seconds(self.server) - start)


WORK = {
    "Confirming an enrolment, with similar ids": Trial.similar_ids,
    "A look": Trial.look,
    "The progress page": Trial.progress_page,
    "`GET /progress`": Trial.progress,
}


def make_trials(checkout, name, database):
    command = [sys.executable, "-m", "benchmarks.long_trials", f"sqlite:///{database}", name, *map(str, SIZES)]
    subprocess.run(command, env=environment_for(checkout), cwd=ROOT, check=True)


@contextmanager
def served_trials(checkout, name):
    """One of each size. They are kept in memory, as making them would otherwise wait for the disk at every patient."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        database = Path(folder, "scans.db")
        make_trials(checkout, name, database)
        server = Server(f"sqlite:///{database}", Path(folder))
        server.environment |= search_path(checkout)
        try:
            server.start()
            yield [Trial(server, trial_id(name, size), size) for size in SIZES]
        finally:
            server.kill()


def median_times(work, columns):
    """By column and size. All take turns, and the first round, which loads and imports, is left out."""
    times = [
        [[trial.milliseconds(work(trial, turn)) for trial in trials] for trials in columns]
        for turn in range(ROUNDS + 1)
    ]
    return np.median(times[1:], axis=0)


def scans():
    with ExitStack() as stack:
        released = stack.enter_context(unpacked("0.2.0"))
        setups = {
            "0.2.0": (released, "simple"),
            "Now": (ROOT, "simple"),
            "Now, with kits, subgroups and further outcomes": (ROOT, "full"),
        }
        columns = [stack.enter_context(served_trials(*setup)) for setup in setups.values()]
        rows = [
            [title, *(f"{few:.1f} → {many:.1f} ({many / few:.1f}×)" for few, many in median_times(work, columns))]
            for title, work in WORK.items()
        ]
    return table([f"Milliseconds of CPU, at {SIZES[0]:,} → {SIZES[1]:,} patients", *setups], rows)


if __name__ == "__main__":
    publish([scans])
