"""What a closure means for each role, and for kits, tables, mail, restores and the re-randomisation test."""

import io
import json
import shutil
from collections import Counter
from contextlib import nullcontext
from unittest import mock

import pandas as pd
import pytest
from typer.testing import CliRunner

from caraway import Client
from caraway.audit.bundle import Bundle
from caraway.audit.receipts import read_receipts
from caraway.cli import app
from caraway.ledger.state import replay
from caraway.mail import sending
from caraway.simulation.rerandomisation import Recording
from caraway.store.backup import back_up
from caraway.store.chains import LEDGER
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import design, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.closures import ARMS, BODY, WHY, amend, drop, man, woman
from tests.support.console import Browser, as_token, invite, submit, words
from tests.support.kits import deliver, kit_list, resupply, stock_up
from tests.support.trials import patients, run

CONSOLE = "/console/trials/t"
MAN = {"covariates": {"age": 50, "sex": "male"}}


def entries(api):
    with api.service.database.connect() as connection:
        return list(LEDGER.read(connection, api.trial, 1, 10**6))


def exported(api, **options):
    return pd.read_csv(io.StringIO(api.get("export.csv", **options).text))


@pytest.mark.parametrize("role", ["site", "monitor", "manager"])
def test_a_blinded_role_sees_no_trace_of_a_drop_and_only_the_fact_of_a_closing(lite, role):
    lite.create(BODY, blinded=True)
    ok(man(lite, "p"), 201)
    blinded = lite.as_role(role)

    def seen():
        return [blinded.get(path).json() for path in ("", "progress", "history", "patients", "open-report")]

    before = seen()
    drop(lite, "lowdose", "men")
    assert seen() == before
    drop(lite, "highdose", "men")
    assert ok(blinded.get("progress"))["closed_subgroups"] == ["men"]
    assert "dropped_in" not in json.dumps(seen())
    assert WHY["reason"] not in json.dumps(seen())
    assert ok(lite.get("progress"))["dropped_in_subgroups"] == {"men": ["lowdose", "highdose"]}
    (event,) = lite.items("history", kind="amendment")
    assert (event["before"], event["after"]) == ({"closed_subgroups": []}, {"closed_subgroups": ["men"]})
    assert "closed subgroups: men" in lite.get("history.csv").text


def test_the_reply_says_what_an_amendment_costs(lite):
    lite.create(BODY, monitoring={"everyone": True})
    assert "costs" not in ok(amend(lite, max_patients=100), 201)
    (cost,) = drop(lite, "lowdose", "men")["costs"]
    assert "retires its test in everyone" in cost
    control, short = ok(amend(lite, drop_arms=["placebo"]), 201)["costs"]
    assert "outside the plan's error control" in control
    assert short.endswith("take no more patients: men.")


def test_no_arm_is_special_in_a_trial_with_no_control(lite):
    lite.create(design(arms=ARMS, control=False))
    page = words(as_token(lite).get(f"{CONSOLE}/manage"))
    assert "Drop an arm" in page
    assert "control" not in page
    assert "Add an arm" not in page
    assert "costs" not in ok(amend(lite, drop_arms=["placebo"]), 201)


def test_a_correction_moves_nobody_between_subgroups_and_says_so(lite):
    lite.create(BODY)
    drop(lite, "lowdose", "men")
    ok(man(lite, "m"), 201)
    ok(woman(lite, "w"), 201)
    assert "subgroup_note" not in ok(lite.put("patients/m/covariates", {"covariates": {"age": 51}, **WHY}))
    corrected = ok(lite.put("patients/m/covariates", {"covariates": {"sex": "female"}, **WHY}))
    assert corrected["subgroup"] == "men"
    assert corrected["subgroup_note"] in words(as_token(lite).get(f"{CONSOLE}/patient?id=m"))
    assert exported(lite).subgroup.tolist() == ["men", "women"]
    assert "ineligible" not in exported(lite)
    assert replay(entries(lite)).caught_up_randomiser().cohort.barred.tolist() == [[2, 0]]
    counts = [
        {"name": "women", "enrolled": 1, "share": 0.5, "planned_share": 0.4},
        {"name": "men", "enrolled": 1, "share": 0.5, "planned_share": 0.6},
    ]
    assert ok(lite.get("progress"))["subgroups"] == ok(lite.get("open-report"))["subgroups"] == counts
    assert "Enrolment by subgroup" in lite.get("open-report.html").text


def test_the_export_takes_the_options_of_a_report(lite):
    lite.create(BODY)
    first = ok(man(lite, "m"), 201)
    ok(woman(lite, "w"), 201)
    assert exported(lite, at=first["ledger_position"]).patient_id.tolist() == ["m"]
    assert set(exported(lite, coded=True).arm) <= set("ABC")


def test_probabilities_obey_a_drop(lite):
    lite.create(BODY)
    run(lite, patients(BODY, 40))
    drop(lite, "lowdose", "men")
    reply = ok(lite.post("probabilities", MAN))
    assert reply["probabilities"]["lowdose"] == reply["target"]["lowdose"] == 0
    assert reply["probabilities"] == ok(man(lite, "next"), 201)["probabilities"]


def test_an_allocation_by_hand_is_recorded_whatever_was_stopped(lite):
    lite.create(BODY)
    run(lite, patients(BODY, 30))
    for number, arm in enumerate(ARMS):
        drop(lite, arm, "men")
        ok(lite.post("manual-allocations", {"id": f"h{number}", "arm": arm, **MAN, **WHY}), 201)
        ok(lite.respond(f"h{number}", 1), 201)
    chances = replay(entries(lite)).caught_up_randomiser().cohort.chance[0, -3:]
    assert chances[0].tolist() == [0, 0.5, 0.5]
    assert chances.sum(axis=1) == pytest.approx(1)
    assert lite.report()["enrolled"] == 33
    ok(woman(lite, "next"), 201)
    assert_sound(lite)


@pytest.mark.parametrize("rule", ["complete", "softmax"])
def test_the_report_answers_when_earlier_patients_have_none_of_the_arms_that_are_left(lite, rule):
    body = BODY | {"arms": [*ARMS, "topdose"], "allocation": {"rule": rule}, "burn_in": None}
    lite.create(body)
    ok(amend(lite, drop_arms=["highdose", "topdose"], subgroup="men"), 201)
    run(lite, patients(body, 20))
    ok(amend(lite, drop_arms=["placebo", "lowdose"]), 201)
    assert lite.report()["enrolled"] == 20


def test_the_command_line_amends_and_the_client_compares_with_any_arm(lite):
    lite.create(BODY)
    client = Client("http://testserver", lite.token)
    client._http = lite
    arguments = ["amend", "t", "--reason", "Advised", "--drop-arm", "lowdose", "--subgroup", "men"]
    with mock.patch("caraway.cli.trials.connected", lambda _: nullcontext(client)):
        result = CliRunner().invoke(app, [*arguments, "--close-subgroup", "women"])
    assert "An arm that stops in a subgroup" in result.output
    progress = client.progress("t")
    assert (progress["dropped_in_subgroups"], progress["closed_subgroups"]) == ({"men": ["lowdose"]}, ["women"])
    assert {row["versus"] for row in client.report("t", versus="highdose")["comparisons"]} == {"highdose"}
    assert "patient_id" not in client.export("t", coded=True)


def test_an_import_is_barred_from_a_dropped_arm_unless_its_file_is_from_before(lite):
    lite.create(BODY)
    drop(lite, "lowdose", "men")
    frame = patients(BODY, 80)
    earlier, later = frame[:40], frame[40:].query("sex == 'female' or arm != 'lowdose'")
    ok(lite.upload(earlier), 201)
    ok(lite.upload(later), 201)
    could_have_it = replay(entries(lite)).caught_up_randomiser().cohort.chance[0, :, 1] > 0
    assert could_have_it.tolist() == [True] * 40 + (later.sex == "female").tolist()
    assert lite.upload(lite.get("export.csv").text).status_code == 200


def test_a_site_needs_no_stock_of_an_arm_that_it_never_had_for_a_patient_who_cannot_get_it(lite):
    lite.create(BODY, kits={})
    kits = kit_list(ARMS, 5)
    ok(lite.upload(kits, "kits"), 201)
    deliver(lite, None, kits.code[kits.arm != "lowdose"])
    drop(lite, "lowdose", "men")
    refused(woman(lite, "w"), 409, "out_of_stock")
    ok(man(lite, "m"), 201)
    ok(lite.post("patients/m/kits", {"key": "week 4", **WHY}), 201)
    assert_sound(lite)


def test_a_stock_out_refuses_every_subgroup_alike_so_that_it_names_no_arm(lite):
    lite.create(BODY, kits={})
    arm_of = stock_up(lite, kit_list(ARMS, 4), [None], 4)
    drop(lite, "lowdose", "men")
    ok(man(lite, "first"), 201)
    lost = {"kits": arm_of.index[arm_of == "lowdose"].tolist(), "status": "lost", "despite_blinding": True}
    assert lite.post("kit-statuses", lost | WHY).is_success
    for enrol in (man, woman):
        refused(enrol(lite, "next"), 409, "out_of_stock")
    # Nobody can get it any longer.
    ok(amend(lite, close_subgroups=["women"]), 201)
    ok(man(lite, "next"), 201)
    assert_sound(lite)


def test_a_shelf_keeps_its_size_and_holds_less_of_an_arm_that_fewer_can_get(lite):
    shelves = []
    for trial in ("whole", "narrowed"):
        lite.create(BODY, id=trial, burn_in=None, allocation={"rule": "complete"}, kits={"stock_per_arm": 8})
        kits = kit_list(ARMS, 40)
        ok(lite.upload(kits, "kits"), 201)
        if trial == "narrowed":
            drop(lite, "lowdose", "men")
        (parcel,) = resupply(lite)
        shelves.append(Counter(kits.set_index("code").arm[parcel]))
    whole, narrowed = shelves
    assert whole.total() == narrowed.total()
    assert 0 < narrowed["lowdose"] < whole["lowdose"]


def test_the_console_drops_and_closes_and_tells_a_nurse_before_anything_is_confirmed(lite):
    lite.create(BODY)
    admin = as_token(lite)
    nurse = as_token(lite.as_role("site"))
    old_page = admin.get(f"{CONSOLE}/manage")
    details = {"id": "p", "covariates.age": "50", "covariates.sex": "male"}
    confirming = submit(nurse, nurse.get(f"{CONSOLE}/enrol"), "Review", **details)
    assert "Subgroup men" in words(confirming)

    dropping = {"drop_arms": "lowdose", **WHY}
    assert submit(admin, old_page, "Drop it there for good", subgroup="", sure="yes", **dropping).status_code == 422
    assert submit(admin, old_page, "Close it for good", close_subgroups="men", **WHY).status_code == 422
    done = submit(admin, old_page, "Drop it there for good", subgroup="women", sure="yes", **dropping)
    assert "Dropped in women: lowdose" in words(done)
    assert "men Closed" in words(submit(admin, old_page, "Close it for good", close_subgroups="men", sure="yes", **WHY))
    too_many = submit(admin, old_page, "Close it for good", close_subgroups="women", sure="yes", **WHY)
    assert "must leave some subgroup open" in words(too_many)

    form = nurse.get(f"{CONSOLE}/enrol")
    assert "The subgroup men takes no more patients. That is anyone with sex: male." in words(form)
    assert "so this one was not randomised" in words(submit(nurse, form, "Review", **details))
    assert "so this one was not randomised" in words(submit(nurse, confirming, "Randomise", checked="yes"))
    assert "Dropped" not in words(nurse.get(CONSOLE))
    assert lite.items("patients") == []


def test_a_nurse_is_told_the_range_of_a_closed_subgroup(lite):
    lite.create(BODY, subgroups=[{"name": "young", "where": {"age": {"from": 0, "below": 40.5}, "sex": ["male"]}}])
    ok(amend(lite, close_subgroups=["young"]), 201)
    assert "age: from 0, below 40.5, and sex: male." in words(as_token(lite).get(f"{CONSOLE}/enrol"))


def test_mail_tells_of_a_closing_but_not_of_a_drop_nor_which_subgroup(sqlite_url, smtp, monkeypatch, quick_hashes):
    monkeypatch.setattr(sending, "PAUSE", 3600)
    with open_api(sqlite_url, public_url="http://testserver", **smtp.settings) as api:
        api.create(BODY, sites=["north", "south"])
        staff = {"nurse@example.org": ("site", "south"), "manager@example.org": ("manager", None)}
        for address, role in staff.items():
            invite(api, address, *role)
        sending.send_due(api.service.database, api.service.relay)
        for address in staff:
            Browser(api).choose_password(smtp.link_for(address))
        smtp.messages.clear()
        drop(api, "lowdose", "men")
        for _ in range(2):
            amend(api, close_subgroups=["women"])
        sending.send_due(api.service.database, api.service.relay)
    assert sorted(message["To"] for message in smtp.messages) == sorted(staff)
    assert not any("women" in message.as_string() for message in smtp.messages)


@pytest.mark.parametrize("kept", ["bundle", "bundle of another history", "receipt"])
def test_a_restore_does_not_open_a_closed_subgroup_unasked(tmp_path, kept):
    KeyFile(key_file := tmp_path / "keys.json").create()
    with open_api(url := f"sqlite:///{tmp_path}/live.db", key_file=key_file) as api:
        api.create(BODY, sites=["north"])
        back_up(url, tmp_path / "backup.db")
        closing = {"close_subgroups": ["men"], "drop_arms": ["lowdose"], "subgroup": "women"}
        receipts = read_receipts(json.dumps(ok(amend(api, **closing), 201)))
        bundle = Bundle.read(api.get("bundle").content.splitlines())
    shutil.copy(tmp_path / "backup.db", tmp_path / "restored.db")
    with open_api(f"sqlite:///{tmp_path}/restored.db", key_file=key_file) as api:
        if kept == "bundle of another history":
            ok(woman(api, "meanwhile", site="north"), 201)
        if kept == "receipt":
            restore(api.service, [], receipts, None, False)
            ok(amend(api, add_sites=["south"]), 201)
            refused(api.post("resume", WHY), 409, "losses_outstanding")
            ok(amend(api, **closing), 201)
        else:
            restore(api.service, [bundle], [], None, False)
        ok(api.post("resume", WHY))
        refused(man(api, "m", site="north"), 409, "subgroup_closed")
        assert ok(woman(api, "w", site="north"), 201)["probabilities"]["lowdose"] == 0
        assert_sound(api)


def test_rerandomisation_tests_each_hypothesis_until_a_closure_changes_the_allocation(lite):
    lite.create(BODY, allocation={"rule": "complete"}, burn_in=None, monitoring={"everyone": True})
    drop(lite, "lowdose", "men")
    frame = patients(BODY, 110)
    for row in frame.itertuples():
        arm = ok(lite.enrol(row.patient_id, age=row.age, sex=row.sex), 201)["arm"]
        works = arm == "highdose" and row.sex == "male"
        ok(lite.respond(row.patient_id, int(works or row.Index % 4 == 0)), 201)
    rows = ok(lite.post("rerandomisations", {"replicates": 99, "seed": 1}), 201)["comparisons"]
    p = {(row["arm"], row.get("subgroup")): row["p_value"] for row in rows}
    assert list(p) == [(arm, subgroup) for subgroup in ("women", "men", None) for arm in ARMS[1:]]
    assert (p["lowdose", "men"], p["highdose", "men"]) == (None, 0.01)
    assert p["highdose", "women"] > 0.05
    assert_sound(lite)
    ok(amend(lite, close_subgroups=["women"]), 201)
    assert "An amendment" in refused(lite.post("rerandomisations", {}), 409, "not_rerandomisable")["detail"]


def test_rerandomisation_replays_a_trial_with_no_control_and_a_covariate_that_does_not_steer(lite):
    body = design(arms=ARMS, control=False, burn_in=4)
    body["covariates"][0]["steers"] = False
    lite.create(body)
    run(lite, patients(body, 40))
    recording = Recording.of(entries(lite))
    draws = [entry["body"]["draw"] for entry in lite.items("ledger") if entry["kind"] == "allocation"]
    again = recording.rerun(pd.DataFrame([draws, draws]).to_numpy()[None])
    assert again.chance == pytest.approx(recording.cohort.chance)
    rows = ok(lite.post("rerandomisations", {"replicates": 19}), 201)["comparisons"]
    reported = lite.report()["comparisons"]
    assert [(row["arm"], row["versus"]) for row in rows] == [(row["arm"], row["versus"]) for row in reported]
    assert len(rows) == 3
    assert all(row["p_value"] for row in rows)
