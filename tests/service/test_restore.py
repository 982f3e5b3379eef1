"""After a restore from backup, nothing goes on as if nothing had been lost."""

import json
import shutil
from types import SimpleNamespace

import pytest

from caraway import Client
from caraway.audit.bundle import Bundle
from caraway.audit.receipts import read_keys, read_receipts
from caraway.errors import Invalid
from caraway.ledger.draw import draw
from caraway.store.backup import back_up
from caraway.store.keys import KeyFile
from caraway.trials.recovery.restoring import restore
from tests.support.api import SECRET, Api, design, faults, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, verdict_on
from tests.support.console import sign_in
from tests.support.server import caraway
from tests.support.trials import patients, run

WHY = {"reason": "because"}
BODY = design(arms=["a", "b", "c"], burn_in=4, max_patients=90)


@pytest.fixture(scope="module")
def lost(tmp_path_factory):
    """A backup of a trial of 20 patients, and what people kept of all that came after it."""
    folder, frame = tmp_path_factory.mktemp("lost"), patients(BODY, 24)
    KeyFile(key_file := folder / "keys.json").create()
    with open_api(url := f"sqlite:///{folder}/live.db", key_file=key_file) as api:
        api.create(BODY, id="quiet")
        api.create(BODY)
        leaver, early = api.as_role("site", name="leaver"), run(api, frame[:20])
        back_up(url, folder / "backup.db")
        later = run(api, frame[20:], delay=4)
        later += [ok(api.respond("p20", 1), 201), ok(api.post("patients/p1/withdrawal", WHY))]
        ok(api.request("DELETE", f"/v1/tokens/{leaver.token_id}"), 204)
        api.as_role("site", name="newcomer")
        ok(api.post("looks"), 201)
        ok(api.post("secret", WHY))
        later.append(ok(api.post("amendments", {"drop_arms": ["c"], **WHY}), 201))
        later.append(ok(api.enrol("last"), 201))
        running = api.get("bundle").content
        later.append(ok(api.post("close", WHY)))
        closed, people = api.get("bundle").content, api.items("patients")
        api.create(BODY, id="young")
        young = ok(api.enrol("y"), 201), api.get("bundle").content
    return SimpleNamespace(**locals())


@pytest.fixture
def restored(lost, tmp_path):
    shutil.copy(lost.folder / "backup.db", tmp_path / "caraway.db")
    with open_api(f"sqlite:///{tmp_path}/caraway.db", key_file=lost.key_file) as api:
        yield api


def mend(api, *bundles, receipts=(), trial=None, dry_run=False):
    read = [each for receipt in receipts for each in read_receipts(json.dumps(receipt))]
    findings = restore(api.service, [Bundle.read(each.splitlines()) for each in bundles], read, trial, dry_run)
    return {finding.trial: finding for finding in findings}


def test_a_bundle_brings_back_every_entry_and_decision_and_every_receipt_holds(restored, lost):
    found = mend(restored, lost.running, lost.closed, receipts=lost.later)
    assert (found["t"].status, found["t"].lost, len(found["t"].recovered)) == ("closed", [], 11)
    assert (found["t"].revoked, found["t"].unknown_tokens) == (["leaver"], ["newcomer"])
    assert (found["quiet"].status, found["quiet"].compared) == ("paused", False)
    assert restored.items("patients") == lost.people
    refused(restored.enrol("next"), 409, "trial_closed")
    refused(Api(restored.http, lost.leaver.token).get("progress"), 401, "unauthenticated")
    verdict = verdict_on(bundle_of(restored), *(reply["receipt"] for reply in lost.early + lost.later))
    assert (verdict.fault, verdict.draws_checked) == (None, True)
    with restored.service.database.connect() as connection:
        counts = connection.exec_driver_sql("SELECT count(*), sum(withdrawn) FROM patients WHERE trial = 't'").one()
    assert tuple(counts) == (25, 1)


def test_a_trial_that_goes_on_does_so_without_the_dropped_arm_or_the_released_secret(restored, lost):
    assert mend(restored, lost.running)["t"].status == "paused"
    refused(restored.enrol("next"), 409, "trial_paused")
    ok(restored.post("resume", WHY))
    assert ok(restored.enrol("next"), 201)["probabilities"]["c"] == 0
    released = json.loads(lost.closed.splitlines()[0])
    foreseen = [draw(secret, 26) for secret in (SECRET, bytes.fromhex(released["later_secrets"][0]))]
    assert restored.items("ledger")[-1]["body"]["draw"] not in foreseen
    ok(restored.post("close", WHY))
    assert assert_sound(restored).draws_unchecked == 1


def test_receipts_alone_say_what_was_lost_and_hold_the_trial_until_each_is_dealt_with(restored, lost):
    found = mend(restored, receipts=lost.early + lost.later)["t"]
    assert [(each.kind, each.patient) for each in found.lost] == [
        *(("allocation", f"p{index}") for index in range(20, 24)),
        *(("response", "p20"), ("withdrawal", "p1"), ("amendment", None), ("allocation", "last"), ("close", None)),
    ]
    assert found.unaccounted == 2
    assert mend(restored, receipts=lost.later)["t"].lost == found.lost
    for loss in restored.items("losses")[:4]:
        assert "left" in refused(restored.post("resume", WHY), 409, "losses_outstanding")["detail"]
        fields = {"id": loss["patient"], "arm": loss["arm"], "covariates": {"age": 50, "sex": "male"}}
        ok(restored.post("manual-allocations", {**fields, **WHY}), 201)
    ok(restored.respond("p20", 1), 201)
    ok(restored.post("patients/p1/withdrawal", WHY))
    ok(restored.post("amendments", {"drop_arms": ["c"], **WHY}), 201)
    left = restored.items("losses")
    assert [each["kind"] for each in left] == ["allocation", "close"]
    assert "hashes" in faults(restored.post("write-offs", {"hashes": [lost.early[0]["ledger_hash"]], **WHY}))
    for _ in range(2):
        ok(restored.post("write-offs", {"hashes": [each["hash"] for each in left], **WHY}))
    ok(restored.post("resume", WHY))
    assert_sound(restored)
    assert "a restore from backup lost it" in verdict_on(bundle_of(restored), lost.later[0]["receipt"]).fault


def test_where_the_ledger_has_gone_another_way_changes_are_made_again_and_the_rest_is_listed(restored, lost):
    by_hand = {"id": "p21", "covariates": {"age": 50, "sex": "male"}, **WHY}
    ok(restored.post("manual-allocations", {**by_hand, "arm": "a" if lost.later[1]["arm"] != "a" else "b"}), 201)
    for _ in range(2):
        found = mend(restored, lost.running, receipts=lost.later[:-1])["t"]
        assert [(each.kind, each.patient) for each in found.lost] == [("allocation", "p21"), ("look", None)]
    arms = {each["id"]: each["arm"] for each in restored.items("patients")}
    assert {each["id"] for each in lost.people if arms[each["id"]] != each["arm"]} == {"p21"}
    assert ok(restored.get("progress"))["dropped_arms"] == ["c"]
    assert_sound(restored)
    assert mend(restored, lost.closed)["t"].status == "closed"
    assert_sound(restored)


def test_a_bundle_that_turns_up_after_the_receipts_makes_their_losses_good(restored, lost):
    mend(restored, receipts=lost.later)
    found = mend(restored, lost.closed)["t"]
    assert (found.status, [each.kind for each in found.lost]) == ("closed", ["look"])
    assert [each["arm"] for each in restored.items("patients")] == [each["arm"] for each in lost.people]
    assert_sound(restored)


def test_a_trial_younger_than_the_backup_is_named_or_brought_back(restored, lost):
    reply, bundle = lost.young
    found = mend(restored, receipts=[reply], dry_run=True)["young"]
    assert (found.status, found.lost[0].patient) == (None, "y")
    assert mend(restored, bundle, dry_run=True)["young"].recovered == ["trial", "allocation"]
    assert [each["id"] for each in restored.items("/v1/trials")] == ["quiet", "t"]
    assert ok(restored.get("progress"))["status"] == "open"
    mend(restored, bundle)
    restored.trial = "young"
    ok(restored.post("resume", WHY))
    assert ok(restored.enrol("z"), 201)["number"] == 2


def test_unsigned_replies_and_bare_hashes_count_too_once_their_trial_is_known(restored, lost):
    kept = [{key: value for key, value in lost.later[0].items() if key != "receipt"}, lost.later[4]["ledger_hash"]]
    with pytest.raises(Invalid, match="does not say whose"):
        mend(restored, receipts=kept)
    found = mend(restored, receipts=kept, trial="T")["t"]
    assert {(each.kind, each.patient) for each in found.lost} == {("allocation", "p20"), (None, None)}


def test_a_bundle_of_another_trial_with_the_same_id_is_refused(lite, lost):
    lite.create(BODY)
    with pytest.raises(Invalid, match="another trial"):
        mend(lite, lost.closed)


def test_the_command_refuses_forgeries_and_exits_with_1_while_anything_is_lost(restored, lost, tmp_path):
    def command(*arguments):
        return caraway("restore", *arguments, cwd=tmp_path, key_file=str(lost.key_file))

    (tmp_path / "forged.jsonl").write_bytes(lost.closed.replace(b"because", b"why not"))
    (tmp_path / "t.jsonl").write_bytes(lost.running)
    (tmp_path / "replies.jsonl").write_text("\n".join(map(json.dumps, lost.later)))
    for forgery in (("--bundle", "forged.jsonl"), ("--receipt", lost.later[0]["receipt"].replace("p20", "p99"))):
        assert command(*forgery).returncode == 2
    assert ok(restored.get("progress"))["status"] == "open"
    done = command("--bundle", "t.jsonl", "--receipt", "replies.jsonl")
    assert done.returncode == 1
    for expected in ("Put back unchanged: 5 allocation", lost.later[-1]["ledger_hash"], "what it lost is unknown"):
        assert expected in done.stdout
    refused(restored.post("resume", WHY), 409, "losses_outstanding")


def test_the_client_lists_and_writes_off_losses(restored, lost):
    mend(restored, receipts=lost.later[:1])
    with Client(token=restored.token) as client:
        restored.http.headers.update(client._http.headers)
        client._http.request = restored.http.request
        (loss,) = client.losses("t")
        assert (loss["patient"], loss["arm"]) == (lost.later[0]["id"], lost.later[0]["arm"])
        written_off = client.write_off("t", [loss["hash"]], "Never treated")
        assert client.losses("t") == []
        renewed = client.renew_secret("t", "A backup was mislaid")
        keys = read_keys(json.dumps(client.public_keys("t")))
    assert (
        verdict_on(bundle_of(restored), written_off["receipt"], renewed["receipt"], keys=keys).signatures_checked == 3
    )


def test_a_later_bundle_shows_what_was_recorded_again_wrongly_or_written_off(restored, lost):
    """A blinded site's receipt names no arm, and none holds a response's value."""
    allocations = lost.later[:4]
    bare = [{name: reply[name] for name in ("id", "enrolled_at", "ledger_hash")} for reply in allocations]
    mend(restored, receipts=[*bare, lost.later[4]], trial="t")
    covariates = {each["id"]: each["covariates"] for each in lost.people}
    for reply, arm in zip(
        allocations, (allocations[0]["arm"], min({"a", "b"} - {allocations[1]["arm"]})), strict=False
    ):
        ok(
            restored.post(
                "manual-allocations", {"id": reply["id"], "arm": arm, "covariates": covariates[reply["id"]], **WHY}
            ),
            201,
        )
    ok(restored.respond("p20", 0), 201)
    refused(restored.post("close", WHY), 409, "losses_outstanding")
    ok(restored.post("write-offs", {"hashes": [each["hash"] for each in restored.items("losses")], **WHY}))
    ok(restored.post("resume", WHY))
    assert "randomised already" in refused(restored.enrol("P22"), 409, "patient_conflict")["detail"]

    for _ in range(2):
        found = mend(restored, lost.running)["t"].lost
        assert [(each.kind, each.patient) for each in found] == [
            ("allocation", "p21"),
            ("response", "p20"),
            ("look", None),
        ]
    arms = {each["id"]: each["arm"] for each in restored.items("patients")}
    assert {each["id"] for each in lost.people if arms[each["id"]] != each["arm"]} == {"p21"}
    ok(restored.post("write-offs", {"hashes": [each.hash for each in found], **WHY}))
    assert mend(restored, lost.running)["t"].lost == []
    assert assert_sound(restored).entries_lost == 10
    told = [reply["receipt"] for reply in allocations]
    assert "all 4 of the receipts" in verdict_on(bundle_of(restored), *told).fault
    assert "rewritten or cut short" in verdict_on(bundle_of(restored), *told, "f" * 64).fault


def test_a_restore_never_stores_a_secret_in_the_clear_and_takes_the_public_keys_of_a_lost_file(lost, tmp_path):
    shutil.copy(lost.folder / "backup.db", tmp_path / "caraway.db")
    (tmp_path / "t.jsonl").write_bytes(lost.running)
    with open_api(f"sqlite:///{tmp_path}/caraway.db") as keyless:
        with pytest.raises(Invalid, match="CARAWAY_KEY_FILE"):
            mend(keyless, lost.running)
        refused(keyless.post("secret", WHY), 503, "key_unavailable")
    KeyFile(tmp_path / "new.json").create()
    old = KeyFile(lost.key_file).read().public_keys[0].verifier_key
    result = caraway("restore", "--bundle", "t.jsonl", "--key", old, cwd=tmp_path, key_file="new.json")
    assert (result.returncode, "Put back unchanged" in result.stdout) == (0, True), result.stderr


def test_a_receipt_that_was_wrapped_in_print_is_read_whole(lost):
    heading, claims, _, signature = (receipt := lost.later[0]["receipt"]).splitlines()
    wrapped = "\r\n".join([heading, claims[:40], claims[40:90], claims[90:], "", signature[:50], signature[50:]])
    assert read_receipts(wrapped) == read_receipts(receipt)


def test_the_console_records_a_lost_allocation_again(restored, lost):
    mend(restored, receipts=lost.later[:1])
    form = {"id": "p20", "arm": lost.later[0]["arm"], "covariates.age": "50", "covariates.sex": "male", **WHY}
    csrf, page = sign_in(restored.http), "/console/trials/t/manage"
    assert "patient p20" in restored.http.get(page).text
    assert restored.http.post(f"{page}?action=manual", data={**form, "csrf": csrf}).status_code == 200
    assert "Lost in a restore" not in restored.http.get(page).text
