"""When each patient's responses are due. An outcome is known by its name, and the primary one by None."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from caraway.design import Design
from caraway.design.response import Response
from caraway.formats.dates import day_of
from caraway.ledger.parts.patients import Patient
from caraway.ledger.parts.responses import Recorded
from caraway.ledger.state import TrialState


def days_until_due(response: Response) -> float | None:
    """From randomisation."""
    return response.window_days if response.due_days is None else response.due_days


def has_due_dates(design: Design, outcomes: Sequence[str | None] | None = None) -> bool:
    """Whether any of these outcomes can be overdue. By default, any of the design's."""
    responses = map(design.outcome, outcomes or every_outcome(design))
    return any(days_until_due(response) is not None or response.visit_gap_days for response in responses)


def every_outcome(design: Design) -> list[str | None]:
    return [None, *design.outcome_names]


def _observed_on(recorded: Recorded) -> date:
    return day_of(recorded.happened_at or recorded.place.time)


class Due(NamedTuple):
    design: Design
    #: It stands for every undated import, as files may come one to an arm.
    last_import_at: str | None
    today: date

    @classmethod
    def of(cls, state: TrialState, now: str | None = None) -> "Due":
        return cls(state.design, state.conduct.last_import_at, day_of(now or state.time))

    def on(self, patient: Patient, outcome: str | None = None) -> date | None:
        """When the next record is due. If none is awaited, when the response was."""
        return self._next(patient, outcome) or self._fixed_day(patient, outcome)

    def is_overdue(self, patient: Patient, outcome: str | None = None) -> bool:
        """From the day after."""
        day = self._next(patient, outcome)
        return day is not None and day < self.today and not patient.withdrawn

    def _next(self, patient: Patient, outcome: str | None) -> date | None:
        response = self.design.outcome(outcome)
        responses = patient.responses_to(outcome)
        if responses and not response.kind.awaits_follow_up(responses.latest.outcome):
            return None
        days = []
        fixed = self._fixed_day(patient, outcome)
        # A censored time that dates from before then wants a later one.
        if fixed and (not responses or _observed_on(responses.latest) < fixed):
            days.append(fixed)
        if response.visit_gap_days:
            days.append(self._last_seen(patient, outcome) + timedelta(days=response.visit_gap_days))
        return min(days, default=None)

    def _start(self, patient: Patient) -> date:
        imported = self.last_import_at if patient.phase == "imported" else None
        return day_of(patient.randomised_at or imported or patient.place.time)

    def _fixed_day(self, patient: Patient, outcome: str | None) -> date | None:
        days = days_until_due(self.design.outcome(outcome))
        return None if days is None else self._start(patient) + timedelta(days=days)

    def _last_seen(self, patient: Patient, outcome: str | None) -> date:
        """At the end of their censored time, which may have been entered long afterwards."""
        start = self._start(patient)
        responses = patient.responses_to(outcome)
        if not responses:
            return start
        followed = responses.latest.outcome.value * (self.design.outcome(outcome).days_in_unit or 1)
        recorded_after = (_observed_on(responses.latest) - start).days
        if patient.randomised_at is None and responses.happened_at:
            return start + timedelta(days=recorded_after)
        # Never before the start, or an undated patient's day would tell which file brought them in.
        return start + timedelta(days=max(0, round(min(followed, recorded_after))))
