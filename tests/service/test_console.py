"""The console's guards, without a browser."""

import json
import re
from datetime import timedelta

import pytest
from fastapi.routing import iter_route_contexts

from caraway.access import sign_ins
from caraway.access.accounts import from_now
from caraway.access.roles import ROLES, SITE_ROLES
from caraway.console import explanations
from caraway.design.allocation import RuleSettings
from caraway.stats.allocation.rules import RULES
from caraway.stats.models.families import FAMILIES
from caraway.store import schema
from tests.support.api import TOKEN, design, ok
from tests.support.console import csrf_in, sign_in, submit
from tests.support.trials import any_design, patients, run

ARMS = ["armalpha", "armbeta"]
BODY = design(arms=ARMS, sites=["north", "south"], blinded=True, burn_in=4, max_patients=100)
EVERYONE = {"admin", "statistician", "site", "pharmacist", "monitor", "manager", "dispenser", "supply"}
WITH_DATA = EVERYONE - {"pharmacist", "dispenser", "supply"}
RUNNING = {"admin", "manager"}
TREATING, ANALYSING = {"admin", "site"}, {"admin", "statistician"}
T = "/console/trials/{trial}"
PUBLIC = {
    "/",
    *(f"/console/{page}" for page in ["sign-in", "style.css", "script.js", "forgotten", "link", "sso", "sso/return"]),
}
PAGES = {
    ("GET", "/console"): EVERYONE,
    # A token has no account, and these tokens are for one trial.
    **{
        (method, f"/console/{page}"): set()
        for method in ("GET", "POST")
        for page in ("new", "new/confirm", "people", "account", "account/authenticator")
    },
    ("POST", "/console/role"): set(),
    **dict.fromkeys((("GET", "/console/code"), ("POST", "/console/code"), ("GET", "/console/unsent")), EVERYONE),
    **{(method, T + "/people"): RUNNING for method in ("GET", "POST")},
    **{("GET", T + page): EVERYONE for page in ("", "/patients", "/patient", "/allocation")},
    **{("GET", T + page): TREATING for page in ("/enrol", "/enrol/confirm", "/upload")},
    **{("POST", T + page): TREATING for page in ("/enrol", "/enrol/confirm", "/upload", "/patient")},
    ("GET", "/console/emergency"): EVERYONE,
    ("GET", T + "/emergency"): TREATING | RUNNING,
    **{(method, T + "/unblinding"): TREATING | RUNNING for method in ("GET", "POST")},
    **{("GET", T + page): WITH_DATA - {"site"} for page in ("/history", "/history.csv")},
    **{
        ("GET", T + page): ANALYSING
        for page in ("/report", "/report.html", "/export.csv", "/bundle", "/looks", "/ledger", "/arm-codes")
    },
    **{("GET", T + page): WITH_DATA for page in ("/open-report", "/open-report.html")},
    **{("GET", T + page): EVERYONE for page in ("/kits", "/kits.csv")},
    **{("POST", T + page): {"admin", "supply", "dispenser"} for page in ("/kits", "/kits/upload")},
    ("POST", T + "/looks"): ANALYSING,
    **{("GET", T + page): RUNNING for page in ("/tokens", "/manage", "/sites", "/mappings")},
    **{("POST", T + page): RUNNING for page in ("/tokens", "/tokens/revoke", "/manage", "/sites", "/mappings/upload")},
    ("POST", "/console/sign-out"): EVERYONE,
}
ACTIONS = {"manage": "pause", "sites": "add", "people": "invite", "account": "password"}
NEW = {"id": "n", "arms": "a\nb", "response.family": "binomial", "response.better": "higher"}
FORM = {
    "id": "new",
    "site": "north",
    "covariates.age": "50",
    "covariates.sex": "male",
    "reason": "because",
    "name": "n",
    "role": "site",
}


def test_every_page_is_known_here(lite):
    found = {
        (method, route.path_format)
        for route in iter_route_contexts(lite.http.app.routes)
        for method in route.methods or ()
    }
    assert {route for route in found if re.match("/(console|$)", route[1]) and route[1] not in PUBLIC} == set(PAGES)


@pytest.mark.parametrize("role", [*sorted(EVERYONE), "nobody"])
def test_every_page_with_every_role(lite, role):
    lite.create(BODY)
    run(lite, patients(BODY, 20))
    ok(lite.enrol("own", "north"), 201)
    csrf = role != "nobody" and sign_in(lite.http, lite.as_role(role, "north" if role in SITE_ROLES else None).token)
    for (method, template), allowed in PAGES.items():
        query = {
            "id": "own",
            "action": "mark" if "kits" in template else ACTIONS.get(template.rpartition("/")[2], "withdrawal"),
        }
        query = {} if "report" in template else query
        options = {
            "params": query,
            "follow_redirects": False,
            "data": {**FORM, "csrf": csrf} if method == "POST" else None,
        }
        response = lite.http.request(method, template.format(trial="t"), **options)
        if role == "nobody":
            assert response.headers["location"].startswith("/console/sign-in")
        else:
            assert (response.status_code == 403) == (role not in allowed), template
            assert response.status_code < 500
        assert "default-src 'none'" in response.headers["content-security-policy"]
        if (
            role in ("site", "monitor", "manager", "dispenser")
            and template != T
            and not template.endswith("unblinding")
        ):
            assert not re.search("|".join(ARMS), response.text), template


def test_the_cookie_is_not_the_token_and_ends_with_signing_out(api, monkeypatch):
    http = api.http
    before = http.get("/console/sign-in")
    assert http.post("/console/sign-in", data={"token": "wrong", "csrf": csrf_in(before)}).status_code == 401
    assert http.post("/console/sign-in", data={"token": TOKEN}).status_code == 403
    cookie = http.post(
        "/console/sign-in", data={"token": TOKEN, "csrf": csrf_in(before)}, follow_redirects=False
    ).headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie
    assert TOKEN not in cookie and before.cookies["caraway"] not in cookie
    assert http.get("/v1/trials", headers={"cookie": cookie.split(";")[0]}).status_code == 401
    http.post("/console/sign-out", data={"csrf": csrf_in(http.get("/console"))})
    assert http.get("/console", headers={"cookie": cookie.split(";")[0]}, follow_redirects=False).status_code == 303
    monkeypatch.setattr(sign_ins, "LIFETIME", timedelta(0))
    sign_in(http)
    assert http.get("/console").url.path == "/console/sign-in"


def test_a_form_from_another_site_enrols_nobody_and_a_repeated_one_enrols_once(api):
    api.create(BODY)
    csrf = sign_in(api.http)
    assert api.http.post("/console/trials/t/enrol/confirm", data={**FORM, "csrf": "0" * 64}).status_code == 403
    assert api.items("patients") == []
    first, second = (
        api.http.post("/console/trials/t/enrol/confirm", data={**FORM, "csrf": csrf}).text for _ in range(2)
    )
    assert (first, len(api.items("patients"))) == (second, 1)
    assert "randomised already" in api.http.post("/console/trials/t/enrol", data={**FORM, "csrf": csrf}).text


def test_a_trial_is_created_from_a_file_and_patients_are_imported(lite):
    csrf, body = sign_in(lite.http), any_design("exponential")
    review = lite.http.post(
        "/console/new", data={"csrf": csrf}, files={"file": ("d.json", json.dumps(body).encode("utf-8-sig"))}
    )
    assert "exponential, log link" in review.text
    lite.http.post("/console/new/confirm", data={"csrf": csrf, "design": json.dumps(body)})
    table = {"file": ("p.csv", "patient_id,arm,age,sex,response,event\na,control,50,male,3,no\n")}
    lite.http.post("/console/trials/t/upload", data={"csrf": csrf, "kind": "patients", "dry_run": "true"}, files=table)
    assert lite.items("patients") == []
    lite.http.post("/console/trials/t/upload", data={"csrf": csrf, "kind": "patients"}, files=table)
    change = "/console/trials/t/patient?id=a&action="
    assert (
        lite.http.post(change + "correct_response", data={"csrf": csrf, "value": "", "reason": "r"}).status_code == 422
    )
    lite.http.post(change + "respond", data={"csrf": csrf, "value": "7,5", "event": "1"})
    assert ok(lite.get("patients/a"))["response"] == {"value": 7.5, "event": True}


def test_neither_back_nor_a_reload_repeats_or_denies_an_action(lite):
    lite.create(BODY)
    http, here = lite.http, "/console/trials/t"
    form = {**FORM, "csrf": sign_in(http)}
    review = http.post(f"{here}/enrol", data=form)
    assert (review.request.method, "Check before" in review.text, "male" in str(review.url)) == ("GET", True, False)
    http.post(f"{here}/enrol/confirm", data=form)
    back = http.get(review.url).text
    assert ("randomised already" in back, "not saved" in back) == (True, False)

    issued = http.post(f"{here}/tokens", data=form)
    token = re.search(r"caraway_[\w-]+", issued.text)[0]
    again = http.get(issued.url).text
    assert (token in again, "The token was issued" in again, len(lite.items("/v1/tokens"))) == (False, True, 1)

    csrf = sign_in(http, token)
    revealed = http.post(f"{here}/unblinding?id=new", data={"csrf": csrf, "reason": "Overdose"})
    assert ok(lite.get("patients/new"))["arm"] in revealed.text
    assert not re.search("|".join(ARMS), http.get(revealed.url).text)
    assert [entry["kind"] for entry in lite.items("ledger")] == ["trial", "allocation", "unblinding"]


@pytest.mark.parametrize("same_person", [True, False])
def test_a_form_outlives_its_sign_in_but_only_for_the_same_person(api, same_person):
    api.create(BODY)
    tokens = [api.as_role("site", "north").token for _ in range(2)]
    csrf = sign_in(api.http, tokens[0])
    with api.service.database.transaction() as connection:
        connection.execute(schema.sign_ins.update().values(expires_at=from_now(-timedelta(hours=1))))
    refused = api.http.post("/console/trials/t/enrol/confirm", data={**FORM, "covariates.age": "73.25", "csrf": csrf})
    assert ("We have kept it" in refused.text, api.items("patients")) == (True, [])
    with api.service.database.connect() as connection:
        assert "73.25" not in str(connection.execute(schema.stash.select()).all())
    page = api.http.post("/console/sign-in", data={"token": tokens[not same_person], "csrf": csrf_in(refused)})
    assert ("73.25" in page.text) == same_person
    if same_person:
        assert "Check before randomising" in submit(api.http, page, "Send it now").text


@pytest.mark.parametrize(
    ("page", "form", "said"),
    [
        ("trials/t/enrol", {**FORM, "covariates.age": "1,200"}, "Write thousands with no separator"),
        ("trials/t/enrol", {**FORM, "id": " "}, "Patient id</a>: is required"),
        ("trials/t/enrol/confirm", {**FORM, "id": "one too many"}, "has all the patients that were planned"),
        ("new", {**NEW, "id": "my trial"}, "Id</a>: must be up to 64 letters"),
        ("new", {**NEW, "id": "T"}, "a trial that exists already"),
        ("new", {**NEW, "arms": "a"}, "Arms</a>: must list at least 2"),
        ("new", {**NEW, "covariates.2.min": "1"}, "Covariate 3, name</a>: is required"),
        ("new", {**NEW, "covariates.1.name": "stage"}, "Covariate 2, kind</a>: must be chosen"),
        ("new", {**NEW, "monitoring.looks": "0.5"}, "fractions of the planned size"),
        ("trials/t/upload", {"file": "patient_id,score\nonly,1"}, "name another under Reading options"),
    ],
)
def test_a_refusal_is_in_the_words_of_its_page(lite, page, form, said):
    lite.create(BODY, max_patients=1 if "planned" in said else 9)
    ok(lite.enrol("only", "north"), 201)
    files = {"file": ("r.csv", form.pop("file"))} if "file" in form else None
    text = lite.http.post(f"/console/{page}", data={**form, "csrf": sign_in(lite.http)}, files=files).text
    alert = re.search('role="alert".*?</section>', text, re.DOTALL)[0]
    assert said in alert
    assert not re.search(r"pattern|=COLUMN|max_|\d\.[a-z]", re.sub("<.*?>", "", alert))


def test_a_design_from_the_form_takes_a_ratio_and_sites_and_is_reviewed_in_words(lite):
    more = {"allocation.rule": "blocks", "allocation.weights": "1 : 2", "sites": "north\nsouth", "by_site": "yes"}
    more |= {"covariates.0.name": "sex", "covariates.0.levels": "f,m", "csrf": sign_in(lite.http)}
    review = lite.http.post("/console/new", data=NEW | more)
    assert "Ratio of the arms</dt><dd>1 : 2" in review.text
    submit(lite.http, review, "Create the trial")
    assert ok(lite.get("/v1/trials/n"))["allocation"]["factors"] == ["sex", "site"]
    assert "has been created" in lite.http.get(review.url).text
    three = lite.http.post("/console/new", data={**NEW, "id": "m", "arms": "a\nb\nc", "csrf": more["csrf"]})
    assert "Least chance of any arm</dt><dd>0.133</dd>" in three.text


def test_whatever_can_be_chosen_is_explained():
    assert all(record.title and record.description for record in ROLES.values())
    assert (explanations.RULES.keys(), explanations.FAMILIES.keys()) == (RULES.keys(), FAMILIES.keys())
    assert explanations.SETTINGS.keys() == RuleSettings.model_fields.keys()


def test_a_tab_from_before_signing_in_again_still_works(lite):
    lite.create(BODY)
    review = lite.http.post("/console/trials/t/enrol", data={**FORM, "csrf": sign_in(lite.http)})
    sign_in(lite.http)
    assert "Check before randomising" in lite.http.get(review.url).text
    assert "is randomised" in submit(lite.http, review, "Randomise").text


def test_an_id_is_queried_if_it_looks_personal_or_has_just_gained_a_twin(lite):
    lite.create(BODY)
    csrf = sign_in(lite.http)
    first, second, named = (
        lite.http.post("/console/trials/t/enrol", data={**FORM, "id": each, "csrf": csrf})
        for each in ("L-071", "L07l", "First Last 01/02/1960")
    )
    assert ["looks like a name" in each.text for each in (first, named)] == [False, True]
    submit(lite.http, first, "Randomise")
    queried = submit(lite.http, second, "Randomise")
    assert ("very like" in queried.text, len(lite.items("patients"))) == (True, 1)
    submit(lite.http, queried, "Randomise", another="yes")
    assert len(lite.items("patients")) == 2


def test_no_page_tells_a_pharmacist_to_dispense_to_a_leaver_or_shows_an_administrator_an_arm_unasked(lite):
    lite.create(BODY)
    arm = ok(lite.enrol("p", "north"), 201)["arm"]
    ok(lite.post("patients/p/withdrawal", {"reason": "Moved away"}))
    for token, shown in ((lite.as_role("pharmacist", "north").token, "Do not dispense"), (TOKEN, "Show the arm")):
        sign_in(lite.http, token)
        for page in ("patient", "allocation"):
            text = lite.http.get(f"/console/trials/t/{page}?id=p").text
            assert (shown in text, arm in text) == (True, False)
    assert arm in lite.http.get("/console/trials/t/patient?id=p&arms=1").text
