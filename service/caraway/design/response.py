"""The response and its model."""

import math
import re
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from caraway.design.covariates import Categorical, Described, as_number, limits, not_text
from caraway.design.fields import Level, Name, Positive, absent, distinct, fold, nested
from caraway.errors import Invalid
from caraway.stats.linalg import Array
from caraway.stats.models.families import FAMILIES, Family
from caraway.stats.models.links import LINKS
from caraway.stats.outliers import fences


class Outcome(NamedTuple):
    value: float
    #: The exposure, the event indicator, or an ordinal level's place from 1. Otherwise 1.
    extra: float = 1.0


class Meaning(Described):
    """What a response is. It changes no model, so a running trial can take it."""

    min: float | None = Field(None, exclude_if=absent)
    max: float | None = Field(None, exclude_if=absent)
    """With `min`, the range outside which a response is refused."""
    labels: dict[Literal["0", "1"], Name] | None = Field(None, exclude_if=absent)
    """What 0 and 1 mean: of a binary response, or of a censored time's event."""
    due_days: Annotated[float, Field(ge=0, le=36_500)] | None = Field(None, exclude_if=absent)
    """How long after randomisation a response is due."""


class Response(Meaning):
    family: str = Field(json_schema_extra={"enum": list(FAMILIES)})
    link: str | None = Field(None, examples=list(LINKS))
    """Default: the family's first link."""
    better: Literal["higher", "lower"]
    """No default: a wrong guess would steer patients to the worse arm."""
    slopes: Literal["separate", "common"] = "separate"
    variance: Literal["model", "sandwich"] = "model"
    alpha: Positive | None = Field(None, exclude_if=absent)
    """For negative_binomial, whose variance is μ + αμ²."""
    horizon: Positive | None = Field(None, exclude_if=absent)
    """For censored times: the time to which means are restricted. Default: the shorter of the two arms' longest
    follow-ups, which moves as the trial goes on."""
    levels: Annotated[list[Level], Field(min_length=3, max_length=64), AfterValidator(distinct)] | None = Field(
        None, exclude_if=absent
    )
    """For ordinal, in rising order. `better` says which end is good."""
    scores: list[Annotated[float, Field(ge=-1e9, le=1e9)]] | None = Field(None, exclude_if=absent, max_length=64)
    """For ordinal, one for each level. Default 1, 2 and so on."""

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
        if self.horizon is not None and family.extra != "event":
            raise nested("horizon", f"is used only with censored times, and not by {self.family}")
        self._check_levels(family.needs_levels)
        self._check_meaning()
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
            self.scores = [float(place) for place in range(1, len(self.levels) + 1)]
        if len(self.scores) != len(self.levels):
            raise nested("scores", f"must be one for each of the {len(self.levels)} levels")
        if self.scores != sorted(self.scores) or self.scores[-1] - self.scores[0] < 1e-9:
            raise nested("scores", "must rise with the levels, though neighbours may be equal")
        for name in ("min", "max"):
            if getattr(self, name) is not None:
                raise nested(name, "is not used by an ordinal response, which must be one of its levels")

    @cached_property
    def scale(self) -> Categorical | None:
        """An ordinal response's levels are read as a covariate's are."""
        return (
            Categorical.model_construct(name="response", type="categorical", levels=self.levels)
            if self.levels
            else None
        )

    def _check_meaning(self) -> None:
        binary = self.family == "binomial"
        for name in ("min", "max", "unit") if binary else ():
            if getattr(self, name) is not None and (name, getattr(self, name)) not in (("min", 0), ("max", 1)):
                raise nested(name, "is not used by a binary response; `labels` says what 0 and 1 mean")
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise nested("max", "must be greater than min")
        if self.max is not None and self.max <= 0 and self.family != "gaussian":
            raise nested("max", f"must be positive, as a response of {self.family} is never negative")
        if self.labels is None:
            return
        if not binary and self.distribution.extra != "event":
            raise nested("labels", f"are for a binary response or a censored time's event, and not for {self.family}")
        words = {code: fold(label) for code, label in self.labels.items()}
        if len(set(words.values())) != 2:
            raise nested("labels", 'must give different words for "0" and for "1"')
        if words["0"] in ("1", "true") or words["1"] in ("0", "false"):
            raise nested("labels", "must not call 0 what elsewhere means 1, or the reverse")

    @cached_property
    def distribution(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha, self.scores)

    @property
    def largest_difference(self) -> float:
        return self.scores[-1] - self.scores[0] if self.scores else 1.0 if self.family == "binomial" else math.inf

    @property
    def allowed(self) -> str:
        if self.scale:
            return self.scale.allowed
        if self.family == "binomial" and self.labels:
            return f"0 ({self.labels['0']}) or 1 ({self.labels['1']})"
        return ", ".join([self.distribution.support, *limits(self.min, self.max)])

    @property
    def needs_queries(self) -> bool:
        return self.family != "binomial" and not self.levels and None in (self.min, self.max)

    def usual_range(self, values: Array) -> tuple[float, float]:
        """The declared range, and on a side that has none, the fence of `values`."""
        low, high = fences(self.distribution, values)
        return low if self.min is None else self.min, high if self.max is None else self.max

    def coded(self, value: Any) -> Any:
        """0 or 1 for one of the labels. Anything else stays as it is."""
        if not self.labels or not isinstance(value, str):
            return value
        return next((int(code) for code, label in self.labels.items() if fold(label) == fold(value)), value)

    def check(self, value: Any, exposure: Any = None, event: Any = None) -> Outcome:
        family = self.distribution
        errors = {}
        binary = self.family == "binomial"
        value = self.coded(value) if binary else value
        event = self.coded(event)
        number = float(value) if isinstance(value, bool) and binary else as_number(value)
        extra = 1.0
        if self.scale:
            try:
                number, extra = self.stored(self.scale.check(value))
            except ValueError:
                number = None
                value = None
        outside = number is not None and (
            (self.min is not None and number < self.min) or (self.max is not None and number > self.max)
        )
        if number is None or outside or not family.admits(number):
            errors["value"] = f"must be {self.allowed}{not_text(value)}"
        for name, given in (("exposure", exposure), ("event", event)):
            if given is not None and name != family.extra:
                errors[name] = f"is not used by {self.family}"
        if family.extra == "exposure" and exposure is not None:
            extra = as_number(exposure) or 0.0
            if extra <= 0:
                errors["exposure"] = f"must be a positive number{not_text(exposure)}"
        if family.extra == "event":
            extra = float(event == 1)
            if event not in (0, 1):
                errors["event"] = (
                    f"must be 1 (true) if the event happened, or 0 (false) if the time is censored{not_text(event)}"
                )
        if errors or number is None:
            raise Invalid([{"field": field, "message": message} for field, message in errors.items()])
        return Outcome(number, extra)

    def stored(self, value: Any, exposure: float | None = None, event: bool | None = None) -> Outcome:
        """The reverse of `fields`."""
        if self.levels and self.scores:
            place = self.levels.index(value)
            return Outcome(self.scores[place], place + 1.0)
        return Outcome(value, exposure if exposure is not None else 1.0 if event is None else float(event))

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        """An outcome as the API and the ledger write it."""
        if self.levels:
            return {"value": self.levels[int(outcome.extra) - 1]}
        if self.distribution.extra == "event":
            return {"value": outcome.value, "event": bool(outcome.extra)}
        return {"value": outcome.value, **({"exposure": outcome.extra} if self.distribution.extra else {})}

    def follows(self, earlier: Outcome, later: Outcome) -> bool:
        """Whether `later` is a further follow-up of a patient who was still censored."""
        return self.distribution.extra == "event" and not earlier.extra and later > earlier
