"""The verdict and the page with subgroups, with no control, and against another arm. The patients are simulated."""

import base64
import html
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from caraway.design import Design
from caraway.presentation import canvas, forests
from caraway.presentation.subgroup_names import conditions_of
from caraway.presentation.text import interval, probability
from caraway.report import Report
from caraway.report.verdict import reach_verdict
from tests.support.api import design, ok
from tests.support.console import as_token, words
from tests.support.endings import (
    MARKER,
    WHY,
    add,
    amend,
    create,
    create_with_subgroups,
    enrol,
    lead,
    look,
    terminal,
    upload,
    verdict,
)
from tests.support.trials import patients, run

THREE = ("Placebo", "Low", "High")
UNEVEN = "does not by itself show that the effect differs between them"


def table_of(page, title):
    """Its rows, the header first."""
    table = re.search(f"<caption>{re.escape(title)}</caption>(.*?)</table>", page, re.DOTALL)[1]
    rows = re.findall("<tr>(.*?)</tr>", table, re.DOTALL)
    return [[html.unescape(cell) for cell in re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row)] for row in rows]


def forest_axes(api, **options):
    """Those on which the subgroups' forest was drawn."""
    report = Report.model_validate(api.report(**options))
    with mock.patch.object(forests, "intervals", wraps=canvas.intervals) as drawing:
        assert forests.subgroup_forest(report, Design.model_validate(ok(api.get("")))).image
    return drawing.call_args.args[0]


def test_opposite_effects_are_told_by_subgroup_and_never_averaged_away(lite):
    create_with_subgroups(lite, max_patients=200)
    add(lite, 50, "pos", Placebo=0, Drug=1)
    add(lite, 50, "neg", Placebo=0, Drug=-1)
    assert "the monitoring plan has no verdict" in verdict(lite)
    look(lite)
    headline, positive, negative, average, *figures = lead(lite)
    assert headline.endswith(
        "Drug is better than Placebo in the subgroup “positive”; Drug is worse than Placebo in the subgroup "
        "“negative”. So whether Drug helps or harms depends on the subgroup."
    )
    assert positive.startswith("Subgroup “positive” (PD-L1 is pos). Drug is better than Placebo")
    assert negative.endswith("These patients can still be randomised to Drug.")
    assert average.startswith("The plan does not test the average")
    assert not any(figure.startswith("In all patients") for figure in figures)
    assert f"{headline} {positive} {negative}" in terminal(lite, "report", "t")
    page = lite.get("report.html").text
    assert "<caption>Differences in mean against Placebo (outside the plan)" in page
    assert page.index("Each arm in each") < page.index("against Placebo in the subgroup “negative”, over the trial")
    header, *rows = table_of(page, "Differences in mean against Placebo, by subgroup")
    assert [row[header.index("P(better)")] for row in rows] == [">99.9%", "<0.1%"]
    assert table_of(page, "Each arm in each subgroup")[4][2:6] == ["Drug", "50", "50", "−1.00"]


def test_a_futile_subgroup_is_closed_and_the_test_in_everyone_retires(lite):
    monitoring = {"sides": 1, "futility": {}, "everyone": True, "looks": [0.5]}
    create_with_subgroups(lite, max_patients=200, monitoring=monitoring)
    add(lite, 25, "pos", Placebo=0, Drug=0.6)
    add(lite, 25, "neg", Placebo=0, Drug=-0.1)
    look(lite)
    headline, positive, negative, *_ = lead(lite)
    assert headline.endswith("no arm is yet shown to be better than Placebo in any subgroup.")
    assert positive.endswith("so the plan says to continue.")
    assert "The plan advises giving it up in this subgroup." in negative
    assert not re.search("futil|continue", " ".join(lead(lite, coded=True)))
    amend(lite, close_subgroups=["negative"])
    _, _, negative, everyone, *_ = lead(lite)
    assert "advises" not in negative
    assert negative.endswith("This subgroup has been closed, and takes no more patients.")
    assert "The test of Drug is retired, with no verdict" in everyone
    enrol(lite, 100, "pos", Placebo=0, Drug=1)
    _, recycled, _ = look(lite)["comparisons"]
    headline, _, negative, everyone, _, stopped, *_ = lead(lite)
    assert "Drug is better than Placebo in the subgroup “positive”." in headline
    assert UNEVEN in headline
    assert "Drug had crossed the futility boundary at look 1." in negative
    assert "retired" in everyone
    assert recycled["alpha"] == pytest.approx(0.0125)
    assert "(97.5% interval" in stopped
    assert stopped.endswith("to be held against 0.0125).")


def test_a_crossing_in_everyone_stands_once_retired_and_an_arm_is_dropped_only_where_it_was(lite):
    create_with_subgroups(lite, THREE, max_patients=400, monitoring={"everyone": True})
    add(lite, 30, "pos", Placebo=0, Low=0, High=2)
    add(lite, 30, "neg", Placebo=0, Low=0, High=2)
    look(lite)
    amend(lite, drop_arms=["Placebo"], subgroup="positive")
    enrol(lite, 6, "neg", Placebo=0, Low=0, High=2)
    look(lite)
    headline, positive, negative, everyone, *_ = lead(lite)
    assert headline.endswith("in the subgroups “positive” and “negative”, and on average over all patients.")
    assert "Placebo has been dropped in this subgroup." in positive
    assert positive.endswith("outside the plan. By the any-time intervals, High is better than Low.")
    assert "continue" not in positive
    assert "so the plan says to continue" in negative
    assert "dropped" not in negative
    assert "High is better than Placebo: the boundary was crossed at look 1. That was before" in everyone
    assert "not repeated" not in everyone


@pytest.mark.parametrize("size", [None, 300])
def test_a_small_subgroup_is_undecided_however_large_its_difference(lite, size):
    create_with_subgroups(lite, max_patients=size)
    add(lite, 70, "pos", Placebo=0, Drug=2)
    add(lite, 9, "neg", Placebo=0, Drug=9)
    add(lite, 2, "unknown", Placebo=0, Drug=0)
    if size:
        look(lite)
    headline, _, negative, everyone, *_ = lead(lite)
    assert "Drug is better than Placebo in the subgroup “positive”." in headline
    assert re.search("Drug is undecided: there (are|were) too few responses", negative)
    assert "4 patients are in no subgroup" in everyone
    assert "too few data" in [text.get_text() for text in forest_axes(lite).texts]


@pytest.mark.parametrize("statistic", ["design_based", "score"])
def test_a_correction_that_undoes_a_subgroups_finding_is_in_the_headline(lite, statistic):
    create_with_subgroups(lite, max_patients=80, monitoring={"statistic": statistic})
    add(lite, 20, "pos", Placebo=0, Drug=1.5)
    add(lite, 20, "neg", Placebo=0, Drug=0)
    look(lite)
    assert "support" not in " ".join(lead(lite))
    for patient in range(1, 40, 2):
        ok(lite.put(f"patients/{patient}/response", {"value": patient % 4 - 2, **WHY}))
    headline, positive, *_ = lead(lite)
    assert "But the present data do not support all of that" in headline
    assert positive.endswith("which does not support the look's finding.")


@pytest.mark.parametrize(("better", "left", "margin"), [("higher", "Drug", 1.25), ("lower", "Placebo", 0.8)])
def test_the_forest_of_hazard_ratios_says_which_side_favours_whom(lite, better, left, margin):
    response = {"family": "exponential", "better": better}
    create_with_subgroups(lite, response=response, monitoring={"margin": 1.25, "max_events": 200})
    times = np.random.default_rng(1).exponential(np.tile([1, 4, 1, 1], 40))
    table = {"arm": ["Placebo", "Drug"] * 80, "marker": ["pos", "pos", "neg", "neg"] * 40, "response": times}
    upload(lite, pd.DataFrame(table).assign(event=1))
    axes = forest_axes(lite)
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "positive (80)",
        "negative (80)",
        "All patients (160)",
    ]
    assert axes.get_xscale() == "log"
    assert axes.texts[0].get_text() == f"← Favours {left}"
    points, null, dashed, _ = (line.get_xdata() for line in axes.lines)
    assert points[0] == lite.report()["subgroups"][0]["comparisons"][0]["hazard_ratio"] < 0.5
    assert (null[0], dashed[0]) == (1, margin)


def test_a_subgroup_is_described_by_labels_and_units():
    age = {"name": "age", "type": "continuous", "label": "Age", "unit": "years"}
    subgroups = [
        {"name": "young", "where": {"age": {"below": 50}}},
        {"name": "middle", "where": {"age": {"from": 50, "below": 65.5}, "marker": ["neg", "pos"]}},
        {"name": "old", "where": {"age": {"from": 65.5}}},
    ]
    parsed = Design.parse(design(covariates=[age, MARKER], subgroups=subgroups))
    assert [conditions_of(each["name"], parsed) for each in subgroups] == [
        "Age is under 50 years",
        "Age is from 50 to under 65.5 years, and PD-L1 is pos or neg",
        "Age is 65.5 years or more",
    ]


def test_names_stay_text_in_the_page_and_its_forest(lite):
    name = "<script>$x$ {arm}"
    create_with_subgroups(lite, ("Placebo", name), subgroups=[{"name": name, "where": {"marker": ["pos"]}}])
    add(lite, 50, "pos", **{"Placebo": 0, name: 2})
    page = lite.get("report.html").text
    assert f"{name} is better than Placebo in the subgroup “{name}”" in verdict(lite)
    forest = base64.b64decode(re.search('base64,([^"]*)', page)[1]).decode()
    assert "&lt;script&gt;$x$ {arm} (100)" in forest
    assert "<script" not in page + forest


@pytest.mark.parametrize("size", [None, 180])
def test_with_no_control_the_order_of_the_arms_changes_no_conclusion(lite, size):
    means = {"Aspirin": 0, "Heparin": 1.5, "Warfarin": 0.1}
    seen = []
    for number, arms in enumerate([sorted(means), ["Heparin", "Warfarin", "Aspirin"]]):
        create(lite, arms, id=f"t{number}", control=False, max_patients=size)
        add(lite, 60, **means)
        if size:
            look(lite)
        page = lite.get("report.html").text
        assert not re.search(r"\bcontrol\b", re.sub('base64,[^"]*|no control', "", page), re.IGNORECASE)
        seen.append((verdict(lite), [row[:3] for row in table_of(page, "The arms in order of their results")[1:]]))
    assert seen[0] == seen[1]
    said, ranking = seen[0]
    assert "Heparin is the best of the 3 arms" in said
    assert "between Aspirin and Warfarin" in said
    assert [row[0] for row in ranking] == ["Heparin", "Warfarin", "Aspirin"]


def test_a_best_arm_that_a_later_look_does_not_find_is_told_with_that(lite):
    create(lite, ("A", "B", "C"), control=False, max_patients=300)
    add(lite, 50, A=1, B=0, C=0)
    look(lite)
    add(lite, 50, A=-1, B=0, C=0)
    assert "This report's data on A are not those of look 1." in verdict(lite)
    look(lite)
    assert "that was not repeated. By the plan the finding at look 1 stands" in verdict(lite)


def test_the_tables_follow_another_comparator_and_the_verdict_does_not(lite):
    create(lite, THREE, max_patients=150)
    add(lite, 50, Placebo=0, Low=1, High=3)
    look(lite)
    *same, last = lead(lite, versus="Low")
    assert same == lead(lite)
    assert "The plan does not test them" in last
    shown = terminal(lite, "report", "t", "--versus", "Low")
    assert same[0] in shown
    assert "Differences in mean against Low (outside the plan)" in shown
    browser = as_token(lite)
    link = re.search('href="([^"]*)">Against Low', browser.get("/console/trials/t/report").text)[1]
    page = browser.get(html.unescape(link))
    header, *rows = table_of(page.text, "Differences in mean against Low (outside the plan)")
    assert [(row[0], row[header.index("Difference")]) for row in rows] == [("Placebo", "−1.00"), ("High", "2.00")]
    assert "versus=Low" in re.search('href="([^"]*)">Download the report', page.text)[1]
    assert not re.search(
        "Placebo|Low|High", words(lite.get("report.html", versus="B", coded=True)).replace("Higher", "")
    )
    with pytest.raises(ValueError, match="the plan's own hypotheses"):
        reach_verdict(Report.model_validate(lite.report(versus="Low")), Design.model_validate(ok(lite.get(""))), [])


def test_a_simple_trial_has_no_ranking_and_no_choice_of_comparator(lite):
    create(lite)
    add(lite, 20, Placebo=0, Drug=1)
    assert not re.search("another arm|in order of|ubgroup", words(as_token(lite).get("/console/trials/t/report")))


def test_the_summary_mentions_the_learned_rule_and_the_page_what_only_adjusts(lite):
    body = design(burn_in=8)
    body["covariates"][0] |= {"steers": False, "label": "Age"}
    lite.create(body)
    run(lite, patients(body, 60))
    assert not lite.report()["learned_rule"]["personalising_helps"]
    said = terminal(lite, "report", "t")
    assert "It has not been shown that choosing each patient's arm by their covariates" in said
    assert "The covariate Age only adjusts the comparisons" in said
    assert "The model's standardised chance of success, against control" in said
    assert "The method of allocation" in said


def test_an_unbounded_end_is_not_unknown_and_no_probability_is_certain():
    assert [interval(None, 2), interval(2, None), interval(None, None)] == ["2 or less", "2 or more", "–"]
    assert [probability(value) for value in (0, 0.5, 0.99951, 1)] == ["<0.1%", "50.0%", ">99.9%", ">99.9%"]
