"""An emergency unblinding always answers, and for the right patient."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest

from caraway.ledger.parts.kits import Kits
from caraway.store.chains import LEDGER
from caraway.store.database import CONNECTIONS
from caraway.trials.conduct import history
from caraway.trials.results import looks
from tests.support.api import Api, design, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.console import Browser, as_token, invite, join, words
from tests.support.databases import outsider
from tests.support.forms import form_with, links_on
from tests.support.kits import ARMS, BODY, deliver, kit_list, stocked
from tests.support.server import caraway
from tests.support.trials import patients, run

WHY, HERE = {"reason": "Overdose"}, "/console/trials/t"


def with_serial_codes(api):
    """Ids and codes are both 1001, 1002 and so on. It gives a patient, and one on the other arm with that kit."""
    api.create(BODY, sites=None)
    kits = kit_list(ARMS, 20)
    kits["code"] = (kits.code.rank().astype(int) + 1000).astype(str)
    ok(api.upload(kits, "kits"), 201)
    deliver(api, None, kits.code)
    given = {str(id): ok(api.enrol(str(id)), 201) for id in range(1001, 1021)}
    holder = next(each for each in given.values() if given.get(each["kit"], each)["arm"] != each["arm"])
    return given[holder["kit"]], holder


def test_a_text_that_is_one_patients_id_and_anothers_kit_lists_both(lite):
    namesake, holder = with_serial_codes(lite)
    nurse, text = lite.as_role("site"), holder["kit"]
    found = [(each["patient"], each["matched"], each["kit"]) for each in ok(nurse.get("matches", text=text))["items"]]
    assert found == [(text, "id", None), (holder["id"], "kit", text)]
    browser = as_token(nurse)
    for page in ("patients", "emergency"):
        listed = browser.get(f"{HERE}/{page}", params={"find": text})
        assert f"{text} : that is their id {holder['id']} : they were given kit {text}" in words(listed)
        chosen = browser.get(next(link for link in links_on(listed) if "kit=" in link))
        assert f"patient {holder['id']} , who was given kit {text}" in words(chosen)
        revealed = words(form_with(chosen, "Show the treatment").send(browser, **WHY))
        assert f"Patient {holder['id']} was allocated to {holder['arm']} They were given kit {text}" in revealed
    assert [each["body"]["kit"] for each in lite.items("ledger") if each["kind"] == "unblinding"] == [text] * 2
    assert not ok(lite.get(f"patients/{namesake['id']}"))["unblinded"]
    mismatch = browser.post_form(f"{HERE}/unblinding?id={text}", kit=text, **WHY)
    assert (mismatch.status_code, "given to another patient" in words(mismatch)) == (409, True)
    assert_sound(lite)


@pytest.mark.parametrize("typed", ["GWP7FR7", "gwp 7fr7", " GWP–7FR7", "ＧＷＰ７ＦＲ７"])
def test_a_kit_is_found_however_its_code_is_punctuated(lite, typed):
    lite.create(BODY, sites=None)
    kits = kit_list(ARMS, 10)
    kits.loc[0, "code"] = "GWP-7FR7"
    ok(lite.upload(kits, "kits"), 201)
    deliver(lite, None, kits.code)
    ok(
        lite.post("manual-allocations", {"id": "p", "covariates": {"age": 5, "sex": "male"}, "kit": "GWP-7FR7", **WHY}),
        201,
    )
    nurse = lite.as_role("site")
    assert as_token(nurse).get(f"{HERE}/patients", params={"find": typed}).url.params["id"] == "p"
    revealed = ok(nurse.post(f"kits/{typed}/unblinding", WHY))
    assert (revealed["id"], revealed["kit"], revealed["arm"]) == ("p", "GWP-7FR7", kits.arm[0])


def test_a_search_says_when_there_are_more_and_keeps_to_the_callers_site(api):
    body = design(sites=["north", "south"])
    api.create(body)
    ok(api.upload(patients(body, 61).assign(site="north")), 201)
    north, south = (api.as_role("site", site) for site in ("north", "south"))
    found = ok(north.get("matches", text="p"))
    assert (len(found["items"]), found["more"], ok(north.get("matches", text="p6"))["more"]) == (20, True, False)
    assert "There are more" in words(as_token(north).get(f"{HERE}/patients", params={"find": "p"}))
    for wild in ("%", "_", "\0"):
        assert ok(north.get("matches", text=wild))["items"] == []
    refused(south.post("patients/p7/unblinding", WHY), 404, "patient_not_found")
    ok(api.post("patients/p7/transfer", {"site": "south", **WHY}))
    assert [each["patient"] for each in ok(south.get("matches", text="p"))["items"]] == ["p7"]
    assert ok(south.post("patients/P7/unblinding", WHY))["arm"] == ok(api.get("patients/p7"))["arm"]
    refused(north.post("patients/p7/unblinding", WHY), 404, "patient_not_found")


def test_someone_at_two_sites_is_shown_the_matches_at_both(lite, quick_hashes):
    stocked(lite)
    kit = ok(lite.enrol("p", "south"), 201)["kit"]
    ok(lite.enrol(kit, "north"), 201)
    nurse = join(lite, "a@example.org", "site", "north")
    form_with(nurse.get(invite(lite, "a@example.org", "site", "south")["link"]), "Accept").send(nurse)
    listed = nurse.get(f"{HERE}/emergency", params={"find": kit})
    assert "could be more than one patient" in words(listed)
    assert "Patient p Site south" in words(nurse.get(next(link for link in links_on(listed) if "kit=" in link)))


def test_the_plain_tables_cannot_make_it_name_the_wrong_patient(lite, sqlite_url):
    stocked(lite, sites=None)
    kit = ok(lite.enrol("p"), 201)["kit"]
    ok(lite.enrol("q"), 201)
    with outsider(sqlite_url) as connection:
        connection.exec_driver_sql("UPDATE given_kits SET number = 2")
        refused(lite.post(f"kits/{kit}/unblinding", WHY), 500, "ledger_damaged")
        connection.exec_driver_sql(
            "UPDATE patients SET arm = 'other', ledger_position = ledger_position - (number = 2)"
        )
    refused(lite.post("patients/q/unblinding", WHY), 500, "ledger_damaged")
    assert ok(lite.post("patients/p/unblinding", WHY))["arm"] in ARMS


@contextmanager
def stuck_in(owner, name, only_if=lambda *_: True):
    """Whatever calls it waits there until the block ends."""
    entered, may_go_on, real = threading.Event(), threading.Event(), getattr(owner, name)

    def waiting(*arguments, **options):
        if only_if(*arguments):
            entered.set()
            assert may_go_on.wait(120)
        return real(*arguments, **options)

    with mock.patch.object(owner, name, waiting):
        try:
            yield entered
        finally:
            may_go_on.set()


def unblind_by_every_door(api, browser, patient):
    arm = ok(api.post(f"patients/{patient}/unblinding", WHY))["arm"]
    page = browser.get(f"{HERE}/emergency", params={"find": patient})
    assert f"was allocated to {arm}" in words(form_with(page, "Show the treatment").send(browser, **WHY))


@pytest.fixture
def busy(api):
    """A trial with a patient, another with data, and a pool of callers."""
    api.create(id="other", max_patients=100)
    run(api, patients(design(), 30))
    other = Api(api.http, trial="other")
    stocked(api, sites=None)
    ok(api.enrol("p"), 201)
    with ThreadPoolExecutor(100) as pool:
        yield api, other, as_token(api), pool


LONG_WORK = {
    "a look": (looks, "_work_out", lambda other: other.post("looks", {"key": "k"})),
    "downloads": (history, "_bodies", lambda other: other.get("history.csv")),
    "a load": (LEDGER, "pages", lambda other: other.get("progress")),
}


@pytest.mark.parametrize("work", LONG_WORK)
def test_long_work_in_another_trial_takes_nothing_that_unblinding_or_enrolment_needs(busy, work):
    (api, other, browser, pool), (owner, name, call) = busy, LONG_WORK[work]
    if work == "a load":
        del api.service.cache._slots["other"]
    with stuck_in(owner, name) as entered:
        waiting = [pool.submit(call, other) for _ in range(45)]
        assert entered.wait(60)
        unblind_by_every_door(api, browser, "p")
        ok(api.enrol("next"), 201)
        if work != "a load":
            ok(other.enrol("during"), 201)
        assert not any(each.done() for each in waiting)
    assert {each.result().status_code for each in waiting} <= {200, 201}
    assert len(other.items("looks")) == (work == "a look")
    assert_sound(other)


def test_it_answers_while_its_own_trial_is_held_and_the_long_work_is_still_stored(busy, database_url):
    api, _, browser, pool = busy
    with stuck_in(Kits, "put") as entered:
        listing = pool.submit(api.upload, kit_list(ARMS, 30, 1, "L2"), "kits")
        assert entered.wait(60)
        enrolling = pool.submit(api.enrol, "next")
        unblind_by_every_door(api, browser, "p")
        assert not listing.done()
    receipt = ok(listing.result(), 201)
    entries = api.items("ledger")
    assert [each["kind"] for each in entries[receipt["ledger_position"] - 3 :]][:3] == ["unblinding"] * 2 + ["kit_list"]
    assert entries[receipt["ledger_position"] - 1]["hash"] == receipt["ledger_hash"]
    assert (enrolling.result().status_code, ok(api.get("patients/p"))["unblinded"]) == (201, True)
    assert_sound(api)


def test_an_import_that_makes_way_for_it_can_be_unblinded_in_turn(api):
    api.create()
    frame = patients(design(), 6)
    ok(api.upload(frame[:3]), 201)
    with ThreadPoolExecutor() as pool:
        with stuck_in(history.TrialState, "write") as entered:
            importing = pool.submit(api.upload, frame[3:])
            assert entered.wait(60)
            ok(api.post("patients/p0/unblinding", WHY))
        assert ok(importing.result(), 201)["ledger_position"] == 4
    assert ok(api.post("patients/p5/unblinding", WHY))["arm"] == frame.arm[5]
    assert_sound(api)


def test_it_answers_while_its_own_trial_is_being_loaded(busy):
    api, _, browser, pool = busy
    del api.service.cache._slots["t"]
    with stuck_in(LEDGER, "pages") as entered:
        waiting = [pool.submit(api.get, "progress") for _ in range(45)]
        assert entered.wait(60)
        unblind_by_every_door(api, browser, "p")
    assert {ok(each.result())["enrolled"] for each in waiting} == {1}
    assert ok(api.get("progress"))["unblinded"] == 1


def test_it_has_connections_of_its_own(postgresql_url):
    with open_api(postgresql_url) as api, ExitStack() as taken:
        stocked(api, sites=None)
        nurse = api.as_role("site")
        ok(nurse.enrol("p"), 201)
        browser = as_token(nurse)
        for _ in range(CONNECTIONS):
            taken.enter_context(api.service.database.connect())
        unblind_by_every_door(nurse, browser, "p")


def test_the_command_answers_with_no_server_and_is_recorded_and_reported(api, database_url, quick_hashes):
    namesake, holder = with_serial_codes(api)
    Browser(api).choose_password(invite(api, "manager@example.org", "manager")["link"])

    def unblind(*arguments):
        # A setting that keeps the service from starting must not stop this too.
        return caraway("unblind", "T", *arguments, "--reason", "Overdose", database_url=database_url, public_url="?")

    unclear = unblind(holder["kit"])
    assert (unclear.returncode, unclear.stdout) == (2, "")
    assert f"patient {namesake['id']}, by id; patient {holder['id']}, by kit {holder['kit']}" in unclear.stderr
    by_kit = unblind(holder["kit"], "--only", "kit", "--by", "Duty doctor")
    assert (
        f"Patient {holder['id']}, who was given kit {holder['kit']}, was allocated to {holder['arm']}" in by_kit.stdout
    )
    assert json.loads(unblind(namesake["id"], "--only", "id", "--json").stdout)["arm"] == namesake["arm"]
    first, _ = api.items("history", kind="unblinding")
    assert (first["actor"], first["patient"]) == ("command line (Duty doctor)", holder["id"])
    with outsider(database_url) as connection:
        assert connection.exec_driver_sql("SELECT subject FROM outbox").all() == [("t: a patient was unblinded",)] * 2
    assert_sound(api)


def test_a_code_that_is_grouped_otherwise_may_be_another_kit(lite):
    lite.create(BODY, sites=None)
    kits = kit_list(ARMS, 10)
    kits.loc[:1, "code"] = ["32-01", "3-201"]
    ok(lite.upload(kits, "kits"), 201)
    deliver(lite, None, kits.code)
    by_hand = {"id": "p", "covariates": {"age": 5, "sex": "male"}, "kit": "32-01", **WHY}
    ok(lite.post("manual-allocations", by_hand), 201)
    refused(lite.post("kits/3-201/unblinding", WHY), 404, "kit_not_found")
    assert ok(lite.get("matches", text="3-201"))["items"] == []


def test_a_kit_that_has_moved_with_its_patient_does_not_open_a_namesake(lite):
    stocked(lite)
    kit = ok(lite.enrol("p", "north"), 201)["kit"]
    ok(lite.enrol(kit, "north"), 201)
    ok(lite.post("patients/p/transfer", {"site": "south", **WHY}))
    text = words(as_token(lite.as_role("site", "north")).get(f"{HERE}/emergency", params={"find": kit}))
    assert ("has been transferred" in text, "Show the treatment" in text) == (True, False)
