"""However a trial ends, its verdict, its look form and its data say what is so. The patients are simulated."""

import html
import io
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from tests.support.api import design, ok
from tests.support.console import as_token, submit, words
from tests.support.endings import WHY, add, create, enrol, lead, look, terminal, verdict
from tests.support.trials import any_design, patients, run

CONSOLE = "/console/trials/t"


def test_each_conclusion_names_its_arms_and_an_arm_with_no_look_is_undecided(lite):
    create(lite, max_patients=200)
    add(lite, 40, Placebo=0, Drug=0)
    ok(lite.post("amendments", {"add_arms": ["New"], **WHY}), 201)
    enrol(lite, 120, Placebo=0, Drug=0, New=2)
    look(lite, arm="New")
    assert verdict(lite).endswith("New is better than Placebo. Drug has had no look, and so is undecided.")
    look(lite)
    said = verdict(lite)
    assert said.index("New is better than Placebo") < said.index("does not show that Drug differs from Placebo")
    assert said in terminal(lite, "report", "t")


def test_without_a_plan_the_other_arms_are_named_too(lite):
    create(lite, arms=("Placebo", "Low", "High", "Rare"))
    add(lite, 50, Placebo=0, Low=0, High=2)
    add(lite, 4, Rare=0)
    assert verdict(lite).endswith("High is better than Placebo. Low and Rare are undecided.")
    ok(lite.post("close", WHY))
    assert "Low is not shown to differ from Placebo. Rare is undecided, as the responses are too few" in verdict(lite)


@pytest.mark.parametrize("monitoring", [{}, {"statistic": "wald"}, {"statistic": "score"}, {"margin": 0.01}], ids=str)
def test_a_correction_after_the_final_look_is_told_with_what_the_data_now_show(lite, monitoring):
    create(lite, max_patients=100, monitoring=monitoring)
    add(lite, 50, Placebo=0, Drug=0.5)
    final = look(lite)
    ok(lite.post("pause", WHY))
    assert "changed" not in verdict(lite) + verdict(lite, coded=True)
    for patient in range(1, 40, 4):
        ok(lite.put(f"patients/{patient}/response", {"value": -0.5, **WHY}))
    said = verdict(lite)
    assert "The data have changed since the final look. For Drug they now give a difference of 0.100 (" in said
    assert said.endswith("which does not support the look's finding.")
    assert said in terminal(lite, "report", "t")
    assert "changed" not in verdict(lite, at=final["ledger_position"])


@pytest.mark.parametrize("statistic", ["design_based", "score"])
@pytest.mark.parametrize(("family", "rule"), [("binomial", "minimisation"), ("exponential", "softmax")])
def test_data_that_are_only_coded_or_left_out_are_not_called_changed(lite, family, rule, statistic):
    """A coded report that said so only when its arms had changed places would give its letters away."""
    monitoring = {"statistic": statistic, "max_events": 50 if family == "exponential" else None}
    lite.create(body := any_design(family, rule=rule, max_patients=80, monitoring=monitoring))
    run(lite, patients(body, 80))
    look(lite, final=True)
    ok(lite.post("patients/p1/withdrawal", WHY))
    with mock.patch("caraway.report.coding.order", lambda *_: [1, 0]):
        assert "changed" not in verdict(lite, coded=True)
    assert "leaves out some patients, so its data are not those of the final" in verdict(lite, exclude="withdrawn")


def test_a_final_look_that_does_not_repeat_a_crossing_is_told_and_the_crossing_stands(lite):
    create(lite, max_patients=200)
    add(lite, 50, Placebo=0, Drug=0.8)
    look(lite)
    add(lite, 50, Placebo=0, Drug=-0.8)
    assert "The data have changed since look 1" in verdict(lite)
    look(lite)
    assert verdict(lite) == (
        "At look 1, with 50% of the information, the boundary was crossed: Drug is better than Placebo. At the final "
        "look, with 100% of the information, that finding for Drug was not repeated. By the plan the crossing at look "
        "1 stands, but the later data weaken it."
    )


@pytest.mark.parametrize("monitoring", [{"looks": [0.5]}, {}], ids=str)
@pytest.mark.parametrize("door", ["console", "terminal"])
def test_a_trial_closed_just_short_gets_the_final_look_that_was_announced(lite, door, monitoring):
    create(lite, max_patients=400, monitoring=monitoring)
    add(lite, 195, Placebo=0, Drug=0.1)
    ok(lite.post("close", WHY))
    if door == "console":
        browser = as_token(lite)
        page = browser.get(f"{CONSOLE}/looks")
        assert "This is the final look." in words(page)
        assert ("is due. The trial was closed with 390 responses." in words(page)) == bool(monitoring)
        submit(browser, page, "Take the look", planned="yes")
    else:
        terminal(lite, "look", "t")
    (taken,) = lite.items("looks")
    assert (taken["final"], taken["deviation"]) == (True, None)


@pytest.mark.parametrize("rule", ["complete", "softmax"])
def test_the_plan_does_not_say_to_continue_without_the_control(lite, rule):
    create(lite, arms=("Placebo", "Low", "High"), rule=rule, max_patients=600)
    add(lite, 50, Placebo=0, Low=0.1, High=0.2)
    cost = words(as_token(lite).get(f"{CONSOLE}/manage"))
    assert "Once Placebo, the control, is dropped, the plan's looks learn nothing from later patients" in cost
    assert "So far 150 patients are enrolled" in cost
    ok(lite.post("amendments", {"drop_arms": ["Placebo"], **WHY}), 201)
    enrol(lite, 10, Low=0, High=0)
    look(lite)
    for said in (verdict(lite), terminal(lite, "report", "t")):
        assert "no boundary was crossed for Low or High, which are undecided. The control, Placebo, has been" in said
        assert "continue" not in said
    assert "The control, A, has been dropped" in verdict(lite, coded=True)
    assert verdict(lite).endswith("outside the plan. By the any-time intervals, High and Low are not shown to differ.")


def test_the_plan_says_to_continue_only_with_arms_that_are_open(lite):
    create(lite, arms=("Placebo", "Low", "High"), max_patients=600)
    add(lite, 50, Placebo=0, Low=0.1, High=0.2)
    look(lite)
    ok(lite.post("amendments", {"drop_arms": ["Low"], **WHY}), 201)
    assert verdict(lite).endswith("Low has been dropped, and the plan says to continue with High.")


def test_a_one_sided_plan_does_not_pass_over_harm(lite):
    create(lite, arms=("Placebo", "Low", "High"), max_patients=300, monitoring={"sides": 1})
    add(lite, 50, Placebo=0, Low=-1, High=1)
    look(lite)
    assert verdict(lite) == (
        "At look 1, with 50% of the information, the boundary was crossed: High is better than Placebo. At that look, "
        "no boundary was crossed for Low, which is undecided, so the monitoring plan says to continue. The plan is "
        "one-sided and has no boundary for harm, but the data point to harm from Low: see the estimates below."
    )


def import_two_arms(api, response, on_control, on_treatment, **columns):
    api.create(covariates=[], response=response, allocation={"rule": "complete"})
    arms = ["control"] * len(on_control) + ["treatment"] * len(on_treatment)
    table = {"patient_id": range(len(arms)), "arm": arms, "response": [*on_control, *on_treatment], **columns}
    ok(api.upload(pd.DataFrame(table)), 201)


@pytest.mark.parametrize(
    ("response", "on_control", "on_treatment", "columns", "reason"),
    [
        ({"family": "ordinal", "levels": list("abcd")}, "ab" * 15, "cd" * 15, {}, "the arms do not overlap"),
        ({"family": "ordinal", "levels": list("abcd")}, "cd" * 15, "ab" * 15, {}, "the arms do not overlap"),
        ({"family": "gaussian"}, [1] * 30, [1] * 30, {}, "too little variation"),
        ({"family": "exponential"}, range(1, 31), range(1, 31), {"event": [1] * 30 + [0] * 30}, "no events on treat"),
    ],
)
def test_a_missing_interval_has_its_reason(lite, response, on_control, on_treatment, columns, reason):
    import_two_arms(lite, {**response, "better": "higher"}, on_control, on_treatment, **columns)
    assert reason in " ".join(lead(lite))
    assert f"none: {reason}" in lite.get("report.html").text


def test_a_survival_trial_is_asked_for_planned_events_and_can_be_given_them(lite):
    lite.create(body := any_design("exponential", max_patients=200))
    ok(lite.upload(frame := patients(body, 100)), 201)
    browser = as_token(lite)
    refused = submit(browser, browser.get(f"{CONSOLE}/looks"), "Take the look", planned="yes")
    assert "A look needs a planned number of events. An administrator can set it under Manage." in words(refused)
    assert "Planned events not set" in words(browser.get(CONSOLE))
    manage = browser.get(f"{CONSOLE}/manage")
    assert "New planned number of events" in words(manage)
    progress = words(submit(browser, manage, "Amend", max_events="150", **WHY))
    events = int(frame.event.sum())
    assert f"{events} events of 150 planned" in progress
    assert (
        "Planned events 150 Monitoring The design-based test is for a difference, at a two-sided level of 5%"
        in progress
    )
    assert ok(lite.get("progress")).items() >= {"events": events, "mean_response": None}.items()
    assert look(lite)["planned_information"] == 150


@pytest.mark.parametrize(("size", "said"), [(600, "still comes at 400."), (300, "so the final look comes at 300.")])
def test_progress_gives_the_counts_at_which_looks_fall_after_an_amendment(lite, size, said):
    create(lite, max_patients=400, monitoring={"looks": [0.5]})
    add(lite, 100, Placebo=0, Drug=0)
    look(lite)
    ok(lite.post("amendments", {"max_patients": size, **WHY}), 201)
    for reader in (lite, lite.as_role("monitor")):
        page = words(as_token(reader).get(CONSOLE))
        assert "50% and 100% of 400 responses" in page
        assert said in page


def data_of(browser, query):
    link = re.search('href="([^"]*)">Data as CSV', browser.get(f"{CONSOLE}/report?{query}").text)[1]
    return browser.get(html.unescape(link)).text


def test_data_as_csv_are_those_of_the_report(lite):
    lite.create(body := design(arms=["alpha", "beta", "gamma"], burn_in=5))
    frame = patients(body, 60)
    run(lite, frame[:40])
    earlier = lite.report()
    then = lite.get("export.csv").text
    run(lite, frame[40:])
    ok(lite.post("patients", {"id": "x", "covariates": {"age": 50, "sex": "male"}, "ineligible": ["beta"]}), 201)
    ok(lite.post("patients/p1/withdrawal", WHY))
    browser = as_token(lite)
    assert data_of(browser, f"at={earlier['ledger_position']}") == then
    whole = pd.read_csv(io.StringIO(data_of(browser, "")))
    assert set(whole.patient_id) - set(pd.read_csv(io.StringIO(data_of(browser, "exclude=withdrawn"))).patient_id) == {
        "p1"
    }
    text = data_of(browser, "coded=true")
    assert not re.search("alpha|beta|gamma|patient_id|number|enrolled_at", text)
    coded = pd.read_csv(io.StringIO(text))
    assert list(coded.arm) == sorted(coded.arm)
    for letter, arm in ok(lite.get("arm-codes"))["codes"].items():
        assert sorted(coded.age[coded.arm == letter]) == sorted(whole.age[whole.arm == arm])
        assert sorted(coded[f"probability_{letter}"]) == sorted(whole[f"probability_{arm}"])
        assert (letter in set(coded.ineligible)) == (arm == "beta")


@pytest.mark.parametrize(
    ("better", "label", "heading"), [("higher", "remission", "chance (remission)"), ("lower", "died", "risk (died)")]
)
def test_only_a_bad_outcome_is_a_risk_and_any_label_reads(lite, better, label, heading):
    response = {"family": "binomial", "better": better, "labels": {"0": "no", "1": label}}
    import_two_arms(lite, response, [0, 1] * 15, [0, 1, 1] * 10)
    assert f"The chance of the outcome “{label}” is 66.7% on treatment" in " ".join(lead(lite))
    assert f"Differences in {heading} against control" in lite.get("report.html").text


def test_a_very_small_p_value_is_strong_evidence(lite):
    lite.create(any_design("gaussian", rule="complete"))
    male = np.tile([0, 0, 1, 1], 50)
    treated = np.tile([0, 1], 100)
    noise = np.random.default_rng(1).normal(size=200)
    table = {"patient_id": range(200), "arm": np.where(treated, "treatment", "control"), "age": 50 + noise[::-1]}
    table |= {"sex": np.where(male, "male", "female"), "response": 3 * male * treated + noise}
    ok(lite.upload(pd.DataFrame(table)), 201)
    assert "There is strong evidence that the difference in mean depends on the covariates (p < 0.001" in " ".join(
        lead(lite)
    )
