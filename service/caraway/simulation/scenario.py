"""A design, and the world in which it is supposed to run."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from caraway.design import Categorical, Continuous, Design
from caraway.design.fields import Count, Positive, Strict, distinct, fold, listing, nested
from caraway.errors import Invalid
from caraway.simulation.distributions import Constant, Distribution, Levels, Quantity
from caraway.stats.allocation.rules import RULES, FixedRule
from caraway.stats.linalg import Array

MAX_PATIENTS = 100_000
DELAYS, EXPOSURES = (0.0, math.inf), (1e-12, math.inf)
OVERRIDABLE = ("id", "title", "allocation", "burn_in", "monitoring", "slopes", "variance")

Faults = Iterator[tuple[str, str]]


class Truth(Strict):
    coefficients: dict[str, float] = {}
    """By term. An omitted one is 0."""
    dispersion: Positive | None = None
    """φ, where the family estimates one: for gaussian, the variance."""


class Censoring(Strict):
    follow_up: Positive | None = None
    """Everyone still free of the event is censored at this time."""
    rate: Annotated[float, Field(ge=0)] = 0.0
    """The hazard of loss to follow-up."""


class CovariateTable(Strict):
    path: str
    incomplete: Literal["refuse", "skip"] = "refuse"
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: str | None = None


class Scenario(Strict):
    design: Design
    patients: Annotated[Count, Field(le=MAX_PATIENTS)]
    covariates: dict[str, Distribution] = {}
    """A distribution for each covariate that no table supplies, and optionally for `site`."""
    table: (
        Annotated[CovariateTable, BeforeValidator(lambda value: {"path": value} if isinstance(value, str) else value)]
        | None
    ) = None
    """A file whose rows are resampled for the other covariates. Not over HTTP."""
    truth: dict[str, Truth]
    delay: Quantity = Constant(distribution="constant", value=0)
    """How many more patients are enrolled before a response comes in."""
    missing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The chance that a response never comes."""
    exposure: Quantity | None = None
    censoring: Censoring | None = None
    drift: float = 0.0
    """The change in every arm's η from the first patient to the last. `truth` holds half way."""
    looks: list[Annotated[float, Field(gt=0, le=1)]] = Field([], max_length=20)
    """The information fractions of interim looks. A final look always follows."""
    power: Annotated[float, Field(ge=0.5, lt=1)] = 0.8
    """The power for which a plan gives the sample size."""
    alternatives: list[dict[str, Any]] = Field([], max_length=16)
    """Other designs to compare, each an `id` and the fields that differ from `design`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for checks in (self._check_covariates, self._check_truth, self._check_conduct):
            for field, message in checks():
                raise nested(field, message)
        try:
            distinct([design.id for design in self.designs])
        except Invalid as invalid:
            raise nested(invalid.errors[0]["field"], invalid.errors[0]["message"]) from None
        except ValueError as error:
            raise nested("alternatives", f"ids {error}") from None
        for design in self.designs:
            if self.looks and design.censored and not design.monitoring.max_events:
                raise nested("looks", f"need monitoring.max_events in design {design.id}, as its times are censored")
        return self

    def _check_covariates(self) -> Faults:
        known = {each.name: each for each in self.design.covariates}
        for name in known.keys() - self.covariates.keys() if not self.table else ():
            yield f"covariates.{name}", "is required, unless a table supplies it"
        for name, distribution in self.covariates.items():
            covariate, levels = known.get(name), self.design.factors.get(name)
            if covariate is None and levels is None:
                yield f"covariates.{name}", f"is not a covariate of the design, which has: {listing(known) or 'none'}"
            elif isinstance(distribution, Levels) == isinstance(covariate, Continuous):
                yield f"covariates.{name}.distribution", f"must {'' if levels else 'not '}be categorical"
            elif isinstance(distribution, Levels):
                if len(distribution.probabilities) != len(levels or ()):
                    yield f"covariates.{name}.probabilities", f"must be one for each of: {listing(levels or ())}"
            elif (
                not isinstance(covariate, Categorical | None) and not distribution.mass_within(covariate.bounds) > 1e-6
            ):
                yield f"covariates.{name}", "lies outside the design's min and max"

    def _check_truth(self) -> Faults:
        design, family = self.design, self.design.response.distribution
        if sorted(map(fold, self.truth)) != sorted(map(fold, design.arms)):
            odd = [arm for arm in design.arms if fold(arm) not in map(fold, self.truth)]
            odd = [arm for arm in self.truth if fold(arm) not in map(fold, design.arms)] or odd
            yield ".".join(["truth", *odd[:1]]), f"truth must name each arm once, and no other: {listing(design.arms)}"
        for arm, truth in self.truth.items():
            for term in truth.coefficients.keys() - set(design.terms):
                yield f"truth.{arm}.coefficients.{term}", f"is not a term; the design has: {listing(design.terms)}"
            if family.estimates_dispersion and truth.dispersion is None:
                yield f"truth.{arm}.dispersion", f"is required by {family.name}"
            if not family.estimates_dispersion and truth.dispersion not in (None, 1):
                yield f"truth.{arm}.dispersion", f"is not used by {family.name}"

    def _check_conduct(self) -> Faults:
        family, limit = self.design.response.distribution, self.design.max_patients
        if limit and self.patients > limit:
            yield "patients", f"must not exceed the design's max_patients, {limit}"
        if self.exposure and family.extra != "exposure":
            yield "exposure", f"is not used by {family.name}"
        if self.censoring and family.extra != "event":
            yield "censoring", f"is not used by {family.name}"
        if not self.delay.mass_within(DELAYS) > 1e-6:
            yield "delay", "must not be negative"
        if self.exposure and not self.exposure.mass_within(EXPOSURES) > 1e-6:
            yield "exposure", "must be positive"
        if self.looks != sorted(set(self.looks)):
            yield "looks", "must increase"
        if limit and not self.design.censored and any(look * limit > self.patients for look in self.interim_looks):
            yield "looks", f"are fractions of max_patients, {limit}, and one would come after the last patient"

    @cached_property
    def designs(self) -> list[Design]:
        return [self.design, *(self._alternative(index, changes) for index, changes in enumerate(self.alternatives))]

    def _alternative(self, index: int, changes: dict[str, Any]) -> Design:
        for name in changes.keys() - set(OVERRIDABLE):
            raise Invalid.field(f"alternatives.{index}.{name}", f"is not one of: {', '.join(OVERRIDABLE)}")
        fields, changes = self.design.model_dump(exclude={"id", "title"}), dict(changes)
        fields["response"] |= {name: changes.pop(name) for name in ("slopes", "variance") if name in changes}
        rule = changes["allocation"].get("rule") if isinstance(changes.get("allocation"), dict) else None
        if isinstance(rule, str) and rule in RULES and issubclass(RULES[rule], FixedRule):
            fields["burn_in"] = None
        try:
            return Design.parse({**fields, **changes})
        except Invalid as invalid:
            error = invalid.errors[0]
            raise Invalid.field(f"alternatives.{index}.{error['field']}", error["message"]) from None

    @cached_property
    def _truths(self) -> list[Truth]:
        by_name = {fold(arm): truth for arm, truth in self.truth.items()}
        return [by_name[fold(arm)] for arm in self.design.arms]

    @cached_property
    def theta(self) -> Array:
        """(K, d)."""
        return np.array([[truth.coefficients.get(term, 0.0) for term in self.design.terms] for truth in self._truths])

    @cached_property
    def dispersion(self) -> Array:
        return np.array([truth.dispersion or 1.0 for truth in self._truths])

    @property
    def interim_looks(self) -> list[float]:
        return [fraction for fraction in self.looks if fraction < 1]

    def alike(self, arm: int) -> bool:
        """Whether an arm truly is the control over again."""
        return bool((self.theta[arm] == self.theta[0]).all() and self.dispersion[arm] == self.dispersion[0])

    @np.errstate(all="ignore")
    def means(self, x: Array, progress: Array | float = 0.5) -> Array:
        """True means (…, K) at unit exposure, `progress` of the way through enrolment."""
        eta = x @ self.theta.T + self.drift * (np.asarray(progress)[..., None] - 0.5)
        family = self.design.response.distribution
        means = family.link.mean(eta)
        usable = np.abs(means) < (1e12 if family.extra == "exposure" else 1e150)
        if family.name != "binomial" and not family.linear:
            usable &= means > 0
        for arm in np.flatnonzero(~usable.reshape(-1, len(self.theta)).all(axis=0)):
            message = (
                f"give some patients a mean that {family.name} cannot have; check the covariates' center and scale"
            )
            raise Invalid.field(f"truth.{self.design.arms[arm]}.coefficients", message)
        return means
