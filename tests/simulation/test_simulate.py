import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose

import caraway
from caraway.simulation import study
from caraway.simulation.tally import Histogram, Moments
from tests.support.api import design
from tests.support.clusters import until
from tests.support.server import caraway as command
from tests.support.trials import MODELS, any_design, any_scenario, rules_for

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_every_family_runs_under_every_rule_and_recovers_its_truth(family, link):
    others = [{"id": rule, "allocation": any_design(family, link, rule)["allocation"]} for rule in rules_for(family)]
    result = caraway.simulate(any_scenario(any_design(family, link), 100, alternatives=others), 40, seed=0)
    assert [each["rule"] for each in result["alternatives"]] == rules_for(family)
    assert result["alternatives"][0]["allocation"] == result["allocation"]
    for each in result["alternatives"]:
        bias = each["effects"][0]["bias"]
        assert abs(bias["mean"]) < 4 * bias["mc_error"]
        assert each["effects"][0]["coverage"]["mean"] >= 0.8


def test_the_result_does_not_depend_on_how_the_work_is_split():
    scenario = any_scenario(design(burn_in=5), 30, delay=2, looks=[0.5])
    alone = caraway.simulate(scenario, 1100, seed=7, jobs=1)
    assert caraway.simulate(scenario, 1100, seed=7, jobs=2) == alone
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert caraway.simulate(scenario, 1100, seed=7, scheduler=cluster.scheduler_address) == alone
    assert caraway.simulate(scenario, 1100, seed=8, jobs=1)["allocation"] != alone["allocation"]


def test_a_scheduler_with_no_workers_is_reported_and_waited_for(caplog):
    scenario = any_scenario(design(burn_in=5), 30)
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with ThreadPoolExecutor(1) as pool, LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        result = pool.submit(caraway.simulate, scenario, 10, seed=7, scheduler=cluster.scheduler_address)
        until(lambda: "has no workers" in caplog.text)
        cluster.scale(1)
        assert result.result(120) == caraway.simulate(scenario, 10, seed=7)
    assert caplog.text.count("has no workers") == 1


def test_a_wrong_model_in_calendar_time_does_not_depend_on_the_jobs_either():
    body = any_design("exponential", rule="complete", arms=["a", "b", "c"], sites=["x", "y"])
    scenario = any_scenario(body, 24, shape=2, site_sd=0.5, accrual=4, drop_arms={"c": 0.5}, read_every=12)
    assert caraway.simulate(scenario, 510, seed=7, jobs=2) == caraway.simulate(scenario, 510, seed=7, jobs=1)


def test_memory_does_not_grow_with_the_replicates(monkeypatch):
    scenario = {
        "design": design(covariates=[], allocation={"rule": "complete"}),
        "patients": 20,
        "truth": {"control": {}, "treatment": {}},
    }
    monkeypatch.setattr(study, "spread", lambda work, chunks, *_: map(work, chunks))
    peaks = []
    for replicates in (10, 1000, 8000):
        tracemalloc.start()
        caraway.simulate(scenario, replicates, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_running_summaries_are_those_of_the_whole():
    values = np.random.default_rng(0).binomial(50, 0.3, (4001, 2)) / 50
    values[::3, 1] = np.nan
    moments, histogram = Moments(), Histogram(50)
    for chunk in np.array_split(values, 7):
        moments.add(chunk)
        histogram.add(chunk)
    summary = moments.summary()
    assert_allclose([summary.mean, summary.sd], [np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)])
    assert_allclose(summary.sd_mc_error, summary.sd / np.sqrt(2 * summary.replicates), rtol=0.1)
    expected = np.nanquantile(values, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0, method="inverted_cdf")
    assert_allclose(histogram.summary().quantiles, expected.T)


def test_a_response_that_has_not_come_steers_nobody():
    prompt, late = (
        caraway.simulate(any_scenario(design(), 120, effect=2, delay=delay), 100, seed=0) for delay in (0, 120)
    )
    assert prompt["best_arm"]["mean"] > 0.6
    assert (late["burn_in"]["mean"], late["best_arm"]["mean"]) == (1, pytest.approx(0.5, abs=0.01))
    assert late["effects"][0]["rejection"]["score"]["mean"] > 0.9


def test_covariates_are_resampled_from_a_table_beside_the_scenario(tmp_path):
    (tmp_path / "people.csv").write_text("Age;Sex\n40,5;male\n60;male\n50;female\n;female\n")
    scenario = {**any_scenario(design(), 50), "covariates": {}, "table": "people.csv"}
    (tmp_path / "s.json").write_text(json.dumps(scenario))
    with pytest.raises(ValueError, match="table: row 5, column Age: is missing"):
        caraway.plan(tmp_path / "s.json")
    scenario["table"] = {"path": "people.csv", "incomplete": "skip"}
    (tmp_path / "s.json").write_bytes(json.dumps(scenario, indent=1).replace("\n", "\r").encode("utf-16"))
    assert_allclose([each["share"] for each in caraway.plan(tmp_path / "s.json")["strata"]], [1 / 3, 2 / 3])
    assert caraway.simulate(tmp_path / "s.json", 5, seed=0)["strata"][1]["covariates"] == {"sex": "male"}


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"patients": 0}, "patients"),
        ({"design": design(max_patients=10)}, "patients"),
        ({"design": design(arms=["a"])}, "design.arms"),
        ({"design": design(burn_in=2)}, "design.burn_in"),
        ({"covariates": {"age": {"distribution": "normal", "mean": 50, "sd": 1}}}, "covariates.sex"),
        ({"covariates": {"age": {"distribution": "normal", "mean": 50, "sd": -1}}}, "covariates.age.sd"),
        ({"covariates": {"age": {"distribution": "cauchy"}}}, "covariates.age"),
        ({"truth": {"control": {}}}, "truth.treatment"),
        ({"truth": {"control": {"coefficients": {"sex": 1}}, "treatment": {}}}, "truth.control.coefficients.sex"),
        ({"truth": {"control": {"dispersion": 2}, "treatment": {}}}, "truth.control.dispersion"),
        ({"design": any_design("gaussian")}, "truth.control.dispersion"),
        (
            {"design": any_design("poisson"), "truth": {"control": {"coefficients": {"age": 99}}, "treatment": {}}},
            "truth.control.coefficients",
        ),
        ({"censoring": {"follow_up": 1}}, "censoring"),
        ({"delay": -1}, "delay"),
        ({"looks": [0.6, 0.3]}, "looks"),
        ({"table": "nowhere.csv", "covariates": {}}, "table"),
        ({"alternatives": [{"id": "b", "arms": ["x", "y"]}]}, "alternatives.0.arms"),
        ({"alternatives": [{"id": "b", "allocation": {"floor": 0.9}}]}, "alternatives.0.allocation.floor"),
    ],
)
def test_a_bad_scenario_names_its_field(changes, field):
    with pytest.raises(ValueError, match=f"^{field}: "):
        caraway.simulate({**any_scenario(design(), 50), **changes}, 2)


@pytest.mark.parametrize("name", ["binary.toml", "three_doses.json", "survival.toml"])
@pytest.mark.slow
def test_the_examples_through_the_command_line(name, tmp_path):
    run = command("simulate", EXAMPLES / name, "--replicates", 8, "--seed", 3, "--json", "--csv", tmp_path / "rows.csv")
    result, rows = json.loads(run.stdout), pd.read_csv(tmp_path / "rows.csv")
    assert result == caraway.simulate(EXAMPLES / name, 8, 3)
    assert len(rows) == 8 * (1 + len(result["alternatives"]))
    assert set(zip(rows.seed, rows.version, strict=True)) == {(3, caraway.__version__)}
    first = rows[rows.design == result["design"]]
    assert first[f"allocation.{result['arms'][0]}"].std() == pytest.approx(result["allocation"]["sd"][0])
    printed = command("plan", EXAMPLES / name).stdout
    assert printed.index("Power and sample size") < printed.index("Coefficients of η") < printed.index("in the limit")


def test_the_monitored_example_prints_one_table_for_its_grid_and_writes_its_appendix(tmp_path):
    run = command(
        "simulate",
        EXAMPLES / "monitored.toml",
        "--replicates",
        3,
        "--jobs",
        1,
        "--tables",
        "--html",
        tmp_path / "a.html",
    )
    table = run.stdout.partition("Operating characteristics")[2].partition("\n\n")[0]
    assert (table.count(": bold"), "null with drift: blocks" in table) == (5, True), run.stderr
    assert "Looks are planned at 40%, 70% and 100% of 400 responses" in (tmp_path / "a.html").read_text()


def test_the_command_line_explains_a_bad_file(tmp_path):
    (tmp_path / "s.toml").write_text("patients = = 1")
    run = command("simulate", tmp_path / "s.toml")
    assert (run.returncode, run.stdout) == (2, "")
    assert "line 1" in run.stderr
