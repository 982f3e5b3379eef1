"""The parts of a scenario that say how an outcome's responses come about, and how they reach the trial."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from caraway.design.fields import Key, Level, Positive, Strict, Text, absent, nested
from caraway.design.trial import MAX_ARMS, MAX_TERMS
from caraway.simulation.distributions import Constant, Quantity
from caraway.stats.linalg import Array

MOST_CASES = 32
NO_DELAY = Constant(distribution="constant", value=0)


class Spread(Strict):
    """Responses that vary otherwise than their family says, about the same means. An arm's own come first."""

    shape: Annotated[float, Field(ge=0.1, le=100)] | None = None
    """For censored times: Weibull's shape, which leaves the mean as it is. Above the default of 1 the hazard rises, and
    below it falls."""
    overdispersion: Annotated[float, Field(ge=0, le=1000)] | None = None
    """For counts: this times the squared mean is added to the variance."""


def _given_by(means: Any) -> str:
    return "<levels>" if isinstance(means, dict) else "<number>"


#: An interaction's name holds those of two covariates and of a level of each.
ByTerm = Annotated[dict[Text, float], Field(max_length=MAX_TERMS)]
ByLevel = Annotated[dict[Key, Annotated[dict[Key, float], Field(max_length=64)]], Field(max_length=MAX_TERMS)]
Means = Annotated[Annotated[float, Tag("<number>")] | Annotated[ByLevel, Tag("<levels>")], Discriminator(_given_by)]


class Truth(Spread):
    means: Means | None = Field(None, exclude_if=absent)
    """The arm's risk, rate, mean, mean score or mean time. It is one number, or one for each level of one covariate,
    and holds where the other terms are 0."""
    coefficients: ByTerm = {}
    """By term, on the scale of the link. An omitted one is 0. Beside `means`, give only the other terms'."""
    squares: dict[Key, float] = Field({}, max_length=MAX_TERMS)
    """By continuous covariate: the coefficient of its term squared, which the design's model lacks."""
    dispersion: Positive | None = None
    """Required where the family estimates one. For `gaussian` and `ordinal` it is the variance."""

    def shifted(self, shift: float) -> Self:
        """With that added to every patient's η. It must be in coefficients."""
        intercept = self.coefficients.get("intercept", 0.0) + shift
        return self.model_copy(update={"coefficients": {**self.coefficients, "intercept": intercept}})


class Censoring(Strict):
    follow_up: Positive | None = None
    """Everyone still free of the event is censored at this time."""
    rate: Annotated[float, Field(ge=0)] = 0.0
    """The hazard of loss to follow-up."""


class Case(Strict):
    """Some patients, by their arm and their result. With neither it is everyone."""

    arm: Key | None = None
    """Default: every arm."""
    at_least: float | None = None
    below: float | None = None
    """With `at_least`, bounds on the response's value, or on an ordinal level's score."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.at_least is not None and self.below is not None and self.at_least >= self.below:
            raise nested("below", "must be greater than at_least")
        return self

    def holds(self, arms: list[str], arm: Array, y: Array) -> Array:
        """For patients with these places among the `arms`, and these responses."""
        low = -np.inf if self.at_least is None else self.at_least
        high = np.inf if self.below is None else self.below
        in_range = (low <= y) & (y < high)
        return in_range if self.arm is None else in_range & (arm == arms.index(self.arm))


class DelayedCase(Case):
    delay: Quantity


class FilledCase(Case):
    share: Annotated[float, Field(ge=0, le=1)]


class FilledIn(Strict):
    """A covariate that, if `unknown` at enrolment, is entered with the response or never."""

    until_then: Level | None = None
    """For a categorical one: the level that means "not known"."""
    shares: list[FilledCase] = Field(max_length=MOST_CASES)
    """For whom it is filled in. The first case that fits a patient counts, and with none it never is."""


TruthByArm = Annotated[dict[Key, Truth], Field(max_length=MAX_ARMS)]
Delays = Annotated[list[DelayedCase], Field(max_length=MOST_CASES)]
Loss = Annotated[dict[Key, ByTerm], Field(max_length=MAX_ARMS)]
Visits = Annotated[dict[Key, Annotated[float, Field(ge=1e-3, le=36_500)]], Field(max_length=MAX_ARMS)]


class OutcomeWorld(Spread):
    """A further outcome. All but `correlation` mean what the scenario's own do for the response."""

    truth: TruthByArm = {}
    correlation: Annotated[float, Field(ge=-1, le=1)] = 0.0
    """Of its normal score with the response's, in patients of the same arm and covariates."""
    delay: Quantity = NO_DELAY
    delay_if: Delays = []
    missing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    loss: Loss = {}
    exposure: Quantity | None = None
    censoring: Censoring | None = None
    visit_days: Visits = {}
    drift: float = 0.0
