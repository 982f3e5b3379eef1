"""The open report, and what the closed one adds for a committee."""

import json
import re
from unittest import mock

import pytest

from tests.support.api import design, faults, ok, refused
from tests.support.clock import clock_on
from tests.support.trials import any_design, patients

WHY = {"reason": "She was on armbeta"}
BODY = design(arms=["armalpha", "armbeta"], sites=["north", "south", "east"], max_patients=200, blinded=True, burn_in=4)


def conduct(api, frame):
    """Imports the first 20 patients, and enrols 30 more over three days."""
    with clock_on("2020-02-02"):
        ok(api.upload(frame[:20].sort_values("arm")), 201)
    for index, row in enumerate(frame[20:50].to_dict("records")):
        with clock_on(f"2020-03-0{1 + index // 10}", f"12:{index:02}"):
            ok(api.enrol(row["patient_id"], row["site"], age=row["age"], sex=row["sex"]), 201)
            if index < 24:
                ok(api.respond(row["patient_id"], row["response"]), 201)
    for path in ("p1/withdrawal", "p49/withdrawal", "p2/randomisation-error", "p3/unblinding", "p3/unblinding"):
        ok(api.post(f"patients/{path}", WHY))
    ok(api.put("patients/p4/response", {"value": 1 - int(frame.response[4]), **WHY}))
    ok(api.put("patients/p5/response", {"value": None, **WHY}))
    ok(api.put("patients/p6/covariates", {"covariates": {"age": 99}, **WHY}))


@pytest.fixture
def frame():
    return patients({**BODY, "sites": ["north", "south"]}, 50)


def test_two_trials_that_differ_only_in_who_got_which_arm_have_the_same_open_report(api, frame):
    reports, arms = [], []
    for seed, name in enumerate(("trial-one", "trial-two")):
        secret = mock.patch("caraway.trials.conduct.designs.new_secret", lambda seed=seed: bytes([seed]) * 32)
        with secret, clock_on("2020-02-01"):
            api.create(BODY, id=name, monitoring={"looks": [0.2]})
        conduct(api, frame.assign(arm=frame.arm.sample(frac=1, random_state=seed).to_numpy()))
        ok(api.post("looks"), 201)
        arms.append({each["id"]: each["arm"] for each in api.items("patients")})
        readers = (api.as_role("monitor"), api.as_role("site", "north"), api)
        with clock_on("2099-01-09"):
            replies = [reader.get(path) for reader in readers for path in ("open-report", "open-report.html")]
        assert [reply.status_code for reply in replies] == [200] * 6
        reports.append([reply.text.replace(name, "") for reply in replies])
    assert sum(arms[0][each] != arms[1][each] for each in arms[0]) > 15
    assert reports[0] == reports[1]
    assert not re.search("armalpha|armbeta", "".join(reports[0]))


def test_the_open_report_counts_what_happened(lite, frame):
    with clock_on("2020-02-01"):
        lite.create(BODY)
        empty = ok(lite.get("open-report"))
        assert (empty["enrolled"], empty["completeness"], lite.get("open-report.html").status_code) == (0, None, 200)
    conduct(lite, frame)
    found = ok(lite.as_role("monitor").get("open-report"))
    expected = {"enrolled": 50, "imported": 20, "responded": 43, "outstanding": 6, "completeness": 0.86, "withdrawn": 2}
    expected |= {"withdrawn_without_response": 1, "randomised_in_error": 1, "unblinded": 1, "unblindings": 2}
    expected |= {"response_corrections": 2, "covariate_corrections": 1, "max_patients": 200}
    assert expected.items() <= found.items()
    assert [tuple(each.values()) for each in found["recruitment"]] == [
        (f"2020-03-0{n}", 10, 20 + 10 * n) for n in (1, 2, 3)
    ]
    assert {each["site"]: each["enrolled"] for each in found["sites"]} == {"east": 0, **frame.site.value_counts()}
    frame.loc[6, "age"] = 99
    assert (found["baseline"][0]["mean"], found["baseline"][0]["sd"]) == pytest.approx(
        (frame.age.mean(), frame.age.std())
    )
    own = ok(lite.as_role("site", "north").get("open-report"))
    assert (own["sites"], own["enrolled"]) == (found["sites"][:1], found["sites"][0]["enrolled"])
    refused(lite.as_role("pharmacist", "north").get("open-report"), 403, "forbidden")


def test_the_flow_accounts_for_every_patient_by_arm(lite, frame):
    lite.create(BODY)
    conduct(lite, frame)
    people = lite.items("patients")
    for row in lite.report(exclude="withdrawn")["flow"]:
        own = [each for each in people if each["arm"] == row["arm"]]
        responded, withdrawn = ([each for each in own if each[key]] for key in ("response", "withdrawn"))
        assert (row["randomised"], row["responded"], row["withdrawn"]) == (len(own), len(responded), len(withdrawn))
        assert row["withdrawn_without_response"] == sum(not each["response"] for each in withdrawn)
        assert row["analysed"] == sum(not each["withdrawn"] for each in responded)
        assert f"Allocated to {row['arm']}: {len(own)}" in lite.get("report.html").text


def test_a_cut_off_leaves_out_what_was_entered_later(lite, frame):
    with clock_on("2020-02-01", "00:00"):
        lite.create(BODY)
    with clock_on("2020-02-02"):
        ok(lite.upload(frame[:20]), 201)
    with clock_on("2020-03-01"):
        ok(lite.upload(frame[20:]), 201)
    assert lite.report(cut_off="2020-02-29") == lite.report(at=2)
    counts = {"2020-02-01": 0, "2020-02-02": 20, "2020-03-01T11:59": 20, "2020-03-01T11:59-01:00": 50, "2999-01-01": 50}
    assert {moment: lite.report(cut_off=moment)["enrolled"] for moment in counts} == counts
    page = lite.get("report.html", cut_off="2020-02-29").text
    assert ("Data cut-off 2020-02-29 23:59 UTC" in page, "Randomised: 20" in page) == (True, True)
    for wrong in ({"cut_off": "2020-01-31"}, {"cut_off": "29/02/2020"}, {"cut_off": "2020-02-29", "at": 2}):
        assert list(faults(lite.get("report", **wrong))) == ["cut_off"]


def leaves(value, roughly=False):
    if isinstance(value, dict | list):
        return [
            each for part in (value.values() if isinstance(value, dict) else value) for each in leaves(part, roughly)
        ]
    return [pytest.approx(value, rel=1e-5, abs=1e-7) if roughly and isinstance(value, float) else value]


@pytest.mark.parametrize(("family", "arms"), [("binomial", 2), ("exponential", 2), ("gaussian", 4)])
def test_a_coded_report_is_that_of_a_trial_whose_arms_were_named_so(lite, family, arms):
    """So it cannot tell which of two arms is the control."""
    names = [f"armnamed{index}" for index in range(arms)]
    size = {"monitoring": {"max_events": 300}} if family == "exponential" else {"max_patients": 400}
    body, orders = any_design(family, arms=names, response={"slopes": "common"}, **size), []
    frame = patients(body, 300, effect=0.8)

    def run(id, table, **changes):
        lite.create(body, id=id, **changes)
        for part in (table[:100], table[100:]):
            ok(lite.upload(part), 201)
            ok(lite.post("looks", {"reason": f"{names[1]} looks good"}), 201)

    while len(orders) < 2:
        lite.create(body, id=f"t{len(lite.items('/v1/trials'))}")
        if (key := ok(lite.get("arm-codes"))["codes"]) in orders:
            continue
        orders.append(key)
        for part in (frame[:100], frame[100:]):
            ok(lite.upload(part), 201)
            ok(lite.post("looks", {"reason": f"{names[1]} looks good"}), 201)
        report, page, trial = lite.report(coded=True), lite.get("report.html", coded=True).text, lite.trial
        assert "armnamed" not in json.dumps(report) + page
        assert arms == 2 or key["A"] == names[0]
        run(f"named-{trial}", frame.replace({"arm": {arm: letter for letter, arm in key.items()}}), arms=list(key))
        assert leaves(report | {"trial": ""}) == leaves(lite.report() | {"trial": ""}, roughly=True)
        tables = [
            re.findall(
                r"<caption>(?:Looks|Adjusted for).*?</table>|<section class=\"card lead.*?</section>", each, re.DOTALL
            )
            for each in (page, lite.get("report.html").text)
        ]
        assert len(tables[0]) == 3
        assert tables[0] == tables[1]


def test_a_coded_report_withholds_findings_that_would_name_the_control(lite, frame):
    lite.create(BODY, monitoring={"margin": 0.1, "looks": [0.7], "futility": {}})
    ok(lite.upload(frame), 201)
    ok(lite.post("looks", WHY), 201)
    page = lite.get("report.html", coded=True).text
    assert not re.search("armalpha|armbeta|margin of|the margin|utility", page)
    assert "only in the uncoded report" in page
    assert "Look 1 departs from the plan" in page
    assert [each["body"]["what"] for each in lite.items("access-log")] == ["coded_report"]
