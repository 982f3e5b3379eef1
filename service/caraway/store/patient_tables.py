"""The plain `patients` and `responses` tables: the ledger's present state, for people and SQL. Never read back.

Rows go to the driver as ready tuples. SQLAlchemy's work on each would be most of an import's time in the database.
"""

from typing import Any, NamedTuple

import sqlalchemy as sa

from caraway.design import Design
from caraway.design.fields import fold
from caraway.formats.jsontext import canonical
from caraway.ledger.parts.patients import Journal, Patient
from caraway.ledger.state import TrialState
from caraway.store import bulk

_PATIENT = (
    "trial, number, id, folded_id, arm, site, phase, ledger_position, "
    "covariates, withdrawn, randomised_in_error, unblinded"
)
_RESPONSE = "trial, number, value, exposure, event, ledger_position"
_CHANGE_PATIENT = (
    "UPDATE patients SET covariates = ?, withdrawn = ?, randomised_in_error = ?, unblinded = ? "
    "WHERE trial = ? AND number = ?"
)
_DROP_RESPONSE = "DELETE FROM responses WHERE trial = ? AND number = ?"


class Writes(NamedTuple):
    patients: bulk.NewRows
    changed_patients: list[bulk.Row]
    dropped_responses: list[bulk.Row]
    responses: bulk.NewRows

    def stage(self, connection: sa.Connection) -> None:
        self.patients.stage(connection)
        self.responses.stage(connection)

    def store(self, connection: sa.Connection) -> None:
        self.patients.insert(connection)
        bulk.for_each(connection, _CHANGE_PATIENT, self.changed_patients)
        bulk.for_each(connection, _DROP_RESPONSE, self.dropped_responses)
        self.responses.insert(connection)


def writes(state: TrialState, journal: Journal) -> Writes:
    """What has changed since the journal began."""
    trial, patients = state.trial, state.patients.all
    added, edited = patients[journal.size :], [(each, patients[each.number - 1]) for each in journal.before.values()]
    changed = [now for then, now in edited if then.covariates is not now.covariates or _marks(then) != _marks(now)]
    answered = [(then, now) for then, now in edited if then.responses is not now.responses]
    responders = [each for each in (*added, *(now for _, now in answered)) if each.responses]
    return Writes(
        bulk.NewRows("patients", _PATIENT, [(trial, *_fixed(each), *_changeable(each)) for each in added]),
        [(*_changeable(each), trial, each.number) for each in changed],
        [(trial, then.number) for then, _ in answered if then.responses],
        bulk.NewRows("responses", _RESPONSE, [(trial, *_response(state.design, each)) for each in responders]),
    )


def _fixed(patient: Patient) -> tuple[Any, ...]:
    return (
        patient.number,
        patient.id,
        fold(patient.id),
        patient.arm,
        patient.site,
        patient.phase,
        patient.place.position,
    )


def _marks(patient: Patient) -> tuple[bool, ...]:
    return patient.withdrawn, patient.randomised_in_error, patient.unblinded


def _changeable(patient: Patient) -> tuple[Any, ...]:
    return canonical(patient.covariates), *_marks(patient)


def _response(design: Design, patient: Patient) -> tuple[Any, ...]:
    outcome, place, _ = patient.responses[-1]
    fields = design.response.fields(outcome)
    return patient.number, outcome.value, fields.get("exposure"), fields.get("event"), place.position
