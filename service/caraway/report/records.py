"""What the randomiser's arrays lack of each patient: the other outcomes, the dates, and covariates as randomised."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from caraway.design import Design
from caraway.design.response import Response
from caraway.design.trial import Values
from caraway.formats.dates import days_since_1970
from caraway.ledger.parts.patients import Patients
from caraway.ledger.parts.responses import NO_RESPONSES, Responses
from caraway.stats.cohort import Cohort
from caraway.stats.inference.settling import after_window, before_gap
from caraway.stats.linalg import Array


@dataclass(frozen=True)
class Records:
    """Each list has an item for each patient, in order. Later entries change none of them."""

    responses: list[Responses]
    further: list[dict[str, Responses] | None]
    #: None for a patient who was allocated elsewhere, on a day that was not given.
    randomised_at: list[str | None]
    #: The covariates as randomised and the site, by the index of each patient whose covariates have been corrected.
    first_recorded: dict[int, tuple[Values, str | None]]

    @classmethod
    def of(cls, patients: Patients, design: Design) -> "Records":
        """The trial is held meanwhile, so it passes over the patients as few times as it can."""
        allocated_elsewhere = patients.phases["imported"] + patients.phases["manual"]
        if not allocated_elsewhere:
            randomised_at: list[str | None] = [patient.place.time for patient in patients]
        elif allocated_elsewhere == len(patients):
            randomised_at = [patient.happened_at for patient in patients]
        else:
            randomised_at = [patient.randomised_at for patient in patients]
        return cls(
            [patient.responses for patient in patients],
            [patient.further for patient in patients] if design.outcomes else [None] * len(patients),
            randomised_at,
            {
                patient.number - 1: (patient.as_randomised, patient.site)
                for patient in patients
                if patient.covariates is not patient.as_randomised
            },
        )

    def keeping(self, keep: Array) -> "Records":
        new_index = keep.cumsum() - 1
        return replace(
            self,
            responses=list(compress(self.responses, keep)),
            further=list(compress(self.further, keep)),
            randomised_at=list(compress(self.randomised_at, keep)),
            first_recorded={
                int(new_index[index]): first for index, first in self.first_recorded.items() if keep[index]
            },
        )

    def responses_to(self, outcome: str | None) -> list[Responses]:
        if outcome is None:
            return self.responses
        return [by_name.get(outcome, NO_RESPONSES) if by_name else NO_RESPONSES for by_name in self.further]

    @cached_property
    def randomised_on(self) -> Array:
        """In days, (n,). NaN where it is not known."""
        return days_since_1970(self.randomised_at)

    def days_until(self, time: str) -> Array:
        """From each randomisation, (1, n). A patient with no date is taken to be from long ago."""
        elapsed = days_since_1970([time]) - self.randomised_on
        return np.where(np.isnan(elapsed), np.inf, elapsed)[None]

    def delays(self, outcome: str | None) -> Array:
        """The days from randomisation to the entry of each response, (1, n). NaN if imported, or corrected since."""
        places = [
            responses.latest.place if responses and not responses.corrections else None
            for responses in self.responses_to(outcome)
        ]
        entered = [place.time if place and place.kind != "import" else None for place in places]
        return (days_since_1970(entered) - self.randomised_on)[None]

    def settled(self, cohort: Cohort, response: Response, as_of: str) -> Cohort:
        """What the window or the visit gap of the outcome that `cohort` holds lets a comparison count by then."""
        if response.window_days:
            return after_window(cohort, self.days_until(as_of), response.window_days)
        if response.visit_gap_days and (unit := response.days_in_unit):
            return before_gap(cohort, self.days_until(as_of) / unit, response.visit_gap_days / unit)
        return cohort

    def holding(self, cohort: Cohort, outcome: str | None) -> Cohort:
        """A copy of these patients' cohort, with their responses to that outcome."""
        twin = cohort.copy()
        twin.responded[0], twin.y[0], twin.extra[0] = self._columns(outcome)
        return twin

    @cached_property
    def _columns_by_outcome(self) -> dict[str | None, tuple[Array, Array, Array]]:
        return {}

    def _columns(self, outcome: str | None) -> tuple[Array, Array, Array]:
        """`Cohort`'s responded, y and extra, each (n,). A report asks for them several times."""
        if outcome not in self._columns_by_outcome:
            recorded = [responses.outcome for responses in self.responses_to(outcome)]
            self._columns_by_outcome[outcome] = (
                np.array([response is not None for response in recorded], bool),
                np.array([response.value if response else 1.0 for response in recorded], float),
                np.array([response.extra if response else 1.0 for response in recorded], float),
            )
        return self._columns_by_outcome[outcome]

    def as_randomised(self, cohort: Cohort, design: Design) -> Cohort:
        """With every correction of a covariate undone. It is the same cohort if there was none."""
        corrected = self.first_recorded
        if not corrected:
            return cohort
        covariates, sites = zip(*corrected.values(), strict=True)
        twin = cohort.copy()
        twin.x[0, list(corrected)], twin.levels[0, list(corrected)] = design.encode(covariates, sites)
        return twin
