"""What the ledger says of the patients."""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from typing import Literal, NamedTuple, get_args

from msgspec import Struct

from caraway.design import Outcome
from caraway.design.fields import fold
from caraway.design.trial import Values
from caraway.ledger.entry import Place
from caraway.ledger.parts.past_fits import PackedFit, PastFits
from caraway.ledger.parts.responses import NO_RESPONSES, Responses
from caraway.stats.allocation.randomiser import PHASES

Mark = Literal["withdrawn", "randomised_in_error", "unblinded"]
MARKS: tuple[Mark, ...] = get_args(Mark)


class HandedOut(NamedTuple):
    code: str
    #: None for the kit that came with the allocation.
    key: str | None
    place: Place


class Amended(NamedTuple):
    """An entry that changed what was on record of a patient."""

    position: int
    #: When the response that they had until then was observed. The entry itself does not say.
    observed_before: str | None


class Patient(Struct, gc=False):
    id: str
    number: int
    arm: str
    site: str | None
    covariates: Values
    as_randomised: Values
    phase: str
    design_version: int
    place: Place
    probabilities: list[float] | None = None
    #: The one that those probabilities followed from, if any.
    fit: PackedFit | None = None
    block_draw: float = 0.0
    #: To the primary outcome.
    responses: Responses = NO_RESPONSES
    #: To the further outcomes, by name. It is replaced whole.
    further: dict[str, Responses] | None = None
    withdrawn: bool = False
    randomised_in_error: bool = False
    unblinded: bool = False
    covariate_corrections: int = 0
    unblindings: int = 0
    #: When a patient who was allocated elsewhere got their arm, if the sender said.
    happened_at: str | None = None
    transferred_to: str | None = None
    ineligible: list[str] | None = None
    kits: tuple[HandedOut, ...] = ()
    amended: tuple[Amended, ...] = ()

    @property
    def current_site(self) -> str | None:
        """Where the patient is cared for. `site` is where they were randomised, and stays their stratum."""
        return self.transferred_to or self.site

    @property
    def randomised_at(self) -> str | None:
        return self.happened_at if self.phase in ("imported", "manual") else self.place.time

    @property
    def outcome(self) -> Outcome | None:
        return self.responses.outcome

    def responses_to(self, outcome: str | None) -> Responses:
        if outcome is None:
            return self.responses
        return self.further.get(outcome, NO_RESPONSES) if self.further else NO_RESPONSES

    def is_outstanding(self, outcome: str | None = None) -> bool:
        """Whether a first response is still to be expected."""
        return not self.responses_to(outcome) and not self.withdrawn


class Journal(NamedTuple):
    """How the patients stood at some point: how many there were, and those changed since as they were."""

    size: int
    before: dict[int, Patient]


class Patients:
    def __init__(self, steering_outcome: str | None) -> None:
        self.steering_outcome = steering_outcome
        self.all: list[Patient] = []
        self.phases: Counter[str] = Counter()
        #: Patients with a response to that outcome, by arm.
        self.responded: Counter[str] = Counter()
        #: Indices into `all`, as are the two sets below.
        self.marked: dict[Mark, set[int]] = {mark: set() for mark in MARKS}
        #: Whose response to it, and whose covariates, the arrays have yet to take in.
        self.new_outcomes: set[int] = set()
        self.new_covariates: set[int] = set()
        self.journal: Journal | None = None
        self._by_id: dict[str, Patient] = {}

    def __len__(self) -> int:
        return len(self.all)

    def __iter__(self) -> Iterator[Patient]:
        return iter(self.all)

    def find(self, patient_id: str) -> Patient | None:
        return self._by_id.get(fold(patient_id))

    def has_any(self, folded_ids: set[str]) -> bool:
        return not self._by_id.keys().isdisjoint(folded_ids)

    @property
    def any_allocated(self) -> bool:
        """By the service itself."""
        return any(self.phases[phase] for phase in PHASES)

    def past_fits(self) -> PastFits:
        """A copy, which later entries do not change."""
        corrected = [patient for patient in self.all if patient.covariate_corrections]
        as_randomised = {patient.number - 1: patient.as_randomised for patient in corrected}
        return PastFits([patient.fit for patient in self.all], as_randomised, kept=slice(None), arms=slice(None))

    def add(self, patient: Patient) -> None:
        self.all.append(patient)
        self._by_id[fold(patient.id)] = patient
        self.phases[patient.phase] += 1

    def to_change(self, patient_id: str) -> Patient:
        patient = self._by_id[fold(patient_id)]
        journal = self.journal
        if journal and patient.number <= journal.size and patient.number not in journal.before:
            journal.before[patient.number] = copy(patient)
        return patient

    def to_amend(self, patient_id: str, place: Place, outcome: str | None = None) -> Patient:
        """Like `to_change`, for a change that the patient's site is to be shown."""
        patient = self.to_change(patient_id)
        patient.amended += (Amended(place.position, patient.responses_to(outcome).happened_at),)
        return patient

    def set_responses(self, patient: Patient, responses: Responses, outcome: str | None = None) -> None:
        if outcome == self.steering_outcome:
            self.responded[patient.arm] += bool(responses) - bool(patient.responses_to(outcome))
            self.new_outcomes.add(patient.number - 1)
        if outcome is None:
            patient.responses = responses
        else:
            patient.further = {**(patient.further or {}), outcome: responses}

    def set_covariates(self, patient: Patient, covariates: Values) -> None:
        patient.covariates = covariates
        self.new_covariates.add(patient.number - 1)

    def set_mark(self, patient: Patient, mark: Mark, value: bool = True) -> None:
        setattr(patient, mark, value)
        if value:
            self.marked[mark].add(patient.number - 1)
        else:
            self.marked[mark].discard(patient.number - 1)

    def undo(self, journal: Journal) -> None:
        for before in journal.before.values():
            patient = self.all[before.number - 1]
            self._release(patient, before)
            self.all[before.number - 1] = self._by_id[fold(before.id)] = before
        while len(self.all) > journal.size:
            patient = self._by_id.pop(fold(self.all.pop().id))
            self._release(patient, None)
            self.phases[patient.phase] -= 1

    def _release(self, patient: Patient, before: Patient | None) -> None:
        """Take a patient's part in the counts and sets back to what it was."""
        steering = self.steering_outcome
        self.set_responses(patient, before.responses_to(steering) if before else NO_RESPONSES, steering)
        if before and before.covariates is not patient.covariates:
            self.set_covariates(patient, before.covariates)
        for mark in MARKS:
            self.set_mark(patient, mark, getattr(before, mark, False))
