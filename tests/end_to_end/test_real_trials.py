"""Real trials through a real server. Fixed values were computed with statsmodels and numerical gradients."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.support import oracle
from tests.support.api import codes, ok, open_api
from tests.support.server import Server
from tests.support.trials import ERCP, categorical, continuous


@pytest.fixture(scope="module")
def live(tmp_path_factory, data):
    server = Server(None, tmp_path_factory.mktemp("live"))
    yield server.start().api
    server.kill()


def test_indomethacin(live, data):
    live.create(ERCP)
    assert ok(live.upload((data / "indo_rct.csv").read_bytes(), response="pancreatitis"), 201)["imported"] == 602
    report = live.report()
    placebo, indomethacin = report["arms"]
    allocation, (women, men) = report["allocation"], report["strata"]
    next_patient = ok(live.enrol("next", age_years=60, sex="male", risk_score=3), 201)
    for ours, expected in [
        (oracle.column(placebo, "estimate"), [-2.451932, -0.078404, -0.052234, 0.358010]),
        (oracle.column(placebo, "std_error"), [0.489012, 0.123813, 0.407138, 0.176868]),
        (oracle.column(indomethacin, "estimate"), [-3.831369, -0.057677, 0.358045, 0.555082]),
        (oracle.column(indomethacin, "std_error"), [0.670420, 0.159812, 0.473150, 0.222995]),
        (allocation["observed"] + allocation["target"], [0.509967, 0.490033, 0.345511, 0.654489]),
        ([allocation["sigma2"][0][0], allocation["sigma"][0][0]], [1.246741, 2.743384]),
        ([women["enrolled"], women["target"][0], women["sigma"][0][0]], [476, 0.332590, 2.559116]),
        ([men["enrolled"], men["target"][0], men["sigma"][0][0]], [126, 0.394324, 2.884774]),
        ([report["effects"][0]["estimate"], report["effects"][0]["std_error"]], [-0.083129, 0.026963]),
        (list(next_patient["probabilities"].values()), [0.431317, 0.568683]),
    ]:
        assert_allclose(ours, expected, atol=1e-6, rtol=0)


AGE, SEX = continuous("age_years"), categorical("sex", "female", "male")
ACTG = [AGE, SEX, continuous("cd4_baseline"), categorical("symptomatic", "no", "yes")]
CGD = [AGE, categorical("inheritance", "autosomal", "X-linked")]
EPILEPSY = [AGE, continuous("baseline_seizures_8wk")]
VETERAN = [continuous("karnofsky_score"), categorical("cell_type", "squamous", "small_cell", "adeno", "large")]
IST = [
    AGE,
    SEX,
    categorical("consciousness", "alert", "drowsy", "unconscious"),
    categorical("atrial_fibrillation", "no", "yes"),
]


@pytest.mark.parametrize(
    ("name", "covariates", "response", "columns"),
    [
        ("actg175", ACTG, {"family": "gaussian"}, {"response": "cd4_week96"}),
        ("actg175", ACTG, {"family": "gaussian", "link": "log"}, {"response": "cd4_week96"}),
        ("actg175", ACTG, {"family": "gamma", "link": "log"}, {"response": "cd4_week20"}),
        ("actg175", ACTG, {"family": "inverse_gaussian", "link": "log"}, {"response": "cd4_week20"}),
        ("actg175", ACTG, {"family": "binomial", "link": "cloglog"}, {"response": "event"}),
        ("actg175", ACTG, {"family": "exponential"}, {"response": "followup_days", "event": "event"}),
        ("cgd", CGD, {"family": "poisson"}, {"response": "infections", "exposure": "followup_days"}),
        ("epilepsy", EPILEPSY, {"family": "poisson"}, {"response": "seizures_8wk"}),
        ("epilepsy", EPILEPSY, {"family": "negative_binomial", "alpha": 0.3}, {"response": "seizures_8wk"}),
        ("veteran", VETERAN, {"family": "exponential"}, {"response": "followup_days", "event": "died"}),
        ("ist", IST, {"family": "binomial"}, {"response": "dead_or_dependent_6m"}),
        ("ist", IST, {"family": "exponential"}, {"response": "followup_days", "event": "died"}),
    ],
    ids=lambda value: value if isinstance(value, str) else value.get("family", "") if isinstance(value, dict) else "",
)
def test_fits_agree_with_statsmodels(live, data, name, covariates, response, columns):
    frame = pd.read_csv(data / f"{name}.csv").dropna(
        subset=[columns["response"], *(each["name"] for each in covariates)]
    )
    arms, reports = sorted(set(frame.arm)), {}
    for variance in ("model", "sandwich"):
        body = live.create(
            {"id": "-".join([name, variance, *map(str, response.values())]), "arms": arms, "covariates": covariates},
            response={**response, "better": "lower", "variance": variance},
            allocation={"strength": 1},
        )
        ok(live.upload((data / f"{name}.csv").read_bytes(), incomplete="skip", **columns), 201)
        reports[variance] = live.report()
    for k, arm in enumerate(arms):
        rows, second = frame[frame.arm == arm], columns.get("exposure") or columns.get("event")
        extra = rows[second].to_numpy(float) if second else None
        theirs = oracle.glm(
            oracle.terms(body, rows), rows[columns["response"]].to_numpy(float), extra=extra, **response
        )
        ours, robust = reports["model"]["arms"][k], reports["sandwich"]["arms"][k]
        assert (ours["estimator"], ours["responded"]) == ("mle", len(rows))
        assert_allclose(oracle.column(ours, "estimate"), theirs.params, rtol=1e-6, atol=1e-10)
        assert_allclose(oracle.column(ours, "std_error"), theirs.bse, rtol=1e-6)
        assert_allclose(oracle.column(robust, "std_error"), np.sqrt(np.diag(oracle.sandwich(theirs))), rtol=1e-6)
        assert_allclose(ours["dispersion"], theirs.scale, rtol=1e-6)
    if name == "epilepsy" and response["family"] == "poisson":
        assert "overdispersion" in codes(reports["model"])


@pytest.mark.parametrize(
    ("name", "covariates", "better", "family", "columns", "expected"),
    [
        ("ist", IST, "lower", "binomial", {"response": "dead_or_dependent_6m"}, "The chance of a response of 1 is"),
        ("actg175", ACTG, "higher", "exponential", {"response": "followup_days", "event": "event"}, "after Holm"),
        ("veteran", VETERAN, "higher", "exponential", {"response": "followup_days", "event": "died"}, "hazard ratio"),
    ],
    ids=["ist", "actg175", "veteran"],
)
def test_the_page_is_whole(live, data, name, covariates, better, family, columns, expected):
    arms = sorted(set(pd.read_csv(data / f"{name}.csv").arm))
    live.create({"id": name, "arms": arms, "covariates": covariates, "response": {"family": family, "better": better}})
    ok(live.upload((data / f"{name}.csv").read_bytes(), incomplete="skip", **columns), 201)
    page = live.get("report.html").text
    assert all(None not in comparison.values() for comparison in live.report()["comparisons"])
    assert page.index(expected) < page.index("Does it work") < page.index("What the model says")
    assert ("at risk" in page) == (family == "exponential")
    assert not re.search(r"\b(nan|None|inf)\b", page)


def test_streptomycin_is_separated_and_flagged(live, data):
    frame = pd.read_csv(data / "strep_tb.csv")
    covariates = [SEX, categorical("condition", "good", "fair", "poor")]
    body = live.create(ERCP, id="strep", arms=sorted(set(frame.arm)), covariates=covariates)
    ok(live.upload(frame, response="improved"), 201)
    report = live.report()
    assert "firth" in codes(report)
    for arm in report["arms"]:
        rows = frame[frame.arm == arm["name"]]
        assert arm["estimator"] == "firth"
        assert_allclose(
            oracle.column(arm, "estimate"),
            oracle.logistic(oracle.terms(body, rows), rows.improved.to_numpy()),
            atol=1e-7,
        )
        assert np.isfinite(oracle.column(arm, "std_error")).all()


def test_longley_keeps_nists_digits_imported_or_one_by_one(live, data):
    frame = pd.read_csv(data / "longley.csv")
    covariates = [continuous(f"x{index}") for index in range(1, 7)]
    live.create(ERCP, id="longley", covariates=covariates, response={"family": "gaussian", "better": "higher"})
    ok(live.upload(frame.assign(patient_id=range(16), arm="placebo"), response="y"), 201)
    ok(live.upload(frame.assign(patient_id=range(16, 32), arm="indomethacin"), response=""), 201)
    for index, value in enumerate(frame.y, 16):
        ok(live.respond(str(index), value), 201)
    for arm in live.report()["arms"]:
        ours = [
            *oracle.column(arm, "estimate")[[0, 1, 6]],
            oracle.column(arm, "std_error")[1],
            arm["dispersion"] ** 0.5,
        ]
        nist = [-3482258.63459582, 15.0618722713733, 1829.15146461355, 84.9149257747669, 304.854073561965]
        assert_allclose(ours, nist, rtol=1e-9)


def test_indomethacin_run_live_with_late_responses_and_a_crash(serve, database_url, data):
    frame, rng = pd.read_csv(data / "indo_rct.csv"), np.random.default_rng(0)
    x, y = oracle.terms(ERCP, frame), frame.pancreatitis.to_numpy()
    truth = [oracle.glm(x[frame.arm == arm], y[frame.arm == arm]).params for arm in ERCP["arms"]]
    with open_api(database_url) as seeded:
        seeded.create(ERCP)
    server = serve(database_url)
    server.api.trial = ERCP["id"]
    due = np.arange(602) + rng.integers(1, 30, 602) + 1000 * (rng.random(602) < 0.05)
    arms, values, replies = np.full(602, -1), np.zeros(602), []
    for index, row in enumerate(frame.itertuples()):
        if index == 300:
            server.kill()
            server.start()
        for late in rng.permutation(np.flatnonzero(due == index)):
            ok(server.api.respond(replies[late]["id"], values[late]), 201)
        covariates = {"age_years": row.age_years, "sex": row.sex, "risk_score": row.risk_score}
        replies.append(ok(server.api.enrol(str(row.patient_id), **covariates), 201))
        arms[index] = ERCP["arms"].index(replies[-1]["arm"])
        values[index] = rng.random() < special.expit(x[index] @ truth[arms[index]])

    stored, fits = server.api.items("patients"), {}
    for index, (patient, reply) in enumerate(zip(stored, replies, strict=True)):
        assert reply.items() <= patient.items()
        known = [(due <= index) & (arms == k) for k in range(2)]
        if min(rows.sum() for rows in known) < 20:
            counts = np.bincount(arms[:index], minlength=2)
            balls = (min(counts.min() + 3, 20) if counts.min() < 20 else counts.min() + 3) - counts
            phase, expected = "burn_in", balls / balls.sum()
        elif any(np.linalg.matrix_rank(np.r_[x[rows], x[[index]]]) > np.linalg.matrix_rank(x[rows]) for rows in known):
            phase, expected = "fallback", [0.5, 0.5]
        else:
            for rows in known:
                if rows.tobytes() not in fits:
                    fits[rows.tobytes()] = oracle.logistic(x[rows], values[rows])
            eta = np.array([x[index] @ fits[rows.tobytes()] for rows in known])
            phase, expected = "adaptive", 0.1 + 0.8 * special.softmax(-eta)
        assert patient["phase"] == phase
        assert_allclose(list(patient["probabilities"].values()), expected, atol=1e-7)
    assert sum(patient["phase"] == "adaptive" for patient in stored) > 500
