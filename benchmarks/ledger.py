"""The size of a ledger with a large fit, and the cost of `caraway verify`, each beside release 0.2.0.

    python -m benchmarks.ledger [ledger_size] [verifying]

Every patient is simulated. CARAWAY_BENCHMARK_SCALE=0.1 verifies a tenth as many.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.pages import publish, table
from benchmarks.releases import ROOT, environment_for, unpacked
from benchmarks.serving import cpu_seconds, serving
from caraway import __version__
from caraway.audit.bundle import Header, entry_line
from caraway.ledger.draw import commitment
from caraway.ledger.entry import GENESIS, Entry
from caraway.ledger.kinds import Creation
from caraway.ledger.kinds.conduct import Close
from caraway.ledger.kinds.kits import KitList, ListedKit, Receiving, Shipping
from caraway.ledger.kinds.responses import ResponseEntry
from caraway.ledger.notes import RECEIPT, Signer
from caraway.ledger.state import TrialState
from caraway.trials.patients.enrolment import _allocate
from tests.support.api import SECRET, design, ok
from tests.support.kits import kit_list
from tests.support.trials import continuous

EARLIER = "0.2.0"
SCALE = float(os.environ.get("CARAWAY_BENCHMARK_SCALE", "1"))
#: Those of benchmarks/faults.py, which has two trials of each.
RULES = ("softmax", "blocks", "thompson", "minimisation", "rsihr")
SIGNER = Signer(bytes(32))
#: A child inherits its parent's `ru_maxrss`, so it reports its own peak instead.
MEASURED = """
import atexit, re, runpy, sys, time
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
import caraway.audit.verify, caraway.cli
imported = time.process_time()
atexit.register(lambda: print(time.process_time(), imported, peak(), file=sys.stderr))
runpy.run_module("caraway", run_name="__main__")
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    #: Of those seconds, the ones spent importing.
    starting: float = 0.0


def verified(checkout, bundle, *options):
    """The verdict of a release's `caraway verify` on a sound bundle, and its CPU time and peak memory."""
    command = [sys.executable, "-c", MEASURED, "verify", bundle, "--json", *options]
    done = subprocess.run(command, env=environment_for(checkout), cwd=bundle.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    seconds, starting, kilobytes = done.stderr.split()[-3:]
    return json.loads(done.stdout), Cost(float(seconds), int(kilobytes) / 1024, float(starting))


def compared(measure, before, now):
    return [measure, f"{before:,.1f}", f"{now:,.1f}", f"{now / before:.2f}"]


def wide_trial(checkout, bundle, patients):
    """16 arms of 64 terms, whose burn-in is imported. Gives the cost to the server of each patient after that."""
    rng = np.random.default_rng(0)
    arms = [f"arm{index}" for index in range(16)]
    names = [f"x{index}" for index in range(63)]
    body = design(
        arms=arms,
        covariates=list(map(continuous, names)),
        response={"family": "gaussian", "better": "higher"},
        allocation={"rule": "thompson"},
        burn_in=80,
    )
    imported = pd.DataFrame(rng.normal(size=(80 * 16, 64)).round(2), columns=[*names, "response"])
    with serving("SQLite", checkout=checkout) as server:
        api = server.api
        api.create(body)
        ok(api.upload(imported.assign(patient_id=imported.index, arm=arms * 80)), 201)
        start = cpu_seconds(server)
        for number in range(patients):
            covariates = dict(zip(names, rng.normal(size=63).round(2).tolist(), strict=True))
            assert ok(api.enrol(f"p{number}", **covariates), 201)["phase"] == "adaptive"
            ok(api.respond(f"p{number}", rng.normal()), 201)
        cost = Cost((cpu_seconds(server) - start) / patients, server.peak_megabytes())
        ok(api.post("close", {"reason": "End of the run"}))
        bundle.write_bytes(api.get("bundle").content)
    return cost


def bytes_by_kind(bundle):
    sizes = Counter()
    with bundle.open("rb") as lines:
        for line in lines:
            sizes[json.loads(line).get("kind")] += len(line)
    return sizes


def ledger_size():
    patients = max(5, round(50 * SCALE))
    columns = []
    with unpacked(EARLIER) as earlier, tempfile.TemporaryDirectory() as folder:
        for checkout in (earlier, ROOT):
            bundle = Path(folder, "trial.jsonl")
            serving_cost = wide_trial(checkout, bundle, patients)
            sizes = bytes_by_kind(bundle)
            verdict, verifying_cost = verified(checkout, bundle)
            assert verdict["draws_checked"]
            kilobytes = (sizes["allocation"] + sizes["response"]) / patients / 1000
            columns.append([kilobytes, 1000 * serving_cost.seconds, serving_cost.megabytes, *verifying_cost[:2]])
    measures = [
        "Ledger for each patient, kB",
        "Server's CPU for each patient, ms",
        "Server's peak memory, MB",
        "`verify`: CPU, s",
        "`verify`: peak memory, MB",
    ]
    rows = list(map(compared, measures, *columns))
    return table([f"`thompson`, 16 arms, 64 terms, {patients} patients", EARLIER, "Now", "Ratio"], rows)


class Scribe:
    """Writes a closed trial's bundle and signed receipts by the service's own code, with no server or database.

    The trial is begun in format 2, so that both releases verify the very same files.
    """

    secret = SECRET

    def __init__(self, body):
        creation = Creation(2, __version__, body, commitment(SECRET))
        first = Entry.seal(body["id"], 1, creation.kind, "admin", creation.body(), GENESIS)
        self.state = TrialState(first)
        self.lines = [entry_line(first)]
        self.receipts = []

    def append(self, change, **told):
        entry = self.state.write(change, "site")
        self.lines.append(entry_line(entry))
        if told:
            claims = {"trial": entry.trial, "kind": entry.kind, "time": entry.time, "ledger_hash": entry.hash}
            self.receipts.append(SIGNER.sign(RECEIPT, claims | told))

    def stock_up(self, each):
        kits = [ListedKit(**kit) for kit in kit_list(self.state.design.arms, each).to_dict("records")]
        codes = [kit.code for kit in kits]
        self.append(KitList(kits))
        self.append(Shipping(1, None, codes))
        self.append(Receiving(1, None, codes, []))

    def treat(self, patient, rng):
        covariates = {"age": float(rng.randint(20, 90)), "sex": rng.choice(["female", "male"])}
        allocation = _allocate(self, patient, covariates, None, None, None)
        told = {"kit": allocation.kit.code} if allocation.kit else {"arm": allocation.arm}
        self.append(allocation, patient=patient, **told)
        if rng.random() < 0.8:
            success = rng.random() < (0.6 if allocation.arm == "treatment" else 0.4)
            self.append(ResponseEntry(patient, float(success)), patient=patient)

    def close(self, bundle, receipts):
        self.append(Close("End of the run"))
        state = self.state
        header = Header(state.format, state.trial, state.head.position, state.head.hash, 0, GENESIS, SECRET.hex())
        bundle.write_text(header.signed(SIGNER).line() + "".join(self.lines))
        receipts.write_text("\n".join(self.receipts))


def filled_in(checkout, body):
    """The design as that release stores it."""
    code = "import json, sys, caraway.design as d; print(d.Design.parse(json.load(sys.stdin)).model_dump_json())"
    environment = environment_for(checkout)
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], input=json.dumps(body).encode(), env=environment)
    )


def write_trial(earlier, folder, index, patients):
    """As in benchmarks/faults.py, every second trial has kits, and four patients in five respond."""
    kits = {"kits": {}} if index % 2 == 0 else {}
    scribe = Scribe(filled_in(earlier, design(id=f"t{index}", allocation={"rule": RULES[index % len(RULES)]}, **kits)))
    if kits:
        scribe.stock_up(patients)
    rng = random.Random(index)
    with threadpool_limits(1):
        for number in range(patients):
            scribe.treat(f"p{number}", rng)
    files = Path(folder, f"t{index}.jsonl"), Path(folder, f"t{index}.receipts")
    scribe.close(*files)
    return files


def side_by_side(trials, patients):
    """Each trial is verified with every receipt and signature, by one process of each release in turn."""
    costs = {EARLIER: [], "Now": []}
    with unpacked(EARLIER) as earlier, tempfile.TemporaryDirectory() as folder:
        for index in trials:
            bundle, receipts = write_trial(earlier, folder, index, patients)
            for release, checkout in zip(costs, (earlier, ROOT), strict=True):
                verdict, cost = verified(checkout, bundle, "--receipt", receipts, "--key", SIGNER.public.verifier_key)
                assert verdict["draws_checked"] and verdict["signatures_checked"] > verdict["patients"] == patients
                costs[release].append(cost)
    whole = {release: sum(cost.seconds for cost in of_trials) for release, of_trials in costs.items()}
    working = {release: whole[release] - sum(cost.starting for cost in costs[release]) for release in costs}
    peak = {release: max(cost.megabytes for cost in of_trials) for release, of_trials in costs.items()}
    measures = {"CPU, s": whole, "CPU without Python's imports, s": working, "Peak memory, MB": peak}
    rows = [compared(measure, *values.values()) for measure, values in measures.items()]
    return table([f"`verify` on {len(trials)} × {patients:,} patients", EARLIER, "Now", "Ratio"], rows)


def verifying():
    return side_by_side(range(10), round(10_000 * SCALE))


if __name__ == "__main__":
    publish([ledger_size, verifying])
