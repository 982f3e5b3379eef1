"""What kits could tell a blinded role, and do not."""

import re
from collections import Counter

import pytest

from benchmarks.kits import live_shelf, simulated_shelves, waiting_auc
from caraway.design import Design
from tests.support.api import faults, ok
from tests.support.console import PASSWORD, as_token, invite, join, words
from tests.support.forms import form_with
from tests.support.kits import ARMS, BODY, resupply, stocked
from tests.support.routes import calls

WHY, HERE = {"reason": "because"}, "/console/trials/t"


def codes_read_by(api, role):
    """Every kit's code on every route and page that this role may get."""
    program = api.as_role(role)
    browser, found = as_token(program), set()
    for method, path, _, _ in calls(api.http.app):
        if method == "GET":
            reader = browser if path.startswith("/console") else program
            query = {} if "report" in path else {"id": "own"}
            found |= set(re.findall(r"K\d{6}", reader.request("GET", path, params=query).text))
    return found


@pytest.mark.parametrize("role", ["monitor", "manager"])
def test_those_who_see_every_site_are_shown_no_kit_until_the_close(lite, role):
    stocked(lite)
    for number in range(6):
        ok(lite.enrol(f"p{number}" if number else "own", "north"), 201)
        resupply(lite)
    given = ok(lite.post("patients/own/kits", {"key": "2", **WHY}), 201)["kit"]
    ok(lite.post("kit-statuses", {"kits": [given], "status": "lost", "reason": f"{given} fell in a sink"}))
    ok(lite.post(f"kits/{given}/unblinding", WHY))
    ok(lite.post("shipments", {"site": "north", "kits": [lite.items("kits", status="depot")[0]["code"]]}), 201)
    assert codes_read_by(lite, role) == set()
    reader = lite.as_role(role)
    assert [each["count"] for each in reader.items("shipments")] == [8, 8, 2, 2, 2, 1]
    assert len(ok(reader.get("matches", text=given))["items"]) == (role == "manager")
    assert (lite.items("access-log")[-1]["body"].get("what") == "kit_holder") == (role == "manager")
    ok(lite.post("close", WHY))
    assert codes_read_by(lite, role) == {kit["code"] for kit in lite.items("kits") if kit["shipment"]}


def test_a_kits_wait_tells_the_arms_apart_only_on_a_shelf_that_is_stocked_equally():
    design = Design.parse({**BODY, "allocation": {"rule": "complete", "weights": [7, 3]}})
    shares = design.planned_shares
    assert waiting_auc(simulated_shelves(design.kits, design.shelf_size, shares, sites=20).waits) < 0.53
    assert waiting_auc(simulated_shelves(design.kits, 8, dict.fromkeys(ARMS, 0.5), shares, sites=20).waits) > 0.69


def test_the_shelf_follows_an_adaptive_lean_and_neither_its_size_nor_a_parcels_does(lite):
    seen = live_shelf(lite, 200, success={"placebo": 0.2, "active": 0.8})
    assert set(seen.parcel_sizes[1:]) == {2}
    assert {sum(shelf.values()) for shelf in seen.shelves} == {10}
    assert (seen.shelves[0], seen.shelves[-1]) == (Counter(placebo=5, active=5), Counter(placebo=3, active=7))


def test_an_amendment_to_the_ratio_does_not_change_the_size_of_a_shelf(lite):
    stocked(lite, sites=None)
    ok(lite.post("amendments", {"allocation": {"weights": [1, 4]}, **WHY}), 201)
    assert lite.items("resupply") == []


@pytest.mark.parametrize("changes", [{"kits": None}, {}], ids=["open-label", "kits"])
def test_a_manager_cannot_give_an_overseer_a_sites_view(lite, changes, quick_hashes):
    lite.create(BODY, **changes)
    manager = join(lite, "manager@example.org", "manager")
    invite(lite, "monitor@example.org", "monitor")
    page = manager.get(f"{HERE}/people")
    assert ("Never sees" in words(page), "using it yourself would show you the results" in words(page)) == (False, True)
    for name, email in (("Manager", "Manager@"), ("Me", "manager+site@"), ("Monitor", "monitor@")):
        typed = {"name": name, "email": f"{email}example.org", "role": "site", "site": "north", "password": PASSWORD}
        assert "could work out the results by arm" in words(form_with(page, "Invite").send(manager, **typed))
    invite(lite, "nurse@example.org", "site", "north")
    person = {"name": "Nurse", "email": "nurse@example.org", "role": "monitor"}
    assert "people.0.role" in faults(
        lite.as_role("manager").post("/v1/invitations", {"trial": "t", "people": [person]})
    )
    invite(lite, "manager@example.org", "site", "north")
