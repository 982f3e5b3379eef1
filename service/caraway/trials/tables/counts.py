"""The counts by which someone would see that a table was misread. They come from the table alone, and pool the arms."""

from collections import Counter
from collections.abc import Iterable

from caraway.design import Design, Outcome
from caraway.design.columns import OutcomeColumns
from caraway.design.response import Response
from caraway.formats.views import View


class OutcomeCounts(View):
    """Of the patients in a table, whether or not their responses are on record already."""

    outcome: str
    """The primary is `response`."""
    responses: int
    outstanding: int
    events: int | None = None
    """For a censored time."""
    censored: int | None = None
    levels: dict[str, int] | None = None
    """For a binary or an ordinal outcome, with every level."""


def has_two_levels(response: Response) -> bool:
    return response.kind.cell == "truth" or (response.kind.cell == "level" and len(response.levels or ()) == 2)


def count(design: Design, columns: OutcomeColumns, responses: Iterable[tuple[object, Outcome | None]]) -> OutcomeCounts:
    """`responses` are by patient. Of a patient's follow-ups, the longest counts."""
    latest: dict[object, Outcome | None] = {}
    for patient, outcome in responses:
        latest[patient] = max(filter(None, (latest.get(patient), outcome)), default=None)
    given = [outcome for outcome in latest.values() if outcome is not None]
    counts = OutcomeCounts(outcome=columns.value, responses=len(given), outstanding=len(latest) - len(given))
    response = design.outcome(columns.outcome)
    if columns.event:
        counts.events = sum(outcome.extra == 1 for outcome in given)
        counts.censored = len(given) - counts.events
    elif response.kind.cell == "truth":
        words = response.labels or {"0": "0", "1": "1"}
        counts.levels = {words[code]: sum(outcome.value == int(code) for outcome in given) for code in ("0", "1")}
    elif response.kind.cell == "level":
        found = Counter(response.kind.fields(outcome)["value"] for outcome in given)
        counts.levels = {level: found[level] for level in response.levels or ()}
    return counts
