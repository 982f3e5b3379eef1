import pytest

from tests.support.api import codes, design, ok, refused
from tests.support.trials import any_design, patients


def test_looks_spend_alpha_freeze_the_report_and_stop_nothing(api):
    body = design(max_patients=200, monitoring={"alpha": 0.09}, response={"family": "binomial", "better": "lower"})
    frame, looks = patients(body, 200, effect=1.2), []
    api.create(body)
    refused(api.post("looks", {}), 409, "no_new_information")
    for part in (frame[:80], frame[80:130], frame[130:]):
        ok(api.upload(part), 201)
        api.report()
        looks.append(ok(api.post("looks"), 201))
        refused(api.post("looks", {}), 409, "looks_finished" if looks[-1]["final"] else "no_new_information")
    assert [look["information_fraction"] for look in looks] == [0.4, 0.65, 1]
    assert [look["boundary"] for look in looks] == pytest.approx([2.9623919, 2.2442359, 1.7391729], abs=1e-6)
    assert api.items("looks", limit=2) == looks
    assert looks[-1]["comparisons"][0]["decision"] == "arm_worse"
    frozen = ok(api.get("looks/1"))["report"]
    assert frozen == api.report(at=looks[0]["ledger_position"])
    assert frozen["comparisons"][0]["z"] == looks[0]["comparisons"][0]["z"]
    assert ok(api.get("progress"))["status"] == "open"
    refused(api.get("looks/4"), 404, "look_not_found")


def test_alpha_is_split_over_comparisons_and_a_final_look_needs_no_new_response(lite):
    body = design(arms=["a", "b", "c"], max_patients=300, monitoring={"statistic": "wald"})
    lite.create(body)
    frame = patients(body, 150, effect=2)
    ok(lite.upload(frame[frame.arm != "c"]), 201)
    first = ok(lite.post("looks", {}), 201)
    assert [each["decision"] for each in first["comparisons"]] == ["arm_better", "not_estimable"]
    assert first["comparisons"][0]["z"] == lite.report()["effects"][0]["wald_z"]
    assert ok(lite.post("looks", {"final": True}), 201)["boundary"] == pytest.approx(2.241403, abs=1e-6)  # p = 0.025


def test_censored_times_count_events_and_may_overrun(lite):
    body = any_design("exponential", max_patients=500)
    frame = patients(body, 120, effect=0)
    lite.create(body)
    ok(lite.upload(frame), 201)
    assert "max_events" in refused(lite.post("looks", {}), 409, "look_not_planned")["detail"]
    lite.create(body, id="u", monitoring={"max_events": 60})
    ok(lite.upload(frame[:40]), 201)
    first = ok(lite.post("looks", {}), 201)
    assert (first["information"], first["comparisons"][0]["decision"]) == (frame.event[:40].sum(), "continue")
    ok(lite.upload(frame[40:]), 201)
    last = ok(lite.post("looks", {}), 201)
    assert (last["final"], last["information_fraction"], last["alpha_spent"]) == (True, frame.event.sum() / 60, 0.05)


def test_a_look_names_no_winner_when_the_score_and_the_effect_disagree(lite):
    """The arm is worse for women, who were allocated evenly, and far better for men, who nearly all got it."""
    body = any_design("gaussian", max_patients=600, monitoring={"statistic": "score"})
    frame = patients(body, 600, effect=0)
    frame.loc[(frame.sex == "male") & (frame.index > 15), "arm"] = "treatment"
    frame["response"] += (frame.arm == "treatment") * frame.sex.map({"female": -1, "male": 3})
    lite.create(body)
    ok(lite.upload(frame), 201)
    found = ok(lite.post("looks"), 201)["comparisons"][0]
    assert (found["decision"], found["crossed"], found["z"] < 0 < found["estimate"]) == ("arms_differ", True, True)
    assert "opposite_directions" in codes(lite.report())


def test_a_look_that_could_estimate_nothing_spends_nothing(lite):
    lite.create(max_patients=100)
    ok(lite.upload(patients(design(), 40).assign(arm="control")), 201)
    refused(lite.post("looks", {"final": True}), 409, "not_estimable")
    assert lite.items("looks") == []
