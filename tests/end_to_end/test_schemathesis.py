"""Generated requests, valid and not, over the whole specification."""

import json
import secrets
from functools import cached_property
from pathlib import Path

import pytest
import schemathesis
from hypothesis import given
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from caraway.access.links import open_with_password
from caraway.access.throttle import Source
from caraway.audit.receipts import KeptReceipt
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import TOKEN, Api, design, ok, open_api
from tests.support.console import PASSWORD, invite
from tests.support.fuzzing import fuzzed, randoms, spoilt_json, spoilt_table
from tests.support.kits import kit_list, stock_up
from tests.support.server import Server
from tests.support.trials import patients, run

pytestmark = pytest.mark.slow

# Without `security`, so that no request is spent on a spoilt token.
SPEC = schemathesis.openapi.from_dict(
    json.loads(
        (Path(__file__).parents[2] / "openapi/openapi.json").read_text(),
        object_hook=lambda part: {key: value for key, value in part.items() if key != "security"},
    )
)
OPERATIONS = {result.ok().label: result.ok() for result in SPEC.get_all_operations()}
ARMS, WHY, LOST = design()["arms"], {"reason": "because"}, "ab" * 32
PATIENT = {"id": "N-002", "site": "north", "covariates": {"age": 50, "sex": "male"}}
MAPPING = {"columns": {"patient_id": "id"}, "values": {"sex": {"1": "female", "2": "male"}}, "missing": ["-99"]}
#: With what a design can have that the plain one lacks.
FULL = design(
    covariates=[{**design()["covariates"][0], "knots": [30, 50, 70], "if_missing": 50}, design()["covariates"][1]],
    response={"family": "ordinal", "better": "higher", "levels": ["bad", "fair", "good"], "scores": [0, 1, 3]},
    allocation={"strength": 1},
    sites=["north", "south"],
    kits={"stock_per_arm": 4},
    max_patients=999,
    monitoring={"sides": 1, "margin": 0.5, "looks": [0.5], "futility": {"power": 0.8}},
    eligibility=[{"name": "consent", "text": "Has consented."}],
)


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    url = f"sqlite:///{folder / 'caraway.db'}"
    KeyFile(key_file := folder / "keys.json").create()
    # No route makes a loss, or opens an account.
    with open_api(url, key_file=key_file) as api:
        api.create(id="restored")
        invited = invite(api, "ann@example.org", "manager", trial="restored")
        open_with_password(api.service, invited["link"].partition("key=")[2], PASSWORD, Source("", ""))
        lost = KeptReceipt(LOST, "restored", "allocation", "2020-01-01T00:00:00.000000Z", "N-001", "control")
        restore(api.service, [], [lost], None, dry_run=False)
    server = Server(url, folder, key_file=str(key_file)).start()
    server.account = invited["account"]
    server.api.create(design(id="example", sites=["north", "south"], burn_in=4, max_patients=999))
    run(server.api, patients(design(sites=["north"]), 20))
    # This makes re-randomisation refuse at once, where it would otherwise run for minutes.
    by_hand = {"id": "N-001", "site": "north", "arm": "control", "covariates": {"age": 1, "sex": "male"}, "reason": "r"}
    server.api.post("manual-allocations", by_hand)
    yield server
    server.kill()


def cases(operation):
    return operation.as_strategy() | operation.as_strategy(generation_mode=schemathesis.GenerationMode.NEGATIVE)


def send(live, case):
    response = case.call(base_url=live.url, headers={"Authorization": f"Bearer {TOKEN}"})
    assert response.status_code != 401
    case.validate_response(response, checks=[not_a_server_error, response_schema_conformance])
    return response


@pytest.mark.parametrize("label", OPERATIONS)
def test_no_request_gives_a_500_or_an_undocumented_reply(live, label):
    @fuzzed()
    @given(cases(OPERATIONS[label]))
    def attempt(case):
        # Otherwise nearly every request would stop at "no such trial". Closing it would stop all those that follow.
        if "trial" in (case.path_parameters or {}) and not case.path.endswith("/close"):
            case.path_parameters["trial"] = "example"
        send(live, case)

    attempt()


class Running:
    """A trial with stock at a site, a shipment on its way, a mapping and a patient. It names what a path can."""

    name, site, id, number = "m", "north", "N-001", 2

    def __init__(self, live):
        self.api, self.opened_account = Api(live.api.http), live.account
        self.trial = self.api.create(FULL, id=secrets.token_hex(8))["id"]
        codes = list(stock_up(self.api, kit_list(ARMS, 40), ["north"], 30).index)
        self.shelf, self.coming, self.depot = codes[:60], codes[60:64], codes[64:68]
        ok(self.api.post("shipments", {"site": "north", "kits": self.coming}), 201)
        ok(self.api.put("mappings/m", MAPPING), 201)
        self.code = ok(self.api.post("patients", {**PATIENT, "id": self.id, "confirmed": ["consent"]}), 201)["kit"]

    @cached_property
    def account(self):
        return invite(self.api, f"{self.trial}@example.org", "manager", trial=self.trial)["account"]

    @property
    def grant(self):
        account = self.account
        return next(each["id"] for each in self.api.items("/v1/grants", trial=self.trial) if each["account"] == account)


@pytest.fixture(scope="module")
def unchanging(live):
    return Running(live)


T = "/v1/trials/{trial}"
READS = ("kits", "kits.csv", "resupply", "shipments", "sites", "history", "history.csv", "mappings", "mappings/{name}")
READS += ("keys", "open-report", "arm-codes", "patients/{id}")
#: What makes a request succeed in that trial: a body, a query, and any other values for its path.
WORKING = {
    **{f"GET {T}/{path}": lambda _: {} for path in READS},
    f"GET {T}/losses": lambda _: {"path": {"trial": "restored"}},
    f"POST {T}/write-offs": lambda _: {"path": {"trial": "restored"}, "body": {"hashes": [LOST], **WHY}},
    f"POST {T}/secret": lambda _: {"body": WHY},
    f"PUT {T}/mappings/{{name}}": lambda _: {"body": {**MAPPING, "rows": {"response": {"visit": ["2"]}}}},
    f"POST {T}/responses/batch": lambda _: {"body": "id,response\nN-001,good\n", "query": {"mapping": "m"}},
    f"POST {T}/kits": lambda _: {"body": kit_list(ARMS, 4, seed=1).to_csv(index=False)},
    f"POST {T}/kit-lists": lambda _: {
        "body": {"key": "k", "kits": dict.fromkeys(ARMS, 5), "lot": "L1", "expiry": "2099-06-30"}
    },
    f"POST {T}/shipments": lambda trial: {"body": {"site": "south", "kits": trial.depot}},
    f"POST {T}/shipments/{{number}}/receipt": lambda trial: {"body": {"damaged": trial.coming[:1]}},
    f"POST {T}/kit-statuses": lambda trial: {"body": {"status": "lost", "kits": trial.shelf[:2], **WHY}},
    f"POST {T}/patients": lambda _: {"body": {**PATIENT, "confirmed": ["consent"]}},
    f"POST {T}/patients/{{id}}/kits": lambda _: {"body": {"key": "week 4", **WHY}},
    f"POST {T}/kits/{{code}}/unblinding": lambda _: {"body": WHY},
    f"POST {T}/sites/{{site}}/suspension": lambda _: {"body": WHY},
    f"POST {T}/sites/{{site}}/resumption": lambda trial: (
        ok(trial.api.post("sites/north/suspension", WHY)) and {"body": WHY}
    ),
    f"PUT {T}/sites/{{site}}": lambda _: {"body": {"name": "North", "time_zone": "UTC", "target": 9, **WHY}},
    f"POST {T}/patients/{{id}}/transfer": lambda _: {"body": {"site": "south", **WHY}},
    f"POST {T}/amendments": lambda _: {"body": {"add_arms": [{"name": "c", "alpha": 0.01, "max_patients": 99}], **WHY}},
    "POST /v1/trials": lambda _: {"body": FULL},
    "POST /v1/invitations": lambda trial: {
        "body": {"trial": trial.trial, "people": [{"email": "bo@example.org", "name": "Bo", "role": "supply"}]}
    },
    "GET /v1/grants": lambda _: {"query": {"trial": "restored"}},
    "DELETE /v1/grants/{id}": lambda trial: {"path": {"id": trial.grant}},
    "DELETE /v1/accounts/{account}/grants": lambda trial: {"query": {"trial": trial.trial}},
    "POST /v1/accounts/{account}/recovery": lambda trial: {"path": {"account": trial.opened_account}},
}


def mixed(random, working, generated):
    """Mostly what works, as a request that is wrong throughout stops at its first check."""
    if isinstance(working, str):
        return spoilt_table(random, working)
    if not isinstance(generated, dict) or not generated:
        return working
    return working | {key: generated[key] for key in random.sample(list(generated), random.randint(0, 1))}


@pytest.mark.parametrize("label", WORKING)
def test_nor_does_one_that_gets_as_far_as_real_kits_mappings_and_people(live, unchanging, label):
    operation, trial = OPERATIONS[label], unchanging if label.startswith("GET") else Running(live)
    working = WORKING[label](trial)
    path = working.get("path", {})
    path |= {each.name: getattr(trial, each.name) for each in operation.path_parameters if each.name not in path}
    body, query = working.get("body"), working.get("query", {})

    def request(query, body):
        media_type = "application/octet-stream" if isinstance(working.get("body"), str) else "application/json"
        content = {"body": body, "media_type": media_type} if "body" in working else {}
        return send(live, operation.Case(path_parameters=path, query=query, **content))

    @fuzzed()
    @given(cases(operation), randoms)
    def attempt(case, random):
        request(mixed(random, query, case.query), body and mixed(random, body, case.body))
        if isinstance(body, dict):
            request(query, spoilt_json(random, body))

    first = request(query, body)
    assert first.status_code in (200, 201, 204), first.text
    assert not first.text.startswith('{"items":[]')
    attempt()
