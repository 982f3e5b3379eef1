"""The daily running of a blinded trial: its manager, its sites, the guards before enrolment, and the history."""

import copy
import csv
import io
import re

import pytest

from tests.support.api import codes, design, faults, ok, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.console import sign_in
from tests.support.trials import patients, run

ARMS, WHY = ["armalpha", "armbeta", "armgamma"], {"reason": "because"}
BODY = design(arms=ARMS, sites=["north", "south"], blinded=True, burn_in=4)
PAGES = "/console/trials/t"


@pytest.fixture
def manager(api):
    api.create(BODY)
    return api.as_role("manager")


def test_a_manager_grants_and_revokes_only_roles_that_see_no_arm(api, manager):
    for role in ("site", "monitor", "manager"):
        issued = manager.as_role(role, "north" if role == "site" else None)
        ok(manager.request("DELETE", f"/v1/tokens/{issued.token_id}"), 204)
    for role, site in (("pharmacist", "north"), ("statistician", None), ("admin", None)):
        refused(manager.post("/v1/tokens", {"name": "n", "role": role, "trial": "t", "site": site}), 403, "forbidden")
        refused(manager.request("DELETE", f"/v1/tokens/{api.as_role(role, site).token_id}"), 403, "forbidden")
    refused(manager.post("/v1/tokens", {"name": "n", "role": "admin"}), 403, "forbidden")


def test_a_manager_adds_sites_and_learns_nothing_of_the_rule_or_of_dropped_arms(api, manager):
    ok(api.post("amendments", {"drop_arms": ["armgamma"], "reason": "armgamma is losing"}), 201)
    for reply in (ok(manager.post("amendments", {"add_sites": ["east"], **WHY}), 201), ok(manager.post("pause", WHY))):
        assert (set(reply), reply["design"]["sites"][-1]) == ({"status", "design", "ledger_hash"}, "east")
        assert not {"allocation", "burn_in"} & reply["design"].keys()
    for change in ({"drop_arms": ["armbeta"]}, {"max_patients": 9}, {"allocation": {"floor": 0.1}}):
        refused(manager.post("amendments", {"add_sites": ["west"], **change, **WHY}), 403, "forbidden")
    assert [(each["kind"], each["after"]) for each in manager.items("history")] == [
        ("amendment", {"add_sites": ["east"]}),
        ("pause", {}),
    ]
    ok(manager.put("mappings/outcomes", {"columns": {"response": "y"}}), 201)
    ok(api.put("mappings/import", {"values": {"arm": {"A": "armalpha"}}}), 201)
    for name, mapping in (("import", {}), ("new", {"values": {"arm": {"A": "armalpha"}}})):
        refused(manager.put(f"mappings/{name}", mapping), 403, "forbidden")
    assert "allocation" in ok(api.post("resume", WHY))["design"]


def test_a_suspension_stops_only_that_sites_new_enrolments(api, manager):
    north = api.as_role("site", "north")
    first = ok(north.enrol("a"), 201)
    assert "ledger_hash" in ok(manager.post("sites/NORTH/suspension", WHY))
    assert ok(manager.post("sites/north/suspension", WHY)) == north.items("sites")[0]
    refused(north.enrol("b"), 409, "site_suspended")
    refused(manager.post("sites/west/suspension", WHY), 404, "site_not_found")
    assert ok(north.enrol("a")) == first
    for reply in (north.respond("a", 1), north.post("patients/a/unblinding", WHY), api.enrol("c", "south")):
        assert reply.is_success
    ok(manager.post("sites/north/resumption", WHY))
    ok(north.enrol("b"), 201)
    assert_sound(api)
    forged = [line for line in bundle_of(api) if line.get("kind") != "site_resumption"]
    assert "suspended" in verdict_on(rehash(forged)).fault


def test_a_transfer_and_a_new_name_move_no_stratum(api, manager):
    run(api, patients(BODY, 15))
    north, south = (api.as_role("site", site) for site in BODY["sites"])
    first, before = ok(north.enrol("mover"), 201), api.report(by="site")["strata"]
    for _ in range(2):
        moved = ok(manager.post("patients/mover/transfer", {"site": "South", **WHY}))
    assert (moved["site"], moved["site_as_randomised"], "arm" in moved) == ("south", "north", False)
    details = {"name": "Northern <General>", "time_zone": "Asia/Tokyo", "target": 40}
    assert ok(manager.put("sites/north", details | WHY)).items() >= details.items()
    for wrong in ({"name": "SOUTH"}, {"time_zone": "../Mars"}, {"target": 0}):
        assert list(faults(manager.put("sites/north", wrong | WHY))) == list(wrong)
    assert api.report(by="site")["strata"] == before
    refused(north.get("patients/mover"), 404, "patient_not_found")
    ok(south.respond("mover", 1), 201)
    assert ok(north.enrol("mover")) == first
    assert "Northern &lt;General&gt;" in manager.get("open-report.html").text
    assert_sound(api)
    sign_in(api.http, north.token)
    assert " JST" in api.http.get(f"{PAGES}/patients").text


def test_eligibility_and_the_ids_format_are_checked_before_the_draw_and_recorded(lite):
    criteria = [{"name": "consent", "text": "Written consent is given"}, {"name": "adult", "text": "Aged 18 or over"}]
    lite.create(eligibility=criteria, patient_id_format="AA-999")

    def enrol(id, *confirmed):
        return lite.post("patients", {"id": id, "covariates": {"age": 50, "sex": "male"}, "confirmed": confirmed})

    assert "lacks: adult" in faults(enrol("LE-001", "consent"))["confirmed"]
    assert list(faults(enrol("LE-001", "consent", "adult", "sober"))) == ["confirmed"]
    for id in ("LE001", "LE-OO1", "LE-0011", "Jane Doe 1970-01-01", "L1-001"):
        assert list(faults(enrol(id, "consent", "adult"))) == ["id"]
    assert ok(enrol("le-001", "Adult", "consent"), 201)["number"] == 1
    assert lite.items("ledger")[-1]["body"]["confirmed"] == ["consent", "adult"]
    assert_sound(lite)
    forged = copy.deepcopy(bundle_of(lite))
    forged[2]["body"]["confirmed"] = ["adult"]
    assert "lacks: consent" in verdict_on(rehash(forged)).fault
    form = {
        "csrf": sign_in(lite.http),
        "id": "LE-002",
        "covariates.age": "50",
        "covariates.sex": "male",
        "confirmed.adult": "yes",
    }
    assert lite.http.post(f"{PAGES}/enrol/confirm", data=form).status_code == 422
    assert "is randomised" in lite.http.post(f"{PAGES}/enrol/confirm", data=form | {"confirmed.consent": "yes"}).text


def test_the_console_queries_an_id_that_is_nearly_another_and_finds_one_by_a_part(lite):
    lite.create()
    ok(lite.enrol("L-001"), 201)
    form = {"csrf": sign_in(lite.http), "covariates.age": "50", "covariates.sex": "male"}
    ids = ("L001", "l-OO1", "L 1", "Ｌ－００１", "L-002", "L-010")
    queried = ["different person" in lite.http.post(f"{PAGES}/enrol", data=form | {"id": id}).text for id in ids]
    assert queried == [True] * 4 + [False] * 2
    assert "Did you mean" in lite.http.get(f"{PAGES}/patients?find=001").text


def test_a_practice_trial_is_marked_on_every_page_and_file(lite):
    lite.create(test=True)
    assert ok(lite.enrol("a"), 201)["test"] is True
    assert "practice_trial" in codes(lite.report()) & set(lite.get("export.csv").text.splitlines()[0].split(","))
    for file in ("export.csv", "bundle", "report.html", "open-report.html", "history.csv"):
        assert 'filename="practice-t' in (reply := lite.get(file)).headers["content-disposition"]
        assert not file.endswith("html") or "Practice trial: not for real patients" in reply.text
    sign_in(lite.http)
    for page in ("", "/enrol", "/allocation?id=a", "/patients", "/history"):
        assert "Practice trial: not for real patients" in lite.http.get(PAGES + page).text


def test_the_history_says_what_changed_from_what_and_names_no_arm(api, manager):
    ok(api.upload(patients(BODY, 4)), 201)
    nurse = api.as_role("site", "north", name="=Nurse")
    ok(nurse.enrol("a"), 201)
    ok(
        api.post(
            "manual-allocations",
            {
                "id": "b",
                "site": "south",
                "covariates": {"age": 9, "sex": "male"},
                "arm": "armbeta",
                "reason": "Gave the blue one",
            },
        ),
        201,
    )
    ok(api.upload("patient_id,response\nb,0\na,1", "responses/batch"), 201)
    ok(nurse.put("patients/a/response", {"value": 0, "reason": "Misread"}))
    ok(nurse.put("patients/a/covariates", {"covariates": {"age": 51}, "reason": "Birthday"}))
    ok(api.post("patients/a/randomisation-error", {"reason": "Got ARMALPHA, not armbeta"}))
    monitor = api.as_role("monitor")
    own = monitor.items("history", limit=2, patient="A")
    assert [(each["kind"], each["before"], each["after"], each["reason"]) for each in own[1:]] == [
        ("response", {}, {"value": 1}, None),
        ("response_correction", {"value": 1}, {"value": 0}, "Misread"),
        ("covariate_correction", {"age": 50}, {"age": 51}, "Birthday"),
        ("randomisation_error", {}, {}, "Got [arm], not [arm]"),
    ]
    assert monitor.items("history", site="north") == own
    assert [each["patient"] for each in monitor.items("history", kind="response")] == ["a", "b"]
    assert list(faults(monitor.get("history", kind="look"))) == ["kind"]
    text = manager.get("history.csv").text
    rows = list(csv.DictReader(io.StringIO(text)))
    assert (len(rows), rows[1]["actor"][:7], rows[-2]["before"]) == (8, "'=Nurse", "age: 50")
    assert not re.search("(?i)armalpha|armbeta|blue", text)


def test_two_corrections_from_forms_that_were_open_together_both_stand(lite):
    lite.create()
    ok(lite.enrol("a"), 201)
    csrf = sign_in(lite.http)
    opened = dict(re.findall(r'name="(was\.\w+)" value="(\w+)"', lite.http.get(f"{PAGES}/patient?id=a").text))
    form = {"csrf": csrf, **opened, "covariates.age": "50", "covariates.sex": "female", **WHY}
    for change in ({"covariates.age": "60"}, {"covariates.sex": "male"}):
        lite.http.post(f"{PAGES}/patient?id=a&action=correct_covariates", data=form | change)
    assert ok(lite.get("patients/a"))["covariates"] == {"age": 60, "sex": "male"}


def test_a_true_value_outside_the_range_is_recorded_as_a_deviation(lite):
    lite.create()
    ok(lite.enrol("a"), 201)
    change = {"covariates": {"age": 130}, **WHY}
    assert "record it as a deviation" in faults(lite.put("patients/a/covariates", change))["covariates.age"]
    found = ok(lite.put("patients/a/covariates", change | {"deviation": True}))
    assert (found["covariates"]["age"], found["randomised_in_error"]) == (130, True)
    ok(lite.put("patients/a/covariates", {"covariates": {"sex": "male"}, **WHY}))
    assert_sound(lite)


def test_pages_show_no_more_arms_than_were_asked_for_and_say_first_why_a_form_is_gone(lite):
    lite.create(BODY)
    arm = ok(lite.enrol("a", "north"), 201)["arm"]
    ok(lite.post("patients/a/withdrawal", WHY))
    csrf = sign_in(lite.http)
    assert [arm in lite.http.get(f"{PAGES}/patients{query}").text for query in ("", "?arms=1")] == [False, True]
    drop = {"csrf": csrf, "drop_arms": "armalpha", **WHY}
    assert lite.http.post(f"{PAGES}/manage?action=amend", data=drop).status_code == 422
    ok(lite.post("pause", WHY))
    page = lite.http.get(f"{PAGES}/enrol").text
    assert ("You are unblinded" in page, "is paused" in page, "Patient id" in page) == (True, True, False)
    sign_in(lite.http, lite.as_role("pharmacist", "north").token)
    page = lite.http.get(f"{PAGES}/patient?id=a").text
    assert ("Do not dispense" in page, arm in page + lite.http.get(f"{PAGES}/patients").text) == (True, False)


def test_a_link_that_is_followed_while_signed_out_is_kept_but_only_to_our_own_pages(lite):
    lite.create()
    ok(lite.enrol("a"), 201)
    for start, end in (
        (f"{PAGES}/patient?id=a", f"{PAGES}/patient"),
        ("/console/sign-in?then=//elsewhere.invalid", "/console"),
    ):
        lite.http.cookies.clear()
        form = dict(re.findall('name="(csrf|then)" value="([^"]*)"', lite.http.get(start).text))
        assert lite.http.post("/console/sign-in", data=form | {"token": lite.token}).url.path == end


def test_a_renamed_site_cannot_be_added_again_and_reasons_lose_an_arm_however_it_is_spelt(lite):
    lite.create(design(arms=["A", "Drug_X"], sites=["la"]))
    for name in ("LA County", "Los Angeles"):
        ok(lite.put("sites/la", {"name": name, "time_zone": "america/los_angeles", "reason": "a rash on drug x, or A"}))
    assert "add_sites.0" in faults(lite.post("amendments", {"add_sites": ["los angeles"], "reason": "New"}))
    last = lite.items("history")[-1]
    assert (last["before"]["name"], last["after"]["time_zone"]) == ("LA County", "America/Los_Angeles")
    assert last["reason"] == "a rash on [arm], or [arm]"
