"""Trials that enrolled simulated patients one by one, at many sites and over a year.

It is run as a program, so that an earlier release can make its own:

    python -m benchmarks.long_trials URL DESIGN PATIENTS...
"""

import sys

import numpy as np
import pandas as pd
from fastapi.testclient import TestClient

from caraway.access.tokens import COMMAND_LINE
from caraway.server import create_app
from caraway.settings import Settings
from caraway.trials.service import Context
from caraway.trials.startup import migrate_and_open
from tests.support.api import TOKEN, Api, design, ok
from tests.support.clock import clock_off_by
from tests.support.kits import deliver, kit_list

try:
    from caraway.trials.patients.enrolment import Enrolment, enrol
except ImportError:
    from caraway.trials.enrolment import Enrolment, enrol  # as in 0.2.0

SITES = [f"site-{number}" for number in range(20)]
DAYS = 400
#: Responses come in a file, so many days apart.
DAYS_BETWEEN_FILES = 20
BINARY = {"family": "binomial", "better": "higher", "due_days": 15}
SIMPLE = design(sites=SITES, response=BINARY, max_patients=100_000)
DESIGNS = {
    "simple": SIMPLE,
    "full": SIMPLE
    | {
        "kits": {},
        "subgroups": [{"name": sex, "where": {"sex": [sex]}, "share": 0.5} for sex in ("female", "male")],
        "outcomes": [{"name": "early", **BINARY}, {"name": "injury", **BINARY, "better": "lower", "harm": True}],
    },
}


def trial_id(name, size):
    return f"{name}-{size}"


def patient_id(number):
    return f"P-{number:06}"


def stock_sites(api, body, size):
    """With so many that no site runs out of an arm, even if it gets most of the patients."""
    per_site = 2 * size // len(SITES)
    kits = kit_list(body["arms"], size)
    ok(api.upload(kits, "kits"), 201)
    for index, site in enumerate(SITES):
        deliver(api, site, kits.code[index * per_site : (index + 1) * per_site])


def send_responses(api, body, patients, rng):
    """One in twenty never comes."""
    for outcome in [None, *(further["name"] for further in body.get("outcomes", ()))]:
        responders = [patient for patient in patients if rng.random() > 0.05]
        table = pd.DataFrame({"patient_id": responders, outcome or "response": rng.integers(2, size=len(responders))})
        ok(api.upload(table, "responses/batch"), 201)


def run_trial(api, name, size):
    body = DESIGNS[name]
    rng = np.random.default_rng(0)
    with clock_off_by(days=-DAYS):
        api.create(body, id=trial_id(name, size))
        if "kits" in body:
            stock_sites(api, body, size)
    context = Context(api.service, COMMAND_LINE, api.trial)
    waiting = []
    for day, numbers in enumerate(np.array_split(range(size), DAYS)):
        with clock_off_by(days=day - DAYS):
            if day and day % DAYS_BETWEEN_FILES == 0:
                send_responses(api, body, waiting, rng)
                waiting.clear()
            for number in numbers:
                covariates = {"age": int(rng.integers(30, 70)), "sex": "male" if rng.random() < 0.5 else "female"}
                enrol(context, Enrolment(id=patient_id(number), site=SITES[number % len(SITES)], covariates=covariates))
                waiting.append(patient_id(number))


def main(url, name, *sizes):
    service = migrate_and_open(Settings(database_url=url, admin_token=TOKEN))
    with TestClient(create_app(service)) as http:
        for size in sizes:
            run_trial(Api(http), name, int(size))


if __name__ == "__main__":
    main(*sys.argv[1:])
