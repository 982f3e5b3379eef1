"""The monitoring plan: the hypothesis, the looks and the boundaries."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from caraway.design.fields import WHOLE, Count, Positive, Strict, absent, nested
from caraway.design.outcomes import OutcomeKind
from caraway.stats.inference.boundaries import Boundaries

MOST_LOOKS = 20
#: Of information. Closer looks tell nothing new, and need a far finer grid.
LEAST_GAP = 0.01

Statistic = Literal["design_based", "score", "wald"]
Spending = Literal["obrien_fleming", "pocock"]


def _no_truth_value(value: Any) -> Any:
    return str(value) if isinstance(value, bool) else value


class Futility(Strict):
    power: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.8
    """The power that the trial keeps if it obeys the futility boundary."""
    spending: Spending = "obrien_fleming"
    """How the type II error is spent over the looks: `obrien_fleming` or `pocock`."""


class Monitoring(Strict):
    alpha: Annotated[float, Field(ge=1e-6, le=0.5)] = 0.05
    """The type I error over all looks and comparisons. With `sides` 1 it is one-sided, and defaults to 0.025."""
    spending: Spending = "obrien_fleming"
    """How alpha is spent over the looks: `obrien_fleming`, or `pocock`, which stops sooner but needs a larger trial."""
    statistic: Statistic = "design_based"
    """What looks and the re-randomisation test act on: `design_based`, or the `score` or `wald` test, which trust the
    model."""
    max_events: Count | None = Field(None, exclude_if=absent)
    """The planned number of events, for censored times."""
    looks: list[float] | None = Field(None, exclude_if=absent, max_length=MOST_LOOKS)
    """The information fractions of up to 20 interim looks, at least 0.01 apart. `[]` plans the final look alone."""
    sides: Annotated[Literal[1, 2], WHOLE, BeforeValidator(_no_truth_value)] | None = Field(None, exclude_if=absent)
    """1 tests for benefit alone, with intervals at a level of 1 − 2 × `alpha`. Default 2, or 1 with a margin and no
    `alpha`."""
    margin: Positive | None = Field(None, exclude_if=absent)
    """For non-inferiority: how much worse than the control is too much. It is a difference, or for censored times a
    hazard ratio."""
    futility: Futility | None = Field(None, exclude_if=absent)
    """A futility boundary, which does not bind. `{}` takes the defaults. With subgroups the boundary is z ≤ 0, whatever
    its settings."""
    everyone: bool | None = Field(None, exclude_if=absent)
    """With subgroups, true also tests each arm in all the patients."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        alpha_given = "alpha" in self.model_fields_set
        if self.margin and (self.sides == 2 or (self.sides is None and alpha_given)):
            raise nested(
                "sides", "must be 1 with a margin, as non-inferiority is one-sided; `alpha` is then often 0.025"
            )
        if self.sides is None and (self.margin or self.futility or self.looks is not None):
            self.sides = 1 if self.margin else 2
        if self.sides == 1 and not alpha_given:
            self.alpha = 0.025
        if self.two_sided_alpha > 0.5:
            raise nested("alpha", "must be at most 0.25 for a one-sided test")
        self._check_looks()
        if self.margin and self.statistic == "score":
            raise nested("statistic", "must not be score with a margin, as that tests only whether the arms are alike")
        return self

    def _check_looks(self) -> None:
        if any(not 0 < fraction < 1 for fraction in self.looks or ()):
            raise nested("looks", "must lie between 0 and 1, such as 0.5 for half way. The final look is not listed")
        if any(later - earlier < LEAST_GAP - 1e-9 for earlier, later in pairwise([0, *(self.looks or ()), 1])):
            raise nested("looks", f"must rise from 0 to 1 by at least {LEAST_GAP} each")
        if self.futility and not self.looks:
            raise nested("futility", "needs `looks`, as only an interim look can find futility")

    def check_margin(self, outcome: OutcomeKind) -> None:
        margin = self.margin
        field = "monitoring.margin"
        if margin is None:
            return
        if outcome.is_proportion and margin >= 1:
            raise nested(field, "is a difference of risks, and must be below 1: ten percentage points are 0.1")
        if margin >= outcome.largest_difference:
            raise nested(field, "is a difference of mean scores, and must be below the range of the scores")
        if outcome.compares_hazards:
            if margin == 1 or (margin < 1 and outcome.response.better == "higher"):
                raise nested(field, "is a hazard ratio for censored times, and must exceed 1, such as 1.3")
            if self.statistic != "design_based":
                raise nested("monitoring.statistic", "must be design_based to test a margin for the hazard ratio")

    def check_size(self, planned: int | None, setting: str) -> None:
        if self.looks and planned:
            counts = [needed_for(fraction, planned) for fraction in (*self.looks, 1)]
            if len(set(counts)) < len(counts):
                raise nested("monitoring.looks", f"must fall at different counts, but {setting} is only {planned}")

    @property
    def two_sided_alpha(self) -> float:
        """Intervals are at one less this, so that an end of one decides a one-sided test."""
        return self.as_two_sided(self.alpha)

    def as_two_sided(self, alpha: float) -> float:
        """For an alpha that has the plan's sides."""
        return 2 * alpha if self.sides == 1 else alpha

    def boundaries(self, two_sided_alpha: float) -> Boundaries:
        """For a hypothesis that has so much alpha."""
        plan = Boundaries(two_sided_alpha / 2, self.spending, self.sides or 2, tuple(self.looks or ()))
        if self.futility is None:
            return plan
        return replace(plan, beta=1 - self.futility.power, beta_spending=self.futility.spending)


def needed_for(fraction: float, planned: int) -> int:
    """The responses or events at which a fraction is reached."""
    return max(1, math.ceil(fraction * planned - 1e-9))
