"""The history's values in the trial's own words."""

import io
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from caraway.design import Design
from caraway.formats.tables.writing import SafeWriter
from caraway.trials.conduct.history import Event

TITLES = {
    "happened_at": "date",
    "count": "how many kits",
    "clear": "taken away",
    "max_patients": "planned size",
    "max_events": "planned events",
    "add_sites": "added sites",
    "add_outcomes": "added outcomes",
    "closed_subgroups": "closed subgroups",
    "time_zone": "time zone",
}


class Wording(NamedTuple):
    design: Design
    #: The present name of each site that the reader may know.
    site_names: Mapping[str, str]

    def values(self, kind: str, values: Mapping[str, Any], outcome: str | None = None) -> str:
        """Of an event's `before` or `after`."""
        if kind == "covariate_correction":
            return self._covariates(values)
        parts = (self._field(kind, name, value, outcome) for name, value in values.items())
        return "; ".join(filter(None, parts))

    def _field(self, kind: str, name: str, value: Any, outcome: str | None) -> str:
        response = self.design.outcome(outcome)
        if name == "covariates" and kind != "amendment":
            return self._covariates(value)
        if name == "value":
            labels: Mapping[Any, str] = (response.labels or {}) if response.kind.labelled_field == "value" else {}
            return f"{response.title(outcome or 'response')}: {labels.get(_plain(value), _plain(value))}"
        if name == "event":
            return (response.labels or {"0": "censored", "1": "event"})["1" if value else "0"]
        if name == "site":
            return f"site: {self.site_names.get(value, value)}"
        if name == "unconfirmed":
            return "unconfirmed: their organisation did not confirm that it was they"
        return f"{TITLES.get(name, name)}: {_plain(value)}"

    def _covariates(self, values: Mapping[str, Any]) -> str:
        titles = {covariate.name: covariate.title(covariate.name) for covariate in self.design.covariates}
        return "; ".join(f"{titles[name]}: {_plain(value)}" for name, value in values.items())

    def table(self, events: Iterable[Event]) -> str:
        writer = SafeWriter(text := io.StringIO())
        columns = [name for name in Event.model_fields if name != "outcome"]
        if self.design.outcomes:
            columns.append("outcome")
        writer.write(columns)
        for event in events:
            cells = (getattr(event, name) for name in columns)
            writer.write(
                self.values(event.kind, cell, event.outcome) if isinstance(cell, dict) else cell for cell in cells
            )
        return text.getvalue()


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_plain(part)}" for name, part in value.items())
    if isinstance(value, list):
        return ", ".join(map(_plain, value)) if value else "none"
    if isinstance(value, float):
        return f"{value:.15g}"
    return "none" if value is None else str(value)
