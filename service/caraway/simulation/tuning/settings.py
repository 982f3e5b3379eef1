"""A scenario's `[tune]` table."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from caraway.design.fields import Count, Key, Strict, absent, listing, nested

#: What a search may vary.
VARIABLE = ("rule", "strength", "floor", "control_share", "burn_in", "update_every", "gamma", "outcome")


class TuneSettings(Strict):
    power: Annotated[float, Field(ge=0.5, lt=1)] | None = Field(None, exclude_if=absent)
    """Wanted under the scenario's own truth. Default: the scenario's if it states one, or else 0.9 if some design has
    that much, and 0.8 if none has."""
    patients: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = Field(None, exclude_if=absent)
    """The fewest and the most. Default: the scenario's number."""
    vary: dict[Key, Annotated[list[Any], Field(min_length=1, max_length=100)]] | None = Field(None, exclude_if=absent)
    """The values to try, by setting. Any other stays as the design has it. A `control_share` of 0 is none."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.patients and self.patients[0] > self.patients[1]:
            raise nested("patients", "must give the fewest first, and then the most")
        for name in self.vary or ():
            if name not in VARIABLE:
                raise nested(f"vary.{name}", f"is not one of: {listing(VARIABLE)}")
        return self
