"""Looks in subgroups and with no control, through the API, on simulated patients."""

import copy
from itertools import count, permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from caraway.design import Design
from caraway.presentation.look_grids import look_grids
from caraway.report import coding
from caraway.report.analysis import Analysis
from caraway.report.look_schema import Look
from caraway.report.methods import METHODS, Method3
from caraway.stats.inference.boundaries import Boundaries
from tests.support.api import design, ok, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.console import sign_in
from tests.support.trials import any_design, patients

SEXES = [{"name": "women", "where": {"sex": ["female"]}}, {"name": "men", "where": {"sex": ["male"]}}]
ARMS = ["aspirin", "heparin", "warfarin"]
IDS = count()


def by_sex(**monitoring):
    return design(covariates=design()["covariates"][1:], subgroups=SEXES, max_patients=400, monitoring=monitoring)


def with_arms(arms=ARMS, **changes):
    return design(**{"arms": list(arms), "covariates": design()["covariates"][1:], "max_patients": 300} | changes)


def add(api, size, arms=("control", "treatment"), **successes):
    """For each sex, so many patients on each arm, of whom so many succeed."""
    rows = [
        (f"p{next(IDS)}", arm, sex, int(patient < wins))
        for sex, by_arm in successes.items()
        for patient in range(size)
        for arm, wins in zip(arms, by_arm, strict=True)
    ]
    ok(api.upload(pd.DataFrame(rows, columns=["patient_id", "arm", "sex", "response"])), 201)
    return rows


def enrol(api, size, sex, response=lambda arm: 1):
    for _ in range(size):
        patient = ok(api.enrol(f"p{next(IDS)}", sex=sex), 201)
        ok(api.respond(patient["id"], response(patient["arm"])), 201)


def look(api, **request):
    return ok(api.post("looks", request), 201)


def amend(api, **changes):
    ok(api.post("amendments", {"reason": "The committee advised it", **changes}), 201)


def column(taken, name):
    return [row[name] for row in taken["comparisons"]]


def test_each_subgroup_has_its_own_information_boundary_and_decision(lite):
    lite.create(by_sex(sides=1, looks=[0.5], futility={}, everyone=True))
    add(lite, 60, female=(20, 48))
    add(lite, 40, male=(20, 12))
    first = look(lite)
    assert column(first, "subgroup") == ["women", "men", None]
    assert column(first, "decision") == ["arm_better", "futile", "continue"]
    assert column(first, "information_fraction") == pytest.approx([0.6, 0.4, 0.5])
    alphas = np.array([0.025 / 3, 0.0125, 0.0125])
    assert column(first, "alpha") == pytest.approx(alphas)
    spent = 2 * stats.norm.sf(stats.norm.isf(alphas / 2) / np.sqrt([0.5, 0.4, 0.5]))
    assert column(first, "boundary") == pytest.approx(stats.norm.isf(spent))
    assert column(first, "boundary_probability") == pytest.approx(1 - spent)
    assert column(first, "probability_better") == pytest.approx(stats.norm.cdf(column(first, "z")))
    assert column(first, "z")[:2] == [subgroup["comparisons"][0]["z"] for subgroup in lite.report()["subgroups"]]
    assert [lower > 0 for lower in column(first, "repeated_lower")] == [True, False, False]
    assert column(first, "planned_conditional_power") == [None] * 3

    amend(lite, drop_arms=["treatment"], subgroup="men")
    enrol(lite, 4, "female")
    last = look(lite, final=True)
    assert column(last, "decision") == ["arm_better", "not_significant", "retired"]
    assert [last["comparisons"][2][name] for name in ("z", "boundary", "alpha", "repeated_lower")] == [None] * 4
    assert last["comparisons"][1]["boundary"] == pytest.approx(stats.norm.isf(0.0125))
    assert column(last, "adjusted_estimate")[0] == column(first, "adjusted_estimate")[0]
    assert last["deviation"] is None
    assert_sound(lite)


def test_conditional_power_is_that_of_the_subgroups_own_course(lite):
    lite.create(by_sex(sides=1, looks=[0.5]))
    add(lite, 70, female=(28, 38))
    add(lite, 30, male=(12, 16))
    for row, at_the_end in zip(look(lite)["comparisons"], [1.4, 0.6], strict=True):
        now = row["information_fraction"]
        rng = np.random.default_rng(0)
        early = rng.normal(size=1_000_000)
        late = np.sqrt(now / at_the_end) * early + np.sqrt(1 - now / at_the_end) * rng.normal(size=len(early))
        boundary = np.quantile(np.where(early >= row["boundary"], np.inf, late), 1 - 0.0125, method="lower")
        mean = row["z"] * np.sqrt(at_the_end / now)
        power = stats.norm.sf(boundary, mean, np.sqrt(1 - now / at_the_end))
        assert row["conditional_power"] == pytest.approx(power, abs=0.01)


def test_a_crossing_that_a_correction_undoes_has_still_passed_its_alpha_on(lite):
    lite.create(by_sex())
    rows = add(lite, 50, female=(15, 35), male=(20, 22))
    assert column(look(lite), "crossed") == [True, False]
    for patient, *_ in [row for row in rows if row[1:] == ("treatment", "female", 1)][:20]:
        ok(lite.put(f"patients/{patient}/response", {"value": 0, "reason": "Misread"}))
    add(lite, 50, female=(20, 20), male=(20, 33))
    last = look(lite)
    assert column(last, "alpha") == pytest.approx([0.025, 0.05])
    assert column(last, "decision") == ["not_significant", "arm_better"]
    men = last["comparisons"][1]
    assert men["boundary"] == pytest.approx(Boundaries(0.025).following((), [0.5])[1].efficacy)
    assert 0.025 < men["overall_p_value"] < 0.05
    assert men["adjusted_lower"] > 0
    assert_sound(lite)


def test_a_small_subgroup_has_no_verdict_and_spends_nothing(lite):
    lite.create(by_sex(spending="pocock"))
    add(lite, 9, female=(0, 9), male=(4, 4))
    refused(lite.post("looks"), 409, "not_estimable")
    add(lite, 40, male=(20, 20))
    women, _ = look(lite)["comparisons"]
    assert (women["decision"], women["boundary"], women["conditional_power"]) == ("not_estimable", None, None)
    add(lite, 1, female=(1, 0))
    assert column(look(lite, final=True), "boundary")[0] == pytest.approx(stats.norm.isf(0.0125))
    assert_sound(lite)


@pytest.mark.parametrize(("men", "is_deviation"), [((20, 15), False), ((20, 22), True)])
def test_an_early_end_is_as_advised_only_if_every_subgroup_is_settled(lite, men, is_deviation):
    lite.create(by_sex(sides=1, looks=[0.5], futility={}))
    add(lite, 50, female=(10, 40), male=men)
    look(lite)
    assert bool(look(lite, final=True)["deviation"]) == is_deviation


def test_a_subgroup_closed_on_a_promising_result_crosses_only_as_a_deviation(lite):
    lite.create(by_sex(sides=1, looks=[0.5]) | {"max_patients": 200})
    add(lite, 25, female=(8, 18), male=(10, 10))
    assert column(look(lite), "decision") == ["continue", "continue"]
    add(lite, 45, male=(20, 20))
    amend(lite, close_subgroups=["women"])
    last = look(lite, final=True)
    assert column(last, "crossed") == [True, False]
    assert last["deviation"].startswith("In women, a comparison that an amendment had stopped early")
    assert_sound(lite)


@pytest.mark.parametrize(
    ("family", "monitoring"),
    [
        ("gaussian", {"statistic": "wald", "margin": 0.2}),
        ("poisson", {"statistic": "score"}),
        ("ordinal", {}),
        ("exponential", {"max_events": 260, "margin": 1.3}),
    ],
)
def test_every_kind_of_look_agrees_with_its_intervals_and_verifies(lite, family, monitoring):
    body = any_design(family, arms=ARMS, subgroups=SEXES, max_patients=360, monitoring=monitoring | {"everyone": True})
    frame = patients(body, 360, effect=0.25)
    lite.create(body)
    ok(lite.upload(frame[:200]), 201)
    assert None not in column(look(lite), "conditional_power")
    ok(lite.upload(frame[200:]), 201)
    rows = look(lite, final=True)["comparisons"]
    assert [row["overall_p_value"] <= row["alpha"] for row in rows] == [row["crossed"] for row in rows]
    assert any(row["crossed"] for row in rows)
    assert_sound(lite)


def test_with_no_control_the_order_of_the_arms_changes_nothing(lite):
    found = []
    for number, arms in enumerate(permutations(ARMS)):
        lite.create(with_arms(arms, control=False, id=f"t{number}", monitoring={"spending": "pocock"}))
        add(lite, 50, ARMS, female=(20, 22, 34))
        taken = look(lite)
        assert (taken["best"], taken["worst"]) == ("warfarin", None)
        assert taken["best_boundary"] == pytest.approx(stats.norm.isf(0.025 * np.log(1 + (np.e - 1) / 2)))
        rows = sorted(taken["comparisons"], key=lambda row: sorted([row["arm"], row["versus"]]))
        assert [row["crossed"] for row in rows] == [False, True, False]
        found.append([(abs(row["z"]), row["boundary"], row["conditional_power"]) for row in rows])
    assert np.ptp(found, axis=0).max() < 1e-8
    assert look(lite, final=True)["deviation"] is None
    assert_sound(lite)


def test_one_pairs_crossing_is_no_advice_to_stop(lite):
    lite.create(with_arms(control=False))
    add(lite, 50, ARMS, female=(5, 35, 36))
    first = look(lite)
    assert (first["best"], first["worst"]) == (None, "aspirin")
    assert "The final look came at 50%" in look(lite, final=True)["deviation"]


def change(*path, to):
    def forge(body):
        for step in path[:-1]:
            body = body[step]
        body[path[-1]] = to

    return forge


def assert_forgeries_are_found(api, forgeries):
    genuine = bundle_of(api)
    assert verdict_on(rehash(copy.deepcopy(genuine))).sound
    for forge in forgeries:
        lines = copy.deepcopy(genuine)
        forge(next(line["body"] for line in lines if line.get("kind") == "look"))
        assert not verdict_on(rehash(lines)).sound


def test_a_forged_look_at_subgroups_does_not_verify(lite):
    lite.create(by_sex())
    add(lite, 30, female=(10, 20), male=(12, 12))
    look(lite)
    numbers = ["boundary", "alpha", "information_fraction", "probability_better", "boundary_probability"]
    forgeries = [
        *(change("comparisons", 1, name, to=0.123) for name in numbers),
        change("comparisons", 0, "subgroup", to="men"),
        change("method", to=2),
        change("report", "subgroups", 0, "comparisons", 0, "estimate", to=0.9),
        change("report", "subgroups", 1, "means", 0, "mean", to=0.9),
        change("report", "comparisons", 0, "probability_better", to=0.99),
    ]
    assert_forgeries_are_found(lite, forgeries)


def test_a_forged_best_arm_does_not_verify(lite):
    lite.create(with_arms(control=False))
    add(lite, 30, ARMS, female=(10, 12, 14))
    look(lite)
    forgeries = [change("best", to="warfarin"), change("worst", to="aspirin"), change("best_boundary", to=1.0)]
    assert_forgeries_are_found(lite, [*forgeries, change("report", "ranking", 0, "mean", to=0.9)])


def test_patients_after_the_control_was_dropped_are_no_information(lite):
    lite.create(with_arms(max_patients=100, monitoring={"looks": [0.6]}))
    add(lite, 20, ARMS, female=(2, 16, 18))
    amend(lite, drop_arms=["aspirin"])
    enrol(lite, 40, "female")
    assert look(lite)["information"] == 60
    refused(lite.post("looks"), 409, "no_new_information")
    coming = ok(lite.get("progress"))["next_look"]
    assert (coming["final"], coming["due"], coming["needs"]) == (True, True, 60)
    assert_forgeries_are_found(lite, [change("report", "comparisons", 2, "estimate", to=0.9)])


def test_method_2_still_counts_them(lite, monkeypatch):
    lite.create(with_arms())
    add(lite, 20, ARMS, female=(8, 10, 12))
    amend(lite, drop_arms=["aspirin"])
    enrol(lite, 10, "female")
    with monkeypatch.context() as earlier_release:
        earlier_release.delitem(METHODS, Method3.number)
        earlier_release.setattr(Analysis, "among_the_rest", lambda *_: [])
        assert look(lite)["information"] == 70
    assert look(lite, final=True)["information"] == 60
    assert_sound(lite)


def test_with_no_control_dropping_the_first_arm_stops_no_count(lite):
    lite.create(with_arms(control=False))
    add(lite, 20, ARMS, female=(8, 10, 12))
    amend(lite, drop_arms=["aspirin"])
    enrol(lite, 10, "female")
    assert look(lite)["information"] == 70


def coded_snapshot(api, monkeypatch, order):
    """As the coded report has it, if the lots had fallen so."""
    seen = []
    code = coding.coded

    def code_and_keep(snapshot):
        seen.append(code(snapshot))
        return seen[0]

    monkeypatch.setattr(coding, "order", lambda *_: list(order))
    monkeypatch.setattr(coding, "coded", code_and_keep)
    report = api.report(coded=True)
    return seen[0], report


def test_with_no_control_any_arm_may_be_a():
    parsed = Design.parse(with_arms(control=False))
    assert {tuple(coding.order(parsed, str(key))) for key in range(60)} == set(permutations(range(3)))


@pytest.mark.parametrize("order", [(2, 0, 1), (1, 2, 0), (2, 1, 0)])
def test_a_coded_look_is_the_one_that_a_trial_of_letters_would_take(lite, monkeypatch, order):
    successes = (8, 25, 45)
    lite.create(with_arms("ABC", control=False, id="letters"))
    add(lite, 50, "ABC", female=[successes[arm] for arm in order])
    expected = look(lite)
    lite.create(with_arms(control=False))
    add(lite, 50, ARMS, female=successes)
    look(lite)
    (coded,) = coded_snapshot(lite, monkeypatch, order)[0].looks
    assert (coded["best"], coded["worst"]) == (expected["best"], expected["worst"]) != (None, None)
    for row, same in zip(coded["comparisons"], expected["comparisons"], strict=True):
        assert row == pytest.approx({name: same[name] for name in row})


def test_a_coded_report_does_not_say_which_of_two_arms_was_dropped(lite, monkeypatch):
    lite.create(by_sex())
    add(lite, 50, female=(15, 35), male=(25, 15))
    taken = look(lite)
    amend(lite, drop_arms=["treatment"], subgroup="men")
    snapshot, report = coded_snapshot(lite, monkeypatch, (1, 0))
    assert [(part["closed"], part["dropped_arms"]) for part in report["subgroups"]] == [(False, []), (True, [])]
    (coded,) = snapshot.looks
    assert column(coded, "subgroup") == ["women", "men"]
    assert column(coded, "decision") == ["arm_worse", "continue"]
    assert column(coded, "boundary") == column(taken, "boundary")
    assert column(coded, "probability_better") == pytest.approx(stats.norm.sf(column(taken, "z")))


def test_a_coded_report_has_letters_for_arms_dropped_in_a_subgroup(lite):
    lite.create(with_arms(subgroups=SEXES))
    add(lite, 20, ARMS, female=(8, 10, 12), male=(10, 4, 12))
    look(lite)
    amend(lite, drop_arms=["heparin"], subgroup="men")
    report = lite.get("report", coded=True)
    codes = ok(lite.get("arm-codes"))["codes"]
    assert [codes[letter] for letter in ok(report)["subgroups"][1]["dropped_arms"]] == ["heparin"]
    page = lite.get("report.html", coded=True)
    assert page.status_code == 200
    assert not any(arm in report.text + page.text for arm in ARMS)


def tables(taken, body):
    grids = look_grids([Look(**taken)], Design.parse(body))
    return {grid.title: [dict(zip(grid.header, row, strict=True)) for row in grid.rows] for grid in grids}


def test_the_tables_name_each_test_and_give_its_boundary_as_a_probability(lite):
    body = lite.create(by_sex(spending="pocock"))
    add(lite, 100, female=(40, 65))
    add(lite, 5, male=(2, 2))
    shown = tables(look(lite, final=True), body)
    cells = [[row[name] for name in ("Subgroup", "Information", "Boundary", "Alpha")] for row in shown["Looks"]]
    assert cells == [["women", "100%", "±2.24", "0.0250"], ["men", "5%", "–", "–"]]
    assert [row["Needed to cross"] for row in shown["The looks as probabilities"]] == ["98.750%"]

    body = lite.create(with_arms(control=False, id="three"))
    add(lite, 100, ARMS, female=(40, 42, 65))
    shown = tables(look(lite), body)
    assert [row["Against"] for row in shown["Looks"]] == ["aspirin", "aspirin", "heparin"]
    assert shown["The best and the worst arm"] == [
        {"Look": "1 (final)", "Best": "warfarin", "Worst": "None shown", "Boundary": "±1.96"}
    ]


def test_the_console_shows_the_plan_the_looks_and_the_rerandomised_tests_by_subgroup(lite):
    lite.create(by_sex(looks=[0.1], futility={}))
    for sex in ("female", "male"):
        enrol(lite, 50, sex, lambda _: int(next(IDS) % 3 == 0))
    look(lite)
    ok(lite.post("rerandomisations", {"replicates": 5}), 201)
    sign_in(lite.http)
    page = lite.http.get("/console/trials/t/looks").text
    assert "shared among the tests in women (50%) and men (50%)" in page
    assert "futile wherever a look finds it no better than the control" in page
    assert all(">men<" in page.partition(title)[2] for title in ("as probabilities", "Re-randomisation tests"))
