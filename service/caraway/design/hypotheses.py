"""What a monitoring plan tests, and which of its tests are looked at together."""

from dataclasses import dataclass

from caraway.design.outcomes import OutcomeKind
from caraway.stats.cohort import Cohort
from caraway.stats.inference.boundaries import Boundaries
from caraway.stats.linalg import Array


@dataclass(frozen=True)
class Hypothesis:
    """That an arm differs from its comparator, in some patients."""

    arm: str
    comparator: str
    #: The arm's place among the design's.
    arm_index: int
    #: Its own share, over all looks. Two-sided, whatever the plan's sides.
    two_sided_alpha: float
    planned_patients: int | None
    #: Whether it joined the running trial.
    added: bool

    @property
    def column(self) -> int:
        """Its place in what `Evidence` gives."""
        return self.arm_index - 1

    def patients(self, cohort: Cohort) -> Array:
        """Those to whom both arms were open, (B, n)."""
        return cohort.concurrent(self.arm_index)


@dataclass(frozen=True)
class LookSeries:
    """Hypotheses that share their looks, and so their information and boundaries."""

    #: By which requests and the ledger name it. None for the arms with which the trial began.
    added_arm: str | None
    hypotheses: tuple[Hypothesis, ...]
    #: Over all its hypotheses and looks, with the plan's sides.
    alpha: float
    #: For each of its hypotheses.
    boundaries: Boundaries
    outcome: OutcomeKind
    planned_information: int | None
    #: How many patients came before it.
    opened_after: int = 0

    @property
    def columns(self) -> list[int]:
        return [hypothesis.column for hypothesis in self.hypotheses]

    def information_by_patient(self, cohort: Cohort) -> Array:
        """Responses or events, (B, n). The first arms count the whole trial's, and an added arm its own patients'."""
        counted = cohort.responded
        if self.added_arm:
            counted = counted & self.hypotheses[0].patients(cohort)
        return self.outcome.information(counted, cohort.extra)

    def information(self, cohort: Cohort) -> int:
        """Of one trial."""
        return int(self.information_by_patient(cohort).sum())
