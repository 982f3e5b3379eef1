"""The report's page gives one verdict, first."""

import html
import re

import numpy as np
import pandas as pd
import pytest

from caraway.design import Design
from caraway.presentation import summary
from caraway.report import Report
from caraway.report.look_schema import Look
from caraway.report.verdict import Conclusion, VerdictBasis, reach_verdict
from tests.support import weighted
from tests.support.api import codes, ok
from tests.support.trials import any_design, patients

WHY = {"reason": "because"}


def text_of(api):
    response = api.get("report.html")
    assert response.status_code == 200
    body = re.sub(r"<(style|svg|head)\b.*?</\1>", "", response.text, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", body)).split())


def summary_of(api):
    return text_of(api).split("Does it work, and for whom?")[0]


def verdict_of(api):
    looks = [Look.model_validate(look) for look in api.items("looks")]
    return reach_verdict(Report.model_validate(api.report()), Design.model_validate(ok(api.get(""))), looks)


def trial_with(api, z, n=100, **changes):
    """Two arms of normal responses whose test gives this z."""
    api.create(any_design("gaussian", covariates=[], **changes))
    noise = np.tile([-1.0, 1.0], n // 2)
    arms = np.repeat(["control", "treatment"], n // 2)
    response = noise + (arms == "treatment") * weighted.unstar(z, n) * 2 / (np.sqrt(n) * (1 - 2 / n))
    ok(api.upload(pd.DataFrame({"patient_id": range(n), "arm": arms, "response": response})), 201)
    assert api.report()["comparisons"][0]["z"] == pytest.approx(z)


def test_a_nominal_finding_short_of_the_boundary_favours_no_arm(lite):
    trial_with(lite, 2.12, max_patients=500)
    assert "the monitoring plan has no verdict" in summary_of(lite)
    assert ok(lite.post("looks"), 201)["boundary"] == pytest.approx(4.88, abs=0.005)
    summary = summary_of(lite)
    assert summary.index("the monitoring plan says to continue") < summary.index("Of 100 patients")
    assert not re.search("better than|worse than|favour", summary)


def test_the_final_look_and_the_intervals_use_the_designs_alpha(lite):
    trial_with(lite, 1.84, max_patients=100, monitoring={"alpha": 0.1})
    ok(lite.post("looks"), 201)
    summary = summary_of(lite)
    assert "the boundary was crossed: treatment is better than control" in summary
    assert "90% interval" in summary
    assert "not show" not in summary
    assert lite.report()["comparisons"][0]["lower"] > 0


def test_a_first_crossing_stands_whatever_a_later_look_finds(lite):
    trial_with(lite, -4, max_patients=200)
    ok(lite.post("looks"), 201)
    later = pd.DataFrame({"patient_id": range(100, 200), "arm": ["control", "treatment"] * 50})
    ok(lite.upload(later.assign(response=np.tile([-1.0, -0.2, 1.0, 1.8], 25))), 201)
    assert ok(lite.post("looks"), 201)["comparisons"][0]["decision"] == "not_significant"
    summary = summary_of(lite)
    assert "At look 1, with 50% of the information, the boundary was crossed: treatment is worse" in summary
    assert "not show" not in summary
    (arm,) = verdict_of(lite).arms
    assert (arm.conclusion, arm.is_significant, arm.look.number) == (Conclusion.WORSE, True, 1)


def test_the_first_arms_share_the_plans_alpha_and_an_added_arm_has_its_own(lite):
    lite.create(any_design(arms=["a", "b", "c"], max_patients=100, monitoring={"sides": 1, "alpha": 0.02}))
    ok(lite.post("amendments", {"add_arms": [{"name": "d", "alpha": 0.004}], **WHY}), 201)
    verdict = verdict_of(lite)
    assert verdict.basis is VerdictBasis.NO_RESPONSES
    thresholds = [arm.thresholds for arm in verdict.arms]
    assert [each.alpha for each in thresholds] == pytest.approx([0.01, 0.01, 0.004])
    assert [each.nominal_alpha for each in thresholds] == pytest.approx([0.04, 0.04, 0.008])
    assert [each.after_holm for each in thresholds] == [True, True, False]


@pytest.mark.parametrize(("z", "verdict"), [(2.5, "no arm is yet shown"), (3.5, "treatment is better than control")])
def test_without_a_plan_the_any_time_interval_decides(lite, z, verdict):
    trial_with(lite, z)
    assert verdict in summary_of(lite)


def test_a_closed_trial_has_a_final_report_with_its_date(lite):
    trial_with(lite, 2.5)
    assert "Interim report" in summary_of(lite)
    assert "closed_at" not in lite.report()
    ok(lite.post("close", WHY))
    summary, closed = summary_of(lite), lite.items("ledger")[-1]["time"]
    assert lite.report()["closed_at"] == closed
    assert "Interim" not in summary
    for expected in ("Final report", f"closed on {closed[:10]}", "treatment is better than control"):
        assert expected in summary


def test_a_survival_page_leads_with_what_was_seen_and_not_an_extrapolated_mean(lite):
    body = any_design("exponential", response={"horizon": 0.2})
    frame = patients(body, 400)
    lite.create(body)
    ok(lite.upload(frame.assign(event=(frame.response < 0.25) * 1, response=frame.response.clip(upper=0.25))), 201)
    page, summary = text_of(lite), summary_of(lite)
    assert "The hazard ratio of treatment to control" in summary
    assert "Up to time 0.2" in summary
    assert max(map(float, re.findall(r"([\d.]+) on (?:treatment|control)", summary))) <= 0.2
    assert page.index("What the model says") < page.index("lies beyond the longest follow-up")


def lead_of(api, arms, responses, closed, **columns):
    table = pd.DataFrame({"patient_id": range(1, len(arms) + 1), "arm": arms, "response": responses, **columns})
    api.create(covariates=[], response={"family": "exponential" if columns else "binomial", "better": "higher"})
    ok(api.upload(table), 201)
    if closed:
        ok(api.post("close", {"reason": "Done"}))
    report = Report.model_validate(api.report())
    design = Design.model_validate(ok(api.get("")))
    return next(summary.sentences(report, design, verdict_of(api)))


@pytest.mark.parametrize("closed", [False, True])
def test_where_survival_curves_cross_the_verdict_says_that_the_arms_differ(lite, closed):
    times = np.r_[np.linspace(85, 99, 150), np.linspace(1, 2, 50), np.linspace(100, 102, 100)].round(2)
    verdict = lead_of(lite, np.repeat(["control", "treatment"], 150), times, closed, event=1)
    assert "treatment differs from control, though not in one direction throughout" in verdict
    assert "crossing_curves" in codes(lite.report())


def test_a_handful_of_patients_give_no_verdict_and_no_impossible_interval(lite):
    assert "too few responses" in lead_of(lite, ["control", "treatment"] * 3, [0, 1] * 3, True)
    assert lite.report()["comparisons"][0]["upper"] == 1


def test_tied_times_give_no_interval_of_no_width(lite):
    lead_of(lite, ["control", "treatment"] * 30, [5] * 60, False, event=1)
    assert lite.report()["comparisons"][0]["hazard_ratio_lower"] is None
