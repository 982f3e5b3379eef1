"""Two trials that differ only in who got which arm must look the same to a blinded role, by every route and page.

The routes come from the application and their bodies from its examples, so a new one is covered unasked.
"""

import json
import re

import pytest

from caraway.access.roles import ROLES, SITE_ROLES, Caller
from caraway.design import Design
from caraway.ledger.draw import draw
from tests.support.api import design, ok, open_api
from tests.support.console import PASSWORD, csrf_in, join
from tests.support.kits import kit_list, stock_up
from tests.support.routes import calls
from tests.support.trials import patients, run

ARMS = ["armalpha", "armbeta"]
BODY = design(arms=ARMS, sites=["north", "south"], blinded=True, burn_in=4, max_patients=100)
BLIND_WITH_KITS = [role for role in ROLES if Caller("", role).is_blind(Design.parse({**BODY, "kits": {}}))]
FORM = {"id": "new", "covariates.age": "50", "covariates.sex": "male", "reason": "because", "password": PASSWORD}
#: Hashes, keys, times and drawings, which differ from run to run.
NOISE = re.compile(
    r"base64,[^\"]+|svg\+xml[^\"]+|caraway_[\w-]+|(key|held|secret)(=|\">)[\w-]+|\"opened\" value=\"[^\"]+|"
    r"[0-9a-f]{12,}"
    r"|\d{4}-\d\d-\d\d[\d:.TZ ]*"
)


def walk(url, role, with_kits, swapped, monkeypatch):
    monkeypatch.setattr("caraway.trials.patients.enrolment.draw", lambda *given: abs(swapped - draw(*given)))
    with open_api(url) as api:
        api.create(BODY, kits={} if with_kits else None)
        if with_kits:
            stock_up(api, kit_list(ARMS[:: -1 if swapped else 1], 80), BODY["sites"], 25)
        run(api, patients(BODY, 20).assign(response=[0, 1, 1, 0, 1] * 4))
        own = ok(api.enrol("own", "north"), 201)
        arm, code = own["arm"], own.get("kit", "none")
        by_hand = {"id": "by hand", "site": "north", "covariates": {"age": 50, "sex": "male"}}
        ok(api.post("manual-allocations", {**by_hand, "arm": arm, "reason": f"Gave {arm}"}), 201)
        ok(api.post("patients/own/unblinding", {"reason": f"Suspected {arm}"}))
        ok(api.post("looks"), 201)
        site = "north" if role in SITE_ROLES else None
        program, person, seen = api.as_role(role, site), join(api, "a@example.org", role, site), {}
        csrf = csrf_in(person.get("/console/account"))
        last = ("/console/sign-in", "/console/sign-out")
        for method, path, action, body in sorted(calls(api.http.app, code=code), key=lambda call: call[1] in last):
            if path.startswith("/console"):
                query = {} if "report" in path else {"id": "own", "action": action}
                reply = person.request(method, path, params=query, data={**FORM, "csrf": csrf})
                assert path in (*last, "/console/sso/return") or reply.url.path != "/console/sign-in"
            else:
                reply = program.request(method, path, body and json.loads(json.dumps(body).replace("example", "t")))
            assert reply.status_code < 500, path
            seen[method, path.replace(code, "own"), action] = reply.status_code, NOISE.sub("", reply.text)
        return arm, seen


@pytest.mark.parametrize(
    ("role", "with_kits"),
    [*((role, True) for role in BLIND_WITH_KITS), ("site", False), ("manager", False)],
)
def test_only_an_unblinding_tells_the_two_trials_apart(tmp_path, role, with_kits, monkeypatch, quick_hashes):
    (arm, one), (other_arm, other) = (
        walk(f"sqlite:///{tmp_path}/{n}.db", role, with_kits, n, monkeypatch) for n in (0, 1)
    )
    assert arm != other_arm
    assert sum(status < 300 for status, _ in one.values()) > 20
    unblinding = {
        ("POST", "/v1/trials/t/patients/own/unblinding", None),
        ("POST", "/console/trials/t/unblinding", None),
    }
    unblinding |= {("POST", "/v1/trials/t/kits/own/unblinding", None)} if with_kits else set()
    assert {call for call in one if one[call] != other[call]} == (unblinding if role in ("site", "manager") else set())
