"""Entries that bring patients in, or change what is known of one besides their response."""

from collections.abc import Collection, Sequence
from typing import ClassVar

import numpy as np

from caraway.design.fields import fold
from caraway.design.trial import Values
from caraway.errors import ImportsClosed, Invalid, PatientConflict, SiteSuspended, TrialFull, TrialPaused
from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.fits import ABRIDGED_SINCE, Written, is_abridged
from caraway.ledger.kinds.base import Body, Change, FromTable, Refitting, alike, register, require, require_not_closed
from caraway.ledger.kinds.kits import GivenKit, has_lost_kit
from caraway.ledger.kinds.responses import enrolled, outcome_of, require_in_order, require_outcome
from caraway.ledger.parts.arrays import FITTED
from caraway.ledger.parts.past_fits import pack
from caraway.ledger.parts.patients import MARKS, Mark, Patient
from caraway.ledger.parts.recovery import Loss
from caraway.ledger.parts.responses import Recorded, Responses
from caraway.stats.allocation.randomiser import choose

WRONG_PROBABILITIES = "its probabilities are not the rule's"


class ImportedResponse(Body):
    """To a further outcome."""

    value: float | str
    exposure: float | None = None
    event: bool | None = None
    happened_at: str | None = None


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
    #: From format 3, by name.
    outcomes: dict[str, ImportedResponse] | None = None

    def has_response(self, outcome: str | None) -> bool:
        return self.value is not None if outcome is None else outcome in (self.outcomes or ())

    @property
    def has_history(self) -> bool:
        marked = self.withdrawn or self.randomised_in_error or self.unblinded
        return bool(marked or self.happened_at or self.response_happened_at or self.as_randomised or self.ineligible)


class Arrival(Change):
    patient: str
    site: str | None
    covariates: Values
    arm: str

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        _require_new(state, [self])
        _require_spelt(state, self)

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        # Enrolled again, the patient may have got another arm.
        patient = state.patients.find(loss.patient or "")
        if patient is None or not has_lost_kit(patient, loss):
            return False
        return patient.arm == loss.arm if loss.arm else patient.phase == "manual"


def _require_new(state: TrialFacts, arrivals: Sequence[Arrival | ImportedPatient]) -> None:
    ids = {fold(arrival.patient) for arrival in arrivals}
    require(len(ids) == len(arrivals) and not state.patients.has_any(ids), "a patient is enrolled twice")


def _require_spelt(state: TrialFacts, arrival: Arrival | ImportedPatient) -> None:
    design = state.design
    require(design.check_covariates(arrival.covariates) == arrival.covariates, "covariates are misspelt")
    require(design.check_site(arrival.site) == arrival.site and arrival.arm in design.arms, "unknown site or arm")


def require_room(state: TrialFacts, patients: int) -> None:
    limit = state.design.max_patients
    if limit is not None and len(state.patients) + patients > limit:
        raise TrialFull(f"The trial may not have more than its max_patients of {limit}.")


def require_imports_open(state: TrialFacts) -> None:
    if state.patients.any_allocated:
        raise ImportsClosed


def require_enrolling(state: TrialFacts, site: str | None) -> None:
    require_not_closed(state)
    if state.conduct.status == "paused":
        raise TrialPaused
    if state.sites[site].suspended:
        raise SiteSuspended


def admit_to_randomise(
    state: TrialFacts,
    patient_id: str,
    site: str | None,
    covariates: Values,
    confirmed: Collection[str],
    ineligible: list[str] | None,
) -> list[str] | None:
    """The part of an allocation's rule that is asked before anything is drawn. It gives the criteria to record."""
    require_enrolling(state, site)
    criteria = state.design.check_new_patient(patient_id, confirmed)
    if state.recovery.allocated and fold(patient_id) in state.recovery.allocated:
        raise PatientConflict(
            "This patient was randomised already, and the record was lost in a restore from backup. Ask the "
            "trial's administrator to record the arm that they were given, as a manual allocation."
        )
    require_room(state, 1)
    state.conduct.openings.require_choice(state.design.subgroup_of(covariates), ineligible)
    return criteria


def _add(state: TrialFacts, new: Arrival | ImportedPatient, phase: str, place: Place) -> Patient:
    number = len(state.patients.all) + 1
    version = len(state.conduct.rules)
    patient = Patient(new.patient, number, new.arm, new.site, new.covariates, new.covariates, phase, version, place)
    state.patients.add(patient)
    return patient


@register
class AllocationEntry(Arrival):
    kind = "allocation"

    number: int
    phase: str
    #: The one in use, if the probabilities followed from it.
    fit: Written | None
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
        if self.fit and is_abridged(self.fit):
            return ABRIDGED_SINCE
        return 2 if self.ineligible else 1

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        admit_to_randomise(state, self.patient, self.site, self.covariates, self.confirmed or (), self.ineligible)
        number = len(state.patients) + 1
        require(self.number == number, f"the patient's number should be {number}")
        require(self.design_version == state.conduct.design_version, "it names another version of the design")
        require(bool(state.design.kits) == bool(self.kit and self.kit.day), "it lacks a drawn kit, or should have none")
        if self.kit:
            barred = state.conduct.barred_arms(self.covariates, self.ineligible)
            self.kit.admit(state, self.site, self.arm, barred, format)

    def recompute(self, state: TrialFacts) -> None:
        probabilities, phase = state.next_probabilities(self.covariates, self.site, self.ineligible)
        require(self.phase == phase, f"the phase should be {phase}")
        require(self.has_probabilities(probabilities[0].tolist()), WRONG_PROBABILITIES)
        self.recompute_choice(state)

    def has_probabilities(self, expected: list[float]) -> bool:
        return expected == self.probabilities or alike(expected, self.probabilities, 1e-8)

    def recompute_choice(self, state: TrialFacts) -> None:
        """All of `recompute` but the phase and the probabilities."""
        used = state.steering.fit_in_use if self.phase in FITTED else None
        named = None if self.fit is None else state.steering.allocating_fit(self.fit)
        require(named == used, "it names another fit than the one in use")
        require(0 <= self.draw < 1, "its draw is not between 0 and 1")
        require(0 <= (self.block_draw or 0) < 1, "its block's draw is not between 0 and 1")
        chosen = choose(np.array([self.probabilities]), np.array([self.draw]))[0]
        require(self.arm == state.design.arms[chosen], "its arm is not the one that its draw picks")
        if self.kit:
            self.kit.recompute(state, self.site, self.arm)

    def apply(self, state: TrialFacts, place: Place) -> None:
        fit = pack(state.steering.allocating_fit(self.fit)) if self.fit else None
        patient = _add(state, self, self.phase, place)
        patient.probabilities = self.probabilities
        patient.fit = fit
        patient.block_draw = self.block_draw or 0.0
        patient.ineligible = self.ineligible
        if self.kit:
            self.kit.apply(state, patient.id, None, place)


@register
class ManualAllocationEntry(Arrival):
    kind = "manual_allocation"

    reason: str
    happened_at: str | None = None
    ineligible: list[str] | None = None
    kit: GivenKit | None = None

    def needs_format(self) -> int:
        return 2 if self.happened_at or self.ineligible else 1

    def apply(self, state: TrialFacts, place: Place) -> None:
        patient = _add(state, self, "manual", place)
        patient.happened_at = self.happened_at
        patient.ineligible = self.ineligible
        if self.kit:
            self.kit.apply(state, patient.id, None, place)

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        barred = set(self.ineligible or ())
        has_open_arm = bool(set(state.design.arms) - barred - set(state.conduct.dropped))
        if format >= 3 and (self.arm in barred or not has_open_arm):
            raise Invalid.field("ineligible", "must leave out the arm that they were given, and some open arm")
        if self.kit:
            self.kit.admit(state, self.site, self.arm, self.ineligible, format)

    def recompute(self, state: TrialFacts) -> None:
        if self.kit:
            self.kit.recompute(state, self.site, self.arm)


@register
class Import(FromTable):
    kind = "import"

    patients: list[ImportedPatient]

    def needs_format(self) -> int:
        if any(patient.outcomes for patient in self.patients):
            return 3
        return 2 if self.mapping or any(patient.has_history for patient in self.patients) else 1

    def response_count(self, steering_outcome: str | None) -> int:
        return max(1, sum(patient.has_response(steering_outcome) for patient in self.patients))

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require_imports_open(state)
        _require_new(state, self.patients)
        if format >= 3:
            require_room(state, len(self.patients))
        for row in self.patients:
            if row.ineligible:
                state.design.check_ineligible(row.ineligible)
                require(row.arm not in row.ineligible, "a patient is on an arm that they could not have")
            if row.response_happened_at and format >= 3:
                require_in_order(row.response_happened_at, row.happened_at)
            for name, response in (row.outcomes or {}).items():
                require_outcome(state, name)
                require_in_order(response.happened_at, row.happened_at)

    def recompute(self, state: TrialFacts) -> None:
        for row in self.patients:
            _require_spelt(state, row)
            if row.value is not None:
                state.design.response.kind.read(row.value, row.exposure, row.event)
            for name, response in (row.outcomes or {}).items():
                state.design.read_response(name, response.value, response.exposure, response.event)

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.conduct.last_import_at = place.time
        for row in self.patients:
            patient = _add(state, row, "imported", place)
            if row.has_history:
                patient.happened_at = row.happened_at
                patient.as_randomised = row.as_randomised or row.covariates
                patient.ineligible = row.ineligible
                for mark in MARKS:
                    state.patients.set_mark(patient, mark, getattr(row, mark))
            if row.value is not None:
                outcome = outcome_of(state, row)
                state.patients.set_responses(patient, Responses((Recorded(outcome, place, row.response_happened_at),)))
            for name, response in (row.outcomes or {}).items():
                recorded = Recorded(outcome_of(state, response, name), place, response.happened_at)
                state.patients.set_responses(patient, Responses((recorded,)), name)


@register
class CovariateCorrectionEntry(Refitting):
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

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        state.design.check_covariates(self.covariates, any_size=self.out_of_range)
        patient = enrolled(state, self.patient)
        require(self.before == patient.covariates, "what it corrects is not what was on record")

    def apply(self, state: TrialFacts, place: Place) -> None:
        patient = state.patients.to_amend(self.patient, place)
        patient.covariate_corrections += 1
        state.patients.set_covariates(patient, self.covariates)


class Marking(Change):
    mark: ClassVar[Mark]

    patient: str
    reason: str

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        enrolled(state, self.patient)

    def apply(self, state: TrialFacts, place: Place) -> None:
        state.patients.set_mark(state.patients.to_amend(self.patient, place), self.mark)

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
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
class UnblindingEntry(Marking):
    kind = "unblinding"
    mark = "unblinded"
    after_closing = True

    #: The one by which the patient was asked for.
    kit: str | None = None
    #: The person was signed in, but their provider did not confirm just then that it was they.
    unconfirmed: bool = False

    def needs_format(self) -> int:
        return 3 if self.kit or self.unconfirmed else 1

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        given = [kit.code for kit in enrolled(state, self.patient).kits]
        require(self.kit in (None, *given), "its kit is not the patient's")

    def apply(self, state: TrialFacts, place: Place) -> None:
        # Its reason may speak of the arm, so it is not among the changes that a site is shown.
        patient = state.patients.to_change(self.patient)
        patient.unblindings += 1
        state.patients.set_mark(patient, self.mark)
