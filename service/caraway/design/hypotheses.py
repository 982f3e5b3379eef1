"""What a monitoring plan tests, and which of its tests are looked at together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from caraway.design.outcomes import OutcomeKind
from caraway.stats.cohort import Cohort, Question
from caraway.stats.distributions import holm
from caraway.stats.inference.boundaries import Boundaries
from caraway.stats.inference.decisions import Claim
from caraway.stats.inference.family import HypothesisFamily
from caraway.stats.linalg import Array


@dataclass(frozen=True)
class Hypothesis:
    """That an arm differs from its comparator, in some patients."""

    arm: str
    comparator: str
    #: None for everyone.
    subgroup: str | None
    #: The same three, by their places in the design.
    question: Question
    #: Its own share, over all looks and before any is recycled. Two-sided, whatever the plan's sides.
    two_sided_alpha: float
    #: Of the whole series. `share` of them are planned to be in its subgroup.
    planned_patients: int | None
    share: float
    #: Whether it joined the running trial.
    added: bool

    @property
    def arm_index(self) -> int:
        return self.question.arm

    def patients(self, cohort: Cohort) -> Array:
        """Those of its subgroup to whom both arms were open, (B, n)."""
        return cohort.concurrent(self.question)


def questions_of(hypotheses: Sequence[Hypothesis]) -> tuple[Question, ...]:
    return tuple(hypothesis.question for hypothesis in hypotheses)


def adjusted(hypotheses: Sequence[Hypothesis], p: Array) -> Array:
    """P-values (…, hypotheses) after Holm's adjustment, weighted by each one's alpha.

    The first arms are one family. Each added arm is another, as it has an alpha of its own.
    """
    families = [hypothesis.arm if hypothesis.added else None for hypothesis in hypotheses]
    alphas = np.array([hypothesis.two_sided_alpha for hypothesis in hypotheses])
    result = np.empty_like(p)
    for family in set(families):
        members = np.array([family == other for other in families])
        result[..., members] = holm(p[..., members], alphas[members] / alphas[members].max())
    return result


@dataclass(frozen=True)
class LookSeries:
    """Hypotheses that share their looks and an alpha."""

    #: By which requests and the ledger name it. None for the arms with which the trial began.
    added_arm: str | None
    hypotheses: tuple[Hypothesis, ...]
    #: Over all its hypotheses and looks, with the plan's sides.
    alpha: float
    #: For its first hypothesis. Without subgroups, all have the same.
    boundaries: Boundaries
    outcome: OutcomeKind
    planned_information: int | None
    #: How many patients came before it.
    opened_after: int = 0

    @property
    def questions(self) -> tuple[Question, ...]:
        """For `Evidence.about`."""
        return questions_of(self.hypotheses)

    def family(self, claim: Claim, has_control: bool) -> HypothesisFamily:
        """For `look_at`."""
        alphas = tuple(hypothesis.two_sided_alpha / 2 for hypothesis in self.hypotheses)
        return HypothesisFamily(claim, self.questions, alphas, self.boundaries, ranks=not has_control)

    def own_fractions(self, cohort: Cohort, planned: int) -> Array:
        """Each hypothesis's responses or events, over its share of those `planned` for the series, (B, H)."""
        columns = [
            self.outcome.information(cohort.responded & hypothesis.patients(cohort), cohort.extra).sum(axis=1)
            / (hypothesis.share * planned)
            for hypothesis in self.hypotheses
        ]
        return np.stack(columns, axis=1)

    def patients(self, cohort: Cohort) -> Array:
        """Whose responses count, (B, n). The first arms count the whole trial's, and an added arm its own patients'."""
        if self.added_arm:
            return cohort.concurrent(Question(self.hypotheses[0].arm_index))
        return np.ones_like(cohort.responded)

    def information_by_patient(self, cohort: Cohort) -> Array:
        """Responses or events, (B, n)."""
        return self.outcome.information(cohort.responded & self.patients(cohort), cohort.extra)

    def information(self, cohort: Cohort) -> int:
        """Of one trial."""
        return int(self.information_by_patient(cohort).sum())
