"""The learned rule, against a calculation by hand from the ledger."""

import json
import re

import numpy as np
import pytest
from scipy.special import expit, ndtri

from caraway.design import Design
from caraway.presentation.learned import learned_rule_grids
from caraway.report import Report
from caraway.report.rule_groups import rule_groups
from tests.support.api import design, ok
from tests.support.trials import any_design, patients

WHY = {"reason": "A test"}
MEANS = {"binomial": expit, "gaussian": lambda eta: eta, "poisson": np.exp}


def enrol(api, family, start, stop, outstanding=0, ineligible=None):
    """Simulated patients: the first arm is the higher in women, and any other in men."""
    rng = np.random.default_rng(start)
    first_arm = ok(api.get(""))["arms"][0]
    for index in range(start, stop):
        covariates = {"age": int(rng.integers(30, 70)), "sex": ["female", "male"][rng.integers(2)]}
        barred = {"ineligible": [ineligible]} if ineligible and index % 3 == 0 else {}
        arm = ok(api.post("patients", {"id": f"p{index}", "covariates": covariates, **barred}), 201)["arm"]
        eta = 1.5 if (arm == first_arm) == (covariates["sex"] == "female") else -1.5
        exposure = float(rng.uniform(0.5, 2))
        response = {
            "binomial": {"value": int(rng.random() < expit(eta))},
            "gaussian": {"value": float(rng.normal(eta))},
            "poisson": {"value": int(rng.poisson(exposure * np.exp(eta + 1))), "exposure": exposure},
        }
        if index < stop - outstanding or index % 2:
            ok(api.respond(f"p{index}", **response[family]), 201)


def prediction(model, x, family):
    if model["estimator"] is None or any(abs(np.dot(direction, x)) > 1e-6 for direction in model["undetermined"]):
        return None
    return MEANS[family](np.dot(model["coefficients"], x))


def by_hand(api, family, sign=1, leave_out=()):
    """Each arm's patients, gain and standard error, a patient at a time."""
    arms = ok(api.get(""))["arms"]
    responses = {each["id"]: each["response"] for each in api.items("patients") if each["id"] not in leave_out}
    rates = [each["value"] / each.get("exposure", 1) for each in responses.values() if each]
    rows = []
    for entry in (each["body"] for each in api.items("ledger") if each["kind"] == "allocation"):
        if not entry["fit"] or entry["patient"] not in responses:
            continue
        x = [1, (entry["covariates"]["age"] - 50) / 10, entry["covariates"]["sex"] == "male"]
        chances = {k: p for k, p in enumerate(entry["probabilities"]) if p}
        means = {k: prediction(model, x, family) for k, model in enumerate(entry["fit"]) if k in chances}
        if means := {k: m for k, m in means.items() if m is not None}:
            rows.append((arms.index(entry["arm"]), chances, means, responses[entry["patient"]]))
    responding = {}
    for k in range(len(arms)):
        on_arm = [(bool(response), 1 / chances[k]) for arm, chances, _, response in rows if arm == k]
        responding[k] = sum(seen * weight for seen, weight in on_arm) / sum(weight for _, weight in on_arm)
    rows = [row for row in rows if row[3]]
    weights = [sum(p * responding[k] for k, p in ps.items()) / (ps[arm] * responding[arm]) for arm, ps, _, _ in rows]
    exposures = [response.get("exposure", 1) for *_, response in rows]
    typical = [np.average(exposures, weights=np.multiply(weights, [row[0] == k for row in rows])) for k in responding]
    differences = [[] for _ in arms]
    for (arm, chances, means, response), weight, exposure in zip(rows, weights, exposures, strict=True):
        most = max(sign * m for m in means.values())
        best = [k for k, m in means.items() if sign * m == pytest.approx(most, rel=1e-9)]
        held = {k: min(max(m, min(rates)), max(rates)) for k, m in means.items()}
        scores = {k: held.get(k, np.mean(list(held.values()))) for k in chances}
        scores[arm] += weight * (response["value"] - exposure * scores[arm]) / typical[arm]
        for k in chances:
            differences[k].append(sign * (np.mean([scores[j] for j in best]) - scores[k]))
    return [(len(each), np.mean(each), np.std(each) / np.sqrt(len(each))) for each in differences]


def assert_agrees(rule, expected):
    for gain, (count, estimate, error) in zip(rule["gains"], expected, strict=True):
        found = [gain[name] for name in ("patients", "estimate", "std_error", "lower", "upper")]
        assert found == pytest.approx(
            [count, estimate, error, estimate - ndtri(0.975) * error, estimate + ndtri(0.975) * error]
        )


def words(api, **options):
    grids = learned_rule_grids(Report.model_validate(api.report(**options)), Design.model_validate(ok(api.get(""))))
    return " ".join(cell for grid in grids for row in grid.rows for cell in row)


@pytest.mark.parametrize(
    ("family", "better", "allocation"),
    [
        ("binomial", "higher", {}),
        ("gaussian", "lower", {"update_every": 7}),
        ("poisson", "higher", {"rule": "thompson"}),
    ],
)
def test_a_crossover_is_found_and_the_gains_are_those_by_hand(lite, family, better, allocation):
    lite.create(any_design(family, better=better, allocation=allocation, burn_in=8))
    enrol(lite, family, 0, 130)
    rule = lite.report()["learned_rule"]
    assert_agrees(rule, by_hand(lite, family, 1 if better == "higher" else -1))
    assert (rule["patients"], rule["personalising_helps"]) == (114, True)
    women, men = ("control", "treatment") if better == "higher" else ("treatment", "control")
    said = f"Where sex is female: {women}. Where sex is male: {men}."
    assert said in words(lite)
    assert said in lite.get("report.html").text


def test_it_holds_through_corrections_exclusions_and_earlier_reports(lite):
    lite.create(design(burn_in=4))
    enrol(lite, "binomial", 0, 90, outstanding=20)
    before = lite.report()
    assert_agrees(before["learned_rule"], by_hand(lite, "binomial"))
    ok(lite.put("patients/p40/covariates", {"covariates": {"age": 110}, **WHY}))
    assert lite.report()["learned_rule"]["gains"] == before["learned_rule"]["gains"]
    ok(lite.put("patients/p41/response", {"value": 1 - ok(lite.get("patients/p41"))["response"]["value"], **WHY}))
    ok(lite.put("patients/p42/response", {"value": None, **WHY}))
    ok(lite.post("patients/p30/withdrawal", WHY))
    manual = {"id": "m", "covariates": {"age": 50, "sex": "male"}, "arm": "control", **WHY}
    ok(lite.post("manual-allocations", manual), 201)
    enrol(lite, "binomial", 90, 100)
    assert_agrees(lite.report()["learned_rule"], by_hand(lite, "binomial"))
    assert_agrees(lite.report(exclude="withdrawn")["learned_rule"], by_hand(lite, "binomial", leave_out=["p30"]))
    assert lite.report(at=before["ledger_position"])["learned_rule"] == before["learned_rule"]


def test_each_gain_is_among_those_to_whom_the_arm_was_open(lite):
    lite.create(any_design("gaussian", arms=["a", "b", "c"], burn_in=5))
    enrol(lite, "gaussian", 0, 110, ineligible="b")
    ok(lite.post("amendments", {"add_arms": [{"name": "d"}], **WHY}), 201)
    enrol(lite, "gaussian", 110, 120)
    assert lite.report()["learned_rule"]["gains"][3]["estimate"] is None
    assert "too few responses to compare with giving everyone d" in words(lite)
    ok(lite.post("amendments", {"drop_arms": ["c"], **WHY}), 201)
    enrol(lite, "gaussian", 120, 190)
    rule = lite.report()["learned_rule"]
    assert_agrees(rule, by_hand(lite, "gaussian"))
    assert [gain["patients"] < rule["patients"] for gain in rule["gains"]] == [False, True, True, True]
    assert not any(group["shares"][2] for group in rule["groups"])


def test_a_coded_report_has_the_same_gains_under_its_letters(lite):
    orders = set()
    while len(orders) < 2:
        lite.create(design(arms=["armone", "armtwo"], burn_in=4), id=f"t{len(lite.items('/v1/trials'))}")
        key = ok(lite.get("arm-codes"))["codes"]
        if key["A"] in orders:
            continue
        orders.add(key["A"])
        enrol(lite, "binomial", 0, 60)
        named = lite.report()["learned_rule"]
        coded = lite.report(coded=True)["learned_rule"]
        places = [["armone", "armtwo"].index(arm) for arm in key.values()]
        for gain, letter, place in zip(coded["gains"], key, places, strict=True):
            assert gain == pytest.approx({**named["gains"][place], "versus": letter})
        for group, same in zip(coded["groups"], named["groups"], strict=True):
            assert group["shares"] == [same["shares"][place] for place in places]
        assert not re.search("armone|armtwo", json.dumps(coded) + lite.get("report.html", coded=True).text)


@pytest.mark.parametrize(
    ("body", "why"),
    [
        (design(), "Too few patients"),
        (any_design("exponential"), "censored times"),
        (any_design(response={"slopes": "common"}), "common slopes"),
        (design(covariates=[{**each, "steers": False} for each in design()["covariates"]]), "No covariate steers"),
    ],
)
def test_the_report_says_why_there_is_no_rule(lite, body, why):
    lite.create(body)
    ok(lite.upload(patients(body, 30)), 201)
    report = lite.report()
    assert report["learned_rule"] is None
    assert why in report["no_learned_rule"]
    assert why in lite.get("report.html").text


def test_a_design_with_no_covariates_has_no_such_section(lite):
    lite.create(design(covariates=[]))
    ok(lite.post("patients", {"id": "p"}), 201)
    assert lite.report()["learned_rule"] is None
    assert "no_learned_rule" not in lite.report()
    assert not re.search("Who should get|ersonalising", lite.get("report.html").text)


def test_the_groups_recover_a_known_rule():
    parsed = Design.parse(design())
    people = [{"age": age, "sex": sex} for age in range(30, 80) for sex in ("female", "male")]

    def groups(treats):
        treated = np.array([treats(**person) for person in people], float)
        found = rule_groups(parsed, *parsed.encode(people, [None] * len(people)), np.stack([1 - treated, treated]))
        return [(group.model_dump(exclude_none=True)["where"], group.patients, group.shares[1]) for group in found]

    assert groups(lambda age, sex: True) == [({}, 100, 1)]
    assert groups(lambda age, sex: sex == "male" and age >= 43) == [
        ({"sex": ["female"]}, 50, 0),
        ({"sex": ["male"], "age": {"below": 43}}, 13, 0),
        ({"sex": ["male"], "age": {"at_least": 43}}, 37, 1),
    ]
    assert groups(lambda age, sex: 47 <= age < 70) == [
        ({"age": {"below": 47}}, 34, 0),
        ({"age": {"at_least": 47, "below": 70}}, 46, 1),
        ({"age": {"at_least": 70}}, 20, 0),
    ]
