"""Write openapi.json and core.json. Their examples are the real replies of a trial of simulated patients, run here."""

import json
import re
import secrets
import tempfile
from pathlib import Path

import numpy as np
from fastapi.testclient import TestClient

from caraway.access.links import open_with_password
from caraway.access.throttle import Source
from caraway.audit.receipts import KeptReceipt
from caraway.server import create_app
from caraway.settings import Settings
from caraway.store.keys import KeyFile
from caraway.trials.operation.demo import seed_demo
from caraway.trials.recovery.restoring import restore
from caraway.trials.startup import migrate_and_open

ROOT = Path(__file__).parent.parent
#: The operations that a program needs for a trial's daily work.
CORE = (
    "issue_token",
    "enrol",
    "respond",
    "correct_response",
    "correct_covariates",
    "withdraw",
    "read_patient",
    "read_probabilities",
    "read_report",
)
DESIGN = {
    "id": "example",
    "arms": ["control", "treatment"],
    "covariates": [
        {"name": "age", "type": "continuous", "center": 60, "scale": 10, "min": 18, "max": 100},
        {"name": "sex", "type": "categorical", "levels": ["female", "male"]},
    ],
    "response": {"family": "binomial", "better": "higher"},
    "sites": ["north", "south"],
    "max_patients": 400,
    "monitoring": {"alpha": 0.025, "sides": 1, "looks": [0.4, 0.7], "futility": {"power": 0.8}},
}
COVARIATES = {"age": 54, "sex": "female"}
NURSE = {"email": "nurse@example.org", "name": "North research nurse", "role": "site", "site": "north"}
SCENARIO = {
    "design": DESIGN,
    "patients": 400,
    "covariates": {
        "age": {"distribution": "normal", "mean": 60, "sd": 12},
        "sex": {"distribution": "categorical", "probabilities": [0.5, 0.5]},
    },
    "truth": {"control": {"coefficients": {"intercept": -0.4}}, "treatment": {"coefficients": {"intercept": 0.2}}},
}

#: Operation, JSON body or None for the route's own example, and query.
STEPS = [
    ("put_mapping", {"columns": {"patient_id": "record_id"}, "values": {"sex": {"1": "female", "2": "male"}}}, {}),
    *((name, None, {}) for name in ("list_mappings", "read_mapping")),
    ("import_patients", None, {}),
    ("respond_in_batch", None, {}),
    ("enrol", {"id": "N-001", "site": "north", "covariates": COVARIATES}, {}),
    ("respond", {"patient": "N-001", "value": 1}, {}),
    ("read_probabilities", {"covariates": COVARIATES}, {}),
    *((name, None, {}) for name in ("list_trials", "read_design", "read_patient", "read_progress", "read_report")),
    *((name, None, {}) for name in ("read_open_report", "read_arm_codes")),
    ("list_patients", None, {"limit": 1}),
    ("read_ledger", None, {"limit": 1, "after": 4}),
    ("take_look", {"final": False, "key": "first interim"}, {}),
    *((name, None, {}) for name in ("list_looks", "read_look")),
    ("correct_response", {"value": 0, "reason": "Entered on the wrong line"}, {}),
    ("correct_covariates", {"covariates": {"age": 45}, "reason": "Digits swapped"}, {}),
    ("find_patients", None, {"text": "n001"}),
    ("unblind", {"reason": "Suspected overdose"}, {}),
    ("withdraw", {"reason": "Withdrew consent to treatment"}, {}),
    ("mark_in_error", {"reason": "Found to be ineligible"}, {}),
    (
        "record_manual_allocation",
        {"id": "S-001", "site": "south", "covariates": COVARIATES, "arm": "control", "reason": "Network down"},
        {},
    ),
    ("amend", {"add_sites": ["east"], "max_patients": 500, "reason": "Protocol version 2"}, {}),
    ("describe_site", {"name": "North General", "time_zone": "Europe/London", "target": 200, "reason": "Set-up"}, {}),
    ("suspend_site", {"reason": "Audit"}, {}),
    ("resume_site", {"reason": "Audit complete"}, {}),
    ("transfer", {"site": "south", "reason": "Moved house"}, {}),
    ("list_sites", None, {}),
    ("read_history", None, {"kind": "covariate_correction"}),
    ("pause", {"reason": "Safety review"}, {}),
    ("resume", {"reason": "Review complete"}, {}),
    ("renew_secret", {"reason": "A backup was mislaid"}, {}),
    ("close", {"reason": "Follow-up complete"}, {}),
    ("issue_token", {"name": "North research nurse", "role": "site", "trial": "example", "site": "north"}, {}),
    ("invite", {"trial": "example", "people": [NURSE]}, {}),
    *((name, None, {"limit": 1}) for name in ("list_grants", "list_tokens", "read_access_log", "read_service_log")),
    ("plan", SCENARIO, {}),
    *((name, None, {}) for name in ("health", "read_keys", "read_trial_keys")),
]


def earlier_patients():
    rng = np.random.default_rng(0)
    rows = [
        f"A-{n:03},{DESIGN['arms'][n % 2]},{rng.choice(DESIGN['sites'])},{rng.integers(35, 85)},"
        f"{rng.choice(['female', 'male'])},{int(rng.random() < 0.4 + 0.2 * (n % 2))}"
        for n in range(160)
    ]
    return "\n".join(["patient_id,arm,site,age,sex,response", *rows])


def record_examples(client):
    paths = client.get("/openapi.json").json()["paths"]
    routes = {each["operationId"]: (method, path, each) for path in paths for method, each in paths[path].items()}
    examples = {}

    def call(name, body, query, trial="example", **path_values):
        values = {"trial": trial, "id": "N-001", "look": 1, "name": "redcap", "site": "north", **path_values}
        method, path, operation = routes[name]
        table = operation.get("requestBody", {}).get("content", {}).get("application/octet-stream", {}).get("example")
        reply = client.request(method, path.format(**values), json=body, content=table, params=query)
        assert reply.is_success, reply.text
        shown = json.loads(re.sub(r'(?<="token":"caraway_)[^"]+|(?<=key=)[^"]+', "…", reply.text))
        examples[name] = {"path": values, "status": str(reply.status_code), "reply": shown}
        if body is not None:
            examples[name]["request"] = body

    # Re-randomisation needs a trial that the service itself allocated.
    seed_demo(client.app.state.service)
    call("rerandomise", {"replicates": 199, "seed": 1}, {}, "demo")
    call("list_rerandomisations", None, {}, "demo")
    call("create_trial", DESIGN, {})
    client.post("/v1/trials/example/imports", content=earlier_patients()).raise_for_status()
    for step in STEPS:
        call(*step)
    client.post("/v1/trials", json={**DESIGN, "id": "kits", "kits": {}}).raise_for_status()
    call("import_kits", None, {}, "kits")
    made = {"key": "first", "kits": dict.fromkeys(DESIGN["arms"], 20), "lot": "L2", "expiry": "2099-06-30"}
    call("make_kits", made, {}, "kits")
    call("list_proposals", None, {"limit": 1}, "kits")
    proposal = examples["list_proposals"]["reply"]["items"][0]
    call("ship", {name: proposal[name] for name in ("site", "kits")}, {}, "kits")
    call("receive_shipment", {"damaged": proposal["kits"][:1]}, {}, "kits", number=1)
    patient = {"id": "N-001", "site": "north", "covariates": COVARIATES}
    kit = client.post("/v1/trials/kits/patients", json=patient).json()["kit"]
    call("mark_kits", {"kits": [kit], "status": "lost", "reason": "Left on a bus"}, {}, "kits")
    call("dispense", {"key": "replacement 1", "reason": "The first was lost"}, {}, "kits")
    call("unblind_kit", {"reason": "A child swallowed it"}, {}, "kits", code=kit)
    for name in ("list_kits", "list_shipments"):
        call(name, None, {"limit": 1}, "kits")
    invited = client.post("/v1/invitations", json={"trial": "example", "people": [NURSE]}).json()["invited"][0]
    key = invited["link"].partition("key=")[2]
    open_with_password(client.app.state.service, key, secrets.token_hex(16), Source("", ""))
    call("recover_account", None, {}, account=invited["account"])
    lost = KeptReceipt(
        secrets.token_hex(32),
        "demo",
        "allocation",
        examples["enrol"]["reply"]["enrolled_at"],
        "simulated-241",
        "control",
    )
    restore(client.app.state.service, [], [lost], None, dry_run=False)
    call("list_losses", None, {}, "demo")
    call("write_off", {"hashes": [lost.hash], "reason": "A test entry, with no patient behind it"}, {}, "demo")
    return examples


def schemas_used(part, schemas):
    """The names of the schemas that a part of the specification refers to, directly or through others."""
    used = set()
    unread = [part]
    while unread:
        names = set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(unread.pop())))
        unread += [schemas[name] for name in names - used]
        used |= names
    return used


def core_of(full):
    """Ids, tags and schemas are as in the full specification, so a program can move to that one unchanged."""
    paths = {}
    for path, operations in full["paths"].items():
        if kept := {method: each for method, each in operations.items() if each["operationId"] in CORE}:
            paths[path] = kept
    schemas = full["components"]["schemas"]
    used = {name: schemas[name] for name in sorted(schemas_used(paths, schemas))}
    info = {**full["info"], "summary": "The operations of a trial's daily work. openapi.json has them all."}
    return {**full, "info": info, "paths": paths, "components": {**full["components"], "schemas": used}}


def main():
    examples_file = ROOT / "service/caraway/api/examples.json"
    examples_file.write_text("{}")
    with tempfile.TemporaryDirectory() as folder:
        KeyFile(key_file := Path(folder) / "keys.json").create()
        service = migrate_and_open(
            Settings(database_url=f"sqlite:///{folder}/example.db", admin_token="example", key_file=key_file)
        )
        with TestClient(create_app(service), headers={"Authorization": "Bearer example"}) as client:
            examples = record_examples(client)
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(example)}" for name, example in examples.items())
    examples_file.write_text(f"{{\n{lines}\n}}\n")
    full = create_app(service).openapi()
    (ROOT / "openapi/openapi.json").write_text(json.dumps(full, indent=1) + "\n")
    (ROOT / "openapi/core.json").write_text(json.dumps(core_of(full), indent=1) + "\n")


if __name__ == "__main__":
    main()
