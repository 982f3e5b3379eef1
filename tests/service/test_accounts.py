"""Accounts, through the console's forms."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta

import pyotp
import pytest

from caraway.access import links, passwords, throttle
from caraway.access.restoring import forget_sign_ins, revoke_again
from caraway.errors import Invalid
from caraway.store import schema
from caraway.store.chains import ACCESS_LOG
from tests.support.api import design, faults, ok, open_api, refused
from tests.support.console import PASSWORD, Browser, invite, join, submit

pytestmark = pytest.mark.usefixtures("quick_hashes")

BODY = design(sites=["north", "south"], blinded=True)
NURSE, HERE, OTHER = "nurse@example.org", "/console/trials/t", "some other long phrase"
PATIENT = {"id": "p", "covariates.age": "50", "covariates.sex": "male"}


def stored(api):
    with api.service.database.connect() as connection:
        return str([connection.execute(table.select()).all() for table in schema.metadata.tables.values()])


def test_a_link_works_once_and_the_ledger_names_the_person(api):
    api.create(BODY)
    link = invite(api, " Nurse@Example.org", "site", "NORTH")["link"]
    nurse = Browser(api)
    for weak in ("short", "nurse@example.org1", "aaaaaaaaaaaaaaaa"):
        assert nurse.choose_password(link, weak).status_code == 422
    assert nurse.choose_password(link).url.path == f"{HERE}/enrol"
    assert Browser(api).get(link).status_code == 404
    nurse.post_form(f"{HERE}/enrol/confirm", **PATIENT)
    assert api.items("ledger")[-1]["actor"] == "Nurse <nurse@example.org>"
    (grant,) = api.items("/v1/grants")
    assert grant["granted_at"] < grant["accepted_at"] < grant["last_used_at"]
    assert [each["kind"] for each in api.items("access-log")[:2]] == ["grant_made", "grant_accepted"]
    assert "$argon2id$" in stored(api)
    assert not re.search(f"{PASSWORD}|{link.partition('=')[2]}|{nurse.cookies['caraway']}", stored(api))
    assert [Browser(api).sign_in(*each).status_code for each in ((NURSE.upper(),), (NURSE, OTHER))] == [200, 401]


def test_a_link_expires_and_is_replaced_by_the_next(lite, monkeypatch):
    lite.create(BODY)
    first, second = (invite(lite, NURSE, "monitor")["link"] for _ in range(2))
    assert [lite.http.get(each).status_code for each in (first, second)] == [404, 200]
    assert len(lite.items("/v1/grants")) == 1
    monkeypatch.setitem(links.LIFETIMES, "invitation", links.LinkLifetime(timedelta(0), ""))
    assert lite.http.get(invite(lite, NURSE, "monitor")["link"]).status_code == 404


def test_of_two_who_race_for_a_link_one_gets_in(api):
    api.create(BODY)
    link, browsers = invite(api, NURSE, "monitor")["link"], [Browser(api) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda each: each.post_form(link, password=PASSWORD, again=PASSWORD), browsers))
    assert sum(each.is_in for each in browsers) == 1


def test_one_account_holds_roles_at_several_sites_and_trials(api):
    api.create(BODY, id="other")
    api.create(BODY)
    nurse = join(api, NURSE, "site", "north")
    for link in (invite(api, NURSE, "site", "south"), invite(api, NURSE, "statistician", trial="other")):
        assert "Sign in to accept" in Browser(api).get(link["link"]).text
        assert nurse.get("/console/trials/other/looks").status_code == 403
        submit(nurse, nurse.get(link["link"]), "Accept")
    assert [nurse.get(f"/console/trials/{each}/looks").status_code for each in ("other", "t")] == [200, 403]
    opened_at_north = submit(nurse, nurse.get(f"{HERE}/enrol"), "Review", **PATIENT)
    nurse.post_form("/console/role", grant=api.items("/v1/grants")[1]["id"])
    nurse.post_form(f"{HERE}/enrol/confirm", **{**PATIENT, "id": "q"})
    submit(nurse, opened_at_north, "Randomise")
    assert {each["id"]: each["site"] for each in api.items("patients")} == {"p": "north", "q": "south"}


def test_a_list_is_invited_whole_or_not_at_all(lite):
    lite.create(BODY)
    manager = join(lite, "manager@example.org", "manager")
    good = "One, one@example.org, Site staff, North\n\nTwo\ttwo@example.org\tmonitor\nOne, one@example.org, site, south"
    page = manager.post_form(f"{HERE}/people?action=invite", people=good + "\nThree, three@example.org, site, west")
    assert ("Line 5, site: must be one of" in page.text, len(lite.items("/v1/grants"))) == (True, 1)
    page = manager.post_form(f"{HERE}/people?action=invite", people=good)
    first, _ = re.findall(r'class="link">(.*?)<', page.text)
    assert "link?key" not in manager.get(page.url).text
    assert Browser(lite).choose_password(first).text.count("Open as site staff") == 2
    for email in ("a@b", "a@example.org, b@example.org", "a@example.org\nBcc: b@example.org", "=?x?=@example.org"):
        people = [{"email": email, "name": "n", "role": "monitor"}]
        assert "people.0.email" in faults(lite.post("/v1/invitations", {"trial": "t", "people": people}))


def test_nobody_is_both_blinded_and_unblinded_in_one_trial(lite):
    lite.create(BODY)
    invite(lite, NURSE, "site", "north")
    invite(lite, "root@example.org", "admin", trial=None)
    for email, role in ((NURSE, "statistician"), ("root@example.org", "manager")):
        people = [{"email": email, "name": "n", "role": role}]
        assert "people.0.role" in faults(lite.post("/v1/invitations", {"trial": "t", "people": people}))


def test_a_manager_cannot_come_by_an_unblinded_account(lite):
    lite.create(BODY, id="other")
    lite.create(BODY)
    manager, thief, email = lite.as_role("manager"), Browser(lite), "statistician@example.org"
    people = [{"email": email, "name": "n", "role": "statistician"}]
    refused(manager.post("/v1/invitations", {"trial": "t", "people": people}), 403, "forbidden")

    # By opening the account first, or by keeping a link until it has gained a role.
    early = invite(manager, email, "monitor")
    thief.choose_password(early["link"])
    kept = ok(manager.post(f"/v1/accounts/{early['account']}/recovery"), 201)["link"]
    offered = invite(lite, email, "statistician", trial="other")["link"]
    assert thief.get("/console/trials/other/looks").status_code == 403
    refused(manager.post(f"/v1/accounts/{early['account']}/recovery"), 403, "forbidden")
    owner = Browser(lite)
    owner.choose_password(ok(lite.post(f"/v1/accounts/{early['account']}/recovery"), 201)["link"], OTHER)
    submit(owner, owner.get(offered), "Accept")
    assert owner.get("/console/trials/other/looks").status_code == 200
    assert (thief.is_in, thief.get(kept).status_code, thief.sign_in(email).status_code) == (False, 404, 401)

    # By inviting someone who has an account.
    late = invite(manager, email, "site", "north")["link"]
    assert (thief.post_form(late, password=PASSWORD, again=PASSWORD).status_code, thief.is_in) == (403, False)


def test_a_leaver_is_out_at_once(api):
    api.create(BODY, id="other")
    api.create(BODY)
    nurse, manager = join(api, NURSE, "site", "north"), api.as_role("manager")
    elsewhere = invite(api, NURSE, "monitor", trial="other")
    submit(nurse, nurse.get(elsewhere["link"]), "Accept")
    unused, path = invite(manager, NURSE, "site", "south")["link"], f"/v1/accounts/{elsewhere['account']}/grants"
    ok(manager.request("DELETE", path), 204)
    assert [nurse.get(each).status_code for each in (HERE, unused, "/console/trials/other")] == [403, 404, 200]
    ok(api.request("DELETE", path), 204)
    assert (nurse.is_in, nurse.sign_in(NURSE).status_code) == (False, 401)
    assert all(each["revoked_at"] for each in api.items("/v1/grants"))
    chemist = invite(api, "chemist@example.org", "pharmacist", "north")["account"]
    refused(manager.request("DELETE", f"/v1/accounts/{chemist}/grants"), 403, "forbidden")


def test_what_a_leaver_was_shown_goes_with_them_and_an_unattended_browser_gives_nothing(api):
    api.create(BODY)
    manager = join(api, "manager@example.org", "manager")
    account, token = api.items("/v1/grants")[0]["account"], {"name": "Spare", "role": "manager"}
    assert manager.post_form(f"{HERE}/people?action=recover&id={account}").status_code == 403
    with api.service.database.transaction() as connection:
        connection.execute(schema.sign_ins.update().values(proved_at="2020"))
    for page in ("tokens", "people?action=invite"):
        assert manager.post_form(f"{HERE}/{page}", **token, email="spare@example.org").status_code == 422
        assert manager.post_form(f"{HERE}/{page}", **token, email="spare@example.org", password=PASSWORD).is_success
    ok(api.request("DELETE", f"/v1/accounts/{account}/grants"), 204)
    assert [bool(each["revoked_at"]) for each in api.items("/v1/grants") + api.items("/v1/tokens")] == [True] * 3


def test_a_nurse_at_two_sites_finds_a_patient_at_either(lite):
    lite.create(BODY)
    for patient, site in (("L-030", "north"), ("S-001", "south")):
        ok(lite.enrol(patient, site), 201)
    nurse = join(lite, NURSE, "site", "north")
    submit(nurse, nurse.get(invite(lite, NURSE, "site", "south")["link"]), "Accept")
    assert "Emergency unblinding" in nurse.get(f"{HERE}/patients?find=s-001").text
    offered = ["Did you mean" in nurse.get(f"{HERE}/patients?find={typed}").text for typed in ("L-0", "l30", "L-003")]
    assert offered == [True, True, False]


def test_a_restore_does_not_bring_a_leaver_back(api):
    api.create(BODY)
    nurse, link = join(api, NURSE, "monitor"), invite(api, "late@example.org", "monitor")["link"]
    ok(api.request("DELETE", f"/v1/grants/{api.items('/v1/grants')[0]['id']}"), 204)
    with api.service.database.transaction() as connection:
        connection.execute(schema.grants.update().values(revoked_at=None))
        log = list(ACCESS_LOG.read(connection, "t", 1, 100))
    forget_sign_ins(api.service)
    assert revoke_again(api.service, "t", log, False) == (["Nurse"], [])
    assert api.items("/v1/grants")[0]["revoked_at"]
    assert (nurse.is_in, nurse.get(link).status_code) == (False, 404)


def test_unblinding_asks_for_the_password(lite):
    lite.create(BODY)
    ok(lite.enrol("p", "north"), 201)
    nurse, path = join(lite, NURSE, "site", "north"), f"{HERE}/unblinding?id=p"
    for password in ("", OTHER):
        page = nurse.post_form(path, reason="Overdose", password=password, form="unblinding")
        assert (page.status_code, "Overdose" in page.text, OTHER in page.text) == (422, True, False)
    assert lite.items("history", kind="unblinding") == []
    assert "was allocated to" in nurse.post_form(path, reason="Overdose", password=PASSWORD).text


def test_a_stranger_is_throttled_and_locks_nobody_out(api, monkeypatch):
    api.create(BODY)
    ok(api.enrol("p", "north"), 201)
    monkeypatch.setattr(throttle, "MOST", 3)
    monkeypatch.setattr(throttle, "MOST_FROM_STRANGERS", 6)
    nurse, stranger = join(api, NURSE, "site", "north"), Browser(api)
    for email in (NURSE, "nobody@example.org"):
        assert [stranger.sign_in(email, OTHER).status_code for _ in range(4)] == [401, 401, 401, 429]
    assert stranger.sign_in(NURSE).status_code == 429
    assert Browser(api, "192.0.2.2").sign_in(NURSE).status_code == 200
    assert [Browser(api, f"192.0.2.{n}").sign_in(NURSE, OTHER).status_code for n in range(3, 7)] == [401] * 3 + [429]
    # Her own browser is at the stranger's address, and every place in the strangers' queue is taken.
    monkeypatch.setattr(passwords, "STRANGERS", passwords.Queue(0))
    assert stranger.sign_in("third@example.org").status_code == 503
    nurse.post_form("/console/sign-out")
    assert nurse.sign_in(NURSE).status_code == 200
    assert "was allocated to" in nurse.post_form(f"{HERE}/unblinding?id=p", reason="Overdose", password=PASSWORD).text


def set_up_authenticator(browser):
    page = browser.get("/console/account/authenticator")
    app = pyotp.TOTP(re.search('id="secret">(.*?)<', page.text)[1])
    assert submit(browser, page, "Turn it on", code="12345").status_code == 422
    page = submit(browser, page, "Turn it on", code=(used := app.now()))
    return app, used, re.search('id="codes">(.*?)<', page.text, re.DOTALL)[1].split()


def test_a_code_is_needed_and_is_never_taken_twice(api):
    api.create(BODY)
    app, used, spare = set_up_authenticator(join(api, NURSE, "monitor"))
    assert (len(spare), spare[0] in stored(api)) == (10, False)
    following = app.at(int(time.time()) + 30)
    for code, lets_in in (
        (used, False),
        (following, True),
        (following, False),
        (spare[0].upper(), True),
        (spare[0], False),
    ):
        browser = Browser(api)
        page = browser.sign_in(NURSE)
        assert browser.get(f"{HERE}/patients").url.path == "/console/code"
        submit(browser, page, "Go on", code=code)
        assert browser.is_in == lets_in
    assert [browser.post_form("/console/code", code="000000").status_code for _ in range(8)][-2:] == [422, 429]
    browser.choose_password(ok(api.post(f"/v1/accounts/{api.items('/v1/grants')[0]['account']}/recovery"), 201)["link"])
    assert browser.is_in


def test_a_service_can_require_an_authenticator(sqlite_url):
    with open_api(sqlite_url, require_authenticator=True) as api:
        api.create(BODY)
        nurse = join(api, NURSE, "site", "north")
        assert nurse.post_form(f"{HERE}/enrol/confirm", **PATIENT).url.path == "/console/account/authenticator"
        assert api.items("patients") == []
        set_up_authenticator(nurse)
        assert nurse.get(HERE).url.path == HERE
        assert nurse.post_form("/console/account?action=no_authenticator", password=PASSWORD).status_code == 403


def test_a_new_password_ends_other_sign_ins(lite):
    lite.create(BODY)
    nurse, elsewhere = join(lite, NURSE, "monitor"), Browser(lite)
    elsewhere.sign_in(NURSE)
    assert nurse.post_form("/console/account?action=password", password=OTHER, new_password=OTHER).status_code == 422
    nurse.post_form("/console/account?action=password", password=PASSWORD, new_password=OTHER)
    assert (nurse.is_in, elsewhere.is_in, elsewhere.sign_in(NURSE, OTHER).status_code) == (True, False, 200)


def test_a_forgotten_password_is_reset_by_mail_but_the_code_is_still_needed(sqlite_url, smtp):
    with open_api(sqlite_url, public_url="http://testserver", **smtp.settings) as api:
        api.create(BODY)
        assert invite(api, NURSE, "monitor")["link"] is None
        nurse, other = Browser(api), Browser(api)
        nurse.choose_password(smtp.link_for(NURSE))
        set_up_authenticator(nurse)
        pages = {
            other.post_form("/console/forgotten", email=each).text for each in (NURSE, NURSE, "no@example.org", "\0")
        }
        assert (len(pages), nurse.is_in) == (1, True)
        assert other.choose_password(smtp.link_for(NURSE, "account"), OTHER).url.path == "/console/code"
        assert (len(smtp.messages), nurse.is_in) == (2, False)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"smtp_url": "smtp://host"}, "MAIL_FROM"),
        ({"smtp_url": "http://u:secret@host", "mail_from": "a@b.org", "public_url": "https://b.org"}, "SMTP_URL"),
        ({"smtp_url": "smtp://host", "mail_from": "unit", "public_url": "https://b.org"}, "MAIL_FROM"),
        ({"oidc_issuer": "https://b.org", "oidc_client_id": "c", "oidc_client_secret": "secret"}, "PUBLIC_URL"),
        ({"public_url": "b.org"}, "PUBLIC_URL"),
        ({"require_authenticator": "perhaps"}, "REQUIRE_AUTHENTICATOR"),
    ],
)
def test_a_senseless_setting_is_refused_by_name(sqlite_url, settings, named):
    with pytest.raises(Invalid, match=f"^CARAWAY_{named}") as caught, ExitStack() as stack:
        stack.enter_context(open_api(sqlite_url, **settings))
    assert "secret" not in str(caught.value)
