"""Keep what this release stores, for every later one to open: python -m tests.releases.write

It refuses a version that has its folder already. Before that version is released, remove the folder to write it again.
"""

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
from tests.support.trials import any_design, patients, run, steering_by

WHY, ASKED = {"reason": "Simulated"}, {"age": 50, "sex": "male"}
THREE_ARMS = ["control", "low", "high"]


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


def recalled(api):
    """A lot is recalled after one of its kits was given, and more of it are listed afterwards."""
    body = any_design(kits={}, burn_in=4)
    frame = patients(body, 20)
    api.create(body, id="recalled")
    stock_up(api, kit_list(body["arms"], 20), [None], 20)
    run(api, frame[:14], delay=1)
    ok(api.post("kit-statuses", {"lot": "L1", "status": "recalled", **WHY}))
    assert ok(api.upload(kit_list(body["arms"], 3, seed=1), "kits"), 201)["recalled"] == 6
    stock_up(api, kit_list(body["arms"], 30, seed=2, lot="L2"), [None], 30)
    ok(api.post("patients/p0/kits", {"key": "replacement", **WHY}), 201)
    run(api, frame[14:], delay=1)


def with_subgroups(api):
    """A look, and then an arm is dropped for men alone."""
    subgroups = [{"name": "women", "where": {"sex": ["female"]}}, {"name": "men", "where": {"sex": ["male"]}}]
    plan = {"looks": [0.5], "everyone": True}
    body = any_design(arms=THREE_ARMS, subgroups=subgroups, burn_in=4, max_patients=260, monitoring=plan)
    frame = patients(body, 140)
    api.create(body, id="subgroups")
    ok(api.upload(frame[:120]), 201)
    run(api, frame[120:130])
    ok(api.post("looks"), 201)
    ok(api.post("amendments", {"drop_arms": ["low"], "subgroup": "men", **WHY}), 201)
    run(api, frame[130:], delay=1)


def without_control(api):
    """A look at every pair of arms."""
    body = any_design(rule="thompson", arms=THREE_ARMS, control=False, burn_in=4, max_patients=100)
    frame = patients(body, 50)
    api.create(body, id="no-control")
    ok(api.upload(frame[:36]), 201)
    run(api, frame[36:], delay=1)
    ok(api.post("looks"), 201)


def with_further_outcomes(api):
    """An early outcome steers. It and a harm are sent singly and in a table, corrected and retracted."""
    outcomes = [
        {"name": "early", "family": "binomial", "better": "higher"},
        {"name": "harm", "family": "poisson", "better": "lower"},
    ]
    body = any_design(outcomes=outcomes, allocation={"outcome": "early"}, burn_in=4, max_patients=80)
    frame = patients(body, 30).assign(early=patients(body, 30, seed=1).response)
    api.create(body, id="outcomes")
    for row in frame.itertuples():
        ok(api.enrol(row.patient_id, age=row.age, sex=row.sex), 201)
        ok(api.respond(row.patient_id, row.early, outcome="early"), 201)
    ok(api.upload(frame[:26][["patient_id", "response"]].assign(harm=frame.index[:26] % 3), "responses/batch"), 201)
    ok(api.respond("p26", 2, outcome="harm", exposure=1.5), 201)
    ok(api.put("patients/p1/response", {"outcome": "early", "value": 1 - frame.early[1].item(), **WHY}))
    ok(api.put("patients/p2/response", {"outcome": "harm", "value": None, **WHY}))
    ok(api.post("looks"), 201)


def with_waiting(api, body):
    """A look while some patients are within their window or gap, and others are past it."""
    frame = patients(body, 46)
    api.create(body, burn_in=4, max_patients=100)
    ok(api.upload(frame[:40].assign(happened_at="2020-01-06")), 201)
    run(api, frame[40:], delay=2)
    assert ok(api.post("looks"), 201)["as_of"]


def with_large_fits(api):
    """With 18 terms on each of three arms, a fit is written only where it changed."""
    body = any_design("gaussian", rule="thompson", arms=THREE_ARMS, interactions=[["age", "sex"]], burn_in=20)
    body["covariates"][0]["knots"] = list(range(34, 67, 4))
    frame = patients(body, 156)
    api.create(body, id="large-fits")
    ok(api.upload(frame[:150]), 201)
    run(api, frame[150:], delay=1)
    assert "whole_fit" in api.items("ledger")[-1]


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
        recalled(api)
        with_subgroups(api)
        without_control(api)
        with_further_outcomes(api)
        with_waiting(api, any_design(id="window", response={"window_days": 90}))
        gaps = {"unit": "months", "visit_gap_days": 60}
        with_waiting(api, any_design("exponential", id="gaps", response=gaps, monitoring={"max_events": 80}))
        with_large_fits(api)
        protected(folder, Path(scratch))
        running = {
            "adaptive": any_design(allocation={"update_every": 2}, burn_in=5),
            "common": any_design("gaussian", rule="probit", response={"slopes": "common"}, burn_in=4),
            "scale": any_design("ordinal", interactions=[["age", "sex"]], burn_in=5),
            "adjusted": steering_by(["sex"], any_design(burn_in=4)),
            "unequal": any_design(rule="minimisation", arms=THREE_ARMS, allocation={"weights": [2, 1, 1]}),
            "thompson": any_design(rule="thompson", burn_in=5),
            **{rule: any_design(rule=rule) for rule in ("urn", "blocks", "minimisation", "atkinson")},
        }
        for name, body in running.items():
            api.create(body, id=name)
            run(api, patients(body, 21), delay=2)
        ok(api.post("rerandomisations", {"replicates": 19, "seed": 1}), 201)
        names = [trial["id"] for trial in api.items("/v1/trials")]
        for api.trial in names:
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
