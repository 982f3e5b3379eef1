"""Kits on real servers: in Chromium from the list to the last dispensing, and under races and kills."""

import random
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pandas as pd
import pytest

from caraway.store.keys import KeyFile
from tests.support.api import TOKEN, design, ok
from tests.support.browser import Person
from tests.support.bundles import assert_sound
from tests.support.kits import kit_list, stock_up
from tests.support.server import caraway

pytestmark = pytest.mark.slow

ARMS = ["placebo", "examplamab"]


def enrol(nurse, patient):
    nurse.click("Enrol")
    nurse.fill(Patient_id=patient)
    nurse.click("Review")
    nurse.page.get_by_label("I have checked").check()
    nurse.click("Randomise")


def kit_shown(person):
    return person.page.locator(".arm strong").inner_text()


def test_a_trial_from_the_kit_list_to_the_last_dispensing(browser, serve, sqlite_url, tmp_path):
    server = serve(sqlite_url)
    api, admin = server.api, Person(browser, server.url, TOKEN)
    admin.click("New trial")
    admin.fill(Id="t", Title="Simulated patients", Arms="\n".join(ARMS), Sites="north\nsouth")
    admin.fill(Family="binomial", Which_response_is_better="higher")
    admin.click("Blinded kits")
    admin.page.get_by_label("Sites get a kit's code").check()
    admin.click("Review the design")
    admin.sees("at least 4 for each arm at a site")
    admin.click("Create the trial")
    admin.sees("By site")
    supply, dispenser, nurse = (
        Person(browser, server.url, api.as_role(*role).token)
        for role in (("supply",), ("dispenser", "north"), ("site", "north"))
    )

    kit_list(ARMS, 20).assign(lot=lambda kits: kits.arm.str[0]).to_csv(tmp_path / "kits.csv", index=False)
    supply.click("Import the packer's list")
    supply.page.get_by_label("File", exact=True).set_input_files(tmp_path / "kits.csv")
    supply.click("Import")
    supply.sees("gives the arm away", "kits-refused")
    supply.click("Make a list with random codes")
    supply.fill(Kits_of_placebo="20", Kits_of_examplamab="20", Lot="L1", Expiry="2099-06-30")
    supply.click("Make the list")
    supply.sees("New kits at the depot: 40", "kits-supply")
    with supply.page.expect_download() as download:
        supply.click("With arms, for the packer")
    arm_of = pd.read_csv(download.value.path()).set_index("code").arm
    supply.click("Ship to north")
    supply.sees("Shipment 1 is recorded")

    nurse.click("Enrol")
    nurse.sees("too few kits to randomise anyone", "out-of-stock")
    dispenser.click("Kits")
    dispenser.page.get_by_role("checkbox").first.check()
    dispenser.sees("is on its way", "kits-receiving")
    dispenser.click("Shipment 1 has arrived")
    dispenser.sees("On your shelf", "kits-shelf")
    enrol(nurse, "N-1")
    nurse.sees("Hand out kit", "allocation-kit")
    first = kit_shown(nurse)

    supply.click("Kits")
    supply.click("Ship to north")
    supply.sees("Shipment 2 is recorded")
    dispenser.click("Kits")
    dispenser.click("Shipment 2 has arrived")
    dispenser.click("Take kits out of use")
    dispenser.fill(Their_codes=first, They_are="lost", Reason="Left on a bus")
    dispenser.click("Mark them for good")
    dispenser.click("Dispensing")
    dispenser.fill(Patient_id_or_kit=first)
    dispenser.click("Find")
    dispenser.click("Give them another kit")
    dispenser.fill(Reason="The first was lost")
    dispenser.sees(f"Kit {first} is lost", "kit-replacing")
    dispenser.click("Draw a kit")
    dispenser.sees("Hand out kit")
    second = kit_shown(dispenser)
    assert not re.search("|".join(ARMS), dispenser.page.content() + nurse.page.content())

    nurse.click("Patients")
    nurse.fill(Patient_id_or_kit=second.lower())
    nurse.click("Find")
    nurse.click("Emergency unblinding")
    nurse.fill(Reason="A child swallowed it")
    nurse.click("Show the treatment")
    nurse.sees(f"N-1 was allocated to {arm_of[first]}")

    def command(*arguments):
        done = caraway("kits", *arguments, url=server.url, token=TOKEN)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert "south" in command("resupply", "t", "--ship")
    last = re.search(r"kit (\S+)\.", command("dispense", "t", "N-1", "--key", "week 4", "--reason", "Repeat"))[1]
    assert (len({first, second, last}), len(set(arm_of[[first, second, last]]))) == (3, 1)
    ok(api.post("kit-statuses", {"kits": [last], "status": "recalled", "reason": "Too warm"}))
    again = caraway(
        "kits", "dispense", "t", "N-1", "--key", "week 4", "--reason", "Repeat", url=server.url, token=TOKEN
    )
    assert (again.returncode != 0, again.stdout) == (True, "")
    assert f"Kit {last} is recalled, and must not be used" in again.stderr
    ok(api.post("close", {"reason": "Finished"}))
    assert assert_sound(api).draws_checked


def test_three_sites_through_a_recall_a_restore_and_an_unblinding(browser, serve, sqlite_url, tmp_path):
    KeyFile(keys := tmp_path / "keys.json").create()
    server, sites = serve(sqlite_url, key_file=str(keys)), ["north", "south", "east"]
    api = server.api
    api.create(design(title="Simulated patients", arms=ARMS, sites=sites, kits={}, covariates=[]))
    roles = [("supply",), ("manager",), *((role, site) for site in sites for role in ("site", "dispenser"))]
    tokens = {role: api.as_role(*role).token for role in roles}
    people = {role: Person(browser, server.url, token) for role, token in tokens.items()}
    supply = people["supply",]

    def list_and_deliver(lot):
        supply.click("Kits")
        supply.click("Make a list with random codes")
        supply.fill(Kits_of_placebo="30", Kits_of_examplamab="30", Lot=lot, Expiry="2099-06-30")
        supply.click("Make the list")
        for site in sites:
            supply.click(f"Ship to {site}")
            supply.sees("is recorded")
            people["dispenser", site].click("Kits")
            people["dispenser", site].page.get_by_role("button", name="has arrived").click()
            people["dispenser", site].sees("is received")

    def randomise(site, patient):
        enrol(people["site", site], patient)
        people["site", site].sees("Hand out kit")
        return kit_shown(people["site", site])

    list_and_deliver("L1")
    first = {site: randomise(site, f"{site}-1") for site in sites}

    # Supply is warned off recalling one arm, and recalls the lot.
    supply.click("Kits")
    supply.click("Take kits out of use")
    active = [kit["code"] for kit in api.items("kits") if kit["arm"] == "examplamab"]
    supply.fill(Their_codes="\n".join(active), They_are="recalled", Reason="Failed a test")
    supply.click("Mark them for good")
    supply.sees("keeps the blind", "recall-of-one-arm")
    supply.fill(Their_codes="", Or_a_whole_lot="L1")
    supply.click("Mark them for good")
    supply.sees("Kits newly marked as recalled: 60")
    people["site", "north"].click("Enrol")
    people["site", "north"].sees("too few kits")
    list_and_deliver("L2")
    dispenser = people["dispenser", "south"]
    dispenser.sees("Recalled: south-1 has it")
    dispenser.page.goto("/console/trials/t/patient?id=south-1")
    dispenser.sees(f"Kit {first['south']} is recalled", "recalled-kit")
    dispenser.click("Give them another kit")
    dispenser.fill(Reason="Recalled")
    dispenser.click("Draw a kit")
    dispenser.sees("Hand out kit", "kits-so-far")

    # A patient is randomised after the last backup, and only the site's printed receipt knows of it.
    assert caraway("backup", tmp_path / "copy.db", database_url=sqlite_url).returncode == 0
    lost_kit = randomise("east", "east-2")
    (tmp_path / "east.txt").write_text(people["site", "east"].page.locator("main").inner_text())
    server.kill()
    for path in tmp_path.glob("caraway.db*"):
        path.unlink()
    shutil.copy(tmp_path / "copy.db", tmp_path / "caraway.db")
    done = caraway("restore", "--receipt", tmp_path / "east.txt", database_url=sqlite_url, key_file=str(keys))
    assert (done.returncode, lost_kit in done.stdout) == (1, True)
    server.start()
    admin = Person(browser, server.url, TOKEN)
    admin.page.goto("/console/trials/t/manage")
    admin.sees(f"patient east-2, kit {lost_kit}", "lost-with-kit")
    admin.click("Record an allocation made by hand")
    admin.fill(Patient_id="east-2", Site="east", Or_the_kit_that_they_were_given=lost_kit, Reason="Lost in a restore")
    admin.click("Record the allocation")
    admin.sees("Saved.")
    people = {role: Person(browser, server.url, tokens[role]) for role in (("manager",), ("site", "east"))}
    manager, nurse = people.values()
    manager.click("Manage")
    manager.click("Resume enrolment")
    manager.fill(Reason="Shelves checked")
    manager.click("Resume")
    manager.sees("Saved.")
    assert randomise("east", "east-3") not in (lost_kit, *first.values())

    nurse.click("Emergency")
    nurse.page.get_by_label("code on their kit").fill(lost_kit.replace("-", "").lower())
    nurse.click("Find")
    nurse.fill(Reason="Collapsed at home")
    nurse.sees(f"patient east-2, who was given kit {lost_kit}", "emergency")
    nurse.click("Show the treatment")
    arm = next(kit["arm"] for kit in api.items("kits") if kit["code"] == lost_kit)
    nurse.sees(f"east-2 was allocated to {arm}")
    manager.click("History")
    manager.sees("Collapsed at home", "history-with-kits")
    assert not re.search("|".join([*ARMS, lost_kit, *first.values()]), manager.page.content())
    ok(api.post("close", {"reason": "Finished"}))
    assert assert_sound(api).draws_checked


def test_racing_servers_that_are_killed_never_give_a_kit_twice_or_of_the_wrong_arm(serve, database_url):
    servers = [serve(database_url) for _ in range(2)]
    api, told = servers[0].api, {}
    api.create(design(arms=ARMS, kits={}, covariates=[]))
    arm_of = stock_up(api, kit_list(ARMS, 200), [None], 200)

    def until_answered(path, body):
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if (reply := random.choice(servers).api.post(path, body)).status_code != 503:
                    return reply.json()["kit"]
            time.sleep(0.05)
        raise AssertionError("no answer")

    def patient(index):
        """Each is sent by two clients at once."""
        name = str(index // 2)
        kits = (
            until_answered("patients", {"id": name}),
            until_answered(f"patients/{name}/kits", {"key": "2", "reason": "r"}),
        )
        assert told.setdefault(name, kits) == kits

    with ThreadPoolExecutor(8) as pool:
        work = [pool.submit(patient, index) for index in range(240)]
        for server, after in zip(servers, (40, 120), strict=True):
            work[after].result()
            server.kill()
            server.start()
        for each in work:
            each.result()
    recorded = api.items("patients")
    assert {each["id"]: tuple(each["kits"]) for each in recorded} == told
    assert len({code for kits in told.values() for code in kits}) == 240
    assert all(set(arm_of[each["kits"]]) == {each["arm"]} for each in recorded)
    ok(api.post("close", {"reason": "Finished"}))
    assert assert_sound(api).draws_checked
