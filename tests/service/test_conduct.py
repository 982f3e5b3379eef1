import csv
import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import oracle
from tests.support.api import codes, design, faults, ok, refused
from tests.support.bundles import assert_sound
from tests.support.trials import any_design, categorical, continuous, patients, run

WHY = {"reason": "because"}


def test_corrections_refit_and_leave_allocations_standing(api):
    body = any_design("poisson", burn_in=5)
    api.create(body)
    frame = patients(body, 50)
    replies = run(api, frame)
    before = api.report()
    assert "reason" in faults(api.put("patients/p0/response", {"value": 9}))
    assert ok(api.put("patients/p0/response", {"value": 9, **WHY}))["response"] == {
        "value": 9,
        "exposure": frame.exposure[0],
    }
    assert ok(api.put("patients/p1/response", {"value": None, **WHY}))["response"] is None
    refused(api.put("patients/p1/response", {"value": 1, **WHY}), 409, "no_response")
    corrected = ok(api.put("patients/p2/covariates", {"covariates": {"age": 99}, **WHY}))
    assert (corrected["covariates"]["age"], corrected["covariates_as_randomised"]["age"]) == (99, frame.age[2])
    assert ok(api.enrol("p2", age=frame.age[2], sex=frame.sex[2])) == replies[2]
    refused(api.respond("p0", frame.response[0], exposure=frame.exposure[0]), 409, "response_conflict")
    again = faults(api.upload(frame[["patient_id", "response", "exposure"]], "responses/batch"))
    assert set(again) == {(2, "response"), (3, "response")}
    ok(api.put("patients/p0/response", {"value": 9, **WHY}))
    frame.loc[0, "response"], frame.loc[2, "age"], frame["arm"] = 9, 99, [reply["arm"] for reply in replies]
    report = api.report()
    assert report["ledger_position"] == before["ledger_position"] + 3
    for arm in report["arms"]:
        rows = frame.drop(1).query(f"arm == '{arm['name']}'")
        theirs = oracle.glm(
            oracle.terms(body, rows), rows.response.to_numpy(), "poisson", extra=rows.exposure.to_numpy()
        )
        assert_allclose(oracle.column(arm, "estimate"), theirs.params, atol=1e-7)
    assert api.report(at=before["ledger_position"]) == before
    ok(api.respond("p1", 3), 201)
    assert_sound(api)


def test_an_event_that_was_corrected_away_can_still_happen(api):
    api.create(any_design("exponential"))
    ok(api.enrol("p"), 201)
    for time, event in ((3, False), (12, True)):
        ok(api.respond("p", time, event=event), 201)
    ok(api.put("patients/p/response", {"value": 6, "event": False, **WHY}))
    ok(api.respond("p", 3, event=False))
    ok(api.respond("p", 12, event=True), 201)
    assert ok(api.get("patients/p"))["response"] == {"value": 12, "event": True}
    assert_sound(api)


def test_a_retraction_can_bring_separation_back_but_not_the_burn_in(lite):
    lite.create(covariates=[], burn_in=3)
    ok(
        lite.upload(
            "patient_id,arm,response\n"
            + "".join(f"{arm}{n},{arm},{int(n == 0)}\n" for arm in design()["arms"] for n in range(3))
        ),
        201,
    )
    ok(lite.put("patients/control0/response", {"value": None, **WHY}))
    assert [arm["estimator"] for arm in lite.report()["arms"]] == ["firth", "mle"]
    assert ok(lite.post("patients", {"id": "next"}), 201)["phase"] == "adaptive"


def test_deviations_stay_in_the_analysis_unless_excluded(api):
    api.create(max_patients=40)
    run(api, patients(design(), 40))
    before = api.report()
    assert ok(api.post("patients/p0/withdrawal", WHY))["withdrawn"]
    assert ok(api.post("patients/p1/randomisation-error", WHY))["randomised_in_error"]
    assert api.report()["arms"] == before["arms"]
    by_hand = {"id": "h", "arm": "Treatment", "covariates": {"age": 50, "sex": "male"}, **WHY}
    first = ok(api.post("manual-allocations", by_hand), 201)
    assert (first["number"], first["phase"], first["probabilities"]) == (41, "manual", None)
    assert ok(api.post("manual-allocations", by_hand)) == first
    refused(api.post("manual-allocations", {**by_hand, "arm": "control"}), 409, "patient_conflict")
    assert (api.report()["enrolled"], "deviations" in codes(api.report())) == (41, True)
    assert api.report(exclude="manual")["effects"][0] == pytest.approx(before["effects"][0])
    fewer = api.report(exclude="withdrawn,randomised_in_error")
    assert (fewer["enrolled"], fewer["responded"]) == (39, 38)


def test_the_life_cycle(api):
    api.create()
    first = ok(api.enrol("a"), 201)
    ok(api.enrol("b"), 201)
    assert "reason" in faults(api.post("pause", {"reason": " "}))
    assert ok(api.post("pause", WHY)) == ok(api.post("pause", WHY))
    refused(api.enrol("c"), 409, "trial_paused")
    ok(api.respond("a", 1), 201)
    assert ok(api.post("resume", WHY))["status"] == "open"
    ok(api.enrol("c"), 201)
    ok(api.post("close", WHY))
    assert ok(api.enrol("a")) == first
    ok(api.respond("a", 1))
    for response in (
        api.enrol("d"),
        api.respond("b", 1),
        api.post("resume", WHY),
        api.put("patients/a/response", {"value": 0, **WHY}),
        api.post("amendments", {"max_patients": 9, **WHY}),
    ):
        refused(response, 409, "trial_closed")
    assert ok(api.post("patients/a/unblinding", WHY))["arm"] == first["arm"]
    assert assert_sound(api).draws_checked


@pytest.mark.parametrize("rule", ["softmax", "rsihr", "complete", "blocks", "minimisation", "atkinson"])
@pytest.mark.parametrize("after", [4, 22])
def test_a_dropped_arm_gets_nobody_more(lite, rule, after):
    adaptive = rule in ("softmax", "rsihr")
    body = any_design(
        rule=rule, arms=["a", "b", "c"], **({"burn_in": 5, "allocation": {"gamma": 1}} if adaptive else {})
    )
    lite.create(body)
    frame = patients(body, after + 18)
    run(lite, frame[:after])
    assert ok(lite.post("amendments", {"drop_arms": ["B"], **WHY}), 201)["dropped_arms"] == ["b"]
    replies = run(lite, frame[after:])
    assert {(reply["probabilities"]["b"], reply["design_version"]) for reply in replies} == {(0, 2)}
    assert all(sum(reply["probabilities"].values()) == pytest.approx(1) for reply in replies)
    assert replies[-1]["phase"] != "burn_in"
    report = lite.report()
    assert (report["allocation"]["target"][1], "amended_allocation" in codes(report)) == (0, True)
    refused(lite.post("rerandomisations"), 409, "not_rerandomisable")
    assert_sound(lite)


def test_amendments(api):
    api.create(sites=["north"], max_patients=60, burn_in=5)
    run(api, patients(design(sites=["north"]), 30))
    look = ok(api.post("looks"), 201)
    adding = {"add_sites": ["south"], **WHY}
    assert ok(api.post("amendments", adding), 201) == ok(api.post("amendments", adding))
    assert not codes(api.report()) & {"amended_allocation", "amended_size"}
    amended = ok(api.post("amendments", {"allocation": {"floor": 0.45}, "max_patients": 100, **WHY}), 201)
    assert (amended["design"], amended["design_version"]) == (ok(api.get("")), 3)
    assert min(ok(api.enrol("new", "south"), 201)["probabilities"].values()) >= 0.45
    assert {"amended_allocation", "amended_size"} <= codes(api.report())
    ok(api.respond("new", 1), 201)
    assert (look["information_fraction"], ok(api.post("looks"), 201)["information_fraction"]) == (0.5, 31 / 60)
    for changes, field in [
        ({}, "body"),
        ({"max_patients": 5}, "max_patients"),
        ({"drop_arms": ["control"]}, "drop_arms"),
        ({"drop_arms": ["other"]}, "drop_arms"),
        ({"allocation": {"floor": 0.6}}, "allocation.floor"),
        ({"allocation": {"rule": "blocks"}}, "allocation.rule"),
        ({"blinded": False}, "blinded"),
    ]:
        assert field in faults(api.post("amendments", {**changes, **WHY}))
    assert_sound(api)


def test_the_export_reads_cleanly_and_runs_nothing(api):
    covariates = [continuous("number"), categorical("=level", "-1", "@SUM(A1)")]
    api.create(arms=["+arm", 'b,"c"'], covariates=covariates, response={"family": "poisson", "better": "lower"})
    ids = ["=1+1", "007", "-2+3", "x;=cmd", "Zoë"]
    for index, patient in enumerate(ids):
        ok(api.enrol(patient, **{"number": -1.5 * index, "=level": covariates[1]["levels"][index % 2]}), 201)
    ok(api.respond("007", 3, exposure=0.5), 201)
    text = api.get("export.csv").text
    for delimiter in ",;":
        for cell in (cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row):
            assert not cell.startswith(tuple("=+@-")) or float(cell) < 0
    frame = pd.read_csv(io.StringIO(text), dtype={"patient_id": str})
    assert frame.patient_id.tolist() == ["'=1+1", "007", "'-2+3", "x;'=cmd", "Zoë"]
    assert (frame.number.tolist(), frame.number_.tolist()) == ([0, -1.5, -3, -4.5, -6], [1, 2, 3, 4, 5])
    assert frame[["response", "exposure"]].dropna().to_numpy().tolist() == [[3, 0.5]]
