"""What the randomiser's arrays lack of each patient: the other outcomes, the dates, and covariates as randomised."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

from caraway.design import Design
from caraway.design.trial import Values
from caraway.formats.dates import days_since_1970
from caraway.ledger.parts.patients import Patients
from caraway.ledger.parts.responses import NO_RESPONSES, Responses
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array


@dataclass(frozen=True)
class Records:
    """Each list has an item for each patient. Later entries change none of them."""

    responses: list[Responses]
    further: list[dict[str, Responses] | None]
    #: None for a patient who was allocated elsewhere, on a day that was not given.
    randomised_at: list[str | None]
    #: The covariates as randomised and the site, or None if they have not been corrected.
    first_recorded: list[tuple[Values, str | None] | None]

    @classmethod
    def of(cls, patients: Patients) -> "Records":
        return cls(
            [patient.responses for patient in patients],
            [patient.further for patient in patients],
            [patient.randomised_at for patient in patients],
            [
                None if patient.covariates is patient.as_randomised else (patient.as_randomised, patient.site)
                for patient in patients
            ],
        )

    def keeping(self, keep: Array) -> "Records":
        return replace(
            self,
            responses=list(compress(self.responses, keep)),
            further=list(compress(self.further, keep)),
            randomised_at=list(compress(self.randomised_at, keep)),
            first_recorded=list(compress(self.first_recorded, keep)),
        )

    def responses_to(self, outcome: str | None) -> list[Responses]:
        if outcome is None:
            return self.responses
        return [by_name.get(outcome, NO_RESPONSES) if by_name else NO_RESPONSES for by_name in self.further]

    @cached_property
    def randomised_on(self) -> Array:
        """In days, (n,). NaN where it is not known."""
        return days_since_1970(self.randomised_at)

    def holding(self, cohort: Cohort, outcome: str | None) -> Cohort:
        """A copy of these patients' cohort, with their responses to that outcome."""
        recorded = [responses.outcome for responses in self.responses_to(outcome)]
        twin = cohort.copy()
        twin.responded[0] = [response is not None for response in recorded]
        twin.y[0] = [response.value if response else 1.0 for response in recorded]
        twin.extra[0] = [response.extra if response else 1.0 for response in recorded]
        return twin

    def as_randomised(self, cohort: Cohort, design: Design) -> Cohort:
        """With every correction of a covariate undone. It is the same cohort if there was none."""
        corrected = {index: first for index, first in enumerate(self.first_recorded) if first}
        if not corrected:
            return cohort
        covariates, sites = zip(*corrected.values(), strict=True)
        twin = cohort.copy()
        twin.x[0, list(corrected)], twin.levels[0, list(corrected)] = design.encode(covariates, sites)
        return twin
