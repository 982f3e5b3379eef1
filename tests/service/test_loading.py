"""A trial's state in memory: however it was reached, it is what the ledger adds up to."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import pytest
import sqlalchemy as sa
from numpy.testing import assert_allclose, assert_array_equal

from caraway.design import Design
from caraway.ledger.entry import FORMAT, Entry
from caraway.ledger.state import TrialState, begin, replay
from caraway.stats.allocation.rules import RULES
from caraway.store.chains import LEDGER
from tests.support.api import Api, design, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.databases import outsider
from tests.support.trials import ADAPTIVE, any_design, patients, run

WHY = {"reason": "because"}


@contextmanager
def failing_commits(api):
    def fail(connection):
        raise sa.exc.OperationalError("COMMIT", None, OSError("disk full"))

    sa.event.listen(api.service.database.engine, "commit", fail)
    try:
        yield
    finally:
        sa.event.remove(api.service.database.engine, "commit", fail)


def conduct(api, rule):
    """Every kind of entry that changes what allocation sees, in the burn-in and after it."""
    lagging = (
        {"update_every": 3} if "update_every" in Design.parse(any_design(rule=rule)).allocation.model_dump() else {}
    )
    settings = {"allocation": lagging, "burn_in": 4} if rule in ADAPTIVE else {}
    arms = ["a", "b"] if rule == "probit" else ["a", "b", "c"]
    family, size = ("binomial", {}) if rule == "urn" else ("exponential", {"monitoring": {"max_events": 90}})
    body = any_design(family, rule=rule, arms=arms, **size, **settings)
    frame = patients(body, 44)
    api.create(body)
    ok(api.upload(frame[:4]), 201)
    ok(api.upload(frame[4:7].assign(event=0) if "event" in frame else frame[4:7]), 201)
    for start in (7, 25):
        run(api, frame[start : start + 14], delay=3)
        ok(
            api.upload(frame[start + 11 : start + 13].filter(["patient_id", "response", "event"]), "responses/batch"),
            201,
        )
        if "event" in frame:
            ok(api.respond("p5", 5 + start, event=False), 201)
        ok(api.put(f"patients/p{start}/response", {"value": abs(1 - frame.response[start]), **WHY}))
        ok(api.put(f"patients/p{start + 1}/response", {"value": None, **WHY}))
        ok(api.put(f"patients/p{start + 13}/covariates", {"covariates": {"age": 33.5, "sex": "male"}, **WHY}))
        ok(api.post(f"patients/p{start}/withdrawal", WHY))
        by_hand = {"id": f"h{start}", "arm": "b", "covariates": {"age": 44, "sex": "male"}}
        ok(api.post("manual-allocations", {**by_hand, **WHY}), 201)
        ok(api.post("amendments", {"max_patients": 100 + start, "drop_arms": arms[2:] * (start == 25), **WHY}), 201)
        ok(api.post("secret", WHY))
        run(api, frame[start + 14 : start + 18])
    ok(api.post("looks"), 201)


def assert_same(ours, theirs):
    for part in ("head", "format", "steering", "monitoring", "recovery"):
        assert getattr(ours, part) == getattr(theirs, part)
    assert (ours.conduct.commitments, ours.conduct.amendments) == (
        theirs.conduct.commitments,
        theirs.conduct.amendments,
    )
    assert ours.patients.all == theirs.patients.all
    for name in ("phases", "responded", "marked"):
        assert getattr(ours.patients, name) == getattr(theirs.patients, name)
    one = ours.caught_up_randomiser()
    other = theirs.caught_up_randomiser()
    for name in ("x", "levels", "arm", "chance", "y", "extra", "responded"):
        assert_array_equal(getattr(one.cohort, name), getattr(other.cohort, name))
    for name in ("enrolled", "allocated", "responded"):
        assert_array_equal(getattr(one, name), getattr(other, name))
    assert_array_equal(one.fit.coefficients, other.fit.coefficients)
    for sex in ("female", "male"):
        assert_allclose(*(each.next_probabilities({"age": 61, "sex": sex}, None)[0] for each in (ours, theirs)))


def entries_of(api):
    return [Entry.from_json(each) for each in api.items("ledger")]


@pytest.mark.parametrize("rule", RULES)
def test_a_load_in_one_sweep_gives_what_entry_by_entry_does_at_every_position(lite, rule):
    conduct(lite, rule)
    entries = entries_of(lite)
    stepwise = begin(entries[0])
    for entry in entries[1:]:
        stepwise.apply(entry)
        assert_same(stepwise, replay(entries[: entry.position]))


class Stumbling(Api):
    """Sends each write first to a service whose commit fails, and checks that it left no trace."""

    def request(self, method, path, json=None, **options):
        if method != "GET" and not path.startswith("/"):
            with failing_commits(self):
                refused(super().request(method, path, json, **options), 503, "unavailable")
            assert_same(self.service.cache._slots["t"].state, replay(entries_of(self)))
        with mock.patch.object(TrialState, "apply", side_effect=AssertionError("the ledger was read again")):
            return super().request(method, path, json, **options)


@pytest.mark.parametrize("rule", ["softmax", "blocks"])
def test_a_failed_commit_is_undone_in_memory_without_reading_the_ledger_again(lite, rule):
    conduct(Stumbling(lite.http), rule)
    ok(lite.post("close", WHY))
    assert assert_sound(lite).draws_checked


def test_a_commit_that_only_seemed_to_fail_is_found_by_the_retry(api):
    api.create()
    commit = sa.Connection.commit

    def answer_lost(connection):
        commit(connection)
        raise sa.exc.OperationalError("COMMIT", None, OSError("connection reset"))

    with mock.patch.object(sa.Connection, "commit", answer_lost):
        refused(api.enrol("p"), 503, "unavailable")
    assert ok(api.enrol("p"), 200)["ledger_hash"] == api.items("ledger")[1]["hash"]


def test_a_repeated_write_is_acknowledged_only_after_a_commit_that_wrote_something(api):
    api.create()
    token = api.as_role("monitor").token_id
    writes = [
        lambda: api.enrol("p"),
        lambda: api.respond("p", 1),
        lambda: api.upload(b"patient_id,response\np,1\n", "responses/batch"),
        lambda: api.post("pause", WHY),
        lambda: api.post("amendments", {"max_patients": 9, **WHY}),
        lambda: api.request("DELETE", f"/v1/tokens/{token}"),
    ]
    with outsider(api.service.database.url.render_as_string(hide_password=False), may_write=True) as database:
        for write in writes:
            assert write().is_success
            database.exec_driver_sql("UPDATE heartbeat SET time = NULL")
            assert write().is_success
            assert database.exec_driver_sql("SELECT time FROM heartbeat").scalar()


def test_requests_wait_for_a_load_however_long_it_takes_and_other_trials_go_on(lite, sqlite_url):
    lite.create(id="other")
    lite.create()
    run(lite, patients(design(), 3))
    began, may_end, read = threading.Event(), threading.Event(), LEDGER.read

    def slowly(connection, trial, first, last):
        if trial == "t" and first > 1:
            began.set()
            assert may_end.wait(60)
        return read(connection, trial, first, last)

    with open_api(sqlite_url) as api, mock.patch.object(LEDGER, "read", slowly), ThreadPoolExecutor() as pool:
        api.service.cache._patience = 0.2
        first = pool.submit(api.enrol, "first")
        assert began.wait(60)
        second = pool.submit(api.get, "progress")
        ok(Api(api.http, trial="other").enrol("p"), 201)
        with pytest.raises(TimeoutError):
            second.result(1)
        api.service.cache._patience = 60
        may_end.set()
        assert (first.result().status_code, second.result().status_code) == (201, 200)


@pytest.mark.parametrize("position", [1, 2, 7])
@pytest.mark.parametrize("column", ["actor", "body", "time", "salt", "kind"])
def test_damage_anywhere_in_the_chain_is_noticed_by_a_load(lite, sqlite_url, position, column):
    lite.create()
    run(lite, patients(design(), 3))
    with outsider(sqlite_url) as database:
        database.exec_driver_sql("DROP TRIGGER ledger_no_update")
        database.exec_driver_sql(f"UPDATE ledger SET {column} = {column} || ' ' WHERE position = {position}")
    with open_api(sqlite_url) as restarted:
        assert f"entry {position}." in refused(restarted.enrol("next"), 500, "ledger_damaged")["detail"]


LATER = {
    "format": (0, lambda entry: entry["body"].update(format=FORMAT + 1)),
    "kind": (1, lambda entry: entry.update(kind="kit_shipped")),
    "field": (1, lambda entry: entry["body"].update(cluster="ward 3")),
}


@pytest.mark.parametrize("what", LATER)
def test_what_a_later_release_wrote_is_refused_by_the_service_and_by_verify(lite, sqlite_url, what):
    lite.create()
    ok(lite.enrol("p"), 201)
    lines, (index, change) = bundle_of(lite), LATER[what]
    change(lines[1 + index])
    assert "later release" in verdict_on(rehash(lines)).fault
    with outsider(sqlite_url, may_write=True) as database:
        database.exec_driver_sql("DROP TRIGGER ledger_no_delete")
        database.exec_driver_sql("DELETE FROM ledger")
        for line in lines[1:3]:
            LEDGER.append(database, Entry.from_json(line))
    for response in (lite.enrol("q"), lite.respond("p", 1), lite.get("report")):
        assert "later release" in refused(response, 409, "unknown_format")["detail"]


def test_a_bundle_names_a_format_that_has_all_its_entries(lite):
    lite.create()
    header, *rest = bundle_of(lite)
    assert header["caraway_bundle"] == rest[0]["body"]["format"] == FORMAT
    assert "later format" in verdict_on([{**header, "caraway_bundle": 1}, *rest]).fault
    assert "later release" in verdict_on([{**header, "caraway_bundle": FORMAT + 1}, *rest]).fault
