"""What the service's benchmarks share: real servers, real patients, and timing."""

import ctypes
import http.client
import json
import os
import tempfile
import time
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.releases import ROOT, search_path
from caraway.store.keys import KeyFile
from tests.support.api import TOKEN, ok
from tests.support.databases import postgresql_schema
from tests.support.mail import MailServer
from tests.support.server import Server
from tests.support.trials import categorical, continuous

DESIGN = {
    "id": "ist",
    "arms": ["no_aspirin", "aspirin"],
    "covariates": [
        continuous("age_years"),
        categorical("sex", "female", "male"),
        categorical("consciousness", "alert", "drowsy", "unconscious"),
        continuous("systolic_bp_mmhg"),
    ],
    "response": {"family": "binomial", "better": "lower"},
}
#: For the smaller trials. Among their few unconscious patients the outcome is separated, which is timed on its own.
ORDINARY = {
    **DESIGN,
    "covariates": [*DESIGN["covariates"][:2], *map(continuous, ("systolic_bp_mmhg", "delay_hours", "drowsy"))],
}
RESPONSE = "dead_or_dependent_6m"
COVARIATES = {"age_years": 70, "sex": "male", "systolic_bp_mmhg": 150, "delay_hours": 12, "drowsy": 0}
DATABASES, ROUNDS = ("SQLite", "PostgreSQL"), 400
IDS = count()


@cache
def ist(rows=19_435):
    """The International Stroke Trial, cut or repeated to a size."""
    frame = pd.read_csv(Path(os.environ["CARAWAY_TEST_DATA"]) / "ist.csv", dtype={RESPONSE: "Int64"})
    frame["drowsy"] = (frame.consciousness != "alert").astype(int)
    return frame.iloc[np.arange(rows) % len(frame)].assign(patient_id=np.arange(rows) + 1)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def cpu_seconds(server):
    """What the server's processes have used so far. Other work on the machine does not count toward it."""
    total = 0.0
    for pid in (server.process.pid, *server.workers()):
        # A process's own clock is finer than the ticks in /proc.
        clock = ctypes.c_int()
        assert ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
        total += time.clock_gettime(clock.value)
    return total


def medians(works, rounds):
    """In turn, so that a change in the machine's mood falls on all alike."""
    times = np.array(
        [[seconds(lambda work=work, turn=turn: work(turn)) for work in works.values()] for turn in range(rounds)]
    )
    return dict(zip(works, np.median(times, axis=0), strict=True))


class Line:
    """One kept-alive connection. A heavier client would add the same time to both sides, and flatter the ratios."""

    def __init__(self, server, token=TOKEN):
        self.connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def call(self, path, body=None):
        self.connection.request("POST" if body else "GET", path, body and json.dumps(body).encode(), self.headers)
        reply = self.connection.getresponse()
        text = reply.read()
        if reply.status == 503:  # as any client would; the wait counts
            return self.call(path, body)
        assert reply.status == (201 if body else 200), text
        return None

    def enrol(self, trial):
        self.call(f"/v1/trials/{trial}/patients", {"id": f"n{next(IDS)}", "covariates": COVARIATES})


@contextmanager
def serving(database, checkout=ROOT, **options):
    """A server on an empty database. It runs the code in `checkout`, which may be an unpacked release."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        source = (
            nullcontext(f"sqlite:///{folder}/b.db")
            if database == "SQLite"
            else postgresql_schema(os.environ["CARAWAY_TEST_POSTGRES_URL"])
        )
        server = Server(stack.enter_context(source), folder, **options)
        server.environment |= search_path(checkout)
        stack.callback(server.kill)
        yield server.start()


@contextmanager
def protected(database):
    """With a key file and mail."""
    with tempfile.TemporaryDirectory() as name:
        KeyFile(keys := Path(name) / "keys.json").create()
        mail = MailServer(Path(name)).start()
        settings = {"key_file": str(keys), "public_url": "{url}", **mail.settings}
        try:
            with (
                mock.patch.dict(os.environ, SSL_CERT_FILE=str(mail.authority)),
                serving(database, **settings) as server,
            ):
                yield server
        finally:
            mail.stop()


def load(server, trial, frame, design=ORDINARY):
    """Create a trial and import into it; the seconds that the import took."""
    server.api.create(design, id=trial)
    text = frame.to_csv(index=False)
    return seconds(lambda: ok(server.api.upload(text, response=RESPONSE), 201))
