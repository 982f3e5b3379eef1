"""Working out again the probabilities of a run of allocations, which is far quicker than one by one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from caraway.ledger.fits import Record, from_record
from caraway.ledger.kinds.patients import AllocationEntry
from caraway.stats.allocation.randomiser import Randomiser
from caraway.stats.allocation.rules import AdaptiveRule, FixedRule, Rule, SmoothRule
from caraway.stats.allocation.rules.adaptive import Knowledge
from caraway.stats.allocation.rules.winners import Thompson
from caraway.stats.linalg import Array
from caraway.stats.models.model import Fit


class AwaitedAllocation(NamedTuple):
    position: int
    entry: AllocationEntry
    #: The one that was in use, under an adaptive rule.
    fit: Record


def follows_the_fit_alone(rule: Rule) -> bool:
    """Whether probabilities depend on the fit and the patient's terms, and on nothing else about earlier patients."""
    return isinstance(rule, SmoothRule | Thompson) and not rule.gamma and not rule.layout.added


class Reckoner(Randomiser):
    """As it takes in an awaited patient under a rule that ignores responses, it checks their probabilities."""

    #: By the patient's index.
    awaited: dict[int, AwaitedAllocation] | None = None
    #: The first whose probabilities were not the rule's.
    misreckoned: AwaitedAllocation | None = None

    def enrol_many(
        self,
        x: Array,
        levels: Array,
        arm: Array,
        probabilities: Array,
        block_draw: Array,
        adaptive: Array,
        barred: Array | None = None,
    ) -> None:
        if not (self.awaited and isinstance(self.rule, FixedRule)):
            super().enrol_many(x, levels, arm, probabilities, block_draw, adaptive, barred)
            return
        for index in range(arm.shape[1]):
            one = np.s_[:, index : index + 1]
            awaited = self.awaited[self.cohort.size]
            if not self.misreckoned:
                expected, _ = self.probabilities(x[:, index], levels[:, index])
                self.misreckoned = None if awaited.entry.has_probabilities(expected[0].tolist()) else awaited
            if self.misreckoned:
                # The rule may not be able to take such a patient, and earlier fits still need the cohort.
                self.admit(x[one], levels[one], arm[one])
            else:
                super().enrol_many(x[one], levels[one], arm[one], probabilities[one], block_draw[one], adaptive)

    @np.errstate(all="ignore")
    def adapted(self, allocations: Sequence[AwaitedAllocation]) -> tuple[Array, Array]:
        """Probabilities (m, K) of enrolled patients, each by their own fit, and whether the rule was defined (m,)."""
        assert isinstance(self.rule, AdaptiveRule)
        patients = [allocation.entry.number - 1 for allocation in allocations]
        in_a_row = from_record([model for allocation in allocations for model in allocation.fit])

        def by_patient(values: Array) -> Array:
            return values.reshape(len(patients), -1, *values.shape[2:])

        fit = Fit(
            by_patient(in_a_row.coefficients),
            by_patient(in_a_row.estimator),
            by_patient(in_a_row.dispersion),
            by_patient(in_a_row.null),
            None if in_a_row.loadings is None else by_patient(in_a_row.loadings),
        )
        x = self.cohort.x[0, patients, None]
        levels = self.cohort.levels[0, patients, None]
        probabilities, defined = self.rule.probabilities(Knowledge(self.model, fit, self.cohort), x, levels)
        return probabilities[:, 0], defined[:, 0]
