"""Entries that bring patients in, or change what is known of one besides their response."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from caraway.design.fields import fold
from caraway.design.trial import Values
from caraway.ledger.entry import Place
from caraway.ledger.fits import Record
from caraway.ledger.kinds.base import Body, Change, FromTable, Refitting, alike, register, require
from caraway.ledger.kinds.kits import GivenKit, has_lost_kit
from caraway.ledger.kinds.responses import enrolled, outcome_of
from caraway.ledger.parts.arrays import FITTED
from caraway.ledger.parts.patients import MARKS, Mark, Patient, Recorded
from caraway.ledger.parts.recovery import Loss
from caraway.stats.allocation.randomiser import choose

if TYPE_CHECKING:
    from caraway.ledger.state import TrialState


class ImportedPatient(Body):
    patient: str
    site: str | None
    covariates: Values
    arm: str
    value: float | str | None = None
    exposure: float | None = None
    event: bool | None = None
    # The rest are from format 2.
    happened_at: str | None = None
    response_happened_at: str | None = None
    as_randomised: Values | None = None
    withdrawn: bool = False
    randomised_in_error: bool = False
    unblinded: bool = False
    ineligible: list[str] | None = None

    @property
    def has_history(self) -> bool:
        marked = self.withdrawn or self.randomised_in_error or self.unblinded
        return bool(marked or self.happened_at or self.response_happened_at or self.as_randomised or self.ineligible)


class Arrival(Change):
    patient: str
    site: str | None
    covariates: Values
    arm: str

    def check(self, state: "TrialState") -> None:
        super().check(state)
        _check_new(state, [self])

    @classmethod
    def made_good(cls, state: "TrialState", loss: Loss) -> bool:
        # Enrolled again, the patient may have got another arm.
        patient = state.patients.find(loss.patient or "")
        if patient is None or not has_lost_kit(patient, loss):
            return False
        return patient.arm == loss.arm if loss.arm else patient.phase == "manual"


def _check_new(state: "TrialState", arrivals: Sequence[Arrival | ImportedPatient]) -> None:
    design = state.design
    ids = {fold(each.patient) for each in arrivals}
    require(len(ids) == len(arrivals) and not any(map(state.patients.find, ids)), "a patient is enrolled twice")
    for each in arrivals:
        require(design.check_covariates(each.covariates) == each.covariates, "covariates are misspelt")
        require(design.check_site(each.site) == each.site and each.arm in design.arms, "unknown site or arm")


def _add(state: "TrialState", new: Arrival | ImportedPatient, phase: str, place: Place) -> Patient:
    number = len(state.patients.all) + 1
    version = len(state.conduct.rules)
    patient = Patient(new.patient, number, new.arm, new.site, new.covariates, new.covariates, phase, version, place)
    state.patients.add(patient)
    return patient


@register
class Allocation(Arrival):
    kind = "allocation"

    number: int
    phase: str
    #: The one in use, if the probabilities followed from it.
    fit: Record | None
    probabilities: list[float]
    draw: float
    design_version: int
    software: str
    block_draw: float | None = None
    #: The design's eligibility criteria.
    confirmed: list[str] | None = None
    ineligible: list[str] | None = None
    kit: GivenKit | None = None

    def needs_format(self) -> int:
        return 2 if self.ineligible else 1

    def check(self, state: "TrialState") -> None:
        super().check(state)
        number = len(state.patients) + 1
        require(state.conduct.status == "open", "a patient was allocated while enrolment was paused")
        require(number <= (state.design.max_patients or number), "a patient was allocated beyond max_patients")
        require(
            fold(self.patient) not in state.recovery.allocated, "a patient whom a restore lost was randomised again"
        )
        require(not state.sites[self.site].suspended, "a patient was allocated at a suspended site")
        state.design.check_new_patient(self.patient, self.confirmed or ())
        require(self.number == number, f"the patient's number should be {number}")
        require(self.design_version == state.conduct.design_version, "it names another version of the design")
        if self.ineligible:
            state.design.check_choice_left(self.ineligible, state.conduct.dropped)
        probabilities, phase = state.next_probabilities(self.covariates, self.site, self.ineligible)
        require(self.phase == phase, f"the phase should be {phase}")
        used = state.steering.fit_in_use if phase in FITTED else None
        require(self.fit == used, "it names another fit than the one in use")
        require(alike(probabilities[0].tolist(), self.probabilities, 1e-8), "its probabilities are not the rule's")
        require(0 <= self.draw < 1, "its draw is not between 0 and 1")
        chosen = choose(np.array([self.probabilities]), np.array([self.draw]))[0]
        require(self.arm == state.design.arms[chosen], "its arm is not the one that its draw picks")
        require(bool(state.design.kits) == bool(self.kit and self.kit.day), "it lacks a drawn kit, or should have none")
        if self.kit:
            self.kit.check(state, self.site, self.arm, self.ineligible)

    def apply(self, state: "TrialState", place: Place) -> None:
        patient = _add(state, self, self.phase, place)
        patient.probabilities = self.probabilities
        patient.block_draw = self.block_draw or 0.0
        patient.ineligible = self.ineligible
        if self.kit:
            self.kit.apply(state, patient.id, None, place)


@register
class ManualAllocation(Arrival):
    kind = "manual_allocation"

    reason: str
    happened_at: str | None = None
    ineligible: list[str] | None = None
    kit: GivenKit | None = None

    def needs_format(self) -> int:
        return 2 if self.happened_at or self.ineligible else 1

    def apply(self, state: "TrialState", place: Place) -> None:
        patient = _add(state, self, "manual", place)
        patient.happened_at = self.happened_at
        patient.ineligible = self.ineligible
        if self.kit:
            self.kit.apply(state, patient.id, None, place)

    def check(self, state: "TrialState") -> None:
        super().check(state)
        if self.kit:
            self.kit.check(state, self.site, self.arm, self.ineligible)


@register
class Import(FromTable):
    kind = "import"

    patients: list[ImportedPatient]

    def needs_format(self) -> int:
        return 2 if self.mapping or any(each.has_history for each in self.patients) else 1

    def response_count(self) -> int:
        return max(1, sum(each.value is not None for each in self.patients))

    def check(self, state: "TrialState") -> None:
        super().check(state)
        require(not state.patients.any_allocated, "patients were imported after the service's first allocation")
        _check_new(state, self.patients)
        for each in self.patients:
            require(each.arm not in (each.ineligible or ()), "a patient is on an arm that they could not have")
            state.design.check_ineligible(each.ineligible or ())
            if each.value is not None:
                state.design.response.check(each.value, each.exposure, each.event)

    def apply(self, state: "TrialState", place: Place) -> None:
        state.conduct.last_import_at = place.time
        for each in self.patients:
            patient = _add(state, each, "imported", place)
            if each.has_history:
                patient.happened_at = each.happened_at
                patient.as_randomised = each.as_randomised or each.covariates
                patient.ineligible = each.ineligible
                for mark in MARKS:
                    state.patients.set_mark(patient, mark, getattr(each, mark))
            if each.value is not None:
                outcome = outcome_of(state, each)
                state.patients.set_responses(patient, (Recorded(outcome, place, each.response_happened_at),))


@register
class CovariateCorrection(Refitting):
    kind = "covariate_correction"
    overwrites = True

    patient: str
    covariates: Values
    before: Values
    reason: str
    #: A true value that the design's range would have kept out of the trial.
    out_of_range: bool = False

    def needs_format(self) -> int:
        return 2 if self.out_of_range else 1

    def subjects(self) -> set[str]:
        changed = (name for name, value in self.covariates.items() if value != self.before[name])
        return {f"the {name} of patient {self.patient}" for name in changed}

    def check(self, state: "TrialState") -> None:
        super().check(state)
        state.design.check_covariates(self.covariates, any_size=self.out_of_range)
        require(self.before == enrolled(state, self.patient).covariates, "what it corrects is not what was on record")

    def apply(self, state: "TrialState", place: Place) -> None:
        patient = state.patients.to_amend(self.patient, place)
        patient.covariate_corrections += 1
        state.patients.set_covariates(patient, self.covariates)


class Marking(Change):
    mark: ClassVar[Mark]

    patient: str
    reason: str

    def check(self, state: "TrialState") -> None:
        super().check(state)
        enrolled(state, self.patient)

    def apply(self, state: "TrialState", place: Place) -> None:
        state.patients.set_mark(state.patients.to_amend(self.patient, place), self.mark)

    @classmethod
    def made_good(cls, state: "TrialState", loss: Loss) -> bool:
        return bool(getattr(state.patients.find(loss.patient or ""), cls.mark, False))


@register
class Withdrawal(Marking):
    kind = "withdrawal"
    mark = "withdrawn"


@register
class RandomisationError(Marking):
    kind = "randomisation_error"
    mark = "randomised_in_error"


@register
class Unblinding(Marking):
    kind = "unblinding"
    mark = "unblinded"
    after_closing = True

    #: The one by which the patient was asked for.
    kit: str | None = None
    #: The person was signed in, but their provider did not confirm just then that it was they.
    unconfirmed: bool = False

    def needs_format(self) -> int:
        return 3 if self.kit or self.unconfirmed else 1

    def check(self, state: "TrialState") -> None:
        super().check(state)
        given = [each.code for each in enrolled(state, self.patient).kits]
        require(self.kit in (None, *given), "its kit is not the patient's")

    def apply(self, state: "TrialState", place: Place) -> None:
        # Its reason may speak of the arm, so it is not among the changes that a site is shown.
        patient = state.patients.to_change(self.patient)
        patient.unblindings += 1
        state.patients.set_mark(patient, self.mark)
