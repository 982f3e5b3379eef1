"""Virtual arms follow from the ledger, whatever befalls the trial."""

import pytest

from tests.support.api import codes, faults, ok, open_api
from tests.support.bundles import assert_sound
from tests.support.trials import any_design, patients, run

ASKED = {"covariates": {"age": 50, "sex": "male"}}


def minimising(weights, **settings):
    arms = [*"abc"][: len(weights)]
    return any_design(rule="minimisation", arms=arms, allocation={"weights": weights, **settings})


def amend(api, **changes):
    return api.post("amendments", {"reason": "as the committee advised", **changes})


def chances(api):
    return list(ok(api.post("probabilities", ASKED))["probabilities"].values())


def enrol(api, batch, count=8, **more):
    for index in range(count):
        covariates = {"age": 50, "sex": "male" if index % 3 else "female"}
        ok(api.post("patients", {"id": f"{batch}{index}", "covariates": covariates, **more}), 201)


def test_a_trial_verifies_after_corrections_ineligibility_and_amendments(lite):
    lite.create(minimising([1, 2, 3], virtual_arms=True))
    enrol(lite, "first")
    for index in (1, 2, 4):
        ok(lite.put(f"patients/first{index}/covariates", {"covariates": {"sex": "female"}, "reason": "a slip"}))
    enrol(lite, "barred", ineligible=["b"])
    enrol(lite, "corrected")
    steps = [
        ({"drop_arms": ["b"]}, [1 / 4, 0, 3 / 4]),
        ({"add_arms": [{"name": "d", "weight": 2}]}, [1 / 6, 0, 3 / 6, 2 / 6]),
        ({"allocation": {"weights": [1, 1, 1, 1]}}, [1 / 3, 0, 1 / 3, 1 / 3]),
    ]
    for number, (changes, planned) in enumerate(steps):
        ok(amend(lite, **changes), 201)
        # No arm catches up on those who came before.
        assert chances(lite) == pytest.approx(planned)
        enrol(lite, f"amended{number}-")
    assert "allocation.weights" in faults(amend(lite, allocation={"weights": [1, 1, 1, 1.41]}))
    assert "wandering_ratio" not in codes(lite.report())
    assert_sound(lite)


def test_a_load_in_one_sweep_puts_each_patient_in_the_same_virtual_arm(lite, sqlite_url):
    lite.create(minimising([2, 3], virtual_arms=True))
    for batch in "pqr":
        enrol(lite, batch)
        ok(lite.put(f"patients/{batch}1/covariates", {"covariates": {"sex": "female"}, "reason": "a slip"}))
    with open_api(sqlite_url) as restarted:
        for batch in "stuvw":
            assert chances(restarted) == chances(lite)
            enrol(restarted, batch, 2)


def test_the_re_randomisation_test_replays_them(lite):
    body = minimising([1, 3], virtual_arms=True)
    lite.create(body)
    run(lite, patients(body, 40))
    ok(lite.post("rerandomisations", {"replicates": 19, "seed": 1}), 201)
    assert_sound(lite)


@pytest.mark.parametrize("enrolled", [0, 4])
def test_the_report_warns_while_any_patient_came_without_them(lite, enrolled):
    lite.create(minimising([1, 3], virtual_arms=False))
    enrol(lite, "p", enrolled)
    assert "wandering_ratio" in codes(lite.report())
    ok(amend(lite, allocation={"virtual_arms": True}), 201)
    enrol(lite, "q", 2)
    assert ("wandering_ratio" in codes(lite.report())) == bool(enrolled)
    assert_sound(lite)


def test_equal_weights_get_no_warning(lite):
    lite.create(minimising([2, 2]))
    assert "wandering_ratio" not in codes(lite.report())
