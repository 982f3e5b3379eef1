"""The state that a trial's entries add up to. docs/audit.md lists each kind of entry and its body."""

import json
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np

from caraway.design import Design
from caraway.design.fields import fold
from caraway.design.trial import Values
from caraway.errors import LedgerDamaged
from caraway.ledger import fits
from caraway.ledger.entry import Entry
from caraway.ledger.patient import Patient, Receipt, Recorded, outcome_of
from caraway.stats.allocation.randomiser import PHASES, Randomiser
from caraway.stats.linalg import Array

Body = dict[str, Any]
Status = Literal["open", "paused", "closed"]

#: Kinds that change the data under the models, and so carry the refit.
REFITTING = frozenset(
    {"import", "response", "response_batch", "response_correction", "response_retraction", "covariate_correction"}
)
#: Kinds that set a mark on a patient, and the mark.
MARKS = {"withdrawal": "withdrawn", "randomisation_error": "randomised_in_error", "unblinding": "unblinded"}
STATUSES: dict[str, Status] = {"pause": "paused", "resume": "open", "close": "closed"}


class TrialState:
    def __init__(self, first: Entry, randomiser: type[Randomiser] = Randomiser) -> None:
        self.trial, self.created = first.trial, first.time
        self.design = Design.model_validate(json.loads(first.body)["design"])
        self.randomiser = randomiser(self.design.model, self.design.rule(), self.design.burn_in or 0)
        self.position, self.hash, self.time = first.position, first.hash, first.time
        self.status: Status = "open"
        self.closed_at: str | None = None
        self.patients: list[Patient] = []
        self.phases: Counter[str] = Counter()
        self.marked: dict[str, set[int]] = {mark: set() for mark in (*MARKS.values(), "manual")}
        self.dropped: list[str] = []
        self.design_version = 1
        self.amendments: list[Body] = []
        #: Amendments that changed how patients are allocated, once there were patients.
        self.rule_changes = 0
        #: `max_patients` as it was before the first patient. What is tuned to it must not follow the results.
        self.planned_size = self.design.max_patients
        self.looks: list[Body] = []
        self.rerandomisations: list[Body] = []
        self._by_id: dict[str, Patient] = {}
        self._receipt = Receipt()

    def find(self, patient_id: str) -> Patient | None:
        return self._by_id.get(fold(patient_id))

    @property
    def has_allocated(self) -> bool:
        return any(self.phases[phase] for phase in PHASES)

    def next_probabilities(self, covariates: Values, site: str | None) -> tuple[Array, str]:
        probabilities, phase = self.randomiser.probabilities(*self.design.encode([covariates], [site]))
        return probabilities, PHASES[phase[0]]

    def apply(self, entry: Entry) -> None:
        if not entry.follows(self.position, self.hash):
            raise LedgerDamaged(f"The ledger of trial {self.trial} fails its hash check at entry {self.position + 1}.")
        body = json.loads(entry.body)
        self.absorb(entry.kind, body)
        self.conclude(entry, body)

    def absorb(self, kind: str, body: Body) -> list[Patient]:
        """The first half of `apply`: take in an entry's facts, and return the patients that it touches.

        A writer refits between the halves, as the entry must hold the fit that its own facts lead to.
        """
        self._receipt = Receipt()
        if kind in MARKS:
            patient = self._patient(body)
            setattr(patient, MARKS[kind], True)
            self.marked[MARKS[kind]].add(patient.number - 1)
            return [patient]
        if kind in STATUSES:
            self.status = STATUSES[kind]
            return []
        handlers: dict[str, Callable[[Body], list[Patient]]] = {
            "allocation": self._allocation,
            "manual_allocation": self._manual_allocation,
            "import": self._import,
            "response": self._response,
            "response_batch": lambda body: self._set_responses(body["responses"]),
            "response_correction": self._response_correction,
            "response_retraction": self._retraction,
            "covariate_correction": self._covariate_correction,
            "amendment": self._amendment,
            "look": lambda body: [],
            "rerandomisation": lambda body: [],
        }
        if kind not in handlers:
            raise LedgerDamaged(f"Entry {self.position + 1} is of a kind that only a later release of Caraway knows.")
        return handlers[kind](body)

    def conclude(self, entry: Entry, body: Body) -> None:
        """The second half of `apply`: take the entry's place in the chain, and its fit."""
        self.position, self.hash, self.time = entry.position, entry.hash, entry.time
        if entry.kind == "close":
            self.closed_at = entry.time
        self._receipt.position, self._receipt.hash, self._receipt.time = entry.position, entry.hash, entry.time
        if entry.kind in REFITTING:
            self.randomiser.adopt(fits.from_record(body["fit"]))
            self.randomiser.advance(self.randomiser.everyone, responses_in(entry.kind, body))
        kept = {"amendment": self.amendments, "look": self.looks, "rerandomisation": self.rerandomisations}
        if entry.kind in kept:
            summary = {key: value for key, value in body.items() if key not in ("report", "design")}
            kept[entry.kind].append({**summary, "ledger_position": entry.position, "time": entry.time})

    def _patient(self, body: Body) -> Patient:
        return self._by_id[fold(body["patient"])]

    def _add(self, bodies: list[Body], phase: str) -> tuple[list[Patient], Array, Array, Array]:
        added = [
            Patient(
                id=body["patient"],
                number=number,
                arm=body["arm"],
                site=body["site"],
                covariates=body["covariates"],
                as_randomised=body["covariates"],
                phase=phase,
                probabilities=body.get("probabilities"),
                design_version=self.design_version,
                receipt=self._receipt,
            )
            for number, body in enumerate(bodies, len(self.patients) + 1)
        ]
        self.patients += added
        self._by_id.update((fold(patient.id), patient) for patient in added)
        self.phases[phase] += len(added)
        x, levels = self.design.encode([each.covariates for each in added], [each.site for each in added])
        return added, x, levels, np.array([self.design.arms.index(each.arm) for each in added])

    def _allocation(self, body: Body) -> list[Patient]:
        added, x, levels, arm = self._add([body], body["phase"])
        probabilities, block_draw = np.array([body["probabilities"]]), np.array([body.get("block_draw", 0.0)])
        self.randomiser.enrol(x, levels, arm, probabilities, block_draw)
        return added

    def _manual_allocation(self, body: Body) -> list[Patient]:
        self.marked["manual"].add(len(self.patients))
        added, x, levels, arm = self._add([body], "manual")
        self.randomiser.admit(x[None], levels[None], arm[None])
        return added

    def _import(self, body: Body) -> list[Patient]:
        added, x, levels, arm = self._add(body["patients"], "imported")
        self.randomiser.admit_imported(x[None], levels[None], arm[None])
        self._set_responses([each for each in body["patients"] if "value" in each])
        return added

    def _response(self, body: Body) -> list[Patient]:
        patient, outcome = self._patient(body), outcome_of(body)
        if patient.responses:
            return self._set_responses([body])
        patient.responses = (Recorded(outcome, self._receipt),)
        y, extra = np.array(outcome)[:, None]
        self.randomiser.respond(self.randomiser.everyone, np.array([patient.number - 1]), y, extra)
        return [patient]

    def _set_responses(self, bodies: list[Body]) -> list[Patient]:
        touched = {}
        for body in bodies:
            patient = self._patient(body)
            patient.responses += (Recorded(outcome_of(body), self._receipt),)
            touched[patient.number - 1] = patient
        if touched:
            y, extra = np.array([patient.outcome for patient in touched.values()]).T
            self.randomiser.revise(np.array(list(touched)), y, extra)
        return list(touched.values())

    def _response_correction(self, body: Body) -> list[Patient]:
        patient, right = self._patient(body), outcome_of(body)
        kept = tuple(each for each in patient.responses[:-1] if self.design.response.follows(each.outcome, right))
        patient.void += tuple(each.outcome for each in patient.responses if each not in kept)
        patient.responses = kept
        return self._set_responses([body])

    def _retraction(self, body: Body) -> list[Patient]:
        patient = self._patient(body)
        patient.void += tuple(each.outcome for each in patient.responses)
        patient.responses = ()
        self.randomiser.revise(np.array([patient.number - 1]), None)
        return [patient]

    def _covariate_correction(self, body: Body) -> list[Patient]:
        patient = self._patient(body)
        patient.covariates = body["covariates"]
        self.randomiser.correct(patient.number - 1, *self.design.encode([patient.covariates], [patient.site]))
        return [patient]

    def _amendment(self, body: Body) -> list[Patient]:
        design, dropped = Design.model_validate(body["design"]), body["dropped_arms"]
        if design.allocation.model_dump() != self.design.allocation.model_dump() or dropped != self.dropped:
            self.randomiser.amend(design.rule(dropped))
            self.rule_changes += bool(self.patients)
        self.design, self.dropped = design, dropped
        self.design_version += 1
        if not self.patients:
            self.planned_size = design.max_patients
        return []


def responses_in(kind: str, body: Body) -> int:
    """How far an entry counts toward `update_every`. A correction counts as one response."""
    if kind == "import":
        return max(1, sum("value" in each for each in body["patients"]))
    return len(body["responses"]) if kind == "response_batch" else 1


def replay(entries: Iterable[Entry], randomiser: type[Randomiser] = Randomiser) -> TrialState | None:
    state = None
    for entry in entries:
        if state is not None:
            state.apply(entry)
        elif entry.position == 1 and entry.hash == entry.digest():
            state = TrialState(entry, randomiser)
        else:
            raise LedgerDamaged(f"The ledger of trial {entry.trial} fails its hash check at entry 1.")
    return state
