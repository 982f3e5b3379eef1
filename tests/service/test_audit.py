import copy
import json

import pytest

from tests.support.api import design, ok, open_api
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.server import caraway
from tests.support.trials import MODELS, any_design, patients, run

WHY = {"reason": "because"}


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    """A blinded trial at three sites, taken through all of its conduct: its bundles before and after closing."""
    body = design(arms=["a", "b", "c"], sites=["north", "south"], blinded=True, burn_in=6, max_patients=70)
    frame = patients({**body, "sites": ["north", "south", "east"]}, 90)
    frame.loc[:30, "site"] = frame.site[:31].replace("east", "north")
    with open_api(f"sqlite:///{tmp_path_factory.mktemp('audit')}/t.db") as api:
        api.create(body)
        sites, statistician = {name: api.as_role("site", name) for name in body["sites"]}, api.as_role("statistician")
        for index, row in enumerate(frame.itertuples()):
            if index == 30:
                ok(api.post("pause", WHY))
                ok(
                    api.post(
                        "manual-allocations",
                        {"id": "h", "site": "north", "arm": "b", "covariates": {"age": 44, "sex": "male"}, **WHY},
                    ),
                    201,
                )
                ok(api.post("amendments", {"add_sites": ["east"], "max_patients": 91, **WHY}), 201)
                ok(api.post("resume", WHY))
                sites["east"] = api.as_role("site", "east")
            if index == 60:
                ok(statistician.post("looks"), 201)
                ok(api.post("amendments", {"drop_arms": ["c"], "allocation": {"strength": 2}, **WHY}), 201)
            site, path = sites[row.site], f"patients/{row.patient_id}"
            assert "arm" not in ok(site.enrol(row.patient_id, age=row.age, sex=row.sex), 201)
            ok(site.respond(row.patient_id, row.response), 201)
            mistakes = {
                5: ("PUT", "response", {"value": 1 - row.response}),
                15: ("PUT", "response", {"value": None}),
                25: ("PUT", "covariates", {"covariates": {"age": 20}}),
                35: ("POST", "withdrawal", {}),
                45: ("POST", "randomisation-error", {}),
                55: ("POST", "unblinding", {}),
            }
            if index in mistakes:
                method, action, fields = mistakes[index]
                ok(site.request(method, f"{path}/{action}", {**fields, **WHY}))
        assert len(api.as_role("pharmacist", "east").items("patients")) == (frame.site == "east").sum()
        assert ok(api.as_role("monitor").get("progress"))["enrolled"] == 91
        running, ledger = bundle_of(statistician), statistician.get("ledger", limit=1000).text
        ok(api.post("close", WHY))
        ok(statistician.post("looks", {"final": True}), 201)
        closed = bundle_of(statistician)
    assert closed[0]["secret"] not in json.dumps(running) + ledger
    return running, closed


def late(lines, kind):
    return [line for line in lines if line.get("kind") == kind][-2]


def test_the_bundle_verifies_with_its_draws_only_once_closed(bundles):
    running, closed = (verdict_on(lines, bundles[0][0]["head"]) for lines in bundles)
    assert [(each.fault, each.patients, each.draws_checked) for each in (running, closed)] == [
        (None, 91, False),
        (None, 91, True),
    ]
    assert closed.refits["statsmodels"] > 20


def other_arm(body):
    body["arm"] = "a" if body["arm"] == "b" else "b"


def other_arm_and_draw(body):
    other_arm(body)
    body["draw"] = 0.01 if body["arm"] == "a" else 0.99


FORGERIES = {
    "arm": ("allocation", other_arm, "arm is not the one"),
    "draw": ("allocation", other_arm_and_draw, "secret gives"),
    "probability": (
        "allocation",
        lambda body: body["probabilities"].__setitem__(0, body["probabilities"][0] + 1e-6),
        "probabilities",
    ),
    "covariate": ("allocation", lambda body: body["covariates"].update(age=119), "probabilities"),
    "response": ("response", lambda body: body.update(value=1 - body["value"]), "fit is not"),
    "fit": (
        "response",
        lambda body: body["fit"][0]["coefficients"].__setitem__(0, body["fit"][0]["coefficients"][0] + 1e-3),
        "fit is not",
    ),
    "no fit": ("response", lambda body: body["fit"][0].update(estimator=None), "fit is not"),
    "look": ("look", lambda body: body.update(boundary=1.5), "boundary"),
    "look's z": ("look", lambda body: body["comparisons"][0].update(z=3.0), "statistics"),
    "old method": ("look", lambda body: body.pop("method"), "no longer in use"),
    "later method": ("look", lambda body: body.update(method=99), "later release"),
    "later field": ("allocation", lambda body: body.update(kit="K-1"), "later release"),
    "frozen interval": ("look", lambda body: body["report"]["comparisons"][0].update(lower=0.01), "report's"),
    "frozen stratum": ("look", lambda body: body["report"]["strata"][0].pop("comparisons"), "report's"),
    "amendment": ("amendment", lambda body: body["design"].update(blinded=False), "its changes give"),
    "shape": ("allocation", lambda body: body.pop("covariates"), "format"),
    "missing fit": ("response", lambda body: body.pop("fit"), "format"),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_changed_entry_is_named_even_with_the_hashes_recomputed(bundles, name):
    lines, (kind, forge, fault) = copy.deepcopy(bundles[1]), FORGERIES[name]
    entry = late(lines, kind)
    forge(entry["body"])
    for expected in ("hash", fault):
        verdict = verdict_on(lines)
        assert (verdict.sound, verdict.position) == (False, entry["position"])
        assert expected in verdict.fault
        rehash(lines)


@pytest.mark.parametrize("kind", ["allocation", "response"])
@pytest.mark.parametrize("change", ["drop", "swap"])
def test_dropped_and_swapped_entries_are_caught_even_with_the_hashes_recomputed(bundles, kind, change):
    lines = copy.deepcopy(bundles[1])
    at = late(lines, kind)["position"]
    lines[at : at + 2] = [lines[at + 1]] if change == "drop" else [lines[at + 1], lines[at]]
    assert verdict_on(lines).position == at
    assert verdict_on(rehash(lines)).position == at


def test_only_a_receipt_catches_a_consistent_rewrite_or_a_clean_cut(bundles):
    receipt = bundles[0][0]["head"]
    rewritten, cut = copy.deepcopy(bundles[0]), copy.deepcopy(bundles[0])
    late(rewritten, "amendment")["body"]["reason"] = "another story"
    del cut[cut[0]["entries"] - 3 : cut[0]["entries"] + 1]
    assert "cut short" in verdict_on(cut).fault
    for lines in (rewritten, cut):
        assert verdict_on(rehash(lines)).sound
        assert "rewritten or cut short" in verdict_on(lines, receipt).fault


def test_the_header_and_the_access_log_are_checked_too(bundles):
    header, *rest = bundles[1]
    assert "commits to" in verdict_on([{**header, "secret": "00" * 32}, *rest]).fault
    assert "has the secret" in verdict_on([{**header, "secret": None}, *rest]).fault
    assert "Access log entry" in verdict_on([header, *rest[:-2], rest[-1]]).fault
    assert "not a Caraway bundle" in verdict_on(rest).fault


def test_the_command_exits_with_0_or_1(bundles, tmp_path):
    text = "".join(json.dumps(line) + "\r\n" for line in bundles[1])
    (tmp_path / "good.jsonl").write_text(text, encoding="utf-8-sig")
    (tmp_path / "bad.jsonl").write_text(text[: len(text) // 2])
    good, bad = (
        caraway("verify", tmp_path / "good.jsonl", "--receipt", bundles[0][0]["head"]),
        caraway("verify", tmp_path / "bad.jsonl"),
    )
    assert (good.returncode, bad.returncode) == (0, 1)
    assert "NOT SOUND. Entry" in bad.stdout


@pytest.mark.parametrize(("family", "link"), MODELS)
@pytest.mark.parametrize("slopes", ["separate", "common"])
def test_every_model_verifies_and_a_changed_response_does_not(lite, family, link, slopes):
    body = any_design(family, link, "neyman", response={"slopes": slopes}, burn_in=4)
    lite.create(body)
    frame = patients(body, 28)
    if family == "exponential":
        frame.loc[[0, 20], ["response", "event"]] = 0, 1
    run(lite, frame, delay=1)
    assert assert_sound(lite).refits.get("statsmodels") or family == "binomial"
    lines = bundle_of(lite)
    entry = late(lines, "response")
    value = entry["body"]["value"]
    if family == "ordinal":
        entry["body"]["value"] = "0" if value == "1" else "1"
    else:
        entry["body"]["value"] = abs(1 - value) if family == "binomial" else value + 1
    assert verdict_on(rehash(lines)).position == entry["position"]
