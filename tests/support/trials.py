"""Designs for the real trials, and simulated patients for the rest."""

import numpy as np
import pandas as pd

from caraway.design import Design
from caraway.errors import Invalid
from caraway.stats.allocation.rules import RULES, AdaptiveRule, SmoothRule
from caraway.stats.models.families import FAMILIES
from tests.support.api import design, ok

MODELS = [(name, link) for name, family in FAMILIES.items() for link in family.links]
ADAPTIVE = [name for name, rule in RULES.items() if issubclass(rule, AdaptiveRule)]
SMOOTH = [name for name in ADAPTIVE if issubclass(RULES[name], SmoothRule)]


def continuous(name, **fields):
    return {"name": name, "type": "continuous", **fields}


def categorical(name, *levels):
    return {"name": name, "type": "categorical", "levels": list(levels)}


ERCP = {
    "id": "ercp",
    "arms": ["placebo", "indomethacin"],
    "covariates": [
        continuous("age_years", center=45, scale=10, min=18, max=100),
        categorical("sex", "female", "male"),
        continuous("risk_score"),
    ],
    "response": {"family": "binomial", "link": "logit", "better": "lower"},
    "allocation": {"rule": "softmax", "strength": 1.0, "floor": 0.1},
    "burn_in": 20,
}


def any_design(family="binomial", link=None, rule="softmax", better="higher", response=(), allocation=(), **changes):
    """A valid design for any registered family and rule: settings with no default are given a value."""
    fields = {"family": family, "link": link, "better": better, **dict(response)}
    if FAMILIES[family].needs_alpha:
        fields.setdefault("alpha", 0.5)
    if FAMILIES[family].needs_levels:
        fields = {"levels": [-1, 0, 1, 2, 3], "scores": [-1, 0, 1, 2, 3], **fields}
    layout = Design.parse(design(response=fields, allocation={"rule": "complete"})).rule().layout
    required = {name: 1.5 for name, value in RULES[rule].defaults(layout, {}).items() if value is None}
    return design(response=fields, allocation={"rule": rule, **required, **dict(allocation)}, **changes)


def steering_by(names, body):
    """The same design, in which only these covariates steer."""
    return body | {"covariates": [each | {"steers": each["name"] in names} for each in body["covariates"]]}


def rules_for(family, rules=RULES):
    """Those that are not refused with this family."""

    def takes(rule):
        try:
            return bool(Design.parse(any_design(family, rule=rule)))
        except Invalid as invalid:
            assert invalid.errors[0]["field"] == "allocation.rule"
            return False

    return list(filter(takes, rules))


def patients(body, n, seed=0, effect=0.3):
    """Simulated patients with responses, allocated by a fair coin, as a table for `design()`'s covariates."""
    rng, family = np.random.default_rng(seed), Design.parse(body).response.distribution
    frame = pd.DataFrame(
        {
            "patient_id": [f"p{index}" for index in range(n)],
            "arm": rng.choice(body["arms"], n),
            "age": rng.uniform(30, 70, n).round(1),
            "sex": rng.choice(["female", "male"], n),
        }
    )
    arm = frame.arm.map(body["arms"].index).to_numpy()
    eta = 0.1 * (frame.age.to_numpy() - 50) / 10 + (frame.sex == "male").to_numpy() * (0.2 - 0.1 * arm) + effect * arm
    mean = family.link.mean(eta + (-0.4 if family.name == "binomial" else 1.0))
    if family.extra == "exposure":
        frame["exposure"] = rng.uniform(0.5, 2, n).round(2)
        mean = mean * frame.exposure.to_numpy()
    frame["response"] = family.sample(rng, mean, np.array(0.3))
    if family.extra == "event":
        frame["event"] = (frame.response < 4).astype(int)
        frame["response"] = frame.response.clip(upper=4)
    if body.get("sites"):
        frame["site"] = rng.choice(body["sites"], n)
    return frame


def extra_of(frame):
    return next((frame[name].to_numpy(float) for name in ("exposure", "event") if name in frame), None)


def run(api, frame, delay=0):
    """Enrol a table's patients one by one, each one's response coming `delay` patients later."""
    rows, replies = frame.to_dict("records"), []
    for index, row in enumerate(rows):
        replies.append(ok(api.enrol(row["patient_id"], row.get("site"), age=row["age"], sex=row["sex"]), 201))
        if index >= delay:
            due = rows[index - delay]
            extra = {name: due[name] for name in ("exposure", "event") if name in due}
            ok(api.respond(due["patient_id"], due["response"], **extra), 201)
    return replies


def any_scenario(body, n, effect=0.3, **more):
    """A world for a design that has `design()`'s covariates."""
    family = FAMILIES[body["response"]["family"]]
    truth = {
        arm: {
            "coefficients": {
                "intercept": (-0.4 if family.name == "binomial" else 1.0) + effect * k,
                "age": 0.1,
                "sex[male]": 0.2,
            },
            **({"dispersion": 0.3} if family.estimates_dispersion else {}),
        }
        for k, arm in enumerate(body["arms"])
    }
    extras = {
        "exposure": {"exposure": {"distribution": "uniform", "low": 0.5, "high": 2}},
        "event": {"censoring": {"follow_up": 5, "rate": 0.05}},
    }
    covariates = {
        "age": {"distribution": "uniform", "low": 30, "high": 70},
        "sex": {"distribution": "categorical", "probabilities": [0.6, 0.4]},
    }
    return {
        "design": body,
        "patients": n,
        "covariates": covariates,
        "truth": truth,
        **extras.get(family.extra, {}),
        **more,
    }
