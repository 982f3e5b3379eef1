"""Querying a response that is allowed, but looks like a slip."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from caraway.errors import Invalid
from caraway.formats.views import View
from caraway.ledger.state import TrialState
from caraway.stats.linalg import Array

#: It gives no figure, as a site may not know the other sites' responses.
OUTLYING = "is far from the trial's other responses. Check that it is not a slip, or a code for a missing value"
ONE_ANSWER = (
    "every answer is the same, and cells such as this one are empty, so they count as outstanding. If an empty cell "
    "means the other answer, fill those cells in, or say so in a mapping"
)
MOST_QUERIES = 50


class DataQuery(View):
    code: Literal["outlying_response", "one_answer_only"]
    message: str
    patient: str
    outcome: str | None = None
    """If it is a further one."""
    row: int | None = None
    column: str | None = None


def outlying(state: TrialState, values: Sequence[float], new: Sequence[float], outcome: str | None = None) -> list[int]:
    """Which of `values` stand out among the trial's responses and the `new` ones, which it does not hold yet."""
    response = state.design.outcome(outcome)
    if not values or not response.kind.needs_queries:
        return []
    low, high = response.usual_range(np.r_[_on_record(state, outcome), new])
    return [index for index, value in enumerate(values) if not low <= value <= high]


def _on_record(state: TrialState, outcome: str | None) -> Array:
    if outcome == state.patients.steering_outcome:
        cohort = state.caught_up_randomiser().cohort
        return cohort.y[cohort.responded]
    recorded = (patient.responses_to(outcome).outcome for patient in state.patients)
    return np.array([response.value for response in recorded if response])


def query(patient: str, outcome: str | None = None, **place: object) -> DataQuery:
    subject = "The response"
    if outcome:
        subject += f" to the outcome {outcome}"
        place["outcome"] = outcome
    return DataQuery.model_validate(
        {"code": "outlying_response", "message": f"{subject} {OUTLYING}.", "patient": patient, **place}
    )


def query_gap(patient: str, outcome: str | None, **place: object) -> DataQuery:
    """About a table's whole column. The patient is the first whose cell is empty."""
    subject = f"For the outcome {outcome}" if outcome else "For the response"
    fields = {"code": "one_answer_only", "message": f"{subject}, {ONE_ANSWER}.", "patient": patient, **place}
    return DataQuery.model_validate(fields | ({"outcome": outcome} if outcome else {}))


def query_one(
    state: TrialState, patient: str, value: float, is_new: bool, confirmed: bool, outcome: str | None = None
) -> dict[str, list[DataQuery]]:
    """A reply's `warnings`, if any. Unless it is `confirmed`, a new value that stands out is refused."""
    if not outlying(state, [value], [value] * is_new, outcome):
        return {}
    if is_new and not confirmed:
        raise Invalid([{"field": "value", "message": OUTLYING}])
    return {"warnings": [query(patient, outcome)]}
