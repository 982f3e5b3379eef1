"""A monitoring plan that is fixed in the design."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from caraway.report.methods import METHODS
from tests.support import weighted
from tests.support.api import codes, design, faults, ok
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.trials import any_design, patients

PLAN = {"alpha": 0.025, "sides": 1, "looks": [0.4, 0.7], "futility": {"power": 0.8}}
TIMES = {"response": {"family": "exponential", "better": "higher"}}


def normal_design(better="higher", **monitoring):
    return design(
        covariates=[],
        response={"family": "gaussian", "better": better},
        max_patients=1000,
        monitoring=monitoring,
        allocation={"rule": "complete"},
    )


def normal_patients(*parts):
    """Each part is a count and a difference. Every arm's residuals are ±1, so the estimate is exact."""
    differences = np.concatenate([np.full(count, difference) for count, difference in parts])
    index = np.arange(len(differences))
    response = np.where(index % 4 < 2, 1, -1) + index % 2 * differences
    return pd.DataFrame(
        {"patient_id": index + 1, "arm": np.where(index % 2, "treatment", "control"), "response": response}
    )


def look_after(api, frame, **body):
    ok(api.upload(frame), 201)
    return ok(api.post("looks", body), 201)


@pytest.mark.parametrize(
    ("monitoring", "changes", "field"),
    [
        *(({"looks": looks}, {}, "looks") for looks in ([0.7, 0.4], [0.5, 0.5], [0.5, 1], [0], [40, 70], [0.5, 0.501])),
        ({"looks": [0.5]}, {"max_patients": None}, "looks"),
        ({"looks": [0.5]}, TIMES, "looks"),
        ({"looks": [0.51, 0.59]}, {"max_patients": 10}, "looks"),
        *(({"sides": sides}, {}, "sides") for sides in (0, 3, True, "1")),
        ({"sides": 1, "alpha": 0.4}, {}, "alpha"),
        ({"margin": 0.1, "sides": 2}, {}, "sides"),
        ({"margin": 0.1, "alpha": 0.05}, {}, "sides"),
        *(({"margin": margin}, {}, "margin") for margin in (0, -0.1, 10)),
        *(({"margin": margin}, TIMES, "margin") for margin in (1, 0.3)),
        ({"margin": 0.1, "statistic": "score"}, {}, "statistic"),
        ({"margin": 1.3, "statistic": "wald"}, TIMES, "statistic"),
        ({"futility": {}}, {}, "futility"),
        *(({"looks": [0.5], "futility": {"power": power}}, {}, "futility.power") for power in (0.01, 1, 80)),
    ],
)
def test_a_plan_that_makes_no_sense_is_refused(lite, monitoring, changes, field):
    body = design(**{"max_patients": 200, "monitoring": monitoring, **changes})
    assert list(faults(lite.post("/v1/trials", body))) == [f"monitoring.{field}"]


def test_a_plan_is_stored_with_its_defaults_and_a_design_without_one_gains_nothing(lite):
    assert lite.create()["monitoring"] == {"alpha": 0.05, "spending": "obrien_fleming", "statistic": "design_based"}
    assert "next_look" not in ok(lite.get("progress"))
    filled = lite.create(id="u", max_patients=90, monitoring={"margin": 0.1, "looks": [0.5], "futility": {}})[
        "monitoring"
    ]
    assert (filled["sides"], filled["alpha"], filled["futility"]) == (
        1,
        0.025,
        {"power": 0.8, "spending": "obrien_fleming"},
    )


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_trial_gives_the_values_of_rpact(api, better, monkeypatch):
    """rpact 3.3.4, for estimates 0.04 and 0.05285714 with z = 1.788854 and 3.127122."""
    monkeypatch.delitem(METHODS, 3)  # rpact takes z to be the estimate over its error, as version 2 does.
    sign, frame = 1 if better == "higher" else -1, normal_patients((400, 0), (300, 0))
    api.create(normal_design(better, **PLAN), id="scratch")
    difference = np.where(frame.index < 400, 0.04, 0.07) * (frame.arm == "treatment")
    scale = 0.447
    # The standard error hardly depends on the differences, so one correction of the scale is enough.
    for api.trial in ("scratch", "t"):
        scaled = frame.assign(response=sign * (scale * frame.response + difference))
        if api.trial == "scratch":
            ok(api.upload(scaled), 201)
            spread = 0.4 * 0.3 / 0.7**2 * 0.03**2 / 2
            error = api.report()["comparisons"][0]["std_error"]
            scale = np.sqrt((scale**2 + spread) * (0.05285714 / 3.127122 / error) ** 2 - spread)
    api.create(normal_design(better, **PLAN))
    looks = [look_after(api, scaled[:400]), look_after(api, scaled[400:])]
    assert [each["boundary"] for each in looks] == pytest.approx([3.356869, 2.444542], abs=1e-6)
    assert [each["futility_boundary"] for each in looks] == pytest.approx([0.1520924, 1.2667283], abs=1e-6)
    assert [each["deviation"] for each in looks] == [None, None]
    assert looks[1]["alpha_spent"] == pytest.approx(2 * stats.norm.sf(stats.norm.isf(0.0125) / 0.7**0.5))
    (first,), (second,) = (each["comparisons"] for each in looks)
    assert (first["decision"], first["adjusted_estimate"], first["overall_p_value"]) == ("continue", None, None)
    assert 0.5 < first["planned_conditional_power"] < 1
    assert first["conditional_power"] < first["planned_conditional_power"]
    assert (second["decision"], sign * second["z"]) == ("arm_better", pytest.approx(3.127122, abs=1e-4))
    assert sign * second["adjusted_estimate"] == pytest.approx(0.052477, abs=2e-6)
    for kind, ends in {"adjusted": [0.018949, 0.085747], "repeated": [0.011538, 0.094177]}.items():
        assert sorted(sign * second[f"{kind}_{end}"] for end in ("lower", "upper")) == pytest.approx(ends, abs=2e-6)
        assert second[f"{kind}_lower"] < second[f"{kind}_upper"]
    assert second["overall_p_value"] == pytest.approx(0.0011664, abs=3e-7)
    assert "Adjusted for stopping at look 2" in api.get("report.html").text
    assert ok(api.get("progress"))["status"] == "open"
    assert_sound(api)


def test_one_side_never_crosses_for_harm_and_futility_does_not_bind(lite):
    lite.create(normal_design(**PLAN))
    frame = normal_patients((400, -0.5), (600, 1.0))
    (harmful,) = look_after(lite, frame[:400])["comparisons"]
    assert (harmful["decision"], harmful["crossed"], harmful["z"] < -4) == ("futile", False, True)
    assert "the futility boundary was crossed for treatment" in lite.get("report.html").text
    (overall,) = lite.report()["comparisons"]
    assert overall["upper"] - overall["estimate"] == pytest.approx(
        weighted.unstar(1.959964, 400) * overall["std_error"]
    )
    final = look_after(lite, frame[400:])
    assert (final["comparisons"][0]["decision"], final["futility_boundary"], final["deviation"]) == (
        "arm_better",
        None,
        None,
    )
    assert final["comparisons"][0]["conditional_power"] is None


@pytest.mark.parametrize("statistic", ["design_based", "wald"])
@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
@pytest.mark.parametrize(("loss", "decision"), [(0.05, "non_inferior"), (0.1, "not_significant")])
def test_non_inferiority_tests_the_margin_in_the_direction_of_harm(lite, statistic, better, sign, loss, decision):
    lite.create(normal_design(better, margin=0.2, statistic=statistic))
    (found,) = look_after(lite, normal_patients((1000, -sign * loss)))["comparisons"]
    assert (found["decision"], sign * found["z"]) == (decision, pytest.approx((0.2 - loss) / 0.004**0.5, rel=0.005))
    assert found["overall_p_value"] == pytest.approx(stats.norm.sf(sign * found["z"]))
    worst = min(sign * found["adjusted_lower"], sign * found["adjusted_upper"])
    assert (worst > -0.2) == found["crossed"]
    verdict = (
        "is non-inferior to control, within a margin of 0.2" if found["crossed"] else "does not show non-inferiority"
    )
    assert verdict in lite.get("report.html").text


@pytest.mark.parametrize(
    ("better", "margin", "null"), [("higher", 1.5, 1.5), ("lower", 1.6, 1 / 1.6), ("lower", 0.6, 0.6)]
)
def test_the_margin_of_censored_times_is_a_hazard_ratio(lite, better, margin, null):
    body = any_design("exponential", better=better, monitoring={"margin": margin, "looks": [0.5], "max_events": 420})
    lite.create(body)
    frame = patients(body, 600, effect=0)
    look_after(lite, frame[:280])
    look = look_after(lite, frame[280:], final=True)
    (found,), (plain,) = look["comparisons"], lite.report()["comparisons"]
    trial = weighted.as_imported(frame, body["arms"])

    def z_at(ratio):
        return min(weighted.margin_test(trial, body["arms"], ratio), key=abs)

    assert (found["decision"], found["z"]) == ("non_inferior", pytest.approx(z_at(null)))
    assert found["hazard_ratio"] == plain["hazard_ratio"]
    ends = [z_at(found[f"repeated_hazard_ratio_{end}"]) for end in ("lower", "upper")]
    assert ends == pytest.approx([-look["boundary"], look["boundary"]])
    assert not found["adjusted_hazard_ratio_lower"] < null < found["adjusted_hazard_ratio_upper"]
    assert "Adjusted for stopping" in lite.get("report.html").text
    assert_sound(lite)


def test_a_look_falls_due_and_only_the_unblinded_are_told(lite):
    lite.create(normal_design(looks=[0.4, 0.7]))
    frame, seen = normal_patients((1000, 0)), []
    for part in (frame[:399], frame[399:400], None, frame[400:], None):
        ok(lite.post("looks") if part is None else lite.upload(part), 201)
        planned = ok(lite.get("progress"))["next_look"]
        seen.append(planned and (planned["number"], planned["needs"], planned["due"]))
        assert ("look_due" in codes(lite.report())) == bool(planned and planned["due"])
    assert seen == [(1, 400, False), (1, 400, True), (2, 700, False), (2, 1000, True), None]
    assert "next_look" not in ok(lite.as_role("monitor").get("progress"))


@pytest.mark.parametrize(
    ("looks", "taken", "departing"),
    [
        ([0.4, 0.7], [360, 780, 920], []),
        ([0.4, 0.7], [700, 1000], []),
        ([0.4, 0.7], [200, 400, 700, 1000], [1]),
        ([0.4, 0.7], [540, 700, 1000], [1]),
        ([0.4, 0.7], [400, 440, 700, 940, 1000], [2, 4]),
        ([0.4, 0.7], [400, 700], [2]),
        ([], [500, 1000], [1]),
        (None, [120, 200], [2]),
    ],
)
def test_a_look_off_the_schedule_or_an_early_final_one_is_a_deviation(lite, looks, taken, departing):
    lite.create(normal_design(looks=looks))
    frame = normal_patients((1000, 0))
    found = [
        look_after(lite, frame[start:stop], final=stop == taken[-1])
        for start, stop in zip([0, *taken], taken, strict=False)
    ]
    assert [each["number"] for each in found if each["deviation"]] == departing
    warnings = [each["message"] for each in lite.report()["warnings"] if each["code"] == "look_deviation"]
    assert warnings == [
        f"Look {number} departs from the plan. {found[number - 1]['deviation']}" for number in departing
    ]


def test_an_early_final_look_is_marked_wherever_it_is_shown(lite):
    lite.create(normal_design())
    assert look_after(lite, normal_patients((200, 0.3)))["comparisons"][0]["decision"] == "continue"
    final = ok(lite.post("looks", {"final": True, "reason": "<b>Funding</b> ended"}), 201)
    assert (final["comparisons"][0]["decision"], "20% of the planned" in final["deviation"]) == ("arm_better", True)
    assert lite.items("looks")[-1] == final
    assert ok(lite.get("looks/2"))["report"] == lite.report()
    assert "look_deviation" not in codes(lite.report(at=final["ledger_position"] - 1))
    page = lite.get("report.html").text
    for shown in (
        "Look 2 departed from the monitoring plan",
        "2 (final, a deviation)",
        "&lt;b&gt;Funding&lt;/b&gt; ended",
    ):
        assert shown in page


def test_shrinking_the_trial_does_not_hide_an_early_end(lite):
    lite.create(normal_design())
    ok(lite.upload(normal_patients((200, 0.3))), 201)
    ok(lite.post("amendments", {"max_patients": 200, "reason": "It looks good"}), 201)
    assert "20% of the information first planned" in ok(lite.post("looks"), 201)["deviation"]


@pytest.mark.parametrize(("first", "then", "departs"), [(-0.1, 0, False), (0.5, 0.5, False), (-0.1, 2, True)])
def test_ending_as_the_plan_advised_is_no_deviation_unless_it_wins_a_crossing(lite, first, then, departs):
    lite.create(normal_design(**PLAN))
    frame = normal_patients((400, first), (100, then))
    (before,) = look_after(lite, frame[:400])["comparisons"]
    final = look_after(lite, frame[400:], final=True)
    assert bool(final["deviation"]) == departs
    if before["crossed"]:
        assert final["comparisons"][0]["adjusted_estimate"] == before["adjusted_estimate"] == pytest.approx(0.5)


def test_verify_recomputes_all_that_a_look_says(lite):
    lite.create(normal_design(**PLAN))
    frame = normal_patients((200, 0.1), (500, 0.3))
    for part in (frame[:200], frame[200:]):
        look_after(lite, part)
    lines = bundle_of(lite)
    first, second = (index for index, line in enumerate(lines) if line.get("kind") == "look")
    row = lines[second]["body"]["comparisons"][0]
    numbers = [name for name, value in row.items() if isinstance(value, float)]
    assert len(numbers) == 16
    forgeries = [(second, True, name, row[name] + 0.001) for name in numbers]
    forgeries += [
        (second, False, "futility_boundary", 0.0),
        (first, False, "deviation", None),
        (first, True, "decision", "futile"),
    ]
    for index, of_arm, name, value in forgeries:
        forged = copy.deepcopy(lines)
        (forged[index]["body"]["comparisons"][0] if of_arm else forged[index]["body"])[name] = value
        assert "boundary or statistics" in verdict_on(rehash(forged)).fault, name


def binary_patients(size, control, treatment):
    """With so many responses of 1 in each arm."""
    response = np.r_[np.arange(size) < control, np.arange(size) < treatment].astype(int)
    return pd.DataFrame(
        {"patient_id": range(1, 2 * size + 1), "arm": np.repeat(["control", "treatment"], size), "response": response}
    )


@pytest.mark.parametrize(("size", "control", "treatment"), [(20, 1, 0), (100, 0, 0), (300, 9, 6)])
def test_with_few_events_a_margin_is_tested_as_farrington_and_manning_do(lite, size, control, treatment):
    lite.create(
        covariates=[],
        response={"family": "binomial", "better": "lower"},
        max_patients=2 * size,
        monitoring={"margin": 0.1},
    )
    (found,) = look_after(lite, binary_patients(size, control, treatment))["comparisons"]
    risks = np.linspace(0, 0.9, 90_001)
    risk = risks[(stats.binom.logpmf(control, size, risks) + stats.binom.logpmf(treatment, size, risks + 0.1)).argmax()]
    variance = (risk * (1 - risk) + (risk + 0.1) * (0.9 - risk)) / size
    theirs = ((treatment - control) / size - 0.1) / variance**0.5
    assert weighted.unstar(found["z"], 2 * size) == pytest.approx(theirs, rel=0.03)
    assert found["crossed"] == (found["adjusted_upper"] < 0.1)


def test_a_few_patients_who_all_differ_by_arm_cross_no_early_boundary(lite):
    lite.create(covariates=[], max_patients=100, monitoring={"looks": [0.1]})
    (found,) = look_after(lite, binary_patients(5, 0, 5))["comparisons"]
    pearson = stats.chi2_contingency([[5, 0], [0, 5]], correction=False).statistic
    assert (found["decision"], weighted.unstar(found["z"], 10) ** 2) == ("continue", pytest.approx(pearson))


def test_calling_the_same_data_final_to_win_a_crossing_is_a_deviation(lite):
    lite.create(normal_design(sides=1, looks=[0.9]))
    assert not look_after(lite, normal_patients((900, 0.135)))["comparisons"][0]["crossed"]
    assert "crossed only because" in ok(lite.post("looks", {"final": True}), 201)["deviation"]


def test_the_page_tells_of_a_reversal_and_of_the_size_that_looks_count_on(lite):
    lite.create(normal_design(spending="pocock", looks=[0.4, 0.7]))
    frame = normal_patients((400, 0.5), (200, -3))
    look_after(lite, frame[:400])
    ok(lite.post("amendments", {"max_patients": 600, "reason": "Slow"}), 201)
    assert {"final": True, "needs": 600}.items() <= ok(lite.get("progress"))["next_look"].items()
    look_after(lite, frame[400:], final=True)
    page = lite.get("report.html").text
    assert ("crossed the opposite boundary" in page, "100% of 1,000 responses" in page) == (True, True)
