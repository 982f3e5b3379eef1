"""The design form's response and further outcomes, which take the same fields."""

import re
from collections.abc import Callable
from typing import Any

from caraway.console.typed_lists import lines, numbers
from caraway.console.visits import Visit
from caraway.design.fields import fold
from caraway.design.response import MAX_OUTCOMES
from caraway.errors import Invalid
from caraway.formats.tables.cells import typed_number

#: How each field of an outcome's model is read.
MODEL_READERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("family", "link", "better"), str),
    **dict.fromkeys(("alpha", "horizon"), typed_number),
    "levels": lines,
    "scores": numbers,
}
#: Those of a further outcome that are in a fold of their own.
FOLDED = ("label", "labels.0", "labels.1", "min", "max", "due_days", "levels", "scores", "link", "alpha", "horizon")
#: A design's refusals, in the form's words.
PHRASES = {
    "is not used by censored times, which take `visit_gap_days`": "must be empty for times to an event",
    r"is used only with censored times; \w+ takes `window_days`": "is only for times to an event, so must be empty",
    "`visit_gap_days`": "the gap between visits",
    "; `labels` says what 0 and 1 mean": "",
}


def posted_meaning(visit: Visit, prefix: str = "response") -> dict[str, Any]:
    """What a running trial may change too."""
    meaning = {name: text.strip() for name, text in visit.fields_under(prefix, "label", "unit").items()}
    for name, text in visit.fields_under(prefix, "min", "max", "due_days", "window_days", "visit_gap_days").items():
        meaning[name] = typed_number(text.strip())
    if labels := visit.fields_under(f"{prefix}.labels", "0", "1"):
        meaning["labels"] = labels
    return meaning


def posted_response(visit: Visit, prefix: str = "response") -> dict[str, Any]:
    model = {name: MODEL_READERS[name](text) for name, text in visit.fields_under(prefix, *MODEL_READERS).items()}
    return model | posted_meaning(visit, prefix)


class PostedOutcomes:
    def __init__(self, visit: Visit) -> None:
        self._steering_row = visit.fields("allocation.outcome").get("allocation.outcome")
        #: The outcomes, by the rows that are in use.
        self.by_row: dict[int, dict[str, Any]] = {}
        for row in range(MAX_OUTCOMES):
            prefix = f"outcomes.{row}"
            outcome = visit.fields_under(prefix, "name") | posted_response(visit, prefix)
            if f"{prefix}.harm" in visit.form:
                outcome["harm"] = True
            if outcome:
                self.by_row[row] = outcome

    def add_to(self, design: dict[str, Any]) -> None:
        self._check_names()
        design["outcomes"] = list(self.by_row.values()) or None
        if self._steering_row is None:
            return
        steering = next((outcome for row, outcome in self.by_row.items() if str(row) == self._steering_row), None)
        if steering is None:
            raise Invalid.field("allocation.outcome", "must be an outcome that is filled in")
        design.setdefault("allocation", {})["outcome"] = steering.get("name")

    def _check_names(self) -> None:
        """The design would refuse the list as a whole, and not say which row."""
        taken = set()
        for row, outcome in self.by_row.items():
            name = fold(outcome.get("name", ""))
            if name and name in taken:
                raise Invalid.field(f"outcomes.{row}.name", "is that of another outcome")
            taken.add(name)

    def place(self, error: dict[str, Any]) -> None:
        """Move a fault of any outcome to the field that it came from, in that field's words."""
        found = re.match(r"(?:response|outcomes\.(\d+))\.(labels\.[01]|\w+)", error["field"])
        if not found:
            return
        index, name = found.groups()
        prefix = "response" if index is None else f"outcomes.{list(self.by_row)[int(index)]}"
        error["field"] = f"{prefix}.{'labels.1' if name == 'labels' else name}"
        for pattern, words in PHRASES.items():
            error["message"] = re.sub(pattern, words, error["message"])
