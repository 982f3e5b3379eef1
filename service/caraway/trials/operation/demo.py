"""A demonstration trial of simulated patients."""

import numpy as np
from scipy.special import expit

from caraway.access.tokens import COMMAND_LINE
from caraway.design import Design
from caraway.errors import TrialExists
from caraway.trials.conduct.designs import create_trial
from caraway.trials.patients.enrolment import Enrolment, enrol
from caraway.trials.patients.responses import NewResponse, respond
from caraway.trials.service import Context, Service

DESIGN = {
    "id": "demo",
    "title": "Demonstration with simulated patients",
    "arms": ["control", "treatment"],
    "covariates": [
        {"name": "age", "type": "continuous", "center": 60, "scale": 10, "min": 18, "max": 100},
        {"name": "sex", "type": "categorical", "levels": ["female", "male"]},
    ],
    "response": {"family": "binomial", "better": "higher"},
    "max_patients": 600,
}
#: Log odds of success: intercept, ten years of age, male.
TRUTH = {"control": (-0.3, -0.3, 0.1), "treatment": (0.7, -0.3, -0.8)}
PATIENTS = 240
DELAY = 8


def seed_demo(service: Service) -> None:
    """Runs through the ordinary use cases. Does nothing if the trial is there already."""
    try:
        create_trial(service, COMMAND_LINE, Design.parse(DESIGN))
    except TrialExists:
        return
    context = Context(service, COMMAND_LINE, "demo")
    rng = np.random.default_rng(1)
    waiting = []
    for number in range(1, PATIENTS + 1):
        age = int(np.clip(rng.normal(60, 12), 18, 100))
        male = rng.random() < 0.5
        covariates = {"age": age, "sex": "male" if male else "female"}
        allocation, _ = enrol(context, Enrolment(id=f"simulated-{number:03}", covariates=covariates))
        chance = expit(np.dot(TRUTH[str(allocation.arm)], (1, (age - 60) / 10, male)))
        waiting.append(NewResponse(patient=allocation.id, value=int(rng.random() < chance)))
        if len(waiting) > DELAY:
            respond(context, waiting.pop(0))
