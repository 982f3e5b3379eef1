"""The columns in which a table holds each outcome."""

import re
from typing import TYPE_CHECKING, NamedTuple

from caraway.design.covariates import IMPORT_COLUMNS
from caraway.design.fields import fold, narrow, nested

if TYPE_CHECKING:
    from caraway.design.trial import Design

#: What imports read or exports write, whatever the outcomes are.
FIXED_COLUMNS = (
    *IMPORT_COLUMNS,
    *("outcome", "happened_at", "response_happened_at", "response_label", "event_label"),
    *("withdrawn", "randomised_in_error", "unblinded", "ineligible"),
    *("number", "phase", "enrolled_at", "design_version", "subgroup", "kits", "current_site", "practice_trial"),
)


def heading(name: str) -> str:
    """The form in which column names are compared: "Patient ID" and R's "patient.id" are both patient_id."""
    return re.sub(r"[\s._-]+", "_", narrow(fold(name)))


class OutcomeColumns(NamedTuple):
    """Each is None where the outcome has no such column."""

    #: None for the primary response.
    outcome: str | None
    value: str
    exposure: str | None
    event: str | None
    happened_at: str | None

    @classmethod
    def of(cls, design: "Design", outcome: str | None) -> "OutcomeColumns":
        extra_field = design.outcome(outcome).kind.extra_field
        value = outcome or "response"
        prefix = f"{outcome}_" if outcome else ""
        dated = f"{value}_happened_at"
        return cls(
            outcome,
            value,
            exposure=f"{prefix}exposure" if extra_field == "exposure" else None,
            event=f"{prefix}event" if extra_field == "event" else None,
            # A covariate keeps its name.
            happened_at=None if outcome is None and dated in (each.name for each in design.covariates) else dated,
        )

    @property
    def extra(self) -> str | None:
        return self.exposure or self.event

    @property
    def needed(self) -> list[str]:
        return [name for name in (self.value, self.event) if name]

    @property
    def names(self) -> list[str]:
        return [name for name in (self.value, self.extra, self.happened_at) if name]


def outcome_columns(design: "Design") -> list[OutcomeColumns]:
    """The primary response's come first."""
    return [OutcomeColumns.of(design, outcome) for outcome in (None, *design.outcome_names)]


def outcomes_by_column(design: "Design") -> dict[str, OutcomeColumns]:
    return {name: columns for columns in outcome_columns(design) for name in columns.names}


def check_outcome_columns(design: "Design") -> None:
    """Raise if a further outcome's column could be taken for another."""
    if not design.outcomes:
        return
    owners = dict.fromkeys(FIXED_COLUMNS, "Caraway's own tables")
    owners |= {heading(f"probability_{arm}"): f"the arm {arm}" for arm in design.arms}
    for covariate in design.covariates:
        for name in (covariate.name, f"{covariate.name}_as_randomised", f"{covariate.name}_label"):
            owners[heading(name)] = f"the covariate {covariate.name}"
    for index, columns in enumerate(outcome_columns(design)[1:]):
        for name in columns.names:
            if owner := owners.get(heading(name)):
                message = f'needs a column "{name}" in tables, which is taken by {owner}; choose another name'
                raise nested(f"outcomes.{index}.name", message)
            owners[heading(name)] = f"the outcome {columns.outcome}"
