from concurrent.futures import ThreadPoolExecutor

import pytest

from caraway.ledger.draw import new_secret
from tests.support.api import codes, design, faults, ok, open_api, refused
from tests.support.trials import any_design, categorical, continuous, patients, run


def test_a_retry_gets_the_first_answer(api):
    api.create(sites=["North", "South"])
    first = ok(api.enrol(" Ab-1 ", "north ", sex=" MALE", age=40), 201)
    assert (first["id"], first["number"], first["site"], first["phase"]) == ("Ab-1", 1, "North", "burn_in")
    ok(api.respond("ab-1", 1), 201)
    assert ok(api.enrol("AB-1", "North", age=40.0, sex="male")) == first
    for other in (api.enrol("ab-1", "South", age=40, sex="male"), api.enrol("ab-1", "North", age=41, sex="male")):
        refused(other, 409, "patient_conflict")
        assert not any(secret in other.text for secret in (first["arm"], "North", "male", first["ledger_hash"]))
    assert len(api.items("patients")) == 1


@pytest.mark.parametrize(
    ("covariates", "field", "allowed"),
    [
        ({"age": 40}, "sex", "female, male"),
        ({"age": None, "sex": "male"}, "age", "required"),
        ({"age": 40, "sex": "unknown"}, "sex", "female, male"),
        ({"age": 121.5, "sex": "male"}, "age", "at most 120"),
        ({"age": "40", "sex": "male"}, "age", "number"),
        ({"age": True, "sex": "male"}, "age", "number"),
        ({"age": 10**400, "sex": "male"}, "age", "number"),
        ({"age": 40, "sex": ["male"]}, "sex", "female, male"),
        ({"age": 40, "sex": "male", "weight": 70}, "weight", "age, sex"),
    ],
)
def test_bad_covariates_enrol_nobody_and_are_not_echoed(lite, covariates, field, allowed):
    lite.create()
    response = lite.enrol("p", **covariates)
    assert allowed in faults(response)[f"covariates.{field}"]
    assert "121.5" not in response.text
    assert lite.report()["ledger_position"] == 1


def test_zero_and_false_are_values(api):
    api.create(covariates=[continuous("dose"), categorical("smoker", "no", "yes"), categorical("stage", 0, 1, 2)])
    ok(api.enrol("p", dose=0, smoker=False, stage=0), 201)
    ok(api.respond("p", False), 201)
    patient = ok(api.get("patients/p"))
    assert (patient["covariates"], patient["response"]) == ({"dose": 0, "smoker": "no", "stage": "0"}, {"value": 0})


def test_each_trial_gets_a_secret_of_its_own():
    assert len({new_secret() for _ in range(3)}) == 3
    assert len(new_secret()) == 32


def test_a_site_is_needed_exactly_when_the_design_has_sites(lite):
    lite.create()
    assert "no sites" in faults(lite.enrol("p", "north"))["site"]
    lite.create(id="u", sites=["north"])
    assert "north" in faults(lite.enrol("p"))["site"]


def test_ids_are_text(api):
    api.create()
    for number, (patient, path) in enumerate(
        [("007", "007"), ("7", "7"), ("01/002", "01%2F002"), ("É'; --", "é'; --")], 1
    ):
        ok(api.enrol(patient), 201)
        assert ok(api.get(f"patients/{path}"))["number"] == number
    for bad in ("", " ", "a\0b", "..", "a/../b", "x" * 101):
        assert "id" in faults(api.enrol(bad))
    refused(api.get("patients/nobody"), 404, "patient_not_found")


def test_lists_are_paged(api):
    api.create()
    ids = [reply["id"] for reply in run(api, patients(design(), 7), delay=2)]
    assert [patient["id"] for patient in api.items("patients", limit=3)] == ids
    assert [patient["id"] for patient in api.items("patients", limit=1, outstanding=True)] == ids[-2:]
    assert [entry["position"] for entry in api.items("ledger", limit=4)] == list(range(1, 14))
    assert ok(api.get("patients", limit=7))["next"] is None
    assert "after" in faults(api.get("patients", after="?"))


def test_the_burn_in_counts_responses_and_not_patients(api):
    api.create(covariates=[], burn_in=3)
    replies = [ok(api.post("patients", {"id": f"p{index}"}), 201) for index in range(10)]
    assert sorted(reply["arm"] for reply in replies[:6]) == ["control"] * 3 + ["treatment"] * 3
    for reply in reversed(replies[:6]):
        assert ok(api.post("probabilities", {}))["phase"] == "burn_in"
        ok(api.respond(reply["id"], reply["arm"] == "treatment"), 201)
    reply = ok(api.post("patients", {"id": "next"}), 201)
    # Firth's odds are 1/7 and 7.
    assert (reply["phase"], reply["probabilities"]["treatment"]) == ("adaptive", pytest.approx(0.2 + 0.6 * 49 / 50))


def test_probabilities_are_what_the_next_patient_gets_and_change_nothing(api):
    api.create()
    ok(api.upload(patients(design(), 80)), 201)
    asked = ok(api.post("probabilities", {"covariates": {"age": 61, "sex": "male"}}))
    reply = ok(api.enrol("next", age=61, sex="male"), 201)
    assert reply["probabilities"] == asked["probabilities"] == pytest.approx(asked["target"])
    assert (reply["number"], reply["ledger_position"]) == (81, 3)


def test_a_level_unseen_in_one_arm_gives_equal_probabilities(api):
    api.create(burn_in=5)
    frame = patients(design(), 80)
    ok(api.upload(frame[(frame.arm == "control") | (frame.sex == "female")]), 201)
    man, woman = ok(api.enrol("m", age=50, sex="male"), 201), ok(api.enrol("w", age=50, sex="female"), 201)
    assert (man["phase"], man["probabilities"]) == ("fallback", {"control": 0.5, "treatment": 0.5})
    assert woman["phase"] == "adaptive"
    report = api.report()
    assert [each["estimate"] is None for each in report["arms"][1]["coefficients"]] == [False, False, True]
    assert {"unidentified", "fallback"} <= codes(report)


def test_a_response_is_safe_to_retry_and_cannot_be_overwritten(api):
    api.create()
    ok(api.enrol("p"), 201)
    assert "0 or 1" in faults(api.respond("p", 2))["value"]
    assert "not used" in faults(api.respond("p", 1, exposure=2))["exposure"]
    refused(api.respond("q", 1), 404, "patient_not_found")
    first = ok(api.respond("p", 1), 201)
    assert ok(api.respond("P", True)) == first
    refused(api.respond("p", 0), 409, "response_conflict")
    assert api.report()["ledger_position"] == first["ledger_position"]


def test_a_censored_time_may_be_followed_up(api):
    api.create(any_design("exponential", covariates=[]))
    arm = ok(api.post("patients", {"id": "p"}), 201)["arm"]
    assert "missing_follow_up" in codes(api.report())
    assert "event" in faults(api.respond("p", 10))
    early = ok(api.respond("p", 10, event=False), 201)
    ok(api.respond("p", 30, event=0), 201)
    refused(api.respond("p", 20, event=True), 409, "response_conflict")
    ok(api.respond("p", 30, event=True), 201)
    assert ok(api.respond("p", 10, event=False)) == early
    refused(api.respond("p", 40, event=False), 409, "response_conflict")
    report = api.report()
    fitted = next(each for each in report["arms"] if each["name"] == arm)
    assert (report["responded"], fitted["coefficients"][0]["estimate"]) == (1, pytest.approx(3.4011974))  # log 30
    assert "missing_follow_up" not in codes(report)


def test_allocation_moves_to_a_new_fit_only_every_so_many_responses(api, database_url):
    body = any_design("gaussian", allocation={"update_every": 4}, burn_in=5)
    api.create(body)
    frame = patients(body, 49)
    ok(api.upload(frame[:40]), 201)
    seen = []
    for index in range(40, 49):
        seen.append(ok(api.post("probabilities", {"covariates": {"age": 50, "sex": "male"}})))
        run(api, frame[index : index + 1])
    used = [each["probabilities"]["control"] for each in seen]
    assert [used.index(value) for value in used] == [0, 0, 0, 0, 4, 4, 4, 4, 8]
    assert len({each["target"]["control"] for each in seen}) == 9
    with open_api(database_url) as restarted:
        again = ok(restarted.post("probabilities", {"covariates": {"age": 50, "sex": "male"}}))
    assert again["probabilities"]["control"] == used[8]


def test_two_services_racing_enrol_each_patient_once_and_stop_at_the_limit(api, database_url):
    api.create(max_patients=25)
    with open_api(database_url) as other, ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda index: (api, other)[index % 2].enrol(f"p{index // 4}"), range(120)))
    assert sorted(reply.status_code for reply in replies) == [200] * 75 + [201] * 25 + [409] * 20
    answers = {reply.text for reply in replies if reply.status_code != 409}
    assert len(answers) == 25
    assert [patient["number"] for patient in api.items("patients")] == list(range(1, 26))
    refused(api.enrol("late"), 409, "trial_full")
