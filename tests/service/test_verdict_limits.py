"""A verdict claims no more than its data allow, and is doubted no more than it must be."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from tests.support.api import design, ok
from tests.support.clock import clock_off_by
from tests.support.console import as_token
from tests.support.endings import WHY, add, create, create_with_subgroups, lead, look, terminal, upload, verdict
from tests.support.trials import patients

ACTIVE = ("Aspirin", "Heparin", "Warfarin")
TIMES = {"family": "exponential", "better": "higher", "unit": "months", "horizon": 24}
SCORE = {"family": "gaussian", "better": "higher", "window_days": 90}


def days_ago(days):
    return (pd.Timestamp.now("UTC") - pd.Timedelta(days=days)).date()


def add_times(api, each, followed, **means):
    arms = np.tile(list(means), each)
    times = np.random.default_rng(each).exponential([means[arm] for arm in arms]).round(2) + 0.01
    upload(api, pd.DataFrame({"arm": arms, "response": np.minimum(times, followed), "event": (times < followed) * 1}))


def test_a_crossing_reaches_only_as_far_as_the_follow_up(lite):
    create(lite, response=TIMES, monitoring={"max_events": 300})
    add_times(lite, 150, 7.468, Placebo=6, Drug=40)
    look(lite)
    first, caution, *_ = lead(lite)
    assert "Drug is better than Placebo up to month 7.46." in first
    assert caution.startswith("The trial asks what happens up to month 24.")
    assert "Boundary crossed: better than Placebo up to month 7.46" in lite.get("report.html").text

    add_times(lite, 60, 30, Placebo=12, Drug=60)
    assert "up to month 7.46" in verdict(lite)
    look(lite)
    assert not any("up to month" in text for text in lead(lite))


def test_the_best_arm_is_so_only_as_far_as_the_follow_up(lite):
    create(lite, ACTIVE, control=False, response=TIMES, monitoring={"max_events": 300})
    add_times(lite, 120, 6, Aspirin=5, Heparin=50, Warfarin=5)
    look(lite)
    assert "Heparin is the best of the 3 arms up to month 6:" in verdict(lite)


def end_early(api):
    ok(api.post("close", WHY))
    assert look(api, final=True, reason="As advised")["deviation"]
    (caution,) = [text for text in lead(api) if "departed" in text]
    return caution


@pytest.mark.parametrize("control", [False, True])
def test_an_early_end_casts_doubt_only_on_what_it_newly_found(lite, control):
    create(lite, ACTIVE, control=control, max_patients=600)
    add(lite, 100, Aspirin=0, Heparin=1.5, Warfarin=-0.4)
    look(lite)
    new = "Warfarin is worse than Aspirin" if control else "Warfarin is the worst of the 3 arms"
    assert end_early(lite) == (
        f"Look 2 departed from the monitoring plan, so what was newly found may not keep its error rate: {new}. "
        "What was found at look 1 does not depend on that."
    )


def test_an_early_end_leaves_another_subgroups_finding_alone(lite):
    create_with_subgroups(lite, max_patients=400)
    add(lite, 50, "pos", Placebo=0, Drug=1.5)
    add(lite, 50, "neg", Placebo=0, Drug=0)
    look(lite)
    assert end_early(lite).endswith("at look 1 does not depend on that, and nothing new has been found since.")


def test_a_finding_after_a_departure_is_in_doubt(lite):
    create(lite, max_patients=400, monitoring={"looks": [0.5]})
    add(lite, 40, Placebo=0, Drug=0)
    assert look(lite)["deviation"]
    add(lite, 60, Placebo=0, Drug=2)
    assert not look(lite)["deviation"]
    assert "Look 1 departed from the monitoring plan, so the verdict may not keep its error rate." in lead(lite)


def add_dated(api, each, days, effect):
    rows = [(arm, mean + (-1) ** index) for index in range(each) for arm, mean in (("Placebo", 0), ("Drug", effect))]
    upload(api, pd.DataFrame(rows, columns=["arm", "response"]).assign(happened_at=days_ago(days)))


@pytest.mark.parametrize("later_effect", [2.0, -1.5])
def test_windows_that_pass_are_no_change_of_the_data(lite, later_effect):
    create(lite, response=SCORE, max_patients=200)
    add_dated(lite, 50, 200, 1.2)
    add_dated(lite, 40, 60, later_effect)
    assert any("80 of those on record still awaited that" in text for text in lead(lite))
    assert [(arm["unsettled"], arm["analysed"]) for arm in lite.report()["flow"]] == [(40, 50)] * 2
    look(lite)
    with clock_off_by(days=40):
        assert lite.report()["comparisons"][0]["patients"] == 180
        said = verdict(lite)
        assert "changed" not in said
        assert "changed" not in verdict(lite, coded=True)
        assert ("More responses have settled since look 1" in said) == (later_effect < 0)
        assert said in terminal(lite, "report", "t")
        ok(lite.put("patients/1/response", {"value": -3, **WHY}))
        assert "The data have changed since look 1" in verdict(lite)


def test_the_summary_says_that_times_are_cut(lite):
    create(lite, response=TIMES | {"unit": "days", "visit_gap_days": 30})
    table = pd.DataFrame({"arm": ["Placebo", "Drug"] * 4, "response": [20] * 5 + [90] * 3, "event": 1})
    upload(lite, table.assign(happened_at=days_ago(100)))
    assert any("30 days apart" in text and "3 later events are not counted yet" in text for text in lead(lite))


def test_the_learned_rule_counts_only_settled_responses(lite):
    body = design(response=SCORE, allocation={"strength": 1})
    table = patients(body, 160).assign(happened_at=[days_ago(200)] * 120 + [days_ago(5)] * 40)
    lite.create(body)
    ok(lite.upload(table), 201)
    gains = lite.report()["learned_rule"]["gains"]
    for number in range(120, 130):
        ok(lite.put(f"patients/p{number}/response", {"value": 9, **WHY}))
    for gain, again in zip(gains, lite.report()["learned_rule"]["gains"], strict=True):
        assert gain["patients"] < 120
        assert again == pytest.approx(gain)


def test_the_summary_says_which_covariates_are_used(lite):
    lite.create()
    ok(lite.upload(patients(design(), 120)), 201)
    browser = as_token(lite)
    assert "Corrected covariates" not in browser.get("/console/trials/t/report").text
    gains = lite.report()["learned_rule"]["gains"]
    ok(lite.put("patients/p1/covariates", {"covariates": {"age": 99, "sex": "male"}, **WHY}))
    page = browser.get("/console/trials/t/report").text
    assert "use the values with which they were randomised" in page
    link = re.search('href="([^"]*)">Show a sensitivity analysis', page)[1]
    page = browser.get(html.unescape(link)).text
    assert "this sensitivity analysis uses the new values" in page
    assert "covariates=corrected" in re.search('href="([^"]*)">Download the report', page)[1]
    assert lite.report(covariates="corrected")["learned_rule"]["gains"] == gains
