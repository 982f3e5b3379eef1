"""An emergency unblinding with a real OpenID provider that will not confirm anyone, is down, or hangs."""

import signal

import pytest

from tests.support.api import design, ok
from tests.support.browser import Person
from tests.support.console import invite
from tests.support.provider import age_sign_ins, at_the_provider, serving_with_provider

pytestmark = pytest.mark.slow


def joined(browser, server, smtp, name, role):
    invite(server.api, f"{name}@example.org", role)
    person = Person(browser, server.url, others=[server.issuer])
    person.page.goto(smtp.link_for(f"{name}@example.org"))
    person.click("Sign in through your organisation")
    at_the_provider(person, name)
    return person


def find(person):
    person.page.goto("/console/emergency")
    person.page.get_by_label("Patient id").fill("p")
    person.click("Find")


@pytest.mark.parametrize("manner", ["silent", "stale", "down", "hanging"])
def test_it_unblinds_and_is_recorded_and_reported_as_unconfirmed(browser, sqlite_url, tmp_path, smtp, manner):
    answers = manner in ("silent", "stale")
    with serving_with_provider(sqlite_url, tmp_path, manner if answers else "", **smtp.settings) as server:
        api = server.api
        api.create(design(blinded=True))
        arm = ok(api.enrol("p"), 201)["arm"]
        manager, nurse = (
            joined(browser, server, smtp, "manager", "manager"),
            joined(browser, server, smtp, "nurse", "site"),
        )
        if answers:
            # Giving access must not go round in circles either.
            manager.click("Tokens")
            manager.fill(Name="A program", Role="monitor")
            manager.click("Issue")
            manager.sees("Copy it now" if manner == "silent" else "Sign out there")
            find(nurse)
            nurse.sees("has not confirmed that it is you. Go on all the same")
        else:
            age_sign_ins(server, "proved_at")
            age_sign_ins(server, "expires_at", "+7 hours")
            server.provider.send_signal(signal.SIGKILL if manner == "down" else signal.SIGSTOP)
            find(nurse)
            nurse.sees("If there is time", "unblinding-unconfirmed" if manner == "down" else None)
        if manner == "down":
            nurse.click("confirm that it is you")
            nurse.sees("did not answer")
            nurse.click("emergency unblinding")
            find(nurse)
        nurse.fill(Reason="Anaphylaxis")
        nurse.click("Show the treatment")
        nurse.sees(f"allocated to {arm}")
        nurse.sees("recorded as unconfirmed")
        assert "This is unconfirmed" in smtp.wait_for("manager@example.org", "unblinded")
        manager.page.goto(smtp.link_for("manager@example.org", "unblinded"))
        manager.sees("unconfirmed: their organisation did not confirm")
