"""The plain `patients` and `responses` tables: the ledger's present state, for people and SQL. Never read back."""

from typing import Any

import sqlalchemy as sa

from caraway.design import Design
from caraway.design.fields import fold
from caraway.jsontext import canonical
from caraway.ledger.patient import Patient
from caraway.ledger.state import MARKS
from caraway.store.schema import patients, responses

Write = tuple[sa.Executable, list[dict[str, Any]]]


def _at(table: sa.Table) -> sa.ColumnElement[bool]:
    return (table.c.trial == sa.bindparam("of_trial")) & (table.c.number == sa.bindparam("of_number"))


_ADD_PATIENT, _CHANGE_PATIENT = patients.insert(), patients.update().where(_at(patients))
_ADD_RESPONSE, _DROP_RESPONSE = responses.insert(), responses.delete().where(_at(responses))


def writes(trial: str, design: Design, kind: str, touched: list[Patient]) -> list[Write]:
    """What an entry of this kind changes, given the patients that it touched."""

    def key(patient: Patient) -> dict[str, Any]:
        return {"of_trial": trial, "of_number": patient.number}

    if kind in MARKS or kind == "covariate_correction":
        return [(_CHANGE_PATIENT, [{**key(patient), **_changeable(patient)} for patient in touched])]
    if kind in ("allocation", "manual_allocation", "import"):
        first: Write = (_ADD_PATIENT, [_patient_row(trial, patient) for patient in touched])
    else:
        # Only a first response has no row to replace.
        first = (_DROP_RESPONSE, [key(patient) for patient in touched if patient.void or len(patient.responses) > 1])
    rows = [_response_row(trial, design, patient) for patient in touched if patient.responses]
    return [write for write in (first, (_ADD_RESPONSE, rows)) if write[1]]


def _changeable(patient: Patient) -> dict[str, Any]:
    return {"covariates": canonical(patient.covariates), **{mark: getattr(patient, mark) for mark in MARKS.values()}}


def _patient_row(trial: str, patient: Patient) -> dict[str, Any]:
    return {
        "trial": trial,
        "number": patient.number,
        "id": patient.id,
        "folded_id": fold(patient.id),
        "arm": patient.arm,
        "site": patient.site,
        "phase": patient.phase,
        "ledger_position": patient.receipt.position,
        **_changeable(patient),
    }


def _response_row(trial: str, design: Design, patient: Patient) -> dict[str, Any]:
    outcome, receipt = patient.responses[-1]
    fields = {"exposure": None, "event": None, **design.response.fields(outcome)}
    return {"trial": trial, "number": patient.number, "ledger_position": receipt.position, **fields}
