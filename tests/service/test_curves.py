"""The numbers behind the plots, against the report's tables and a Kaplan–Meier curve by statsmodels."""

import numpy as np
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from caraway.ledger.state import replay
from caraway.report import Analysis, Snapshot, build_report
from caraway.report.curves import curves
from caraway.store.chains import LEDGER
from tests.service.test_looks_by_hypothesis import add, amend, by_sex, look
from tests.support.api import ok
from tests.support.trials import any_design, patients

BY_SEX = [{"name": "women", "where": {"sex": ["female"]}}, {"name": "men", "where": {"sex": ["male"]}}]


def analysed(api, versus=None):
    state = replay(LEDGER.stream(api.service.database.connect, api.trial, 1, 10**6))
    return Analysis(Snapshot.of(state), versus=versus)


@pytest.mark.parametrize(
    ("changes", "versus", "comparisons"),
    [
        ({"control": False}, None, 3),
        ({}, "c", 2),
        ({"subgroups": BY_SEX, "monitoring": {"everyone": True}}, None, 6),
        ({"subgroups": BY_SEX}, "b", 6),
    ],
)
def test_each_curve_is_of_its_own_arms_and_patients(lite, changes, versus, comparisons):
    body = any_design("exponential", arms=["a", "b", "c"], max_patients=600, **changes)
    lite.create(body)
    table = patients(body, 400)
    ok(lite.upload(table), 201)
    analysis = analysed(lite, versus)
    report = build_report(analysis)
    drawn = curves(analysis)
    rows = {None: report.comparisons} | {group.name: group.comparisons for group in report.subgroups or ()}

    assert len(drawn.sequences) == comparisons
    for sequence in drawn.sequences:
        (row,) = [row for row in rows[sequence.subgroup] if (row.arm, row.versus) == (sequence.arm, sequence.versus)]
        ends = [sequence.estimate[-1], *sequence.anytime[:, -1]]
        assert ends == pytest.approx([row.estimate, row.anytime_lower, row.anytime_upper])

    members = {None: table, "women": table[table.sex == "female"], "men": table[table.sex == "male"]}
    assert [panel.subgroup for panel in drawn.survival] == list(rows)
    for panel in drawn.survival:
        assert panel.curves[0].arm == (versus or "a")
        assert sorted((curve.arm_index, curve.arm) for curve in panel.curves) == list(enumerate("abc"))
        for curve in panel.curves:
            on_arm = members[panel.subgroup].query("arm == @curve.arm")
            assert curve.survival[1:-1] == pytest.approx(SurvfuncRight(on_arm.response, on_arm.event).surv_prob)
            assert curve.at_risk.tolist() == [(on_arm.response >= tick).sum() for tick in panel.ticks]


def test_of_many_pairs_only_the_leading_arms_are_followed(lite):
    body = any_design("gaussian", arms=list("abcdef"), control=False, better="lower", max_patients=900)
    lite.create(body)
    ok(lite.upload(patients(body, 600, effect=-0.5)), 201)
    drawn = curves(analysed(lite))
    assert [(sequence.arm, sequence.versus) for sequence in drawn.sequences] == [("f", arm) for arm in "abcde"]
    (boundary,) = drawn.boundaries
    assert len(boundary.hypotheses) == np.isfinite(boundary.present_z).sum() == 15


def test_a_subgroups_curve_passes_through_the_boundary_of_its_next_look(lite):
    lite.create(by_sex(everyone=True))
    add(lite, 30, female=(3, 29))
    add(lite, 20, male=(10, 10))
    look(lite)
    add(lite, 30, female=(3, 29))
    add(lite, 20, male=(10, 10))
    assert look(lite)["comparisons"][0]["crossed"]
    add(lite, 30, female=(3, 29))
    add(lite, 20, male=(10, 10))
    drawn = curves(analysed(lite)).boundaries
    rows = look(lite)["comparisons"]
    assert [curve.subgroup for curve in drawn] == ["women", "men", None]
    for curve, row in zip(drawn, rows, strict=True):
        found = [curve.present_fraction, *curve.present_z, curve.fractions[9], curve.efficacy[9]]
        expected = [row["information_fraction"], row["z"], row["information_fraction"], row["boundary"]]
        assert found == pytest.approx(expected)

    amend(lite, close_subgroups=["women"])
    drawn = curves(analysed(lite)).boundaries
    assert [(curve.subgroup, len(curve.fractions)) for curve in drawn] == [("women", 0), ("men", 0)]


def test_the_present_chances_leave_out_what_is_stopped_in_a_subgroup(lite):
    body = any_design("gaussian", arms=["a", "b", "c"], subgroups=BY_SEX)
    lite.create(body)
    ok(lite.upload(patients(body, 90)), 201)
    amend(lite, drop_arms=["c"], subgroup="men")
    _, by_level = curves(analysed(lite)).covariates
    assert (by_level.target > 0).tolist() == [[True, True], [True, True], [True, False]]
    amend(lite, close_subgroups=["women"])
    by_age, by_level = curves(analysed(lite)).covariates
    assert np.isnan(by_level.target[:, 0]).all()
    assert by_age.target[:2].sum(axis=0) == pytest.approx(1)
