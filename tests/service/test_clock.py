"""A trial's time never runs backward."""

import gzip
import json
from pathlib import Path

import pandas as pd
import pytest

from tests.support.api import ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.clock import clock_off_by, in_days
from tests.support.kits import ARMS, BODY, deliver, kit_list


@pytest.mark.parametrize("restarted", [False, True])
def test_an_expired_kit_does_not_come_back(api, database_url, restarted, caplog):
    api.create(BODY, sites=None)
    old, fresh = (kit_list(ARMS, 6, days, f"L{days}", in_days(days)) for days in (40, 400))
    ok(api.upload(pd.concat([old, fresh]), "kits"), 201)
    deliver(api, None, [*old.code, *fresh.code[:2]])
    with clock_off_by(days=50):
        ok(api.enrol("p"), 201)
    with open_api(database_url) as other:
        later = other if restarted else api
        refused(later.enrol("q"), 409, "out_of_stock")
        ok(later.respond("p", 1), 201)
        ok(later.post("patients/p/unblinding", {"reason": "Overdose"}))
    times = [entry["time"] for entry in api.items("ledger")]
    assert times == sorted(set(times))
    assert [each.trial for each in caplog.records if "clock is behind" in each.message][:1] == ["t"]
    assert_sound(api)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_report_that_was_read_with_a_cut_off_does_not_change(lite, sqlite_url, restarted):
    lite.create()
    ok(lite.enrol("p"), 201)
    with clock_off_by(days=10):
        read = lite.report(cut_off=in_days(5))
    with open_api(sqlite_url) as other:
        ok((other if restarted else lite).enrol("q"), 201)
    assert lite.report(cut_off=in_days(5)) == read


def test_a_retry_says_that_its_kit_has_expired(lite):
    lite.create(BODY, sites=None)
    ok(lite.upload(kits := kit_list(ARMS, 6, expiry=in_days(40)), "kits"), 201)
    deliver(lite, None, kits.code)
    first = ok(lite.enrol("p"), 201)
    with clock_off_by(days=41):
        assert ok(lite.enrol("p")) == first | {"kit_unusable": "expired"}


def test_verify_refuses_time_that_runs_backward_but_only_notes_it_in_an_earlier_format(lite):
    lite.create()
    ok(lite.enrol("p"), 201)
    released = gzip.decompress((Path(__file__).parents[1] / "releases/0.1.0/blocks.jsonl.gz").read_bytes())
    verdicts = []
    for lines in (bundle_of(lite), list(map(json.loads, released.splitlines()))):
        lines[2]["time"] = "2001-01-01T00:00:00.000000Z"
        verdicts.append(verdict_on(rehash(lines)))
    assert "dated before the entry that it follows" in verdicts[0].fault
    assert (verdicts[1].sound, verdicts[1].clock_set_back) == (True, 1)


def test_a_kit_that_one_worker_has_seen_expire_stays_expired_on_the_others(api, database_url):
    api.create(BODY, sites=None)
    ok(api.upload(kits := kit_list(ARMS, 6, expiry=in_days(40)), "kits"), 201)
    deliver(api, None, kits.code)
    with open_api(database_url) as other:
        ok(other.enrol("p"), 201)
        with clock_off_by(days=50):
            refused(api.enrol("q"), 409, "out_of_stock")
        refused(other.enrol("q"), 409, "out_of_stock")
