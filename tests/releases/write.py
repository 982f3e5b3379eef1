"""Keep what this release stores, for every later one to open: python -m tests.releases.write"""

import gzip
import json
import tempfile
from pathlib import Path

from caraway import __version__
from caraway.store.backup import back_up
from tests.support.api import ok, open_api
from tests.support.trials import any_design, patients, run

WHY = {"reason": "Simulated"}


def conducted(api):
    """Every kind of entry but the re-randomisation test."""
    body = any_design(
        "exponential",
        rule="rsihr",
        arms=["a", "b", "c"],
        sites=["north"],
        blinded=True,
        burn_in=4,
        monitoring={"max_events": 60},
    )
    frame = patients(body, 45)
    api.create(body, id="conducted")
    ok(api.upload(frame[:15]), 201)
    run(api, frame[15:35], delay=2)
    ok(api.upload(frame[33:35][["patient_id", "response", "event"]], "responses/batch"), 201)
    ok(api.put("patients/p1/response", {"value": 0.5, **WHY}))
    ok(api.put("patients/p2/response", {"value": None, **WHY}))
    ok(api.put("patients/p3/covariates", {"covariates": {"age": 33}, **WHY}))
    for action in (
        "patients/p4/withdrawal",
        "patients/p5/randomisation-error",
        "patients/p6/unblinding",
        "pause",
        "resume",
    ):
        ok(api.post(action, WHY))
    ok(
        api.post(
            "manual-allocations",
            {"id": "h", "site": "north", "arm": "b", "covariates": {"age": 44, "sex": "male"}, **WHY},
        ),
        201,
    )
    ok(api.post("looks"), 201)
    ok(api.post("amendments", {"drop_arms": ["c"], "allocation": {"gamma": 2}, **WHY}), 201)
    run(api, frame[35:])
    ok(api.post("close", WHY))


def main():
    folder = Path(__file__).parent / __version__
    folder.mkdir()
    expected = {}
    with tempfile.TemporaryDirectory() as scratch, open_api(url := f"sqlite:///{scratch}/live.db") as api:
        conducted(api)
        running = {
            "adaptive": any_design(allocation={"update_every": 2}, burn_in=5),
            "common": any_design("gaussian", rule="probit", response={"slopes": "common"}, burn_in=4),
            **{rule: any_design(rule=rule) for rule in ("blocks", "minimisation", "atkinson")},
        }
        for name, body in running.items():
            api.create(body, id=name)
            run(api, patients(body, 21), delay=2)
        ok(api.post("rerandomisations", {"replicates": 19, "seed": 1}), 201)
        for api.trial in ("conducted", *running):
            asked = ok(api.post("probabilities", {"covariates": {"age": 50, "sex": "male"}}))
            token, head = api.as_role("statistician").token, api.items("ledger")[-1]["hash"]
            expected[api.trial] = {
                "token": token,
                "head": head,
                "probabilities": asked["probabilities"],
                "patients": api.items("patients"),
            }
            (folder / f"{api.trial}.jsonl.gz").write_bytes(gzip.compress(api.get("bundle").content))
        back_up(url, Path(scratch) / "copy.db")
        (folder / "database.sqlite.gz").write_bytes(gzip.compress((Path(scratch) / "copy.db").read_bytes()))
    (folder / "expected.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode()))


if __name__ == "__main__":
    main()
