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
MOST_QUERIES = 50


class DataQuery(View):
    code: Literal["outlying_response"]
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


def query_one(
    state: TrialState, patient: str, value: float, is_new: bool, confirmed: bool, outcome: str | None = None
) -> dict[str, list[DataQuery]]:
    """A reply's `warnings`, if any. Unless it is `confirmed`, a new value that stands out is refused."""
    if not outlying(state, [value], [value] * is_new, outcome):
        return {}
    if is_new and not confirmed:
        raise Invalid([{"field": "value", "message": OUTLYING}])
    return {"warnings": [query(patient, outcome)]}
