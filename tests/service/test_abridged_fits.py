"""A large fit is written only where it changed. Nothing but the ledger's size may depend on that."""

import copy
import json
from unittest import mock

import numpy as np
import pytest
import sqlalchemy as sa

from caraway.audit.bundle import Bundle
from caraway.ledger import fits
from caraway.store.backup import back_up
from caraway.trials.recovery.restoring import restore
from tests.support.api import design, ok, open_api, refused
from tests.support.bundles import assert_sound, bundle_of, rehash, verdict_on
from tests.support.trials import continuous, patients, run

WHY = {"reason": "because"}
THOMPSON = {"rule": "thompson"}
EARLY = {"name": "early", "family": "gaussian", "better": "higher"}
VARIANTS = {
    "separate slopes": {"allocation": THOMPSON},
    "common slopes": {"response": {"family": "binomial", "better": "higher", "slopes": "common"}},
    "a lagging fit": {"allocation": {"rule": "softmax", "update_every": 5}},
    "a further outcome that steers": {"allocation": THOMPSON | {"outcome": "early"}, "outcomes": [EARLY]},
}
#: Four arms of 16 terms, which is large as it stands.
WIDE = design(
    arms=list("abcd"),
    covariates=[continuous(f"x{index}") for index in range(15)],
    response={"family": "gaussian", "better": "higher"},
    allocation=THOMPSON,
    burn_in=18,
)


def conduct(api, body):
    """Takes a trial through each kind of refit, and gives a position in mid-course."""
    api.create(body)
    frame = patients(body, 50)
    ok(api.upload(frame[:12]), 201)
    for row in frame[12:].itertuples():
        run(api, frame[row.Index : row.Index + 1])
        if "outcomes" in body:
            ok(api.respond(row.patient_id, row.age / 7 % 1, outcome="early"), 201)
        if row.Index == 28:
            ok(api.put("patients/p20/response", {"value": 1 - frame.response[20], **WHY}))
            ok(api.put("patients/p21/response", {"value": None, **WHY}))
            ok(api.put("patients/p22/covariates", {"covariates": {"age": 20}, **WHY}))
            midway = api.report()["ledger_position"]
        if row.Index == 32:
            ok(api.post("amendments", {"add_arms": ["d"], "drop_arms": ["c"], **WHY}), 201)
    return midway


def fits_in(entries):
    return [entry.get("whole_fit", entry["body"].get("fit")) for entry in entries]


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_trial_goes_the_same_way_whether_or_not_its_fits_are_abridged(tmp_path, monkeypatch, variant):
    body = design(arms=["a", "b", "c"], burn_in=4, **VARIANTS[variant])
    courses = []
    for large in (fits.LARGE, 0):
        monkeypatch.setattr(fits, "LARGE", large)
        with open_api(url := f"sqlite:///{tmp_path}/{large}.db") as api:
            midway = conduct(api, body)
        with open_api(url) as api:
            ok(api.enrol("after a restart"), 201)
            assert_sound(api)
            entries = api.items("ledger", limit=25)
            reports = [api.report(at=midway), api.report()]
        assert any("whole_fit" in entry for entry in entries) == (large == 0)
        probabilities = [entry["body"].get("probabilities") for entry in entries]
        parts = [report[part] for report in reports for part in ("arms", "comparisons", "allocation")]
        courses.append((fits_in(entries), probabilities, parts, reports[1]["allocation_history"]["fits"]))
    assert courses[0] == courses[1]


def treat(api, numbers):
    for number in numbers:
        rng = np.random.default_rng(number)
        ok(api.enrol(f"p{number}", **{f"x{index}": rng.normal() for index in range(15)}), 201)
        ok(api.respond(f"p{number}", rng.normal()), 201)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Its bundle, and a folder with a backup from before its last five patients."""
    folder = tmp_path_factory.mktemp("wide")
    with open_api(url := f"sqlite:///{folder}/live.db") as api:
        api.create(WIDE)
        treat(api, range(80))
        back_up(url, folder / "backup.db")
        treat(api, range(80, 85))
        return bundle_of(api), folder


def last(lines, kind):
    return [line for line in lines if line.get("kind") == kind][-1]


def test_a_response_holds_its_own_arms_model_and_an_allocation_none(wide):
    lines, _ = wide
    allocation, response = last(lines, "allocation")["body"], last(lines, "response")["body"]
    arm = WIDE["arms"].index(allocation["arm"])
    assert [isinstance(model, dict) for model in response["fit"]] == [index == arm for index in range(4)]
    assert all(isinstance(lines[holder]["body"]["fit"][index], dict) for index, holder in enumerate(allocation["fit"]))
    assert (lines[0]["caraway_bundle"], verdict_on(lines).fault) == (3, None)


def own(fit):
    return next(index for index, model in enumerate(fit) if isinstance(model, dict))


def keep_the_old_model(fit, lines):
    fit[own(fit)] = last(lines, "allocation")["body"]["fit"][own(fit)]


def refer_to_a_superseded_model(fit, lines):
    arm = 0 if isinstance(fit[0], int) else 1
    fit[arm] = lines[fit[arm] - 1]["body"]["fit"][arm]
    assert isinstance(fit[arm], int)


def swap_references(fit, lines):
    first, second, *_ = (index for index, model in enumerate(fit) if isinstance(model, int))
    fit[first], fit[second] = fit[second], fit[first]


def change_a_model_that_stood(fit, lines):
    arm = 0 if isinstance(fit[0], int) else 1
    fit[arm] = copy.deepcopy(lines[fit[arm]]["body"]["fit"][arm])
    fit[arm]["coefficients"][0] += 1e-3


def widen_the_errors(fit, lines):
    model = fit[own(fit)]
    model["covariance_root"] = (1.01 * np.array(model["covariance_root"])).tolist()


@pytest.mark.parametrize(
    ("kind", "forge", "fault"),
    [
        ("response", keep_the_old_model, "its fit is not that of the responses"),
        ("response", widen_the_errors, "its fit is not that of the responses"),
        ("response", change_a_model_that_stood, "its fit is not that of the responses"),
        ("response", lambda fit, lines: fit.pop(), "its fit is not that of the responses"),
        ("response", lambda fit, lines: fit.append(3), "does not hold the model in force"),
        ("response", swap_references, "does not hold the model in force"),
        ("response", refer_to_a_superseded_model, "does not hold the model in force"),
        ("allocation", refer_to_a_superseded_model, "does not hold the model in force"),
        ("allocation", swap_references, "does not hold the model in force"),
        ("allocation", change_a_model_that_stood, "another fit than the one in use"),
        ("allocation", lambda fit, lines: fit.pop(), "another fit than the one in use"),
    ],
)
def test_a_forged_fit_or_reference_is_named(wide, kind, forge, fault):
    lines = copy.deepcopy(wide[0])
    entry = last(lines, kind)
    forge(entry["body"]["fit"], lines)
    verdict = verdict_on(rehash(lines))
    assert verdict.position == entry["position"]
    assert fault in verdict.fault


def test_a_bundle_with_abridged_fits_cannot_claim_an_earlier_format(wide):
    lines = copy.deepcopy(wide[0])
    lines[0]["caraway_bundle"] = lines[1]["body"]["format"] = 2
    assert "later format than its header" in verdict_on(rehash(lines)).fault


def test_a_trial_of_an_earlier_format_keeps_it_and_its_whole_fits(lite):
    with mock.patch("caraway.trials.conduct.designs.FORMAT", 2):
        lite.create(WIDE)
    treat(lite, range(75))
    lines = bundle_of(lite)
    assert (lines[0]["caraway_bundle"], verdict_on(lines).fault) == (2, None)
    assert not any(fits.is_abridged(last(lines, kind)["body"]["fit"]) for kind in ("allocation", "response"))


def test_a_trial_that_moves_to_format_3_refers_to_no_entry_whose_commit_failed(lite, monkeypatch):
    monkeypatch.setattr(fits, "LARGE", 0)
    body = design(arms=["a", "b", "c"], burn_in=4, allocation={"rule": "softmax", "update_every": 2})
    frame = patients(body, 46)
    with mock.patch("caraway.trials.conduct.designs.FORMAT", 2):
        lite.create(body)
    ok(lite.upload(frame[:40]), 201)
    later_outcome = {"add_outcomes": [EARLY], **WHY}

    def fail(request, *arguments):
        with mock.patch.object(sa.Connection, "commit", side_effect=sa.exc.OperationalError(None, None, OSError())):
            refused(request(*arguments), 503, "unavailable")

    fail(lite.post, "amendments", later_outcome)
    run(lite, frame[40:42])
    assert bundle_of(lite)[0]["caraway_bundle"] == 2
    ok(lite.post("amendments", later_outcome), 201)
    for index in range(42, 46):
        fail(lite.put, f"patients/p{index - 40}/response", {"value": None, **WHY})
        run(lite, frame[index : index + 1])
    lines = bundle_of(lite)
    assert all(fits.is_abridged(last(lines, kind)["body"]["fit"]) for kind in ("allocation", "response"))
    assert (lines[0]["caraway_bundle"], verdict_on(lines).fault) == (3, None)


@pytest.mark.parametrize("gone_another_way", [False, True])
def test_a_restore_puts_back_abridged_entries_or_refits_them(wide, tmp_path, gone_another_way):
    lines, folder = wide
    (tmp_path / "restored.db").write_bytes((folder / "backup.db").read_bytes())
    with open_api(f"sqlite:///{tmp_path}/restored.db") as api:
        if gone_another_way:
            treat(api, [100])
        (finding,) = restore(api.service, [Bundle.read(json.dumps(line).encode() for line in lines)], [], None, False)
        assert (len(finding.redone if gone_another_way else finding.recovered), finding.lost) == (10, [])
        assert assert_sound(api).patients == 85 + gone_another_way
