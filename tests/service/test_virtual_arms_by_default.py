"""What is created, amended or simulated now gets virtual arms, and what was stored without them does not."""

from unittest import mock

import caraway
from tests.service.test_virtual_arms_in_a_trial import amend, chances, enrol, minimising
from tests.support.api import codes, ok
from tests.support.bundles import assert_sound
from tests.support.trials import any_scenario


def setting(api):
    return ok(api.get("/v1/trials/t"))["allocation"].get("virtual_arms")


def test_a_new_trial_gets_them(lite):
    lite.create(minimising([1, 3]))
    assert setting(lite) is True
    assert chances(lite) == [0.25, 0.75]


def test_a_stored_trial_goes_on_without_them(lite):
    with mock.patch("caraway.trials.conduct.designs.as_created", lambda design: design):
        lite.create(minimising([1, 3]))
    assert chances(lite)[0] < 0.1
    enrol(lite, "p")
    ok(amend(lite, allocation={"weights": [1, 2]}), 201)
    enrol(lite, "q")
    assert setting(lite) is None
    assert "wandering_ratio" in codes(lite.report())
    assert_sound(lite)


def test_an_amendment_that_first_makes_the_ratio_unequal_brings_them(lite):
    lite.create(minimising([1, 1]))
    enrol(lite, "p")
    assert setting(lite) is None
    for status in (201, 200):
        ok(amend(lite, add_arms=[{"name": "c", "weight": 2}]), status)
    enrol(lite, "q")
    assert setting(lite) is True
    assert_sound(lite)


def test_the_simulator_runs_what_would_be_created():
    others = [
        {"id": name, "allocation": minimising([1, 3], **settings)["allocation"]}
        for name, settings in {"unsaid": {}, "on": {"virtual_arms": True}, "off": {"virtual_arms": False}}.items()
    ]
    result = caraway.simulate(any_scenario(minimising([1, 3]), 40, alternatives=others), 20, seed=1)
    main, unsaid, on, off = (each["response"]["mean"] for each in (result, *result["alternatives"]))
    assert main == unsaid == on != off
