"""Entries that record responses, or take them back."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from caraway.design import Outcome
from caraway.ledger.entry import Place
from caraway.ledger.kinds.base import Body, Fault, FromTable, Refitting, register, require
from caraway.ledger.parts.patients import Patient, Recorded
from caraway.ledger.parts.recovery import Loss

if TYPE_CHECKING:
    from caraway.ledger.state import TrialState


def outcome_of(state: "TrialState", written: Any) -> Outcome:
    """Of anything that has a response's three fields."""
    return state.design.response.stored(written.value, written.exposure, written.event)


def enrolled(state: "TrialState", patient_id: str) -> Patient:
    if (patient := state.patients.find(patient_id)) is None:
        raise Fault("it is about a patient who is not enrolled")
    return patient


def _response_of(patient_id: str) -> str:
    return f"the response of patient {patient_id}"


class BatchedResponse(Body):
    patient: str
    value: float | str
    exposure: float | None = None
    event: bool | None = None
    happened_at: str | None = None


class OfOnePatient(Refitting):
    patient: str
    value: float | str
    exposure: float | None = None
    event: bool | None = None
    happened_at: str | None = None

    def needs_format(self) -> int:
        return 2 if self.happened_at else 1

    def subjects(self) -> set[str]:
        return {_response_of(self.patient)}

    @classmethod
    def made_good(cls, state: "TrialState", loss: Loss) -> bool:
        patient = state.patients.find(loss.patient or "")
        return bool(patient and patient.responses and patient.responses[-1].place.position > loss.after)


def _check_new(state: "TrialState", responses: Sequence[OfOnePatient | BatchedResponse]) -> None:
    latest: dict[int, Outcome] = {}
    for each in responses:
        outcome = state.design.response.check(each.value, each.exposure, each.event)
        patient = enrolled(state, each.patient)
        earlier = latest.get(patient.number, patient.outcome)
        latest[patient.number] = outcome
        follows = earlier is None or state.design.response.follows(earlier, outcome)
        require(follows, "it replaces a response without a correction")


def _check_before(state: "TrialState", patient_id: str, before: dict[str, Any]) -> None:
    outcome = enrolled(state, patient_id).outcome
    require(outcome and before == state.design.response.fields(outcome), "what it corrects is not what was on record")


def _record(state: "TrialState", new: OfOnePatient | BatchedResponse, place: Place) -> None:
    patient = state.patients.to_change(new.patient)
    outcome = outcome_of(state, new)
    state.patients.set_responses(patient, (*patient.responses, Recorded(outcome, place, new.happened_at)))


@register
class Response(OfOnePatient):
    """A first one, or a later follow-up."""

    kind = "response"
    overwrites = True

    def check(self, state: "TrialState") -> None:
        super().check(state)
        _check_new(state, [self])

    def apply(self, state: "TrialState", place: Place) -> None:
        _record(state, self, place)


@register
class ResponseBatch(FromTable):
    kind = "response_batch"

    responses: list[BatchedResponse]

    def needs_format(self) -> int:
        return 2 if self.mapping or any(each.happened_at for each in self.responses) else 1

    def subjects(self) -> set[str]:
        return {_response_of(each.patient) for each in self.responses}

    def response_count(self) -> int:
        return len(self.responses)

    def check(self, state: "TrialState") -> None:
        super().check(state)
        _check_new(state, self.responses)

    def apply(self, state: "TrialState", place: Place) -> None:
        for each in self.responses:
            _record(state, each, place)


@register
class ResponseCorrection(OfOnePatient, kw_only=True):
    kind = "response_correction"
    overwrites = True

    before: dict[str, Any]
    reason: str

    def check(self, state: "TrialState") -> None:
        super().check(state)
        state.design.response.check(self.value, self.exposure, self.event)
        _check_before(state, self.patient, self.before)

    def apply(self, state: "TrialState", place: Place) -> None:
        patient = state.patients.to_amend(self.patient, place)
        right = outcome_of(state, self)
        kept = tuple(each for each in patient.responses[:-1] if state.design.response.follows(each.outcome, right))
        patient.response_corrections += 1
        patient.void += tuple(each.outcome for each in patient.responses if each not in kept and each.outcome != right)
        moment = self.happened_at or patient.responses[-1].happened_at
        state.patients.set_responses(patient, (*kept, Recorded(right, place, moment)))


@register
class ResponseRetraction(Refitting):
    kind = "response_retraction"
    overwrites = True

    patient: str
    before: dict[str, Any]
    reason: str
    #: Only the latest goes, and the follow-ups before it hold again.
    latest_only: bool = False

    def needs_format(self) -> int:
        return 3 if self.latest_only else 1

    def subjects(self) -> set[str]:
        return {_response_of(self.patient)}

    def check(self, state: "TrialState") -> None:
        super().check(state)
        _check_before(state, self.patient, self.before)

    def apply(self, state: "TrialState", place: Place) -> None:
        patient = state.patients.to_amend(self.patient, place)
        kept = patient.responses[:-1] if self.latest_only else ()
        patient.response_corrections += 1
        patient.void += tuple(each.outcome for each in patient.responses[len(kept) :])
        state.patients.set_responses(patient, kept)
        patient.retracted_because = self.reason
