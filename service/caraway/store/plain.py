"""The plain `patients` and `responses` tables: the ledger's present state, for people and SQL. Never read back.

Rows go to the driver as ready tuples. SQLAlchemy's work on each would be most of the time for which an import holds
SQLite's one write lock.
"""

from typing import Any

import sqlalchemy as sa

from caraway.design import Design
from caraway.design.fields import fold
from caraway.formats.jsontext import canonical
from caraway.ledger.patient import Patient
from caraway.ledger.state import MARKS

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


def writes(trial: str, design: Design, kind: str, touched: list[Patient]) -> list[Write]:
    """What an entry of this kind changes, given the patients that it touched."""
    if kind in MARKS or kind == "covariate_correction":
        return [(_CHANGE_PATIENT, [(*_changeable(each), trial, each.number) for each in touched])]
    if kind in ("allocation", "manual_allocation", "import"):
        first: Write = (_ADD_PATIENT, [(trial, *_fixed(each), *_changeable(each)) for each in touched])
    else:
        # Only a first response has no row to replace.
        first = (_DROP_RESPONSE, [(trial, each.number) for each in touched if each.void or len(each.responses) > 1])
    return [first, (_ADD_RESPONSE, [(trial, *_response(design, each)) for each in touched if each.responses])]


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
        patient.receipt.position,
    )


def _changeable(patient: Patient) -> tuple[Any, ...]:
    return canonical(patient.covariates), patient.withdrawn, patient.randomised_in_error, patient.unblinded


def _response(design: Design, patient: Patient) -> tuple[Any, ...]:
    outcome, receipt = patient.responses[-1]
    fields = design.response.fields(outcome)
    return patient.number, outcome.value, fields.get("exposure"), fields.get("event"), receipt.position
