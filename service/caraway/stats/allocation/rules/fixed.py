"""What the rules that ignore responses share: weights, and keeping count of who is balanced with whom."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from caraway.stats.allocation.rules.base import Layout, Rule, SettingError, Settings
from caraway.stats.cohort import Cohort
from caraway.stats.linalg import Array


class FixedRule(Rule):
    """A rule that ignores responses."""

    #: Whether patients are allocated independently of each other, so that the paper's Σ applies.
    independent: ClassVar[bool] = False
    #: Whether `record` needs a random number of its own.
    uses_block_draw = False

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        weights = settings.get("weights", [1] * layout.arms)
        if len(weights) != layout.arms:
            raise SettingError("weights", f"must hold one weight for each of the {layout.arms} arms")
        self.weights = np.array(weights, float)[self.active]
        self.target = self.weights / self.weights.sum()
        self._barred = 0
        #: What `without` has made, by the arms that are barred.
        self._narrowed = dict[int, Self]()
        #: The cohort at the last call of `unseen`, with its corrections and its size then.
        self._seen_cohort: Cohort | None = None
        self._seen_corrections = 0
        self._seen_size = 0

    def without(self, barred: int) -> Self:
        """For the patients who may not get these arms. They are balanced among themselves, so their ratio holds."""
        if barred and barred not in self._narrowed:
            left = tuple(arm for arm in self.layout.active if not barred >> arm & 1)
            self._narrowed[barred] = type(self)(replace(self.layout, active=left, narrowed=True), self.settings)
            self._narrowed[barred]._barred = barred
        return self._narrowed.get(barred, self)

    def unseen(self, cohort: Cohort) -> tuple[slice, Array]:
        """For running sums: the m patients who came since the last call, and each one's open arm as 0 or 1 (B, m, K).

        It starts at 0, and so must the sums, after a correction. Only those count who are balanced with the next
        patient: an added arm must not catch up on those who came before it.
        """
        sums_hold = cohort is self._seen_cohort and cohort.corrections == self._seen_corrections
        new = slice(self._seen_size if sums_hold else 0, cohort.size)
        self._seen_cohort = cohort
        self._seen_corrections = cohort.corrections
        self._seen_size = cohort.size
        counted = (cohort.barred[:, new] == self._barred) & (np.arange(new.start, new.stop) >= self.layout.since)
        on_arm = cohort.arm[:, new, None] == self.active
        return new, (on_arm & counted[:, :, None]).astype(float)

    @cached_property
    def planned_shares(self) -> Array:
        return self.spread(self.target)

    @abstractmethod
    def probabilities(self, cohort: Cohort, x: Array, levels: Array) -> Array:
        """(B, active arms) for the next patient, whose terms are x (B, d) and levels (B, F)."""

    def record(self, levels: Array, arm: Array, block_draw: Array, governed: Array) -> None:
        """Take note of m allocations, each array (B, m, …), where this rule `governed` them. `arm` counts all arms."""
