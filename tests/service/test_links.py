"""A link lasts no longer than the trust in whoever was shown it."""

import re

import pyotp
import pytest

from tests.support.api import faults, ok
from tests.support.clock import clock_off_by, in_days
from tests.support.console import PASSWORD, Browser, as_token, invite, join, words
from tests.support.forms import form_with, forms_on, links_on

PEOPLE = "/console/trials/t/people"


@pytest.fixture
def trial(api, quick_hashes):
    api.create(sites=["north", "south"])
    return api


def link_on(page):
    return re.search(r'class="link">(.*?)<', page.text)[1]


def form_for(page, action, id):
    return next(form for form in forms_on(page) if f"action={action}&id={id}" in form.action)


def account_of(api, name):
    return next(each["account"] for each in api.items("/v1/grants") if each["name"] == name)


def test_a_repeated_invitation_and_a_recovery_link_die_with_their_makers_access(trial):
    manager = join(trial, "manager@example.org", "manager")
    join(trial, "nurse@example.org", "site", "north")
    invite(trial, "new@example.org", "monitor")
    own = invite(trial, "other@example.org", "monitor")["link"]
    page = manager.get(PEOPLE)
    repeated = link_on(form_with(page, "Invite").send(manager, name="New", email="new@example.org", role="monitor"))
    recovery = link_on(form_for(page, "recover", account_of(trial, "Nurse")).send(manager))
    assert [Browser(trial).get(link).status_code for link in (repeated, recovery, own)] == [200, 200, 200]
    admin = as_token(trial)
    removal = form_for(admin.get(PEOPLE), "remove", account_of(trial, "Manager")).send(admin)
    assert "has lost that access New (new@example.org) Invite them again" in words(removal)
    assert [Browser(trial).get(link).status_code for link in (repeated, recovery, own)] == [404, 404, 200]
    assert [each["name"] for each in trial.items("/v1/grants") if each["needs_new_link"]] == ["New"]


@pytest.mark.parametrize("end", ["revoked", "expired"])
def test_so_does_one_that_a_token_made(trial, end):
    manager = trial.as_role("manager", expires_at=f"{in_days(1)}T23:00:00Z")
    link = invite(manager, "new@example.org", "monitor")["link"]
    if end == "revoked":
        ok(trial.request("DELETE", f"/v1/tokens/{manager.token_id}"), 204)
    with clock_off_by(days=2 if end == "expired" else 0):
        assert Browser(trial).get(link).status_code == 404


def test_a_recovery_link_dies_when_its_person_changes_their_password(trial):
    nurse = join(trial, "nurse@example.org", "site", "north")
    link = ok(trial.post(f"/v1/accounts/{account_of(trial, 'Nurse')}/recovery"), 201)["link"]
    changing = form_with(nurse.get("/console/account"), "Change it")
    assert "Saved." in words(changing.send(nurse, password=PASSWORD, new_password="five quite other long words"))
    assert Browser(trial).get(link).status_code == 404


def test_someone_with_an_authenticator_accepts_a_second_invitation_while_signed_out(trial):
    nurse = join(trial, "nurse@example.org", "site", "north")
    page = nurse.get("/console/account/authenticator")
    codes = pyotp.TOTP(re.search(r'id="secret">(\w+)', page.text)[1])
    spare = re.search(r'id="codes">([\w-]+)', form_with(page, "Turn it on").send(nurse, code=codes.now()).text)[1]
    browser = Browser(trial)
    page = browser.get(invite(trial, "nurse@example.org", "site", "south")["link"])
    signing_in = form_with(browser.get(links_on(page)[-1]), "Sign in")
    page = signing_in.send(browser, email="nurse@example.org", password=PASSWORD)
    page = form_with(page, "Go on").send(browser, code=spare)
    form_with(page, "Accept").send(browser)
    assert [each["site"] for each in trial.items("/v1/grants") if each["accepted_at"]] == ["north", "south"]


def test_two_names_with_one_address_are_queried(trial):
    people = [
        {"name": name, "email": email, "role": "site", "site": site}
        for name, email, site in (("First", "ward@example.org", "north"), ("Second", "WARD@example.org", "south"))
    ]
    both = trial.post("/v1/invitations", {"trial": "t", "people": people})
    assert ("also that of First" in faults(both)["people.1.email"], trial.items("/v1/grants")) == (True, [])
    ok(trial.post("/v1/invitations", {"trial": "t", "people": people[:1]}), 201)
    admin = as_token(trial)
    page = form_with(admin.get(PEOPLE), "Invite").send(admin, **people[1])
    assert "If they are one person, tick the box" in words(page)
    form_with(page, "Invite").send(admin, same_person="yes")
    assert [each["name"] for each in trial.items("/v1/grants")] == ["First", "First"]
