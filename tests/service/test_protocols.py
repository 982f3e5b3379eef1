"""Protected shares, platforms, ordinal scales and richer models, in the live service."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from caraway.audit.entries import Auditor
from caraway.ledger.draw import draw
from caraway.ledger.entry import Entry
from caraway.ledger.kinds.base import Unsound
from caraway.simulation.rerandomisation import Recording
from caraway.stats.allocation.rules import RULES
from caraway.store.chains import LEDGER
from tests.support import oracle
from tests.support.api import SECRET, codes, design, faults, ok, open_api, refused
from tests.support.bundles import assert_sound
from tests.support.console import sign_in, submit
from tests.support.trials import ADAPTIVE, any_design, categorical, continuous, patients, run

WHY, WOMAN = {"reason": "because"}, {"covariates": {"age": 50, "sex": "female"}}
MANY_ARMS = [rule for rule in RULES if rule != "probit"]


def entries_of(api):
    with api.service.database.connect() as connection:
        return list(LEDGER.read(connection, api.trial, 1, 10**6))


def three_arms(rule, **settings):
    start = {"burn_in": 5} if rule in ADAPTIVE else {}
    return any_design(rule=rule, arms=[*"abc"], **start | settings)


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"allocation": {"rule": "urn"}, "response": {"family": "poisson", "better": "lower"}}, "allocation.rule"),
        (any_design(rule="thompson", response={"slopes": "common"}), "allocation.rule"),
        ({"allocation": {"rule": "thompson", "gamma": 1}}, "allocation.gamma"),
        ({"allocation": {"control_share": 0.5}}, "allocation.control_share"),
        ({"arms": [*"abc"], "allocation": {"control_share": 0.5, "floor": 0.25}}, "allocation.floor"),
        ({"arms": [*"abc"], "allocation": {"control_share": 0.5, "gamma": 1}}, "allocation.gamma"),
        ({"allocation": {"rule": "blocks", "control_share": 0.5}}, "allocation.control_share"),
        ({"allocation": {"factors": ["age"]}}, "allocation.factors"),
        ({"allocation": {"rule": "minimisation", "factor_weights": {"site": 2}}}, "allocation.factor_weights"),
        ({"response": {"family": "ordinal", "better": "lower"}}, "response.levels"),
        ({"response": {"family": "ordinal", "better": "lower", "levels": [3, 2, 1]}}, "response.levels"),
        (
            {"response": {"family": "ordinal", "better": "lower", "levels": [*"abc"], "scores": [1, 3, 2]}},
            "response.scores",
        ),
        ({"response": {"family": "binomial", "better": "lower", "scores": [0, 1]}}, "response.scores"),
        ({"covariates": [continuous("age", knots=[1, 3, 2])]}, "covariates.0.knots"),
        ({"covariates": [continuous("age", min=18, if_missing=0)]}, "covariates.0.if_missing"),
        ({"interactions": [["age", "age"]]}, "interactions.0"),
        ({"interactions": [["age", "sex"], ["sex", "age"]]}, "interactions.1"),
        ({"arms": [*"abc"], "added_arms": [{"name": "c", "after": 5}]}, "added_arms"),
    ],
)
def test_what_cannot_be_supported_is_refused_at_creation(lite, changes, field):
    assert field in faults(lite.post("/v1/trials", design(**changes)))


def test_a_stratified_start_keeps_each_cell_level(lite):
    body = design(sites=["x", "y"], allocation={"factors": ["sex", "site"]}, burn_in=100)
    lite.create(body)
    frame = patients(body, 120)
    frame["lead"] = [1 if each["arm"] == "control" else -1 for each in run(lite, frame, delay=1000)]
    assert frame.groupby(["sex", "site"]).lead.cumsum().abs().max() <= 3
    assert_sound(lite)


def test_a_factors_weight_decides_between_two_imbalances(lite):
    for trial, weight, preferred in (("light", 0.5, "treatment"), ("heavy", 2, "control")):
        settings = {"rule": "minimisation", "factors": ["sex", "site"], "factor_weights": {"site": weight}}
        lite.create(design(sites=["x", "y"], allocation=settings), id=trial)
        ok(lite.upload("patient_id,arm,site,age,sex\n1,control,y,50,female\n2,treatment,x,50,male"), 201)
        assert ok(lite.post("probabilities", {**WOMAN, "site": "x"}))["probabilities"][preferred] == pytest.approx(0.8)


@pytest.mark.parametrize("rule", MANY_ARMS)
def test_an_ineligible_arm_is_never_given_and_its_patients_are_not_compared(lite, rule):
    body = three_arms(rule)
    lite.create(body)
    for index, row in enumerate(patients(body, 60).itertuples()):
        patient = {"id": row.patient_id, "covariates": {"age": row.age, "sex": row.sex}}
        reply = ok(lite.post("patients", {**patient, "ineligible": [" C"] * (index % 3 == 0)}), 201)
        assert sum(reply["probabilities"].values()) == pytest.approx(1)
        assert index % 3 or reply["probabilities"]["c"] == 0
        ok(lite.respond(row.patient_id, row.response), 201)
    refused(lite.post("patients", {**patient, "ineligible": ["b"]}), 409, "patient_conflict")
    for ineligible in (["b", "c"], ["d"]):
        assert "ineligible" in faults(lite.post("patients", {"id": "x", **WOMAN, "ineligible": ineligible}))
    report = lite.report()
    assert [each["patients"] for each in report["comparisons"]] == [60, 40]
    assert (report["allocation"]["sigma"], "no_band" in codes(report), assert_sound(lite).sound) == (None, True, True)
    assert "ineligible" not in ok(lite.as_role("monitor").get("patients/p0"))
    assert lite.get("report.html", coded=True).is_success
    recording = Recording.of(entries_of(lite))
    draws = [[draw(SECRET, number, label) for number in range(1, 61)] for label in ("", "block:")]
    assert np.array_equal(recording.rerun(np.array([draws])).arm, recording.cohort.arm)


@pytest.mark.parametrize(
    "body",
    [
        *(three_arms(rule) for rule in MANY_ARMS if RULES[rule].takes_new_arms),
        three_arms("softmax", response={"slopes": "common"}, allocation={"update_every": 4}),
        three_arms("thompson", allocation={"control_share": 0.4}),
    ],
    ids=lambda body: str(body["allocation"]),
)
def test_an_added_arm_gets_its_share_at_once_and_meets_only_later_patients(lite, sqlite_url, body):
    lite.create(body)
    frame = patients(body, 110)
    run(lite, frame[:40])
    before = lite.report()["comparisons"]
    for status in (201, 200):
        ok(lite.post("amendments", {"add_arms": ["d"], **WHY}), status)
    *now, new = lite.report()["comparisons"]
    assert [each["estimate"] for each in now] == pytest.approx([each["estimate"] for each in before])
    assert (new["patients"], lite.get("report.html").is_success) == (0, True)
    replies = run(lite, frame[40:])
    on_it = np.cumsum([each["arm"] == "d" for each in replies])
    if "burn_in" in body:
        early = [each["probabilities"] for each, count in zip(replies, on_it, strict=True) if count < 5]
        assert {each["d"] for each in early} == {0.25}
        assert len({each["b"] for each in early}) > 1
        assert replies[-1]["probabilities"]["d"] != 0.25
        assert all(each["a"] == body["allocation"].get("control_share", each["a"]) for each in early)
    else:
        assert on_it[15] <= 8  # It does not catch up.
    report = lite.report()
    assert [each["patients"] for each in report["comparisons"]] == [110, 110, 70]
    assert (report["allocation"]["sigma"], assert_sound(lite).sound) == (None, True)
    assert pd.read_csv(io.StringIO(lite.get("export.csv").text)).probability_d[:40].eq(0).all()
    with open_api(sqlite_url) as restarted:
        after, before = (ok(api.post("probabilities", WOMAN)) for api in (restarted, lite))
        # Running sums round differently when they are made in one sweep.
        assert after == before | {"probabilities": pytest.approx(before["probabilities"], rel=1e-11)}
        assert restarted.items("patients") == lite.items("patients")
    refused(lite.post("rerandomisations", {}), 409, "not_rerandomisable")


@pytest.mark.parametrize(
    ("body", "arm", "field"),
    [
        (any_design(rule="urn"), "c", "allocation.rule"),
        (any_design(rule="probit"), "c", "allocation.rule"),
        (any_design(allocation={"gamma": 2}), "c", "allocation.gamma"),
        (any_design(allocation={"floor": 0.4}), "c", "allocation.floor"),
        (any_design(), "Control", "add_arms.0.name"),
        (any_design(max_patients=50), {"name": "c", "max_patients": 80}, "max_patients"),
    ],
)
def test_an_arm_that_cannot_be_added_is_refused(lite, body, arm, field):
    lite.create(body)
    assert field in faults(lite.post("amendments", {"add_arms": [arm], **WHY}))


def test_an_added_arm_has_its_own_alpha_and_looks_and_takes_none_from_the_others(lite):
    body = design(allocation={"rule": "complete"}, max_patients=120, monitoring={"looks": [0.5]})
    lite.create(body)
    frame = patients(body, 160)
    run(lite, frame[:60])
    first = ok(lite.post("looks"), 201)
    arm = {"name": "late", "alpha": 0.01, "max_patients": 100}
    ok(lite.post("amendments", {"add_arms": [arm], "max_patients": 160, **WHY}), 201)
    run(lite, frame[60:110])
    due = ok(lite.get("progress"))["next_look"]
    assert (due["arm"], due["due"], due["information"]) == ("late", True, 50)
    assert "arm" in faults(lite.post("looks", {"arm": "treatment"}))
    own = ok(lite.post("looks", {"arm": "late"}), 201)
    assert ([each["arm"] for each in own["comparisons"]], own["deviation"]) == (["late"], None)
    for look, alpha in ((first, 0.05), (own, 0.01)):
        assert look["boundary"] == pytest.approx(
            stats.norm.isf(2 * stats.norm.sf(stats.norm.isf(alpha / 4) / 0.5**0.5))
        )
    run(lite, frame[110:120])
    final = ok(lite.post("looks"), 201)
    assert (final["final"], final["alpha_spent"], len(final["comparisons"])) == (True, pytest.approx(0.05), 1)
    run(lite, frame[120:])
    assert ok(lite.post("looks", {"arm": "late"}), 201)["alpha_spent"] == pytest.approx(0.01)
    assert ("final look for late" in lite.get("report.html").text, assert_sound(lite).sound) == (True, True)
    monitor = lite.as_role("monitor")
    assert "added_arms" not in ok(monitor.get(""))
    assert "late" not in monitor.get("history").text


def test_streptomycin_gives_the_reference_values(lite, data):
    frame, column = pd.read_csv(data / "strep_tb.csv"), "radiologic_score_6m"
    on_arm, on_control = (frame[column][frame.arm == arm] for arm in ("streptomycin", "control"))
    # DeLong's variance, from every pair.
    wins = (np.sign(np.subtract.outer(on_arm.to_numpy(), on_control.to_numpy())) + 1) / 2
    error = np.sqrt(sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1)))
    for better, expected in (("higher", 0.748951), ("lower", 1 - 0.748951)):
        response = {"family": "ordinal", "better": better, "levels": [1, 2, 3, 4, 5, 6]}
        lite.create({"id": better, "arms": ["control", "streptomycin"], "response": response})
        ok(lite.upload(frame, response=column), 201)
        (found,) = lite.report()["comparisons"]
        assert (found["win_probability"], found["estimate"]) == pytest.approx((expected, 1.538112), abs=1e-6)
        assert found["win_probability_upper"] - found["win_probability_lower"] == pytest.approx(3.92 * error, rel=0.03)
        assert_allclose(found["distribution"], on_arm.value_counts(normalize=True).sort_index())


def test_levels_that_share_a_score_stay_apart(lite):
    response = {"family": "ordinal", "better": "higher", "levels": ["dead", "bedridden", "well"], "scores": [0, 0, 1]}
    body = design(response=response, covariates=[])
    lite.create(body)
    rows = [f"{n},{body['arms'][n % 2]},{'well' if n > 5 else ['Dead', 'bedridden'][n % 2]}" for n in range(12)]
    ok(lite.upload("\n".join(["patient_id,arm,response", *rows])), 201)
    (found,) = lite.report()["comparisons"]
    assert (found["estimate"], found["win_probability"]) == pytest.approx((0, 0.625))
    refused(lite.respond("0", "bedridden"), 409, "response_conflict")
    assert faults(lite.respond("0", 0))["value"] == "must be one of: dead, bedridden, well"
    assert ok(lite.put("patients/0/response", {"value": "BEDRIDDEN", **WHY}))["response"] == {"value": "bedridden"}
    assert ("The outcome by arm" in lite.get("report.html").text, assert_sound(lite).sound) == (True, True)
    exported, report = lite.get("export.csv").text, lite.report()
    lite.create(body, id="copy")
    ok(lite.put("mappings/m", {"values": {"response": {level: level for level in response["levels"]}}}), 201)
    ok(lite.upload(exported, mapping="m"), 201)
    assert lite.report()["comparisons"] == report["comparisons"]


def test_splines_and_interactions_fit_as_patsy_and_statsmodels_have_them(lite):
    knots, age = [35, 45, 55, 65], continuous("age", center=50, scale=10, knots=[35, 45, 55, 65])
    body = any_design("gaussian", covariates=[age, categorical("sex", "female", "male")], interactions=[["sex", "age"]])
    frame = patients(body, 300)
    frame["response"] += np.sin(frame.age / 6)
    lite.create(body)
    ok(lite.upload(frame), 201)
    formula = f"cr(age, knots={knots[1:-1]}, lower_bound={knots[0]}, upper_bound={knots[-1]}):C(sex) - 1"
    x, report = np.asarray(patsy.dmatrix(formula, frame)), lite.report()
    for arm in report["arms"]:
        own = (frame.arm == arm["name"]).to_numpy()
        fit = oracle.glm(x[own], frame.response[own].to_numpy(), "gaussian")
        assert (arm["standardised_mean"], arm["dispersion"]) == pytest.approx((x.mean(axis=0) @ fit.params, fit.scale))
    assert (len(report["terms"]), report["allocation"]["sigma"] is None, assert_sound(lite).sound) == (8, False, True)
    assert lite.get("report.html").text.count("<h3>Probability of each arm by") == 2


def test_a_patient_enrols_before_a_covariate_is_known(lite):
    body = design(covariates=[continuous("age", min=18, if_missing=60), categorical("sex", "female", "male")])
    lite.create(body)
    frame = patients(body, 80)
    ok(lite.upload(frame.assign(age=frame.age.mask(frame.index < 3))), 201)
    as_sixty = ok(lite.post("probabilities", {"covariates": {"age": 60, "sex": "male"}}))["probabilities"]
    assert ok(lite.enrol("x", sex="male"), 201)["probabilities"] == as_sixty
    ok(lite.enrol("x", sex="male", age=None))
    report = lite.report()
    assert ("unknown_covariates" in codes(report), sum(report["baseline"][0]["count"])) == (True, 77)
    assert ok(lite.get("open-report"))["baseline"][0]["mean"] == pytest.approx(frame.age[3:].mean())
    sign_in(lite.http)
    page = lite.http.get("/console/trials/t/patient?id=x")
    assert "not yet known" in page.text
    submit(lite.http, page, "Save the details", **{"covariates.age": "44", "covariates.sex": "male"}, **WHY)
    patient = ok(lite.get("patients/x"))
    assert (patient["covariates"]["age"], patient["covariates_as_randomised"]["age"]) == (44, None)
    assert_sound(lite)


def test_verify_finds_a_covariance_that_is_not_the_datas(lite):
    body = any_design(rule="thompson")
    lite.create(body)
    ok(lite.upload(patients(body, 80)), 201)
    assert sum(lite.report()["allocation"]["probability_best"]) == pytest.approx(1)
    first, second = entries_of(lite)
    changed = second.to_json()["body"]
    changed["fit"][0]["covariance_root"] = (1.01 * np.array(changed["fit"][0]["covariance_root"])).tolist()
    with pytest.raises(Unsound, match="its fit is not that"):
        Auditor(first, [None]).check(Entry.seal("t", 2, second.kind, second.actor, changed, first.hash))


def test_the_consoles_forms_state_such_a_protocol_and_run_it(lite):
    form = {
        "id": "t",
        "arms": "a\nb\nc",
        "covariates.0.name": "age",
        "covariates.0.min": "18",
        "covariates.0.knots": "40, 60, 80",
        "covariates.0.if_missing": "60",
        "covariates.1.name": "sex",
        "covariates.1.levels": "female, male",
        "interactions": "age, sex",
        "response.family": "ordinal",
        "response.better": "lower",
        "response.levels": "0\n1\n2",
        "response.scores": "0, 0.5, 2",
        "allocation.rule": "thompson",
        "allocation.control_share": "0.4",
        "stratified": "yes",
    }
    http, here = lite.http, "/console/trials/t"
    submit(http, http.post("/console/new", data={**form, "csrf": sign_in(http)}), "Create the trial")
    made = ok(lite.get(""))
    assert (made["response"]["scores"], made["allocation"]["factors"]) == ([0, 0.5, 2], ["sex"])
    submit(
        http, http.get(f"{here}/manage"), "Add the arm", **{"add_arms.0.name": "d", "add_arms.0.alpha": "0.01"}, **WHY
    )
    patient = {"id": "p", "covariates.sex": "male", "ineligible.b": "yes"}
    page = submit(http, submit(http, http.get(f"{here}/enrol"), "Review", **patient), "Randomise")
    submit(http, http.get(f"{here}/patient?id=p"), "Record", value="1")
    found = ok(lite.get("patients/p"))
    assert (found["probabilities"]["b"], found["probabilities"]["d"]) == (0, pytest.approx(1 / 3))
    assert (found["response"], page.status_code, http.get(f"{here}/looks").status_code) == ({"value": "1"}, 200, 200)


def successes(**by_arm):
    """So many of 100 patients on each arm."""
    rows = [(f"{arm}{n}", arm, int(n < count)) for arm, count in by_arm.items() for n in range(100)]
    return pd.DataFrame(rows, columns=["patient_id", "arm", "response"])


@pytest.mark.parametrize(("alpha", "verdict"), [(0.005, "no arm is shown"), (0.025, "new is better than control")])
def test_a_closed_trial_holds_an_added_arm_against_its_own_alpha(lite, alpha, verdict):
    lite.create(design(allocation={"rule": "complete"}, covariates=[]))
    ok(lite.post("amendments", {"add_arms": [{"name": "new", "alpha": alpha}], **WHY}), 201)
    ok(lite.upload(successes(control=30, treatment=31, new=46)), 201)
    ok(lite.post("close", WHY))
    first, added = lite.report()["comparisons"]
    assert 0.005 < added["p_value"] == added["adjusted_p_value"] < 0.025
    assert first["adjusted_p_value"] == first["p_value"]
    assert verdict in lite.get("report.html").text


def test_an_export_keeps_who_was_ineligible_and_nobody_is_told_that_a_barred_arm_is_best(lite):
    body = three_arms("thompson")
    lite.create(body)
    for row in patients(body, 90).to_dict("records"):
        patient = {"id": row["patient_id"], "covariates": {"age": row["age"], "sex": row["sex"]}}
        ok(lite.post("patients", {**patient, "ineligible": ["b"] * (row["sex"] == "male")}), 201)
        ok(lite.respond(row["patient_id"], row["response"]), 201)
    report, export = lite.report(), lite.get("export.csv").text
    men = report["strata"][1]["probability_best"]
    assert (men[1], sum(men)) == (0, pytest.approx(1))
    lite.create(body, id="copy")
    assert "ineligible" not in ok(lite.upload(export), 201)["ignored_columns"]
    assert [each["patients"] for each in lite.report()["comparisons"]] == [
        each["patients"] for each in report["comparisons"]
    ]
    assert_sound(lite)
    lite.create(body, id="wrong")
    assert "names the arm" in lite.upload(patients(body, 9).assign(ineligible="b")).text
    assert ok(lite.upload(patients(body, 9).assign(ineligible="no")), 201)["ignored_columns"] == ["ineligible"]


@pytest.mark.parametrize("name", ["NA", "+c", "b; low"])
def test_any_arm_can_be_imported_as_barred_and_a_lone_patient_stays_in_the_comparison(lite, name):
    body = design(arms=["a", "b", name], allocation={"rule": "complete"})
    frame = patients(body, 30).assign(arm=["b", "a", name] * 10, ineligible=[name] + [""] * 29)
    for trial in ("t", "copy"):
        lite.create(body, id=trial)
        ok(lite.upload(frame), 201)
        assert ok(lite.get("patients/p0"))["ineligible"] == [name]
        assert [each["patients"] for each in lite.report()["comparisons"]] == [30, 29]
        frame = lite.get("export.csv").text


def test_a_weak_coin_is_a_fair_one_between_two_arms(lite):
    lite.create(three_arms("minimisation", allocation={"coin": 0.4}))
    for number in range(3):
        patient = {"id": str(number), "covariates": {"age": 50, "sex": "male"}, "ineligible": ["b"]}
        assert ok(lite.post("patients", patient), 201)["probabilities"] == pytest.approx({"a": 0.5, "b": 0, "c": 0.5})


def test_adding_an_arm_again_is_a_retry_only_if_it_asks_for_what_is_so(lite):
    lite.create(design(allocation={"rule": "complete"}))
    ok(lite.post("amendments", {"add_arms": ["new"], **WHY}), 201)
    ok(lite.post("amendments", {"add_arms": ["new"], **WHY}))
    assert "add_arms.0.name" in faults(lite.post("amendments", {"add_arms": [{"name": "new", "weight": 3}], **WHY}))
    ok(lite.post("amendments", {"drop_arms": ["new"], **WHY}), 201)
    assert "add_arms.0.name" in faults(lite.post("amendments", {"add_arms": ["new"], **WHY}))
