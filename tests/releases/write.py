"""Keep what this release stores, for every later one to open: python -m tests.releases.write"""

import gzip
import json
import tempfile
from pathlib import Path

from caraway import __version__
from caraway.audit.receipts import read_receipts
from caraway.store.backup import back_up
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import ok, open_api
from tests.support.console import join
from tests.support.kits import deliver, kit_list, stock_up
from tests.support.trials import any_design, patients, run

WHY, ASKED = {"reason": "Simulated"}, {"age": 50, "sex": "male"}


def conducted(api):
    """Format 1's kinds of entry, but for the re-randomisation test."""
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


def supplied(api):
    """Sites, kits, a mapping, a plan and an added arm."""
    plan = {"sides": 1, "looks": [0.5], "futility": {}}
    body = any_design(rule="thompson", sites=["north", "south"], kits={}, burn_in=4, max_patients=60, monitoring=plan)
    frame = patients(body, 40)
    api.create(body, id="supplied")
    ok(api.put("mappings/forms", {"columns": {"patient_id": "record"}, "values": {"response": {"2": 0, "1": 1}}}), 201)
    ok(api.put("sites/north", {"name": "North General", "time_zone": "Europe/London", "target": 30, **WHY}))
    stock_up(api, kit_list(body["arms"], 70), body["sites"], 30)
    first, *_ = run(api, frame[:32], delay=1)
    ok(api.upload("record,response\np31,2\n", "responses/batch", mapping="forms"), 201)
    ok(api.post("kit-statuses", {"kits": [first["kit"]], "status": "lost", **WHY}))
    ok(api.post("patients/p0/kits", {"key": "replacement", **WHY}), 201)
    ok(api.post("patients/p1/transfer", {"site": ({*body["sites"]} - {frame.site[1]}).pop(), **WHY}))
    for action in ("sites/south/suspension", "sites/south/resumption", "secret"):
        ok(api.post(action, WHY))
    ok(api.post("looks"), 201)
    ok(api.post("amendments", {"add_arms": [{"name": "late", "alpha": 0.01}], **WHY}), 201)
    deliver(api, "north", kits_of_the_added_arm(api))
    ok(api.post("patients", {"id": "barred", "site": "north", "covariates": ASKED, "ineligible": ["late"]}), 201)
    ok(api.post("close", WHY))


def kits_of_the_added_arm(api):
    kits = kit_list(["control", "treatment", "late"], 10, seed=1, lot="L2")
    ok(api.upload(kits, "kits"), 201)
    return kits.code


def protected(folder, scratch):
    """Under a key file, which protects nothing but this simulated trial. It has an account, and has been restored."""
    KeyFile(keys := scratch / "keys.json").create()
    with open_api(url := f"sqlite:///{scratch}/protected.db", key_file=keys) as api:
        api.create()
        join(api, "nurse@example.org", "site")
        kept = ok(api.enrol("kept"), 201)
        back_up(url, scratch / "earlier.db")
        lost = ok(api.respond("kept", 1), 201)
    KeyFile(keys).rotate()
    with open_api(url := f"sqlite:///{scratch}/earlier.db", key_file=keys) as api:
        restore(api.service, [], list(read_receipts(json.dumps(lost))), None, False)
        ok(api.post("write-offs", {"hashes": [lost["ledger_hash"]], **WHY}))
        ok(api.post("resume", WHY))
        back_up(url, scratch / "later.db")
    pack(folder / "protected.sqlite.gz", (scratch / "later.db").read_bytes())
    pack(folder / "protected.json.gz", json.dumps({"keys": keys.read_text(), "receipt": kept["receipt"]}).encode())


def pack(path, data):
    path.write_bytes(gzip.compress(data))


def main():
    folder = Path(__file__).parent / __version__
    folder.mkdir()
    expected = {}
    with tempfile.TemporaryDirectory() as scratch, open_api(url := f"sqlite:///{scratch}/live.db") as api:
        conducted(api)
        supplied(api)
        protected(folder, Path(scratch))
        running = {
            "adaptive": any_design(allocation={"update_every": 2}, burn_in=5),
            "common": any_design("gaussian", rule="probit", response={"slopes": "common"}, burn_in=4),
            "scale": any_design("ordinal", interactions=[["age", "sex"]], burn_in=5),
            "thompson": any_design(rule="thompson", burn_in=5),
            **{rule: any_design(rule=rule) for rule in ("urn", "blocks", "minimisation", "atkinson")},
        }
        for name, body in running.items():
            api.create(body, id=name)
            run(api, patients(body, 21), delay=2)
        ok(api.post("rerandomisations", {"replicates": 19, "seed": 1}), 201)
        for api.trial in ("conducted", "supplied", *running):
            asked = ok(api.post("probabilities", {"covariates": ASKED}))
            token, head = api.as_role("statistician").token, api.items("ledger")[-1]["hash"]
            expected[api.trial] = {
                "token": token,
                "head": head,
                "probabilities": asked["probabilities"],
                "patients": api.items("patients"),
            }
            pack(folder / f"{api.trial}.jsonl.gz", api.get("bundle").content)
        pack(folder / "openapi.json.gz", api.get("/openapi.json").content)
        back_up(url, Path(scratch) / "copy.db")
        pack(folder / "database.sqlite.gz", (Path(scratch) / "copy.db").read_bytes())
    pack(folder / "expected.json.gz", json.dumps(expected).encode())


if __name__ == "__main__":
    main()
