"""Entries that record responses, or take them back."""

from collections.abc import Sequence
from typing import Any

from caraway.design.outcomes import Outcome, OutcomeKind
from caraway.errors import Invalid, ResponseConflict
from caraway.formats.dates import SLACK, day_of
from caraway.ledger.entry import Place
from caraway.ledger.facts import TrialFacts
from caraway.ledger.kinds.base import Body, FromTable, Refitting, Unsound, register, require
from caraway.ledger.parts.patients import Patient
from caraway.ledger.parts.recovery import Loss
from caraway.ledger.parts.responses import Recorded

TOO_EARLY = "is before the patient was randomised"


def outcome_of(state: TrialFacts, written: Any, name: str | None = None) -> Outcome:
    """Of anything that has a response's three fields, for the outcome of that name."""
    return state.design.outcome(name).kind.stored(written.value, written.exposure, written.event)


def require_outcome(state: TrialFacts, name: str | None) -> None:
    require(name is None or name in state.design.outcome_names, "it names an outcome that the trial does not have")


def enrolled(state: TrialFacts, patient_id: str) -> Patient:
    if (patient := state.patients.find(patient_id)) is None:
        raise Unsound("it is about a patient who is not enrolled")
    return patient


def _response_of(patient_id: str, outcome: str | None) -> str:
    return f"the {outcome} outcome of patient {patient_id}" if outcome else f"the response of patient {patient_id}"


class BatchedResponse(Body):
    patient: str
    value: float | str
    exposure: float | None = None
    event: bool | None = None
    happened_at: str | None = None
    #: A further one's name.
    outcome: str | None = None


class OfOnePatient(Refitting):
    patient: str
    value: float | str
    exposure: float | None = None
    event: bool | None = None
    happened_at: str | None = None
    #: A further one's name.
    outcome: str | None = None

    def needs_format(self) -> int:
        if self.outcome:
            return 3
        return 2 if self.happened_at else 1

    def response_count(self, steering_outcome: str | None) -> int:
        return int(self.outcome == steering_outcome)

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require_outcome(state, self.outcome)
        state.design.read_response(self.outcome, self.value, self.exposure, self.event)

    def subjects(self) -> set[str]:
        return {_response_of(self.patient, self.outcome)}

    @classmethod
    def made_good(cls, state: TrialFacts, loss: Loss) -> bool:
        patient = state.patients.find(loss.patient or "")
        responses = patient.responses_to(loss.outcome) if patient else None
        return bool(responses and responses.latest.place.position > loss.after)


def is_new(kind: OutcomeKind, standing: Sequence[Outcome], outcome: Outcome, name: str | None = None) -> bool:
    """False for one that is on record. One that differs from the record, and is no follow-up, is refused."""
    if outcome in standing:
        return False
    if standing and not kind.follows(standing[-1], outcome):
        if name:
            raise ResponseConflict(
                f"This patient already has another response to the outcome {name}. Record a correction to change it."
            )
        raise ResponseConflict
    return True


def comes_first(happened_at: str | None, randomised_at: str | None) -> bool:
    """Whether a response is dated before the randomisation, by more than time zones explain."""
    return bool(randomised_at and happened_at and day_of(happened_at) + SLACK < day_of(randomised_at))


def require_in_order(happened_at: str | None, randomised_at: str | None) -> None:
    if comes_first(happened_at, randomised_at):
        raise Invalid.field("happened_at", TOO_EARLY)


def _admit_new(state: TrialFacts, responses: Sequence[OfOnePatient | BatchedResponse], format: int) -> None:
    standing: dict[tuple[int, str | None], list[Outcome]] = {}
    for response in responses:
        name = response.outcome
        require_outcome(state, name)
        kind = state.design.outcome(name).kind
        patient = enrolled(state, response.patient)
        outcome = kind.stored(response.value, response.exposure, response.event)
        earlier = standing.setdefault((patient.number, name), patient.responses_to(name).outcomes)
        require(is_new(kind, earlier, outcome, name), "it repeats a response")
        earlier.append(outcome)
        if format >= 3:
            require_in_order(response.happened_at, patient.randomised_at)


def _check_before(state: TrialFacts, patient_id: str, name: str | None, before: dict[str, Any]) -> None:
    outcome = enrolled(state, patient_id).responses_to(name).outcome
    on_record = outcome and state.design.outcome(name).kind.fields(outcome)
    require(on_record and before == on_record, "what it corrects is not what was on record")


def _record(state: TrialFacts, new: OfOnePatient | BatchedResponse, place: Place) -> None:
    patient = state.patients.to_change(new.patient)
    recorded = Recorded(outcome_of(state, new, new.outcome), place, new.happened_at)
    state.patients.set_responses(patient, patient.responses_to(new.outcome).followed_by(recorded), new.outcome)


@register
class ResponseEntry(OfOnePatient):
    """A first one, or a later follow-up."""

    kind = "response"
    overwrites = True

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        _admit_new(state, [self], format)

    def apply(self, state: TrialFacts, place: Place) -> None:
        _record(state, self, place)


@register
class ResponseBatch(FromTable):
    kind = "response_batch"

    responses: list[BatchedResponse]

    def needs_format(self) -> int:
        if any(response.outcome for response in self.responses):
            return 3
        return 2 if self.mapping or any(response.happened_at for response in self.responses) else 1

    def subjects(self) -> set[str]:
        return {_response_of(response.patient, response.outcome) for response in self.responses}

    def response_count(self, steering_outcome: str | None) -> int:
        return sum(response.outcome == steering_outcome for response in self.responses)

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        _admit_new(state, self.responses, format)

    def recompute(self, state: TrialFacts) -> None:
        for response in self.responses:
            state.design.read_response(response.outcome, response.value, response.exposure, response.event)

    def apply(self, state: TrialFacts, place: Place) -> None:
        for response in self.responses:
            _record(state, response, place)


@register
class ResponseCorrectionEntry(OfOnePatient, kw_only=True):
    kind = "response_correction"
    overwrites = True

    before: dict[str, Any]
    reason: str

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        _check_before(state, self.patient, self.outcome, self.before)
        if format >= 3:
            require_in_order(self.happened_at, enrolled(state, self.patient).randomised_at)

    def apply(self, state: TrialFacts, place: Place) -> None:
        name = self.outcome
        patient = state.patients.to_amend(self.patient, place, name)
        responses = patient.responses_to(name)
        right = Recorded(outcome_of(state, self, name), place, self.happened_at or responses.happened_at)
        state.patients.set_responses(patient, responses.corrected_to(right, state.design.outcome(name).kind), name)


@register
class ResponseRetraction(Refitting):
    kind = "response_retraction"
    overwrites = True

    patient: str
    before: dict[str, Any]
    reason: str
    #: Only the latest goes, and the follow-ups before it hold again.
    latest_only: bool = False
    outcome: str | None = None

    def needs_format(self) -> int:
        return 3 if self.latest_only or self.outcome else 1

    def response_count(self, steering_outcome: str | None) -> int:
        return int(self.outcome == steering_outcome)

    def subjects(self) -> set[str]:
        return {_response_of(self.patient, self.outcome)}

    def admit(self, state: TrialFacts, format: int) -> None:
        super().admit(state, format)
        require_outcome(state, self.outcome)
        _check_before(state, self.patient, self.outcome, self.before)

    def apply(self, state: TrialFacts, place: Place) -> None:
        patient = state.patients.to_amend(self.patient, place, self.outcome)
        left = patient.responses_to(self.outcome).retracted(self.reason, self.latest_only)
        state.patients.set_responses(patient, left, self.outcome)
