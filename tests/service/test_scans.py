"""Similar ids and progress take short cuts, which must give what a plain pass over the patients gives."""

from contextlib import contextmanager

import numpy as np
import pytest
import sqlalchemy as sa

from caraway.access.tokens import COMMAND_LINE
from caraway.audit.bundle import Bundle
from caraway.design.guards import skeleton
from caraway.ledger.state import replay
from caraway.report.due import Due
from caraway.store.backup import back_up
from caraway.store.chains import LEDGER
from caraway.trials.patients.finding import similar_ids
from caraway.trials.recovery.restoring import restore
from caraway.trials.service import Context
from tests.support.api import design, ok, open_api, refused
from tests.support.clock import clock_off_by

SITES = ["north", "south", "east", "empty"]
WHY = {"reason": "because"}
OUTCOMES = [
    {"name": "relapse", "family": "exponential", "better": "higher", "due_days": 20},
    {"name": "rash", "family": "binomial", "better": "lower"},
]
BODY = design(
    sites=SITES,
    response={"family": "binomial", "better": "higher", "due_days": 20},
    outcomes=OUTCOMES,
    allocation={"rule": "complete"},
)
SPELLINGS = ("A-{:03}", "a{}", "A {}")


def conduct(api, numbers):
    """A day to each patient, with ids that are alike in threes, and all that can befall a patient at random."""
    for number in numbers:
        rng = np.random.default_rng(number)
        patient = SPELLINGS[number % 3].format(number // 3)
        site = rng.choice(SITES[:3])
        with clock_off_by(days=number - 40):
            ok(api.enrol(patient, site), 201)
            if rng.random() < 0.6:
                ok(api.respond(patient, 1), 201)
                if rng.random() < 0.3:
                    ok(api.put(f"patients/{patient}/response", {"value": None, **WHY}))
            if rng.random() < 0.6:
                ok(api.respond(patient, 1, outcome="relapse", event=bool(rng.random() < 0.5)), 201)
            if rng.random() < 0.6:
                ok(api.respond(patient, 1, outcome="rash"), 201)
                if rng.random() < 0.3:
                    ok(api.put(f"patients/{patient}/response", {"outcome": "rash", "value": 0, **WHY}))
            if rng.random() < 0.2:
                ok(api.post(f"patients/{patient}/withdrawal", WHY))
            elif site != "north" and rng.random() < 0.4:
                ok(api.post(f"patients/{patient}/transfer", {"site": "north", **WHY}))


def plain_counts(patients, due, name):
    return {
        "responded": sum(bool(patient.responses_to(name)) for patient in patients),
        "outstanding": sum(patient.is_outstanding(name) for patient in patients),
        "overdue": None if name == "rash" else sum(due.is_overdue(patient, name) for patient in patients),
    }


def assert_tallied(tally, patients, due):
    assert tally["enrolled"] == len(patients)
    assert tally["withdrawn"] == sum(patient.withdrawn for patient in patients)
    assert plain_counts(patients, due, None).items() <= tally.items()
    for name, counts in zip(("relapse", "rash"), tally["outcomes"], strict=True):
        assert plain_counts(patients, due, name).items() <= counts.items()
        assert counts["corrections"] == sum(patient.responses_to(name).corrections for patient in patients)
        assert counts["completeness"] == (counts["responded"] / len(patients) if patients else None)


def assert_as_a_plain_pass(api, at_north):
    """The plain pass is over a fresh replay of the ledger."""
    with api.service.database.connect() as connection:
        state = replay(LEDGER.read(connection, "t", 1, LEDGER.head(connection, "t")[0]))
    state.follow_clock()
    due = Due.of(state)
    by_site = {site: [patient for patient in state.patients if patient.current_site == site] for site in SITES}
    progress = ok(api.get("progress"))
    assert_tallied(progress, state.patients.all, due)
    for site, tally in zip(SITES, progress["sites"], strict=True):
        assert_tallied(tally, by_site[site], due)
    assert_tallied(ok(at_north.get("progress")), by_site["north"], due)
    for typed in (f"a_{number}" for number in range(14)):
        alike = sorted(patient.id for patient in state.patients if skeleton(patient.id) == skeleton(typed))
        assert similar_ids(Context(api.service, COMMAND_LINE, "t"), typed) == alike
        matches = ok(at_north.get("matches", text=typed))["items"]
        assert {match["patient"] for match in matches} == {patient.id for patient in by_site["north"]} & set(alike)
    return progress


@contextmanager
def listening(api, event, listener):
    engine = api.service.database.engine
    sa.event.listen(engine, event, listener)
    yield
    sa.event.remove(engine, event, listener)


def fail(connection):
    raise sa.exc.OperationalError("COMMIT", None, OSError("disk full"))


def test_they_agree_after_transfers_and_a_failed_commit(api):
    with clock_off_by(days=-41):
        api.create(BODY)
        at_north = api.as_role("site", "north")
    conduct(api, range(36))
    before = assert_as_a_plain_pass(api, at_north)
    assert before["overdue"] > 0
    assert before["outcomes"][1]["corrections"] > 0
    waiting = api.items("patients", outstanding=True, outcome="response")[0]["id"]
    with listening(api, "commit", fail):
        refused(api.enrol("A.1", "north"), 503, "unavailable")
        refused(api.respond(waiting, 1), 503, "unavailable")
        refused(api.post(f"patients/{waiting}/transfer", {"site": "empty", **WHY}), 503, "unavailable")
    assert assert_as_a_plain_pass(api, at_north) == before


def test_they_agree_after_a_restore(lite, sqlite_url, tmp_path):
    with clock_off_by(days=-41):
        lite.create(BODY)
    conduct(lite, range(10))
    back_up(sqlite_url, tmp_path / "backup.db")
    conduct(lite, range(10, 24))
    bundle = Bundle.read(lite.get("bundle").content.splitlines())
    with open_api(f"sqlite:///{tmp_path}/backup.db") as restored:
        restore(restored.service, [bundle], [], None, dry_run=False)
        assert assert_as_a_plain_pass(restored, restored.as_role("site", "north"))["enrolled"] == 24


def test_similar_ids_are_looked_up_in_their_index(api):
    api.create(covariates=[])
    ok(api.upload("patient_id,arm\n" + "".join(f"P-{number},control\n" for number in range(500))), 201)
    queries = []
    with listening(api, "before_cursor_execute", lambda *event: queries.append(event[2:4])):
        assert similar_ids(Context(api.service, COMMAND_LINE, "t"), "p007") == ["P-7"]
    [(query, values)] = [(query, values) for query, values in queries if "id_skeleton" in query]
    database = api.service.database
    explain = "EXPLAIN QUERY PLAN" if database.is_sqlite else "EXPLAIN"
    with database.connect() as connection:
        assert "ix_patients_similar_ids" in str(connection.exec_driver_sql(f"{explain} {query}", values).all())


@pytest.mark.parametrize(
    "changes",
    [
        {"response": {"family": "binomial", "better": "higher", "window_days": 30}},
        {"outcomes": OUTCOMES[1:], "allocation": {"outcome": "rash"}},
    ],
)
def test_progress_gives_the_next_look_where_allocation_and_looks_count_different_responses(lite, changes):
    with clock_off_by(days=-40):
        lite.create(max_patients=100, monitoring={"looks": [0.5]}, **changes)
        ok(lite.enrol("first"), 201)
    ok(lite.respond("first", 1), 201)
    assert ok(lite.get("progress"))["next_look"]["information"] == 1
