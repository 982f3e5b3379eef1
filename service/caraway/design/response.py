"""The response and its model."""

import re
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from caraway.design.covariates import CovariateName, Described
from caraway.design.fields import Key, Level, Name, Positive, absent, distinct, fold, narrow, nested
from caraway.design.outcomes import OutcomeKind, kind_of
from caraway.stats.linalg import Array
from caraway.stats.models.families import FAMILIES, Family
from caraway.stats.models.links import LINKS
from caraway.stats.outliers import fences

MAX_OUTCOMES = 8
LARGEST_SCORE = 1e9
DAYS_IN = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}

Days = Annotated[float, Field(gt=0, le=36_500)]


def default_scores(levels: list[str]) -> list[float]:
    """A stored design has its scores written out, so it keeps those that it was made with."""
    texts = [narrow(level).replace("−", "-") for level in levels]
    if all(re.fullmatch(r"[+-]?(\d+(\.\d+)?|\.\d+)", text) for text in texts):
        numbers = [float(text) for text in texts]
        if all(a < b for a, b in pairwise(numbers)) and max(map(abs, numbers)) <= LARGEST_SCORE:
            return numbers
    return [float(place) for place in range(1, len(levels) + 1)]


class Meaning(Described):
    """What a response is. It changes no model, so a running trial can take it."""

    min: float | None = Field(None, exclude_if=absent)
    """A smaller response is refused."""
    max: float | None = Field(None, exclude_if=absent)
    """A larger response is refused."""
    labels: dict[Literal["0", "1"], Name] | None = Field(None, exclude_if=absent)
    """Words for 0 and 1, of a binary response or a censored time's event. They are accepted as values too."""
    due_days: Annotated[float, Field(ge=0, le=36_500)] | None = Field(None, exclude_if=absent)
    """The days from randomisation until a response is due. Default: `window_days`."""
    window_days: Days | None = Field(None, exclude_if=absent)
    """The days after which the outcome is settled, as 90 for death by day 90. Until then, no comparison counts the
    patient."""
    visit_gap_days: Days | None = Field(None, exclude_if=absent)
    """For censored times: the longest gap between contacts. Comparisons leave out that many of the latest days. It
    needs a `unit` of days, weeks, months or years."""


class Response(Meaning):
    family: str = Field(json_schema_extra={"enum": list(FAMILIES)})
    """The distribution by which responses are modelled."""
    link: Key | None = Field(None, examples=list(LINKS))
    """The model's link function. Default: the family's first."""
    better: Literal["higher", "lower"]
    """`higher` or `lower`. There is no default, as a wrong guess would steer patients to the worse arm."""
    slopes: Literal["separate", "common"] = "separate"
    """`separate` fits a model to each arm. With `common` the arms differ only in their intercepts, so the same arm
    looks best for every patient."""
    variance: Literal["model", "sandwich"] = "model"
    """`model` or `sandwich`: the standard errors of the model's own results."""
    alpha: Positive | None = Field(None, exclude_if=absent)
    """Required by `negative_binomial`, whose variance is μ + αμ²."""
    horizon: Positive | None = Field(None, exclude_if=absent)
    """For censored times: the time up to which mean times are compared. It cannot be amended. Default: the shorter of
    the two arms' longest follow-ups, which moves as the trial goes on."""
    levels: Annotated[list[Level], Field(min_length=3, max_length=64), AfterValidator(distinct)] | None = Field(
        None, exclude_if=absent
    )
    """Required by `ordinal`: 3 to 64 levels, in rising order."""
    scores: list[Annotated[float, Field(ge=-LARGEST_SCORE, le=LARGEST_SCORE)]] | None = Field(
        None, exclude_if=absent, max_length=64
    )
    """For `ordinal`: the number by which each level is modelled, such as its utility. Default: the levels themselves if
    all are numbers, or else 1, 2 and so on."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        family = FAMILIES.get(self.family)
        if family is None:
            raise nested("family", f"must be one of: {', '.join(FAMILIES)}")
        if self.link is None:
            self.link = family.links[0]
        if self.link not in family.links:
            raise nested("link", f"must be one of the links that {self.family} has: {', '.join(family.links)}")
        if family.needs_alpha != (self.alpha is not None):
            raise nested("alpha", f"is {'required' if family.needs_alpha else 'not used'} by {self.family}")
        if self.horizon is not None and not self.kind.compares_hazards:
            raise nested("horizon", f"is used only with censored times, and not by {self.family}")
        self._check_levels(family.needs_levels)
        self._check_meaning()
        self._check_timing()
        return self

    def _check_levels(self, needed: bool) -> None:
        if needed != (self.levels is not None):
            raise nested("levels", f"are {'required' if needed else 'not used'} by {self.family}")
        if self.levels is None:
            if self.scores is not None:
                raise nested("scores", f"are not used by {self.family}")
            return
        numbers = [float(level) for level in self.levels if re.fullmatch(r"-?\d+(\.\d+)?", level)]
        if len(numbers) == len(self.levels) and any(a >= b for a, b in pairwise(numbers)):
            raise nested("levels", "must be in rising order; `better` says whether higher or lower is good")
        if self.scores is None:
            self.scores = default_scores(self.levels)
        if len(self.scores) != len(self.levels):
            raise nested("scores", f"must be one for each of the {len(self.levels)} levels")
        if self.scores != sorted(self.scores) or self.scores[-1] - self.scores[0] < 1e-9:
            raise nested("scores", "must rise with the levels, though neighbours may be equal")

    def _check_meaning(self) -> None:
        self.kind.check_description()
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise nested("max", "must be greater than min")
        if self.max is not None and self.max <= 0 and self.family != "gaussian":
            raise nested("max", f"must be positive, as a response of {self.family} is never negative")
        if self.labels is None:
            return
        words = {code: fold(label) for code, label in self.labels.items()}
        if len(set(words.values())) != 2:
            raise nested("labels", 'must give different words for "0" and for "1"')
        if words["0"] in ("1", "true") or words["1"] in ("0", "false"):
            raise nested("labels", "must not call 0 what elsewhere means 1, or the reverse")

    def _check_timing(self) -> None:
        if self.kind.has_follow_ups and self.window_days:
            raise nested("window_days", "is not used by censored times, which take `visit_gap_days`")
        if self.visit_gap_days and not self.kind.has_follow_ups:
            raise nested("visit_gap_days", f"is used only with censored times; {self.family} takes `window_days`")
        if self.visit_gap_days and self.days_in_unit is None:
            raise nested("unit", "must be days, weeks, months or years, for `visit_gap_days` to be taken off the times")

    @property
    def days_in_unit(self) -> float | None:
        """If `unit` is one of time."""
        return DAYS_IN.get(fold(self.unit or "").removesuffix("s"))

    @cached_property
    def distribution(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha, self.scores)

    @cached_property
    def kind(self) -> OutcomeKind:
        return kind_of(self.family)(self)

    def usual_range(self, values: Array) -> tuple[float, float]:
        """The declared range, and on a side that has none, the fence of `values`."""
        low, high = fences(self.distribution, values)
        return low if self.min is None else self.min, high if self.max is None else self.max


class FurtherOutcome(Response):
    """One beside the primary response. It may steer the allocation, and the plan does not test it."""

    name: CovariateName
    """What a response gives as its `outcome`, and the name of its column in a table."""
    harm: bool | None = Field(None, exclude_if=absent)
    """True shows it among the report's harms."""
