"""Whether each entry is one that the service could have written, given all that came before it."""

import json
import math
from typing import Any

import numpy as np

from caraway.audit.refit import FitChecker
from caraway.design.amendment import Changes
from caraway.design.fields import fold
from caraway.ledger import fits
from caraway.ledger.draw import block_draw, commitment, draw
from caraway.ledger.entry import Entry
from caraway.ledger.patient import outcome_of
from caraway.ledger.state import REFITTING, Body, TrialState
from caraway.report import Analysis, Snapshot, build_report
from caraway.report.looks import METHOD, assess
from caraway.stats.allocation.randomiser import choose
from caraway.stats.allocation.rules import FixedRule

AFTER_CLOSING = ("unblinding", "look", "rerandomisation")
COMPARISONS: dict[str, Any] = {"comparisons": True, "strata": {"__all__": {"comparisons"}}}


class Fault(Exception):
    pass


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Fault(otherwise)


def alike(ours: Any, theirs: Any, tolerance: float) -> bool:
    """Equal, but for the rounding in which two machines' floats may differ."""
    if isinstance(ours, dict):
        return isinstance(theirs, dict) and all(alike(value, theirs.get(key), tolerance) for key, value in ours.items())
    if isinstance(ours, list):
        return len(ours) == len(theirs) and all(alike(*pair, tolerance) for pair in zip(ours, theirs, strict=True))
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=tolerance, abs_tol=tolerance)
    return ours == theirs


class Auditor:
    def __init__(self, first: Entry, secret: bytes | None) -> None:
        require(first.kind == "trial", "the ledger does not start with the trial's design")
        committed = json.loads(first.body)["secret_sha256"]
        require(secret is None or commitment(secret) == committed, "the secret is not the one that it commits to")
        self.state, self.secret = TrialState(first), secret
        self.fits = FitChecker(self.state.design.model)

    def check(self, entry: Entry) -> None:
        state, kind, body = self.state, entry.kind, json.loads(entry.body)
        require(state.status != "closed" or kind in AFTER_CLOSING, "it comes after the trial was closed")
        if kind == "allocation":
            self._allocation(body)
        elif kind == "manual_allocation":
            self._new_patients([body])
        elif kind == "import":
            require(not state.has_allocated, "patients were imported after the service's first allocation")
            self._new_patients(body["patients"])
        elif kind in ("response", "response_batch"):
            self._responses(body["responses"] if kind == "response_batch" else [body])
        elif kind in ("response_correction", "response_retraction", "covariate_correction"):
            self._correction(kind, body)
        elif kind == "amendment":
            design, dropped = Changes.parse(body["changes"]).applied(state.design, state.dropped)
            stated = (body["design"], body["dropped_arms"])
            require(alike([design.model_dump(), dropped], stated, 0), "its design is not the one that its changes give")
        elif kind == "look":
            self._look({"method": 1, **body})
        state.absorb(kind, body)
        if kind in REFITTING:
            require(
                self.fits.agrees(state.randomiser.cohort, body["fit"]), "its fit is not that of the responses so far"
            )
        state.conclude(entry, body)

    def _look(self, body: Body) -> None:
        state, method = self.state, body["method"]
        require(method in range(1, METHOD + 1), "its method is one that only a later release of Caraway knows")
        since = max([2 if body["statistic"] == "design_based" else 1, *(each.get("method", 1) for each in state.looks)])
        require(method >= since, "it names a method that was no longer in use")
        analysis = Analysis(Snapshot.of(state))
        found = assess(analysis, body["final"], method)
        require(alike(found, body, 1e-6), "its boundary or statistics are not those that the data give")
        if method > 1:
            compared = build_report(analysis).model_dump(include=COMPARISONS)
            require(alike(compared, body["report"], 1e-6), "its report's comparisons are not those that the data give")

    def _new_patients(self, bodies: list[Body]) -> None:
        design, ids = self.state.design, {fold(body["patient"]) for body in bodies}
        require(len(ids) == len(bodies) and not any(map(self.state.find, ids)), "a patient is enrolled twice")
        for body in bodies:
            require(design.check_covariates(body["covariates"]) == body["covariates"], "covariates are misspelt")
            require(
                design.check_site(body["site"]) == body["site"] and body["arm"] in design.arms, "unknown site or arm"
            )
            if "value" in body:
                self._check_outcome(body)

    def _check_outcome(self, body: Body) -> None:
        self.state.design.response.check(body["value"], body.get("exposure"), body.get("event"))

    def _correction(self, kind: str, body: Body) -> None:
        design, patient = self.state.design, self.state.find(body["patient"])
        if patient is None:
            raise Fault("it corrects a patient who is not enrolled")
        before = patient.outcome and design.response.fields(patient.outcome)
        if kind == "covariate_correction":
            before = patient.covariates
            design.check_covariates(body["covariates"])
        elif kind == "response_correction":
            self._check_outcome(body)
        require(before and body["before"] == before, "what it corrects is not what was on record")

    def _responses(self, bodies: list[Body]) -> None:
        latest: dict[int, Any] = {}
        for body in bodies:
            self._check_outcome(body)
            patient = self.state.find(body["patient"])
            if patient is None:
                raise Fault("it records a response of a patient who is not enrolled")
            earlier, latest[patient.number] = latest.get(patient.number, patient.outcome), outcome_of(body)
            follows = earlier is None or self.state.design.response.follows(earlier, latest[patient.number])
            require(follows, "it replaces a response without a correction")

    def _allocation(self, body: Body) -> None:
        state, number = self.state, len(self.state.patients) + 1
        self._new_patients([body])
        require(state.status == "open", "a patient was allocated while enrolment was paused")
        require(number <= (state.design.max_patients or number), "a patient was allocated beyond max_patients")
        require(body["number"] == number, f"the patient's number should be {number}")
        require(body["design_version"] == state.design_version, "it names another version of the design")
        probabilities, phase = state.next_probabilities(body["covariates"], body["site"])
        require(body["phase"] == phase, f"the phase should be {phase}")
        used = fits.to_record(state.randomiser.fit_in_use) if phase in ("adaptive", "fallback") else None
        require(body["fit"] == used, "it names another fit than the one in use")
        require(alike(probabilities[0].tolist(), body["probabilities"], 1e-8), "its probabilities are not the rule's")
        require(0 <= body["draw"] < 1, "its draw is not between 0 and 1")
        chosen = choose(np.array([body["probabilities"]]), np.array([body["draw"]]))[0]
        require(body["arm"] == state.design.arms[chosen], "its arm is not the one that its draw picks")
        if self.secret is not None:
            rule = state.randomiser.rule
            expected = block_draw(self.secret, number) if isinstance(rule, FixedRule) and rule.uses_block_draw else None
            draws = (draw(self.secret, number), expected)
            require((body["draw"], body.get("block_draw")) == draws, "its draw is not the one that the secret gives")
