"""Windows, gaps between visits and further outcomes, on the design form and its review."""

import html
import json
import re

import pytest

from caraway.design import Design
from tests.support.api import ok
from tests.support.console import as_token, join, words
from tests.support.forms import form_with, forms_on

SIMPLE = {"id": "t", "arms": "usual\nnew", "response.family": "binomial", "response.better": "higher"}


def outcome(row, **fields):
    return {f"outcomes.{row}.{name}": text for name, text in fields.items()}


# Rows are left empty between them, so that a row's number is not its outcome's.
SEVERAL = {
    "response.family": "exponential",
    "response.label": "survival",
    "response.unit": "months",
    "response.visit_gap_days": "182,5",
    **outcome(1, name="bleed", family="binomial", better="lower", harm="yes", **{"labels.1": "bled", "labels.0": "no"}),
    **outcome(
        3, name="week_8", family="binomial", better="higher", window_days="56", label="<b>shrinks", link="probit"
    ),
    **outcome(4, name="grade", family="ordinal", better="lower", levels="none\nmild\nsevere", scores="0, 1, 5"),
    **outcome(7, name="fits", family="negative_binomial", better="lower", alpha="0.5", max="90", due_days="30"),
    "allocation.outcome": "3",
}
AS_JSON = {
    "id": "t",
    "arms": ["usual", "new"],
    "response": {
        "family": "exponential",
        "better": "higher",
        "label": "survival",
        "unit": "months",
        "visit_gap_days": 182.5,
    },
    "outcomes": [
        {"name": "bleed", "family": "binomial", "better": "lower", "harm": True, "labels": {"0": "no", "1": "bled"}},
        {
            "name": "week_8",
            "family": "binomial",
            "link": "probit",
            "better": "higher",
            "window_days": 56,
            "label": "<b>shrinks",
        },
        {
            "name": "grade",
            "family": "ordinal",
            "better": "lower",
            "levels": ["none", "mild", "severe"],
            "scores": [0, 1, 5],
        },
        {"name": "fits", "family": "negative_binomial", "better": "lower", "alpha": 0.5, "max": 90, "due_days": 30},
    ],
    "allocation": {"outcome": "week_8"},
}


def review(admin, typed):
    return form_with(admin.get("/console/new"), "Review the design").send(admin, **SIMPLE | typed)


def create(admin, page):
    return form_with(page, "Create the trial").send(admin)


@pytest.mark.parametrize("source", ["form", "file"])
def test_the_trial_has_the_design_that_its_json_gives(lite, source):
    admin = as_token(lite)
    if source == "form":
        page = review(admin, SEVERAL)
    else:
        csrf = form_with(admin.get("/console/new"), "Review the file").untouched()["csrf"]
        page = admin.post("/console/new", data={"csrf": csrf}, files={"file": ("d.json", json.dumps(AS_JSON))})
    assert "Decides the trial The response: survival" in words(page)
    assert "Steers the allocation week_8: " in words(page)
    assert "bleed (a harm) binomial; lower is better; 1 is “bled”" in words(page)
    assert "At most 182.5 days between visits" in words(page)
    assert "<b>shrinks" not in page.text
    create(admin, page)
    assert ok(lite.get("/v1/trials/t")) == Design.parse(AS_JSON).model_dump()


def test_a_blinded_reader_learns_which_outcome_decides_and_not_which_steers(lite):
    lite.create(AS_JSON)
    progress = words(join(lite, "monitor@example.org", "monitor").get("/console/trials/t"))
    assert "Decides the trial The response: survival" in progress
    assert "Steers" not in progress


@pytest.mark.parametrize(("rule", "steers"), [("softmax", "The response"), ("blocks", "None")])
def test_the_review_says_so_if_no_further_outcome_steers(lite, rule, steers):
    page = review(as_token(lite), SEVERAL | {"allocation.outcome": "", "allocation.rule": rule})
    assert f"Steers the allocation {steers}" in words(page)


def test_the_simple_trial_gains_nothing(lite):
    admin = as_token(lite)
    page = review(admin, {})
    assert not re.search("Further outcomes|Decides|Steers|Timing|settled", words(page))
    create(admin, page)
    simple = {"id": "t", "arms": ["usual", "new"], "response": {"family": "binomial", "better": "higher"}}
    assert ok(lite.get("/v1/trials/t")) == Design.parse(simple).model_dump()


@pytest.mark.parametrize(
    ("risky", "cure", "caution"),
    [
        ({"response.family": "exponential", "response.unit": "days"}, {"response.visit_gap_days": "30"}, "No gap"),
        ({"response.due_days": "90"}, {"response.window_days": "90"}, "does not say when the response is settled"),
        (
            {"allocation.rule": "minimisation", "allocation.weights": "1:1.41"},
            {"allocation.weights": "2:3"},
            "Without virtual arms",
        ),
    ],
)
def test_the_review_cautions_until_the_cure_is_set(lite, risky, cure, caution):
    admin = as_token(lite)
    assert caution in words(review(admin, risky))
    cured = review(admin, risky | cure)
    assert cured.status_code == 200
    assert caution not in words(cured)


def test_going_back_keeps_what_was_typed_in_sight(lite):
    admin = as_token(lite)
    back = admin.get(html.unescape(re.search(r'href="([^"]*)">Go back', review(admin, SEVERAL).text)[1]))
    typed = {name: text for name, text in SEVERAL.items() if not name.endswith("harm")}
    assert typed.items() <= form_with(back, "Review the design").untouched().items()
    assert 'name="outcomes.1.harm" value="yes" checked' in back.text
    folds = re.findall(r"<details open><summary>(\w+ \w+ ?\d?)", back.text)
    assert folds == ["Further outcomes", "What outcome 2", "More outcomes", *(f"What outcome {n}" for n in (4, 5, 8))]


FAULTS = [
    ({"response.unit": "mmHg"}, "response.unit", "must be days, weeks, months or years, for the gap between visits"),
    ({"response.window_days": "90"}, "response.window_days", "must be empty for times to an event"),
    ({"response.visit_gap_days": "0"}, "response.visit_gap_days", "greater than 0"),
    ({"outcomes.3.visit_gap_days": "30"}, "outcomes.3.visit_gap_days", "is only for times to an event"),
    ({"outcomes.3.window_days": "eight weeks"}, "outcomes.3.window_days", "number"),
    ({"outcomes.3.name": ""}, "outcomes.3.name", "is required"),
    ({"outcomes.4.name": "Bleed "}, "outcomes.4.name", "is that of another outcome"),
    ({"outcomes.4.name": "response"}, "outcomes.4.name", "must not be"),
    ({"covariates.0.name": "grade", "covariates.0.levels": "a, b"}, "outcomes.4.name", "is that of a covariate"),
    ({"outcomes.4.better": ""}, "outcomes.4.better", "is required"),
    ({"outcomes.4.scores": "0, one, 5"}, "outcomes.4.scores", "number"),
    ({"outcomes.7.alpha": ""}, "outcomes.7.alpha", "is required"),
    ({"outcomes.1.labels.0": "Bled"}, "outcomes.1.labels.1", "must give different words"),
    ({"outcomes.1.unit": "ml"}, "outcomes.1.unit", "is not used by a binary response."),
    ({"allocation.outcome": "2"}, "allocation.outcome", "must be an outcome that is filled in"),
    ({"allocation.rule": "blocks"}, "allocation.outcome", "ignores responses"),
]


def test_a_fault_is_shown_at_its_field(lite):
    admin = as_token(lite)
    form = form_with(admin.get("/console/new"), "Review the design")
    at_a_field = re.compile(r'id="-([^"]*)-about">(?:<span class="hint">[^<]*</span>)?<span class="fault">(.*?)<')
    for changes, field, message in FAULTS:
        page = form.send(admin, **SIMPLE | SEVERAL | changes)
        assert page.status_code == 422, changes
        shown = at_a_field.findall(page.text)
        assert [(name, message in text) for name, text in shown] == [(field, True)], shown
        assert f'href="#-{field}"' in page.text


def test_a_running_trial_can_set_and_clear_its_window(lite):
    admin = as_token(lite)
    create(admin, review(admin, {}))
    for typed, stored in (("90", 90), ("", None)):
        forms = forms_on(admin.get("/console/trials/t/manage"))
        (form,) = [form for form in forms if "response.window_days" in form.untouched()]
        form.send(admin, **{"response.window_days": typed, "reason": "as in the protocol"})
        assert ok(lite.get("/v1/trials/t"))["response"].get("window_days") == stored
