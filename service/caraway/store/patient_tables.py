"""Writing the plain tables of patients, their responses and their kits: the ledger's present state, for SQL and search.

Rows go to the driver as ready tuples. SQLAlchemy's work on each would be most of an import's time in the database.
"""

from typing import Any, NamedTuple

import sqlalchemy as sa

from caraway.design import Design
from caraway.design.fields import fold
from caraway.design.guards import bare_code, skeleton
from caraway.formats.jsontext import canonical
from caraway.ledger.parts.patients import Journal, Patient
from caraway.ledger.state import TrialState
from caraway.store import bulk, schema

_PATIENT = (
    "trial, number, id, folded_id, arm, site, phase, ledger_position, id_skeleton, "
    "covariates, withdrawn, randomised_in_error, unblinded, current_site"
)
_RESPONSE = "trial, number, value, exposure, event, ledger_position"
_FURTHER_RESPONSE = f"{_RESPONSE}, outcome"
_GIVEN_KIT = "trial, bare_code, code, number, ledger_position"
_CHANGE_PATIENT = (
    "UPDATE patients SET covariates = ?, withdrawn = ?, randomised_in_error = ?, unblinded = ?, current_site = ? "
    "WHERE trial = ? AND number = ?"
)
_DROP_RESPONSE = "DELETE FROM responses WHERE trial = ? AND number = ?"
_DROP_FURTHER_RESPONSE = "DELETE FROM further_responses WHERE trial = ? AND number = ? AND outcome = ?"


class Writes(NamedTuple):
    patients: bulk.NewRows
    changed_patients: list[bulk.Row]
    dropped_responses: list[bulk.Row]
    responses: bulk.NewRows
    dropped_further_responses: list[bulk.Row]
    further_responses: bulk.NewRows
    given_kits: bulk.NewRows

    def stage(self, connection: sa.Connection) -> None:
        self.patients.stage(connection)
        self.responses.stage(connection)
        self.further_responses.stage(connection)

    def store(self, connection: sa.Connection) -> None:
        self.patients.insert(connection)
        bulk.for_each(connection, _CHANGE_PATIENT, self.changed_patients)
        bulk.for_each(connection, _DROP_RESPONSE, self.dropped_responses)
        self.responses.insert(connection)
        bulk.for_each(connection, _DROP_FURTHER_RESPONSE, self.dropped_further_responses)
        self.further_responses.insert(connection)
        self.given_kits.insert(connection)


def writes(state: TrialState, journal: Journal) -> Writes:
    """What has changed since the journal began."""
    trial = state.trial
    patients = state.patients.all
    added = patients[journal.size :]
    edited = [(then, patients[then.number - 1]) for then in journal.before.values()]
    changed = [now for then, now in edited if then.covariates is not now.covariates or _marks(then) != _marks(now)]
    answered = [(then, now) for then, now in edited if then.responses is not now.responses]
    responders = [patient for patient in added if patient.responses]
    responders += [now for _, now in answered if now.responses]
    further = [(patient, name) for patient in added for name in patient.further or ()]
    replaced = []
    for then, now in edited:
        names = [name for name in now.further or () if then.responses_to(name) is not now.responses_to(name)]
        further += [(now, name) for name in names if now.responses_to(name)]
        replaced += [(trial, then.number, name) for name in names if then.responses_to(name)]
    further_rows = [(trial, *_response(state.design, patient, name), name) for patient, name in further]
    given = [(patient, kit) for patient in added for kit in patient.kits]
    given += [(now, kit) for then, now in edited for kit in now.kits[len(then.kits) :]]
    kit_rows = [(trial, bare_code(kit.code), kit.code, patient.number, kit.place.position) for patient, kit in given]
    return Writes(
        bulk.NewRows("patients", _PATIENT, [(trial, *_fixed(patient), *_changeable(patient)) for patient in added]),
        [(*_changeable(patient), trial, patient.number) for patient in changed],
        [(trial, then.number) for then, _ in answered if then.responses],
        bulk.NewRows("responses", _RESPONSE, [(trial, *_response(state.design, patient)) for patient in responders]),
        replaced,
        bulk.NewRows("further_responses", _FURTHER_RESPONSE, further_rows),
        bulk.NewRows("given_kits", _GIVEN_KIT, kit_rows),
    )


def move_positions(connection: sa.Connection, trial: str, after: int, by: int) -> None:
    """For rows that were made ready before their entries had to make way for others."""
    for table in (schema.patients, schema.responses, schema.further_responses, schema.given_kits):
        position = table.c.ledger_position
        connection.execute(
            table.update().where(table.c.trial == trial, position > after).values(ledger_position=position + by)
        )


def mark_unblinded(connection: sa.Connection, trial: str, number: int) -> None:
    table = schema.patients
    connection.execute(table.update().where(table.c.trial == trial, table.c.number == number).values(unblinded=True))


def _fixed(patient: Patient) -> tuple[Any, ...]:
    return (
        patient.number,
        patient.id,
        fold(patient.id),
        patient.arm,
        patient.site,
        patient.phase,
        patient.place.position,
        skeleton(patient.id),
    )


def _marks(patient: Patient) -> tuple[Any, ...]:
    return patient.withdrawn, patient.randomised_in_error, patient.unblinded, patient.current_site


def _changeable(patient: Patient) -> tuple[Any, ...]:
    return canonical(patient.covariates), *_marks(patient)


def _response(design: Design, patient: Patient, name: str | None = None) -> tuple[Any, ...]:
    outcome, place, _ = patient.responses_to(name).latest
    fields = design.outcome(name).kind.fields(outcome)
    return patient.number, outcome.value, fields.get("exposure"), fields.get("event"), place.position
