"""A trial with two subgroups, in which things can be dropped and closed."""

from tests.support.api import design, ok

ARMS = ["placebo", "lowdose", "highdose"]
SUBGROUPS = [
    {"name": "women", "where": {"sex": ["female"]}, "share": 0.4},
    {"name": "men", "where": {"sex": ["male"]}, "share": 0.6},
]
BODY = design(arms=ARMS, subgroups=SUBGROUPS, burn_in=4)
WHY = {"reason": "the committee advised it"}


def amend(api, **changes):
    return api.post("amendments", changes | WHY)


def drop(api, arm, subgroup):
    return ok(amend(api, drop_arms=[arm], subgroup=subgroup), 201)


def woman(api, id, **more):
    return api.post("patients", {"id": id, "covariates": {"age": 50, "sex": "female"}, **more})


def man(api, id, **more):
    return api.post("patients", {"id": id, "covariates": {"age": 50, "sex": "male"}, **more})
