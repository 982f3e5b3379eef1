"""When each patient's response is due."""

from datetime import date, timedelta
from typing import NamedTuple

from caraway.design.outcomes import OutcomeKind
from caraway.formats.dates import day_of
from caraway.ledger.parts.patients import Patient
from caraway.ledger.state import TrialState


class Due(NamedTuple):
    days: float | None
    kind: OutcomeKind
    #: It stands for every undated import, as files may come one to an arm.
    last_import_at: str | None
    today: date

    @classmethod
    def of(cls, state: TrialState, now: str | None = None) -> "Due":
        response = state.design.response
        return cls(
            response.due_days if response.due_days is not None else response.window_days,
            response.kind,
            state.conduct.last_import_at,
            day_of(now or state.time),
        )

    def on(self, patient: Patient) -> date | None:
        if self.days is None:
            return None
        imported = self.last_import_at if patient.phase == "imported" else None
        return day_of(patient.randomised_at or imported or patient.place.time) + timedelta(days=self.days)

    def is_overdue(self, patient: Patient) -> bool:
        """From the day after. A censored time that dates from before then wants a later one."""
        if (day := self.on(patient)) is None or day >= self.today or patient.withdrawn:
            return False
        if not patient.responses:
            return True
        outcome, place, happened_at = patient.responses.latest
        return self.kind.awaits_follow_up(outcome) and day_of(happened_at or place.time) < day
