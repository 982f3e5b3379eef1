"""Recalls, stock-outs and what a dispenser is told."""

from unittest import mock

import pandas as pd
import pytest

from caraway.errors import Unavailable
from caraway.ledger.kinds.kits import KitList
from caraway.mail import sending
from tests.support.api import faults, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.clock import clock_off_by
from tests.support.console import Browser, as_token, invite, words
from tests.support.forms import form_with
from tests.support.kits import ARMS, BODY, deliver, kit_list, resupply, statuses, stocked

WHY, HERE = {"reason": "because"}, "/console/trials/t"


def recall(api, **what):
    return api.post("kit-statuses", {"status": "recalled", **what, **WHY})


@pytest.mark.parametrize("by", ["lot", "codes"])
def test_a_recall_holds_for_kits_of_the_lot_that_are_listed_later(api, by):
    arm_of = stocked(api, sites=None)
    ok(recall(api, lot="l1") if by == "lot" else recall(api, kits=list(arm_of.index)))
    late, sound = kit_list(ARMS, 20, 1, "l1 "), kit_list(ARMS, 20, 2, "L2")
    listed = ok(api.upload(pd.concat([late, sound]), "kits"), 201)
    assert (listed["imported"], listed["recalled"]) == (80, 40)
    assert {statuses(api)[code] for code in late.code} == {"recalled"}
    refused(api.post("shipments", {"kits": list(late.code[:8])}), 409, "kit_conflict")
    assert set(resupply(api)[0]) <= set(sound.code)
    made = {"key": "k", "kits": dict.fromkeys(ARMS, 20), "lot": "L1", "expiry": "2099-01-01"}
    assert faults(api.post("kit-lists", made)) == {"lot": "has been recalled"}
    assert_sound(api)
    lines = bundle_of(api)
    del next(line for line in lines if "recalled_lots" in line.get("body", ()))["body"]["recalled_lots"]
    assert "recalled lot" in verdict_on(rehash(lines)).fault


def test_a_lot_of_many_kits_is_recalled_or_not_as_a_whole(lite, monkeypatch):
    monkeypatch.setattr("caraway.ledger.parts.kits.MANY", 5)
    monkeypatch.setattr("caraway.trials.kits.marking.QUICK_KITS", 5)
    stocked(lite, sites=None)
    with mock.patch("caraway.trials.holding.writer.Writer.flush", side_effect=Unavailable):
        refused(recall(lite, lot="L1"), 503, "unavailable")
    ok(lite.enrol("p"), 201)
    assert "recalled" not in ok(lite.upload(kit_list(ARMS, 20, 1), "kits"), 201)
    assert ok(recall(lite, lot="L1"))["changed"] == 160
    refused(lite.enrol("q"), 409, "out_of_stock")
    assert_sound(lite)


@pytest.mark.parametrize("status", ["recalled", "returned", "damaged"])
@pytest.mark.parametrize("arms", ["a", "ab"])
@pytest.mark.parametrize("site", [None, "north"])
def test_taking_out_only_some_arms_needs_to_be_meant(lite, status, arms, site):
    stocked(lite, arms=[*"abc"])
    kits = [kit["code"] for kit in lite.items("kits") if kit["arm"] in arms and site in (None, kit["site"])]
    request = {"kits": kits, "status": status, **WHY}
    assert "whole of their lots (L1) keeps the blind" in faults(lite.post("kit-statuses", request))["despite_blinding"]
    assert status not in statuses(lite).values()
    ok(lite.post("kit-statuses", request | {"despite_blinding": True}))
    assert lite.items("ledger")[-1]["body"]["despite_blinding"]


def test_one_arm_cannot_be_recalled_kit_by_kit_unawares(lite):
    stocked(lite, 10)
    replies = [
        recall(lite, kits=[kit["code"]]) for kit in lite.items("kits", status="in_stock") if kit["arm"] == "active"
    ]
    assert [reply.status_code for reply in replies] == [200] * 5 + [422] * 15


def test_a_recall_that_keeps_the_blind_is_not_held_up(lite):
    arm_of = stocked(lite)
    ok(lite.upload(kit_list(ARMS, 30, 1, "L2"), "kits"), 201)
    depot = [kit["code"] for kit in lite.items("kits", status="depot") if kit["arm"] == "active" and kit["lot"] == "L1"]
    for what in ({"kits": depot}, {"kits": [arm_of.index[0]]}, {"kits": list(arm_of.index[8:16])}, {"lot": "L1"}):
        ok(recall(lite, **what))
    assert [len(parcel) for parcel in resupply(lite)] == [8, 8]
    assert ok(lite.enrol("p", "north"), 201)["kit"] not in arm_of


def test_given_kits_are_history_and_only_one_that_was_just_drawn_is_to_be_handed_out(lite):
    stocked(lite)
    nurse, dispenser = (as_token(lite.as_role(role, "north")) for role in ("site", "dispenser"))
    first = ok(lite.enrol("p", "north"), 201)["kit"]
    patient = f"{HERE}/patient?id=p"
    for page in (dispenser.get(patient), nurse.get(f"{HERE}/allocation?id=p")):
        assert (first in words(page), "Hand out" in words(page)) == (True, False)
    assert f"Kits so far {first} Drawn 20" in words(dispenser.get(patient))
    old_form = form_with(dispenser.get(patient), "Draw a kit")
    drawn = old_form.send(dispenser, **WHY)
    second = ok(lite.get("patients/p"))["kits"][1]
    assert f"Hand out kit {second}" in words(drawn)
    with clock_off_by(hours=2):
        for page in (dispenser.get(drawn.url), old_form.send(dispenser, **WHY)):
            assert "Hand out" not in words(page)
        ok(recall(lite, lot="L1"))
        refusal = form_with(dispenser.get(patient), "Draw a kit").send(dispenser, **WHY)
    assert (refusal.status_code, "Hand out" in words(refusal), words(refusal).count("UTC Recalled")) == (409, False, 2)
    assert [each["unusable"] for each in ok(lite.get("patients/p"))["given_kits"]] == ["recalled"] * 2


def test_a_kit_that_is_recalled_on_its_way_is_flagged_and_never_shelved(lite):
    stocked(lite)
    parcel = [kit["code"] for kit in lite.items("kits", status="depot")[:2]]
    ok(lite.post("shipments", {"site": "north", "kits": parcel}), 201)
    ok(recall(lite, lot="L1"))
    dispenser = as_token(lite.as_role("dispenser", "north"))
    page = dispenser.get(f"{HERE}/kits")
    assert all(f"Kit {code} is recalled. Keep it off the shelf" in words(page) for code in parcel)
    assert f"Keep these off the shelf: {parcel[0]} (recalled)" in words(
        form_with(page, "Shipment 3 has arrived").send(dispenser)
    )
    assert lite.items("shipments")[-1]["unusable"] == dict.fromkeys(parcel, "recalled")
    assert set(statuses(lite).values()) == {"recalled"}


@pytest.fixture
def mailing(sqlite_url, smtp, monkeypatch, quick_hashes):
    """A site with no kits yet, and a count of the stock-outs that supply has been told of."""
    monkeypatch.setattr(sending, "PAUSE", 3600)
    with open_api(sqlite_url, public_url="http://testserver", **smtp.settings) as api:

        def told():
            sending.send_due(api.service.database, api.service.relay)
            return sum("out of stock" in each["Subject"] for each in smtp.messages)

        api.create(BODY, sites=None)
        ok(api.upload(kit_list(ARMS, 30), "kits"), 201)
        invite(api, "depot@example.org", "supply")
        told()
        Browser(api).choose_password(smtp.link_for("depot@example.org"))
        yield api, told


def test_a_refusal_while_a_parcel_is_on_its_way_does_not_silence_a_later_stock_out(mailing):
    api, told = mailing
    ok(api.post("shipments", {"kits": api.items("resupply")[0]["kits"]}), 201)
    assert ([api.enrol("early").status_code for _ in range(2)], told()) == ([409, 409], 1)
    ok(api.post("shipments/1/receipt", {}))
    assert ([api.enrol(str(number)).status_code for number in range(10)][-2:], told()) == ([409, 409], 2)


def test_a_nurse_learns_of_a_stock_out_before_the_form_with_whom_to_ask(mailing):
    api, told = mailing
    nurse = as_token(api.as_role("site"))
    text = words(nurse.get(f"{HERE}/enrol"))
    assert (
        text.index("too few kits")
        < text.index("Ask Depot (depot@example.org), who has been told")
        < text.index("Patient id")
    )
    assert told() == 1
    deliver(api, None, api.items("resupply")[0]["kits"])
    assert "too few" not in words(nurse.get(f"{HERE}/enrol"))


def test_a_few_damaged_kits_of_one_arm_are_taken_out_with_no_question(lite):
    arm_of = stocked(lite, 2)
    ok(lite.post("kit-statuses", {"kits": list(arm_of.index[[0, 2]]), "status": "damaged", **WHY}))


def test_kits_that_an_earlier_format_let_in_after_their_recall_are_not_drawn(lite, monkeypatch):
    stocked(lite, sites=None)
    ok(recall(lite, kits=list(statuses(lite))))
    late = kit_list(ARMS, 20, 1)
    with monkeypatch.context() as as_in_format_2:
        as_in_format_2.setattr(KitList, "of", lambda state, kits, key: KitList(kits, key))
        as_in_format_2.setattr("caraway.trials.holding.writer.FORMAT", 2)
        ok(lite.upload(late, "kits"), 201)
    parcel = {"kits": list(late.code[:8])}
    refused(lite.post("shipments", parcel), 409, "kit_conflict")
    with monkeypatch.context() as as_in_format_2:
        as_in_format_2.setattr("caraway.trials.holding.writer.FORMAT", 2)
        ok(lite.post("shipments", parcel), 201)
    ok(lite.post("shipments/2/receipt", {}))
    refused(lite.enrol("p"), 409, "out_of_stock")
    assert "Recall each lot again" in words(as_token(lite).get(f"{HERE}/kits"))
    assert ok(recall(lite, lot="L1"))["changed"] == 40
