"""With a key file, secrets are encrypted and receipts signed."""

import hashlib
import json
import stat
import subprocess
from base64 import b64decode

import pytest

from caraway.audit.receipts import read_keys, read_receipts
from caraway.errors import Invalid
from caraway.store.keys import KeyFile
from caraway.trials.operation.keys import encrypt_secrets, protect
from tests.support.api import SECRET, design, ok, open_api, refused
from tests.support.bundles import bundle_of, rehash, verdict_on
from tests.support.databases import outsider
from tests.support.server import caraway
from tests.support.trials import patients, run

WHY = {"reason": "because"}


@pytest.fixture
def key_file(tmp_path):
    (made := KeyFile(tmp_path / "keys.json")).create()
    return made


@pytest.fixture
def keyed(database_url, key_file):
    with open_api(database_url, key_file=key_file.path) as api:
        yield api


def stored(url):
    with outsider(url) as database:
        return dict(database.exec_driver_sql("SELECT id, secret FROM trials").all())


def keys_of(api):
    return read_keys(api.http.get("/keys").text)


def claims(reply):
    return json.loads(reply["receipt"].splitlines()[1])


def test_without_a_key_file_nothing_is_signed_and_the_operator_is_told(lite):
    lite.create()
    assert "receipt" not in ok(lite.enrol("p"), 201)
    assert "signature" not in bundle_of(lite)[0]
    assert ok(lite.http.get("/keys")) == {"keys": []}
    assert "can foresee every draw" in protect(lite.service)[0]


def test_secrets_stored_earlier_are_encrypted_and_give_the_same_draws(database_url, key_file, tmp_path):
    with open_api(database_url) as plain:
        plain.create(id="plain")
        expected = [reply["arm"] for reply in run(plain, patients(design(), 12))]
        for name in range(40):
            plain.create(id=f"t{name}")
        with open_api(database_url, key_file=key_file.path) as api:
            assert "t39" in protect(api.service)[0]
            assert protect(api.service) == []
            api.create()
            assert SECRET.hex() not in str(stored(database_url))
            assert not any(SECRET.hex().encode() in path.read_bytes() for path in tmp_path.glob("caraway.db*"))
            for api.trial in ("t0", "t"):
                assert [reply["arm"] for reply in run(api, patients(design(), 12))] == expected
            ok(api.post("close", WHY))
            assert verdict_on(bundle_of(api), keys=keys_of(api)).draws_checked


def test_every_reply_with_a_hash_has_a_receipt_that_says_no_more_than_the_reply(keyed):
    keyed.create(blinded=True)
    site, replies = keyed.as_role("site"), [ok(keyed.upload(patients(design(), 4)), 201)]
    told = [ok(site.enrol("p"), 201), ok(site.enrol("p")), ok(site.respond("p", 1), 201), ok(site.get("patients/p"))]
    told += [ok(site.put("patients/p/response", {"value": 0, **WHY})), site.items("patients")[-1]]
    ok(site.enrol("q"), 201)
    told.append(ok(site.upload(b"patient_id,response\nq,1\n", "responses/batch"), 201))
    assert told[0] == told[1]
    assert {name for reply in told for name in claims(reply)} == {"trial", "kind", "time", "ledger_hash", "patient"}
    assert "receipt" not in ok(site.get("patients/p0"))
    revealed = ok(site.post("patients/p/unblinding", WHY))
    assert claims(revealed)["arm"] == revealed["arm"]
    replies += [*told, revealed, ok(keyed.post("amendments", {"max_patients": 9, **WHY}), 201)]
    replies += [ok(keyed.post(action, WHY)) for action in ("pause", "secret", "close")]
    assert all(claims(reply)["ledger_hash"] == reply["ledger_hash"] for reply in replies)
    verdict = verdict_on(bundle_of(keyed), *(reply["receipt"] for reply in replies), keys=keys_of(keyed))
    assert (verdict.fault, verdict.signatures_checked) == (None, 1 + len({reply["receipt"] for reply in replies}))


def test_a_receipt_is_a_signed_note_that_openssl_verifies(sqlite_url, key_file, tmp_path):
    with open_api(sqlite_url, key_file=key_file.path) as api:
        api.create()
        text, line = ok(api.enrol("Ł-1"), 201)["receipt"].split("\n\n")
        (key,) = ok(api.http.get("/v1/trials/t/keys"))["keys"]
    dash, name, signature = line.split()
    public, signature = b64decode(key["public_key"]), b64decode(signature)
    assert (dash, name, signature[:4]) == ("—", key["name"], hashlib.sha256(b"caraway\n\x01" + public).digest()[:4])
    files = {
        "key": bytes.fromhex("302a300506032b6570032100") + public,
        "sig": signature[4:],
        "in": f"{text}\n".encode(),
    }
    for file, content in files.items():
        (tmp_path / file).write_bytes(content)
    command = "openssl pkeyutl -verify -pubin -inkey key -keyform DER -rawin -in in -sigfile sig"
    assert subprocess.run(command.split(), cwd=tmp_path, capture_output=True).returncode == 0


def test_a_key_catches_a_consistent_rewrite_and_a_changed_receipt(sqlite_url, key_file, tmp_path):
    with open_api(sqlite_url, key_file=key_file.path) as api:
        api.create()
        reply, _ = ok(api.enrol("p"), 201), ok(api.post("pause", WHY))
        lines, keys, (published,) = bundle_of(api), keys_of(api), ok(api.http.get("/keys"))["keys"]
    other_arm = reply["receipt"].replace(reply["arm"], ({"control", "treatment"} - {reply["arm"]}).pop())
    assert "it was changed" in verdict_on(lines, other_arm, keys=keys).fault
    assert "says something else" in verdict_on(lines, other_arm).fault
    assert verdict_on(lines, f"Kept: {reply['receipt'].strip()} ".replace("\n", "\r\n"), keys=keys).sound
    assert "not by any" in verdict_on(lines, keys=KeyFile(tmp_path / "other").create().public_keys).fault

    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, lines)))
    (tmp_path / "reply.json").write_text(json.dumps(reply), encoding="utf-16")
    done = caraway("verify", "t.jsonl", "--key", published["verifier_key"], "--receipt", "reply.json", cwd=tmp_path)
    assert (done.returncode, "and 1 of receipts" in done.stdout) == (0, True)

    lines[3]["body"]["reason"] = "another story"
    assert verdict_on(rehash(lines)).sound
    assert "not the one that was signed" in verdict_on(lines, keys=keys).fault
    del lines[0]["signature"]
    assert "not signed" in verdict_on(lines, keys=keys).fault


@pytest.mark.parametrize("text", ["", "5f0c", "caraway receipt\n{", '{"id": "p"}', '{"ledger_hash": "ab"}', "a" * 63])
def test_what_is_no_receipt_is_refused(text):
    with pytest.raises(Invalid, match="receipt"):
        read_receipts(text)


def test_the_key_file_is_no_public_key(key_file):
    with pytest.raises(Invalid, match="not the key file"):
        read_keys(key_file.path.read_text())


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [("missing", "cannot be read"), ("damaged", "not a key file"), ("wrong", "no key in"), ("unset", "is not set")],
)
def test_a_bad_key_stops_enrolment_and_nothing_else(sqlite_url, key_file, trouble, cause):
    with open_api(sqlite_url, key_file=key_file.path) as running:
        running.create()
        first, good = ok(running.enrol("p"), 201), key_file.path.read_text()
        key_file.path.unlink()
        if trouble == "wrong":
            key_file.create()
        elif trouble == "damaged":
            key_file.path.write_text(good[:100])
        with open_api(sqlite_url, key_file=None if trouble == "unset" else key_file.path) as restarted:
            assert "cannot enrol" in protect(restarted.service)[-1]
            assert cause in refused(restarted.enrol("q"), 503, "key_unavailable")["detail"]
            refused(running.enrol("q"), 503, "key_unavailable")
            assert "receipt" not in ok(restarted.respond("p", 1), 201)
            assert ok(restarted.post("patients/p/unblinding", WHY))["arm"] == ok(restarted.enrol("p"))["arm"]
            assert verdict_on(bundle_of(restarted), first["receipt"]).sound
            ok(restarted.http.get("/health"))
        key_file.path.write_text(good)
        assert "receipt" in ok(running.enrol("q"), 201)


def test_a_trial_whose_key_is_lost_goes_on_with_a_new_secret(sqlite_url, key_file):
    with open_api(sqlite_url, key_file=key_file.path) as api:
        api.create()
        run(api, patients(design(), 3))
        key_file.path.unlink()
        key_file.create()
        assert "receipt" in ok(api.post("secret", WHY))
        ok(api.enrol("q"), 201)
        ok(api.post("close", WHY))
        verdict = verdict_on(bundle_of(api), keys=keys_of(api))
    assert (verdict.sound, verdict.draws_checked, verdict.draws_unchecked) == (True, False, 3)


def test_a_secret_moved_to_another_trial_does_not_open(keyed, database_url):
    keyed.create(id="u")
    keyed.create()
    with outsider(database_url) as database:
        database.exec_driver_sql("UPDATE trials SET secret = (SELECT secret FROM trials WHERE id = 'u') WHERE id = 't'")
    refused(keyed.enrol("p"), 503, "key_unavailable")


def test_keys_rotate_while_serving_and_old_receipts_still_verify(keyed, database_url, key_file):
    keyed.create()
    before, row = ok(keyed.enrol("p"), 201), stored(database_url)["t"]
    done = caraway("keys", "rotate", database_url=database_url, key_file=str(key_file.path))
    old, new = ok(keyed.http.get("/keys"))["keys"]
    assert (done.returncode, new["verifier_key"] in done.stdout, old["current"], new["current"]) == (
        0,
        True,
        False,
        True,
    )
    assert (row[:8], stored(database_url)["t"][:8]) == (old["id"], new["id"])
    after = ok(keyed.enrol("q"), 201)
    assert read_receipts(after["receipt"])[0].note.signed_by(read_keys(new["public_key"]))
    assert verdict_on(bundle_of(keyed), before["receipt"], after["receipt"], keys=keys_of(keyed)).sound
    assert encrypt_secrets(keyed.service.database, key_file.read()) == []
    assert stat.S_IMODE(key_file.path.stat().st_mode) == 0o600


def test_a_key_file_is_never_overwritten(tmp_path):
    assert caraway("keys", "new", "keys.json", cwd=tmp_path).returncode == 0
    first, again = (tmp_path / "keys.json").read_text(), caraway("keys", "new", "keys.json", cwd=tmp_path)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("keys.json", first)]
