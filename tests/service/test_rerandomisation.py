import threading
from concurrent.futures import ThreadPoolExecutor
from math import comb

import numpy as np
import pytest

from caraway.ledger.entry import Entry
from caraway.simulation import rerandomisation
from caraway.simulation.rerandomisation import Recording, run_test
from caraway.trials.results import rerandomisation as use_case
from tests.support.api import design, faults, ok, refused
from tests.support.trials import any_design, patients, run


def recording_of(api):
    return Recording.of(Entry.from_json(entry) for entry in api.items("ledger"))


@pytest.mark.parametrize("rule", ["softmax", "blocks"])
def test_the_trials_own_draws_give_back_its_own_arms(lite, rule):
    body = any_design("exponential", rule=rule, **({"burn_in": 5} if rule == "softmax" else {}))
    lite.create(body)
    frame = patients(body, 60)
    run(lite, frame[:40], delay=4)
    censored = frame[:36].query("event == 0")
    ok(lite.upload(censored[1:].assign(response=9)[["patient_id", "response", "event"]], "responses/batch"), 201)
    ok(lite.respond(censored.patient_id.iloc[0], 20, event=True), 201)
    run(lite, frame[40:], delay=2)
    bodies = [entry["body"] for entry in lite.items("ledger") if entry["kind"] == "allocation"]
    draws = np.array([[each["draw"], each.get("block_draw", 0)] for each in bodies]).T
    again = recording_of(lite).rerun(np.stack([1 - draws / 2 - 1e-9, draws]))
    assert again.arm[1].tolist() == [body["arms"].index(each["arm"]) for each in bodies] != again.arm[0].tolist()


def test_one_block_gives_fishers_exact_test(lite):
    lite.create(covariates=[], allocation={"rule": "blocks", "block_sizes": [8]})
    for index in range(8):
        ok(lite.respond(str(index), ok(lite.post("patients", {"id": str(index)}), 201)["arm"] == "treatment"), 201)
    assert run_test(recording_of(lite), 4000, seed=0)[1][0] == pytest.approx(2 / comb(8, 4), abs=0.008)


def test_the_route_records_its_seed_and_holds_up_no_enrolment(api, monkeypatch):
    api.create(burn_in=5)
    run(api, patients(design(), 40))
    started, enrolled, executor = threading.Event(), threading.Event(), use_case.ProcessPoolExecutor

    def held_back(*arguments):
        started.set()
        assert enrolled.wait(60)
        return executor(*arguments)

    monkeypatch.setattr(use_case, "ProcessPoolExecutor", held_back)
    z, p = run_test(recording_of(api), 99, seed=5)
    with ThreadPoolExecutor(1) as pool:
        test = pool.submit(api.post, "rerandomisations", {"replicates": 99, "seed": 5})
        assert started.wait(60)
        ok(api.enrol("meanwhile"), 201)
        refused(api.post("rerandomisations"), 503, "busy")
        enrolled.set()
    result = ok(test.result(), 201)
    assert (result["seed"], result["data_position"], result["ledger_position"]) == (5, 81, 83)
    found = result["comparisons"][0]
    assert [found["z"], found["p_value"], found["mc_error"]] == pytest.approx(
        [z[0], p[0], np.sqrt(p[0] * (1 - p[0]) / 99)]
    )
    assert api.items("rerandomisations") == [result]


def test_it_refuses_what_it_cannot_do_and_says_why(lite, monkeypatch):
    lite.create()
    assert "no responses" in refused(lite.post("rerandomisations"), 409, "not_rerandomisable")["detail"]
    ok(lite.upload(patients(design(), 10)), 201)
    assert "imported" in refused(lite.post("rerandomisations"), 409, "not_rerandomisable")["detail"]
    lite.create(id="u")
    run(lite, patients(design(), 10))
    assert "replicates" in faults(lite.post("rerandomisations", {"replicates": 10**6}))
    monkeypatch.setattr(rerandomisation, "MAX_WORK", 1e5)
    assert "a trial of this size" in faults(lite.post("rerandomisations"))["replicates"]
