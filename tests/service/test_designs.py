import numpy as np
import pytest

from caraway.design import Design
from tests.support.api import design, faults, ok, refused
from tests.support.trials import categorical, continuous

BINARY = {"family": "binomial", "better": "higher"}


def test_defaults_are_filled_in_stored_and_accepted_back(api):
    filled = api.create()
    assert filled["response"] == {**BINARY, "link": "logit", "slopes": "separate", "variance": "model"}
    assert filled["allocation"] == {"rule": "softmax", "strength": 1, "floor": 0.2, "gamma": 0, "update_every": 1}
    assert (filled["burn_in"], filled["blinded"], filled["monitoring"]["alpha"]) == (20, False, 0.05)
    assert ok(api.get("")) == filled == api.items("ledger")[0]["body"]["design"]
    assert api.create(filled, id="again") == {**filled, "id": "again"}
    assert [trial["id"] for trial in api.items("/v1/trials", limit=1)] == ["again", "t"]


def test_the_burn_in_grows_with_the_terms(lite):
    assert lite.create(covariates=[categorical("stage", *"abcdef")])["burn_in"] == 30


def test_an_id_is_taken_once_whatever_its_case(api):
    api.create()
    refused(api.post("/v1/trials", design(id="T")), 409, "trial_exists")
    for missing in ("other", "no%00such"):
        refused(api.get(f"/v1/trials/{missing}"), 404, "trial_not_found")


@pytest.mark.parametrize(
    ("changes", "field", "reason"),
    [
        ({"id": "a/b"}, "id", "letters, digits"),
        ({"colour": "red"}, "colour", "not a known field"),
        ({"arms": ["only"]}, "arms", "at least 2"),
        ({"arms": list("abcdefghijklmnopq")}, "arms", "at most 16"),
        ({"arms": ["A", " a "]}, "arms", "twice"),
        ({"arms": ["a", "b\0"]}, "arms.1", "control characters"),
        ({"sites": ["x", "X"]}, "sites", "twice"),
        ({"covariates": [continuous("age"), continuous("Age")]}, "covariates", "twice"),
        ({"covariates": [continuous("s[b]"), categorical("s", "a", "b")]}, "covariates", "twice"),
        ({"covariates": [continuous("Intercept")]}, "covariates.0.name", "reserved"),
        ({"covariates": [continuous("site")]}, "covariates.0.name", "reserved"),
        ({"covariates": [continuous("age", scale=0)]}, "covariates.0.scale", "greater than 0"),
        ({"covariates": [continuous("age", min=5, max=1)]}, "covariates.0.max", "greater than min"),
        ({"covariates": [categorical("sex", "f", "F")]}, "covariates.0.levels", "twice"),
        ({"covariates": [{"name": "x", "type": "ordinal"}]}, "covariates.0", "continuous, categorical"),
        ({"covariates": [continuous(f"x{index}") for index in range(64)]}, "covariates", "65 terms"),
        ({"response": {"family": "binomial"}}, "response.better", "required"),
        ({"response": {**BINARY, "family": "weibull"}}, "response.family", "binomial, gaussian"),
        ({"response": {**BINARY, "link": "log"}}, "response.link", "logit, probit, cloglog"),
        ({"response": {**BINARY, "alpha": 1}}, "response.alpha", "not used"),
        ({"response": {**BINARY, "family": "negative_binomial"}}, "response.alpha", "required"),
        ({"response": {**BINARY, "family": "gaussian"}}, "allocation.strength", "units"),
        (
            {"response": {**BINARY, "family": "exponential"}, "allocation": {"rule": "neyman"}},
            "allocation.follow_up",
            "required",
        ),
        ({"allocation": {"rule": "lottery"}}, "allocation.rule", "softmax"),
        ({"allocation": {"floor": 0.5}}, "allocation.floor", "below 1/2"),
        ({"allocation": {"strength": -1}}, "allocation.strength", "greater than 0"),
        ({"allocation": {"rule": "probit"}, "arms": list("abc")}, "allocation.rule", "two arms"),
        ({"allocation": {"rule": "neyman", "strength": 1}}, "allocation.strength", "not used"),
        ({"allocation": {"rule": "neyman", "follow_up": 1}}, "allocation.follow_up", "not used"),
        ({"allocation": {"weights": [1, 2]}}, "allocation.weights", "not used"),
        ({"allocation": {"rule": "complete", "floor": 0.1}}, "allocation.floor", "not used"),
        ({"allocation": {"rule": "complete", "weights": [1]}}, "allocation.weights", "each of the 2 arms"),
        ({"allocation": {"rule": "blocks", "weights": [1, 1.5]}}, "allocation.weights", "whole"),
        ({"allocation": {"rule": "blocks", "block_sizes": [3]}}, "allocation.block_sizes", "multiples of 2"),
        ({"allocation": {"rule": "blocks", "factors": ["age"]}}, "allocation.factors", "allowed: sex"),
        ({"allocation": {"rule": "minimisation", "factors": ["site"]}}, "allocation.factors", "allowed: sex"),
        ({"allocation": {"rule": "minimisation", "coin": 0.4}}, "allocation.coin", "exceed 0.5"),
        ({"allocation": {"rule": "complete"}, "burn_in": 20}, "burn_in", "not used"),
        ({"burn_in": 3}, "burn_in", "exceed the number of terms, 3"),
        ({"max_patients": True}, "max_patients", "whole number"),
        ({"monitoring": {"max_events": 10}}, "monitoring.max_events", "censored"),
    ],
)
def test_a_senseless_design_is_refused_with_the_reason(lite, changes, field, reason):
    assert reason in faults(lite.post("/v1/trials", design(**changes)))[field]
    assert lite.items("/v1/trials") == []


@pytest.mark.parametrize("sites", [[], ["north", "south"]])
def test_a_patient_alone_has_the_same_terms_as_among_others(sites):
    covariates = [continuous("age", center=47.3, scale=9.7, if_missing=61), categorical("stage", *"abc")]
    parsed = Design.parse(design(covariates=covariates, sites=sites))
    patients = [{"age": age, "stage": stage} for age, stage in zip([33.3, None, 0, 80], "cabc", strict=True)]
    their_sites = sites * 2 or [None] * 4
    together = parsed.encode(patients, their_sites)
    for index, (patient, site) in enumerate(zip(patients, their_sites, strict=True)):
        for alone, of_all in zip(parsed.encode([patient], [site]), together, strict=True):
            np.testing.assert_array_equal(alone, of_all[[index]], strict=True)
