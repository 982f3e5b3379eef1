"""No patient gets a kit that is recalled, expired or already given, in whatever order things happen.

The model is the real world, which no restore and no clock turns back.
"""

import json
import random
import shutil
from collections import Counter
from contextlib import ExitStack
from itertools import count

import pytest

from caraway.audit.bundle import Bundle
from caraway.audit.receipts import read_receipts
from caraway.store.backup import back_up
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import ok, open_api
from tests.support.bundles import assert_sound
from tests.support.clock import clock_off_by, in_days
from tests.support.kits import ARMS, BODY, kit_list

pytestmark = pytest.mark.slow

WHY, SITES, MARGIN = {"reason": "because"}, BODY["sites"], 30
COVARIATES = {"age": 50, "sex": "female"}


class Machine:
    def __init__(self, folder, seed):
        self.folder, self.random, self.numbers = folder, random.Random(seed), count()
        self.key_file = folder / "keys.json" if seed % 2 else None
        if self.key_file:
            KeyFile(self.key_file).create()
        self.service, self.clock = ExitStack(), ExitStack()
        # The world.
        self.lists, self.kits, self.out_of_use, self.recalled_lots = [], {}, set(), set()
        self.holders, self.arms, self.sites = {}, {}, {}
        self.offset = self.latest_offset = 0
        # What people have kept.
        self.receipts, self.bundles = [], []
        self.happened = Counter()
        self.start(folder / "first.db")
        self.api.create(BODY)
        self.back_up()

    def start(self, path):
        self.service.close()
        self.url = f"sqlite:///{path}"
        self.api = self.service.enter_context(open_api(self.url, key_file=self.key_file))

    def send(self, path, body):
        """None if it is refused, as many of these must be. Nobody keeps the receipts of parcels."""
        reply = self.api.post(path, body)
        assert reply.status_code in (200, 201, 404, 409, 422), reply.text
        if not reply.is_success:
            return None
        if "ledger_hash" in reply.json() and not path.startswith("shipments"):
            self.receipts.append(reply.json().get("receipt", reply.json()))
        return reply.json()

    def pick(self, items):
        return self.random.choice(list(items))

    def check_drawn(self, code, patient):
        kit = self.kits[code]
        assert code not in self.holders, "given already"
        assert code not in self.out_of_use and kit.lot not in self.recalled_lots, "out of use"
        assert kit.expiry > in_days(self.latest_offset + MARGIN), "expired"
        assert self.arms.setdefault(patient, kit.arm) == kit.arm
        self.holders[code] = patient
        self.happened["drawn after a restore" if self.happened["restore"] else "drawn"] += 1

    def import_list(self):
        """A new one, perhaps of a lot that is known, or an old one again."""
        if not self.lists or self.random.random() < 0.6:
            lot = self.pick([f"L{len(self.lists)}"] * 2 + [each.lot[0] for each in self.lists[-2:]])
            expiry = in_days(self.latest_offset + self.pick([45, 70, 400]))
            kits = kit_list(ARMS, 12, len(self.lists), lot, expiry)
            self.lists.append(kits.assign(code=kits.code + f"-{len(self.lists)}"))
        kits = self.pick(self.lists[-3:])
        if self.api.upload(kits, "kits").is_success:
            self.kits |= {kit.code: kit for kit in kits.itertuples()}

    def ship(self):
        for proposal in self.api.items("resupply"):
            self.send("shipments", {"site": proposal["site"], "kits": proposal["kits"]})

    def ship_any(self):
        if self.kits:
            self.send("shipments", {"site": self.pick(SITES), "kits": self.random.sample(sorted(self.kits), 2)})

    def receive(self):
        for shipment in (each for each in self.api.items("shipments") if not each["received_at"]):
            if self.random.random() < 0.85:
                self.send(f"shipments/{shipment['number']}/receipt", {})

    def enrol(self):
        patient, site = f"p{next(self.numbers)}", self.pick(SITES)
        if given := self.send("patients", {"id": patient, "site": site, "covariates": COVARIATES}):
            self.sites[patient] = site
            self.check_drawn(given["kit"], patient)

    def repeat(self):
        if self.sites:
            patient = self.pick(self.sites)
            if given := self.send(f"patients/{patient}/kits", {"key": str(next(self.numbers)), **WHY}):
                self.check_drawn(given["kit"], patient)

    def transfer(self):
        if self.sites:
            self.send(f"patients/{self.pick(self.sites)}/transfer", {"site": self.pick(SITES), **WHY})

    def recall_lot(self):
        lot = self.pick(self.lists[-3:]).lot[0] if self.lists else "none"
        if self.send("kit-statuses", {"lot": lot, "status": "recalled", "despite_blinding": True, **WHY}):
            self.recalled_lots.add(lot)
            self.happened["recall"] += 1

    def mark(self):
        if away := [kit["code"] for kit in self.api.items("kits") if kit["shipment"]]:
            code, status = self.pick(away), self.pick(["damaged", "lost", "recalled", "returned"])
            assert self.send("kit-statuses", {"kits": [code], "status": status, "despite_blinding": True, **WHY})
            self.out_of_use.add(code)

    def set_clock(self):
        self.offset += self.pick([-40, -10, 10, 25])
        self.latest_offset = max(self.latest_offset, self.offset)
        self.clock.close()
        self.clock.enter_context(clock_off_by(days=self.offset))
        # The service knows only of times that it has seen, and after a restore of those that it is shown.
        self.bundles.append(self.api.get("bundle").content)

    def back_up(self):
        back_up(self.url, path := self.folder / f"{next(self.numbers)}.db")
        self.backup = path

    def restart(self):
        self.start(self.url.removeprefix("sqlite:///"))

    def restore(self):
        self.start(shutil.copy(self.backup, self.folder / f"{next(self.numbers)}.db"))
        receipts = [receipt for kept in self.receipts for receipt in read_receipts(json.dumps(kept))]
        bundles = [Bundle.read(each.splitlines()) for each in self.bundles[-1:]]
        restore(self.api.service, bundles, receipts, "t", dry_run=False)
        self.happened["restore"] += 1
        self.repeat()
        self.make_good()

    def make_good(self):
        """As carelessly as the service allows."""
        for loss in self.api.items("losses"):
            if loss["kind"] == "allocation" and loss["kits"] and self.random.random() < 0.7:
                patient = loss["patient"]
                known = self.pick([{"arm": self.arms[patient]}, {"kit": loss["kits"][0]}])
                body = {"id": patient, "site": self.sites[patient], "covariates": COVARIATES, **known, **WHY}
                self.send("manual-allocations", body)
        for loss in self.api.items("losses"):
            write_off = {"hashes": [loss["hash"]], **WHY}
            if not self.api.post("write-offs", write_off).is_success:
                listed = [kit["code"] for kit in self.api.items("kits")]
                theirs = [code for code in listed if self.holders.get(code) == loss["patient"]]
                ok(self.api.post("write-offs", write_off | {"kits": theirs or listed[:1]}))
        ok(self.api.post("resume", WHY))


STEPS = {
    Machine.enrol: 14,
    Machine.repeat: 5,
    Machine.ship: 8,
    Machine.receive: 8,
    Machine.import_list: 5,
    **dict.fromkeys((Machine.ship_any, Machine.mark, Machine.set_clock, Machine.restore), 2),
    **dict.fromkeys((Machine.transfer, Machine.recall_lot, Machine.back_up, Machine.restart), 1),
}


@pytest.mark.parametrize("seed", range(8))
def test_no_order_of_events_hands_out_a_kit_that_must_not_be_used(tmp_path, seed, monkeypatch):
    # The secrets that a restore makes, and the salt that orders the depot, follow from the seed too.
    source = random.Random(seed)
    monkeypatch.setattr("caraway.trials.holding.writer.new_secret", lambda: source.randbytes(32))
    monkeypatch.setattr(
        "caraway.ledger.state.TrialState.first_hash", property(lambda _: "", lambda *_: None), raising=False
    )
    machine = Machine(tmp_path, seed)
    with machine.service, machine.clock:
        for step in machine.random.choices(list(STEPS), list(STEPS.values()), k=250):
            step(machine)
        assert_sound(machine.api)
    assert min(machine.happened[name] for name in ("restore", "recall", "drawn after a restore")) > 0
