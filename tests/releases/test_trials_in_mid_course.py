"""An earlier release and this one take the same database, and are sent the same next patients and responses."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from caraway.stats.allocation.rules import RULES
from caraway.store.backup import back_up
from tests.releases.test_releases import copy_to_postgresql, unpacked
from tests.support.api import design, ok, open_api
from tests.support.bundles import bundle_of, verdict_on
from tests.support.kits import kit_list, stock_up
from tests.support.releases import earlier_server
from tests.support.trials import any_design, patients, run

WHY = {"reason": "Simulated"}
THREE_ARMS = ["control", "low", "high"]
NEXT_PATIENTS = 12


class Course(NamedTuple):
    #: As the earlier release left it, before the next patients came.
    database: Path
    designs: dict
    allocations: dict


def further_designs(version):
    """The rules and settings that no running trial in the release's files has. Some read differently in a new trial."""
    designs = {
        "complete": design(allocation={"rule": "complete", "weights": [1, 2]}),
        "large-blocks": design(allocation={"rule": "blocks", "weights": [3, 3], "factors": []}),
        "unequal": design(arms=THREE_ARMS, allocation={"rule": "minimisation", "weights": [2, 1, 1]}),
        "ratio": any_design("gamma", rule="ratio", burn_in=4),
        "neyman": any_design("poisson", rule="neyman", allocation={"gamma": 2}, burn_in=4),
        "dropped": any_design("exponential", rule="rsihr", arms=THREE_ARMS, burn_in=4),
    }
    if version != "0.1.0":
        designs["kits"] = any_design(arms=THREE_ARMS, allocation={"control_share": 0.4}, kits={}, burn_in=4)
        scale = {"family": "ordinal", "better": "lower", "levels": list(range(7))}
        designs["levels"] = design(response=scale, burn_in=4)
    return designs


def begin(api, name, body):
    api.create(body, id=name)
    if "kits" in body:
        stock_up(api, kit_list(body["arms"], 30), [None], 30)
    frame = simulated_patients(body, 35, seed=1)
    ok(api.upload(frame[:30]), 201)
    run(api, frame[30:], delay=1)
    if name == "dropped":
        ok(api.post("amendments", {"drop_arms": ["low"], **WHY}), 201)


def simulated_patients(body, count, seed):
    frame = patients(body, count, seed)
    return frame.assign(patient_id=f"s{seed}-" + frame.patient_id)


def go_on(api, body):
    """What the ledger says of the next allocations, with the draws and kits."""
    run(api, simulated_patients(body, NEXT_PATIENTS, seed=2), delay=1)
    allocations = [entry["body"] for entry in api.items("ledger") if entry["kind"] == "allocation"]
    # A fit may differ in its last digits. The probabilities show that it is the same, and `verify` checks it.
    return [{name: each[name] for name in each.keys() - {"software", "fit"}} for each in allocations[-NEXT_PATIENTS:]]


@pytest.fixture(scope="package")
def course(version, checkout, tmp_path_factory):
    folder = tmp_path_factory.mktemp(version)
    release = Path(__file__).parent / version
    (folder / "live.db").write_bytes(unpacked(release / "database.sqlite.gz"))
    url = f"sqlite:///{folder}/live.db"
    with earlier_server(checkout, url, folder) as old:
        assert ok(old.get("/health"))["version"] == version
        further = further_designs(version)
        for name, body in further.items():
            begin(old, name, body)
        designs = {}
        for old.trial in [*json.loads(unpacked(release / "expected.json.gz")), *further]:
            if ok(old.get("progress"))["status"] == "open":
                designs[old.trial] = ok(old.get(""))
        back_up(url, folder / "left.db")
        allocations = {}
        for old.trial, body in designs.items():
            allocations[old.trial] = go_on(old, body)
    return Course(folder / "left.db", designs, allocations)


def test_they_allocate_as_the_earlier_release_would_have(course, database_url, sqlite_url, tmp_path):
    shutil.copy(course.database, tmp_path / "caraway.db")
    if database_url != sqlite_url:
        copy_to_postgresql(sqlite_url, database_url)
    with open_api(database_url) as api:
        for api.trial, body in course.designs.items():
            for then, now in zip(course.allocations[api.trial], go_on(api, body), strict=True):
                probabilities = pytest.approx(then["probabilities"], abs=1e-9)
                assert now == then | {"probabilities": probabilities}, api.trial
            ok(api.post("close", WHY))
            verdict = verdict_on(bundle_of(api))
            assert (verdict.fault, verdict.draws_checked) == (None, True), api.trial


def test_every_rule_of_that_release_is_tried_beyond_its_start(version, course):
    rules = {
        body["allocation"]["rule"]
        for trial, body in course.designs.items()
        if course.allocations[trial][-1]["phase"] in ("adaptive", "fixed")
    }
    since_the_first = {"thompson", "urn"} if version == "0.1.0" else set()
    assert rules == set(RULES) - since_the_first
