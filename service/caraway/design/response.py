"""The response and its model."""

import math
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from caraway.design.covariates import as_number
from caraway.design.fields import Positive, Strict, absent, nested
from caraway.errors import Invalid
from caraway.stats.models.families import FAMILIES, Family
from caraway.stats.models.links import LINKS


class Outcome(NamedTuple):
    value: float
    #: The exposure or event indicator, or 1 where the family has neither.
    extra: float = 1.0


class Response(Strict):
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
        return self

    @cached_property
    def distribution(self) -> Family:
        return FAMILIES[self.family](self.link, self.alpha)

    @property
    def largest_difference(self) -> float:
        return 1.0 if self.family == "binomial" else math.inf

    def check(self, value: Any, exposure: Any = None, event: Any = None) -> Outcome:
        family, errors = self.distribution, {}
        number = float(value) if isinstance(value, bool) and self.family == "binomial" else as_number(value)
        if number is None or not family.admits(number):
            errors["value"] = f"must be {family.support}"
        for name, given in (("exposure", exposure), ("event", event)):
            if given is not None and name != family.extra:
                errors[name] = f"is not used by {self.family}"
        extra = 1.0
        if family.extra == "exposure" and exposure is not None:
            extra = as_number(exposure) or 0.0
            if extra <= 0:
                errors["exposure"] = "must be a positive number"
        if family.extra == "event":
            extra = float(event == 1)
            if event not in (0, 1):
                errors["event"] = "must be 1 (true) if the event happened, or 0 (false) if the time is censored"
        if errors or number is None:
            raise Invalid([{"field": field, "message": message} for field, message in errors.items()])
        return Outcome(number, extra)

    def fields(self, outcome: Outcome) -> dict[str, Any]:
        """An outcome as the API and the ledger write it."""
        if self.distribution.extra == "event":
            return {"value": outcome.value, "event": bool(outcome.extra)}
        return {"value": outcome.value, **({"exposure": outcome.extra} if self.distribution.extra else {})}

    def follows(self, earlier: Outcome, later: Outcome) -> bool:
        """Whether `later` is a further follow-up of a patient who was still censored."""
        return self.distribution.extra == "event" and not earlier.extra and later > earlier
