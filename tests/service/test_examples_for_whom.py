"""The biomarker example and the one with no control, from plan to verified final report, with simulated patients."""

import html
import re
from pathlib import Path

import numpy as np
import pytest

import caraway
from caraway.formats.documents import read_document
from caraway.simulation.population import load
from tests.support.api import ok, refused
from tests.support.bundles import assert_sound

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
WHY = {"reason": "The committee's advice"}


class Recruiter:
    """Offers a trial patients from its scenario, who respond at once as the scenario's truth has it."""

    def __init__(self, api, scenario):
        self.api = api
        self.population = load(scenario)
        self.design = self.population.scenario.design
        self.rng = np.random.default_rng(1)
        self.enrolled = 0
        self.turned_away = []

    def recruit(self, until):
        while self.enrolled < until:
            patient = self.population.draw(self.rng.random((1, self.population.dimensions)))
            covariates = self._covariates(patient)
            name = f"p{self.enrolled}"
            reply = self.api.enrol(name, **covariates)
            if reply.status_code == 409:
                refused(reply, 409, "subgroup_closed")
                self.turned_away.append(covariates)
                continue
            risk = self.population.truth.means(patient.x)[0, self.design.arms.index(ok(reply, 201)["arm"])]
            ok(self.api.respond(name, int(self.rng.random() < risk)), 201)
            self.enrolled += 1

    def _covariates(self, patient):
        codes, _ = self.design.disassemble(patient.x, patient.levels)
        return {
            covariate.name: covariate.levels[code] if covariate.type == "categorical" else round(code)
            for covariate, (code,) in zip(self.design.covariates, codes, strict=True)
        }


def start(api, name):
    scenario = read_document(EXAMPLES / name)
    plan = ok(api.post("/v1/plans", scenario))
    assert plan["size"]["patients_needed"] <= scenario["design"]["max_patients"]
    api.create(scenario["design"])
    return plan, Recruiter(api, scenario)


def finish(api):
    """The final look."""
    ok(api.post("close", WHY))
    return ok(api.post("looks", {"final": True}), 201)


def printed_verdict(api):
    """What the printed report says before its first section."""
    page = api.get("report.html").text
    lead = page.partition("Closed report: unblinded results")[2].partition("</p>")[2].partition("<h2")[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", lead)).split())


def decisions(look):
    return {comparison["subgroup"]: comparison["decision"] for comparison in look["comparisons"]}


def test_the_biomarker_trial_drops_the_drug_where_it_harms_and_finds_where_it_helps(lite):
    plan, recruiter = start(lite, "biomarker.toml")
    assert plan["size"]["set_by"] == "targeted vs standard in marker positive"

    recruiter.recruit(160)
    first = ok(lite.post("looks", {}), 201)
    assert decisions(first) == {"marker positive": "continue", "marker negative": "futile"}
    ok(lite.post("amendments", {"drop_arms": ["targeted"], "subgroup": "marker negative", **WHY}), 201)
    negative_patients = lite.report()["subgroups"][1]["patients"]

    recruiter.recruit(280)
    assert {covariates["marker"] for covariates in recruiter.turned_away} == {"negative"}
    if decisions(ok(lite.post("looks", {}), 201))["marker positive"] == "continue":
        recruiter.recruit(400)
    assert decisions(finish(lite))["marker positive"] == "arm_better"

    positive, negative = lite.report()["subgroups"]
    assert (positive["patients"] + negative["patients"], negative["patients"]) == (
        recruiter.enrolled,
        negative_patients,
    )
    for subgroup, truth in zip((positive, negative), plan["hypotheses"], strict=True):
        (comparison,) = subgroup["comparisons"]
        assert comparison["lower"] < truth["difference"] < comparison["upper"]
    verdict = printed_verdict(lite)
    assert all(name in verdict for name in ("targeted", "marker positive", "marker negative"))
    assert_sound(lite)


def test_the_trial_with_no_control_finds_the_best_of_three_arms(lite):
    plan, recruiter = start(lite, "no_control.toml")
    assert (plan["size"]["criterion"], plan["best_arm"]["arm"]) == ("best_arm", "drug B")

    for planned in (300, 450):
        recruiter.recruit(planned)
        look = ok(lite.post("looks", {}), 201)
        assert (len(look["comparisons"]), look["deviation"]) == (3, None)
        if look["best"]:
            break
    assert look["best"] == finish(lite)["best"] == "drug B"

    report = lite.report()
    chances = {row["arm"]: row["probability_best"] for row in report["ranking"]}
    assert chances["drug B"] > 0.975
    for comparison, truth in zip(report["comparisons"], plan["hypotheses"], strict=True):
        assert (comparison["arm"], comparison["versus"]) == (truth["arm"], truth["versus"])
        assert abs(comparison["estimate"] - truth["difference"]) < 3 * comparison["std_error"]
    verdict = printed_verdict(lite)
    assert "drug B" in verdict
    assert "best" in verdict
    assert "the control" not in verdict
    assert_sound(lite)


def simulated_at_the_planned_size(name, **monitoring):
    scenario = read_document(EXAMPLES / name) | {"truths": {}}
    scenario["design"]["monitoring"] |= monitoring
    scenario["patients"] = scenario["design"]["max_patients"] = caraway.plan(scenario)["size"]["patients_needed"]
    return caraway.simulate(scenario, 800, 1, jobs=1)["looks"]


def test_simulated_trials_of_the_planned_size_have_about_the_wanted_power():
    # With futility, closing the harmed subgroup would give its places to the other, which a plan does not count on.
    helped, _ = simulated_at_the_planned_size("biomarker.toml", futility=None)["hypotheses"]
    assert helped["rejection"]["mean"] == pytest.approx(0.8, abs=0.06)
    _, best, _ = simulated_at_the_planned_size("no_control.toml")["ranking"]
    assert best["best"]["mean"] == pytest.approx(0.8, abs=0.06)
