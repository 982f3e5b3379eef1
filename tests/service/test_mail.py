"""Mail, against a real SMTP server. The queue is sent by hand here, so that nothing depends on timing."""

import re
from datetime import timedelta

import pytest

from caraway.errors import Unavailable
from caraway.mail import outbox, sending
from caraway.store import schema
from caraway.trials import notices
from tests.support.api import design, ok, open_api, refused
from tests.support.console import Browser, invite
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
