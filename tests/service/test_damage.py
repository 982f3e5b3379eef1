"""Damage stays in its trial, the operator is told where it is, and a backup mends it."""

import json
import shutil

import pytest

from caraway.store.backup import back_up
from caraway.trials.operation.health import look_for_damage
from caraway.trials.operation.keys import protect
from caraway.trials.recovery.restoring import restore
from tests.support.api import Api, design, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, verdict_on
from tests.support.console import Browser, words
from tests.support.databases import damage, outsider
from tests.support.forms import form_with, links_on
from tests.support.server import caraway

WHY, LAST = {"reason": "Overdose"}, 4
CHANGES = {
    "body": "body = replace(body, ':', ';')",
    "time": "time = '9' || substr(time, 2)",
    "kind": "kind = 'allocatioo'",
    "hash": "hash = 'x' || substr(hash, 2)",
}


def three_trials(url):
    """The damaged one is to be in the middle. It gives that one's arms."""
    with open_api(url) as api:
        for name in ("a", "z", "t"):
            api.create(design(blinded=True), id=name)
            arms = {patient: ok(api.enrol(patient), 201)["arm"] for patient in "pqr"}
        return arms, api.as_role("site").token


@pytest.mark.parametrize("position", [1, 3, LAST])
@pytest.mark.parametrize("change", CHANGES)
def test_the_patients_own_sound_entry_answers_and_the_other_trials_go_on(database_url, change, position, caplog):
    arms, token = three_trials(database_url)
    damage(database_url, "t", position, CHANGES[change])
    with open_api(database_url) as api:
        nurse = Api(api.http, token)
        assert ok(nurse.post("patients/p/unblinding", WHY))["arm"] == arms["p"]
        assert f"entry {position}." in refused(nurse.enrol("next"), 500, "ledger_damaged")["detail"]
        assert ("t", position) in [(each.trial, each.entry) for each in caplog.records if hasattr(each, "entry")]
        assert ok(api.get("/health"))["warnings"] == ["ledger_damaged"]
        assert f'caraway_damaged_entry{{trial="t"}} {position}.0' in api.get("/metrics").text
        listed = [(each["id"], each.get("damaged_entry")) for each in api.items("/v1/trials")]
        assert listed == [("a", None), ("t", position), ("z", None)]
        assert "damaged_entry" not in nurse.items("/v1/trials")[0]
        lines = bundle_of(api)
        assert (verdict_on(lines).position, lines[LAST + 1]["kind"]) == (position, "unblinding")
        assert not lines[LAST + 1]["time"].startswith("9")
        ok(Api(api.http, trial="z").enrol("next"), 201)


def test_a_patient_whose_own_entry_is_damaged_is_not_guessed_at(sqlite_url):
    three_trials(sqlite_url)
    damage(sqlite_url, "t", 2, "body = replace(replace(body, 'control', 'x'), 'treatment', 'control')")
    with open_api(sqlite_url) as api:
        assert "entry 2." in refused(api.post("patients/p/unblinding", WHY), 500, "ledger_damaged")["detail"]


@pytest.mark.parametrize("change", ["body = CAST(x'7bff7d' AS TEXT)", "actor = x'00'"])
def test_bytes_that_are_not_text_are_damage_like_any_other(sqlite_url, change):
    arms, _ = three_trials(sqlite_url)
    damage(sqlite_url, "t", LAST, change)
    with open_api(sqlite_url) as api:
        assert look_for_damage(api.service.database) == {"t": LAST}
        assert ok(api.post("patients/p/unblinding", WHY))["arm"] == arms["p"]
        assert verdict_on(bundle_of(api)).position == LAST


def test_a_nurse_is_led_from_the_damage_to_the_unblinding(sqlite_url):
    arms, token = three_trials(sqlite_url)
    damage(sqlite_url, "t", LAST)
    with open_api(sqlite_url) as api:
        browser = Browser(api)
        landing = form_with(browser.get("/console/sign-in"), "Sign in").send(browser, token=token)
        assert "Emergency unblinding still works" in words(landing)
        page = browser.get(links_on(landing)[-1])
        page = browser.get(page.url, params={"find": "q"})
        assert f"allocated to {arms['q']}" in words(form_with(page, "Show the treatment").send(browser, **WHY))


def test_a_restore_goes_on_past_a_damaged_trial(database_url):
    three_trials(database_url)
    damage(database_url, "t", 3)
    with open_api(database_url) as api:
        findings = restore(api.service, [], [], None, dry_run=False)
        assert [(each.trial, each.status) for each in findings] == [("a", "paused"), ("t", None), ("z", "paused")]
        assert "entry 3." in findings[1].fault
        assert Api(api.http, trial="z").items("ledger")[-1]["kind"] == "new_secret"


def test_a_damaged_secret_stops_only_its_own_trials_enrolment(sqlite_url, tmp_path):
    arms, _ = three_trials(sqlite_url)
    with outsider(sqlite_url) as connection:
        connection.exec_driver_sql("DROP TRIGGER trials_no_update")
        connection.exec_driver_sql("UPDATE trials SET secret = 'x' || substr(secret, 2) WHERE id = 't'")
    with open_api(sqlite_url) as api:
        assert protect(api.service)[-1].endswith("They are: t.")
        assert "does not hold the secret" in refused(api.enrol("next"), 503, "key_unavailable")["detail"]
        assert ok(api.post("patients/p/unblinding", WHY))["arm"] == arms["p"]
        ok(Api(api.http, trial="z").enrol("next"), 201)
        ok(api.post("secret", WHY))
        ok(api.enrol("next"), 201)


@pytest.mark.parametrize("change", ["body", "hash"])
def test_an_earlier_backup_and_the_damaged_trials_own_bundle_mend_it_with_nothing_lost(sqlite_url, tmp_path, change):
    three_trials(sqlite_url)
    back_up(sqlite_url, tmp_path / "sound.db")
    damage(sqlite_url, "t", LAST, CHANGES[change])
    copying = caraway("backup", tmp_path / "late.db", database_url=sqlite_url)
    assert (copying.returncode, f"entry {LAST} of trial t is damaged" in copying.stderr) == (0, True)
    with open_api(sqlite_url) as api:
        ok(api.post("patients/p/unblinding", WHY))
        (tmp_path / "t.jsonl").write_text(api.get("bundle").text)
    url = f"sqlite:///{shutil.copy(tmp_path / 'sound.db', tmp_path / 'mended.db')}"
    done = caraway("restore", "--bundle", tmp_path / "t.jsonl", "--json", database_url=url)
    assert (done.returncode, json.loads(done.stdout)["trials"][1]["recovered"]) == (0, ["unblinding"])
    with open_api(url) as api:
        assert ok(api.get("patients/p"))["unblinded"]
        assert "warnings" not in ok(api.get("/health"))
        assert_sound(api)
