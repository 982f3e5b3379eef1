"""Further outcomes in the closed report. Each is checked against a trial that has it as its only response."""

import html

import numpy as np
import pandas as pd
import pytest

from tests.support.api import codes, design, ok
from tests.support.bundles import assert_sound
from tests.support.endings import WHY, add, create, create_with_subgroups, lead, look, terminal
from tests.support.trials import patients

BLEEDING = {"family": "binomial", "better": "lower", "label": "Major bleeding", "labels": {"0": "none", "1": "bled"}}
HARM = {"name": "bleeding", "harm": True, **BLEEDING}
KINDS = {
    "bleeding": BLEEDING,
    "pain": {"family": "gaussian", "better": "lower", "unit": "mm"},
    "falls": {"family": "poisson", "better": "lower"},
    "grade": {"family": "ordinal", "better": "lower", "levels": [-1, 0, 1, 2, 3], "scores": [-1, 0, 1, 2, 3]},
    "relapse": {"family": "exponential", "better": "higher", "unit": "months", "horizon": 2},
}
RESPONSE_COLUMNS = ["response", "exposure", "event"]


def record(api, outcome, table):
    for row in table.to_dict("records"):
        extra = {name: row[name] for name in ("exposure", "event") if name in row}
        ok(api.respond(str(row["patient_id"]), row["response"], outcome=outcome, **extra), 201)


def record_events(api, outcome, enrolled, with_event):
    record(api, outcome, pd.DataFrame({"patient_id": enrolled, "response": [int(n in with_event) for n in enrolled]}))


def unadjusted(comparisons):
    return [row | {"adjusted_p_value": None} for row in comparisons]


def assert_alike(found, expected):
    assert len(found) == len(expected) > 0
    for row, other in zip(found, expected, strict=True):
        assert row.keys() == other.keys()
        for name, value in other.items():
            close = pytest.approx(value, rel=1e-5, abs=1e-8) if isinstance(value, float | list) else value
            assert row[name] == close, name


@pytest.mark.parametrize(
    ("name", "control"), [("bleeding", True), ("pain", False), ("falls", True), ("grade", True), ("relapse", True)]
)
def test_an_outcome_is_compared_as_it_would_be_alone(lite, name, control):
    subgroups = [{"name": sex, "where": {"sex": [sex]}} for sex in ("female", "male")]
    shared = {"arms": ["A1", "B1", "C1"], "allocation": {"rule": "complete"}}
    shared |= {"subgroups": subgroups} if control else {"control": False}
    alone = design(id="alone", response=KINDS[name], **shared)
    table = patients(alone, 90)
    views = [{}, {"versus": "B1"}, {"exclude": "withdrawn"}]

    def reports():
        ok(lite.post("patients/p3/withdrawal", WHY))
        return [lite.report(**view) for view in views]

    lite.create(alone)
    ok(lite.upload(table), 201)
    expected = reports()
    lite.create(design(outcomes=[{"name": name, **KINDS[name]}], **shared))
    ok(lite.upload(table.drop(columns=RESPONSE_COLUMNS, errors="ignore")), 201)
    before = lite.report()["ledger_position"]
    record(lite, name, table)
    for report, of_its_own in zip(reports(), expected, strict=True):
        (outcome,) = report["outcomes"]
        assert (report["responded"], outcome["responded"]) == (0, of_its_own["responded"])
        assert [arm["events"] for arm in outcome["arms"]] == [arm["events"] for arm in of_its_own["arms"]]
        assert_alike(outcome["comparisons"], unadjusted(of_its_own["comparisons"]))
        for subgroup, other in zip(outcome.get("subgroups", ()), of_its_own.get("subgroups", ()), strict=True):
            assert_alike(subgroup["comparisons"], unadjusted(other["comparisons"]))
            assert [arm["responded"] for arm in subgroup["arms"]] == other["responded"]
    assert lite.report(at=before)["outcomes"][0]["responded"] == 0
    assert ": patients by arm" in terminal(lite, "report", "t")


def test_a_trial_with_one_outcome_gains_no_field(lite):
    create(lite)
    add(lite, 12, Placebo=0, Drug=1)
    report = lite.report()
    assert not {"outcomes", "as_of", "corrected_patients", "only_settled_since"} & report.keys()
    assert "counted" not in report["arms"][0]
    assert "unsettled" not in report["flow"][0]


@pytest.mark.parametrize(
    ("on_drug", "said"),
    [
        (0, "no arm is clearly worse in “Major bleeding”"),
        (2, "no arm is clearly worse in “Major bleeding”"),
        (9, "“Major bleeding” is commoner on Drug than on Placebo (9 of 30 patients against 0 of 30 patients; nom"),
        (30, "“Major bleeding” is commoner on Drug than on Placebo (30 of 30 patients against 0 of 30 patients"),
    ],
)
def test_a_harm_with_no_events_on_an_arm_is_counted_and_pointed_out(lite, on_drug, said):
    create(lite, outcomes=[HARM])
    add(lite, 30, Placebo=0, Drug=0)
    record_events(lite, "bleeding", range(60), range(1, 2 * on_drug, 2))
    assert [arm["events"] for arm in lite.report()["outcomes"][0]["arms"]] == [0, on_drug]
    shown = terminal(lite, "report", "t")
    assert "no arm is yet shown to differ from Placebo. Harms" in shown
    assert said in shown
    assert "0 (0.0%)" in shown
    assert "none: no events on Placebo" in shown


def test_choosing_another_comparator_hides_no_harm(lite):
    create(lite, ("Placebo", "Low", "High"), outcomes=[HARM])
    add(lite, 20, Placebo=0, Low=0, High=0)
    record_events(lite, "bleeding", range(60), [*range(1, 15, 3), *range(2, 27, 3)])
    assert "is commoner on High than on Placebo" in terminal(lite, "report", "t", "--versus", "Low")


def test_a_harm_with_few_responses_gives_no_comfort(lite):
    create(lite, outcomes=[HARM])
    add(lite, 30, Placebo=0, Drug=0)
    record_events(lite, "bleeding", range(8), [1, 3, 5])
    assert "Harms: too few responses are counted to compare all the arms in “Major" in terminal(lite, "report", "t")


def test_a_harm_in_one_subgroup_is_pointed_out_and_a_coded_report_names_no_arm(lite):
    create_with_subgroups(lite, outcomes=[HARM], max_patients=400)
    add(lite, 30, "pos", Placebo=0, Drug=0)
    add(lite, 30, "neg", Placebo=0, Drug=0)
    record_events(lite, "bleeding", range(120), [*range(1, 24, 2), *range(60, 84, 2)])
    (harms,) = [text for text in lead(lite) if text.startswith("Harms")]
    assert "on Drug than on Placebo in the subgroup “positive” (12 of 30" in harms
    assert "on Placebo than on Drug in the subgroup “negative” (12 of 30" in harms

    page = lite.get("report.html", coded=True).text
    assert "Major bleeding: differences in risk (bled) against A, by subgroup" in page
    assert "Drug" not in page
    letters = ok(lite.get("arm-codes"))["codes"]
    coded = lite.report(coded=True)["outcomes"][0]["subgroups"][0]["arms"]
    assert {letters[arm["arm"]]: arm["events"] for arm in coded} == {"Placebo": 0, "Drug": 12}

    look(lite)
    assert ok(lite.get("looks/1"))["report"]["outcomes"] == lite.report()["outcomes"]
    assert_sound(lite)


def test_each_outcome_is_settled_by_its_own_window(lite):
    create(lite, outcomes=[HARM | {"window_days": 30}])
    today = pd.Timestamp.now("UTC")
    dates = [(today - pd.Timedelta(days=100 if number < 30 else 10)).date() for number in range(40)]
    table = pd.DataFrame({"patient_id": range(40), "arm": ["Placebo", "Drug"] * 20, "happened_at": dates})
    ok(lite.upload(table.assign(response=np.arange(40) % 3)), 201)
    record_events(lite, "bleeding", range(40), [0, 1, 31, 33, 35])
    report = lite.report()
    (outcome,) = report["outcomes"]
    on_drug = {"arm": "Drug", "enrolled": 20, "responded": 20, "events": 4, "counted": 15, "counted_events": 1}
    assert outcome["arms"][1] == on_drug
    assert (outcome["comparisons"][0]["patients"], report["comparisons"][0]["patients"]) == (30, 40)


EARLY = {"family": "gaussian", "better": "lower", "label": "Viral load"}


def steered_trial(api, table, early):
    api.create(design(outcomes=[{"name": "early", **EARLY}], allocation={"outcome": "early", "strength": 1}))
    ok(api.upload(table), 201)
    record(api, "early", early)


def test_where_an_early_outcome_steers_each_field_is_of_the_right_one(lite):
    table = patients(design(), 100)
    early = table.assign(response=np.random.default_rng(1).normal(table.arm == "control") + table.age / 20)[:90]
    query = {"covariates": {"age": 60, "sex": "male"}}
    seen = {}
    for name, response, responses in (("primary", design()["response"], table), ("early", EARLY, early)):
        lite.create(design(id=name, response=response, allocation={"strength": 1}))
        ok(lite.upload(table.assign(response=responses.response)), 201)
        seen[name] = lite.report(), ok(lite.post("probabilities", query))
    steered_trial(lite, table, early)
    report = lite.report()
    predicted = ok(lite.post("probabilities", query))

    of_primary, by_primary = seen["primary"]
    assert (report["responded"], report["measure"], report["terms"]) == (100, "risk", of_primary["terms"])
    for field in ("effects", "tests", "comparisons"):
        assert_alike(report[field], of_primary[field])
    for arm, other in zip(report["arms"], of_primary["arms"], strict=True):
        assert (arm["events"], arm["gradient"]) == (other["events"], None)
        assert_alike(arm["coefficients"], other["coefficients"])
    assert_alike(predicted["predictions"], [row | {"outcome": "response"} for row in by_primary["predictions"]])

    of_early, by_early = seen["early"]
    for field in ("target", "sigma"):
        np.testing.assert_allclose(report["allocation"][field], of_early["allocation"][field])
    for arm, other in zip(report["outcomes"][0]["model"]["arms"], of_early["arms"], strict=True):
        assert_alike(arm["coefficients"], other["coefficients"])
        np.testing.assert_allclose(arm["gradient"], other["gradient"])
    assert_alike(predicted["steering_predictions"], [row | {"outcome": "early"} for row in by_early["predictions"]])
    assert report["learned_rule"]["groups"] == of_early["learned_rule"]["groups"]

    page = html.unescape(lite.get("report.html").text)
    assert "The allocation is steered by “Viral load”" in page
    assert "The arm is chosen by the model of “Viral load”" in page


def test_the_steering_model_has_warnings_of_its_own(lite):
    table = patients(design(), 40)
    steered_trial(lite, table, table[table.arm == "control"].assign(response=table.age % 7))
    report = lite.report()
    assert "no_responses" not in codes(report)
    (warning,) = [warning["message"] for warning in report["warnings"] if warning["code"] == "steering_model"]
    assert "“Viral load”: Arm treatment has no responses" in warning


@pytest.mark.parametrize("is_good_guide", [True, False])
def test_the_learned_rule_chooses_by_the_early_outcome_and_gains_in_the_primary(lite, is_good_guide):
    rng = np.random.default_rng(2)
    table = patients(design(), 240)
    suits = (table.arm == "treatment") == (table.sex == "male")
    early = table.assign(response=rng.normal(-3.0 * suits))
    steered_trial(
        lite, table.assign(response=(rng.random(240) < np.where(suits == is_good_guide, 0.9, 0.1)) * 1), early
    )
    rule = lite.report()["learned_rule"]
    # The choice differs from either arm for half of the patients, by 0.8 each.
    truth = 0.4 if is_good_guide else -0.4
    assert (rule["chosen_by"], rule["personalising_helps"]) == ("early", is_good_guide)
    for gain in rule["gains"]:
        assert abs(gain["estimate"] - truth) < 3 * gain["std_error"] < 0.2
