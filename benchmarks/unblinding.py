"""How long an emergency unblinding takes while the service does long work: python -m benchmarks.unblinding"""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pandas as pd

from benchmarks.pages import publish, table
from benchmarks.serving import DATABASES, IDS, ORDINARY, RESPONSE, ist, load, seconds, serving
from tests.support.api import Api, design, ok
from tests.support.kits import ARMS, kit_list, stocked
from tests.support.trials import continuous

WHY, PAUSE = {"reason": "Overdose"}, 0.05


def caller(server, trial):
    return Api(httpx.Client(base_url=server.url, timeout=900, trust_env=False), trial=trial)


def wide_trial(server):
    """16 arms and 64 terms."""
    rng, size = np.random.default_rng(0), 8000
    arms, names = [f"arm{k}" for k in range(16)], [f"x{j}" for j in range(63)]
    frame = pd.DataFrame(rng.normal(size=(size, len(names))).round(3), columns=names)
    frame = frame.assign(patient_id=range(size), arm=np.resize(arms, size), response=rng.integers(0, 2, size))
    server.api.create(design(id="wide", arms=arms, covariates=list(map(continuous, names)), max_patients=2 * size))
    ok(server.api.upload(frame), 201)


def long_works(server):
    """Each with the requests that make it up, once whatever must come before it has been done."""
    wide_trial(server)
    yield "A look with 16 arms and 64 terms", [lambda: caller(server, "wide").post("looks")]

    frame = ist(100_000)
    load(server, "long", frame.assign(**{RESPONSE: None}))
    responses = frame[["patient_id", RESPONSE]].to_csv(index=False)
    yield (
        "A batch of 100,000 responses",
        [lambda: caller(server, "long").upload(responses, "responses/batch", response=RESPONSE)],
    )
    yield "Ten downloads of its `history.csv`", [lambda: caller(server, "long").get("history.csv")] * 10

    server.api.create(ORDINARY, id="large")
    patients = ist(194_350).to_csv(index=False)
    yield "An import of 194,350 patients", [lambda: caller(server, "large").upload(patients, response=RESPONSE)]

    server.kill()
    server.start()
    yield "45 requests that wait for that trial to load", [lambda: caller(server, "large").get("progress")] * 45

    kits = kit_list(ARMS, 99_000, 1, "L2")
    text = kits.assign(code="N" + kits.code).to_csv(index=False)
    yield "In the same trial, a list of 198,000 kits", [lambda: caller(server, "t").upload(text, "kits")]
    yield "In the same trial, their `kits.csv`", [lambda: caller(server, "t").get("kits.csv")]
    recall = {"lot": "L2", "status": "recalled", **WHY}
    yield "In the same trial, their recall", [lambda: caller(server, "t").post("kit-statuses", recall)]


def longest_waits(server, requests):
    """The work's seconds, and the longest of the unblindings and of the enrolments that were sent throughout it."""
    emergency, other = caller(server, "t"), caller(server, "other")
    probes = (
        lambda: ok(emergency.post("patients/p/unblinding", WHY)),
        lambda: ok(other.enrol(f"n{next(IDS)}"), 201),
    )
    started = time.perf_counter()
    with ThreadPoolExecutor(len(requests) + len(probes)) as pool:
        running = [pool.submit(request) for request in requests]

        def longest(probe):
            times = []
            while not (times and all(each.done() for each in running)):
                times.append(seconds(probe))
                time.sleep(PAUSE)
            return max(times)

        waits = list(pool.map(longest, probes))
    assert all(each.result().is_success for each in running), running[0].result().text
    return time.perf_counter() - started, *waits


def emergencies():
    rows = {}
    for database in DATABASES:
        with serving(database) as server:
            server.api.create(id="other")
            stocked(server.api, sites=None)
            ok(server.api.enrol("p"), 201)
            for name, requests in long_works(server):
                work, unblinding, enrolment = longest_waits(server, requests)
                rows.setdefault(name, []).extend([f"{work:.0f}", f"{unblinding:.2f}", f"{enrolment:.2f}"])
    header = [
        "Meanwhile, in seconds",
        *(each for name in DATABASES for each in (f"{name}: the work", "Unblinding", "Enrolment")),
    ]
    return table(header, [[name, *cells] for name, cells in rows.items()])


if __name__ == "__main__":
    publish([emergencies])
