"""The plain `patients` and `responses` tables: the ledger's present state, for people and SQL. Never read back.

Rows go to the driver as ready tuples. SQLAlchemy's work on each would be most of the time for which an import holds
SQLite's one write lock.
"""

from typing import Any

import sqlalchemy as sa

from caraway.design import Design
from caraway.design.fields import fold
from caraway.formats.jsontext import canonical
from caraway.ledger.parts.patients import Journal, Patient
from caraway.ledger.state import TrialState

Write = tuple[str, list[tuple[Any, ...]]]

#: Keeps each statement well within the time that the database is given to answer.
ROWS_AT_A_TIME = 2000

_ADD_PATIENT = (
    "INSERT INTO patients (trial, number, id, folded_id, arm, site, phase, ledger_position, "
    "covariates, withdrawn, randomised_in_error, unblinded) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
)
_CHANGE_PATIENT = (
    "UPDATE patients SET covariates = ?, withdrawn = ?, randomised_in_error = ?, unblinded = ? "
    "WHERE trial = ? AND number = ?"
)
_ADD_RESPONSE = (
    "INSERT INTO responses (trial, number, value, exposure, event, ledger_position) VALUES (?, ?, ?, ?, ?, ?)"
)
_DROP_RESPONSE = "DELETE FROM responses WHERE trial = ? AND number = ?"


def writes(state: TrialState, journal: Journal) -> list[Write]:
    """What has changed since the journal began."""
    trial, patients = state.trial, state.patients.all
    added, edited = patients[journal.size :], [(each, patients[each.number - 1]) for each in journal.before.values()]
    changed = [now for then, now in edited if then.covariates is not now.covariates or _marks(then) != _marks(now)]
    answered = [(then, now) for then, now in edited if then.responses is not now.responses]
    responders = [each for each in (*added, *(now for _, now in answered)) if each.responses]
    return [
        (_ADD_PATIENT, [(trial, *_fixed(each), *_changeable(each)) for each in added]),
        (_CHANGE_PATIENT, [(*_changeable(each), trial, each.number) for each in changed]),
        (_DROP_RESPONSE, [(trial, then.number) for then, _ in answered if then.responses]),
        (_ADD_RESPONSE, [(trial, *_response(state.design, each)) for each in responders]),
    ]


def store(connection: sa.Connection, pending: list[Write]) -> None:
    for statement, rows in pending:
        sql = statement if connection.dialect.name == "sqlite" else statement.replace("?", "%s")
        for start in range(0, len(rows), ROWS_AT_A_TIME):
            connection.exec_driver_sql(sql, rows[start : start + ROWS_AT_A_TIME])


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
