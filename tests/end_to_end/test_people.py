"""A blinded three-site trial from invitation to close, in Chromium, with a real mail server and OpenID provider."""

import re

import pyotp
import pytest

from tests.support.api import TOKEN, design, ok
from tests.support.browser import Person
from tests.support.console import PASSWORD
from tests.support.provider import age_sign_ins, at_the_provider, serving_with_provider
from tests.support.server import caraway
from tests.support.trials import patients

pytestmark = pytest.mark.slow

ARMS = ["placebo", "examplamab"]
BODY = design(
    title="Simulated patients at three sites",
    arms=ARMS,
    sites=["north", "south", "east"],
    blinded=True,
    max_patients=60,
    monitoring={"looks": [0.5]},
    patient_id_format="A-999",
    eligibility=[{"name": "consent", "text": "Written consent has been given"}],
)


@pytest.fixture
def server(tmp_path, sqlite_url, smtp):
    with serving_with_provider(sqlite_url, tmp_path, **smtp.settings) as server:
        yield server


def enrol(nurse, patient):
    nurse.click("Enrol")
    nurse.fill(Patient_id=patient, age="61", sex="female")
    nurse.page.get_by_label("Written consent").check()
    nurse.click("Review")


def confirm(nurse, looked_over):
    nurse.sees("cannot be undone", looked_over and "confirm")
    nurse.page.get_by_label("I have checked").check()
    nurse.click("Randomise")
    nurse.sees("Allocation concealed", looked_over and "allocation")


def test_a_blinded_trial_from_invitation_to_close(browser, server, smtp, tmp_path):
    api = server.api
    api.create(BODY)

    def invited(name, through_provider=False):
        person = Person(browser, server.url, others=[server.issuer])
        person.page.goto(smtp.link_for(f"{name}@example.org", "invitation"))
        person.sees(f"{name}@example.org", "invitation" if name == "manager" else None)
        if through_provider:
            person.click("Sign in through your organisation")
            at_the_provider(person, name)
        else:
            person.fill(Choose_a_password=PASSWORD, The_password_again=PASSWORD)
            person.click("Save and sign in")
        person.page.get_by_text("Sign out").wait_for()
        return person

    root = Person(browser, server.url, TOKEN)
    root.click("People")
    root.fill(Name="Unit administrator", Email_address="admin@example.org", Role="admin")
    root.click("Invite")
    root.sees("on its way by mail", "people-service")
    admin = invited("admin")
    admin.click("t")
    admin.click("People")
    admin.click("Invite a list")
    admin.fill(
        People="Trial manager, manager@example.org, manager\n"
        "Trial statistician, statistician@example.org, statistician\n"
        "North pharmacy, pharmacy@example.org, pharmacist, north"
    )
    admin.click("Invite them all")
    manager, statistician, chemist = invited("manager"), invited("statistician", True), invited("pharmacy")

    manager.click("Trial manager")
    manager.click("Add an authenticator app")
    manager.sees("Scan this", "authenticator")
    manager.fill(The_code_that_the_app_shows=pyotp.TOTP(manager.page.locator("#secret").inner_text()).now())
    manager.click("Turn it on")
    manager.sees("Your recovery codes", "account")
    spare = manager.page.locator("#codes").inner_text().split()
    manager.click("I have kept them")
    manager.click("People")
    manager.click("Invite a list")
    rows = [f"{site.title()} nurse, {site}@example.org, site, {site}" for site in BODY["sites"]]
    manager.fill(People="\n".join([*rows, "Trial monitor, monitor@example.org, monitor"]))
    manager.click("Invite them all")
    manager.click("What each role may do")
    manager.sees("Never used", "people")
    north, south, east, monitor = invited("north"), invited("south", True), invited("east"), invited("monitor")

    for nurse, patient in ((north, "N-001"), (south, "S-001"), (east, "E-001")):
        enrol(nurse, patient)
        confirm(nurse, nurse is north)
    north.page.go_back()
    north.sees("N-001 is randomised already", "randomised-already")
    north.click("Change the id")
    north.fill(Patient_id="N-02")
    north.click("Review")
    north.sees("must look like A-999", "enrol-guarded")
    arms = {each["id"]: each["arm"] for each in api.items("patients")}
    chemist.page.goto(smtp.link_for("pharmacy@example.org", "randomised"))
    chemist.sees(f"Dispense {arms['N-001']}")

    north.page.goto(smtp.link_for("north@example.org", "randomised"))
    north.click("Emergency unblinding")
    north.fill(Reason="Suspected overdose", Your_password=PASSWORD)
    north.sees("care depends on it", "unblinding")
    north.click("Show the treatment")
    north.sees(f"allocated to {arms['N-001']}", "unblinded")
    north.page.reload()
    north.sees("shown only once")
    manager.page.goto(smtp.link_for("manager@example.org", "unblinded"))
    manager.sees("North nurse <north@example.org>")

    # Someone who came in through the provider is sent there again, if they have the time.
    age_sign_ins(server, "proved_at")
    age_sign_ins(server, "expires_at", "+7 hours")
    south.click("Open the patient")
    south.click("Emergency unblinding")
    south.click("confirm that it is you")
    at_the_provider(south, "south")
    south.fill(Reason="Anaphylaxis")
    south.click("Show the treatment")
    south.sees(f"allocated to {arms['S-001']}")
    assert not any("unconfirmed" in each["after"] for each in api.items("history", kind="unblinding"))

    manager.click("People")
    leaver = manager.page.get_by_role("region", name="east@example.org")
    leaver.get_by_text("Change their access").click()
    leaver.get_by_label("They have left").check()
    manager.sees("Remove all their access", "leaver")
    manager.click("Remove all their access")
    manager.sees("Access that has ended")
    east.click("Open the patient")
    east.sees("forgotten my password", "sign-in-people")
    east.click("Sign in through your organisation")
    at_the_provider(east, "east")
    east.sees("no account here uses that sign-in")
    east.page.goto("/console/sso/return?code=made-up&state=made-up")
    east.sees("began in another browser")
    east.click("I have forgotten my password")
    east.sees("Send me a link", "forgotten")

    frame = patients(BODY, 30).assign(patient_id=[f"P-{number:03}" for number in range(30)])
    for row in frame.itertuples():
        body = {"id": row.patient_id, "site": row.site, "covariates": {"age": row.age, "sex": row.sex}}
        ok(api.post("patients", {**body, "confirmed": ["consent"]}), 201)
    ok(api.upload(frame[["patient_id", "response"]], "responses/batch"), 201)
    statistician.page.goto(smtp.link_for("statistician@example.org", "look 1 is due"))
    statistician.page.get_by_label("The protocol plans").check()
    statistician.click("Take the look")
    statistician.sees("The report as it stood at")
    monitor.click("History")
    monitor.sees("Anaphylaxis")
    assert not re.search("|".join(ARMS), monitor.page.content())

    manager.page.goto("/console/trials/t/patient?id=E-001")
    manager.click("Transfer to another site")
    manager.fill(New_site="north", Reason="East has no nurse")
    age_sign_ins(server, "expires_at")
    manager.click("Transfer")
    manager.fill(Email_address="manager@example.org", Password=PASSWORD)
    manager.click("Sign in")
    manager.sees("six digits", "code")
    manager.fill(Code=spare[0])
    manager.click("Go on")
    manager.sees("East has no nurse", "unsent")
    manager.click("Send it now")
    manager.sees("randomised at east")

    admin.click("Manage")
    admin.fill(Email_address="admin@example.org", Password=PASSWORD)
    admin.click("Sign in")
    admin.click("Close the trial")
    admin.page.get_by_label("Follow-up is complete").check()
    admin.fill(Reason="Finished")
    admin.click("Close for good")
    admin.sees("Closed")
    (tmp_path / "t.jsonl").write_text(api.get("bundle").text)
    assert caraway("verify", tmp_path / "t.jsonl").returncode == 0
    assert len(api.items("history", kind="unblinding")) == 2
    assert not re.search("|".join([*ARMS, "female"]), " ".join(each.get_content() for each in smtp.messages))
    assert not re.search("|".join([*ARMS, PASSWORD, "key=", "@example"]), server.log.read_text())
