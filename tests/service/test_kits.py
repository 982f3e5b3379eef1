"""Blinded kits."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import caraway
from benchmarks.kits import deduced
from caraway.design.kits import KitPlan
from caraway.errors import Unavailable
from caraway.ledger.draw import draw
from caraway.ledger.parts.kits import Kit
from caraway.mail import sending
from caraway.store.backup import back_up
from caraway.supply.lists import leaks
from caraway.trials.holding.writer import Writer
from tests.support.api import SECRET, faults, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.clock import clock_off_by, in_days
from tests.support.console import Browser, invite
from tests.support.kits import ARMS, BODY, deliver, kit_list, statuses, stocked
from tests.support.server import caraway as command
from tests.support.trials import any_scenario

WHY = {"reason": "because"}


def test_a_site_gets_a_kit_of_the_drawn_arm_and_never_the_arm(api):
    arm_of = stocked(api, 10)
    nurse, chemist = api.as_role("site", "north"), api.as_role("pharmacist", "north")
    shelf = sorted(each["code"] for each in nurse.items("kits"))
    for number in range(1, 9):
        reply = ok(nurse.enrol(str(number)), 201)
        arm = ARMS[draw(SECRET, number) >= 0.5]
        own = [code for code in shelf if arm_of[code] == arm]
        assert (reply["kit"], "arm" in reply) == (own[int(draw(SECRET, number, "kit:") * len(own))], False)
        assert ok(nurse.enrol(str(number))) == reply
        shelf.remove(reply["kit"])
    assert "arm" not in ok(chemist.get("patients/1"))
    ok(api.post("close", WHY))
    ok(api.post("kit-statuses", {"kits": shelf, "status": "returned", **WHY}))
    assert assert_sound(api).draws_checked


def test_verify_finds_a_kit_that_was_not_the_drawn_one(lite):
    arm_of = stocked(lite)
    reply = ok(lite.enrol("p", "north"), 201)
    ok(lite.post("close", WHY))
    shelf = [each["code"] for each in lite.items("kits", status="in_stock") if each["site"] == "north"]
    same, other = ([code for code in shelf if (arm_of[code] == reply["arm"]) == alike] for alike in (True, False))
    for changes, fault in (
        ({"code": same[0]}, "its draw picks"),
        ({"code": other[0]}, "another arm"),
        ({"draw": None}, "draw"),
    ):
        lines = bundle_of(lite)
        next(line for line in lines if line.get("kind") == "allocation")["body"]["kit"] |= changes
        assert fault in verdict_on(rehash(lines)).fault


def test_the_refusal_is_the_same_whichever_arm_is_out_and_uses_no_draw(lite):
    lite.create(BODY)
    kits = kit_list(ARMS, 20)
    ok(lite.upload(kits, "kits"), 201)
    by_arm = [list(kits.code[kits.arm == arm]) for arm in ARMS]
    deliver(lite, "north", by_arm[0][:4])
    deliver(lite, "south", by_arm[1][:5])
    ok(lite.post("shipments", {"site": "north", "kits": by_arm[1][5:7]}), 201)
    entries = len(lite.items("ledger"))
    north, south = (refused(lite.enrol("p", site), 409, "out_of_stock") for site in ("north", "south"))
    assert (north, len(lite.items("ledger"))) == (south, entries)
    assert [each["out_of_stock"] for each in lite.items("resupply")] == [True, True]
    ok(lite.post("shipments/3/receipt", {"damaged": by_arm[1][5:6]}))
    reply = ok(lite.enrol("p", "north"), 201)
    assert (reply["number"], reply["arm"]) == (1, ARMS[draw(SECRET, 1) >= 0.5])
    assert reply["kit"] != by_arm[1][5]


def test_only_the_arms_that_are_open_to_the_patient_must_be_in_stock(lite):
    arm_of = stocked(lite, arms=[*"abc"], sites=None)
    recall = {"kits": list(arm_of.index[arm_of == "c"]), "status": "recalled", "despite_blinding": True}
    ok(lite.post("kit-statuses", recall | WHY))
    patient = {"id": "p", "covariates": {"age": 50, "sex": "male"}}
    refused(lite.post("patients", patient), 409, "out_of_stock")
    ok(lite.post("patients", {**patient, "ineligible": ["c"]}), 201)
    ok(lite.post("amendments", {"drop_arms": ["c"], **WHY}), 201)
    ok(lite.enrol("q"), 201)
    assert_sound(lite)


def test_ineligible_patients_do_not_show_which_arm_the_last_patient_emptied(lite):
    stocked(lite, 1, arms=[*"abc"], sites=None)
    ok(lite.enrol("last"), 201)
    for arm in "abc":
        patient = {"id": "p", "covariates": {"age": 50, "sex": "male"}, "ineligible": [arm]}
        refused(lite.post("patients", patient), 409, "out_of_stock")


def test_a_kit_that_expires_within_the_margin_is_never_handed_out(lite):
    lite.create(BODY, sites=None)
    old, soon, fresh = (kit_list(ARMS, 6, days, f"L{days}", in_days(days)) for days in (30, 32, 400))
    ok(lite.upload(pd.concat([old, soon, fresh]), "kits"), 201)
    refused(lite.post("shipments", {"kits": list(old.code)}), 409, "kit_conflict")
    deliver(lite, None, [*soon.code, *fresh.code[:2]])
    with clock_off_by(days=2):
        assert ok(lite.enrol("p"), 201)["kit"] in set(fresh.code)
        refused(lite.enrol("q"), 409, "out_of_stock")
    lines = bundle_of(lite)
    next(line for line in lines if line.get("kind") == "allocation")["time"] = f"{in_days(9)}T00:00:00.000000Z"
    assert "judged by another day" in verdict_on(rehash(lines)).fault


def test_every_step_is_safe_to_send_twice(api):
    api.create(BODY)
    supply, dispenser, far = api.as_role("supply"), api.as_role("dispenser", "north"), api.as_role("dispenser", "south")
    wanted = {"key": "first", "kits": dict.fromkeys(ARMS, 30), "lot": "L1", "expiry": "2099-01-01"}
    assert [ok(supply.post("kit-lists", wanted), status)["imported"] for status in (201, 200)] == [60, 0]
    refused(supply.post("kit-lists", {**wanted, "lot": "L2"}), 409, "kit_conflict")
    assert ok(supply.upload(supply.get("kits.csv", unblinded=True).text, "kits"))["unchanged"] == 60
    proposal = {name: supply.items("resupply")[0][name] for name in ("site", "kits")}
    assert [ok(supply.post("shipments", proposal), status)["number"] for status in (201, 200)] == [1, 1]
    refused(supply.post("shipments", {**proposal, "site": "south"}), 409, "kit_conflict")
    refused(far.post("shipments/1/receipt", {}), 404, "shipment_not_found")
    for _ in range(2):
        ok(dispenser.post("shipments/1/receipt", {}))
    first = ok(api.enrol("p", "north"), 201)
    lost = {"kits": [first["kit"].lower()], "status": "lost", **WHY}
    assert "kits" in faults(far.post("kit-statuses", lost))
    refused(dispenser.post("kit-statuses", {**lost, "status": "recalled"}), 403, "forbidden")
    for status in ("lost", "returned", "lost"):
        ok(dispenser.post("kit-statuses", {**lost, "status": status}))
    second, again = (ok(dispenser.post("patients/p/kits", {"key": "k", **WHY}), status) for status in (201, 200))
    assert (second, statuses(api)[first["kit"]]) == (again, "returned")
    kinds = [each["kind"] for each in api.items("ledger")[1:]]
    assert kinds == ["kit_list", "shipment", "shipment_receipt", "allocation", "kit_status", "kit_status", "dispensing"]
    account = pd.read_csv(io.StringIO(api.get("kits.csv", unblinded=True).text)).dropna(subset="patient")
    assert (set(account.code), set(account.arm)) == ({first["kit"], second["kit"]}, {first["arm"]})
    refused(dispenser.get("kits.csv", unblinded=True), 403, "forbidden")
    assert (supply.items("patients"), any("patient" in kit for kit in supply.items("kits"))) == ([], False)
    ok(api.post("patients/p/withdrawal", WHY))
    refused(dispenser.post("patients/p/kits", {"key": "later", **WHY}), 409, "kit_conflict")
    assert_sound(api)


def test_a_failed_commit_gives_the_kit_back(api, monkeypatch):
    stocked(api)
    before = statuses(api)
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "flush", lambda *_: (_ for _ in ()).throw(Unavailable()))
        refused(api.enrol("p", "north"), 503, "unavailable")
        refused(
            api.post("shipments", {"site": "north", "kits": [api.items("kits", status="depot")[0]["code"]]}),
            503,
            "unavailable",
        )
    assert (statuses(api), len(api.items("shipments"))) == (before, 2)
    ok(api.enrol("p", "north"), 201)
    ok(api.post("close", WHY))
    assert_sound(api)


def test_a_kit_names_its_patient_in_an_emergency_and_its_arm_in_an_outage(lite):
    arm_of = stocked(lite)
    north, south = (lite.as_role("site", site) for site in ("north", "south"))
    given = ok(north.enrol("p"), 201)["kit"]
    spare = north.items("kits", status="in_stock")[0]["code"]
    refused(north.post(f"kits/{spare}/unblinding", WHY), 404, "kit_not_found")
    refused(south.post(f"kits/{given}/unblinding", WHY), 404, "kit_not_found")
    revealed = ok(north.post(f"kits/{given}/unblinding", WHY))
    assert (revealed["id"], revealed["arm"], "arm" in north.items("kits")[0]) == ("p", arm_of[given], False)
    by_hand = {"id": "q", "site": "north", "covariates": {"age": 50, "sex": "male"}, "kit": spare, **WHY}
    assert "kit" in faults(lite.post("manual-allocations", {**by_hand, "arm": ARMS[arm_of[spare] == ARMS[0]]}))
    assert [ok(lite.post("manual-allocations", by_hand), status)["arm"] for status in (201, 200)] == [arm_of[spare]] * 2
    refused(lite.post("manual-allocations", {**by_hand, "id": "r"}), 409, "kit_conflict")
    ok(lite.post("patients/p/transfer", {"site": "south", **WHY}))
    further = ok(lite.post("patients/p/kits", {"key": "2", **WHY}), 201)["kit"]
    assert (arm_of[further], further in {each["code"] for each in south.items("kits")}) == (arm_of[given], True)
    assert_sound(lite)


@pytest.mark.parametrize("each", [4, 9])
def test_a_resupply_comes_after_every_two_whichever_arms_and_even_once_one_is_dropped(lite, each):
    stocked(lite, each, arms=[*"abc"], sites=None)
    sizes = []
    for number in range(16):
        if number == 7:
            ok(lite.post("amendments", {"drop_arms": ["c"], **WHY}), 201)
        ok(lite.enrol(str(number)), 201)
        sizes.append(sum(len(deliver(lite, None, each["kits"])["kits"]) for each in lite.items("resupply")))
    assert sizes == [0, 2] * 8
    dropped = {"kits": [kit["code"] for kit in lite.items("kits", status="in_stock") if kit["arm"] == "c"], **WHY}
    assert len(dropped["kits"]) == each
    assert "despite_blinding" in faults(lite.post("kit-statuses", {**dropped, "status": "recalled"}))
    ok(lite.post("kit-statuses", {**dropped, "status": "recalled", "despite_blinding": True}))


def test_an_added_arms_first_parcel_holds_the_others_too(lite):
    stocked(lite, sites=None)
    ok(lite.post("amendments", {"add_arms": ["new"], **WHY}), 201)
    assert [(each["kits"], each["lacking"]) for each in lite.items("resupply")] == [([], ["new"])]
    ok(lite.upload(kit_list([*ARMS, "new"], 10, 1, "L2"), "kits"), 201)
    arm_of = {kit["code"]: kit["arm"] for kit in lite.items("kits")}
    assert sorted(arm_of[code] for code in lite.items("resupply")[0]["kits"]) == sorted([*ARMS, "new"] * 4)


def test_under_the_resupply_rule_a_site_can_prove_nothing():
    assert deduced(KitPlan(stock_per_arm=3), 15)[0] == 0
    assert deduced(KitPlan.model_construct(stock_per_arm=3, resupply_every=1), 15)[0] > 0.1


N = np.arange(60)
TELLING = {
    "in blocks": lambda kits: kits.assign(code=N + 1, arm=np.repeat(ARMS, 30)),
    "in turn": lambda kits: kits.assign(code=[f"K-{n}" for n in N + 1]),
    "in pairs": lambda kits: kits.assign(code=N + 1001, arm=np.resize(np.repeat(ARMS, 2), 60)),
    "a short list": lambda kits: kits[:12].assign(code=N[:12] + 1, arm=np.repeat(ARMS, 6)),
    "a prefix": lambda kits: kits.assign(code=kits.arm.str[0] + kits.code),
    "a letter inside": lambda kits: kits.assign(code=kits.code.str[:3] + kits.arm.str[0] + kits.code.str[3:]),
    "odd and even": lambda kits: kits.assign(code=2 * kits.code.str[1:].astype(int) + N % 2),
    "the length": lambda kits: kits.assign(code=[code[: 7 - n % 2] for n, code in enumerate(kits.code)]),
    "the case": lambda kits: kits.assign(code=np.where(N % 2, kits.code, kits.code.str.lower())),
    "a lot with a date": lambda kits: kits.assign(
        lot=N // 2 % 2, expiry=np.where((N + N // 2) % 2, "2099-01", "02/2099")
    ),
    "a lot": lambda kits: kits.assign(lot=kits.arm.str[0]),
    "one odd lot": lambda kits: kits.assign(lot=np.where(N == 7, "L2", "L1")),
    "nearly a lot": lambda kits: kits.assign(lot=np.where(N < 2, 1 - N % 2, N % 2)),
    "an expiry": lambda kits: kits.assign(expiry=np.where(N % 2, "2099-01-01", "2099-01-02")),
}


@pytest.mark.parametrize("name", TELLING)
def test_a_list_that_gives_the_arms_away_is_refused_with_the_cause(lite, name):
    lite.create(BODY)
    ((column, cause),) = faults(lite.upload(TELLING[name](kit_list(ARMS, 30)), "kits")).items()
    assert column == next((each for each in ("lot", "expiry") if each in name), "code")
    assert ("gives the arm away" in cause, lite.items("kits")) == (True, [])


def test_random_lists_pass_and_so_do_serial_numbers_with_the_arms_shuffled():
    rng = np.random.default_rng(0)
    for seed in range(60):
        kits = kit_list([*"abc"][: 2 + seed % 2], int(rng.choice([10, 30, 200])), seed)
        if seed % 3 == 0:
            kits["code"] = (rng.permutation(len(kits)) + 1).astype(str)
        assert list(leaks([], [Kit(*row) for row in kits.itertuples(index=False)])) == []


def test_a_bad_list_is_refused_by_row_and_a_senseless_plan_by_field(lite):
    lite.create(BODY)
    kits = kit_list(ARMS, 10)
    for column, value in (
        ("code", kits.code[0]),
        ("arm", "other"),
        ("lot", ""),
        ("expiry", "soon"),
        ("expiry", "2001-01-01"),
    ):
        assert (5, column) in faults(
            lite.upload(kits.assign(**{column: kits[column].mask(N[:20] == 3, value)}), "kits")
        )
    ok(lite.upload(kits, "kits"), 201)
    refused(lite.upload(kits.assign(lot="L9"), "kits"), 409, "kit_conflict")
    for plan in ({"resupply_every": 1}, {"resupply_every": 5}):
        assert "kits.resupply_every" in faults(lite.post("/v1/trials", {**BODY, "kits": plan}))


def test_supply_is_told_once_of_a_resupply_and_of_a_refusal(sqlite_url, smtp, monkeypatch, quick_hashes):
    monkeypatch.setattr(sending, "PAUSE", 3600)
    with open_api(sqlite_url, public_url="http://testserver", **smtp.settings) as api:
        stocked(api, 2, kits={"stock_per_arm": 2})
        invite(api, "depot@example.org", "supply")
        sending.send_due(api.service.database, api.service.relay)
        Browser(api).choose_password(smtp.link_for("depot@example.org"))
        assert [api.enrol(str(number), "north").status_code for number in range(6)][-2:] == [409, 409]
        sending.send_due(api.service.database, api.service.relay)
    assert sorted(each["Subject"] for each in smtp.messages[1:]) == [
        "t: a resupply is due",
        "t: a site is out of stock",
    ]


def test_the_simulator_says_how_many_kits_to_pack():
    body = {**BODY, "allocation": {"rule": "complete", "weights": [1, 3]}}
    result = caraway.simulate(any_scenario(body, 100, kits_per_patient=2), 500, seed=0, jobs=1)
    expected = [2 * stats.binom.ppf(0.975, 100, share) + 2 * shelf for share, shelf in ((0.25, 3), (0.75, 9))]
    assert [each["needed"] for each in result["kits"]] == pytest.approx(expected, abs=2)


def test_later_lists_may_follow_the_lean_or_bring_an_arm_but_not_be_of_one_arm(lite):
    stocked(lite)
    ok(lite.post("amendments", {"add_arms": ["new"], **WHY}), 201)
    for lot, counts, status in (("2", (280, 120, 0), 201), ("3", (60, 60, 60), 201), ("4", (500, 1, 0), 422)):
        kits = {arm: count for arm, count in zip([*ARMS, "new"], counts, strict=True) if count}
        ok(lite.post("kit-lists", {"key": lot, "kits": kits, "lot": lot, "expiry": "2099-06-30"}), status)
    assert "blinded" in faults(lite.post("/v1/trials", {**BODY, "blinded": False}))


def test_other_kits_make_up_for_a_dropped_arms_once_and_the_depot_stays_unseen(lite):
    stocked(lite, arms=[*"abc"], sites=None)
    ok(lite.post("amendments", {"drop_arms": ["c"], **WHY}), 201)
    depot, shelf = (
        [kit["code"] for kit in lite.items("kits", status=each) if kit["arm"] == "c"] for each in ("depot", "in_stock")
    )
    monitor = lite.as_role("monitor")
    before = monitor.items("kits"), monitor.items("history")
    ok(lite.post("kit-statuses", {"kits": depot, "status": "returned", "reason": "Dropped"}))
    assert (monitor.items("kits"), monitor.items("history")) == before
    ok(lite.as_role("dispenser").post("kit-statuses", {"kits": shelf[:2], "status": "damaged", **WHY}))
    (proposal,) = lite.items("resupply")
    assert (len(deliver(lite, None, proposal["kits"])["kits"]), lite.items("resupply")) == (2, [])


def test_a_restore_takes_a_used_kit_off_the_shelf_and_receives_only_the_parcel_that_came(tmp_path):
    first, copy = (f"sqlite:///{tmp_path}/{name}.db" for name in ("first", "copy"))
    with open_api(first) as api:
        stocked(api)
        back_up(first, tmp_path / "copy.db")
        depot = [kit["code"] for kit in api.items("kits", status="depot")]
        given = ok(api.enrol("p", "north"), 201)
        deliver(api, "north", depot[:4])
        (tmp_path / "late.jsonl").write_text(api.get("bundle").text)
    with open_api(copy) as api:
        patient = {"id": "p", "site": "north", "covariates": {"age": 50, "sex": "female"}, "arm": given["arm"]}
        ok(api.post("manual-allocations", patient | WHY), 201)
        ok(api.post("shipments", {"site": "north", "kits": depot[4:8]}), 201)
        done = command("restore", "--bundle", tmp_path / "late.jsonl", database_url=copy)
        assert done.returncode == 0, done.stdout + done.stderr
        found = statuses(api)
        assert [found[code] for code in (given["kit"], depot[0], depot[4])] == ["dispensed", "in_stock", "shipped"]
        assert_sound(api)


@pytest.mark.parametrize("status", ["damaged", "lost", "recalled", "returned"])
def test_a_retry_says_that_its_kit_must_no_longer_be_used(lite, status):
    stocked(lite)
    nurse, dispenser = lite.as_role("site", "north"), lite.as_role("dispenser", "north")
    for send in (lambda: nurse.enrol("p"), lambda: dispenser.post("patients/p/kits", {"key": "2", **WHY})):
        first = ok(send(), 201)
        assert "kit_unusable" not in first
        assert ok(send()) == first
        ok(lite.post("kit-statuses", {"kits": [first["kit"]], "status": status, **WHY}))
        assert ok(send()) == first | {"kit_unusable": status}


def test_an_administrator_records_a_kit_that_was_given_by_hand_even_if_since_recalled(lite):
    arm_of = stocked(lite, sites=None)
    arm = ok(lite.enrol("p"), 201)["arm"]
    shelf = [kit["code"] for kit in lite.items("kits", status="in_stock")]
    own, other = (next(code for code in shelf if (arm_of[code] == arm) == alike) for alike in (True, False))
    ok(lite.post("kit-statuses", {"kits": [own], "status": "recalled", **WHY}))
    refused(lite.as_role("dispenser").post("patients/p/kits", {"key": "2", "kit": own, **WHY}), 403, "forbidden")
    refused(lite.post("patients/p/kits", {"key": "2", "kit": other, **WHY}), 409, "kit_conflict")
    ok(lite.post("patients/p/kits", {"key": "2", "kit": own, **WHY}), 201)
    assert [kit["patient"] for kit in lite.items("kits", status="recalled")] == ["p"]
    assert_sound(lite)
