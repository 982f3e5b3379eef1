"""The estimates that every part of a report shares."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from caraway.design import Design, testing
from caraway.design.fields import listing
from caraway.design.hypotheses import Hypothesis, questions_of
from caraway.errors import Invalid
from caraway.formats.nullable import plain
from caraway.report.snapshot import Snapshot
from caraway.stats.allocation.proportions import Proportions
from caraway.stats.allocation.randomiser import knowledge
from caraway.stats.allocation.rules import AdaptiveRule
from caraway.stats.allocation.rules.adaptive import Knowledge
from caraway.stats.allocation.rules.base import eligible
from caraway.stats.allocation.rules.winners import Thompson
from caraway.stats.inference.statistics import Evidence
from caraway.stats.linalg import Array
from caraway.stats.models.fitted import Fitted


def rows_of(hypotheses: Sequence[Hypothesis], **columns: Array) -> list[dict[str, Any]]:
    """One for each hypothesis, from columns (1, hypotheses)."""
    rows = []
    for column, hypothesis in enumerate(hypotheses):
        cells = {name: values[0, column] for name, values in columns.items()}
        rows.append({"arm": hypothesis.arm, "versus": hypothesis.comparator, **cells})
    return rows


def _other_comparator(design: Design, versus: str | None) -> str | None:
    if versus is None:
        return None
    try:
        arm = design.check_arm(versus)
    except Invalid:
        raise Invalid.field("versus", f"must be one of the arms: {listing(design.arms)}") from None
    return None if design.has_control and arm == design.arms[0] else arm


class Analysis:
    """Arrays here keep the core's leading axis, of length one."""

    @np.errstate(all="ignore")
    def __init__(self, snapshot: Snapshot, version: type[Evidence] | None = None, versus: str | None = None) -> None:
        """`version` is for a look under older methods. `versus` is an arm to compare the others with."""
        self.snapshot = snapshot
        self.design = snapshot.design
        #: All that is on record. `evidence.cohort` is what comparisons count.
        self.cohort = snapshot.cohort
        #: What `evidence` is of: None for the primary outcome.
        self.outcome: str | None = None
        self.response = self.design.response
        self.n = snapshot.cohort.size
        #: None if the comparisons are the design's own.
        self.versus = _other_comparator(self.design, versus)
        #: In everyone.
        self.compared = self._compared()
        fit = None if snapshot.excluded else snapshot.fit
        counted = snapshot.counted()
        evidence = self.design.evidence(counted, fit if counted is self.cohort else None, snapshot.fit, version)
        self.evidence = evidence.about(questions_of(self.compared))
        #: The model that allocates, with its `fit` and `covariance`. The evidence's may have more terms.
        self.model = snapshot.design.model
        #: With the outcome that steers.
        self.steering = snapshot.holding(self.design.allocation.outcome)
        shares_its_fit = evidence.model is self.model and evidence.cohort is self.steering
        allocating = evidence.fitted if shares_its_fit else Fitted(self.model, self.steering, fit, snapshot.fit)
        self.allocating = allocating
        self.fit = allocating.fit
        self.covariance = allocating.covariance
        self.enrolled = np.bincount(self.cohort.arm[0], minlength=self.model.arms)
        self.responded = np.bincount(self.cohort.arm[self.cohort.responded], minlength=self.model.arms)

    def of_outcome(self, name: str) -> "Analysis":
        """The same, with the `cohort`, `responded` and `evidence` of a further outcome."""
        other = copy.copy(self)
        other.outcome = name
        other.response = self.design.outcome(name)
        other.cohort = self.snapshot.holding(name)
        other.responded = np.bincount(other.cohort.arm[other.cohort.responded], minlength=self.model.arms)
        evidence = self.design.evidence(self.snapshot.counted(name), version=type(self.evidence), outcome=name)
        other.evidence = evidence.about(questions_of(self.compared))
        return other

    @property
    def steers(self) -> bool:
        """Whether allocation follows this outcome, as far as it follows any."""
        return self.outcome == self.design.allocation.outcome

    @property
    def fitted(self) -> Fitted:
        """This outcome's model, as a report gives it: the one that allocates if it steers, or else the evidence's."""
        return self.allocating if self.steers else self.evidence.fitted

    @property
    def terms(self) -> list[str]:
        """Of `fitted`."""
        return self.design.steering_terms if self.steers else self.design.terms

    @property
    def waits(self) -> bool:
        """Whether comparisons count less of this outcome than is on record, until time has passed."""
        return bool(self.response.window_days or self.response.visit_gap_days)

    @property
    def direction(self) -> int:
        """What puts a difference in `response` on the scale where larger is better."""
        return 1 if self.response.better == "higher" else -1

    def _compared(self) -> list[Hypothesis]:
        design = self.design
        if self.versus is None:
            return design.comparisons
        return testing.sharing_alpha(design, [(self.versus, arm) for arm in design.arms if arm != self.versus])

    def among_the_rest(self, subgroup: str | None = None) -> list[Hypothesis]:
        """Once the control has been dropped, there or for everyone: every pair of the other arms, in everyone."""
        design = self.design
        control, *others = design.arms
        dropped = [*self.snapshot.dropped, *self.snapshot.closures.dropped.get(subgroup or "", ())]
        if self.versus or not design.has_control or control not in dropped:
            return []
        return testing.sharing_alpha(design, list(combinations(others, 2)))

    def rows(self, **columns: Array) -> list[dict[str, Any]]:
        """One for each of `compared`."""
        return rows_of(self.compared, **columns)

    @cached_property
    def known(self) -> Knowledge:
        burn_in = self.design.burn_in or 0
        responded = self.steering.by_arm(self.steering.responded, self.model.arms)
        return knowledge(self.model, self.snapshot.rule, self.fit, self.steering, responded, burn_in)

    def rule_at(self, x: Array, levels: Array, barred: Array | None = None) -> Proportions:
        """For patients (n, …)."""
        barred = barred if barred is not None and barred.any() else None
        given = None
        if self.snapshot.outside_the_theory or barred is not None:
            given = self._chances(x, levels, barred)
        return Proportions(self.model, self.snapshot.rule, self.fit, self.covariance, x, self.n, given=given)

    def _chances(self, x: Array, levels: Array, barred: Array | None) -> tuple[Array, Array]:
        """The rule's own chances (n, K), and for whom they are defined (n,)."""
        rule = self.snapshot.rule
        if not isinstance(rule, AdaptiveRule):
            return rule.planned_for(np.zeros(len(x), int) if barred is None else barred), np.ones(len(x), bool)
        chances, defined = rule.probabilities(
            self.known, x[None], levels[None], None if barred is None else barred[None]
        )
        return chances[0], defined[0]

    @cached_property
    def proportions(self) -> Proportions:
        return self.rule_at(self.cohort.x[0], self.cohort.levels[0], self.cohort.barred[0])

    @cached_property
    def _best(self) -> Array | None:
        rule = self.snapshot.rule
        if not isinstance(rule, Thompson):
            return None
        if self.known.waiting is None and not self.cohort.barred.any():
            return rule.spread(rule.best(self.known, self.cohort.x)[0])
        waiting = np.zeros(len(rule.active), bool) if self.known.waiting is None else self.known.waiting[0, rule.active]
        among = eligible(self.cohort.barred, rule.active) & ~waiting
        best = np.where(among, rule.best(self.known, self.cohort.x, among), 0.0)[0]
        return rule.spread(np.where(waiting, np.nan, best))

    def probability_best(self, members: Array | slice = slice(None)) -> list[float | None] | None:
        """Under Thompson's rule: each arm's chance of being the best one open to a patient drawn from these.

        An added arm takes no part until it has had its burn-in.
        """
        if self._best is None:
            return None
        best = self._best[members]
        return plain(best.sum(axis=0) / len(best))
