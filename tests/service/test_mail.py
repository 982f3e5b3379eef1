"""Mail, against a real SMTP server. The queue is sent by hand here, so that nothing depends on timing."""

import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from caraway.errors import Unavailable
from caraway.mail import outbox, sending
from caraway.store import schema
from caraway.trials.conduct import notices
from tests.support.api import design, ok, open_api, refused
from tests.support.console import PASSWORD, Browser, invite
from tests.support.mail import MailServer
from tests.support.trials import patients, run

ARMS = ["armalpha", "armbeta"]
BODY = design(
    arms=ARMS, title="armalpha or armbeta", sites=["north", "south"], blinded=True, max_patients=20, test=True
)
STAFF = {
    "nurse": ("site", "north"),
    "far": ("site", "south"),
    "chemist": ("pharmacist", "north"),
    "manager": ("manager", None),
    "statistician": ("statistician", None),
}


@pytest.fixture
def staffed(database_url, smtp, monkeypatch, quick_hashes):
    monkeypatch.setattr(sending, "PAUSE", 3600)
    monkeypatch.setattr(outbox, "FIRST_WAIT", 0)
    with open_api(database_url, public_url="http://testserver", **smtp.settings) as api:
        api.create(BODY, monitoring={"looks": [0.5]})
        for name, role in STAFF.items():
            invite(api, f"{name}@example.org", *role)
        send(api)
        for name in STAFF:
            Browser(api).choose_password(smtp.link_for(f"{name}@example.org"))
        smtp.messages.clear()
        yield api


def send(api):
    return sending.send_due(api.service.database, api.service.relay)


def told(smtp):
    found = sorted((each["To"].partition("@")[0], each["Subject"].partition(": ")[2]) for each in smtp.messages)
    smtp.messages.clear()
    return found


def test_the_right_people_are_told_once_and_of_no_arm_or_data(staffed, smtp):
    api = staffed
    for _ in range(2):
        api.enrol("Zoë-1", "north", age=73.25, sex="female")
    ok(api.post("patients/Zoë-1/unblinding", {"reason": "Reacted to armalpha"}))
    send(api)
    for message in smtp.messages:
        assert "Zoë-1 at north" in message.get_content()
        assert "practice trial" in message["Subject"]
        assert not re.search(r"armalpha|armbeta|73\.25|female|Reacted", f"{message} {message.get_content()}")
    randomised = "a patient was randomised"
    assert told(smtp) == [("chemist", randomised), ("manager", "a patient was unblinded"), ("nurse", randomised)]
    frame = patients(BODY, 14)
    for part, expected in ((frame[:9], []), (frame[9:10], [("statistician", "look 1 is due")]), (frame[10:], [])):
        run(api, part)
        send(api)
        assert [each for each in told(smtp) if each[1] != randomised] == expected


def test_nothing_is_lost_while_the_server_is_down_or_refuses_someone(staffed, smtp):
    api = staffed
    smtp.stop()
    ok(api.enrol("p", "north"), 201)
    assert send(api) == 0
    smtp.start().refusing.add("chemist@example.org")
    assert send(api) == 1
    assert [each["name"] for each in api.items("/v1/grants") if each["undelivered"]] == ["Chemist"]
    smtp.refusing.clear()
    assert (send(api), send(api), [name for name, _ in told(smtp)]) == (1, 0, ["chemist", "nurse"])


def test_what_a_dead_worker_had_claimed_is_sent_by_another(staffed, monkeypatch):
    api, database = staffed, staffed.service.database
    ok(api.enrol("p", "south"), 201)
    with monkeypatch.context() as patch:
        patch.setattr(outbox, "LEASE", timedelta(0))
        assert len(outbox.claim(database)) == 1
    assert (len(outbox.claim(database)), outbox.claim(database)) == (1, [])


def test_a_message_and_its_cause_are_stored_together_or_not_at_all(staffed, monkeypatch):
    def fail_afterwards(*arguments):
        notices.queue_notices(*arguments)
        raise Unavailable

    monkeypatch.setattr("caraway.trials.service.queue_notices", fail_afterwards)
    refused(staffed.enrol("p", "north"), 503, "unavailable")
    with staffed.service.database.connect() as connection:
        assert (connection.execute(schema.outbox.select()).all(), staffed.items("patients")) == ([], [])


def test_an_unknown_certificate_gets_no_password_and_no_mail(staffed, smtp, monkeypatch, caplog):
    monkeypatch.delenv("SSL_CERT_FILE")
    ok(staffed.enrol("p", "north"), 201)
    assert (send(staffed), smtp.messages) == (0, [])
    assert [each.error for each in caplog.records if each.name == sending.__name__] == ["SSLCertVerificationError"]


def troubles(api):
    metrics = dict(re.findall(r"^caraway_mail_(\w+) (\d+)", api.get("/metrics").text, re.MULTILINE))
    return ok(api.get("/health")).get("warnings", []), metrics


def test_a_permanent_refusal_is_given_up_and_shown_until_that_address_takes_mail(staffed, smtp):
    api = staffed
    smtp.refusing.add("chemist@example.org")
    ok(api.enrol("p", "north"), 201)
    send(api)
    assert troubles(api) == (["mail_waiting"], {"waiting": "1", "given_up": "0"})
    smtp.refusal = "550 No such mailbox"
    send(api)
    assert troubles(api) == (["mail_given_up"], {"waiting": "0", "given_up": "1"})
    assert [each["name"] for each in api.items("/v1/grants") if each["given_up"]] == ["Chemist"]
    smtp.refusing.clear()
    assert send(api) == 0
    ok(api.enrol("q", "north"), 201)
    assert (send(api), troubles(api)) == (2, ([], {"waiting": "0", "given_up": "0"}))


def test_a_wrong_password_loses_no_message_and_is_shown(staffed, smtp):
    smtp.password = "changed"
    ok(staffed.enrol("p", "north"), 201)
    assert (send(staffed), troubles(staffed)[0]) == (0, ["mail_waiting"])
    smtp.password = "p@ss"
    assert send(staffed) == 2


@pytest.mark.parametrize("excluded", [["LOGIN"], ["PLAIN"]])
def test_a_password_need_not_be_ascii(sqlite_url, tmp_path, monkeypatch, excluded):
    smtp = MailServer(tmp_path, "£10-nöte", excluded).start()
    monkeypatch.setenv("SSL_CERT_FILE", str(smtp.authority))
    monkeypatch.setattr(sending, "PAUSE", 3600)
    with open_api(sqlite_url, public_url="http://testserver", **smtp.settings) as api:
        api.create()
        invite(api, "a@example.org", "monitor")
        sent = send(api)
    smtp.stop()
    assert (sent, [each["To"] for each in smtp.messages]) == (1, ["a@example.org"])


def test_an_unblinding_is_answered_while_the_mail_server_hangs_and_reported_afterwards(staffed, smtp):
    ok(staffed.enrol("p", "north"), 201)
    smtp.answers.clear()
    smtp.is_asked.clear()
    with ThreadPoolExecutor() as pool:
        hanging = pool.submit(send, staffed)
        assert smtp.is_asked.wait(60)
        assert ok(staffed.post("patients/p/unblinding", {"reason": "Overdose"}))["arm"] in ARMS
        assert not hanging.done()
        smtp.answers.set()
    send(staffed)
    assert ("manager", "a patient was unblinded") in told(smtp)


def test_a_sole_managers_own_unblinding_is_reported_to_the_administrators(staffed, smtp):
    invite(staffed, "boss@example.org", "admin")
    ok(staffed.enrol("p", "north"), 201)
    send(staffed)
    Browser(staffed).choose_password(smtp.link_for("boss@example.org"))
    (manager := Browser(staffed)).sign_in("manager@example.org")
    manager.post_form("/console/trials/t/unblinding?id=p", reason="Overdose", password=PASSWORD)
    smtp.messages.clear()
    send(staffed)
    assert told(smtp) == [("boss", "a patient was unblinded"), ("manager", "a patient was unblinded")]
