import gzip
import json
from pathlib import Path

import pytest
import sqlalchemy as sa

from caraway import __version__
from caraway.audit.verify import verify
from caraway.store.keys import KeyFile
from caraway.store.migrate import migrate
from caraway.trials.operation.keys import protect
from tests.support.api import Api, ok, open_api
from tests.support.bundles import assert_sound, bundle_of, verdict_on
from tests.support.console import Browser
from tests.support.databases import outsider

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json.gz"))
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def unpacked(path):
    return gzip.decompress(path.read_bytes())


def test_this_release_has_left_its_files():
    assert __version__ in [release.name for release in RELEASES]


@every_release
def test_its_bundles_verify(release):
    for trial, expected in json.loads(unpacked(release / "expected.json.gz")).items():
        verdict = verify(unpacked(release / f"{trial}.jsonl.gz").splitlines(), [expected["head"]])
        assert verdict.sound, verdict.fault


def copy_to_postgresql(source_url, url):
    """The same rows under the same revision, as that release would have left them there."""
    with outsider(source_url) as source:
        migrate(url, source.exec_driver_sql("SELECT version_num FROM alembic_version").scalar())
        (stored := sa.MetaData()).reflect(source)
        with outsider(url, may_write=True) as target:
            for table in stored.sorted_tables:
                if table.name not in ("alembic_version", "heartbeat") and (
                    rows := source.execute(table.select()).mappings().all()
                ):
                    target.execute(table.insert(), rows)


@pytest.fixture
def stored(release, database_url, sqlite_url, tmp_path):
    (tmp_path / "caraway.db").write_bytes(unpacked(release / "database.sqlite.gz"))
    if database_url != sqlite_url:
        copy_to_postgresql(sqlite_url, database_url)
    return database_url


@every_release
def test_its_database_opens_whole_and_its_trials_go_on(release, stored):
    with open_api(stored) as admin:
        for admin.trial, expected in json.loads(unpacked(release / "expected.json.gz")).items():
            api = Api(admin.http, expected["token"], admin.trial)
            for then, now in zip(expected["patients"], api.items("patients"), strict=True):
                then.pop("overdue", None)  # it changes with the calendar
                assert then.items() <= now.items()
            assert api.items("ledger")[-1]["hash"] == expected["head"]
            assert api.report()["enrolled"] == len(expected["patients"])
            entries = api.items("ledger")
            assert ok(api.get(""))["monitoring"] == entries[0]["body"]["design"]["monitoring"]
            for look in (entry["body"] for entry in entries if entry["kind"] == "look"):
                assert look.items() <= ok(api.get(f"looks/{look['number']}")).items()
                ok(api.post("looks", {"final": True}), 201)
            if stored.startswith("sqlite"):  # the plots are slow, and the database plays no part in them
                assert api.get("report.html").status_code == 200
            if ok(api.get("progress"))["status"] == "open":
                assert ok(admin.enrol("next", age=50, sex="male"), 201)["probabilities"] == pytest.approx(
                    expected["probabilities"]
                )
                is_censored = entries[0]["body"]["design"]["response"]["family"] == "exponential"
                ok(admin.respond("next", 1, **({"event": True} if is_censored else {})), 201)
            assert_sound(api)


@every_release
def test_its_trials_take_a_key_file_and_the_later_kinds_of_entry(release, stored, tmp_path):
    keys = KeyFile(tmp_path / "keys.json").create().public_keys
    with open_api(stored, key_file=tmp_path / "keys.json") as api:
        assert "Encrypted the secrets" in protect(api.service)[0]
        for api.trial, expected in json.loads(unpacked(release / "expected.json.gz")).items():
            receipts = [expected["head"]]
            if ok(api.get("progress"))["status"] == "open":
                first = ok(api.enrol("next", age=50, sex="male"), 201)
                assert first["probabilities"] == pytest.approx(expected["probabilities"])
                ok(api.post("secret", {"reason": "Old backups hold the first"}))
                receipts += [first["receipt"], ok(api.enrol("later", age=50, sex="male"), 201)["receipt"]]
                ok(api.post("close", {"reason": "Done"}))
            lines = bundle_of(api)
            verdict = verdict_on(lines, *receipts, keys=keys)
            assert (verdict.fault, verdict.draws_checked, verdict.signatures_checked) == (None, True, len(receipts))
            assert lines[0]["caraway_bundle"] == max(lines[1]["body"]["format"], 2)


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)
def test_its_key_file_accounts_and_receipts_still_work(release, database_url, sqlite_url, tmp_path):
    expected = json.loads(unpacked(release / "protected.json.gz"))
    (tmp_path / "caraway.db").write_bytes(unpacked(release / "protected.sqlite.gz"))
    (keys := tmp_path / "keys.json").write_text(expected["keys"])
    if database_url != sqlite_url:
        copy_to_postgresql(sqlite_url, database_url)
    with open_api(database_url, key_file=keys) as api:
        (nurse := Browser(api)).sign_in("nurse@example.org")
        assert nurse.is_in
        receipts = expected["receipt"], ok(api.enrol("next"), 201)["receipt"]
        ok(api.post("close", {"reason": "Done"}))
        verdict = verdict_on(bundle_of(api), *receipts, keys=KeyFile(keys).read().public_keys)
        assert (verdict.fault, verdict.draws_checked, verdict.entries_lost) == (None, True, 1)


@every_release
def test_its_patients_can_be_unblinded_by_id_and_by_kit_at_their_present_site(release, stored):
    with open_api(stored) as api:
        for api.trial, expected in json.loads(unpacked(release / "expected.json.gz")).items():
            for patient in expected["patients"][:3]:
                nurse = api.as_role("site", patient["site"])
                for path in (f"patients/{patient['id']}", *(f"kits/{code}" for code in patient.get("kits", ()))):
                    assert ok(nurse.post(f"{path}/unblinding", {"reason": "Simulated"}))["arm"] == patient["arm"]
