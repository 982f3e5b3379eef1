"""Subgroups, covariates that only adjust, and no control, on the design form and its review."""

import html
import json
import re

import pytest

from caraway.design import Design
from tests.support.api import ok
from tests.support.console import as_token, join, words
from tests.support.forms import form_with

SIMPLE = {"id": "t", "arms": "usual\nnew", "response.family": "binomial", "response.better": "higher"}


def row(part, number, **fields):
    return {f"{part}.{number}.{name.rstrip('_')}": text for name, text in fields.items()}


# Rows are left empty between them, so that a row's number is not its subgroup's.
BIOMARKER = {
    "max_patients": "400",
    "monitoring.sides": "1",
    **row("covariates", 0, name="marker", levels="negative, weak, strong"),
    **row("covariates", 1, name="age", min="18", max="100"),
    "adjusting": "age",
    **row("subgroups", 1, name="positive", covariate="marker", levels="Strong, weak", share="40%", weight="0,5"),
    **row("subgroups", 2, name="older <b>", covariate="marker", levels="negative", share="0.25", weight="20%"),
    **row("subgroups", 5, name="older <b>", covariate="age", from_="65", below="90"),
    "monitoring.everyone": "yes",
}
AS_JSON = {
    "id": "t",
    "arms": ["usual", "new"],
    "covariates": [
        {"name": "marker", "type": "categorical", "levels": ["negative", "weak", "strong"]},
        {"name": "age", "type": "continuous", "min": 18, "max": 100, "steers": False},
    ],
    "subgroups": [
        {"name": "positive", "where": {"marker": ["weak", "strong"]}, "share": 0.4, "weight": 0.5},
        {
            "name": "older <b>",
            "where": {"marker": ["negative"], "age": {"from": 65, "below": 90}},
            "share": 0.25,
            "weight": 0.2,
        },
    ],
    "response": {"family": "binomial", "better": "higher"},
    "max_patients": 400,
    "monitoring": {"sides": 1, "everyone": True},
}
NO_CONTROL = {"arms": "a\nb\nc", "no_control": "yes", "max_patients": "600"}


def review(admin, typed):
    return form_with(admin.get("/console/new"), "Review the design").send(admin, **SIMPLE | typed)


def create(admin, page):
    return form_with(page, "Create the trial").send(admin)


def open_folds(page):
    return re.findall(r"<details open><summary>(.*?)</summary>", page.text)


@pytest.mark.parametrize("source", ["form", "file"])
def test_the_trial_has_the_design_that_its_json_gives(lite, source):
    admin = as_token(lite)
    if source == "form":
        page = review(admin, BIOMARKER)
    else:
        csrf = form_with(admin.get("/console/new"), "Review the file").untouched()["csrf"]
        page = admin.post("/console/new", data={"csrf": csrf}, files={"file": ("d.json", json.dumps(AS_JSON))})
    create(admin, page)
    stored = ok(lite.get("/v1/trials/t"))
    assert stored == Design.parse(AS_JSON).model_dump()
    assert stored["subgroups"] == AS_JSON["subgroups"]


def test_the_review_says_who_is_in_each_subgroup_and_what_is_tested(lite):
    page = review(as_token(lite), BIOMARKER)
    for sentence in [
        "Only adjusting age",
        "positive: marker is weak or strong Planned as 40% of patients.",
        "older <b>: marker is negative, and age is at least 65 and below 90",
        "count only in the test in everyone",
        "better than usual in the subgroup positive At a level of 1.25%, which is 50% of alpha, among 160 planned",
        "better than usual in everyone At a level of 0.75%, which is 30% of alpha, among 400 planned patients.",
    ]:
        assert sentence in words(page)
    assert "<b>" not in page.text


def test_going_back_keeps_what_was_typed_in_sight_and_the_simple_form_keeps_it_folded(lite):
    admin = as_token(lite)
    assert open_folds(admin.get("/console/new")) == []
    back = admin.get(html.unescape(re.search(r'href="([^"]*)">Go back', review(admin, BIOMARKER).text)[1]))
    typed = {name: text for name, text in BIOMARKER.items() if name != "monitoring.everyone"}
    assert typed.items() <= form_with(back, "Review the design").untouched().items()
    assert re.search(r'name="monitoring.everyone" checked', back.text)
    assert [fold.split()[0] for fold in open_folds(back)] == ["Covariates", "Subgroups,", "More"]
    assert "What is tested" not in words(review(admin, {}))


def test_with_no_control_no_arm_is_called_the_control(lite):
    admin = as_token(lite)
    page = review(admin, NO_CONTROL)
    assert "c differs from b At a level of 1.67%, which is 33.3% of alpha, among 600 planned patients" in words(page)
    create(admin, page)
    assert ok(lite.get("/v1/trials/t"))["control"] is False
    for shown in (page, join(lite, "monitor@example.org", "monitor").get("/console/trials/t")):
        assert "Arms a, b, c There is no control" in words(shown)
        assert "Control arm" not in words(shown)


def test_a_blinded_reader_sees_the_subgroups(lite):
    admin = as_token(lite)
    create(admin, review(admin, BIOMARKER))
    progress = words(join(lite, "monitor@example.org", "monitor").get("/console/trials/t"))
    assert "positive: marker is weak or strong" in progress
    assert "What is tested" not in progress


FAULTS = [
    ({"subgroups.1.name": ""}, "subgroups.1.name", "is required"),
    ({"subgroups.1.name": "Everyone"}, "subgroups.1.name", "must not be"),
    ({"subgroups.5.covariate": "weight"}, "subgroups.5.covariate", "is not one of the covariates"),
    ({"subgroups.5.covariate": "marker"}, "subgroups.5.covariate", "is in another row"),
    ({"covariates.1.if_missing": "60"}, "subgroups.5.covariate", "its stand-in value"),
    ({"subgroups.1.levels": "high"}, "subgroups.1.levels", "may list only: negative, weak, strong"),
    ({"subgroups.1.levels": "weak,"}, "subgroups.1.levels", "must be filled in"),
    ({"subgroups.1.levels": ""}, "subgroups.1.levels", "is required"),
    ({"subgroups.1.levels": "", "subgroups.1.below": "2"}, "subgroups.1.below", "and levels given"),
    ({"subgroups.1.covariate": "age"}, "subgroups.1.levels", "and a range given"),
    ({"subgroups.5.levels": "old"}, "subgroups.5.levels", "must be left empty"),
    ({"subgroups.2.levels": "weak"}, "subgroups.2.levels", "makes the subgroup overlap positive"),
    ({"subgroups.5.below": "ninety"}, "subgroups.5.below", "number"),
    ({"subgroups.5.from": "95"}, "subgroups.5.from", "would be empty"),
    ({"subgroups.1.share": "40"}, "subgroups.1.share", "less than or equal to 1"),
    ({"subgroups.2.share": "70%"}, "subgroups.2.share", "adds up over the subgroups to 1.1"),
    ({"subgroups.2.weight": "0.5"}, "subgroups.2.weight", "leaves none for the test in everyone"),
    ({"subgroups.5.share": "0.1"}, "subgroups.5.share", "first row"),
    ({"adjusting": "age, sex"}, "adjusting", "may list only covariates: marker, age"),
    ({"no_control": "yes"}, "monitoring.sides", "must be two-sided with no control"),
    ({"no_control": "yes", "monitoring.sides": ""}, "no_control", "must not be ticked with subgroups"),
    ({name: "" for name in BIOMARKER if "subgroups" in name}, "monitoring.everyone", "needs subgroups"),
]


def test_a_fault_is_shown_at_its_field(lite):
    admin = as_token(lite)
    form = form_with(admin.get("/console/new"), "Review the design")
    at_a_field = re.compile(r'id="-([^"]*)-about">(?:<span class="hint">[^<]*</span>)?<span class="fault">(.*?)<')
    for changes, field, message in FAULTS:
        page = form.send(admin, **SIMPLE | BIOMARKER | changes)
        assert page.status_code == 422, changes
        shown = at_a_field.findall(page.text)
        assert [(name, message in text) for name, text in shown] == [(field, True)], shown
        assert f'href="#-{field}"' in page.text
