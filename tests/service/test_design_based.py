"""Design-based comparisons as the report gives them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from caraway.stats.models.families import FAMILIES
from tests.support import weighted
from tests.support.api import codes, ok
from tests.support.trials import ERCP, any_design, patients, run

ARMS, WHY = ["control", "low", "high"], {"reason": "because"}


def imported(api, body, frame, **columns):
    api.create(body)
    ok(api.upload(frame, **columns), 201)
    return api.report()


def assert_holds(row, expected, **tolerance):
    assert {name: row[name] for name in expected} == pytest.approx(expected, **tolerance or {"rel": 1e-5})


def interval(prefix, centre, margin, scale=float):
    return {f"{prefix}lower": scale(centre - margin), f"{prefix}upper": scale(centre + margin)}


def assert_agrees_with_the_oracle(report, body, frame, alpha=0.05):
    normal, men, control = stats.norm.isf(alpha / 2), (frame.sex == "male").to_numpy(), body["arms"][0]
    for arm, row, stratum in zip(
        body["arms"][1:], report["comparisons"], report["strata"][1]["comparisons"], strict=True
    ):
        counted = weighted.observed(frame, control) | weighted.observed(frame, arm)
        critical, among_men = (weighted.unstar(normal, m) for m in (counted.sum(), counted[men].sum()))
        if "event" in frame:
            pair, horizon = [control, arm], body["response"]["horizon"]
            overall, part = (weighted.restricted_means(rows, pair, horizon) for rows in (frame, frame[men]))
            z, (beta, error) = weighted.log_rank(body, frame, arm).z, weighted.cox(frame, pair)
            assert_holds(
                row, {"hazard_ratio": np.exp(beta), **interval("hazard_ratio_", beta, critical * error, np.exp)}
            )
        else:
            overall, part = (weighted.augmented(body, frame, arm, rows) for rows in (slice(None), men))
            z = overall.z
        for ours, theirs, n, c in ((row, overall, len(frame), critical), (stratum, part, men.sum(), among_men)):
            assert (ours["arm"], ours["versus"], ours["patients"]) == (arm, control, n)
            if ours is stratum and min(weighted.observed(frame, each)[men].sum() for each in (control, arm)) < 10:
                assert_holds(ours, {"estimate": theirs.estimate})
                assert (ours["std_error"], ours["lower"], ours["upper"]) == (None, None, None)
                continue
            assert_holds(ours, {"estimate": theirs.estimate, "std_error": theirs.std_error})
            assert_holds(ours, interval("", theirs.estimate, c * theirs.std_error))
        ratio = overall.means[1] / overall.means[0]
        assert_holds(row, {"control_mean": overall.means[0], "mean": overall.means[1], "ratio": ratio})
        assert_holds(row, interval("ratio_", np.log(ratio), critical * overall.log_ratio_error, np.exp))
        z = weighted.star(z, counted.sum())
        assert_holds(row, {"z": z, "p_value": 2 * stats.norm.sf(abs(z))})


def test_indomethacin_agrees_with_statsmodels(lite, data):
    (row,) = imported(lite, ERCP, (data / "indo_rct.csv").read_bytes(), response="pancreatitis")["comparisons"]
    expected = {"mean": 0.0888967, "control_mean": 0.1720253, "estimate": -0.0831286, "std_error": 0.0273291}
    assert_holds(row, expected, abs=1e-7)
    # The plain sandwich gives the lower limit, and the pooled test should be close to it in so large a trial.
    assert 0.933727 < row["heterogeneity_p_value"] < 0.95


def test_the_veterans_agree_with_rs_survival_package(lite, data):
    body = any_design("exponential", arms=["standard", "test"], covariates=[], response={"horizon": 365})
    report = imported(lite, body, (data / "veteran.csv").read_bytes(), response="followup_days", event="died")
    (row,) = report["comparisons"]
    assert_holds(row, {"horizon": 365, "mean": 112.4041, "control_mean": 118.9715, "hazard_ratio": np.exp(0.01640174)})
    assert_holds(row, interval("hazard_ratio_", 0.01640174, weighted.unstar(1.959964, 137) * 0.1757005, np.exp))
    assert row["std_error"] == pytest.approx(np.hypot(14.87, 13.02), rel=0.02)  # Greenwood's


def test_streptomycin_without_covariates_gives_the_difference_in_mean_score(lite, data):
    body = any_design("gaussian", arms=["control", "streptomycin"], covariates=[])
    report = imported(lite, body, (data / "strep_tb.csv").read_bytes(), response="radiologic_score_6m")
    assert_holds(report["comparisons"][0], {"estimate": 1.538112, "heterogeneity_p_value": None}, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_live_trial_weights_each_kind_of_patient_by_their_own_chance(lite, family):
    response = {"horizon": 2} if family == "exponential" else {}
    link = next(iter(FAMILIES[family].links))  # The oracle's own default can be another.
    body = any_design(
        family, link, response=response, allocation={"strength": 3}, burn_in=12, monitoring={"alpha": 0.1}
    )
    frame, arms = patients(body, 60), body["arms"]
    frame.loc[:23, "arm"] = ["control"] * 8 + ["treatment"] * 16
    lite.create(body)
    for part in (frame[:10], frame[10:24]):  # Their shares are those of all the imports together.
        ok(lite.upload(part), 201)
    replies = run(lite, frame[24:56], delay=4)
    frame.loc[24:55, "arm"] = [reply["arm"] for reply in replies]
    for row in frame[56:].to_dict("records"):
        by_hand = {"id": row["patient_id"], "arm": row["arm"], "covariates": {"age": row["age"], "sex": row["sex"]}}
        ok(lite.post("manual-allocations", by_hand | WHY), 201)
    ok(lite.upload(frame[56:].drop(columns=["arm", "age", "sex"]), "responses/batch"), 201)
    frame["response"] = frame.response.mask(frame.index.isin(range(52, 56)))

    recorded = np.array([[reply["probabilities"][arm] for arm in arms] for reply in replies])
    start = np.array([reply["phase"] == "burn_in" for reply in replies])
    assert min(np.ptp(recorded[start]), np.ptp(recorded[~start])) > 0.15
    chances = np.r_[[[1 / 3, 2 / 3]] * 24, np.where(start[:, None], 0.5, recorded), [[0.5, 0.5]] * 4]
    assert_agrees_with_the_oracle(lite.report(), body, weighted.with_chances(frame, arms, chances), alpha=0.1)


@pytest.mark.parametrize("rule", ["complete", "blocks", "minimisation", "atkinson"])
def test_rules_that_ignore_responses_weight_by_the_planned_shares(lite, rule):
    weights = [1, 1] if rule == "atkinson" else [1, 2]
    body = any_design("gaussian", rule=rule, allocation={} if rule == "atkinson" else {"weights": weights})
    frame = patients(body, 40)
    # A chance that is the same for everyone would cancel, so some patients have another.
    frame.loc[:19, "arm"] = ["control"] * 16 + ["treatment"] * 4
    lite.create(body)
    ok(lite.upload(frame[:20]), 201)
    frame.loc[20:, "arm"] = [reply["arm"] for reply in run(lite, frame[20:])]
    chances = [[0.8, 0.2]] * 20 + [np.divide(weights, sum(weights))] * 20
    assert_agrees_with_the_oracle(lite.report(), body, weighted.with_chances(frame, body["arms"], chances))


@pytest.mark.parametrize("family", ["binomial", "poisson", "exponential"])
def test_several_arms_are_each_compared_in_all_patients_and_adjusted_by_holm(lite, family):
    body = any_design(family, arms=[*ARMS, "higher"], response={"horizon": 2} if family == "exponential" else {})
    frame = patients(body, 280, effect=0.2)
    report = imported(lite, body, frame)
    assert_agrees_with_the_oracle(report, body, weighted.as_imported(frame, body["arms"]))
    rows = pd.DataFrame(report["comparisons"])
    assert rows.adjusted_p_value.tolist() == pytest.approx(multipletests(rows.p_value, method="holm")[1])


@pytest.mark.parametrize(("planned", "tuned_to"), [(None, 250), (600, 300)])
def test_the_any_time_interval_splits_alpha_and_waits_for_twenty_responses_an_arm(lite, planned, tuned_to):
    body = any_design("gaussian", arms=ARMS, max_patients=planned, monitoring={"alpha": 0.1})
    frame = patients(body, 60).assign(arm=ARMS * 20)
    imported(lite, body, frame.assign(response=frame.response[:59]))
    # Tuning it to a size chosen after seeing results would void it.
    ok(lite.post("amendments", {"max_patients": 90, **WHY}), 201)
    low, high = lite.report()["comparisons"]
    reach = weighted.unstar(weighted.reach(59, tuned_to, 0.05), 40)
    assert_holds(low, interval("anytime_", low["estimate"], reach * low["std_error"]))
    assert (high["anytime_lower"], high["anytime_upper"], high["lower"] < high["upper"]) == (None, None, True)


def before_and_after_a_drop(api, family, statistic):
    """The dropped arm's results, and then the same after more patients, who do quite differently."""
    body = any_design(family, rule="complete", arms=ARMS, max_patients=400)
    monitoring = {"statistic": statistic, **({"max_events": 400} if family == "exponential" else {})}
    frame, found = patients(body, 130), []
    later = frame[120:].assign(response=1 if family == "binomial" else frame.response * 3)
    imported(api, {**body, "monitoring": monitoring}, frame[:120])
    ok(api.post("amendments", {"drop_arms": ["low"], **WHY}), 201)
    for part in (later[:0], later):
        replies = run(api, part)
        report, look = api.report(), ok(api.post("looks"), 201)["comparisons"][0]
        row = {name: value for name, value in report["comparisons"][0].items() if name != "adjusted_p_value"}
        found.append({"comparison": row, "look": look, "score": report["effects"][0]["score_z"]})
    assert {reply["arm"] for reply in replies} == {"control", "high"}
    assert [each["patients"] for each in report["comparisons"]] == [120, 130]
    assert "concurrent_only" in codes(report)
    return found


@pytest.mark.parametrize("statistic", ["score", "wald"])
@pytest.mark.parametrize("family", ["binomial", "gaussian", "exponential"])
def test_later_patients_change_no_model_based_test_of_a_dropped_arm(lite, family, statistic):
    before, after = before_and_after_a_drop(lite, family, statistic)
    assert_holds(after["look"], {name: before["look"][name] for name in ("z", "estimate")})
    assert after["score"] == pytest.approx(before["score"])


def test_later_patients_change_nothing_in_a_dropped_arms_censored_times(lite):
    before, after = before_and_after_a_drop(lite, "exponential", "design_based")
    assert None not in before["comparison"].values()
    assert after["comparison"] == pytest.approx(before["comparison"])
    assert after["look"]["z"] == pytest.approx(before["look"]["z"])


def treated(frame):
    return frame.arm == "treatment"


INFERENCE = {"std_error", "z", "ratio", "heterogeneity_p_value"}
DEGENERATE = {
    "no responses": ("binomial", lambda f: f.assign(response=np.nan), {"estimate", *INFERENCE}, "no_comparison"),
    "one arm": ("poisson", lambda f: f.assign(arm="control"), {"estimate", *INFERENCE}, "no_comparison"),
    "two responses on an arm": (
        "gaussian",
        lambda f: f.assign(response=f.response.mask(treated(f) & (treated(f).cumsum() > 2))),
        {"estimate", *INFERENCE},
        "no_comparison",
    ),
    "no failures": ("binomial", lambda f: f.assign(response=1), INFERENCE, "incomplete_comparison"),
    "no counts": ("poisson", lambda f: f.assign(response=0), INFERENCE, "incomplete_comparison"),
    "one value": ("gamma", lambda f: f.assign(response=0.1), INFERENCE, "incomplete_comparison"),
    "a perfect fit": ("gaussian", lambda f: f.assign(response=f.age / 7), INFERENCE, "incomplete_comparison"),
    "all against none": ("binomial", lambda f: f.assign(response=1 * treated(f)), {"ratio"}, "incomplete_comparison"),
    "negative means": ("gaussian", lambda f: f.assign(response=f.response - 9), {"ratio"}, "incomplete_comparison"),
    "one kind of patient": (
        "gaussian",
        lambda f: f.assign(age=50, sex="male"),
        {"heterogeneity_p_value"},
        "incomplete_comparison",
    ),
    "no events": ("exponential", lambda f: f.assign(event=0), {"hazard_ratio", *INFERENCE}, "incomplete_comparison"),
    "no events on an arm": (
        "exponential",
        lambda f: f.assign(event=f.event * treated(f)),
        {"hazard_ratio"},
        "incomplete_comparison",
    ),
    "one time": (
        "exponential",
        lambda f: f.assign(response=2, event=1),
        {"hazard_ratio", *INFERENCE},
        "incomplete_comparison",
    ),
    "no follow-up": (
        "exponential",
        lambda f: f.assign(response=0, event=0),
        {"estimate", "hazard_ratio", *INFERENCE},
        "short_follow_up",
    ),
}


@pytest.mark.parametrize("rule", ["softmax", "blocks"])
@pytest.mark.parametrize(("family", "spoil", "null", "warning"), DEGENERATE.values(), ids=DEGENERATE)
def test_what_cannot_be_estimated_is_null_with_a_warning(lite, rule, family, spoil, null, warning):
    body = any_design(family, rule=rule, sites=["x", "y"], allocation={"factors": ["site"]} if rule == "blocks" else {})
    report = imported(lite, body, spoil(patients(body, 60)))
    (row,) = report["comparisons"]
    assert {name for name in row.keys() & {"estimate", "hazard_ratio", *INFERENCE} if row[name] is None} == null
    assert warning in codes(report)
