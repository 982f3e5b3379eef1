"""A restore brings back no kit that has been given or recalled, and no access that may have been revoked."""

import json
import shutil
from contextlib import contextmanager

import pytest

from caraway.audit.bundle import Bundle
from caraway.audit.receipts import read_receipts
from caraway.store.backup import back_up
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import TOKEN, Api, faults, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.console import Browser, as_token, invite, words
from tests.support.forms import form_with
from tests.support.kits import ARMS, deliver, kit_list, statuses, stocked
from tests.support.server import caraway

WHY = {"reason": "because"}
BY_HAND = {"site": "north", "covariates": {"age": 50, "sex": "female"}, **WHY}


class Outage:
    """A trial that is backed up, goes on, and is then restored."""

    def __init__(self, folder, signed):
        self.folder, self.url = folder, f"sqlite:///{folder}/live.db"
        self.key_file = folder / "keys.json" if signed else None
        if signed:
            KeyFile(self.key_file).create()

    @contextmanager
    def before(self):
        with open_api(self.url, key_file=self.key_file) as api:
            self.arm_of = stocked(api)
            self.nurse = api.as_role("site", "north")
            back_up(self.url, self.folder / "backup.db")
            yield api

    @contextmanager
    def restored(self, *kept):
        copy = shutil.copy(self.folder / "backup.db", self.folder / "restored.db")
        with open_api(f"sqlite:///{copy}", key_file=self.key_file) as api:
            receipts = [receipt for each in kept for receipt in read_receipts(json.dumps(each))]
            restore(api.service, [], receipts, "t", dry_run=False)
            yield api
            assert_sound(api)


@pytest.fixture(params=["signed", "unsigned"])
def outage(request, tmp_path):
    return Outage(tmp_path, request.param == "signed")


def as_kept(reply):
    """The signed receipt alone if there is one, and otherwise the whole reply."""
    return reply.get("receipt", reply)


def test_a_lost_patients_kit_is_set_aside_and_the_loss_stays_until_it_is_named(outage):
    with outage.before():
        given = ok(outage.nurse.enrol("p"), 201)
    with outage.restored(as_kept(given)) as api:
        assert (statuses(api)[given["kit"]], api.items("losses")[0]["kits"]) == ("set_aside", [given["kit"]])
        ok(api.post("manual-allocations", {"id": "p", "arm": outage.arm_of[given["kit"]], **BY_HAND}), 201)
        refused(api.post("resume", WHY), 409, "losses_outstanding")
        refused(api.post("patients/p/kits", {"key": "repeat", **WHY}), 409, "stock_unchecked")
        ok(api.post("patients/p/kits", {"key": "first", "kit": given["kit"], **WHY}), 201)
        ok(api.post("resume", WHY))
        assert ok(api.post(f"kits/{given['kit']}/unblinding", WHY))["id"] == "p"


def test_a_kit_whose_list_and_shipment_were_lost_too_is_never_drawn(outage):
    later = kit_list(ARMS, 20, 1, "L2")
    with outage.before() as api:
        ok(api.post("kit-statuses", {"lot": "L1", "status": "returned", **WHY}))
        ok(api.upload(later, "kits"), 201)
        deliver(api, "north", later.code[:8])
        given = ok(outage.nurse.enrol("p"), 201)
    with outage.restored(as_kept(given)) as api:
        ok(api.upload(later, "kits"), 201)
        deliver(api, "north", later.code[:8])
        assert statuses(api)[given["kit"]] == "set_aside"
        ok(api.post("manual-allocations", {"id": "p", "kit": given["kit"], **BY_HAND}), 201)
        assert api.items("losses") == []


def test_a_loss_whose_kit_is_unknown_is_written_off_only_by_naming_it(outage):
    with outage.before():
        given = ok(outage.nurse.enrol("p"), 201)
    with outage.restored({name: given[name] for name in ("id", "enrolled_at", "ledger_hash")}) as api:
        write_off = {"hashes": [given["ledger_hash"]], **WHY}
        assert "must name the kit" in faults(api.post("write-offs", write_off))["kits"]
        ok(api.post("write-offs", write_off | {"kits": [given["kit"]]}))
        assert statuses(api)[given["kit"]] == "set_aside"


def test_a_lost_repeat_and_lost_recalls_hold(outage):
    with outage.before() as api:
        replies = [ok(outage.nurse.enrol("p"), 201), ok(api.post("patients/p/kits", {"key": "2", **WHY}), 201)]
        south = outage.arm_of.index[8]
        replies.append(ok(api.post("kit-statuses", {"kits": [south], "status": "damaged", **WHY})))
        whole_lot = ok(api.post("kit-statuses", {"lot": "L1", "status": "recalled", **WHY}))
    with outage.restored(*map(as_kept, replies)) as api:
        assert {statuses(api)[code] for code in (replies[0]["kit"], replies[1]["kit"])} == {"set_aside"}
        assert statuses(api)[south] == "damaged"
        restore(api.service, [], read_receipts(json.dumps(as_kept(whole_lot))), "t", dry_run=False)
        assert set(statuses(api).values()) == {"recalled"}
        assert ok(api.upload(kit_list(ARMS, 20, 1), "kits"), 201)["recalled"] == 40


def test_access_to_the_whole_service_is_suspended_until_it_is_confirmed(api, database_url, quick_hashes):
    api.create()
    token = ok(api.post("/v1/tokens", {"name": "leaver", "role": "admin"}), 201)
    of_one_trial = api.as_role("admin")
    (person := Browser(api)).choose_password(invite(api, "stayer@example.org", "admin", trial=None)["link"])
    done = caraway("restore", database_url=database_url)
    grant = api.items("/v1/grants")[0]
    assert all(text in done.stdout for text in ("SUSPENDED", token["id"], grant["id"], "stayer@example.org"))
    leaver = Api(api.http, token["token"])
    assert "confirm-access" in refused(leaver.get("report"), 401, "unauthenticated")["detail"]
    person.sign_in("stayer@example.org")
    assert person.get("/console/trials/t/report").status_code == 403
    assert [Api(api.http, each).get("report").status_code for each in (TOKEN, of_one_trial.token)] == [200, 200]
    assert caraway("confirm-access", grant["id"], "nonsense", database_url=database_url).returncode == 2
    assert "Still suspended: 1" in caraway("confirm-access", grant["id"], database_url=database_url).stdout
    assert (person.get("/console/trials/t/report").status_code, leaver.get("report").status_code) == (200, 401)
    assert api.items("/v1/access-log")[-1]["kind"] == "access_confirmed"


def test_a_bare_hash_may_have_given_a_kit_until_somebody_says_otherwise(outage):
    with outage.before():
        given = ok(outage.nurse.enrol("p"), 201)
    with outage.restored(given["ledger_hash"]) as api:
        write_off = {"hashes": [given["ledger_hash"]], **WHY}
        assert "no_kit" in faults(api.post("write-offs", write_off))["kits"]
        ok(api.post("write-offs", write_off | {"no_kit": True}))


def test_a_lot_that_was_recalled_by_naming_its_kits_stays_recalled(outage):
    with outage.before() as api:
        reply = ok(api.post("kit-statuses", {"kits": list(outage.arm_of.index), "status": "recalled", **WHY}))
    with outage.restored(as_kept(reply)) as api:
        assert (set(statuses(api).values()), api.items("losses")) == ({"recalled"}, [])
        assert ok(api.upload(kit_list(ARMS, 20, 1), "kits"), 201)["recalled"] == 40


def test_a_late_bundle_brings_what_an_earlier_restore_had_set_aside_and_the_shipment_that_it_came_in(outage):
    with outage.before() as api:
        ok(api.post("kit-statuses", {"kits": list(outage.arm_of.index[:8]), "status": "lost", **WHY}))
        deliver(api, "north", parcel := list(outage.arm_of.index[16:24]))
        given = ok(outage.nurse.enrol("p"), 201)
        whole = Bundle.read(api.get("bundle").content.splitlines())
    with outage.restored(as_kept(given)) as api:
        once_restored = Bundle.read(api.get("bundle").content.splitlines())
        restore(api.service, [whole], [], None, dry_run=False)
        assert sorted(statuses(api)[code] for code in parcel) == ["dispensed", *["in_stock"] * 7]
    with outage.restored() as api:
        restore(api.service, [once_restored], [], None, dry_run=False)
        assert statuses(api)[given["kit"]] == "set_aside"


def test_an_emergency_is_told_that_its_patient_was_lost(outage):
    with outage.before():
        given = ok(outage.nurse.enrol("p"), 201)
    with outage.restored(as_kept(given)) as api:
        for path in ("patients/p", f"kits/{given['kit']}"):
            assert "ask supply" in api.post(f"{path}/unblinding", WHY).json()["detail"]
        assert "lost in a restore" in words(as_token(api).get("/console/trials/t/emergency?find=P"))
        ok(api.post("manual-allocations", {"id": "p", "kit": given["kit"], **BY_HAND}), 201)
        assert [ok(api.get("matches", text=text))["notes"] for text in ("p", given["kit"])] == [[], []]


def test_the_console_gives_receipts_for_a_repeat_and_a_recall(tmp_path):
    with (outage := Outage(tmp_path, signed=True)).before() as api:
        first = ok(outage.nurse.enrol("p"), 201)
        admin = as_token(api)
        repeat = form_with(admin.get("/console/trials/t/patient?id=p"), "Draw a kit").send(admin, **WHY)
        second = ok(api.get("patients/p"))["kits"][1]
        marking = form_with(admin.get("/console/trials/t/kits"), "Mark them for good")
        recall = marking.send(admin, kits=outage.arm_of.index[8], status="recalled", **WHY)
    with outage.restored(first["receipt"], words(repeat), words(recall)) as api:
        assert (statuses(api)[second], statuses(api)[outage.arm_of.index[8]]) == ("set_aside", "recalled")
